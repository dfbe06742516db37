"""The columns that route hands to fold, and their packed form for the trip between workers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.operators.core import Floats, Ints, Label, Number
from stopwise.pipeline.columns.column import pick
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages.byte_streams import join_bytes, split_bytes, thousandths
from stopwise.pipeline.stages.shards import shards_of_keys, shards_of_units, sort_by_shard
from stopwise.pipeline.stages.stored import Format

LONGEST = 1 << 15  # entries that a stage aims for in one batch
_ENTRIES_A_KEY, _MOST_TIMES_LONGER = 16, 4

# The flags of an entry. A NOTICE is no observation: it only adds to its key's tallies.
# UNPLACED marks an event that has no id or time, and for a monitor, that its source has too many such.
# A CLIPPED entry has its values as they were given. LOST stands for an event that could not be counted, and
# STRAY says that it only borrows its key and arm. REPEATED says that a key's draws hang together.
# A REPEAT is a notice that takes the place of an event which has been counted already.
FLAG_BITS = 13
LATE, CLIPPED, ABSENT, OPENED, CLOSED, CROSSED, RESET, NOTICE, UNPLACED, LOST, STRAY, REPEATED, REPEAT = (
    1 << bit for bit in range(FLAG_BITS)
)
Flags = NDArray[np.uint16]

_OPTIONAL = {"times": "i8", "flags": "u2", "ties": "i8", "ids": "i8", "turns": "i8", "events": "i8"}
_OPTIONAL |= {"marks": "i8"}


class Memory(NamedTuple):
    """How to remember marks. It travels with them, so that a replay finds the same repeats."""

    within: int  # seconds
    most: int
    now: int  # the second that stands for the time of entries that have none
    by_values: bool = False  # whether a repeat must have the same values, or its id alone decides


class Batch(NamedTuple):
    """The entries of one monitor or source, in order.

    Entry i belongs to `keys[rows[i]]`. An entry `~k` in `rows` stands for a refused value, which
    key k only counts. `positions[i]` says where the event came from: route gives its index among the
    events, and a host may put its own numbering in its place.
    """

    monitor: str
    revision: int
    keys: list[str]
    rows: Ints
    values: Floats
    labels: list[str]
    positions: Ints
    times: Ints | None = None  # microseconds since 1970
    flags: Flags | None = None
    ties: Ints | None = None  # the order among entries of one time
    ids: Ints | None = None  # the hash of each entry's unit
    turns: Ints | None = None  # the times at which order let them pass
    events: Ints | None = None  # the events' positions, while `positions` holds a stage's own numbering
    marks: Ints | None = None  # a hash that each entry shares with its repeats, or 0
    memory: Memory | None = None

    @property
    def observed(self) -> NDArray[np.bool_]:
        """The entries that are neither refused nor notices."""
        return self.rows >= 0 if self.flags is None else (self.rows >= 0) & (self.flags & NOTICE == 0)

    def take(self, chosen: Any) -> "Batch":
        """Some of the entries, by mask, slice or index, with only the keys that they use."""
        rows, keys = compact(self.rows[chosen], self.keys)
        return self._select(chosen)._replace(keys=keys, rows=rows)

    def tail(self, count: int) -> "Batch":
        """A copy of the last entries, with all the keys."""
        return self.reordered(np.arange(max(len(self.rows) - count, 0), len(self.rows)))

    def reordered(self, order: Ints) -> "Batch":
        return self._select(order)._replace(rows=self.rows.take(order))

    def _select(self, chosen: Any) -> "Batch":
        """All columns but `rows`."""
        columns = {name: getattr(self, name) for name in ("values", "positions", *_OPTIONAL)}
        if isinstance(chosen, np.ndarray) and chosen.dtype != np.bool_:  # several times quicker than []
            return self._replace(
                **{name: c.take(chosen, axis=0) for name, c in columns.items() if c is not None}
            )
        return self._replace(**{name: c[chosen] for name, c in columns.items() if c is not None})

    def split(self, shards: int) -> dict[int, "Batch"]:
        """Divide by unit, or else by a hash of monitor and key."""
        if self.ids is not None:
            order, starts = sort_by_shard(shards_of_units(self.ids, shards), shards)
            pieces = np.split(order, starts[1:-1])
            return {shard: self.take(piece) for shard, piece in enumerate(pieces) if len(piece)}
        owners = shards_of_keys(self.monitor, self.keys, shards)
        if (owners == owners[0]).all():
            return {int(owners[0]): self}
        key_order, key_starts = sort_by_shard(owners, shards)
        renumbered = np.empty(len(owners), np.int64)
        renumbered[key_order] = np.arange(len(owners)) - key_starts.take(owners.take(key_order))
        keys = np.array(self.keys, object).take(key_order).tolist()  # twice as quick as `pick`
        order, starts = sort_by_shard(owners.take(key_indices(self.rows)), shards)
        rows = renumber(self.rows, renumbered).take(order)
        ordered, parts = self._select(order), {}
        for shard in np.flatnonzero(np.diff(starts)).tolist():
            span, own = slice(*starts[shard : shard + 2]), keys[key_starts[shard] : key_starts[shard + 1]]
            parts[shard] = ordered._select(span)._replace(keys=own, rows=rows[span])  # noqa: SLF001
        return parts

    def fits(self, columns: Sequence[Number | Label]) -> bool:
        """Whether route could have made these values for those columns. Kernels index by them unchecked."""
        if self.values.shape[1] != sum(column.size for column in columns):
            return False
        observed = self.observed
        counted, start = self.values if observed.all() else self.values[observed], 0
        for column in columns:
            rule = Number("", (0, len(self.labels) - 1), whole=True) if isinstance(column, Label) else column
            if rule.faults(counted[:, start : start + column.size]):
                return False
            start += column.size
        return True

    def pack(self, note: Any = None) -> bytes:
        """`note` is the host's own, and comes back from `unpack`."""
        rows, positions, whole = split_bytes(self.rows), split_bytes(self.positions), thousandths(self.values)
        values = split_bytes(self.values if whole is None else whole)
        more = {name: split_bytes(c) for name in _OPTIONAL if (c := getattr(self, name)) is not None}
        packed = _Packed(self.monitor, self.revision, self.keys, rows, values, self.labels, positions, note)
        return _FORMAT.dump(packed._replace(more=more, in_thousandths=whole is not None, memory=self.memory))


