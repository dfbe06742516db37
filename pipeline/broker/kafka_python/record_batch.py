"""The records in Kafka's batches of format 2, walked in compiled code that trusts no length.

A record is its length, a byte of attributes, the deltas of its timestamp and offset, its key, its value, and
a count of headers with the name and value of each. Numbers are zigzag varints, and a length of -1 is null.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from stopwise.operators.core import Ints, kernel
from stopwise.pipeline.broker.client import Headers, PartitionRecords
from stopwise.pipeline.columns.spans import Bytes, Spans

_SHORTEST_RECORD = 7
_OFFSET, _TIMESTAMP, _KEY, _VALUE, _HEADERS, _COLUMNS = 0, 1, 2, 4, 6, 8  # a span takes two


class BatchHeader(NamedTuple):
    """What a batch says of its records."""

    size: int  # in bytes, unpacked
    records: int
    first_offset: int
    last_offset: int  # as it was written, since compaction may have taken that record
    timestamp: int
    appended: bool  # whether that is the broker's time for all of them, or else the base of their own


def parse_batches(
    heads: Sequence[BatchHeader], bodies: Sequence[bytes | memoryview]
) -> tuple[PartitionRecords, int]:
    """The records of unpacked batches up to the first malformed one, and how many batches that is."""
    data, table = b"".join(bodies), np.array(heads, np.int64).reshape(-1, len(BatchHeader._fields))
    room = int(np.minimum(np.maximum(table[:, 1], 0), table[:, 0] // _SHORTEST_RECORD).sum())
    columns = np.empty((_COLUMNS, room), np.int64)
    batches, count = _walk(np.frombuffer(data, np.uint8), table, columns)
    columns = columns[:, :count]
    values, keys, headers = (Spans(data, columns[k], columns[k + 1]) for k in (_VALUE, _KEY, _HEADERS))
    return PartitionRecords(columns[_OFFSET], columns[_TIMESTAMP], values, keys, _Headers(headers)), batches


class _Headers(Sequence[Headers | None]):
    """Parsed only when they are asked for."""

    def __init__(self, spans: Spans) -> None:
        self._spans = spans

    def __len__(self) -> int:
        return len(self._spans)

    def __getitem__(self, chosen: Any) -> Any:
        found = self._spans[chosen]
        return _Headers(found) if isinstance(found, Spans) else _parsed(found)

    def __iter__(self) -> Iterator[Headers | None]:
        if not self._spans.lengths.any():
            return iter([None] * len(self))
        codes, distinct = self._spans.factorise()
        return map(list(map(_parsed, distinct)).__getitem__, codes.tolist())


def _parsed(data: bytes) -> Headers | None:
    """Of bytes that `_walk` has checked."""
    items: list[Any] = []
    at = 0
    while at < len(data):
        length, at = (data[at] >> 1 ^ -(data[at] & 1), at + 1) if data[at] < 0x80 else _long_length(data, at)
        items.append(data[at : at + length] if length >= 0 else None)
        at += max(length, 0)
    names = (name.decode(errors="replace") for name in items[::2])
    return list(zip(names, items[1::2], strict=True)) or None


def _long_length(data: bytes, at: int) -> tuple[int, int]:
    return _varint(np.frombuffer(data, np.uint8), at, len(data))


@kernel
def _varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """A number and the place after it, which is past `end` if it does not end in time."""
    bits, shift = np.uint64(0), 0
    while at < end and shift < 64:
        byte = np.uint64(data[np.uint64(at)])
        bits |= (byte & np.uint64(0x7F)) << np.uint64(shift)
        at, shift = at + 1, shift + 7
        if byte < np.uint64(0x80):
            half = int(np.int64(bits >> np.uint64(1)))
            return ~half if bits & np.uint64(1) else half, at
    return 0, end + 1


@kernel
def _walk(data: Bytes, heads: Ints, columns: Ints) -> tuple[int, int]:
    """The number of sound batches, and of their records. Once `at` is past an end, it stays past it."""
    at = count = 0
    for batch in range(len(heads)):
        size, records, first, last = heads[batch, 0], heads[batch, 1], heads[batch, 2], heads[batch, 3]
        batch_end, previous = at + size, -1
        if not 0 <= records <= size // _SHORTEST_RECORD or batch_end > len(data):
            return batch, count
        for i in range(count, count + records):
            length, at = _varint(data, at, batch_end)
            if not 0 < length <= batch_end - at:
                return batch, count
            end = at + length
            delay, at = _varint(data, at + 1, end)
            step, at = _varint(data, at, end)
            if not previous < step <= last - first:
                return batch, count
            columns[_OFFSET, i], previous = first + step, step
            columns[_TIMESTAMP, i] = heads[batch, 4] + (0 if heads[batch, 5] else delay)
            for column in range(_KEY, _HEADERS, 2):
                length, at = _varint(data, at, end)
                if length > end - at:
                    return batch, count
                columns[column, i], columns[column + 1, i] = at, at + max(length, -1)
                at += max(length, 0)
            headers, at = _varint(data, at, end)
            if not 0 <= headers <= end - at:
                return batch, count
            columns[_HEADERS, i], columns[_HEADERS + 1, i] = at, end
            for part in range(2 * headers):
                length, at = _varint(data, at, end)
                if length > end - at or (length < 0 and part % 2 == 0):
                    return batch, count
                at += max(length, 0)
            if at != end:
                return batch, count
        if at != batch_end:
            return batch, count
        count += records
    return len(heads), count
