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

# The parameters. Values are kept as (value - LOW) / SPAN. A quantile's BINS - 1 edges follow from EDGES.
KIND, LOW, SPAN, HAS_COVARIATE, TOLERANCE, LEVEL, BINS, EDGES = range(8)
BOUNDED, UNBOUNDED, RATIO, QUANTILE = range(4)

# The state. NOISE is the sum of y^2 that values of variance 1 would give. CHANCE is the first unit's chance
# of the arm, and VARIED says that a later unit had another. The extremes are of both arms, and take in 0.
WEIGHT, NOISE, CHANCE, VARIED, LEAST, GREATEST = range(6)
# Each of these is a pair, for the control and the arm. A unit's reach is its weight over its chance of that
# one. REACH is the largest so far, and FALL the largest reach * guess, which is how far below 0 a bounded
# surprise could have been. LARGEST is the largest |y|.
CONTROL, ARM = range(2)
COUNT, TOTAL, GUESSED, REACH, FALL, LARGEST = range(6, 18, 2)
# The sums of y, |y|, and y^2 to y^4. POOLED sums what y^2 would be on average, if a unit had the same
# distance from its guess in either arm.
SURPRISES, SIZES, SQUARES, POOLED, CUBES, FOURTHS, _FIT = range(18, 31, 2)
MEAN_SIZE = _FIT + REGRESSION_SIZE
# A ratio goes on with the like for its denominator, whose surprise is z, and with sums of products.
_GREATEST_DENOMINATOR, _DENOMINATOR_FIT = MEAN_SIZE, MEAN_SIZE + 1
DENOMINATOR = _DENOMINATOR_FIT + REGRESSION_SIZE
GUESSED_DENOMINATOR, Z, Z_SIZES, YZ, ZZ = range(DENOMINATOR + 2, DENOMINATOR + 12, 2)
POOLED_YZ, POOLED_ZZ, YYZ, YZZ, ZZZ, RATIO_SIZE = range(ZZ + 2, ZZ + 13, 2)
# After its counts, a quantile has the sums of the two histograms, and then each one's bins.
BINNED, HISTOGRAMS = TOTAL, TOTAL + 2


@kernel
def edges(p: Floats) -> Floats:
    return p[EDGES : EDGES + int(p[BINS]) - 1]


@kernel
def histogram(p: Floats, s: Floats, arm: int) -> Floats:
    start = HISTOGRAMS + arm * int(p[BINS])
    return s[start : start + int(p[BINS])]


@kernel
def counts(s: Floats) -> tuple[float, float]:
    """The units of the arm, and of the control."""
    return s[COUNT + ARM], s[COUNT + CONTROL]


@kernel
def reach_of(chance: float, arm: int) -> float:
    own = chance if arm else 1 - chance
    return 1.0 if own <= 0.5 else (1 - own) / own


@kernel
def _pooling(chance: float, arm: int) -> float:
    """The mean of y^2 over both arms, as a multiple of its value in this one."""
    own = chance if arm else 1 - chance
    return own / (1 - own)


@kernel
def observe(
    p: Floats, s: Floats, in_arm: bool, chance: float, value: float, denominator: float, covariate: float
) -> None:
    """Add a unit of the arm or the control. `chance` is that of the arm, given that it is one of the two.

    A unit that could only have got one of them is counted, but is in no test.
    """
    drawn, kind, tested = ARM if in_arm else CONTROL, p[KIND], 0 < chance < 1
    if tested and not s[CHANCE]:
        s[CHANCE] = chance
    varied = not tested or chance != s[CHANCE]
    if kind == QUANTILE:
        _bin(p, s, drawn, chance, value, varied)
    else:
        if kind == BOUNDED:
            value, s[GREATEST] = min(max((value - p[LOW]) / p[SPAN], 0.0), 1.0), 1.0
        if tested:
            explained = explained_by(s[_FIT:], covariate, value) if p[HAS_COVARIATE] else 0.0
            y = _score(s, drawn, chance, value, explained)
            if kind == RATIO:
                _score_denominator(
                    s, drawn, chance, y, denominator, covariate if p[HAS_COVARIATE] else math.nan
                )
        s[TOTAL + drawn] += value
        if kind == RATIO:
            s[DENOMINATOR + drawn] += denominator
    s[COUNT + drawn] += 1.0
    if varied:
        s[VARIED] = 1.0


