"""Transactions as the partitions and the coordinator each see them, and ending one a second time."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.protocol.producer import AddOffsetsToTxnRequest, AddPartitionsToTxnRequest, EndTxnRequest

from stopwise.pipeline.broker.client import Partition
from stopwise.pipeline.broker.cluster import Cluster

_OUTCOMES = {"CompleteCommit": True, "CompleteAbort": False}
_ENDING = ("PrepareCommit", "PrepareAbort", "PrepareEpochFence")
_OFFSETS_TOPIC = "__consumer_offsets"
_OLD_PROTOCOL = 3  # later versions raise the producer's epoch at each end, or are for brokers alone


class Open(NamedTuple):
    """Where a producer's records begin to wait for a marker. No reader gets past them."""

    where: Partition
    offset: int
    producer: int


class Transaction(NamedTuple):
    """The latest one of a transactional id, by its coordinator's account."""

    id: str
    coordinator: int
    producer: int
    epoch: int
    started: int  # so that two transactions of one epoch are not equal
    state: str
    partitions: frozenset[Partition]  # that still await a marker

    @property
    def committed(self) -> bool | None:
        """None until it is complete, and again once a new writer has taken the id."""
        return _OUTCOMES.get(self.state)

    @property
    def ending(self) -> bool:
        return self.state in _ENDING


def open_transactions(cluster: Cluster, partitions: Iterable[Partition]) -> set[Open]:
    """Raises unless each partition has a leader. Empty where the brokers cannot tell, as before Kafka 3.0."""
    wanted = [TopicPartition(*where) for where in partitions]

    def describe(admin: KafkaAdminClient) -> Any:
        try:
            return admin.describe_producers(wanted)
        except errors.UnsupportedVersionError:
            return {}

    return {
        Open(Partition(*where), each.current_transaction_start_offset, each.producer_id)
        for where, found in cluster.ask("describe producers", describe).items()
        for each in found.active_producers
        if each.current_transaction_start_offset >= 0
    }


def latest_transaction(cluster: Cluster, transactional_id: str) -> Transaction | None:
    return cluster.ask("describe a transaction", lambda admin: describe_transaction(admin, transactional_id))


def describe_transaction(admin: KafkaAdminClient, transactional_id: str) -> Transaction | None:
    try:
        found = admin.describe_transactions([transactional_id])[transactional_id]
    except (errors.TransactionalIdNotFoundError, errors.UnsupportedVersionError):
        return None
    return Transaction(
        transactional_id,
        found.coordinator_id,
        found.producer_id,
        found.producer_epoch,
        found.transaction_start_time_ms,
        found.state.value,
        frozenset(Partition(*where) for where in found.topic_partitions),
    )


def transactional_id_of(cluster: Cluster, producer: int) -> str | None:
    found = cluster.ask(
        "list transactions", lambda admin: admin.list_transactions(producer_id_filters=[producer])
    )
    return next((each.transactional_id for listed in found.values() for each in listed), None)


def end_again(cluster: Cluster, last: Transaction, partitions: Collection[Partition], group: str) -> bool:
    """Have the coordinator write a complete transaction's markers anew, to these and to the group's offsets.

    It runs an empty transaction to the same end, under the same epoch, so several callers do no harm. Returns
    False if the id has moved on, since that would end a transaction that its producer is in.
    """
    who = {"transactional_id": last.id, "producer_id": last.producer, "producer_epoch": last.epoch}
    numbers = defaultdict(list)
    for where in partitions:
        numbers[where.topic].append(where.partition)
    topics = [
        AddPartitionsToTxnRequest.AddPartitionsToTxnTopic(name=t, partitions=p) for t, p in numbers.items()
    ]
    adding = {f"v3_and_below_{name}": value for name, value in (who | {"topics": topics}).items()}

    def run(admin: KafkaAdminClient) -> bool:
        now = describe_transaction(admin, last.id)
        if not (now and _is_unused(now, last, partitions)):
            return False

        def send(kind: Any, **fields: Any) -> None:
            async def ask() -> Any:
                request = kind(**fields, max_version=_OLD_PROTOCOL)
                return await admin._manager.send(request, node_id=now.coordinator)

            while errors.ConcurrentTransactionsError in (refusals := _errors(admin._manager.run(ask))):
                time.sleep(0.02)
            if refusals:
                raise refusals[0](f"transaction {last.id}")

        send(AddOffsetsToTxnRequest, **who, group_id=group)
        if topics:  # last, since from here on a failure lets the coordinator abort what hangs on them
            send(AddPartitionsToTxnRequest, **adding)
        send(EndTxnRequest, **who, committed=last.committed)
        return True

    return cluster.ask("end a transaction", run)


def _is_unused(now: Transaction, last: Transaction, partitions: Collection[Partition]) -> bool:
    """Whether nothing has happened since `last`, but perhaps the start of `end_again` on these partitions."""
    if now.state == "Ongoing":
        return all(where in partitions or where.topic == _OFFSETS_TOPIC for where in now.partitions)
    return now._replace(coordinator=last.coordinator) == last


def _errors(answer: Any) -> list[Any]:
    by_topic = getattr(answer, "results_by_topic_v3_and_below", None)
    codes = [code for _, results in by_topic for _, code in results] if by_topic else [answer.error_code]
    return [errors.for_code(code) for code in codes if code]
