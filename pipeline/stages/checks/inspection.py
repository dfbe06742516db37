"""One batch on its way through the checks."""

from bisect import bisect_left

import msgspec
import numpy as np

from stopwise.operators.core import Floats, Ints
from stopwise.pipeline.stages.batch import ABSENT, CLIPPED, CLOSED, LOST, OPENED, REPEATED, STRAY, Batch
from stopwise.pipeline.stages.checks.grouping import Grouping
from stopwise.pipeline.stages.checks.losses import NO_ARM
from stopwise.pipeline.stages.checks.verdict import Checks
from stopwise.pipeline.stages.checks.watcher import Observed


class Inspection:
    """`rows` are the table's, or `~row` for a refusal. `counted` is negative for all that is not observed."""

    def __init__(
        self,
        checks: Checks,
        batch: Batch,
        rows: Ints,
        counted: Ints,
        arms: Ints | None,
        cut: Floats | None,
        tallies: Floats,
    ) -> None:
        self._checks, self._monitor, self._batch = checks, checks.monitor, batch
        self._rows, self._cut = rows, cut
        self._label = self._monitor.label if self._monitor.compares else None
        tallied = checks.blanks.of_batch(batch, rows, tallies) if checks.blanks and tallies.size else None
        self._observed = Observed(counted, batch.values, arms, batch.times, tallied)
        self._flawed = self._flawed_entries(counted)

    def watch(self, span: slice) -> None:
        """Take the next entries."""
        for watcher in self._checks.watchers.values():
            watcher.watch(self._observed, span.start, span.stop)
        # One by one, so that the sums do not depend on where batches end.
        for i in self._flawed[bisect_left(self._flawed, span.start) : bisect_left(self._flawed, span.stop)]:
            self._note(i)

    def _flawed_entries(self, counted: Ints) -> list[int]:
        monitor, flags = self._monitor, self._batch.flags
        # Where there are no arms and no weights, the table's own count of refusals says all.
        by_arm = monitor.compares or monitor.source
        if flags is None:
            return np.flatnonzero(self._rows < 0).tolist() if by_arm else []
        flawed = ((flags & CLIPPED > 0) & (counted >= 0)) | (flags & (LOST | STRAY | REPEATED) > 0)
        if by_arm:
            flawed |= self._rows < 0
        if monitor.table.get("split"):
            flawed |= flags & ABSENT > 0
        return np.flatnonzero(flawed).tolist()

    def _note(self, i: int) -> None:
        batch, row = self._batch, int(self._rows[i])
        flags = 0 if batch.flags is None else int(batch.flags[i])
        if flags & REPEATED:
            findings, text = (
                self._checks.findings(row),
                batch.labels[int(batch.values[i, self._monitor.label or 0])],
            )
            if self._monitor.compares:
                findings.repeated = text
            else:
                findings.grouping = msgspec.json.decode(text, type=Grouping)
            return
        losses = self._checks.losses(max(row, ~row))
        if row >= 0 and flags & CLIPPED:
            assert self._cut is not None
            losses.cut_off(self._arm(i), self._cut[i].tolist())
        elif flags & STRAY:
            losses.stray(self._weight(i, flags) if flags & LOST else 0.0)
        else:
            losses.known += not flags & LOST
            losses.lose(self._arm(i), self._weight(i, flags))

    def _weight(self, i: int, flags: int) -> float:
        """A table gives that of a lost event in place of its value."""
        weight = float(self._batch.values[i, 0])
        of_an_event = self._monitor.source and self._monitor.label != 0 and not flags & (OPENED | CLOSED)
        return weight if of_an_event and 0 <= weight <= 1 else 1.0

    def _arm(self, i: int) -> str:
        if self._label is None:
            return ""
        place, labels = self._batch.values[i, self._label], self._batch.labels
        return labels[int(place)] if 0 <= place < len(labels) else NO_ARM
