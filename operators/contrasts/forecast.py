"""A forecast of the wait for a verdict: when the evidence would suffice, if the estimates stayed as they are.

It is a guess at the median, with no guarantee. An estimate that cannot be told from its limit gives none,
since the wait might then be anything.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from stopwise.operators.contrasts.contrast import Contrast
from stopwise.operators.contrasts.evidence import shows
from stopwise.operators.contrasts.intervals import means, standard_error
from stopwise.operators.contrasts.state import (
    ARM,
    BINNED,
    CHANCE,
    CONTROL,
    DENOMINATOR_SIZES,
    FOURTHS,
    GUESSED,
    NOISE,
    PRODUCTS,
    REACH,
    SIZES,
    SQUARES,
    SURPRISES,
    WEIGHT,
    counts,
    reach_of,
)
from stopwise.operators.core.jit import Floats

_DAY = 86_400.0
_LONGEST = 365 * _DAY
# How many times the units seen a forecast may call for: of a mean, and of a quantile.
_MOST_GROWTH, _MOST_QUANTILE_GROWTH = 1e5, 10.0


class Claim(NamedTuple):
    """That a metric's lift lies on `side` of `lift`, to be shown at level `alpha`.

    `state` gives the estimates. It is the metric's own, or an early look's while that is empty. `closed`
    counts the units of the arm and the control whose `window`, in seconds, has passed.
    """

    contrast: Contrast
    state: Floats
    side: int
    lift: float
    alpha: float
    window: float
    closed: float


class Traffic(NamedTuple):
    """The units of the arm and the control: all that have `entered` in `age` seconds, and their present rate.

    `chance` is their present chance of the arm, and `remaining` the seconds until the experiment's end.
    """

    entered: float
    age: float
    per_second: float
    chance: float
    remaining: float = math.inf


def days_left(routes: Iterable[Sequence[Claim]], traffic: Traffic) -> float | None:
    """Until all the claims of some route are shown. None if that is not in sight before the end."""
    waits = (max(_wait(claim, traffic) for claim in route) for route in routes if route)
    seconds = min(waits, default=math.inf)
    return seconds / _DAY if seconds <= min(traffic.remaining, _LONGEST) else None


def _wait(claim: Claim, traffic: Traffic) -> float:
    """The seconds until enough units have closed. Open ones are taken to have come at an even rate."""
    if not (all(counts(claim.state)) and claim.state[CHANCE] and 0 < traffic.chance < 1):
        return math.inf
    # An early look has more units than have closed, and they will close first.
    needed = _further_units(claim, traffic.chance) + sum(counts(claim.state)) - claim.closed
    still_open = traffic.entered - claim.closed
    if needed <= 0:
        return 0.0
    if needed <= still_open:
        return max(claim.window - traffic.age, 0.0) + needed / still_open * min(traffic.age, claim.window)
    return claim.window + (needed - still_open) / traffic.per_second if traffic.per_second > 0 else math.inf


def _further_units(claim: Claim, chance: float) -> float:
    """How many more the state needs, which is negative if fewer would do."""
    p, threshold, seen = claim.contrast.parameters, -math.log(claim.alpha), sum(counts(claim.state))

    def suffice(further: float) -> bool:
        return shows(p, _supposed(claim, further, chance), claim.side, claim.lift, 0.0, threshold)

    if suffice(0.0):
        few, many = 1.0, seen
    else:
        few, many = seen, seen * (_MOST_GROWTH if claim.contrast.quantile is None else _MOST_QUANTILE_GROWTH)
        if not (_discernible(claim) and suffice(many - seen)):
            return math.inf
    while many > 1.01 * few:
        middle = math.sqrt(few * many)
        few, many = (few, middle) if suffice(middle - seen) else (middle, many)
    return many - seen


def _discernible(claim: Claim) -> bool:
    """Whether the estimate is a standard error past the limit. A quantile has only the cap on its growth."""
    p, s = claim.contrast.parameters, claim.state
    if claim.contrast.quantile is not None:
        return True
    (_, arm), (_, control) = means(p, s, ARM), means(p, s, CONTROL)
    r = 1 + claim.lift * math.copysign(1, control)
    return bool(claim.side * (arm - r * control) > standard_error(p, s, r))


def _supposed(claim: Claim, further: float, chance: float) -> Floats:
    """The state after further units with this chance, if they bear out the estimates."""
    s = claim.state[: claim.contrast.size].copy()
    if claim.contrast.quantile is not None:
        s[BINNED:] *= 1 + further / sum(counts(s))
        return s
    reaches = np.array([reach_of(chance, CONTROL), reach_of(chance, ARM)])
    more_weight = 1 + further * min(chance, 1 - chance) / s[WEIGHT]
    more_noise = 1 + further * reaches.prod() / s[NOISE]
    if further > 0:
        s[REACH : REACH + 2] = np.maximum(s[REACH : REACH + 2], reaches)
    else:
        more_weight = more_noise = 1 + further / sum(counts(s))
    s[WEIGHT] *= more_weight
    for pair in (GUESSED, SURPRISES, SIZES):
        s[pair : pair + 2] *= more_weight
    s[SQUARES : FOURTHS + 2] *= more_noise
    if claim.contrast.ratio:
        s[DENOMINATOR_SIZES : PRODUCTS + 2] *= more_weight
        s[PRODUCTS + 2 :] *= more_noise
    return s
