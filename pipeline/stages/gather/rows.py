"""What a table gives out, as events for the monitors on it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from stopwise.operators.core import Floats, Ints, Label, Number
from stopwise.pipeline.clock import iso
from stopwise.pipeline.columns.column import Mask
from stopwise.pipeline.columns.events import Events
from stopwise.pipeline.config.fields import path_of
from stopwise.pipeline.config.input import InputSettings
from stopwise.pipeline.config.load import Folded
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.config.sources import ROW_TIME
from stopwise.pipeline.stages import records, sorting
from stopwise.pipeline.stages.batch import (
    ABSENT,
    CLIPPED,
    CLOSED,
    LATE,
    LOST,
    NOTICE,
    OPENED,
    STRAY,
    UNPLACED,
    Batch,
    Flags,
    compact,
)
from stopwise.pipeline.stages.fields import Fields, without_text
from stopwise.pipeline.stages.gather import takes
from stopwise.pipeline.stages.gather.translate import Translators
from stopwise.pipeline.stages.keyed import Changes
from stopwise.pipeline.stages.records import Record, Refusal
from stopwise.pipeline.stages.selection import Selection


class Rows(Changes):
    """Changes of one table. Those that are `closed` are its rows; the rest are notices about open ones.

    Change i is the table's number `first + i`, which is its position in a batch. But for `times`, what it
    shows leaves out the changes that only experiments see, such as early looks.
    """

    def __init__(self, translators: Translators, changes: Ints, first: int, since: Mapping[str, int]) -> None:
        self._translators, self._all, self._first, self._since = translators, changes, first, since
        self._table = translators.table
        self.source, self.times = self._table.source, changes[:, takes.TIME]

    def joined(self, later: Self, most: int) -> Self | None:
        translators, changes, first, since = later._translators, later._all, later._first, later._since
        count = len(self._all)
        if (translators, first, since) != (self._translators, self._first + count, self._since):
            return None
        if count + len(changes) > most:
            return None
        return type(self)(translators, np.concatenate([self._all, changes]), self._first, since)

    @cached_property
    def _shown(self) -> Ints:
        return np.flatnonzero(self._all[:, takes.SCOPE] & takes.NOT_FOR_MONITORS == 0)

    @cached_property
    def _changes(self) -> Ints:
        return self._all if len(self._shown) == len(self._all) else self._all.take(self._shown, axis=0)

    @cached_property
    def _flags(self) -> Flags:
        return self._changes[:, takes.KIND].astype(np.uint16)

    @cached_property
    def closed(self) -> Mask:
        return self._flags & CLOSED > 0

    @cached_property
    def ids(self) -> Ints:
        return self._changes[:, takes.ID].copy()

    @cached_property
    def _ties(self) -> Ints:
        """A late event's notice waits no more than a row. A unit's opening precedes its other notices."""
        opens = self._flags & OPENED > 0
        ranks = np.where(
            self._flags & (CLOSED | LATE), sorting.ENDING, np.where(opens, sorting.OPENING, sorting.EVENT)
        )
        keys = self._table.groups.key_hashes[self._changes[:, takes.GROUP]]
        return sorting.ties(ranks, self.ids, keys) & -2 | ~opens

    def events(self, paths: list[str]) -> Events:
        return self._table.events(self._changes, paths, self._since)

    def route(self, readers: Sequence[Folded], settings: InputSettings) -> tuple[list[Batch], list[Record]]:
        monitors = [each for each in readers if isinstance(each, Monitor)]
        # While a change reaches the workers, a monitor may know of a later definition of the table.
        monitors = [each for each in monitors if set(each.raw_paths) <= set(self.source.row_paths)]
        batches, letters = self._route(monitors, settings) if monitors and len(self._shown) else ([], [])
        for experiments in (each for each in readers if not isinstance(each, Monitor)):
            batch = self._translators.of(experiments, settings).batch(self._all, self._first, self._since)
            batches += [batch] if len(batch.rows) else []
        return batches, letters

    def _route(self, monitors: list[Monitor], settings: InputSettings) -> tuple[list[Batch], list[Record]]:
        events = self.events([path for monitor in monitors for path in monitor.raw_paths])
        events.define(
            {name: each for m in monitors for name, each in m.computed.definitions.items()}, settings
        )
        fields = Fields(events)
        batches, letters = [], []
        for monitor in monitors:
            asked = ~self._table.unasked(self._changes, monitor.raw_paths, self._since)
            selection = Selection(fields, self.closed & asked)
            if len((batch := self._batch(monitor, selection, asked)).rows):
                batches.append(batch)
            for i, fault in sorted(selection.faults.items()):
                row = {
                    path: fields.events.column(path)[i]
                    for path in (*self.source.opening_paths, *self.source.fields)
                }
                original = records.encode(
                    row | ({ROW_TIME: iso(self._changes[i, takes.TIME])} if self.source.window else {})
                )
                letters.append(
                    row_letter(
                        monitor, Refusal(self._first + int(self._shown[i]), monitor.name, fault), original
                    )
                )
        return batches, letters

    def _batch(self, monitor: Monitor, selection: Selection, asked: Mask) -> Batch:
        fields, opening = selection.fields, set(self.source.opening_paths)
        known = {path for path in monitor.paths if opening.issuperset(monitor.computed.raw([path]))}
        keys = fields.keys(monitor.key)
        # A notice has only what is known from the start, and is never refused.
        concerned = Selection(fields, asked & ~without_text(keys))
        concerned.filter([test for test in monitor.where if test.path in known])
        flags = self._flags.copy()
        if not known.issuperset(monitor.key):
            concerned.chosen &= self.closed

        if monitor.counts_open_units:
            converted = self._masks(takes.CONVERTED, monitor.inputs["value"]) > 0
            selection.chosen = concerned.chosen & ((flags & OPENED > 0) | converted)
        selection.filter(monitor.where)
        if not monitor.counts_open_units:
            absent = selection.chosen & _absent(monitor, fields)
            selection.chosen &= ~absent
            flags[absent] |= ABSENT
        for path in monitor.key:
            selection.text(path)
        observed = selection.chosen.copy()
        if monitor.counts_open_units:
            arms = selection.labels(path_of(monitor.inputs["arm"][0]), concerned.chosen)
            values = np.hstack([converted.reshape(-1, 1), arms], dtype=np.float64)
        else:
            # A notice has its unit's arm, for the test of the split and the count of what each arm loses.
            values = selection.observations(monitor, concerned.chosen)

        missed = self._masks(takes.REFUSED, monitor.raw_paths) > 0
        flags[~missed] &= ~np.uint16(LOST | STRAY)
        spoilt = missed & (flags & LOST == 0)
        if missed.any() and isinstance(monitor.method.columns[0], Number):
            values[missed, 0] = self._table.weights(self._changes[missed], monitor.raw_paths)
        flags = np.where(observed | spoilt, flags & ~np.uint16(NOTICE), flags | NOTICE).astype(np.uint16)
        flags[selection.clipped & selection.chosen] |= CLIPPED
        rows = np.where((observed & ~selection.chosen) | spoilt, ~keys.codes, keys.codes)
        chosen = np.flatnonzero(observed | (concerned.chosen & (flags != NOTICE)))
        if self._table.unplaced.exceeds(monitor.max_refused, monitor.raw_paths):
            flags |= UNPLACED
        if monitor.blankable:
            values = np.hstack([values, self._tallies(monitor)])
        rows, names = compact(rows[chosen], keys.distinct)
        positions, times = self._shown[chosen] + self._first, self._changes[chosen, takes.TIME]
        batch = Batch(monitor.name, monitor.revision, names, rows, values[chosen], selection.texts, positions)
        return batch._replace(times=times, flags=flags[chosen], ties=self._ties[chosen])

    def _tallies(self, monitor: Monitor) -> Floats:
        """The rows' tallies of blanks, which follow the method's values. A notice has 0."""
        places = [takes.SUMS + self._table.plan.tallies[each.name] for each in monitor.blankable]
        tallies = self._changes.take(places, axis=1).view(np.float64)
        return np.where(self.closed[:, None] & (tallies > 0), tallies, 0.0)

    def _masks(self, column: int, paths: Any) -> Ints:
        return self._changes[:, column] & self._table.mask(paths)


def row_letter(monitor: Monitor, refusal: Refusal, original: bytes | None) -> Record:
    """The dead letter of a row, whose position is its number in its table."""
    assert monitor.source
    source = {"source": monitor.source.name, "row": refusal.position}
    return records.dead_letter(refusal, original, source, monitor.revision)


def _absent(monitor: Monitor, fields: Fields) -> Mask:
    absent = np.zeros(fields.events.size, np.bool_)
    for column in monitor.method.columns:
        if isinstance(column, Label) or not column.optional:
            for field in monitor.inputs[column.name]:
                absent |= fields.events.field(path_of(field)).absent
    return absent
