"""What a contrast keeps of its units. A new state is all zeros.

Before a unit's arm is drawn, its value under each arm is guessed. The unit counts by a weight, the lesser
of its two chances. Its surprise y is (value - guess) * weight / (the chance of the arm that it got). An
arm's weighted guesses plus its surprises then estimate, without bias, the weighted total that all units
would have had in that arm. Both arms' estimates cover the same units, so ramps and drift cancel.
"""

import math

from stopwise.operators.alerts.histogram import bin_of
from stopwise.operators.core.jit import Floats, kernel
from stopwise.operators.experiments.scores import REGRESSION_SIZE, explained_by, shrunk_mean

# The parameters. Values are kept as (value - LOW) / SPAN. SIDE_SIZE is the floats that each arm takes, and
# a quantile's BINS - 1 edges follow from EDGES.
KIND, LOW, SPAN, HAS_COVARIATE, SIDE_SIZE, LEVEL, BINS, EDGES = range(8)
BOUNDED, UNBOUNDED, RATIO, QUANTILE = range(4)

# The state: these, and then a part for the control and one for the arm. CHANCE is the first unit's chance of
# the arm, and VARIED says that a later unit had another. The extremes are of both arms, and take in 0.
WEIGHT, CHANCE, VARIED, LEAST, GREATEST, GREATEST_DENOMINATOR, _FIT = range(7)
_DENOMINATOR_FIT = _FIT + REGRESSION_SIZE
HEADER = _DENOMINATOR_FIT + REGRESSION_SIZE
CONTROL, ARM = range(2)

# An arm's part. A unit's reach is its weight over its chance of this arm. REACH is the largest so far, and
# FALL the largest reach * guess, which is how far below 0 a bounded surprise could have been. POWERS has
# the sums of y, y^2, y^3 and y^4.
COUNT, TOTAL, GUESSED, FIRST_REACH, REACH, FALL, LARGEST, POWERS = range(8)
MEAN_SIZE = POWERS + 4
# A ratio adds the same for its denominator, whose surprise is z. PRODUCTS has the sum of y^a z^b for each
# b from 1 to 4, and within it each a from 0 to 4 - b.
DENOMINATOR, GUESSED_DENOMINATOR, PRODUCTS = range(MEAN_SIZE, MEAN_SIZE + 3)
RATIO_SIZE = PRODUCTS + 10
# A quantile has a histogram after its count, and the sum of its bins.
BINNED, HISTOGRAM = range(COUNT + 1, COUNT + 3)


@kernel
def part(p: Floats, s: Floats, arm: int) -> Floats:
    return s[HEADER + arm * int(p[SIDE_SIZE]) :]


@kernel
def edges(p: Floats) -> Floats:
    return p[EDGES : EDGES + int(p[BINS]) - 1]


@kernel
def counts(p: Floats, s: Floats) -> tuple[float, float]:
    """The units of the arm, and of the control."""
    return part(p, s, ARM)[COUNT], part(p, s, CONTROL)[COUNT]


@kernel
def _reach(chance: float, arm: int) -> float:
    return min(chance, 1 - chance) / (chance if arm else 1 - chance)


@kernel
def observe(
    p: Floats, s: Floats, in_arm: bool, chance: float, value: float, denominator: float, covariate: float
) -> None:
    """Add a unit of the arm or the control. `chance` is that of the arm, given that it is one of the two.

    A unit that could only have got one of them is counted, but is in no test.
    """
    drawn, tested = ARM if in_arm else CONTROL, 0 < chance < 1
    if not tested or (s[CHANCE] and chance != s[CHANCE]):
        if p[KIND] == QUANTILE and s[CHANCE] and not s[VARIED]:
            _weigh_histograms(p, s)
        s[VARIED] = 1.0
    if tested and not s[CHANCE]:
        s[CHANCE] = chance
    own = part(p, s, drawn)
    if p[KIND] == QUANTILE:
        if tested:
            weight = _reach(chance, drawn) if s[VARIED] else 1.0
            own[BINNED] += weight
            own[HISTOGRAM + bin_of(edges(p), value)] += weight
    else:
        if p[KIND] == BOUNDED:
            value, s[GREATEST] = min(max((value - p[LOW]) / p[SPAN], 0.0), 1.0), 1.0
        if tested:
            _score(p, s, drawn, chance, value, denominator, covariate)
        own[TOTAL] += value
        if p[KIND] == RATIO:
            own[DENOMINATOR] += denominator
    own[COUNT] += 1.0


@kernel
def _weigh_histograms(p: Floats, s: Floats) -> None:
    """Once the chances change, a histogram counts units by reach, so that both cover the same times."""
    for arm in range(2):
        own, reach = part(p, s, arm), _reach(s[CHANCE], arm)
        for at in range(BINNED, HISTOGRAM + int(p[BINS])):
            own[at] *= reach


@kernel
def _score(
    p: Floats, s: Floats, drawn: int, chance: float, value: float, denominator: float, covariate: float
) -> None:
    control, treated, ratio = part(p, s, CONTROL), part(p, s, ARM), p[KIND] == RATIO
    covariate = covariate if p[HAS_COVARIATE] else math.nan
    # One unit of 0 is imagined first. That makes the first guess 0, which keeps the large stakes in play.
    share = 1 / (control[COUNT] + treated[COUNT] + 1)
    pooled, explained = (control[TOTAL] + treated[TOTAL]) * share, explained_by(s[_FIT:], covariate, value)
    pooled_below = explained_below = 0.0
    if ratio:
        pooled_below = (control[DENOMINATOR] + treated[DENOMINATOR]) * share
        explained_below = explained_by(s[_DENOMINATOR_FIT:], covariate, denominator)
    weight = min(chance, 1 - chance)
    for arm in range(2):
        own, reach = part(p, s, arm), _reach(chance, arm)
        guess = min(max(shrunk_mean(own[COUNT], own[TOTAL], pooled) + explained, s[LEAST]), s[GREATEST])
        y = reach * (value - guess)
        own[GUESSED] += weight * guess
        own[REACH], own[FALL] = max(own[REACH], reach), max(own[FALL], reach * guess)
        if not s[WEIGHT]:
            own[FIRST_REACH] = reach
        if arm == drawn:
            square, own[LARGEST] = y * y, max(own[LARGEST], abs(y))
            own[POWERS] += y
            own[POWERS + 1] += square
            own[POWERS + 2] += square * y
            own[POWERS + 3] += square * square
        if ratio:
            guess = shrunk_mean(own[COUNT], own[DENOMINATOR], pooled_below) + explained_below
            guess = min(max(guess, 0.0), s[GREATEST_DENOMINATOR])
            own[GUESSED_DENOMINATOR] += weight * guess
            if arm == drawn:
                _add_products(own, y, reach * (denominator - guess))
    s[WEIGHT] += weight
    s[LEAST], s[GREATEST] = min(s[LEAST], value), max(s[GREATEST], value)
    if ratio:
        s[GREATEST_DENOMINATOR] = max(s[GREATEST_DENOMINATOR], denominator)


@kernel
def _add_products(own: Floats, y: float, z: float) -> None:
    at, power = PRODUCTS, 1.0
    for b in range(1, 5):
        power *= z
        product = power
        for _ in range(5 - b):
            own[at] += product
            at, product = at + 1, product * y
