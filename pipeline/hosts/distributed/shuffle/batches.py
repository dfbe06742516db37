"""Batches on their way from one stage to the next, with enough to find each event again.

A shuffle record is a packed batch in Zstandard, whose note lists origins: [topic, partition, first offset,
replays, timestamp].

An event's position is `origin << 48 | (offset - first offset) << 24 | item`, where `item` is 0 for a record
that is one event, and counts from 1 through a record that holds several. What a keyed stage gives out has the
origin [SOURCE#REVISION, shard, ...], and its number for an offset.
"""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import msgspec
import numpy as np

from stopwise.operators import StateError
from stopwise.operators.core import Ints
from stopwise.pipeline.broker import Messages
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.hosts.distributed.outbox import Outbox
from stopwise.pipeline.stages import compressed, upgrade
from stopwise.pipeline.stages.batch import Batch, compact, unpack

_OFFSET_BITS = ITEM_BITS = 24  # which leaves 15 bits for the origin: the partitions of one read
ORIGIN_SHIFT = _OFFSET_BITS + ITEM_BITS


class Origin(NamedTuple):
    topic: str
    partition: int
    offset: int
    replays: int = 0  # how often the events have been through `stopwise replay`
    timestamp: int = 0  # of a typical record in milliseconds, if the batch has no times of its own


class Shuffled(NamedTuple):
    """A record of the shuffle topic."""

    offset: int
    batch: Batch
    origins: list[Origin]
    log_ids: dict[str, str]  # the record's key

    def log_id(self, origin: Origin) -> str | None:
        """Changes when a partition's offsets start again: its topic's id, unless it has one of its own."""
        return self.log_ids.get(f"{origin.topic}[{origin.partition}]", self.log_ids.get(origin.topic))

    @classmethod
    def read(cls, offset: int, key: bytes | None, value: bytes | None) -> "Shuffled":
        try:
            data = compressed.expand(upgrade.shuffle_record(value or b""))
        except ValueError as error:
            raise StateError(f"this is not a packed batch, or it is corrupt: {error}") from None
        batch, note = unpack(data)
        try:
            origins = msgspec.convert(note, list[Origin])
            log_ids = msgspec.json.decode(key or b"{}", type=dict[str, str])
        except msgspec.DecodeError as error:
            raise StateError(f"a packed batch is corrupt: {error}") from None
        positions = _all_positions(batch)
        if positions.min() < 0 or positions.max() >> ORIGIN_SHIFT >= len(origins):
            raise StateError("a packed batch is corrupt: an event has no origin")
        return cls(offset, batch, origins, log_ids)


def place(messages: Messages, records: Ints) -> tuple[list[Origin], Ints]:
    """The origins of one read, and the position of each event. Event i is from record `records[i]`."""
    origins: dict[Origin, int] = {}
    blocks, lengths = messages.offsets >> _OFFSET_BITS, [length for _, length in messages.partition_counts]
    numbers = np.empty(len(messages), np.int64)
    for (where, length), end in zip(messages.partition_counts, accumulate(lengths), strict=True):
        start = end - length
        while start < end:
            stop = start + int(np.searchsorted(blocks[start:end], blocks[start], "right"))
            origin = Origin(*where, int(blocks[start]) << _OFFSET_BITS)
            numbers[start:stop] = origins.setdefault(origin, len(origins))
            start = stop
    positions = (numbers << _OFFSET_BITS | messages.offsets % (1 << _OFFSET_BITS)) << ITEM_BITS
    return list(origins), positions if len(records) == len(messages) else positions[records] | items(records)


