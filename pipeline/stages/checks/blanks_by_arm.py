"""A monitor's sums of blanks, for each key and arm. blanks.py says what they are for."""

import zlib

import numpy as np

from stopwise.operators.core import Floats, Ints, Label, kernel
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages.batch import ABSENT, Batch
from stopwise.pipeline.stages.checks.blanks import BLANKS, BLANKS_SIZE, Excess, add_unit, excess
from stopwise.pipeline.stages.checks.watcher import Observed, Watcher


@kernel
def _watch(states: Floats, rows: Ints, tallies: Floats, start: int, end: int) -> None:
    fields = tallies.shape[1] - 1
    size = 1 + fields * BLANKS_SIZE
    for i in range(start, end):
        if rows[i] < 0:
            continue
        sums, code = states[rows[i]], tallies[i, 0]
        for at in range(0, len(sums), size):
            if sums[at] == code or sums[at] == 0:
                sums[at] = code
                for field in range(fields):
                    add_unit(sums, at + 1 + field * BLANKS_SIZE, tallies[i, 1 + field])
                break


class BlanksByArm(Watcher):
    """An arm has the code of its name, and then the sums of each field.

    It does not go by the method's places for the arms, since a unit whose value is absent has none.
    """

    def __init__(self, monitor: Monitor, arms: int) -> None:
        self._monitor, self._arms = monitor, arms
        super().__init__(arms * (1 + len(monitor.blankable) * BLANKS_SIZE))

    @staticmethod
    def suits(monitor: Monitor) -> bool:
        return bool(monitor.blankable)

    def of_batch(self, batch: Batch, rows: Ints, tallies: Floats) -> tuple[Ints, Floats]:
        """For `Observed`: the rows of the entries that count, and each one's arm before its tallies."""
        column = next(each for each in self._monitor.method.columns if isinstance(each, Label))
        known = np.array([bool(column.spare) or label in column.choices for label in batch.labels] or [False])
        labels = np.nan_to_num(batch.values[:, self._monitor.label]).clip(0, len(known) - 1).astype(np.int64)
        counts = (tallies > 0).any(axis=1) & known[labels]
        if self._monitor.table.get("split") and batch.flags is not None:
            counts &= batch.flags & ABSENT == 0  # those count as lost already
        return np.where(counts, rows, -1), np.column_stack([_codes(batch.labels or [""])[labels], tallies])

    def watch(self, observed: Observed, start: int, end: int) -> None:
        if observed.tallies:
            _watch(self.rows, *observed.tallies, start, end)

    def compile(self) -> None:
        _watch(self.rows, np.zeros(0, np.int64), np.zeros((0, 2)), 0, 0)

    def excesses(self, row: int, arms: list[str], wary: bool) -> list[Excess]:
        """Between these two arms."""
        own = {each[0]: each[1:] for each in self.of(row).reshape(self._arms, -1).tolist()}
        sums = dict(zip(arms, map(own.get, _codes(arms).tolist()), strict=True))
        if None in sums.values():
            return []
        found = (
            excess(field, {arm: each[j * BLANKS_SIZE :] for arm, each in sums.items() if each}, wary)
            for j, field in enumerate(self._monitor.blankable)
        )
        return list(filter(None, found))

    def suspects(self) -> Ints:
        """The rows that have any blank."""
        sums = self.rows.reshape(len(self.rows), self._arms, self.rows.shape[1] // self._arms)
        return np.flatnonzero(sums[:, :, 1 + BLANKS :: BLANKS_SIZE].any(axis=(1, 2)))


def _codes(names: list[str]) -> Floats:
    """Never 0, which marks a free place."""
    return np.array([zlib.crc32(name.encode()) + 1.0 for name in names])
