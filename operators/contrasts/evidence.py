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
    DENOMINATOR,
    FALL,
    FIRST_REACH,
    GREATEST,
    GREATEST_DENOMINATOR,
    GUESSED,
    GUESSED_DENOMINATOR,
    HAS_COVARIATE,
    HISTOGRAM,
    KIND,
    LARGEST,
    LEAST,
    LEVEL,
    LOW,
    POWERS,
    PRODUCTS,
    QUANTILE,
    RATIO,
    REACH,
    SPAN,
    TOTAL,
    VARIED,
    WEIGHT,
    edges,
    part,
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

    `plain` is its average, and `mean` the design's estimate. Then come the sums of the powers of its
    surprises, and the size that none of them exceeds.
    """

    plain: float
    mean: float
    squares: float
    cubes: float
    fourths: float
    size: float


@kernel
def summary(p: Floats, s: Floats, arm: int) -> Summary:
    own, size = part(p, s, arm), s[GREATEST] - s[LEAST]
    squares, cubes, fourths = own[POWERS + 1], own[POWERS + 2], own[POWERS + 3]
    total, per, unit = own[GUESSED] + own[POWERS], s[WEIGHT], p[SPAN]
    plain = own[TOTAL] / own[COUNT]
    if p[KIND] == RATIO:
        z = own[PRODUCTS:]
        per = own[GUESSED_DENOMINATOR] + z[0]
        if not (per > 0 and own[DENOMINATOR] > 0):
            per = math.nan
        r, unit = total / per, s[WEIGHT] / per
        plain = own[TOTAL] / own[DENOMINATOR] if own[DENOMINATOR] > 0 else math.nan
        # The binomial expansions of (y - r z)^k.
        squares = max(squares - r * (2 * z[1] - r * z[4]), 0.0)
        cubes -= r * (3 * z[2] - r * (3 * z[5] - r * z[7]))
        fourths = max(fourths - r * (4 * z[3] - r * (6 * z[6] - r * (4 * z[8] - r * z[9]))), 0.0)
        size = max(size, abs(r) * s[GREATEST_DENOMINATOR])
    square = unit * unit
    return Summary(
        p[LOW] + p[SPAN] * plain,
        p[LOW] + p[SPAN] * total / per,
        squares * square,
        cubes * square * unit,
        fourths * square * square,
        own[REACH] * size * unit,
    )


@kernel
def adjusted(p: Floats, s: Floats) -> bool:
    """Whether the plain averages could mislead, or are noisier than the design's estimates."""
    return bool(s[VARIED] or p[HAS_COVARIATE])


@kernel
def _falls(p: Floats, s: Floats, arm: int, gain: float) -> tuple[float, float]:
    """How far below 0 `gain` times a bounded surprise could have been: for any unit, and for the first."""
    own = part(p, s, arm)
    return (gain * own[FALL], 0.0) if gain > 0 else (-gain * own[REACH], -gain * own[FIRST_REACH])


@kernel
def wealth_of_means(
    p: Floats, s: Floats, side: int, r: float, difference: float, growth: float, enough: float
) -> float:
    """Against "side * (arm - r * control - difference) <= 0", after `growth` times as many such units."""
    arm, control = summary(p, s, ARM), summary(p, s, CONTROL)
    gap = side * (arm.mean - r * control.mean - difference)
    # Where the plain averages are on show, they must agree. To withhold evidence is always valid.
    shown = gap if adjusted(p, s) else side * (arm.plain - r * control.plain - difference)
    noise = _ROUNDING * abs(arm.mean)
    if not (gap > noise and shown > noise):
        return -math.inf
    # Surprises are measured in a unit that none exceeds. With bounds, it is known before the data.
    bounded = p[KIND] == BOUNDED
    unit = p[SPAN] * max(abs(r), 1.0) if bounded else max(arm.size, abs(r) * control.size)
    a, c = side / unit, -side * r / unit
    lead, squares = growth * s[WEIGHT] * gap / unit, growth * (a * a * arm.squares + c * c * control.squares)
    if not 0 < unit < math.inf or out_of_reach(lead, squares, enough):
        return -math.inf
    cubes = growth * (a * a * a * arm.cubes + c * c * c * control.cubes)
    fourths = growth * (a * a * a * a * arm.fourths + c * c * c * c * control.fourths)
    most, fall, first = 1.0, 1.0, 0.0
    if bounded:
        a, c = a * p[SPAN], c * p[SPAN]
        most = max(abs(a) * part(p, s, ARM)[LARGEST], abs(c) * part(p, s, CONTROL)[LARGEST])
        (fall, first), (fall0, first0) = _falls(p, s, ARM, a), _falls(p, s, CONTROL, c)
        fall, first = max(fall, fall0), max(first, first0)
    return mixed_wealth(_LOG_WEIGHTS, lead, Scores(squares, cubes, fourths, most, fall, first))


@kernel
def _wealth_of_quantiles(
    p: Floats, s: Floats, side: int, r: float, difference: float, enough: float
) -> float:
    if r < 0 and p[LOW] < 0:
        return -math.inf  # the histograms cannot be compared in reverse
    high, low, r = part(p, s, ARM), part(p, s, CONTROL), max(r, 1e-100)
    if side < 0:
        high, low, r, difference = low, high, 1 / r, -difference / r
    if not (high[BINNED] and low[BINNED]):
        return -math.inf
    highs, lows = Histogram(high[BINNED], high[HISTOGRAM:]), Histogram(low[BINNED], low[HISTOGRAM:])
    return wealth_apart(edges(p), p[LEVEL], highs, lows, difference, r, enough)


@kernel
def _wealth(p: Floats, s: Floats, side: int, r: float, difference: float, enough: float) -> float:
    if p[KIND] == QUANTILE:
        return _wealth_of_quantiles(p, s, side, r, difference, enough)
    return wealth_of_means(p, s, side, r, difference, 1.0, enough)


@kernel
def log_evidence(p: Floats, s: Floats, side: int, lift: float, difference: float, enough: float) -> float:
    """The log e-value for "arm - control lies on this side of lift * |control| + difference".

    Or some number below `enough`, as soon as it is known to be. `side` is 1 for above and -1 for below.
    """
    if not (part(p, s, ARM)[COUNT] and part(p, s, CONTROL)[COUNT] and s[CHANCE]):
        return -math.inf
    if lift == 0 or min(p[LOW], s[LEAST]) >= 0:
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
