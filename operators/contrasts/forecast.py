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
    COUNT,
    DENOMINATOR,
    FOURTHS,
    GUESSED,
    GUESSED_DENOMINATOR,
    NOISE,
    REACH,
    SIZES,
    SQUARES,
    SURPRISES,
    TOTAL,
    WEIGHT,
    YZ,
    counts,
    reach_of,
)
from stopwise.operators.core.jit import Floats

_DAY = 86_400.0
_LONGEST = 365 * _DAY
# How many times the units seen a forecast may call for.
_MOST_GROWTH = 1e5
# In standard errors. It was chosen on simulated random walks.
_WANDERING = 0.5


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
    lead, error = _lead(claim)
    suppose = _more_means if claim.contrast.quantile is None else _more_quantiles

    def suffice(units: float) -> bool:
        s = claim.state[: claim.contrast.size].copy()
        share = 1 - 1 / suppose(
            claim.contrast, s, units - seen, chance
        )  # of the weight that is still to come
        allowance = 0.0
        if share > 0:
            # On average the square of an estimate is too large by its variance, so expect less of the units
            # to come. But evidence wanders, and first touches the threshold before its trend does.
            allowance = share * (lead - math.sqrt(lead**2 - error**2))
            allowance -= _WANDERING * error * math.sqrt(share * (1 - share))
        return shows(p, s, claim.side, claim.lift, claim.side * allowance, threshold)

    if shows(p, claim.state, claim.side, claim.lift, 0.0, threshold):
        few, many = 1.0, seen
    else:
        few, many = seen, _MOST_GROWTH * seen
        if not (lead > error and suffice(many)):
            return math.inf
    while many > 1.01 * few:
        middle = math.sqrt(few * many)
        few, many = (few, middle) if suffice(middle) else (middle, many)
    return many - seen


def _lead(claim: Claim) -> tuple[float, float]:
    """How far the estimate of the difference is past the limit, and its standard error."""
    contrast, s, level = claim.contrast, claim.state, claim.contrast.quantile
    if level is None:
        control, arm = (means(contrast.parameters, s, each)[1] for each in (CONTROL, ARM))
    else:
        control, arm = (contrast.quantile_of(s, each, level) for each in (False, True))
    r = 1 + claim.lift * math.copysign(1, control)
    if level is None:
        return claim.side * (arm - r * control), standard_error(contrast.parameters, s, r)
    errors = []
    for each in (CONTROL, ARM):
        step = math.sqrt(level * (1 - level) / max(s[BINNED + each], 1))
        low, high = (contrast.quantile_of(s, each == ARM, level + way * step) for way in (-1, 1))
        errors.append((high - low) / 2)
    return claim.side * (arm - r * control), math.hypot(r * errors[CONTROL], errors[ARM])


def _more_quantiles(contrast: Contrast, s: Floats, further: float, chance: float) -> float:
    """As `_more_means`. Quantiles decide only while the chances stay the same."""
    growth = 1 + further / sum(counts(s))
    s[BINNED:] *= growth
    return growth


def _more_means(contrast: Contrast, s: Floats, further: float, chance: float) -> float:
    """Add units with this chance that bear out the estimates. Returns the weight's growth."""
    in_proportion = 1 + further / sum(counts(s))
    reaches = np.array([reach_of(chance, CONTROL), reach_of(chance, ARM)])
    more_weight = 1 + further * min(chance, 1 - chance) / s[WEIGHT]
    more_noise = 1 + further * reaches.prod() / s[NOISE]
    if further > 0:
        s[REACH : REACH + 2] = np.maximum(s[REACH : REACH + 2], reaches)
    else:
        more_weight = more_noise = in_proportion
    s[WEIGHT] *= more_weight
    s[COUNT : TOTAL + 2] *= in_proportion
    for pair in (GUESSED, SURPRISES, SIZES):
        s[pair : pair + 2] *= more_weight
    s[SQUARES : FOURTHS + 2] *= more_noise
    if contrast.ratio:
        s[DENOMINATOR : DENOMINATOR + 2] *= in_proportion
        s[GUESSED_DENOMINATOR:YZ] *= more_weight
        s[YZ:] *= more_noise
    return float(more_weight)
