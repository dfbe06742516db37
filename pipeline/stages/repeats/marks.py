"""An event's mark: a hash that its repeats share, or 0 if it has no id."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from stopwise.operators.core import Ints
from stopwise.pipeline.clock import NEVER, SECOND
from stopwise.pipeline.columns.column import Column
from stopwise.pipeline.columns.events import Events
from stopwise.pipeline.columns.strings import hash_ids, to_strings
from stopwise.pipeline.config.load import Config, Reader
from stopwise.pipeline.stages.batch import LOST, NOTICE, OPENED, UNPLACED, Batch, Memory
from stopwise.pipeline.stages.selection import Times
from stopwise.pipeline.stages.sorting import EVENT, ties

# A mark's lowest bit is set on an exposure's second entry, so that the event counts as one repeat.
SECOND_ENTRY = 1
# An event that was refused must not make a repeat of its mended self.
_OPENS, _REFUSED, _REPLAYED = 2, 4, 8


@dataclass(frozen=True, eq=False)
class Marks:
    events: Events
    records: Ints
    config: Config
    parts: list[Ints]  # of every reader's marks, with the ids first
    memory: Memory
    salt: int = 0
    _by_paths: dict[tuple[str, ...], Ints] = field(default_factory=dict, init=False)

    def replayed(self) -> "Marks":
        return replace(self, salt=_REPLAYED)

    def on(self, reader: Reader, batch: Batch, refused: Collection[int]) -> Batch:
        """The reader's batch, with the marks of its entries. `refused` has positions."""
        positions = batch.positions
        marks = self._of_events(self.config.compared_by(reader)).take(positions)
        marked = marks != 0
        if refused:
            marks ^= np.isin(positions, list(refused)) * _REFUSED
        if batch.times is not None:
            marked &= batch.times > NEVER
        if batch.flags is not None:
            marked &= batch.flags & (NOTICE | LOST | UNPLACED) == 0
            marks ^= (opens := batch.flags & OPENED > 0) * _OPENS
            marks[1:] |= (opens[:-1] & (positions[1:] == positions[:-1])) * SECOND_ENTRY
        return batch._replace(marks=marks * marked, memory=self.memory)

    def _of_events(self, paths: tuple[str, ...]) -> Ints:
        if paths not in self._by_paths:
            marks = ties(EVENT, *self.parts, *(_hashes(self.events.own(path)) for path in paths))
            if self.config.input.events:  # an array's items inherit its record's id, and are no repeats
                marks = ties(EVENT, marks, _occurrences(ties(EVENT, marks, self.records)))
            self._by_paths[paths] = ((marks & ~SECOND_ENTRY) ^ self.salt) * (self.parts[0] != 0)
        return self._by_paths[paths]


def mark_events(
    events: Events, records: Ints, config: Config, times: Times | None, now: int, shards: int = 1
) -> Marks | None:
    """None if no event has an id. Event i is from `records[i]`, and `now` is the wall clock's time."""
    settings = config.input
    if not settings.repeats_seconds:
        return None
    columns = [events.field(settings.event_id)] if settings.event_id else []
    columns += [events.own(name) for name in settings.usual_ids if events.holds(name)]
    ids = np.zeros(events.size, np.uint64)
    for column in columns:
        if not (ids.all() or column.absent.all()):
            ids = np.where(ids, ids, column.hashes.values)
    if not ids.any():
        return None

    parts = [ids.view(np.int64), *([times.values] if times and not settings.event_id else [])]
    most = -(-settings.max_event_ids // shards)
    memory = Memory(settings.repeats_seconds, most, now // SECOND, by_values=not settings.event_id)
    return Marks(events, records, config, parts, memory)


def _hashes(column: Column) -> Ints:
    values, missing = column.hashes
    if missing.any() and len(others := np.flatnonzero(missing & ~column.absent)):  # such as lists
        values = values.copy()
        values[others] = hash_ids(to_strings([f"={column.values[i]!r}" for i in others.tolist()])).values
    return values.view(np.int64)


def _occurrences(numbers: Ints) -> Ints:
    """How often each has come before."""
    order = np.argsort(numbers, kind="stable")
    found, ordered = np.empty_like(order), numbers[order]
    found[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return found
