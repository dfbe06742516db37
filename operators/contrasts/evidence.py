"""One-sided tests of a contrast, at any limit.

A limit on the lift says that arm - r * control has a sign, with r = 1 + limit. That difference has a score
of its own, whose surprises are the arm's and -r times the control's. So it is bet on directly, as
`CompareRandomised` bets on the plain difference, and no interval for the control's mean is needed.

Without bounds, the log wealth of a stake f is taken as f * lead - f^2 V / 2, where V sums the squared
surprises. Mixed over f, that is the design-based confidence sequence of Ham, Bojinov, Lindon and Tingley.
It errs when the bettor's losses are rare and large, as when a small arm has had no big order yet. So:

- V is at least the sum that is expected if each value was as likely in either arm. The large arm's big
  orders then speak for the small arm's.
- The term f^3 sum(y^3) / 3 counts if it is negative.
- No stake is so large that one typical event, such as an order or a failure, would lose over half.

A ratio R is linearised: its surprises are those of value - R * denominator, over the mean denominator.
"""

import math
from typing import NamedTuple

import numpy as np

from stopwise.operators.contrasts.state import (
    ARM,
    BINNED,
    BOUNDED,
    CHANCE,
    CONTROL,
    COUNT,
    CUBES,
    DENOMINATOR,
    FALL,
    FOURTHS,
    GUESSED,
    GUESSED_DENOMINATOR,
    HAS_COVARIATE,
    KIND,
    LARGEST,
    LEAST,
    LEVEL,
    LOW,
    POOLED,
    POOLED_YZ,
    POOLED_ZZ,
    QUANTILE,
    RATIO,
    REACH,
    SIZES,
    SPAN,
    SQUARES,
    SURPRISES,
    TOLERANCE,
    TOTAL,
    VARIED,
    WEIGHT,
    YYZ,
    YZ,
    YZZ,
    Z_SIZES,
    ZZ,
    ZZZ,
    Z,
    edges,
    histogram,
    reach_of,
)
from stopwise.operators.core.jit import Floats, kernel, squared
from stopwise.operators.experiments.quantile import Histogram, wealth_apart
from stopwise.operators.experiments.scores import Scores, mixed_wealth, out_of_reach
from stopwise.operators.experiments.stakes import LARGE_SHARE, log_weights

_LOG_WEIGHTS = np.array(log_weights()) + math.log1p(-LARGE_SHARE)
# Means that agree to this share of their size may differ by rounding alone.
_ROUNDING = 1e-9
# Without bounds, nothing is shown until the arm and the control each have this many units.
_FEWEST = 100


class Summary(NamedTuple):
    """One arm, in the values' own units.

    `plain` is its average, and `mean` the design's estimate. Then come sums over its surprises, and the
    surprise that a unit, or one event of a denominator, would give by having no value.
    """

    plain: float
    mean: float
    sizes: float
    squares: float
    pooled: float
    cubes: float
    loss: float


@kernel
def summary(p: Floats, s: Floats, arm: int) -> Summary:
    sizes, squares, pooled, cubes = s[SIZES + arm], s[SQUARES + arm], s[POOLED + arm], s[CUBES + arm]
    total, unit, event = s[GUESSED + arm] + s[SURPRISES + arm], p[SPAN], s[REACH + arm]
    plain, mean = s[TOTAL + arm] / s[COUNT + arm], total / s[WEIGHT]
    if p[KIND] == RATIO:
        below, per = s[DENOMINATOR + arm], s[GUESSED_DENOMINATOR + arm] + s[Z + arm]
        per = per if per > 0 and below > 0 else math.nan
        plain, mean, unit = s[TOTAL + arm] / below if below > 0 else math.nan, total / per, s[WEIGHT] / per
        # The expansions of the powers of y - mean * z.
        squares = max(squares - mean * (2 * s[YZ + arm] - mean * s[ZZ + arm]), 0.0)
        pooled = max(pooled - mean * (2 * s[POOLED_YZ + arm] - mean * s[POOLED_ZZ + arm]), 0.0)
        cubes -= mean * (3 * s[YYZ + arm] - mean * (3 * s[YZZ + arm] - mean * s[ZZZ + arm]))
        # The sum of its sizes is not kept, but has these two bounds.
        sizes = min(sizes + abs(mean) * s[Z_SIZES + arm], math.sqrt(s[COUNT + arm] * squares))
        event = max(event, unit * _typical(s[ZZ + arm], s[Z_SIZES + arm]))
    plain, mean, square = p[LOW] + p[SPAN] * plain, p[LOW] + p[SPAN] * mean, unit * unit
    return Summary(
        plain, mean, sizes * unit, squares * square, pooled * square, cubes * square * unit, abs(mean) * event
    )


@kernel
def _typical(squares: float, sizes: float) -> float:
    """The size of the surprises that matter. For rare events it is that of one event."""
    return 2 * squares / sizes if sizes > 0 else 0.0


@kernel
def adjusted(p: Floats, s: Floats) -> bool:
    """Whether the plain averages could mislead, or are noisier than the design's estimates."""
    return bool(s[VARIED] or p[HAS_COVARIATE])


@kernel
def signed(p: Floats, s: Floats) -> bool:
    """Whether the control's figure may be negative."""
    return bool(min(p[LOW], s[LEAST]) < 0)


