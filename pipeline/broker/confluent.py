"""The client interface on confluent-kafka (librdkafka)."""

import logging
import time
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import filterfalse, islice, takewhile
from operator import is_not, itemgetter
from typing import Any

import numpy as np
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from stopwise.operators.core import Ints
from stopwise.pipeline.broker import client
from stopwise.pipeline.broker.client import (
    Assignment,
    BrokerGone,
    Committed,
    Headers,
    OffsetLost,
    Partition,
    Refused,
    Unavailable,
    Unreadable,
)
from stopwise.pipeline.broker.deadline import REQUEST_SECONDS, STABLE_SECONDS, close_quietly, within
from stopwise.pipeline.broker.security import confluent_options
from stopwise.pipeline.config.client_options import properties

log = logging.getLogger("stopwise.librdkafka")

_CHUNK = 1000
_LISTING_SECONDS = 5  # between looks at which brokers there are
_STRIDE, _DENSE_MS = 16, 100  # timestamps so many records and so little time apart stand for those between
_ALIASES = {"compression.codec": "compression.type"}
_UNREADABLE = {KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._NOT_IMPLEMENTED}
# As when a token is renewed. The library tries again, and a `Cluster` tells if the credentials are hopeless.
_RETRIED = {KafkaError._AUTHENTICATION, KafkaError.SASL_AUTHENTICATION_FAILED}
_REFUSALS = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
    KafkaError._INVALID_ARG,
}


def _failure(error: KafkaError) -> client.KafkaFailure:
    if error.code() == KafkaError._AUTO_OFFSET_RESET:
        return OffsetLost(error.str())
    return (Refused if error.code() in _REFUSALS else Unavailable)(error.str())


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        raise _failure(error.args[0]) from None
    except SystemError as error:
        # The binding raises a fatal error, such as being fenced, and may run more callbacks on top of it.
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if not isinstance(cause, KafkaException):
            raise
        raise _failure(cause.args[0]) from None


