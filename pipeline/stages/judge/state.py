"""One experiment's state: a block of numbers in the pool, and its notes."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stopwise.operators.core import Floats
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.definition import Definition, Measure, Table
from stopwise.pipeline.stages.judge.layout import code, layout_of
from stopwise.pipeline.stages.judge.levels import levels
from stopwise.pipeline.stages.judge.pool import Pool
from stopwise.pipeline.stages.judge.stored import FORMAT, Notes, Standing, Stored


class Catalogue(NamedTuple):
    """The numbers by which a batch's labels are laid out for the loop: of all metrics, and segment fields."""

    metrics: Mapping[str, int]
    fields: Mapping[str, int]


class State:
    """A new one is empty. It has a pool of its own until it `joins` that of all experiments."""

    def __init__(self, name: str, definition: Definition) -> None:
        self.name, self.definition, self.layout = name, definition, layout_of(definition)
        self.notes = Notes({arm: Standing() for arm in definition.arms[1:]})
        self._viewed: Floats | None = None
        self._views: dict[Any, Floats] = {}  # of the block that was `_viewed`
        self._pool = Pool()
        self.row = self._pool.new_row()
        self._pool.put(
            self.row, np.pad(self.layout.plan, (0, self.layout.regions.size - len(self.layout.plan)))
        )
        self.whole[[at.TIME, at.DAY_ENDS]] = NEVER
        self.whole[[at.STARTED, at.SPOILT_SINCE]] = math.inf
        for table in definition.tables:
            self.progress(table)[[at.FIRST_OPENED, at.OLDER_TIME, at.NEWER_TIME]] = math.inf, NEVER, NEVER
            self.users(table)[:, at.EXPOSED_AT] = NEVER
        for metric in definition.metrics:
            self.tests(metric)[:, : at.FINDINGS] = levels(definition, metric)
        for field in definition.segments:
            self.add_segment(field, None)

    def join(self, pool: Pool, catalogue: Catalogue) -> None:
        self.region("metrics")[:, at.NUMBER] = [
            catalogue.metrics[each.name] for each in self.definition.metrics
        ]
        self.region("fields")[:, at.FIELD_NUMBER] = [
            catalogue.fields[each] for each in self.definition.segments
        ]
        block, self._pool, self.row = self.block, pool, pool.new_row()
        pool.put(self.row, block)

    @property
    def block(self) -> Floats:
        """Views of it last only until the pool grows."""
        return self._pool.blocks[self.row]

    def region(self, name: Any) -> Floats:
        block = self._pool.blocks[self.row]
        if block is not self._viewed:
            self._viewed, self._views = block, {}
        if name not in self._views:
            self._views[name] = self.layout.regions[name].of(block)
        return self._views[name]

    @property
    def whole(self) -> Floats:
        return self.region("whole")

    @property
    def time(self) -> int:
        return int(self.whole[at.TIME])

    def progress(self, table: Table) -> Floats:
        return self.region(("progress", table.identity))

    def users(self, table: Table) -> Floats:
        return self.region(("users", table.identity))

    def tests(self, metric: Measure) -> Floats:
        return self.region(("tests", metric.name))

    def split_counts(self, table: Table) -> list[list[int]]:
        """For each phase, the units that have entered each arm."""
        plans = self.region("phases")[:, at.PHASE_ARMS :]
        places = plans[:, 1::2].astype(np.int64)
        counts = np.take_along_axis(self.region(("splits", table.identity)), places, axis=1)
        found: list[list[int]] = np.where(plans[:, ::2] > 0, counts, 0).astype(np.int64).tolist()
        return found

    def segment(self, number: int) -> Floats:
        """The part of that place in `notes.segments`."""
        start = self.layout.regions.size + number * self.layout.segment.size
        return self.block[start : start + self.layout.segment.size]

    def has_room(self, field: str, value: str | None) -> bool:
        """Whether that is a new segment, and its field may have another."""
        names = self.region("fields")[self.definition.segments.index(field), at.SEGMENT_NAMES]
        return bool(names < at.MOST_SEGMENTS) and (field, value) not in self.notes.segments

    def add_segment(self, field: str, value: str | None) -> None:
        self._pool.put(self.row, np.append(self.block, np.zeros(self.layout.segment.size)))
        self._plan_segment(field, value)

    def _plan_segment(self, field: str, value: str | None) -> None:
        plan = self.region("fields")[self.definition.segments.index(field)]
        slot = 0 if value is None else _add_name(plan[at.SEGMENT_NAMES : at.SEGMENT_PARTS], value)
        plan[at.SEGMENT_PARTS + slot] = (
            self.layout.regions.size + len(self.notes.segments) * self.layout.segment.size
        )
        self.notes.segments.append((field, value))

    def add_stranger(self, table: str, name: str) -> None:
        """`table` is a table's identity."""
        number = [each.identity for each in self.definition.tables].index(table)
        _add_name(self.region("tables")[number, at.STRANGER_NAMES :], name)
        self.notes.strangers.setdefault(table, []).append(name)

    def strangers(self, table: Table) -> dict[str | None, Floats]:
        """The counts of each arm that is not in the split. None stands for those past the limit."""
        names = [None, *self.notes.strangers.get(table.identity, ())]
        return dict(zip(names, self.region(("strangers", table.identity)), strict=False))

    def dump(self, mark: Any = None) -> bytes:
        numbers = self.block[len(self.layout.plan) :].astype("<f8", copy=False).tobytes()
        return FORMAT.dump(Stored(self.definition, self.notes, numbers, mark))

    @classmethod
    def restored(cls, name: str, stored: Stored) -> "State":
        """Under the definition that it was stored with. Raises StateError if its parts do not agree."""
        try:
            state, notes = cls(name, stored.definition), stored.notes
            layout, numbers = state.layout, np.frombuffer(stored.numbers, "<f8")
            if (
                len(layout.plan) + len(numbers)
                != layout.regions.size + len(notes.segments) * layout.segment.size
            ):
                raise ValueError("its size does not fit its definition")
            if notes.standings.keys() != state.notes.standings.keys():
                raise ValueError("its arms do not fit its definition")
            state._fill(notes, numbers)
        except (ValueError, LookupError, StopIteration) as error:
            raise FORMAT.corrupt(error) from None
        return state

    def _fill(self, notes: Notes, numbers: Floats) -> None:
        self._pool.put(self.row, np.append(self.layout.plan, numbers))
        segments, strangers = notes.segments, notes.strangers
        self.notes, notes.segments, notes.strangers = notes, [], {}
        for field, value in segments:
            self._plan_segment(field, value)
        if not all((field, None) in segments for field in self.definition.segments):
            raise ValueError("a segment is missing")
        for table, names in strangers.items():
            for name in names:
                self.add_stranger(table, name)


def _add_name(names: Floats, name: str) -> int:
    slot = int(names[0]) + 1
    names[0], names[slot] = slot, code(name)
    return slot
