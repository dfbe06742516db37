"""Folding a batch: its observations go to the method and the checks, and the rest to the tallies.

A record must say the same however the entries were cut into batches. So the tallies and the checks are
brought up to each decision before its record is made.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stopwise.operators import Decision
from stopwise.operators.core import Fault, Floats, Ints, State, Table
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages import tallies as column
from stopwise.pipeline.stages.batch import (
    LOST,
    OPENED,
    REPEAT,
    REPEATED,
    STRAY,
    UNPLACED,
    Batch,
    Flags,
    key_indices,
)
from stopwise.pipeline.stages.checks.inspection import Inspection
from stopwise.pipeline.stages.checks.verdict import Checks
from stopwise.pipeline.stages.exposures import Exposures
from stopwise.pipeline.stages.openings import Openings
from stopwise.pipeline.stages.tallies import Tallies

MISMATCH = "sample_ratio_mismatch"


class Decided(NamedTuple):
    entry: int
    decision: Decision
    refused: int  # by its key so far
    began: int | None = None  # the time of the observation that `change_began` names
    state: State | None = None  # the method's, at that moment


class Observation:
    """One batch on its way into a monitor's table. `rows` are the table's, or `~row` for a refusal."""

    def __init__(
        self, monitor: Monitor, table: Table, tallies: Tallies, checks: Checks, batch: Batch, rows: Ints
    ) -> None:
        self._monitor, self._table, self._tallies, self._checks = monitor, table, tallies, checks
        self._batch, self._rows = batch, rows
        # Most batches have nothing to tally, and are spared all work for each entry here.
        self._plain = batch.flags is None and batch.times is None and not monitor.warm_up
        self._counted = rows  # negative where an entry is not observed
        self._warming: Ints | None = None
        self._places: Ints | None = None  # of each entry's arm
        self.faults: list[tuple[int, Fault]] = []

    @cached_property
    def _keys(self) -> Ints:
        return key_indices(self._rows)

    @cached_property
    def _flags(self) -> Flags:
        return np.zeros(len(self._rows), np.uint16) if self._batch.flags is None else self._batch.flags

    @cached_property
    def _flagged(self) -> bool:
        return bool(self._monitor.source or self._flags.any())

    @cached_property
    def _own_times(self) -> Ints:
        """NEVER for the entries that are no sign of their key's life."""
        assert self._batch.times is not None
        lost = (self._rows < 0) | (self._flags & (LOST | STRAY | REPEATED | REPEAT) > 0)
        return np.where(lost, NEVER, self._batch.times)

    def decisions(
        self, openings: Openings | None, exposures: Exposures | None, cut: Floats | None, blanks: Floats
    ) -> Iterator[Decided]:
        """`cut` is what was cut off the batch's values, and `blanks` are its tallies. Fills `faults` too."""
        batch, table, tallies = self._batch, self._table, self._tallies
        if not self._plain:
            tallies.cover(int(self._keys.max()) + 1)
            self._set_aside()
        landmarks = None
        if batch.times is not None and tallies.landmarks and len(keys := self._counted[self._counted >= 0]):
            landmarks = _Landmarks(table, tallies, keys)
        found = self._fold()
        if openings:
            found = sorted(self._test_split(openings) + found, key=lambda each: each.entry)
        if landmarks and batch.times is not None:
            landmarks.index(self._counted[self._counted >= 0], batch.times[self._counted >= 0])
        inspection = Inspection(self._checks, batch, self._rows, self._counted, self._places, cut, blanks)
        done = 0
        for each in found:
            self._tally(span := slice(done, each.entry + 1), exposures)
            inspection.watch(span)
            done, row = each.entry + 1, self._keys[each.entry]
            if openings and each.decision.type == MISMATCH:  # of the two tests, the first one speaks
                if tallies.rows[row, column.BROKEN_SPLIT]:
                    continue
                tallies.rows[row, column.BROKEN_SPLIT] = 1
            began = each.decision.reading.details.get("change_began")
            yield each._replace(began=landmarks.time(row, began - 1)) if landmarks and began else each
        self._tally(span := slice(done, len(self._rows)), exposures)
        inspection.watch(span)
        if landmarks:
            landmarks.store()

    def _set_aside(self) -> None:
        """Notices are not observed, nor is what falls in a key's warm-up."""
        monitor, times = self._monitor, self._batch.times
        self._counted = np.where(self._batch.observed, self._rows, -1)
        if monitor.warm_up:
            entries = np.flatnonzero(self._counted >= 0)
            own = None if times is None else times[entries]
            warming = entries[self._tallies.warming(self._keys[entries], own, *monitor.warm_up)]
            self._warming = np.bincount(warming, minlength=len(self._rows))
            self._counted[warming] = -1

    def _fold(self) -> list[Decided]:
        batch, rows, values = self._batch, self._rows, self._batch.values
        entries: range | Ints = range(len(rows))
        if not self._plain and not (chosen := (self._counted >= 0) | (rows < 0)).all():
            entries = np.flatnonzero(chosen)
            rows, values = rows[entries], values.take(entries, axis=0)
        states: dict[int, State] = {}
        decisions, faults = self._table.fold(rows, values, batch.labels, states)
        if faults:
            self.faults += [(int(entries[i]), fault) for i, fault in faults]
            self._counted = self._counted.copy()
            self._counted[[i for i, _ in self.faults]] = -1
        if self._tallies.arms and (batch.times is not None or self._checks.blocks):
            self._places = self._table.label_places(self._counted, batch.values, batch.labels)
        return [
            Decided(int(entries[i]), decision, refused, state=states[i]) for i, decision, refused in decisions
        ]

    def _test_split(self, openings: Openings) -> list[Decided]:
        entries = np.flatnonzero(self._flags & OPENED)
        keys, arms = self._keys[entries], self._batch.values[entries, self._monitor.label]
        return [
            Decided(int(entries[i]), found, 0) for i, found in openings.fold(keys, arms, self._batch.labels)
        ]

    def _tally(self, span: slice, exposures: Exposures | None) -> None:
        if self._plain:
            return
        tallies, keys, times = self._tallies, self._keys[span], self._batch.times
        if self._flagged:
            flags = self._flags[span]
            own = flags & (STRAY | REPEATED) == 0  # the others only borrow their key or their time
            tallies.count(keys, flags * own)
            if self._monitor.source:  # a key's latest entry stands
                tallies.rows[keys[own], column.UNPLACED] = flags[own] & UNPLACED > 0
        if self._warming is not None:
            np.add.at(tallies.rows[:, column.WARM_UP], keys, self._warming[span])
        if times is not None:
            tallies.note_times(keys, self._own_times[span])
            if exposures:
                opened = span.start + np.flatnonzero(self._flags[span] & OPENED)
                exposures.note(
                    self._keys[opened], times[opened], self._batch.values[opened], self._batch.labels
                )
            if self._places is not None:
                counted = self._counted[span] >= 0
                tallies.note_times(
                    keys[counted], times[span][counted], column.ARMS + self._places[span][counted]
                )


class _Landmarks:
    """The times of the observations that a method points back to. Make it before the batch is folded."""

    def __init__(self, table: Table, tallies: Tallies, keys: Ints) -> None:
        self._table, self._tallies = table, tallies
        self._rows = np.flatnonzero(np.bincount(keys))
        self._before = table.counts(self._rows.tolist())

    def index(self, keys: Ints, times: Ints) -> None:
        order = np.argsort(keys.astype(np.min_scalar_type(self._rows[-1])), kind="stable")
        self._times = np.append(times[order], NEVER)
        self._starts = np.searchsorted(keys[order], self._rows)

    def time(self, row: int, number: int) -> int:
        k = np.searchsorted(self._rows, row)
        if number >= self._before[k]:
            return int(self._times[self._starts[k] + number - self._before[k]])
        return self._tallies.landmark_time(row, number)

    def store(self) -> None:
        numbers = self._table.landmarks(self._rows)
        new = (numbers >= self._before[:, None]) & (
            numbers < self._table.counts(self._rows.tolist())[:, None]
        )
        places = np.where(new, (self._starts - self._before)[:, None] + numbers, -1)
        self._tallies.move_landmarks(self._rows, numbers, self._times[places])
