"""The table of units: it makes room in the arrays that the compiled loop keeps, and stores them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stopwise.operators.core import Floats, Ints
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages import batch
from stopwise.pipeline.stages.batch import CROSSED, NOTICE, OPENED
from stopwise.pipeline.stages.gather import looks, takes, unit_loop
from stopwise.pipeline.stages.gather.calendar import Calendar
from stopwise.pipeline.stages.gather.groups import Groups
from stopwise.pipeline.stages.gather.slots import (
    COUNTERS,
    CROSSINGS,
    EARLIER,
    EMPTY,
    ENDED,
    FORGET,
    GROUP_AT,
    HAS_CROSSED,
    HEAD,
    LAST_END,
    LOOKS_AT,
    MOST_GROUPS,
    MOST_SLOTS,
    NEXT_PURGE,
    NO_WINDOW,
    NOW,
    NUMBER_AT,
    NUMBERS,
    OPEN,
    OPENED_AT,
    OUTSIDE,
    POOLED,
    REFUSALS,
    RING_SUMS,
    ROOM,
    SCOPE_AT,
    SEEN,
    TAIL,
    TYPE,
    UNIT,
    UNMONITORED,
    USED,
    WORD,
    insert,
)
from stopwise.pipeline.stages.gather.takes import (
    CONVERTED,
    DONE,
    GROUP,
    ID,
    KIND,
    OUTPUT_FULL,
    SCOPE,
    START,
    SUMS,
    TABLE_FULL,
    TIME,
)
from stopwise.pipeline.stages.readings import EARLY_LOOKS

# With these a slot takes 21 to 30 bytes.
_LOAD, _GROWTH, _RING_GROWTH = 0.75, 1.4, 1.2


class Units:
    """A group is what an exposure says in text: its key, its arm, and what else it keeps."""

    def __init__(self, source: Source, most: int) -> None:
        self._source, self.plan = source, takes.make_plan(source)
        self.width = SUMS + self.plan.size + len(source.keep)
        window, forget = source.window or NO_WINDOW, source.forget_after or 0
        monitored = not source.enrolment or source.enrolment.monitored
        funnels = any(field.following for field in source.fields.values())
        self._constants = np.array([window, forget, most, 0, self.plan.size, monitored, funnels], np.int64)
        self._counters = np.zeros(COUNTERS, np.int64)
        self._counters[[NOW, LAST_END, NEXT_PURGE]] = NEVER
        self._slots = np.zeros((64, 3 if forget else 2), np.int64)
        self._ring = np.zeros((16, RING_SUMS + self.width - SUMS), np.int64)
        self._tags = np.zeros(len(self._ring) if source.enrolment else 0, np.int64)
        self._pool = np.zeros((16, self.plan.before_size))
        self._calendar = Calendar(source)
        parts = EARLY_LOOKS if source.enrolment and source.window else ()
        self._queues = np.array([[window // part, 0, 0, NEVER] for part in parts], np.int64).reshape(-1, 4)

    @property
    def now(self) -> int:
        return int(self._counters[NOW])

    def counts(self) -> dict[str, int]:
        counters = self._counters.tolist()
        found = {"open": counters[TAIL] - counters[HEAD], "closed": counters[HEAD]}
        return found | {"crossed": counters[CROSSINGS], "refused": counters[REFUSALS]}

    def take(self, entries: Ints, values: Floats, groups: Groups, clock: int, faults: Any) -> Iterator[Ints]:
        start, why = 0, OUTPUT_FULL
        room = min(len(entries) * (1 + len(self._queues)) + 1024, batch.LONGEST)
        known = (
            self.plan.fields,
            groups.keys,
            groups.arms,
            self._calendar.phases,
            self._calendar.rules(groups),
        )
        while why != DONE:
            self._constants[ROOM] = len(self._slots) * _LOAD
            out = np.empty((room, self.width), np.int64)
            arrays = self._queues, self._slots, self._ring, self._tags, self._pool
            start, given, why = unit_loop.take(
                self._counters, self._constants, *known, *arrays, entries, values, start, clock, out, faults
            )
            if given:
                yield out[:given]
            if why == TABLE_FULL:
                self._make_room()
            elif why == OUTPUT_FULL and (room < batch.LONGEST or not given):
                room *= 2
        if len(self._ring) > 1.5 * _RING_GROWTH * (self._counters[TAIL] - self._counters[HEAD]) + 64:
            self._fit_ring()  # or closed units would keep the room that they took while open

    def ids(self) -> Ints:
        return np.unique(self._slots[np.isin(self._slots[:, WORD] & TYPE, (OPEN, ENDED)), UNIT])

    def _open(self) -> tuple[Ints, Ints]:
        """The words of the open units, and their rows of the ring."""
        words, head = self._slots[self._slots[:, WORD] & TYPE == OPEN, WORD], self._counters[HEAD]
        return words, (head + ((words >> NUMBER_AT) - head) % NUMBERS) % len(self._ring)

    def open_units(self) -> Iterator[Ints]:
        """The changes that tell a reader which starts now of the units that are open already."""
        words, places = self._open()
        for start in range(0, len(words), batch.LONGEST):
            part, rows = (
                words[start : start + batch.LONGEST],
                self._ring[places[start : start + batch.LONGEST]],
            )
            out = np.zeros((len(part), self.width), np.int64)
            out[:, TIME], out[:, ID], out[:, SUMS:] = self.now, rows[:, UNIT], rows[:, RING_SUMS:]
            out[:, KIND] = np.where(part & HAS_CROSSED, NOTICE | OPENED | CROSSED, NOTICE | OPENED)
            out[:, GROUP], out[:, START] = (part >> GROUP_AT) % MOST_GROUPS, rows[:, OPENED_AT]
            out[:, SCOPE] = (part & (UNMONITORED | OUTSIDE)) >> SCOPE_AT
            yield out
            sums = out[:, SUMS:].view(np.float64)
            later = out.copy()
            later[:, KIND] = NOTICE
            for j, (place, is_any) in enumerate(self.plan.fields[:, [takes.PLACE, takes.IS_ANY]].tolist()):
                later[:, CONVERTED] |= (is_any & (sums[:, place] > 0)) << j
            yield later[later[:, CONVERTED] > 0]

    def _make_room(self) -> None:
        counters, constants = self._counters, self._constants
        if counters[TAIL] - counters[HEAD] == len(self._ring):
            self._fit_ring()
        if counters[USED] >= min(constants[ROOM], constants[MOST_SLOTS]):
            self._rebuild()
        if counters[POOLED] == len(self._pool):
            self._pool = np.concatenate([self._pool, np.zeros_like(self._pool[: len(self._pool) // 4 + 16])])

    def _fit_ring(self) -> None:
        head, tail = self._counters[[HEAD, TAIL]].tolist()
        size = int((tail - head) * _RING_GROWTH) + 16
        self._ring = _resized(self._ring, head, tail, size)
        if len(self._tags):
            self._tags = _resized(self._tags, head, tail, size)
        self._queues[:, looks.NEXT_ROW] = self._queues[:, looks.NEXT] % size

    def _rebuild(self) -> None:
        """Leave out the ids that are forgotten, and size the table for the rest."""
        old, forget = self._slots, int(self._constants[FORGET])
        kept = old[:, WORD] != EMPTY
        if forget:
            kept &= (old[:, WORD] & TYPE == OPEN) | (self.now - old[:, SEEN] < forget)
            self._counters[NEXT_PURGE] = self.now + forget // 16 + 1
            earlier = np.flatnonzero(kept & (old[:, WORD] & TYPE == EARLIER))
            self._pool[: len(earlier)] = self._pool[old[earlier, WORD] >> NUMBER_AT]
            old[earlier, WORD] = np.arange(len(earlier)) << NUMBER_AT | EARLIER
            self._counters[POOLED] = len(earlier)
        self._counters[USED] = used = int(kept.sum())
        self._slots = np.zeros((int(used * _GROWTH / _LOAD) + 64, old.shape[1]), np.int64)
        insert(old, kept, self._slots)

    def arrays(self) -> list[Any]:
        return [self._counters, self._slots, self._ring, self._pool, self._tags]

    def arrays_for(self, source: Source) -> list[Any]:
        """As a later definition of the table would hold them."""
        places = takes.sum_places(self._source, source)
        plan = takes.make_plan(source)
        kept = [plan.size + source.keep.index(path) for path in self._source.keep]
        ring = np.full((len(self._ring), RING_SUMS + plan.size + len(source.keep)), -1, np.int64)  # NaNs
        ring[:, [UNIT, OPENED_AT, *(RING_SUMS + place for place in (*places, *kept))]] = self._ring
        pool = np.full((len(self._pool), plan.before_size), np.nan)
        pool[:, places[: self.plan.before_size]] = self._pool
        return [self._counters, self._slots, ring, pool, self._tags]

    def restore(self, arrays: list[Any], groups: int) -> None:
        """Raises ValueError for arrays on which the loop could leave its bounds, or never end."""
        counters, slots, ring, pool, tags = arrays
        words = slots[:, WORD]
        types, head, tail = words & TYPE, counters[HEAD], counters[TAIL]
        opened = words[types == OPEN]
        places = ((opened >> NUMBER_AT) - head) % NUMBERS
        if not (
            len(counters) == COUNTERS
            and len(ring) >= max(tail - head, 1)
            and np.count_nonzero(words) == counters[USED] < len(slots)
            and len(opened)
            == tail - head
            == np.count_nonzero(np.bincount(places.clip(0, len(opened)))[: len(opened)])
            and ((words >> GROUP_AT) % MOST_GROUPS).max() < max(groups, 1)
            and groups <= MOST_GROUPS
            and words.min() >= 0
            and (words[types == EARLIER] >> NUMBER_AT).max(initial=-1) < counters[POOLED] <= len(pool)
            and len(tags) in (0, len(ring))
            and ((tags >> GROUP_AT) % MOST_GROUPS).max(initial=0) < max(groups, 1)
            and not ((tags >> LOOKS_AT) & ~looks.LOOKS).any()
        ):
            raise ValueError("its table of units is inconsistent")
        self._counters, self._slots, self._ring, self._pool = counters, slots, ring, pool
        if self._source.enrolment:
            self._tags = tags if len(tags) else self._first_tags()
        self._queues[:, looks.NEXT :] = head, head % len(ring), self.now + 1

    def _first_tags(self) -> Ints:
        """For units from before there were experiments. They have missed the looks that are past."""
        (words, rows), tags = self._open(), np.zeros(len(self._ring), np.int64)
        passed = np.searchsorted(self._queues[:, looks.AGE], self.now - self._ring[rows, OPENED_AT], "right")
        tags[rows] = words % (1 << NUMBER_AT) | passed << LOOKS_AT
        return tags


def _resized(ring: Ints, head: int, tail: int, size: int) -> Ints:
    resized = np.zeros((size, *ring.shape[1:]), np.int64)
    while head < tail:  # in stretches that wrap in neither ring
        old, new = head % len(ring), head % size
        length = min(tail - head, len(ring) - old, size - new)
        resized[new : new + length] = ring[old : old + length]
        head += length
    return resized
