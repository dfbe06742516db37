"""The client interface on kafka-python."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import takewhile
from operator import attrgetter
from socket import IPPROTO_TCP, SO_KEEPALIVE, SOL_SOCKET, TCP_NODELAY
from typing import Any

import msgspec
import numpy as np
from kafka import ConsumerRebalanceListener, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from kafka.structs import OffsetAndMetadata

from stopwise.pipeline.broker import client
from stopwise.pipeline.broker.client import (
    Assignment,
    BrokerGone,
    Committed,
    OffsetLost,
    Partition,
    PartitionedMessages,
    PartitionRecords,
    Refused,
    Unavailable,
    Unreadable,
)
from stopwise.pipeline.broker.deadline import (
    CHECK_SECONDS,
    REQUEST_SECONDS,
    STABLE_SECONDS,
    close_quietly,
    within,
)
from stopwise.pipeline.broker.kafka_python.accumulator import Appender, gzip_quickly, murmur2
from stopwise.pipeline.broker.kafka_python.connections import new_connections
from stopwise.pipeline.broker.kafka_python.fetcher import TimedFetches, read_by_batch
from stopwise.pipeline.broker.security import kafka_python_options, proxy_options
from stopwise.pipeline.config.client_options import Property, properties
from stopwise.pipeline.config.kafka import KafkaSettings

_ORDINARY_RECORDS = 5000  # of one poll, which would overrun its deadline if it parsed more one by one
_REFUSALS = (
    errors.AuthorizationError,
    errors.UnsupportedSaslMechanismError,
    errors.InvalidSessionTimeoutError,
    errors.InvalidTransactionTimeoutError,
    errors.InconsistentGroupProtocolError,
    errors.InvalidReplicationFactorError,
    errors.InvalidTopicError,
    errors.PolicyViolationError,
    errors.InvalidConfigurationError,
    errors.KafkaConfigurationError,
    errors.UnsupportedCodecError,
)


def failure(error: Exception) -> client.KafkaFailure:
    if isinstance(error, errors.OffsetOutOfRangeError | errors.LogTruncationError):
        return OffsetLost(str(error))
    return (Refused if isinstance(error, _REFUSALS) else Unavailable)(str(error))


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except (errors.KafkaError, OSError) as error:
        raise failure(error) from None


def common_options(settings: KafkaSettings) -> dict[str, Any]:
    return kafka_python_options(settings) | {
        **proxy_options(settings),
        "client_id": "stopwise",
        "reconnect_backoff_max_ms": 1000,
        "retry_backoff_ms": 20,
        "bootstrap_timeout_ms": REQUEST_SECONDS * 1000,
        "socket_options": [(IPPROTO_TCP, TCP_NODELAY, 1), (SOL_SOCKET, SO_KEEPALIVE, 1)],
    }


def given_options(settings: KafkaSettings, kind: Any) -> dict[str, Any]:
    """Those of [kafka.options] that this kind of client has."""
    given: dict[str, Any] = {
        name.replace(".", "_"): value for name, value in properties(settings.options).items()
    }
    if given.get("compression_type") == "none":
        given["compression_type"] = None
    return {
        name: _typed(name, value, kind.DEFAULT_CONFIG[name])
        for name, value in given.items()
        if name in kind.DEFAULT_CONFIG
    }


def _typed(name: str, value: Any, default: Any) -> Any:
    """Properties are often written as text, which only librdkafka converts."""
    if default is not None and not isinstance(default, Property):
        raise Refused(f"`options`: kafka-python takes {name} only from Python")
    if isinstance(default, int | float) or name.endswith("_bytes"):
        try:
            return msgspec.convert(value, bool if isinstance(default, bool) else int, strict=False)
        except msgspec.ValidationError as error:
            raise Refused(f"`options`: {name.replace('_', '.')}: {error}") from None
    return value


class KafkaPythonClient(client.Client):
    name = "kafka-python"

    def __init__(self, settings: KafkaSettings) -> None:
        super().__init__(settings)
        known = KafkaProducer.DEFAULT_CONFIG | KafkaConsumer.DEFAULT_CONFIG
        if unknown := [name for name in properties(settings.options) if name.replace(".", "_") not in known]:
            raise Refused(f"`options`: kafka-python has no {', '.join(unknown)}")

    def reader(self) -> client.Reader:
        # The library copies an answer several times, and a larger one would get fresh pages for each copy.
        consumer = self._consumer({"fetch_max_bytes": 4 << 20}, kafka_client=new_connections)
        return _Reader(consumer, given_options(self.settings, KafkaConsumer))

    def member(self, group: str, topics: Sequence[str], client_id: str = "stopwise") -> client.Member:
        session_ms = int(self.settings.session_seconds * 1000)
        consumer = self._consumer(
            {"heartbeat_interval_ms": min(session_ms // 5, 1000), "metadata_max_age_ms": session_ms},
            group_id=group,
            client_id=client_id,
            partition_assignment_strategy=(RoundRobinPartitionAssignor,),
            session_timeout_ms=session_ms,
        )
        try:
            return _Member(consumer, topics)
        except client.KafkaFailure:
            close_quietly(consumer.close)
            raise

    def writer(
        self,
        transactional_id: str | None = None,
        timeout: float = 30,
        sizes: client.Sizes = client.USUAL_SIZES,
        gzip: bool = False,
    ) -> client.Writer:
        timeout_ms = int(timeout * 1000)
        options: dict[str, Any] = common_options(self.settings) | {
            "metrics_enabled": False,
            "request_timeout_ms": timeout_ms,
            "linger_ms": 5,
            "max_block_ms": max(timeout_ms, REQUEST_SECONDS * 1000),
            "max_request_size": max(sizes),
            "batch_size": sizes.batch // 4,
            "compression_type": "gzip" if gzip else None,
        }
        options |= given_options(self.settings, KafkaProducer)
        try:
            with translated():
                producer = KafkaProducer(
                    **options,
                    allow_auto_create_topics=False,
                    transactional_id=transactional_id,
                    transaction_timeout_ms=timeout_ms,
                    delivery_timeout_ms=options["request_timeout_ms"] + options["linger_ms"],
                )
        except (AssertionError, ValueError) as error:
            raise Refused(f"`options`: {error}") from None
        # One setting bounds both a record and a request, but only a lone record may be that large.
        producer._sender.config["max_request_size"] = min(options["max_request_size"], client.REQUEST_BYTES)
        if options["compression_type"] == "gzip":
            gzip_quickly(producer)
        writer = _Writer(producer, timeout)
        if transactional_id:
            try:
                with translated():
                    producer.init_transactions()
            except client.KafkaFailure:
                writer.close()
                raise
        return writer

    def _consumer(self, defaults: dict[str, Any], **fixed: Any) -> KafkaConsumer:
        with translated():
            return KafkaConsumer(
                **common_options(self.settings)
                | {"metrics_enabled": False}
                | defaults
                | given_options(self.settings, KafkaConsumer)
                | fixed,
                allow_auto_create_topics=False,
                enable_auto_commit=False,
                auto_offset_reset="none",
                isolation_level="read_committed",
            )


def _runs(polled: list[Any]) -> Iterator[PartitionRecords]:
    """What `poll` gave for one partition: the stand-ins of `read_by_batch`, or ordinary records."""
    at = 0
    while at < len(polled):
        if not isinstance(run := polled[at], PartitionRecords):
            records = list(takewhile(lambda each: not isinstance(each, PartitionRecords), polled[at:]))
            offsets, timestamps, *others = (
                list(map(attrgetter(name), records))
                for name in ("offset", "timestamp", "value", "key", "headers")
            )
            timestamps = [-1 if stamp is None else stamp for stamp in timestamps]  # format 0 has none
            run = PartitionRecords(np.array(offsets, np.int64), np.array(timestamps, np.int64), *others)
        at += len(run.offsets)
        yield run


class _Reader(client.Reader):
    def __init__(self, consumer: KafkaConsumer, given: Mapping[str, Any]) -> None:
        read_by_batch(consumer)
        self._consumer, self._fetches = consumer, TimedFetches(consumer, given)
        self._known: dict[Partition, int] = {}
        self._unreadable: Unreadable | None = None  # raised once the records before it are handed out

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        self.pause(())
        self._known, self._unreadable = dict(offsets), None
        with translated():
            self._consumer.assign([TopicPartition(*where) for where in offsets])
            for where, offset in offsets.items():
                self._consumer.seek(TopicPartition(*where), offset)

    def pause(self, partitions: Iterable[Partition]) -> None:
        before, self.paused = self.paused, frozenset(partitions).intersection(self._known)
        self._consumer.pause(*(TopicPartition(*where) for where in self.paused - before))
        self._consumer.resume(*(TopicPartition(*where) for where in before - self.paused))

    def read(self, limit: int, wait: float, values_only: bool = False, idle: float = 0.0) -> client.Messages:
        if self._unreadable:
            raise self._unreadable
        runs: list[tuple[Partition, PartitionRecords]] = []
        fetches, most = self._fetches, _ORDINARY_RECORDS
        fetches.begin(idle or wait, eager=bool(idle) or limit == 1)
        if not self._known:
            time.sleep(idle or wait)
        while self._known and limit > 0 and not fetches.over:
            try:
                polled = fetches.poll(min(limit, most))
            except Exception as error:
                self._unreadable = self._explain(error)
                break
            for where, records in polled.items():
                runs += [(Partition(*where), run) for run in _runs(records)]
                limit -= len(records)
                most = limit if isinstance(records[-1], PartitionRecords) else _ORDINARY_RECORDS
            if idle and polled:
                idle = 0.0
                fetches.begin(wait, eager=False)
        return PartitionedMessages(runs)

    def _explain(self, error: Exception) -> Unreadable:
        """Raises unless the error came from unpacking a batch, where each codec has its own."""
        unpacking = self._consumer._fetcher._next_partition_records
        damaged = isinstance(error, errors.CorruptRecordError | errors.UnsupportedCodecError)
        if unpacking and (damaged or not isinstance(error, errors.KafkaError)):
            return Unreadable(Partition(*unpacking.topic_partition), unpacking.next_fetch_offset, str(error))
        with translated():
            raise error

    def positions(self) -> dict[Partition, int]:
        self._known |= self._fetches.positions(self._known)
        return dict(self._known)

    def close(self) -> None:
        close_quietly(lambda: self._consumer.close(timeout_ms=1500))


class _Member(client.Member, ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, consumer: KafkaConsumer, topics: Sequence[str]) -> None:
        self._consumer = consumer
        self._assignment: Assignment | None = None
        consumer.subscribe(list(topics), listener=self)
        with translated():
            for topic in topics:  # else the group's first assignment is empty
                within(REQUEST_SECONDS, "describe a topic", partial(consumer.partitions_for_topic, topic))

    def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        group_metadata = self._consumer.group_metadata()
        # Brokers do not fence a commit that names no member, as after a session has lapsed.
        if group_metadata.member_id:
            self._assignment = Assignment(
                tuple(sorted(Partition(*each) for each in assigned)), group_metadata
            )

    def on_partitions_revoked(self, revoked: set[TopicPartition]) -> None:
        self._assignment = None

    def assignment(self) -> Assignment | None:
        # The public `poll` also fetches, and forgets a join that ends between two calls, so that short
        # polls rebalance for ever. This returns as soon as the group is settled.
        with translated():
            self._consumer._coordinator.poll(timeout_ms=30_000)
        return self._assignment

    def committed(self, partitions: Sequence[Partition]) -> dict[Partition, Committed]:
        found = {}
        with translated():
            for where in partitions:
                if at := self._consumer.committed(
                    TopicPartition(*where), metadata=True, timeout_ms=STABLE_SECONDS * 1000
                ):
                    found[where] = Committed(at.offset, (at.metadata or "").rstrip("\0"))
        return found

    def close(self) -> None:
        close_quietly(lambda: self._consumer.close(autocommit=False, timeout_ms=1500))


class _Writer(client.Writer):
    def __init__(self, producer: KafkaProducer, timeout: float) -> None:
        self._producer, self._appender = producer, Appender(producer)
        self._timeout = timeout
        self._sent: list[Any] = []
        self._unflushed = 0
        self._brokers: set[int] = set()  # all that it has known
        self._partitions: dict[str, int] = {}  # how many each topic has, until the next flush

    def send(self, topic: str, value: bytes | None, key: bytes | None = None, partition: int = -1) -> None:
        try:
            if partition < 0 and key is not None:
                if topic not in self._partitions:
                    self._partitions[topic] = len(self._producer.partitions_for(topic))
                partition = murmur2(key) % self._partitions[topic]
            if not self._appender.append(topic, partition, key, value):
                self._sent.append(
                    self._producer.send(topic, value, key, None, None if partition < 0 else partition)
                )
        except errors.KafkaError as error:
            raise failure(error) from None
        self._unflushed += 1
        if self._unflushed >= 20_000:  # its buffer has no bound of its own
            self.flush()

    def flush(self) -> None:
        sent, self._sent, self._unflushed, self._partitions = self._sent, [], 0, {}
        self._brokers |= self._list_brokers()
        with translated():
            self._await_batches()
            for delivery in sent:
                if not delivery.succeeded():
                    delivery.get(self._timeout)
        if not self._appender.delivered():
            raise Unavailable(
                "a batch was not delivered whole; has a topic's max.message.bytes been lowered?"
            )

    def _await_batches(self) -> None:
        """A batch waits until the coordinator has added its partition to the transaction."""
        deadline = time.monotonic() + self._timeout + 1
        while True:
            try:
                self._producer.flush(CHECK_SECONDS)
                return
            except errors.KafkaTimeoutError:
                if time.monotonic() > deadline:
                    raise
                self._require_brokers()

    def begin(self) -> None:
        with translated():
            self._producer.begin_transaction()

    def commit(self, offsets: Mapping[Partition, Committed], assignment: Assignment | None) -> None:
        deadline = time.monotonic() + self._timeout + 2
        self.flush()

        def conclude() -> None:
            if assignment:
                # confluent-kafka ends its metadata with a NUL, and reads past the end of any that lacks one.
                positions = {
                    TopicPartition(*where): OffsetAndMetadata(offset, metadata + "\0", -1)
                    for where, (offset, metadata) in offsets.items()
                }
                self._producer.send_offsets_to_transaction(positions, assignment.group_metadata)
            self._producer.commit_transaction()

        with translated():  # both wait without limit, even for a request that the sender has dropped
            within(max(deadline - time.monotonic(), 2), "commit", conclude, self._require_brokers)

    def _require_brokers(self) -> None:
        """The library keeps trying a coordinator that is down."""
        BrokerGone.check(self._brokers, self._list_brokers())
        self._producer._metadata.request_update()

    def _list_brokers(self) -> set[int]:
        return {each.node_id for each in self._producer._metadata.brokers()}

    def close(self) -> None:
        # Closing flushes first and gives up if that fails, so a stuck sender is stopped by hand.
        try:
            self._producer.close(timeout=0)
        except errors.KafkaError:
            self._producer._sender.force_close()
