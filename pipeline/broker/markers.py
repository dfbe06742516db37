"""Whether the markers of a writer's last transaction have reached its partitions.

It is asked before each commit, so the usual answer takes a single round trip.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

from kafka import KafkaAdminClient, errors
from kafka.protocol.admin import DescribeProducersRequest
from kafka.protocol.consumer import OffsetFetchRequest

from stopwise.pipeline.broker.client import Partition
from stopwise.pipeline.broker.cluster import Cluster
from stopwise.pipeline.broker.transactions import describe_transaction

_STABLE_OFFSETS = 7  # the version of OffsetFetch that tells of open transactions, and takes a single group
_LEADERS_SECONDS = 5  # for which leaders are remembered. A former one still answers, and may be behind.


class Markers(Enum):
    WRITTEN = auto()  # or the brokers cannot tell
    DUE = auto()
    DROPPED = auto()


class Footprint(NamedTuple):
    """Where a transaction needs a marker."""

    written: Collection[Partition]  # partition -1 stands for all of a topic
    read: Collection[Partition]  # whose offsets it committed


class MarkerLookup:
    """For one writer, which commits its offsets to `group`."""

    def __init__(self, transactional_id: str, group: str) -> None:
        self._id, self._group = transactional_id, group
        self._producer: int | None = None
        self._leaders: dict[str, dict[int, int]] = {}  # by topic and partition
        self._leaders_until = 0.0

    def of(self, cluster: Cluster, last: Footprint, seconds: float) -> Markers:
        """Raises Unavailable unless each of the partitions has a leader."""
        return cluster.ask("describe a transaction's markers", partial(self._ask, last), seconds)

    def _ask(self, last: Footprint, admin: KafkaAdminClient) -> Markers:
        def look() -> Markers:
            return Markers(admin._manager.run(self._look, admin, last))

        try:
            if self._producer is not None and look() is Markers.WRITTEN:
                return Markers.WRITTEN
            # Only once the coordinator is done does a missing marker mean a dropped one.
            if not (transaction := describe_transaction(admin, self._id)):
                return Markers.WRITTEN
            if transaction.ending:
                return Markers.DUE
            self._producer, self._leaders_until = transaction.producer, 0.0
            return look()
        except errors.UnsupportedVersionError:
            return Markers.WRITTEN
        except Exception:
            self._leaders_until = 0.0
            raise

    async def _look(self, admin: KafkaAdminClient, last: Footprint) -> Markers:
        send, offsets = admin._manager.send, None
        leaders = await self._by_leader(admin, last.written)
        if last.read:
            request = OffsetFetchRequest(
                group_id=self._group,
                topics=_by_topic(last.read),
                require_stable=True,
                version=_STABLE_OFFSETS,
            )
            offsets = send(request, node_id=await admin._find_coordinator_id(self._group))
        answers = [
            send(DescribeProducersRequest(topics=_by_topic(led)), node) for node, led in leaders.items()
        ]
        for answer in answers:
            for partition in _partitions(await answer):
                _check(partition.error_code)
                for each in partition.active_producers:
                    if each.producer_id == self._producer and each.current_txn_start_offset >= 0:
                        return Markers.DROPPED
        if offsets is not None:
            _check((answer := await offsets).error_code)
            # Kafka does not say whose transaction holds them, and that of a new owner would soon end.
            if all(each.error_code == errors.UnstableOffsetCommitError.errno for each in _partitions(answer)):
                return Markers.DUE
        return Markers.WRITTEN

    async def _by_leader(
        self, admin: KafkaAdminClient, partitions: Collection[Partition]
    ) -> dict[int, set[Partition]]:
        if time.monotonic() > self._leaders_until:
            self._leaders, self._leaders_until = {}, time.monotonic() + _LEADERS_SECONDS
        known, led = self._leaders, defaultdict(set)
        if unknown := {where.topic for where in partitions} - known.keys():
            for found in (await admin._get_cluster_metadata(unknown))["topics"]:
                _check(found["error_code"])
                known[found["name"]] = {p["partition_index"]: p["leader_id"] for p in found["partitions"]}
        for topic, wanted in partitions:
            for number in known[topic] if wanted < 0 else [wanted]:
                if (leader := known[topic].get(number, -1)) < 0:
                    raise errors.LeaderNotAvailableError(str(Partition(topic, number)))
                led[leader].add(Partition(topic, number))
        return led


def _by_topic(partitions: Iterable[Partition]) -> list[tuple[str, list[int]]]:
    numbers = defaultdict(list)
    for topic, number in partitions:
        numbers[topic].append(number)
    return list(numbers.items())


def _partitions(answer: Any) -> list[Any]:
    return [partition for topic in answer.topics for partition in topic.partitions]


def _check(error_code: int) -> None:
    if error_code:
        raise errors.for_code(error_code)()
