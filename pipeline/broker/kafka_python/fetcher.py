"""Whole record batches from kafka-python, with no Python object for each record.

The library keeps the connections, fetch sessions, checksums, codecs and the list of aborted transactions.
All that we rely on of its fetcher's private parts is here, which is why pyproject.toml pins its version.
"""

import copy
import math
import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import zstandard
from kafka import KafkaConsumer, TopicPartition
from kafka.consumer.fetcher import Fetcher
from kafka.errors import CorruptRecordError
from kafka.util import Timer

from stopwise.pipeline.broker.client import LARGEST_BATCH, Partition, PartitionRecords
from stopwise.pipeline.broker.kafka_python.record_batch import BatchHeader, parse_batches

_FORMAT = 2
_UNPACKED_BYTES = 4 << 20  # at a time, and one batch more
_PIECE_BYTES = 1 << 18
_WORTH_A_FETCH = 1_000_000  # bytes
_SHORTEST_WAIT, _ANSWER_SECONDS = 0.002, 0.05


def read_by_batch(consumer: KafkaConsumer) -> None:
    """Its `poll` may then give our PartitionRecords in place of records: once for each record in it."""
    consumer._fetcher.PartitionRecords = _Whole
    parse_batches([], [])  # compiles it, which would else hold up the first read


class TimedFetches:
    """Has the brokers gather a read's records, and answer when its time is up.

    By default they answer at the first record, and on live traffic such small fetches cost more than their
    events do. `given` are the user's options, which stand.
    """

    def __init__(self, consumer: KafkaConsumer, given: Mapping[str, Any]) -> None:
        self._consumer, self._fetcher, self._given = consumer, consumer._fetcher, given
        self._create, self._fetcher._create_fetch_requests = self._fetcher._create_fetch_requests, self._new
        self._due: dict[int, float] = {}  # when each broker is to answer its latest fetch
        self.begin(0.0, eager=True)

    def begin(self, seconds: float, eager: bool) -> None:
        """With `eager`, the brokers answer as soon as they have a record."""
        self._deadline, self._eager, self._sending = time.monotonic() + seconds, eager, True

    @property
    def over(self) -> bool:
        """Whether the time is up, and the answers that were due have been taken or are late."""
        if self._sending:
            return False
        waiting = list(self._fetcher._nodes_with_pending_fetch_requests)
        awaited = any(self._due.get(node, 0.0) <= self._deadline for node in waiting)
        unread = self._fetcher._completed_fetches or self._fetcher._next_partition_records
        return not (awaited or unread) or time.monotonic() > self._deadline + _ANSWER_SECONDS

    def poll(self, most: int) -> Any:
        """As the consumer's, but it returns after any answer."""
        left = self._deadline + (0.0 if self._sending else _ANSWER_SECONDS) - time.monotonic()
        polled = self._consumer._poll_once(Timer(max(math.ceil(left * 1000), 1)), most)
        self._sending = self._deadline - time.monotonic() > _SHORTEST_WAIT
        return polled

    def positions(self, partitions: Iterable[Partition]) -> dict[Partition, int]:
        """The consumer's own `position` goes through all partitions for each one."""
        states = self._consumer._subscription.assignment
        return {where: at.offset for where in partitions if (at := states[where].position) is not None}

    def _new(self) -> Any:
        if not self._sending:
            return {}
        config, left = self._fetcher.config, max(self._deadline - time.monotonic(), 0.0)
        least = 1 if self._eager else min(_WORTH_A_FETCH, config["max_partition_fetch_bytes"])
        config["fetch_min_bytes"] = self._given.get("fetch_min_bytes", least)
        config["fetch_max_wait_ms"] = self._given.get("fetch_max_wait_ms", math.ceil(left * 1000))
        requests = self._create()
        self._due |= dict.fromkeys(requests, self._deadline)
        return requests


