"""One-sided tests of a contrast, at any limit.

A limit on the lift says that arm - r * control has a sign, with r = 1 + limit. That difference has a score
of its own, whose surprises are the arm's and -r times the control's. So it is bet on directly, as
`CompareRandomised` bets on the plain difference, and no interval for the control's mean is needed.

Without bounds, the range of the values seen so far, in both arms together, stands in for them. As units
accrue, the stakes that matter shrink, and the wealth tends to a normal mixture in the sum of the squared
surprises: the design-based confidence sequence of Ham, Bojinov, Lindon and Tingley. Before then the range
guards against skew. A small arm that has had no large value yet looks worse than it is, but a stake that
would profit from this is given up as soon as the other arm shows one.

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
    DENOMINATOR_SIZES,
    FALL,
    FOURTHS,
    GREATEST,
    GREATEST_DENOMINATOR,
    GUESSED,
    GUESSED_DENOMINATOR,
    HAS_COVARIATE,
    KIND,
    LARGEST,
    LEAST,
    LEVEL,
    LOW,
    PRODUCTS,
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
    edges,
    histogram,
    reach_of,
)
from stopwise.operators.core.jit import Floats, kernel
from stopwise.operators.experiments.quantile import Histogram, wealth_apart
from stopwise.operators.experiments.scores import Scores, mixed_wealth, out_of_reach
from stopwise.operators.experiments.stakes import LARGE_SHARE, log_weights

_LOG_WEIGHTS = np.array(log_weights()) + math.log1p(-LARGE_SHARE)
# Means that agree to this share of their size may differ by rounding alone.
_ROUNDING = 1e-9


class Summary(NamedTuple):
    """One arm, in the values' own units.

    `plain` is its average, and `mean` the design's estimate. Then come the sums of its surprises' sizes
    and powers, and the size that none of them exceeds.
    """

    plain: float
    mean: float
    sizes: float
    squares: float
    cubes: float
    fourths: float
    most: float


@kernel
def summary(p: Floats, s: Floats, arm: int) -> Summary:
    sizes, squares, cubes, fourths = s[SIZES + arm], s[SQUARES + arm], s[CUBES + arm], s[FOURTHS + arm]
    total, per, unit = s[GUESSED + arm] + s[SURPRISES + arm], s[WEIGHT], p[SPAN]
    plain, most = s[TOTAL + arm] / s[COUNT + arm], s[GREATEST] - s[LEAST]
    if p[KIND] == RATIO:
        z, below = s[PRODUCTS + arm :: 2], s[DENOMINATOR + arm]
        per = s[GUESSED_DENOMINATOR + arm] + z[0]
        per = per if per > 0 and below > 0 else math.nan
        r, unit, plain = total / per, s[WEIGHT] / per, s[TOTAL + arm] / below if below > 0 else math.nan
        # The binomial expansions of (y - r z)^k.
        squares = max(squares - r * (2 * z[1] - r * z[4]), 0.0)
        cubes -= r * (3 * z[2] - r * (3 * z[5] - r * z[7]))
        fourths = max(fourths - r * (4 * z[3] - r * (6 * z[6] - r * (4 * z[8] - r * z[9]))), 0.0)
        most = max(most, abs(r) * s[GREATEST_DENOMINATOR])
        # The sum of |y - r z| is not kept, but it has these two bounds.
        sizes = min(sizes + abs(r) * s[DENOMINATOR_SIZES + arm], math.sqrt(s[COUNT + arm] * squares))
    square = unit * unit
    return Summary(
        p[LOW] + p[SPAN] * plain,
        p[LOW] + p[SPAN] * total / per,
        sizes * unit,
        squares * square,
        cubes * square * unit,
        fourths * square * square,
        s[REACH + arm] * most * unit,
    )


@kernel
def adjusted(p: Floats, s: Floats) -> bool:
    """Whether the plain averages could mislead, or are noisier than the design's estimates."""
    return bool(s[VARIED] or p[HAS_COVARIATE])


@kernel
def signed(p: Floats, s: Floats) -> bool:
    """Whether the control's figure may be negative."""
    return bool(min(p[LOW], s[LEAST]) < 0)


@kernel
def _falls(s: Floats, arm: int, gain: float) -> tuple[float, float]:
    """How far below 0 `gain` times a bounded surprise could have been: for any unit, and for the first."""
    if gain > 0:
        return gain * s[FALL + arm], 0.0
    return -gain * s[REACH + arm], -gain * reach_of(s[CHANCE], arm)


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
    # Surprises are measured in a unit that none exceeds. With bounds, it is known before the data.
    bounded = p[KIND] == BOUNDED
    unit = p[SPAN] * max(abs(r), 1.0) if bounded else max(arm.most, abs(r) * control.most)
    a, c = side / unit, -side * r / unit
    lead, squares = s[WEIGHT] * gap / unit, a * a * arm.squares + c * c * control.squares
    # As in `CompareRandomised`, allow for the bias that chances within the tolerance could cause.
    lead -= p[TOLERANCE] * (lead + abs(a) * arm.sizes + abs(c) * control.sizes)
    if not 0 < unit < math.inf or out_of_reach(lead, squares, enough):
        return -math.inf
    cubes = a * a * a * arm.cubes + c * c * c * control.cubes
    fourths = a * a * a * a * arm.fourths + c * c * c * c * control.fourths
    most, fall, first = 1.0, 1.0, 0.0
    if bounded:
        a, c = a * p[SPAN], c * p[SPAN]
        most = max(abs(a) * s[LARGEST + ARM], abs(c) * s[LARGEST + CONTROL])
        (fall, first), (fall0, first0) = _falls(s, ARM, a), _falls(s, CONTROL, c)
        fall, first = max(fall, fall0), max(first, first0)
    return mixed_wealth(_LOG_WEIGHTS, lead, Scores(squares, cubes, fourths, most, fall, first))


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
    # for either, which divides the capital.
    positive = _wealth(p, s, side, 1 + lift, difference, enough)
    negative = _wealth(p, s, side, 1 - lift, difference, enough)
    return min(positive, negative) if side * lift > 0 else max(positive, negative) - math.log(2)


@kernel
def shows(p: Floats, s: Floats, side: int, lift: float, difference: float, threshold: float) -> bool:
    """Whether `log_evidence` reaches the threshold, which is log(1 / alpha) for this one side."""
    return bool(log_evidence(p, s, side, lift, difference, threshold) >= threshold)
