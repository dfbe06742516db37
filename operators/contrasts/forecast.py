"""A forecast of the wait for a verdict: when the evidence would suffice, if the estimates stayed as they are.

It is a guess at the median, with no guarantee. An estimate that cannot be told from its limit gives none,
since the wait might then be anything.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from stopwise.operators.contrasts.contrast import Contrast
from stopwise.operators.contrasts.evidence import log_evidence, summary, wealth_of_means
from stopwise.operators.contrasts.state import ARM, CONTROL, WEIGHT, counts
from stopwise.operators.core.jit import Floats

_DAY = 86_400.0
_LONGEST = 365 * _DAY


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
    seen = sum(counts(claim.contrast.parameters, claim.state))
    needed = seen * _growth(claim) - claim.closed
    if not needed < math.inf:
        return math.inf
    if needed <= 0:
        return 0.0
    still_open = traffic.entered - claim.closed
    if needed <= still_open:
        return max(claim.window - traffic.age, 0.0) + needed / still_open * min(traffic.age, claim.window)
    return claim.window + (needed - still_open) / traffic.per_second if traffic.per_second > 0 else math.inf


def _growth(claim: Claim) -> float:
    p, s, threshold = claim.contrast.parameters, claim.state, -math.log(claim.alpha)
    if log_evidence(p, s, claim.side, claim.lift, 0.0, threshold) >= threshold:
        return 1.0
    if claim.contrast.quantile is not None or not (all(counts(p, s)) and s[WEIGHT]):
        return math.inf
    arm, control = summary(p, s, ARM), summary(p, s, CONTROL)
    r = 1 + claim.lift * math.copysign(1, control.mean)
    if not s[WEIGHT] * claim.side * (arm.mean - r * control.mean) > math.sqrt(
        arm.squares + r * r * control.squares
    ):
        return math.inf
    low, high = 1.0, 1e6
    for _ in range(12):
        middle = math.sqrt(low * high)
        enough = wealth_of_means(p, s, claim.side, r, 0.0, middle, threshold) >= threshold
        low, high = (low, middle) if enough else (middle, high)
    return high
