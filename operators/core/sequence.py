"""Confidence sequences: intervals that hold at all times, and the limits tested against them."""

import math
from abc import abstractmethod
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.operators.core import loop
from stopwise.operators.core.jit import Floats
from stopwise.operators.core.loop import (
    ABOVE,
    BELOW,
    CLEARED,
    LOWER,
    PEAK,
    REJECTED,
    STATUS,
    UNDECIDED,
    UPPER,
)
from stopwise.operators.core.method import State
from stopwise.operators.core.operator import Operator
from stopwise.operators.core.results import Decision, Direction, Evidence, Interval, Reading, Status
from stopwise.operators.core.settings import Finite, Probability, Problems

_STATUSES: tuple[Status, ...] = ("undecided", "rejected", "cleared")
_LOOK_GROWTH = 0.01


class ConfidenceSequence(Operator):
    """A method that keeps an interval around one number, or around each of several components.

    Parameters
    ----------
    alpha
        The chance that any interval, at any time, misses the truth.
    reject_above, reject_below
        Limits. The status turns `rejected`, for good, when the interval lies wholly beyond one. It
        turns `cleared` when the interval lies wholly on the safe side, and can still be rejected later.
    intersect
        Report the intersection of the intervals at all looks so far. If it becomes empty the truth
        has moved: readings then say `drift` and show the latest interval alone.
    look_every_event
        Test the limits after every observation, not each time that n has grown by 1%.
    """

    alpha: Probability = 0.05
    reject_above: Finite | None = None
    reject_below: Finite | None = None
    intersect: bool = False
    look_every_event: bool = False

    def problems(self) -> Problems:
        above, below = self.reject_above, self.reject_below
        if above is not None and below is not None and below > above:
            yield (
                "reject_below",
                f"{below:g} is above reject_above ({above:g}), so every value would be rejected",
            )
        if self.alpha < 1e-100:
            yield "alpha", "must be at least 1e-100"

    # What a method supplies. The defaults suit one component and compiled kernels.

    @property
    def max_components(self) -> int:
        """The most components that a key can have."""
        return 1

    def components_of(self, state: State) -> Sequence[str | None]:
        """The names of this key's components."""
        return (None,)

    def _level(self, state: State, c: int) -> float:
        """The alpha that this component is really tested at. It is never above `alpha`."""
        return self.alpha

    def limits(self, c: int) -> tuple[float | None, float | None]:
        return self.reject_above, self.reject_below

    @abstractmethod
    def estimate_of(self, state: State, c: int) -> float:
        """The best guess for component number `c`, or NaN if there is none yet."""

    def _interval(self, state: State, c: int) -> tuple[float, float]:
        assert self.kernels.interval
        return self.kernels.interval(self._params, state.body, c)

    def _evidence(self, state: State, c: int, limit: float, side: int) -> float:
        assert self.kernels.evidence
        return self.kernels.evidence(self._params, state.body, c, limit, side)

    def details_of(self, state: State, c: int) -> dict[str, Any]:
        """The method's own fields of a record."""
        return {}

    def _judged(self, reading: Reading) -> tuple[float, float]:
        """The interval that the limits refer to."""
        return reading.lower, reading.upper

    @property
    def _looks_at_every_event(self) -> bool:
        return self.look_every_event

    # Verdicts.

    @cached_property
    def _rules(self) -> Floats:
        body = loop.COUNTERS + self.max_components * loop.VERDICT
        growth = 0.0 if self._looks_at_every_event else _LOOK_GROWTH
        limits = [limit for c in range(self.max_components) for limit in self.limits(c)]
        return np.array([body, growth, -math.log(self.alpha), *limits], np.float64)

    @cached_property
    def _loop(self) -> loop.Loop:
        limits = not np.isnan(self._rules[loop.RULES :]).all()
        return loop.compile_loop(self.kernels, limits=limits, intersect=self.intersect)

    def _blank_row(self) -> Floats:
        row = super()._blank_row()
        verdicts = row[loop.COUNTERS : len(row) - self.state_size].reshape(self.max_components, loop.VERDICT)
        verdicts[:, LOWER], verdicts[:, UPPER] = -math.inf, math.inf
        return row

    def _sound(self, rows: Floats) -> bool:
        statuses = set(self._status_columns(rows).ravel().tolist())
        return super()._sound(rows) and statuses <= {UNDECIDED, REJECTED, CLEARED}

    def _status_columns(self, rows: Floats) -> Floats:
        return rows[:, loop.COUNTERS + STATUS : rows.shape[1] - self.state_size : loop.VERDICT]

    def _statuses(self, state: State) -> dict[str | None, Status]:
        names = enumerate(self.components_of(state))
        return {name: _STATUSES[int(state.verdict(c)[STATUS])] for c, name in names}

    def rejected_rows(self, rows: Floats) -> NDArray[np.bool_]:
        return np.asarray((self._status_columns(rows) == REJECTED).any(axis=1))

    def decided_rows(self, rows: Floats) -> NDArray[np.bool_]:
        return np.asarray((self._status_columns(rows) != UNDECIDED).any(axis=1))

    def _log_e_value(self, state: State, c: int, above: float | None, below: float | None) -> float:
        if above is None:
            return math.nan if below is None else self._evidence(state, c, float(below), BELOW)
        log_e = self._evidence(state, c, float(above), ABOVE)
        return log_e if below is None else max(log_e, self._evidence(state, c, float(below), BELOW))

    def key_evidence(self, state: State) -> float:
        """The largest log e-value of the components, each weighted by its share of alpha."""
        found = (
            self._log_e_value(state, c, *self.limits(c)) + math.log(self._level(state, c) / self.alpha)
            for c in range(len(self.components_of(state)))
        )
        return max((log_e for log_e in found if not math.isnan(log_e)), default=-math.inf)

    def _reading(self, state: State, c: int, name: str | None) -> Reading:
        status, peak, highest_lower, lowest_upper = state.verdict(c).tolist()
        lower, upper = self._interval(state, c)
        details = self.details_of(state, c)
        if self.intersect:
            details["drift"] = max(lower, highest_lower) > min(upper, lowest_upper)
            if not details["drift"]:
                lower, upper = max(lower, highest_lower), min(upper, lowest_upper)
        log_e = self._log_e_value(state, c, *self.limits(c))
        reading = Reading(
            component=name,
            n=state.n,
            estimate=float(self.estimate_of(state, c)),
            lower=float(lower),
            upper=float(upper),
            p_value=math.nan if math.isnan(log_e) else math.exp(-max(log_e, peak)),
            log_e_value=float(log_e),
            status=_STATUSES[int(status)],
            alpha=self._level(state, c),
            details=details,
        )
        if status == CLEARED and not self._safe(c, reading):
            details["warnings"] = [*details.get("warnings", ()), "moved_back"]
        return reading

    def _safe(self, c: int, reading: Reading) -> bool:
        (above, below), (lower, upper) = self.limits(c), self._judged(reading)
        return (above is None or upper < above) and (below is None or lower > below)

    def _beyond(self, c: int, reading: Reading) -> Direction | None:
        (above, below), (lower, upper) = self.limits(c), self._judged(reading)
        if above is not None and lower > above:
            return "above"
        return "below" if below is not None and upper < below else None

    def readings_of(self, state: State) -> list[Reading]:
        return [self._reading(state, c, name) for c, name in enumerate(self.components_of(state))]

    def decide(self, state: State) -> list[Decision]:
        found = (self._judge(state, c, name) for c, name in enumerate(self.components_of(state)))
        return [decision for decision in found if decision]

    @property
    def adjustable(self) -> frozenset[str]:
        return frozenset(("alpha", "reject_above", "reject_below"))

    def judge_afresh(self, state: State, changed: Collection[str]) -> list[Decision]:
        for c in range(self.max_components):
            verdict = state.verdict(c)
            verdict[STATUS], verdict[PEAK] = UNDECIDED, 0.0
            if "alpha" in changed:  # the running intersection was of intervals at the old level
                verdict[LOWER], verdict[UPPER] = -math.inf, math.inf
        return ConfidenceSequence.decide(self, state) if state.n else []

    def _judge(self, state: State, c: int, name: str | None) -> Decision | None:
        verdict, (above, below) = state.verdict(c), self.limits(c)
        if verdict[STATUS] == REJECTED or (above is None and below is None):
            return None
        reading = self._reading(state, c, name)
        direction = self._beyond(c, reading)
        if direction and reading.p_value <= reading.alpha:
            # The evidence of this moment is kept, so a rejected key's p-value never rises past alpha.
            verdict[STATUS], verdict[PEAK], reading.status = REJECTED, reading.log_e_value, "rejected"
            if "warnings" in reading.details:
                reading.details["warnings"] = [w for w in reading.details["warnings"] if w != "moved_back"]
            return Decision("rejection", direction, reading)
        if verdict[STATUS] == UNDECIDED and self._safe(c, reading):
            verdict[STATUS], reading.status = CLEARED, "cleared"
            direction = "below" if below is None else "above" if above is None else None
            return Decision("cleared", direction, reading)
        return None

    # The library's calls. `component` may be left out where there is only one.

    def _find(self, component: str | None) -> tuple[State, int, str | None]:
        state = self._table.state(0)
        names = list(self.components_of(state))
        if component is None and len(names) == 1:
            return state, 0, names[0]
        if component not in names:
            raise ValueError(f"component must be one of {names}, not {component!r}")
        return state, names.index(component), component

    def interval(self, component: str | None = None) -> Interval:
        """Where the true value can be."""
        reading = self._reading(*self._find(component))
        return Interval(reading.lower, reading.upper)

    def evidence(
        self, *, above: float | None = None, below: float | None = None, component: str | None = None
    ) -> Evidence:
        """The evidence that the true value is above one limit, below another, or beyond either."""
        if above is None and below is None:
            raise TypeError("give a limit: above, below or both")
        if not all(limit is None or math.isfinite(limit) for limit in (above, below)):
            raise ValueError("a limit must be a finite number")
        state, c, _ = self._find(component)
        log_e = self._log_e_value(state, c, above, below)
        return Evidence(log_e, math.exp(-max(log_e, 0.0)))

    def status(self, component: str | None = None) -> Status:
        """`undecided`, `rejected` or `cleared`, as of the latest look."""
        state, c, _ = self._find(component)
        return _STATUSES[int(state.verdict(c)[STATUS])]
