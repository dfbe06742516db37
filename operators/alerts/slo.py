"""An alarm for an error budget that burns too fast: a Poisson CUSUM, which is also a leaky bucket.

    level <- max(0, level + errors - DRAIN * budget * requests)

It pages when the level reaches the depth: what the budget allows for DEPTH minutes of the last hour's
traffic, and at least log(false_alarm_every) / log(RHO) errors, where (RHO - 1) / log(RHO) = DRAIN.

If errors come in independent bursts of at most K, each within one period, and their mean is within the
budget, then RHO ** ((errors - DRAIN * budget * requests) / K) is an e-value. By Lorden's bound, pages are
then at least RHO ** (depth / K) periods apart on average. The least depth makes that `false_alarm_every`
for K = 1.

While it pages, the bucket is cut down to what drains in a short calm, and the incident ends when it is
empty. A second bucket, which drains at a few times the incident's own rate, pages again for much worse.
"""

import math
from typing import Annotated, ClassVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from stopwise.operators.alerts.incidents import alarm_reading
from stopwise.operators.core.columns import LARGEST, Time, count_column
from stopwise.operators.core.description import Description
from stopwise.operators.core.results import Decision, Reading, Status
from stopwise.operators.extend import Floats, Kernels, Number, Operator, Problems, State, kernel, register

DRAIN, _RHO = 2.0, 3.5128
DEPTH = 950.0
_MUCH_WORSE = 4.0
# A calm lasts this many minutes, and at least so long that the incident would have made this many errors.
_CALM_MINUTES, _CALM_ERRORS = 20.0, 14.0
_MOST_PATIENCE = 16.0
_PAGE_HOURS = 6.0
_DAY, _DAYS = 86400.0, 30
_MINUTE, _MINUTES = 60.0, 60

# Parameters. The last three are in periods.
_BUDGET, _LEAST_DEPTH, _DEPTH, _CALM, _MEMORY = range(5)

# The body. _PATIENCE multiplies the calm, and doubles with each relapse. _ENDED is _COUNT at the latest
# recovery. _RECENT_REQUESTS is a fading average per period, over about an hour. _PAGED_RATE is the share of
# errors that caused the latest page, and fades, so that an outage which comes and goes pages seldom.
_COUNT, _FIRING, _ALARMS, _OPENED_BY, _LEVEL, _WORSE_LEVEL, _PATIENCE, _ENDED = range(8)
_RECENT_REQUESTS, _PAGED_RATE, _DUE = range(8, 11)
# The number of periods, the ends of the first and the latest, and the depth that holds during the latest.
_PERIODS, _FIRST_TIME, _TIME, _FULL, _STRETCHES = range(11, 16)
# Then four stretches that reach to now: since the latest change; since the latest page; since the bucket was
# last empty or, in an incident, full; and since the second bucket was empty.
_START, _ERRORS, _REQUESTS, _STRETCH = range(4)
_CHANGE, _PAGE, _RUN, _WORSE_RUN, _BY_DAY = range(_STRETCHES, _STRETCHES + 5 * _STRETCH, _STRETCH)
# Last, two rings of errors and requests: for each of the last days, and for each of the last minutes.
_BY_MINUTE = _BY_DAY + 2 * _DAYS


@kernel
def _depth(p: Floats, s: Floats) -> float:
    return float(max(p[_LEAST_DEPTH], p[_DEPTH] * p[_BUDGET] * s[_RECENT_REQUESTS]))


@kernel
def _rate(s: Floats, stretch: int) -> float:
    return float(s[stretch + _ERRORS] / s[stretch + _REQUESTS]) if s[stretch + _REQUESTS] else math.nan


@kernel
def _calm(p: Floats, s: Floats) -> float:
    """How many requests without an error end the incident."""
    rate = max(_rate(s, _CHANGE), DRAIN * p[_BUDGET])
    return float(max(s[_PATIENCE] * p[_CALM] * s[_RECENT_REQUESTS], _CALM_ERRORS / rate))


@kernel
def _calm_rows(p: Floats, s: Floats) -> float:
    return float(p[_CALM] * s[_COUNT] / s[_PERIODS])


@kernel
def _begin(s: Floats, stretch: int) -> None:
    s[stretch + _START], s[stretch + _ERRORS], s[stretch + _REQUESTS] = s[_COUNT], 0.0, 0.0


@kernel
def _add_to_ring(s: Floats, ring: int, slots: int, seconds: float, x: Floats) -> None:
    own, latest = np.ceil(x[2] / seconds), np.ceil(s[_TIME] / seconds)  # a period bears the time of its end
    for passed in range(int(min(max(own - latest, 0), slots))):
        at = ring + 2 * int((own - passed) % slots)
        s[at] = s[at + 1] = 0.0
    if own > latest - slots or s[_COUNT] == 0:
        at = ring + 2 * int(own % slots)
        s[at] += x[0]
        s[at + 1] += max(x[0], x[1])


