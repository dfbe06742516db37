"""The marks of one reader's recent events, in a hash table with linear probing.

A slot is three 32-bit numbers: two of the mark, and the second of its event. A slot is never emptied, only
left out when the table is rebuilt.
"""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.operators.core import Ints, kernel
from stopwise.pipeline.clock import SECOND
from stopwise.pipeline.columns.column import Mask
from stopwise.pipeline.stages.batch import NOTICE, REPEAT, Batch, Memory, key_indices
from stopwise.pipeline.stages.entries import text_hashes
from stopwise.pipeline.stages.repeats.marks import SECOND_ENTRY
from stopwise.pipeline.stages.sorting import mixed

Slots = NDArray[np.int32]

_HIGH, _LOW, _SECOND = range(3)  # _LOW is odd, or 0 in an empty slot
SLOT_BYTES = 12
_FULLEST, _EMPTIEST = 0.8, 0.52  # with these an event takes 15 to 23 bytes
_EARLIEST = -(2**31)  # stands for the start of 1970

_log = logging.getLogger("stopwise")


@kernel
def _look_up(
    slots: Slots, room: int, within: int, events: Slots, start: int, new: Any, learns: bool
) -> tuple[int, int]:
    """Take the events from `start` until `room` of them were new. Returns where it stopped, and how many."""
    size, added = len(slots), 0
    for i in range(start, len(events)):
        if added >= room:
            return i, added
        high, low, second = events[i, _HIGH], events[i, _LOW], events[i, _SECOND]
        k = int((np.int64(high) & 0xFFFFFFFF) * size >> 32)
        while slots[k, _LOW]:
            same = slots[k, _HIGH] == high and slots[k, _LOW] == low
            if same and abs(np.int64(second) - slots[k, _SECOND]) <= within:
                break
            k = k + 1 if k + 1 < size else 0
        else:
            if learns:
                slots[k, _HIGH], slots[k, _LOW], slots[k, _SECOND] = high, low, second
            new[i], added = True, added + 1
    return len(events), added


class Seen:
    """With a `journal`, it also lists there what it learns, for a host that stores a little at a time."""

    def __init__(self, stored: bytes = b"", journal: list[bytes] | None = None) -> None:
        """Raises ValueError unless `stored` is what `dump` gave, or pieces of a journal."""
        self.journal, self.horizon = journal, _EARLIEST  # what is older than that is no longer needed
        self._cut_at = _EARLIEST  # by the limit
        self._fill(_rows(stored))

    @property
    def nbytes(self) -> int:
        return self._slots.nbytes

    def dump(self) -> bytes:
        return self._slots.compress(self._slots[:, _LOW] != 0, axis=0).astype("<i4", copy=False).tobytes()

    def flag_repeats(self, batch: Batch, by_unit: bool = False) -> Batch:
        """The batch with a notice in place of each repeat.

        Only the events of one key or unit are compared, so the result is the same in any number of shards.
        """
        if batch.marks is None or batch.memory is None or not len(marked := np.flatnonzero(batch.marks)):
            return batch
        new = self._take(_as_slots(batch, marked, by_unit), batch.memory, batch.monitor)
        if new.all():
            return batch

        repeats, rows = marked[~new], batch.rows.copy()
        flags = np.zeros(len(rows), np.uint16) if batch.flags is None else batch.flags.copy()
        flags[repeats] = np.where(batch.marks[repeats] & SECOND_ENTRY, NOTICE, NOTICE | REPEAT)
        rows[repeats] = key_indices(rows[repeats])
        return batch._replace(rows=rows, flags=flags).take(flags != NOTICE)

    def knows(self, batch: Batch, by_unit: bool) -> Mask:
        """Which entries it would take for repeats of earlier batches. It learns nothing."""
        assert batch.memory is not None
        size = len(batch.rows)
        events, new = _as_slots(batch, np.arange(size), by_unit), np.zeros(size, np.bool_)
        _look_up(self._slots, size, batch.memory.within, events, 0, new, False)
        return ~new

    def _take(self, events: Slots, memory: Memory, reader: str) -> Mask:
        new, start = np.zeros(len(events), np.bool_), 0
        self.horizon = max(int(events[:, _SECOND].min()) - memory.within, self._cut_at)
        while True:
            room = int(len(self._slots) * _FULLEST) - self._used
            start, added = _look_up(self._slots, room, memory.within, events, start, new, True)
            self._used += added
            if start == len(events):
                break
            self._rebuild(memory, reader)
        if self.journal is not None:
            self.journal.append(events[new].astype("<i4", copy=False).tobytes())
        return new

    def _rebuild(self, memory: Memory, reader: str) -> None:
        slots = self._slots
        kept = slots.compress((slots[:, _LOW] != 0) & (slots[:, _SECOND] >= self.horizon), axis=0)
        if len(kept) > memory.most:
            kept = kept[np.sort(np.argsort(kept[:, _SECOND], kind="stable")[-memory.most :])]
            if self._cut_at == _EARLIEST:
                _log.warning(
                    "%s: has had more events within `repeats_within` than `max_event_ids`, so it forgets the "
                    "oldest. A repeat may now count again if it comes over %d s after its event",
                    reader,
                    np.ptp(kept[:, _SECOND].astype(np.int64)),
                )
            self._cut_at = int(kept[:, _SECOND].min())
        self._fill(kept)

    def _fill(self, events: Slots) -> None:
        self._slots, self._used = np.zeros((int(len(events) / _EMPTIEST) + 64, 3), np.int32), len(events)
        if len(events):
            _look_up(self._slots, len(events), -1, events, 0, np.zeros(len(events), np.bool_), True)


def _as_slots(batch: Batch, chosen: Ints, by_unit: bool) -> Slots:
    owners = batch.ids if by_unit else text_hashes(batch.keys).take(key_indices(batch.rows))
    assert owners is not None
    assert batch.marks is not None
    assert batch.memory is not None
    bits = mixed(batch.marks.take(chosen).view(np.uint64) + mixed(owners.take(chosen).view(np.uint64)))
    seconds = batch.memory.now if batch.times is None else batch.times.take(chosen) // SECOND
    events = np.empty((len(chosen), 3), np.int32)
    events[:, _HIGH], events[:, _LOW] = bits.view(np.int64) >> 32, bits.view(np.int64) | 1
    events[:, _SECOND] = np.clip(seconds, 0, 2**32 - 1) + _EARLIEST
    return events


def _rows(stored: bytes) -> Slots:
    return np.frombuffer(stored, "<i4").astype(np.int32).reshape(-1, 3)


def latest_second(stored: bytes) -> int:
    """To compare with a `horizon`."""
    return int(_rows(stored)[:, _SECOND].max(initial=_EARLIEST))