class _Whole(Fetcher.PartitionRecords):  # type: ignore[misc]
    """One partition's part of a fetch, for a consumer that reads committed records only."""

    next_fetch_offset: int

    def __init__(self, fetch_offset: int, tp: TopicPartition, records: Any, **options: Any) -> None:
        super().__init__(fetch_offset, tp, records, **options)
        self._batches = copy.copy(records)
        self._next: Any = None  # a batch that has been taken from them, and not yet looked at
        self._run: PartitionRecords | None = None
        self._run_end = fetch_offset
        self._failure: Exception | None = None  # raised once the records before it are taken
        self._is_old = False

    def take(self, n: int) -> list[Any]:
        if not (self._is_old or self._run):
            self._advance()
        if self._is_old:
            return list(super().take(n))
        if not (run := self._run):
            return []
        whole = n >= len(run.offsets)
        taken, self._run = (run, None) if whole else (run.part(slice(n)), run.part(slice(n, None)))
        self.next_fetch_offset = int(taken.offsets[-1]) + 1 if self._run else self._run_end
        return [taken] * len(taken.offsets)

    def _advance(self) -> None:
        """Walk the next batches. They are of one leader's epoch, which goes with the position."""
        if self._failure:
            raise self._failure
        heads, bodies, size, end = list[BatchHeader](), [], 0, None
        try:
            while size < _UNPACKED_BYTES and (batch := self._next or self._batches.next_batch()):
                if batch.magic != _FORMAT or (end is not None and batch.leader_epoch != self.leader_epoch):
                    self._next = batch
                    break
                self._next, self.leader_epoch = None, batch.leader_epoch
                if self._counts(batch):
                    head, body = _unpacked(batch)
                    heads.append(head)
                    bodies.append(body)
                    size += head.size
                end = batch.next_offset
        except Exception as error:  # each codec has its own
            self._failure = error
        if end is None:
            # An old format after the new one is left to the next fetch, which starts with it.
            self._is_old = bool(self._next) and not self.bytes_read
            if not (self._is_old or self._failure):
                self.drain()
            return
        run, sound = parse_batches(heads, bodies)
        if sound < len(heads):
            end = heads[sound].first_offset
            self._failure = CorruptRecordError(f"the batch at offset {end} holds a malformed record")
        self.bytes_read += size + 1
        self._run_end = max(end, self.next_fetch_offset)
        # A fetch starts with the whole of the batch that holds its offset.
        if (start := int(np.searchsorted(run.offsets, self.next_fetch_offset))) < len(run.offsets):
            self._run = run.part(slice(start, None)) if start else run
        else:
            self.next_fetch_offset = self._run_end

    def _counts(self, batch: Any) -> bool:
        """False for a transaction's marker, and for the records of one that was aborted."""
        if self.check_crcs and not batch.validate_crc():
            raise CorruptRecordError(f"the batch at offset {batch.base_offset} failed its checksum")
        if batch.has_producer_id():
            self._consume_aborted_transactions_up_to(batch.last_offset)
            if self._contains_abort_marker(batch):
                self.aborted_producer_ids.discard(batch.producer_id)
            elif self._is_batch_aborted(batch):
                return False
        return not batch.is_control_batch

    def _contains_abort_marker(self, batch: Any) -> bool:
        """Compaction leaves the empty batch of a transaction's marker, on which the library raises."""
        return bool(batch.records_count and super()._contains_abort_marker(batch))


def _unpacked(batch: Any) -> tuple[BatchHeader, memoryview]:
    if batch.compression_type == batch.CODEC_ZSTD:
        body = _from_zstandard(batch._buffer[batch._pos :])
    else:
        batch._maybe_uncompress()
        body = memoryview(batch._buffer)[batch._pos :]
    appended = bool(batch.timestamp_type)
    timestamp = batch.max_timestamp if appended else batch.first_timestamp
    return BatchHeader(
        len(body), batch.records_count, batch.base_offset, batch.last_offset, timestamp, appended
    ), body


def _from_zstandard(data: Any) -> memoryview:
    """The library sets no limit, and in this codec a megabyte can hold tens of gigabytes."""
    body, stream = bytearray(), zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True)
    while piece := stream.read(_PIECE_BYTES):
        body += piece
        if len(body) > LARGEST_BATCH:
            raise CorruptRecordError(f"it unpacks to more than {LARGEST_BATCH >> 20} MiB")
    return memoryview(body)
