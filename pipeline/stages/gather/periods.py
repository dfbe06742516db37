"""The table of periods. Events come in time order, so each key has just one period open."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from stopwise.operators.core import Floats, Ints, kernel
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages import batch
from stopwise.pipeline.stages.batch import CLOSED, LATE, LOST, NOTICE, REPEAT
from stopwise.pipeline.stages.gather import takes
from stopwise.pipeline.stages.gather.groups import Groups
from stopwise.pipeline.stages.gather.takes import (
    COUNTED,
    DONE,
    GROUP,
    INCREASE,
    KIND,
    NO_ROOM,
    OPERATION,
    OUTPUT_FULL,
    PLACE,
    REFUSED,
    START,
    SUMS,
    TIME,
    TOO_LATE,
    accumulate,
    keep_counters,
    read_counter,
)

# The counters. _END is that of the open period, and _LIVE counts the keys that get a row for it.
_NOW, _END, _LIVE, _ROWS, _REFUSALS, _COUNTERS = range(6)
# The constants.
_EVERY, _FORGET, _MOST_KEYS = range(3)
# A key's row: the time of its last event, or NEVER once it is forgotten; and the bits of its sums.
_SEEN, _SUMS = range(2)


@kernel
def _take(
    counters: Ints,
    constants: Ints,
    plan: Ints,
    table: Ints,
    live: Ints,
    entries: Ints,
    values: Floats,
    start: int,
    clock: int,
    out: Ints,
    faults: Any,
) -> tuple[int, int, int]:
    """As for units, where every entry has a group, which is its key. `live` lists the keys that get rows."""
    sums, every, at = table.view(np.float64), constants[_EVERY], 0
    for i in range(start, len(entries) + 1):
        now = counters[_NOW] = max(counters[_NOW], entries[i, 0] if i < len(entries) else clock)
        while counters[_LIVE] and counters[_END] <= now:
            if at + counters[_LIVE] > len(out):
                return i, at, OUTPUT_FULL
            end, kept = counters[_END], 0
            for key in live[: counters[_LIVE]]:
                for k in range(SUMS):
                    out[at, k] = 0
                out[at, TIME], out[at, KIND], out[at, GROUP], out[at, START] = end, CLOSED, key, end - every
                for k in range(_SUMS, table.shape[1]):
                    out[at, SUMS + k - _SUMS], sums[key, k] = table[key, k], math.nan
                at += 1
                if end - table[key, _SEEN] < constants[_FORGET]:
                    keep_counters(plan, out[at - 1, SUMS:], table[key, _SUMS:])
                    live[kept] = key
                    kept += 1
                else:
                    table[key, _SEEN] = NEVER
            counters[_ROWS] += counters[_LIVE]
            counters[_END], counters[_LIVE] = end + every, kept
        if not counters[_LIVE]:
            counters[_END] = now - now % every + every
        if i == len(entries):
            break
        if at == len(out):
            return i, at, OUTPUT_FULL

        time, key, lost, refused = entries[i, 1], entries[i, 3], entries[i, 4], 0
        late = LATE if time < now and not lost else 0
        if lost & REPEAT:
            pass
        elif lost or time < counters[_END] - every:
            faults[i], lost = COUNTED if lost else TOO_LATE, lost | LOST
            for j in range(len(plan)):
                if not math.isnan(values[i, j]):
                    refused |= 1 << j
        elif table[key, _SEEN] == NEVER and counters[_LIVE] >= constants[_MOST_KEYS]:
            faults[i] = NO_ROOM
            counters[_REFUSALS] += 1
            continue
        else:
            if table[key, _SEEN] == NEVER:
                live[counters[_LIVE]] = key
                counters[_LIVE] += 1
            table[key, _SEEN] = max(table[key, _SEEN], time)
            for j in range(len(plan)):
                if math.isinf(values[i, j]):
                    refused |= 1 << j
                elif plan[j, OPERATION] == INCREASE and not math.isnan(values[i, j]):
                    read_counter(sums, key, _SUMS + plan[j, PLACE], values[i, j], float(time))
                elif not math.isnan(values[i, j]):
                    accumulate(plan[j, OPERATION], sums, key, _SUMS + plan[j, PLACE], values[i, j])
        if refused or late or lost & REPEAT:
            for k in range(out.shape[1]):
                out[at, k] = 0 if k < SUMS else table[key, _SUMS + k - SUMS]
            out[at, TIME], out[at, GROUP], out[at, REFUSED] = now, key, refused
            out[at, KIND], out[at, START] = NOTICE | late | lost, counters[_END] - every
            at += 1
    return len(entries), at, DONE


class Periods:
    """A group is a key."""

    def __init__(self, source: Source, most: int) -> None:
        self._source, self.plan = source, takes.make_plan(source)
        self.width = SUMS + self.plan.size
        self._constants = np.array([source.window, source.forget_after, most], np.int64)
        self._counters = np.zeros(_COUNTERS, np.int64)
        self._counters[[_NOW, _END]] = NEVER
        self._table = np.zeros((0, _SUMS + self.plan.size), np.int64)
        self._live = np.zeros(0, np.int64)

    @property
    def now(self) -> int:
        return int(self._counters[_NOW])

    def counts(self) -> dict[str, int]:
        counters = self._counters.tolist()
        return {"open": counters[_LIVE], "closed": counters[_ROWS], "refused": counters[_REFUSALS]}

    def take(self, entries: Ints, values: Floats, groups: Groups, clock: int, faults: Any) -> Iterator[Ints]:
        if len(groups.texts) > len(self._table):
            more = np.full((len(groups.texts) * 5 // 4 - len(self._table), self._table.shape[1]), -1)
            more[:, _SEEN] = NEVER
            self._table = np.concatenate([self._table, more])
            self._live = np.resize(self._live, len(self._table))
        start, why, room = 0, OUTPUT_FULL, 1024
        while why != DONE:
            out = np.empty((room, self.width), np.int64)
            tables = self._counters, self._constants, self.plan.fields, self._table, self._live
            start, given, why = _take(*tables, entries, values, start, clock, out, faults)
            if given:
                yield out[:given]
            if room < batch.length_for(int(self._counters[_LIVE]), batch.LONGEST) or not given:
                room *= 4 if room < batch.LONGEST else 2

    def forget(self) -> Ints:
        """Renumber the live keys from 0, and give their former numbers."""
        former = self._live[: self._counters[_LIVE]].copy()
        self._table, self._live = self._table[former], np.arange(len(former))
        return former

    def arrays(self) -> list[Any]:
        return [self._counters, self._table, self._live]

    def arrays_for(self, source: Source) -> list[Any]:
        """As a later definition of the table would hold them."""
        table = np.full((len(self._table), _SUMS + takes.make_plan(source).size), -1, np.int64)  # NaNs
        table[:, [_SEEN, *(_SUMS + place for place in takes.sum_places(self._source, source))]] = self._table
        return [self._counters, table, self._live]

    def restore(self, arrays: list[Any], groups: int) -> None:
        """Raises ValueError for arrays on which the loop could leave its bounds."""
        counters, table, live = arrays
        seen = np.flatnonzero(table[:, _SEEN] != NEVER)
        if not (
            len(counters) == _COUNTERS
            and len(live) == len(table) >= counters[_LIVE] >= 0
            and np.array_equal(np.sort(live[: counters[_LIVE]]), seen)
            and seen.max(initial=-1) < groups
        ):
            raise ValueError("its table of periods is inconsistent")
        self._counters, self._table, self._live = arrays