@kernel
def _add_to_recent(p: Floats, s: Floats, requests: float, time: float) -> None:
    """A period may come as several rows, such as one for each of a service's hosts."""
    if time > s[_TIME] or s[_COUNT] == 0:
        s[_PERIODS], s[_TIME], s[_FULL] = s[_PERIODS] + 1, time, _depth(p, s)
        kept = 1 - 1 / min(s[_PERIODS], p[_MEMORY])
        s[_RECENT_REQUESTS] *= kept
        s[_PAGED_RATE] *= 1 - 1 / (_PAGE_HOURS * p[_MEMORY])
    share = 1 / min(s[_PERIODS], p[_MEMORY])
    s[_RECENT_REQUESTS] += share * requests
    if s[_PERIODS] == 1:
        s[_FULL] = _depth(p, s)


@kernel
def _update(p: Floats, s: Floats, x: Floats) -> int:
    errors, requests = x[0], max(x[0], x[1])  # two counters are read at slightly different moments
    _add_to_ring(s, _BY_DAY, _DAYS, _DAY, x)
    _add_to_ring(s, _BY_MINUTE, _MINUTES, _MINUTE, x)
    s[_FIRST_TIME] = min(s[_FIRST_TIME], x[2]) if s[_COUNT] else x[2]
    _add_to_recent(p, s, requests, x[2])
    depth = s[_FULL]
    if s[_LEVEL] == 0:
        _begin(s, _RUN)
    if s[_WORSE_LEVEL] == 0:
        _begin(s, _WORSE_RUN)
    # A page's first minutes only measure its level, since an outage may have begun in mid-period.
    if s[_FIRING] and s[_COUNT] - s[_PAGE + _START] >= _calm_rows(p, s):
        drain = _MUCH_WORSE * max(_rate(s, _PAGE), s[_PAGED_RATE], DRAIN * p[_BUDGET])
        s[_WORSE_LEVEL] = max(s[_WORSE_LEVEL] + errors - drain * requests, 0.0)
    s[_LEVEL] = max(s[_LEVEL] + errors - DRAIN * p[_BUDGET] * requests, 0.0)

    s[_COUNT] += 1.0
    for stretch in range(_CHANGE, _BY_DAY, _STRETCH):
        s[stretch + _ERRORS] += errors
        s[stretch + _REQUESTS] += requests

    if s[_WORSE_LEVEL] >= depth or (s[_LEVEL] == 0 if s[_FIRING] else s[_LEVEL] >= depth):
        s[_DUE] = 1.0
        s[_PAGE + _START], s[_PAGE + _ERRORS], s[_PAGE + _REQUESTS] = s[_COUNT], errors, requests
    elif s[_FIRING]:
        _cut_down(p, s)
    return 0


@kernel
def _cut_down(p: Floats, s: Floats) -> None:
    most = DRAIN * p[_BUDGET] * _calm(p, s)
    if s[_LEVEL] >= most:
        s[_LEVEL] = most
        _begin(s, _RUN)


@kernel
def _decision_due(p: Floats, s: Floats) -> bool:
    return bool(s[_DUE] > 0)