@kernel
def _wealth_of_means(p: Floats, s: Floats, side: int, r: float, difference: float, enough: float) -> float:
    """Against "side * (arm - r * control - difference) <= 0"."""
    arm, control = summary(p, s, ARM), summary(p, s, CONTROL)
    gap = side * (arm.mean - r * control.mean - difference)
    # Where the plain averages are on show, they must agree. To withhold evidence is always valid.
    shown = gap if adjusted(p, s) else side * (arm.plain - r * control.plain - difference)
    noise = _ROUNDING * abs(arm.mean)
    if not (gap > noise and shown > noise):
        return -math.inf
    sizes, squares = arm.sizes + abs(r) * control.sizes, arm.squares + r * r * control.squares
    # As in `CompareRandomised`, allow for the bias that chances within the tolerance could cause.
    lead = (1 - p[TOLERANCE]) * s[WEIGHT] * gap - p[TOLERANCE] * sizes
    if out_of_reach(lead, squares, enough):
        return -math.inf
    # Stakes are fractions of 1 / unit. With bounds, no surprise exceeds the unit.
    bounded, unit = p[KIND] == BOUNDED, p[SPAN] * max(abs(r), 1.0)
    if not bounded:
        squares = max(squares, arm.pooled + r * r * control.pooled)
        unit = max(2 * _typical(squares, sizes), arm.loss, abs(r) * control.loss)
        if min(s[COUNT + ARM], s[COUNT + CONTROL]) < _FEWEST or not 0 < unit < math.inf:
            return -math.inf
    squares /= unit * unit
    cubes = side * (arm.cubes - r * r * r * control.cubes) / (unit * unit * unit)
    if bounded:
        scores = _bounded_scores(s, side * p[SPAN] / unit, -side * r * p[SPAN] / unit, squares, cubes)
    else:
        scores = Scores(squares, min(cubes, 0.0), fourths=0.0, most=1.0, fall=1.0, first_fall=0.0)
    return mixed_wealth(_LOG_WEIGHTS, lead / unit, scores)


@kernel
def _bounded_scores(s: Floats, of_arm: float, of_control: float, squares: float, cubes: float) -> Scores:
    """For the surprises of the arm and of the control, each times its factor."""
    fourths = most = fall = first = 0.0
    for arm in range(2):
        factor = of_arm if arm else of_control
        fourths += squared(squared(factor)) * s[FOURTHS + arm]
        most = max(most, abs(factor) * s[LARGEST + arm])
        fall = max(fall, factor * s[FALL + arm], -factor * s[REACH + arm])
        # The first guess is 0, so the first surprise could only rise.
        first = max(first, -factor * reach_of(s[CHANCE], arm))
    return Scores(squares, cubes, fourths, most, fall, first)


@kernel
def _wealth_of_quantiles(
    p: Floats, s: Floats, side: int, r: float, difference: float, enough: float
) -> float:
    if r < 0 and signed(p, s):
        return -math.inf  # the histograms cannot be compared in reverse
    high, low, r = ARM, CONTROL, max(r, 1e-100)
    if side < 0:
        high, low, r, difference = low, high, 1 / r, -difference / r
    if not (s[BINNED + high] and s[BINNED + low]):
        return -math.inf
    highs = Histogram(s[BINNED + high], histogram(p, s, high))
    lows = Histogram(s[BINNED + low], histogram(p, s, low))
    return wealth_apart(edges(p), p[LEVEL], highs, lows, difference, r, enough)


@kernel
def _wealth(p: Floats, s: Floats, side: int, r: float, difference: float, enough: float) -> float:
    if p[KIND] == QUANTILE:
        return _wealth_of_quantiles(p, s, side, r, difference, enough)
    return _wealth_of_means(p, s, side, r, difference, enough)


@kernel
def log_evidence(p: Floats, s: Floats, side: int, lift: float, difference: float, enough: float) -> float:
    """The log e-value for "arm - control lies on this side of lift * |control| + difference".

    Or some number below `enough`, as soon as it is known to be. `side` is 1 for above and -1 for below.
    """
    if not (s[COUNT + ARM] and s[COUNT + CONTROL] and s[CHANCE]):
        return -math.inf
    if lift == 0 or not signed(p, s):
        return _wealth(p, s, side, 1 + lift, difference, enough)
    # The control may be negative. A claim beyond the limit must hold for both signs, and one short of it
    # for either, so that each sign gets half of the capital.
    positive = _wealth(p, s, side, 1 + lift, difference, enough)
    negative = _wealth(p, s, side, 1 - lift, difference, enough)
    least, most = min(positive, negative), max(positive, negative)
    if side * lift > 0 or most < enough or most == -math.inf:
        return least
    if least < enough:  # it may not be exact
        least = _wealth(p, s, side, 1 - lift if negative < positive else 1 + lift, difference, -math.inf)
    return most + math.log((1 + math.exp(least - most)) / 2)


@kernel
def shows(p: Floats, s: Floats, side: int, lift: float, difference: float, threshold: float) -> bool:
    """Whether `log_evidence` reaches the threshold, which is log(1 / alpha) for this one side."""
    return bool(log_evidence(p, s, side, lift, difference, threshold) >= threshold)