def with_timestamps(origins: list[Origin], messages: Messages) -> list[Origin]:
    """Each takes the timestamp of its partition's middle record, which few wrong clocks can spoil."""
    middle: dict[tuple[str, int], int] = {}
    stamps, start = messages.timestamps(), 0
    for where, length in messages.partition_counts:
        middle.setdefault(where, max(int(stamps[start + length // 2]), 0))
        start += length
    return [origin._replace(timestamp=middle[origin[:2]]) for origin in origins]


def output_topic(source: Source) -> str:
    """What stands for a topic in the origins of a keyed stage's output."""
    return f"{source.name}#{source.revision}"


def place_output(source: Source, shard: int, numbers: Ints) -> tuple[list[Origin], Ints]:
    """The origins and positions of what a keyed stage gives out, from their rising numbers."""
    first, last = (int(number) >> _OFFSET_BITS for number in numbers[[0, -1]])
    origins = [Origin(output_topic(source), shard, block << _OFFSET_BITS) for block in range(first, last + 1)]
    return origins, (numbers - origins[0].offset) << ITEM_BITS


def place_relayed(
    source: Source, shard: int, first: int, batch: Batch, held: list[Origin]
) -> tuple[list[Origin], Batch]:
    """Number the entries that one stage passes to the next, which has to tell their repeats.

    Their events' own positions, whose origins are among `held`, go along for the sake of dead letters.
    """
    origins, positions = place_output(source, shard, first + np.arange(len(batch.rows)))
    placed = batch._replace(positions=positions, events=batch.positions + (len(origins) << ORIGIN_SHIFT))
    return _with_own_origins(placed, origins + held)


def items(records: Ints) -> Ints:
    """Each event's number in its record."""
    sizes = np.bincount(records)
    numbers: Ints = np.arange(len(records)) - (np.cumsum(sizes) - sizes)[records] + 1
    return np.where(sizes[records] > 1, numbers, 0)


def position(origin: Ints, item: Ints) -> Ints:
    """The positions of events that are each in the first record of their origin."""
    return origin << ORIGIN_SHIFT | item


def source(origins: list[Origin], position: int) -> dict[str, Any]:
    """The `source` of a dead letter."""
    record, item = divmod(position, 1 << ITEM_BITS)
    number, step = divmod(record, 1 << _OFFSET_BITS)
    origin = origins[number]
    if "#" in origin.topic:
        return {
            "source": origin.topic.rpartition("#")[0],
            "row": origin.offset + step,
            "shard": origin.partition,
        }
    found = {"topic": origin.topic, "partition": origin.partition, "offset": origin.offset + step}
    if item:
        found["item"] = item
    if origin.replays:
        found["replays"] = origin.replays
    return found


def send(
    outbox: Outbox, role: str, batch: Batch, label: int | slice | None, origins: list[Origin], sender: int = 0
) -> None:
    """Divide a batch among the shards. The batches of one monitor and `sender` keep their order."""
    for shard, part in batch.split(outbox.shards).items():
        for data in pack(part, label, origins, outbox.room):
            outbox.batch(role, data, shard, (batch.monitor, sender))


def pack(batch: Batch, label: int | slice | None, origins: list[Origin], room: int) -> Iterator[bytes]:
    """One record, or as many as it takes to fit in `room` bytes each. `label` is the monitor's."""
    data = compressed.shrink(batch.pack(origins))
    # An event's two entries stay together, or the second would look like a repeat.
    starts = np.flatnonzero(np.diff(batch.positions)) + 1 if len(data) > room else ()
    if not len(starts):
        yield data
        return
    middle = starts[len(starts) // 2]
    for half in (batch.take(slice(middle)), batch.take(slice(middle, None))):
        used, part = _with_own_origins(half, origins)
        yield from pack(_with_own_labels(part, label), label, used, room)


def _all_positions(batch: Batch) -> Ints:
    return batch.positions if batch.events is None else np.concatenate([batch.positions, batch.events])


def _with_own_origins(batch: Batch, origins: list[Origin]) -> tuple[list[Origin], Batch]:
    positions, size = _all_positions(batch), len(batch.rows)
    numbers, used = compact(positions >> ORIGIN_SHIFT, origins)
    positions = numbers << ORIGIN_SHIFT | positions % (1 << ORIGIN_SHIFT)
    events = None if batch.events is None else positions[size:]
    return used, batch._replace(positions=positions[:size], events=events)


def _with_own_labels(batch: Batch, label: int | slice | None) -> Batch:
    if label is None or not batch.labels:
        return batch
    values = batch.values.copy()
    values[:, label], labels = compact(values[:, label].astype(np.int64), batch.labels)
    return batch._replace(values=values, labels=labels)
