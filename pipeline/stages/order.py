"""Order: hold a reader's entries until the clock has passed them, and give them out in time order."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from itertools import count
from typing import NamedTuple

import msgspec
import numpy as np

from stopwise.operators.core import Ints
from stopwise.pipeline.clock import FOREVER, NEVER
from stopwise.pipeline.stages.batch import (
    FLAG_BITS,
    LATE,
    REPEATED,
    Batch,
    Memory,
    compact,
    key_indices,
    length_for,
    renumber,
)
from stopwise.pipeline.stages.sorting import (
    EVENT,
    FIRST_EVENT,
    TIE,
    TIME,
    Spill,
    count_preceding,
    in_order,
    precedes,
)

# Held entries are the rows of int64 matrices, with the bits of their values after these columns.
# _FLAGS also holds, above the flags, how far a late entry's own time is behind that of its turn.
_ROW, _POSITION, _FLAGS, _ID, _MARK, _VALUES = range(TIE + 1, TIE + 7)
_FURTHEST_BEHIND = 2 ** (63 - FLAG_BITS) - 1

_MOST_IN_MEMORY = 1 << 21  # numbers, where the rest may go to disk
_AT_ONCE = 1 << 15  # entries of one batch
_SPARE_NAMES = 10_000


class _Names:
    """Texts by number, so that held entries are plain numbers."""

    def __init__(self, texts: list[str]) -> None:
        self.texts = texts
        self._numbers = defaultdict(count(len(texts)).__next__, zip(texts, count()))

    def numbers(self, texts: list[str]) -> Ints:
        numbers = np.fromiter(map(self._numbers.__getitem__, texts), np.int64, len(texts))
        if len(self._numbers) > len(self.texts):  # a new list, as batches may share the old one
            self.texts = list(self._numbers)
        return numbers


class _Chunk(NamedTuple):
    earliest: int
    tag: int  # the host's
    entries: Ints
    sorted: bool = False


class Held(msgspec.Struct):
    """The stored form of an `Order`."""

    keys: list[str]
    labels: list[str]
    width: int
    entries: bytes
    memory: Memory | None = None


class Order:
    """For one monitor or source. `label` says which of its values hold a label's index, if any.

    Batches may differ in width, and are then all filled up with NaN.
    """

    def __init__(self, name: str, revision: int, label: int | slice | None, spills: bool = False) -> None:
        self._name, self._revision, self._label = name, revision, label
        self._keys, self._labels = _Names([]), _Names([])
        self._chunks: list[_Chunk] = []
        self._spill = Spill() if spills else None
        self._size = self._width = 0
        self.share_of_memory = 1.0  # of what it may usually hold before it spills
        self._memory: Memory | None = None  # of the latest batch that had marks

    def fork(self) -> "Order":
        """A copy that goes on by itself. Chunks are never changed, so the two share them."""
        twin = copy(self)
        self._keys, self._labels = _Names(self._keys.texts), _Names(self._labels.texts)
        self._chunks, self._spill = list(self._chunks), None if self._spill is None else self._spill.fork()
        return twin

    def __len__(self) -> int:
        return self._size

    @property
    def oldest_tag(self) -> int | None:
        """The tag of the first batch of which something is still held."""
        return self._chunks[0].tag if self._chunks else None

    def add(self, batch: Batch, clock: int | Ints = NEVER, tag: int = 0) -> None:
        """Entries before `clock` are late. Given the clock at each arrival, they take their turn then."""
        assert batch.times is not None
        assert batch.ties is not None
        if not len(batch.rows):
            return
        width = batch.values.shape[1]
        if _VALUES + width > self._width:
            self._widen(_VALUES + width)
        chunk = np.empty((len(batch.rows), self._width), np.int64)
        chunk[:, TIME], chunk[:, TIE], chunk[:, _POSITION] = batch.times, batch.ties, batch.positions
        chunk[:, _ROW] = renumber(batch.rows, self._keys.numbers(batch.keys))
        chunk[:, _FLAGS] = 0 if batch.flags is None else batch.flags
        chunk[:, _ID] = 0 if batch.ids is None else batch.ids
        chunk[:, _MARK] = 0 if batch.marks is None else batch.marks
        self._memory = batch.memory or self._memory
        values = chunk[:, _VALUES:].view(np.float64)
        values[:, :width], values[:, width:] = batch.values, np.nan
        if self._label is not None or batch.labels:
            numbers, labelled = self._labels.numbers(batch.labels or [""]), self._labelled(chunk)
            values[labelled] = numbers[values[labelled].astype(np.int64)]
        late = np.flatnonzero((batch.times < clock) & (batch.times > NEVER))
        chunk[late, _FLAGS] |= LATE
        if isinstance(clock, np.ndarray):
            chunk[late, _FLAGS] |= (clock[late] - batch.times[late]).clip(max=_FURTHEST_BEHIND) << FLAG_BITS
            chunk[late, TIME], chunk[late, TIE] = (
                clock[late],
                2 * batch.positions[late] + (batch.ties[late] >= EVENT),
            )
        self._size += len(chunk)
        self._chunks.append(_Chunk(int(chunk[:, TIME].min()), tag, chunk))
        most = _MOST_IN_MEMORY * self.share_of_memory
        if self._spill is not None and sum(each.entries.size for each in self._chunks) > most:
            self._spill.add(in_order(self._take(FOREVER)))

    def _widen(self, width: int) -> None:
        for entries in self._spill.release(FOREVER) if self._spill else ():
            self._chunks.append(_Chunk(int(entries[0, TIME]), 0, entries))
        more, self._width = ((0, 0), (0, width - self._width)), width
        self._chunks = [c._replace(entries=np.pad(c.entries, more, constant_values=-1)) for c in self._chunks]

    def release(self, clock: int) -> Iterator[Batch]:
        """The events before `clock`, and the rows of the windows that end at or before it."""
        due: Iterable[Ints] = ()
        if any(chunk.earliest <= clock for chunk in self._chunks):
            due = [in_order(self._take(clock))]
        if self._spill:
            for entries in filter(len, due):
                self._spill.add(entries)
            due = self._spill.release(clock)
        for entries in due:
            self._size -= len(entries)
            yield from self._batches(entries)
        if not self._spill:
            self._forget_names()

    def _take(self, clock: int) -> Ints:
        due, kept = [], []
        for chunk in self._chunks:
            if chunk.earliest <= clock:
                entries = chunk.entries
                if not chunk.sorted:
                    if precedes(entries, clock, FIRST_EVENT).all():
                        due.append(entries)
                        continue
                    entries = in_order(entries)  # once, since many ticks may each take a little of it
                passed = count_preceding(entries, clock, FIRST_EVENT)
                due.append(entries[:passed])
                if passed == len(entries):
                    continue
                chunk = _Chunk(int(entries[passed, TIME]), chunk.tag, entries[passed:], sorted=True)
            kept.append(chunk)
        self._chunks = kept
        return due[0] if len(due) == 1 else np.concatenate(due)

    def _batches(self, entries: Ints) -> Iterator[Batch]:
        size = length_for(len(self._keys.texts), _AT_ONCE)
        for start in range(0, len(entries), size):
            part = entries[start : start + size]
            rows, keys = compact(part[:, _ROW].copy(), self._keys.texts)
            values, labels = part[:, _VALUES:].copy().view(np.float64), list[str]()
            if self._labels.texts:
                labelled = self._labelled(part)
                values[labelled], labels = compact(values[labelled].astype(np.int64), self._labels.texts)
            times, ties, positions, ids = (part[:, column].copy() for column in (TIME, TIE, _POSITION, _ID))
            flags = (part[:, _FLAGS] & (1 << FLAG_BITS) - 1).astype(np.uint16)
            own_times = times - (part[:, _FLAGS] >> FLAG_BITS)
            batch = Batch(self._name, self._revision, keys, rows, values, labels, positions, own_times, flags)
            marks = part[:, _MARK].copy() if self._memory else None
            yield batch._replace(ties=ties, ids=ids, turns=times, marks=marks, memory=self._memory)

    def _labelled(self, entries: Ints) -> tuple[slice | Ints, int | slice]:
        """Which values are indices of labels. Without such a column, only notices of repeats have one."""
        if self._label is None:
            return np.flatnonzero(entries[:, _FLAGS] & REPEATED), 0
        return slice(None), self._label

    def _forget_names(self) -> None:
        """Keys come and go, so the lists of names must not only grow."""
        if len(self._keys.texts) + len(self._labels.texts) < 4 * len(self) + _SPARE_NAMES:
            return
        self.convert(lambda batch: batch)

    def convert(self, change: Callable[[Batch], Batch]) -> None:
        """Replace the batches that are held in memory."""
        held = [
            (chunk.tag, change(batch)) for chunk in self._chunks for batch in self._batches(chunk.entries)
        ]
        self._keys, self._labels, self._chunks = _Names([]), _Names([]), []
        self._size = self._width = 0
        for tag, batch in held:
            self.add(batch, tag=tag)

    def dump(self) -> Held | None:
        for entries in self._spill.release(FOREVER) if self._spill else ():
            self._chunks.append(_Chunk(int(entries[0, TIME]), 0, entries))
        if not self._chunks:
            return None
        entries = np.concatenate([chunk.entries for chunk in self._chunks])
        data = entries.astype("<i8").tobytes()
        return Held(self._keys.texts, self._labels.texts, entries.shape[1], data, self._memory)

    def load(self, held: Held) -> None:
        """Raises ValueError if it is not what `dump` gave."""
        entries = np.frombuffer(held.entries, "<i8").astype(np.int64).reshape(-1, held.width)
        if held.width < _VALUES or key_indices(entries[:, _ROW]).max() >= len(held.keys):
            raise ValueError("a held event has no key")
        self._width = held.width
        self._keys, self._labels, self._memory = _Names(held.keys), _Names(held.labels), held.memory
        self._chunks, self._size = [_Chunk(int(entries[:, TIME].min()), 0, entries)], len(entries)