@kernel
def _score(s: Floats, drawn: int, chance: float, value: float, explained: float) -> float:
    """Returns the unit's surprise."""
    # One unit of 0 is imagined first. That makes the first guess 0, which keeps the large stakes in play.
    pooled = (s[TOTAL + CONTROL] + s[TOTAL + ARM]) / (s[COUNT + CONTROL] + s[COUNT + ARM] + 1)
    weight, y = min(chance, 1 - chance), 0.0
    for arm in range(2):
        guess = shrunk_mean(s[COUNT + arm], s[TOTAL + arm], pooled) + explained
        guess, reach = min(max(guess, s[LEAST]), s[GREATEST]), reach_of(chance, arm)
        s[GUESSED + arm] += weight * guess
        s[REACH + arm], s[FALL + arm] = max(s[REACH + arm], reach), max(s[FALL + arm], reach * guess)
        y = reach * (value - guess) if arm == drawn else y
    s[WEIGHT] += weight
    s[NOISE] += reach_of(chance, CONTROL) * reach_of(chance, ARM)
    s[LEAST], s[GREATEST] = min(s[LEAST], value), max(s[GREATEST], value)
    square, s[LARGEST + drawn] = y * y, max(s[LARGEST + drawn], abs(y))
    s[SURPRISES + drawn] += y
    s[SIZES + drawn] += abs(y)
    s[SQUARES + drawn] += square
    s[POOLED + drawn] += _pooling(chance, drawn) * square
    s[CUBES + drawn] += square * y
    s[FOURTHS + drawn] += square * square
    return y


@kernel
def _score_denominator(
    s: Floats, drawn: int, chance: float, y: float, value: float, covariate: float
) -> None:
    pooled = (s[DENOMINATOR + CONTROL] + s[DENOMINATOR + ARM]) / (s[COUNT + CONTROL] + s[COUNT + ARM] + 1)
    explained, z = explained_by(s[_DENOMINATOR_FIT:], covariate, value), 0.0
    for arm in range(2):
        guess = shrunk_mean(s[COUNT + arm], s[DENOMINATOR + arm], pooled) + explained
        guess = min(max(guess, 0.0), s[_GREATEST_DENOMINATOR])
        s[GUESSED_DENOMINATOR + arm] += min(chance, 1 - chance) * guess
        z = reach_of(chance, arm) * (value - guess) if arm == drawn else z
    s[_GREATEST_DENOMINATOR] = max(s[_GREATEST_DENOMINATOR], value)
    pooling = _pooling(chance, drawn)
    s[Z + drawn] += z
    s[Z_SIZES + drawn] += abs(z)
    s[YZ + drawn] += y * z
    s[ZZ + drawn] += z * z
    s[POOLED_YZ + drawn] += pooling * y * z
    s[POOLED_ZZ + drawn] += pooling * z * z
    s[YYZ + drawn] += y * y * z
    s[YZZ + drawn] += y * z * z
    s[ZZZ + drawn] += z * z * z


@kernel
def _bin(p: Floats, s: Floats, drawn: int, chance: float, value: float, varied: bool) -> None:
    """Once the chances have varied, units count by their reach, so both histograms cover the same times."""
    if varied and not s[VARIED] and s[CHANCE]:
        for arm in range(2):
            bins, reach = histogram(p, s, arm), reach_of(s[CHANCE], arm)
            s[BINNED + arm] *= reach
            for at in range(len(bins)):
                bins[at] *= reach
    if 0 < chance < 1:
        weight = reach_of(chance, drawn) if varied or s[VARIED] else 1.0
        s[LEAST], s[GREATEST] = min(s[LEAST], value), max(s[GREATEST], value)
        s[BINNED + drawn] += weight
        histogram(p, s, drawn)[bin_of(edges(p), value)] += weight