@register("slo", "cusum", default=True)
class ErrorBudget(Operator):
    """An alarm for a service that spends its error budget too fast. Finite-sample.

    In each row, `value` of `count` requests failed in the period that ended at `time`, in seconds since 1970.
    Several rows may share a period. Whatever the traffic, each incident has a stretch of time of its own in
    which the errors were over twice the budget by 2.2% of a month's budget, at the last hour's traffic.

    A second guarantee assumes that errors are within the budget on average, and independent: false pages
    then come at most once in `false_alarm_every` periods on average. It still holds for independent bursts,
    each inside one period, if traffic is so high that a burst is under a tenth of what it takes to page.

    Decisions are as for `ChangeDetector`, and `estimate` is the share of errors since `change_began`.
    Readings add `burn_rate`, the share in the periods that ended in the last hour as a multiple of the
    budget, and `budget_left`, the part of the last 30 days' budget that is not spent. A young key's figures
    cover less, so `burn_seconds` and `budget_seconds` give their spans.

    Parameters
    ----------
    objective
        The share of requests that should succeed, such as 0.999. The rest is the budget.
    period
        The length of a period, in seconds.
    false_alarm_every
        In periods. By default a year's.

    Examples
    --------
    >>> slo = ErrorBudget(objective=0.999, period=60)
    >>> errors = [0] * 600 + [1000] * 10 + [0] * 60
    >>> decisions = slo.update(errors, count=1000, time=range(60, 60 * 671, 60))
    >>> [(decision.type, decision.reading.n) for decision in decisions]
    [('rejection', 601), ('cleared', 630)]

    References
    ----------
    Page, "Continuous inspection schemes". Lorden, "Procedures for reacting to a change in distribution".
    """

    objective: float
    period: Annotated[float, msgspec.Meta(ge=1e-6, le=_DAY)]
    false_alarm_every: Annotated[float, msgspec.Meta(ge=10, le=1e50)] | None = None

    inputs: ClassVar[tuple[str, ...]] = ("value", "count", "time")
    kernels = Kernels(_update, alarm=_decision_due)
    state_size = _BY_MINUTE + 2 * _MINUTES

    def problems(self) -> Problems:
        if not 1 - 1 / DRAIN < self.objective <= 1 - 1e-12:
            yield "objective", f"must be a share between 0.5 and 1, such as 0.999 (found {self.objective:g})"

    def describe(self) -> Description:
        return Description(
            "share of {value} in {count}",
            "share",
            false_alarm_every=self._run_length,
            assuming="if errors are independent or come in small bursts",
        )

    @property
    def _budget(self) -> float:
        return float(f"{1 - self.objective:.12g}")  # so that 0.999 leaves just 0.001

    @property
    def _run_length(self) -> float:
        return self.false_alarm_every or 365 * _DAY / self.period

    @property
    def columns(self) -> tuple[Number, ...]:
        return Number("value", (0.0, LARGEST)), count_column(whole=False), Time("time")

    def parameters(self) -> list[float]:
        minute, least_depth = 60 / self.period, math.log(self._run_length) / math.log(_RHO)
        calm, memory = max(_CALM_MINUTES * minute, 1), max(60 * minute, 1)
        return [self._budget, least_depth, DEPTH * minute, calm, memory]

    def limits(self, c: int) -> tuple[float | None, float | None]:
        return self._budget, None

    def rejected_rows(self, rows: Floats) -> NDArray[np.bool_]:
        return rows[:, -self.state_size :][:, _FIRING].astype(np.bool_)

    def _landmarks(self, bodies: Floats) -> Floats:
        return bodies[:, [_CHANGE + _START, _RUN + _START, _WORSE_RUN + _START]]

    def status(self) -> Status:
        """`rejected` during an incident, `cleared` after one, and `undecided` before the first."""
        return self.read()[0].status

    def readings_of(self, state: State) -> list[Reading]:
        p, s = self._params, state.body
        filled = s[_LEVEL] / (DRAIN * self._budget * _calm(p, s) if s[_FIRING] else max(s[_FULL], 1))
        reading = alarm_reading(
            state.n,
            _rate(s, _CHANGE),
            averaged=float(s[_CHANGE + _REQUESTS]),
            firing=bool(s[_FIRING]),
            alarms=int(s[_ALARMS]),
            incident=int(s[_OPENED_BY]),
            change=int(s[_CHANGE + _START]),
            progress=float(np.clip(1 - filled if s[_FIRING] else filled, 0, 1)),
            false_alarm_every=self._run_length,
        )
        age = float(s[_TIME] - s[_FIRST_TIME] + self.period) if s[_COUNT] else 0.0
        hour = _MINUTES * _MINUTE
        if self.period > _MINUTE:  # whole periods count, so these can reach back further
            hour = math.ceil(hour / self.period) * self.period
        reading.details["burn_rate"] = self._burn(s[_BY_MINUTE:])
        reading.details["burn_seconds"] = min(age, hour)
        reading.details["budget_left"] = 1 - self._burn(s[_BY_DAY:_BY_MINUTE])
        reading.details["budget_seconds"] = min(age, _DAYS * _DAY)
        return [reading]

    def _burn(self, ring: Floats) -> float:
        errors, requests = ring[::2].sum(), ring[1::2].sum()
        return float(errors / requests / self._budget) if requests else math.nan

    def decide(self, state: State) -> list[Decision]:
        s = state.body
        if not s[_DUE]:
            return []
        recovered = s[_LEVEL] == 0
        run = _WORSE_RUN if s[_FIRING] and not recovered else _RUN
        s[_CHANGE : _CHANGE + _STRETCH] = s[run : run + _STRETCH]
        if recovered:
            s[_ENDED] = s[_COUNT]
        elif not s[_FIRING]:
            relapse = s[_ALARMS] and s[_CHANGE + _START] - s[_ENDED] < s[_PATIENCE] * _calm_rows(
                self._params, s
            )
            s[_PATIENCE] = min(2 * s[_PATIENCE], _MOST_PATIENCE) if relapse else 1.0
            s[_OPENED_BY] = s[_ALARMS] + 1
        s[_ALARMS] += not recovered
        s[_FIRING], s[_WORSE_LEVEL], s[_DUE] = not recovered, 0.0, 0.0
        if not recovered:
            s[_PAGED_RATE] = _rate(s, _CHANGE)
            _cut_down(self._params, s)
            _begin(s, _RUN)
        (reading,) = self.readings_of(state)
        reading.details["progress"] = 1.0
        if recovered:
            return [Decision("cleared", "below", reading, int(s[_ALARMS]))]
        return [Decision("rejection", "above", reading, int(s[_ALARMS]))]