class _Packed(NamedTuple):
    monitor: str
    revision: int
    keys: list[str]
    rows: bytes
    values: bytes
    labels: list[str]
    positions: bytes
    note: Any
    more: dict[str, bytes] | None = None
    in_thousandths: bool = False  # whether `values` holds whole numbers of those, or floats
    memory: Memory | None = None


_FORMAT = Format(b"SWbt\x03", "a packed batch", _Packed)


def unpack(data: bytes) -> tuple[Batch, Any]:
    """A batch and the host's note. Raises StateError for anything that `pack` did not write."""
    packed = _FORMAT.load(data)
    try:
        rows, whole, positions = map(join_bytes, (packed.rows, packed.values, packed.positions))
        whole, positions = whole.reshape(len(rows), -1), positions.reshape(len(rows))
        values = whole / 1000 if packed.in_thousandths else whole.view(np.float64)
        if key_indices(rows).max() >= len(packed.keys):
            raise ValueError("a row has no key")
        more: dict[str, Any] = {
            name: join_bytes(column).astype(_OPTIONAL[name], copy=False).reshape(len(rows))
            for name, column in (packed.more or {}).items()
        }
    except (ValueError, KeyError) as error:
        raise _FORMAT.corrupt(error) from None
    batch = Batch(
        packed.monitor, packed.revision, packed.keys, rows, values, packed.labels, positions, **more
    )
    return batch._replace(memory=packed.memory), packed.note


def concatenate(batches: Sequence[Batch]) -> Batch:
    """Batches of one source, which have the same columns and no labels. A key may then be listed twice."""
    if memory := batches[-1].memory:  # marks may have begun among them
        unmarked = (b._replace(marks=np.zeros_like(b.rows)) if b.marks is None else b for b in batches)
        batches = [each._replace(memory=memory) for each in unmarked]
    first, keys, rows = batches[0], list[str](), []
    for batch in batches:
        rows.append(renumber(batch.rows, np.arange(len(batch.keys)) + len(keys)))
        keys += batch.keys
    names = (name for name in ("values", "positions", *_OPTIONAL) if getattr(first, name) is not None)
    columns: dict[str, Any] = {name: np.concatenate([getattr(b, name) for b in batches]) for name in names}
    return first._replace(keys=keys, rows=np.concatenate(rows), **columns)


def inserted(
    batch: Batch,
    positions: Sequence[int],
    keys: Sequence[str],
    flags: Sequence[int],
    values: Floats,
    times: Sequence[int],
    ids: Sequence[int] = (),
) -> Batch:
    """One of route's batches with further entries, each after those of its position."""
    places = np.searchsorted(batch.positions, positions, "right")
    known = set(batch.keys)
    all_keys = [*batch.keys, *(key for key in dict.fromkeys(keys) if key not in known)]
    rows = list(map({key: number for number, key in enumerate(all_keys)}.__getitem__, keys))
    own = batch._replace(flags=np.zeros(len(batch.rows), np.uint16)) if batch.flags is None else batch
    new: dict[str, Any] = {
        "rows": rows,
        "positions": positions,
        "flags": flags,
        "values": values,
        "times": times,
        "ids": ids,
        "marks": 0,
    }
    columns: dict[str, Any] = {
        name: np.insert(old, places, new[name], axis=0)
        for name in new
        if (old := getattr(own, name)) is not None
    }
    return batch._replace(keys=all_keys, **columns)


def reset(monitor: Monitor, key: str) -> Batch:
    """The batch that starts one key afresh."""
    first, width = np.zeros(1, np.int64), sum(column.size for column in monitor.method.columns)
    flags = np.array([RESET | NOTICE], np.uint16)
    return Batch(monitor.name, monitor.revision, [key], first, np.zeros((1, width)), [], first, flags=flags)


def length_for(keys: int, usual: int) -> int:
    """The entries for one batch. Fold pays for each key in each batch, so many keys get longer ones."""
    return min(max(_ENTRIES_A_KEY * keys, usual), _MOST_TIMES_LONGER * usual)


def key_indices(rows: Ints) -> Ints:
    """`rows` as plain indices of keys, whether or not the value was refused."""
    return rows ^ (rows >> 63)


def renumber(rows: Ints, numbers: Ints) -> Ints:
    """`numbers[rows]`, where `~k` becomes `~numbers[k]`."""
    if rows.min(initial=0) >= 0:
        return numbers.take(rows)
    signs = rows >> 63
    return numbers.take(rows ^ signs) ^ signs


def compact(rows: Ints, items: list[Any]) -> tuple[Ints, list[Any]]:
    """Drop the items that no row uses."""
    used = np.zeros(len(items), np.bool_)
    used[key_indices(rows)] = True
    if used.all():
        return rows, items
    return renumber(rows, np.cumsum(used) - 1), pick(items, np.flatnonzero(used))
