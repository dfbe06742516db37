"""What the design-based comparisons share: guesses of a unit's value, and bets on the surprises.

`randomised.py` has the derivation.
"""

import math
from typing import NamedTuple

import numpy as np

from stopwise.operators.core.jit import Floats, kernel
from stopwise.operators.experiments.stakes import LARGE_STAKES, LARGE_WEIGHTS
from stopwise.operators.means.betting import STAKES

# The running regression of the values on a covariate.
_PAIRS, _MEAN_X, _MEAN_Y, _XX, _XY, REGRESSION_SIZE = range(6)

# An arm's guess starts with this many events at the mean of all arms, and the slope with as many at 0.
_PRIOR_EVENTS = 10.0

# For z >= -f, log(1 + z) >= z - z^2 / 2 + z^3 / 3 - k z^4, where k is the sum of f^i / (i + 4).
_QUARTIC = (STAKES[:, None] ** np.arange(2500) / np.arange(4, 2504)).sum(axis=1)


@kernel
def explained_by(fit: Floats, covariate: float, value: float) -> float:
    """How far from the mean the earlier units suggest that this one is. It then joins them."""
    if math.isnan(covariate):
        return 0.0
    n, gap = fit[_PAIRS], covariate - fit[_MEAN_X]
    explained = n / (n + _PRIOR_EVENTS) * fit[_XY] / fit[_XX] * gap if fit[_XX] > 1e-200 else 0.0
    fit[_PAIRS] = n + 1
    fit[_MEAN_X] += gap / (n + 1)
    fit[_MEAN_Y] += (value - fit[_MEAN_Y]) / (n + 1)
    fit[_XX] += gap * (covariate - fit[_MEAN_X])
    fit[_XY] += gap * (value - fit[_MEAN_Y])
    return float(explained)


@kernel
def shrunk_mean(count: float, total: float, pooled: float) -> float:
    return (total + _PRIOR_EVENTS * pooled) / (count + _PRIOR_EVENTS) if count else pooled


class Scores(NamedTuple):
    """Of y, signed for the side that is bet on: sums of powers, the largest size, and D.

    `first_fall` is the first unit's D if that is known from the split, and else 0.
    """

    squares: float
    cubes: float
    fourths: float
    most: float
    fall: float
    first_fall: float


@kernel
def _gain(f: float, rung: int, lead: float, y: Scores) -> float:
    """A lower bound for the log wealth of the stake f, if no f y was below -STAKES[rung]."""
    k = _QUARTIC[min(rung, len(STAKES) - 1)]
    return float(f * (lead - f * (y.squares / 2 - f * (y.cubes / 3 - f * k * y.fourths))))


@kernel
def _rung(drop: float) -> int:
    """How many rungs down the ladder of stakes a factor of `drop` goes, at least."""
    rung = 0
    while rung < len(STAKES) - 1 and STAKES[rung + 1] >= drop * STAKES[0]:
        rung += 1
    return rung


@kernel
def mixed_wealth(tuning: Floats, lead: float, y: Scores) -> float:
    """The log wealth of all stakes together. `tuning` has the log weights of those below 1."""
    drop = min(y.most, y.fall)
    rung, top, wealth = _rung(drop), -math.inf, 0.0
    large, spare = 0, 0.0
    for j in range(len(LARGE_STAKES)):
        large += j < rung and LARGE_STAKES[j] * y.fall <= STAKES[0]
        spare += LARGE_WEIGHTS[j] if LARGE_STAKES[j] * y.first_fall > STAKES[0] else 0.0
    if spare and y.fall <= y.first_fall:
        top, wealth = _gain(STAKES[0] / y.first_fall, _rung(drop / y.first_fall), lead, y), spare
    for j in range(-large, len(STAKES)):
        f, log_weight = (STAKES[j], tuning[j]) if j >= 0 else (LARGE_STAKES[~j], math.log(LARGE_WEIGHTS[~j]))
        gain = log_weight + _gain(f, j + rung, lead, y)
        if gain > top:
            top, wealth = gain, wealth * math.exp(top - gain) + 1
        else:
            wealth += math.exp(gain - top)
    return top + math.log(wealth)


@kernel
def out_of_reach(lead: float, squares: float, enough: float) -> bool:
    """Whether no stake can gain a positive `enough`, given that it pays at least 7 (f y)^2 / 18 for y."""
    return bool(enough > 0 and (lead <= 0 or 0.65 * lead * lead < enough * squares))