class ConfluentClient(client.Client):
    name = "confluent-kafka"

    def reader(self) -> client.Reader:
        return _Reader(
            self._consumer(
                self.settings.group,  # librdkafka demands one, but a reader neither joins it nor commits
                {
                    "enable.partition.eof": True,
                    "auto.offset.reset": "error",
                    "fetch.wait.max.ms": 100,
                    "fetch.queue.backoff.ms": 10,  # the default stalls a backlog for a second at a time
                    "receive.message.max.bytes": client.LARGEST_BATCH,
                    "check.crcs": True,
                    "queued.max.messages.kbytes": 32 << 10,
                }
                | self._given(),
            )
        )

    def member(self, group: str, topics: Sequence[str], client_id: str = "stopwise") -> client.Member:
        session_ms = int(self.settings.session_seconds * 1000)
        options = {
            "partition.assignment.strategy": "roundrobin",
            "session.timeout.ms": session_ms,
            "heartbeat.interval.ms": min(session_ms // 5, 1000),
            "topic.metadata.refresh.interval.ms": session_ms,
        }
        return _Member(self._consumer(group, options | self._given() | {"client.id": client_id}), topics)

    def writer(
        self,
        transactional_id: str | None = None,
        timeout: float = 30,
        sizes: client.Sizes = client.USUAL_SIZES,
        gzip: bool = False,
    ) -> client.Writer:
        options = self._options() | {
            "enable.idempotence": True,
            "partitioner": "murmur2_random",
            "message.max.bytes": max(sizes),
            "batch.size": sizes.batch // 2,
            "message.timeout.ms": int(timeout * 1000),
            "delivery.report.only.error": True,
            "queue.buffering.max.kbytes": 64 << 10,
        }
        if transactional_id:
            options |= {"transactional.id": transactional_id, "transaction.timeout.ms": int(timeout * 1000)}
        if gzip:
            options |= {"compression.type": "gzip", "compression.level": 1}
        return _Writer(options | self._given(), timeout)

    def _given(self) -> dict[str, Any]:
        return {_ALIASES.get(name, name): value for name, value in properties(self.settings.options).items()}

    def _options(self) -> dict[str, Any]:
        return confluent_options(self.settings) | {
            "client.id": "stopwise",
            "logger": log,
            "allow.auto.create.topics": False,
            "reconnect.backoff.max.ms": 1000,
            "retry.backoff.ms": 20,
            "socket.keepalive.enable": True,
            "socket.connection.setup.timeout.ms": REQUEST_SECONDS * 1000,
            "enable.metrics.push": False,
        }

    def _consumer(self, group: str, options: dict[str, Any]) -> Consumer:
        manual = {"enable.auto.commit": False, "enable.auto.offset.store": False}
        committed = {"isolation.level": "read_committed", "fetch.max.bytes": 8 << 20}
        # The newer protocol moves single partitions, where a `Member` must lose all of them at a rebalance.
        membership = {"group.id": group, "group.protocol": "classic"}
        with _translated():
            return Consumer(self._options() | manual | committed | membership | options)


class _Messages(client.Messages):
    """Built a chunk at a time, so that each pass over the messages finds them in the CPU's cache."""

    def __init__(self, topics: list[str], values_only: bool) -> None:
        self.values: list[bytes | None] = []
        self._messages: list[Any] = []
        self._keep = not values_only
        self._topics: dict[Any, int] = {topic: index for index, topic in enumerate(topics)}
        self._codes: list[Ints] = []  # for each record's topic and partition
        self._offsets: list[Ints] = []
        self._rough: list[Ints] = []

    def __len__(self) -> int:
        return len(self.values)

    def add(self, messages: list[Any]) -> None:
        if not messages:
            return
        self.values += map(Message.value, messages)
        codes = _numbers(map(Message.partition, messages))
        if len(self._topics) > 1:
            topics = _numbers(map(self._topics.__getitem__, map(Message.topic, messages)))
            codes = codes * len(self._topics) + topics
        self._codes.append(codes)
        # A backlog comes in long runs of one partition, which need not be asked record by record.
        one_run, first, last = (codes == codes[0]).all(), messages[0].offset(), messages[-1].offset()
        unbroken = one_run and last - first == len(messages) - 1
        self._offsets.append(
            np.arange(first, last + 1) if unbroken else _numbers(map(Message.offset, messages))
        )
        if self._keep:
            self._messages += messages
        else:
            self._rough.append(_rough_timestamps(messages) if one_run else _timestamps(messages))

    def finish(self) -> None:
        self.offsets, codes, topics = _joined(self._offsets), _joined(self._codes), list(self._topics)
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        lengths = np.diff(starts, append=len(codes)).tolist()
        places = (
            Partition(topics[code % len(topics)], code // len(topics)) for code in codes[starts].tolist()
        )
        self.partition_counts = list(zip(places, lengths, strict=True))

    def keys(self) -> list[bytes | None]:
        return list(map(Message.key, self._messages))

    def headers(self) -> list[Headers | None]:
        return list(map(Message.headers, self._messages))  # type: ignore[arg-type]

    def timestamps(self) -> Ints:
        return _timestamps(self._messages) if self._keep else _joined(self._rough)


def _joined(pieces: list[Ints]) -> Ints:
    return np.concatenate(pieces) if pieces else np.empty(0, np.int64)


def _numbers(numbers: Iterable[Any]) -> Ints:
    return np.frombuffer(array("q", list(numbers)), np.int64)


def _timestamps(messages: list[Any]) -> Ints:
    return _numbers(map(itemgetter(1), map(Message.timestamp, messages)))


def _rough_timestamps(run: list[Any]) -> Ints:
    sample = _timestamps([*run[::_STRIDE], run[-1]])
    if np.abs(np.diff(sample)).max() > _DENSE_MS:
        return _timestamps(run)
    places = np.arange(len(run))
    return np.interp(places, np.append(places[::_STRIDE], places[-1]), sample).astype(np.int64)


class _Reader(client.Reader):
    def __init__(self, consumer: Consumer) -> None:
        self._consumer = consumer
        self._known: dict[Partition, int] = {}
        self._unreadable: Unreadable | None = None  # raised once the records before it are handed out
        self._topics: list[str] = []

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        if self._unreadable:  # errors that followed it would outlive the assignment, where records do not
            with _translated():
                self._consumer.unassign()
                while self._consumer.consume(_CHUNK, 0.2):
                    pass
        self._known, self.paused, self._unreadable = dict(offsets), frozenset(), None
        self._topics = sorted({where.topic for where in offsets})
        with _translated():
            self._consumer.assign([TopicPartition(*where, offset) for where, offset in offsets.items()])

    def pause(self, partitions: Iterable[Partition]) -> None:
        # The library's own `resume` goes on from its own position, which is unset until a record is read.
        before, self.paused = self.paused, frozenset(partitions).intersection(self._known)
        with _translated():
            if stopped := self.paused - before:
                self._consumer.incremental_unassign([TopicPartition(*where) for where in stopped])
            if resumed := before - self.paused:
                self._consumer.incremental_assign([TopicPartition(*p, self._known[p]) for p in resumed])

    def read(self, limit: int, wait: float, values_only: bool = False, idle: float = 0.0) -> client.Messages:
        if self._unreadable:
            raise self._unreadable
        batch, deadline = _Messages(self._topics, values_only), time.monotonic() + (left := idle or wait)
        while True:
            with _translated():
                most = 1 if idle else min(limit - len(batch), _CHUNK)
                messages: list[Any] = self._consumer.consume(most, left)
            if events := list(filter(Message.error, messages)):
                messages = self._records_among(messages, events)
            batch.add(messages)
            if idle and messages:
                idle, deadline = 0.0, time.monotonic() + wait
            if self._unreadable or len(batch) >= limit or (left := deadline - time.monotonic()) < 0.001:
                break
        batch.finish()
        # Positions come from the records handed out, since the library's own can outlive an assignment.
        for where, offset in batch.next_offsets().items():
            self._advance(where, offset)
        return batch

    def _records_among(self, messages: list[Any], events: list[Any]) -> list[Any]:
        for event in events:
            where, error = Partition(event.topic(), event.partition()), event.error()
            if error.code() == KafkaError._PARTITION_EOF:
                self._advance(where, event.offset())
            elif error.code() in _UNREADABLE and where in self._known:
                self._unreadable = Unreadable(
                    where, max(event.offset() or 0, self._known[where]), error.str()
                )
                messages = list(takewhile(partial(is_not, event), messages))
                break
            elif error.code() not in _RETRIED:
                raise _failure(error)
        return list(filterfalse(Message.error, messages))

    def positions(self) -> dict[Partition, int]:
        return dict(self._known)

    def _advance(self, where: Partition, offset: int) -> None:
        self._known[where] = max(self._known[where], offset)

    def close(self) -> None:
        close_quietly(self._consumer.close)


class _Member(client.Member):
    def __init__(self, consumer: Consumer, topics: Sequence[str]) -> None:
        self._consumer = consumer
        self._assignment: Assignment | None = None
        consumer.subscribe(list(topics), on_assign=self._assigned, on_revoke=self._revoked)

    def _assigned(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        group_metadata = consumer.consumer_group_metadata()
        # Brokers do not fence a commit that names no member, as after a session has lapsed.
        if consumer.memberid():
            ours = sorted(Partition(each.topic, each.partition) for each in partitions)
            self._assignment = Assignment(tuple(ours), group_metadata)
        consumer.assign([])

    def _revoked(self, *_: object) -> None:
        self._assignment = None

    def assignment(self) -> Assignment | None:
        with _translated():
            event = self._consumer.poll(0 if self._assignment else 0.05)
        if event is not None and (error := event.error()) and error.code() not in _RETRIED:
            raise _failure(error)
        return self._assignment

    def committed(self, partitions: Sequence[Partition]) -> dict[Partition, Committed]:
        if not partitions:
            return {}
        with _translated():
            found = self._consumer.committed(
                [TopicPartition(*where) for where in partitions], timeout=STABLE_SECONDS
            )
        for each in found:
            if each.error:
                raise _failure(each.error)
        return {
            Partition(each.topic, each.partition): Committed(each.offset, _metadata(each))
            for each in found
            if each.offset >= 0
        }

    def close(self) -> None:
        close_quietly(self._consumer.close)


def _metadata(committed: TopicPartition) -> str:
    try:
        return committed.metadata or ""
    except UnicodeDecodeError:  # another tool's
        return ""


class _Writer(client.Writer):
    def __init__(self, options: dict[str, Any], timeout: float) -> None:
        self._timeout = timeout
        self._errors: list[KafkaError] = []
        self._topics: set[str] = set()
        self._brokers: set[int] = set()  # all that it has known
        self._next_listing = 0.0
        errors = self._errors  # a bound method would tie the producer's life to the garbage collector
        with _translated():
            self._producer = Producer(options | {"on_delivery": lambda error, _: errors.append(error)})
            if "transactional.id" in options:
                self._producer.init_transactions(max(timeout, REQUEST_SECONDS))

    def send(self, topic: str, value: bytes | None, key: bytes | None = None, partition: int = -1) -> None:
        try:
            if topic not in self._topics:
                self._topics.add(topic)
                found = self._producer.list_topics(topic, self._timeout)  # or that would take a second
                self._brokers.update(found.brokers)
            self._producer.produce(topic, value, key, partition)
        except BufferError:
            self.flush()
            self.send(topic, value, key, partition)
        except KafkaException as error:
            raise _failure(error.args[0]) from None

    def flush(self) -> None:
        with _translated():
            waiting = self._producer.flush(self._timeout + 1)
        if self._errors:
            raise _failure(self._errors[0])
        if waiting:
            raise Unavailable(f"{waiting} records were not delivered in time")

    def poll(self) -> None:
        with _translated():
            self._producer.poll(0)

    def begin(self) -> None:
        with _translated():
            self._producer.begin_transaction()

    def commit(self, offsets: Mapping[Partition, Committed], assignment: Assignment | None) -> None:
        deadline = time.monotonic() + self._timeout + 2
        self.flush()
        producer = self._producer

        def conclude() -> None:
            if assignment:
                positions = [TopicPartition(*where, *committed) for where, committed in offsets.items()]
                producer.send_offsets_to_transaction(positions, assignment.group_metadata, self._timeout)
            producer.commit_transaction(self._timeout)

        with _translated():  # librdkafka can wait for ever for a coordinator that has restarted
            within(max(deadline - time.monotonic(), 2), "commit", conclude, self._require_brokers)
        if time.monotonic() > self._next_listing:
            self._brokers |= self._list_brokers()
            self._next_listing = time.monotonic() + _LISTING_SECONDS

    def _require_brokers(self) -> None:
        """librdkafka never looks for another coordinator of the group while its own is down."""
        BrokerGone.check(self._brokers, self._list_brokers())

    def _list_brokers(self) -> set[int]:
        """Empty if Kafka does not say at once."""
        with suppress(KafkaException):
            for topic in islice(self._topics, 1):
                return set(self._producer.list_topics(topic, 1).brokers)
        return set()

    def close(self) -> None:
        with suppress(KafkaException):
            self._producer.purge()
        close_quietly(lambda: delattr(self, "_producer"))
