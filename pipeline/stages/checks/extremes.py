"""The most extreme values that a key has seen, which stand in for bounds where a monitor has none."""

import math
from typing import NamedTuple

from stopwise.operators.core import Floats, Ints, kernel
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages.checks.watcher import Observed, Watcher


class Seen(NamedTuple):
    n: float
    least: float
    greatest: float
    denominators: float  # their sum
    greatest_denominator: float


_N, _LEAST, _GREATEST, _DENOMINATORS, _GREATEST_DENOMINATOR = range(len(Seen._fields))


@kernel
def _watch(states: Floats, rows: Ints, values: Floats, start: int, end: int, size: int, ratio: bool) -> None:
    for i in range(start, end):
        row = rows[i]
        if row < 0:
            continue
        for j in range(size):
            value = values[i, j]
            if not math.isnan(value):  # an optional one may be absent
                first = states[row, _N] == 0
                states[row, _LEAST] = value if first else min(states[row, _LEAST], value)
                states[row, _GREATEST] = value if first else max(states[row, _GREATEST], value)
                states[row, _N] += 1
        if ratio:
            states[row, _DENOMINATORS] += values[i, size]
            states[row, _GREATEST_DENOMINATOR] = max(states[row, _GREATEST_DENOMINATOR], values[i, size])


class Extremes(Watcher):
    def __init__(self, monitor: Monitor) -> None:
        super().__init__(len(Seen._fields))
        self._size, self._ratio = monitor.method.columns[0].size, "denominator" in monitor.inputs

    @staticmethod
    def suits(monitor: Monitor) -> bool:
        """Whether it estimates a ratio, a variance, or a mean without bounds."""
        if "denominator" in monitor.inputs or monitor.method.kind == "variance":
            return True
        unbounded = getattr(monitor.method, "bounds", None) is None
        return unbounded and monitor.method.describe().unit == "value"

    def watch(self, observed: Observed, start: int, end: int) -> None:
        _watch(self.rows, observed.rows, observed.values, start, end, self._size, self._ratio)

    def seen(self, row: int) -> Seen:
        return Seen(*self.of(row).tolist())
