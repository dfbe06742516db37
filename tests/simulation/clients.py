"""The client interface on the Kafka in memory. Each request takes time, and a trap may spring in it."""

import zlib

import numpy as np
from greenlet import getcurrent
from kafka import errors

from stopwise.pipeline import broker
from stopwise.pipeline.broker import BrokerGone, OffsetLost, Partition, Unavailable
from stopwise.pipeline.broker.client import USUAL_SIZES, Closing, PartitionedMessages, PartitionRecords
from stopwise.pipeline.broker.cluster import Topic
from stopwise.pipeline.hosts.distributed.environment import Environment
from tests.simulation.kafka import Transaction

_IDLE_SECONDS = 0.06  # at least, for a read that finds nothing: idle steps would be most of a run


class Network:
    """The way from one process to Kafka."""

    def __init__(self, kafka, process):
        self.kafka, self.process = kafka, process
        self.trap = None  # called with the task, the moment and the topics' roles; true if it springs
        self.cut_until = 0.0

    def environment(self):
        return Environment(self.process, lambda settings: Client(settings, self), lambda _: Cluster(self))

    @property
    def silent_since(self):
        cut = self.kafka.scheduler.now < self.cut_until
        return self._cut_at if cut else self.process.silent_since

    def cut(self, seconds):
        self._cut_at = self.kafka.scheduler.now
        self.cut_until = self._cut_at + seconds

    def request(self, seconds=0.0):
        self.process.sleep(seconds + self.kafka.chance.expovariate(500))
        if self.kafka.scheduler.now < max(self.kafka.down_until, self.cut_until):
            self.process.sleep(0.3)
            raise Unavailable("no answer")

    def reach(self, moment, topics):
        """Whether a trap has sprung that lets the process go on."""
        sprung = self.trap and self.trap(getcurrent().name, moment, {t.rpartition(".")[2] for t in topics})
        self.process.check()
        return sprung


class Cluster(Closing):
    def __init__(self, network):
        self._network, self._kafka = network, network.kafka
        while True:  # the real one waits for `connect_seconds`
            try:
                network.request()
                return
            except Unavailable:
                pass

    def close(self):
        pass

    def ask(self, what, call, seconds=None):
        self._network.request()
        return call(_NothingHangs())

    def describe(self, topic):
        count = len(self.partitions(topic))
        return Topic(count, f"id of {topic}") if count else None

    def partitions(self, topic):
        self._network.request()
        return self._kafka.partitions(topic)

    def ensure(self, topics):
        self._network.request()
        for topic, (partitions, configs) in topics.items():
            if topic not in self._kafka.sizes:
                self._kafka.create(topic, partitions, configs)

    def configs(self, topic):
        self._network.request()
        return {name: str(value) for name, value in self._kafka.configs[topic].items()}

    def starts(self, partitions):
        return self._offsets(partitions, "start")

    def ends(self, partitions, stable=False):
        return self._offsets(partitions, "stable" if stable else "end")

    def _offsets(self, partitions, which):
        partitions = list(partitions)
        self._network.request()
        found = {where: getattr(self._kafka.logs[where], which) for where in partitions}
        self._network.request()  # so the answer may be out of date
        return found

    def trim(self, before):
        self._network.request()
        for where, offset in before.items():
            self._kafka.logs[where].trim(offset)

    def committed(self, group):
        self._network.request()
        return {where: each.offset for where, each in self._kafka.groups[group].offsets.items()}

    def client_ids(self, group):
        self._network.request()
        return {member.client_id for member in self._kafka.groups[group].members}


class _NothingHangs:
    """This Kafka drops no markers. Their repair is tested on the real one."""

    def describe_producers(self, partitions):
        return {}

    def describe_transactions(self, ids):
        raise errors.TransactionalIdNotFoundError


class Client(broker.Client):
    name = "a simulated client"

    def __init__(self, settings, network):
        super().__init__(settings)
        self._network = network

    def reader(self):
        return Reader(self._network)

    def member(self, group, topics, client_id="stopwise"):
        return Member(self._network, group, topics, client_id)

    def writer(self, transactional_id=None, timeout=30, sizes=USUAL_SIZES, gzip=False):
        return Writer(self._network, transactional_id, timeout)


class Reader(broker.Reader):
    def __init__(self, network):
        self._network, self._positions = network, {}

    def close(self):
        pass

    def assign(self, offsets):
        self._positions, self.paused = dict(offsets), frozenset()

    def pause(self, partitions):
        self.paused = frozenset(partitions)

    def positions(self):
        return dict(self._positions)

    def visible(self, log, start):
        """The records from `start` on, and the position after them."""
        end = max(log.stable, start)
        return [each for each in log.between(start, end) if not each.aborted], end

    def _has_records(self):
        logs = self._network.kafka.logs
        return any(at < logs[where].end for where, at in self._positions.items())

    def read(self, limit, wait, values_only=False, idle=0.0):
        network, logs, found = self._network, self._network.kafka.logs, []
        network.process.poll(self._has_records, idle, _IDLE_SECONDS)
        network.request(wait if idle or self._has_records() else max(wait, _IDLE_SECONDS))
        for where, at in self._positions.items():
            if not logs[where].start <= at <= logs[where].end:
                raise OffsetLost(f"{where} has no offset {at}")
            if at == logs[where].end or where in self.paused:
                continue
            records, end = self.visible(logs[where], at)
            chance = network.kafka.chance
            most = min(limit, chance.randrange(len(records) + 1) if chance.random() < 0.2 else limit)
            self._positions[where] = records[most].offset if most < len(records) else end
            if records := records[:most]:
                offsets, stamps, keys, values, _ = map(list, zip(*records, strict=True))
                columns = np.array(offsets), np.array(stamps), values, keys, [None] * len(keys)
                found.append((where, PartitionRecords(*columns)))
                limit -= len(records)
        if found and network.reach("read", [where.topic for where, _ in found]):
            raise Unavailable("the connection broke")
        return PartitionedMessages(found)


class Member(broker.Member):
    def __init__(self, network, group, topics, client_id):
        self._network, self._group = network, network.kafka.groups[group]
        self.topics, self.client_id, self._assignment = topics, client_id, None

    @property
    def silent_since(self):
        return self._network.silent_since

    @property
    def must_join(self):
        group = self._group
        group.tend()
        current = self._assignment and group.members.get(self) is self._assignment
        return not current or group.rebalancing_since is not None

    def assignment(self):
        """A heartbeat brings the news of a rebalance, so a member may go on for a while without it."""
        if self._assignment and (not self.must_join or self._network.kafka.chance.random() < 0.5):
            return self._assignment
        return self.join()

    def join(self):
        group, joined = self._group, not self._assignment and self in self._group.members
        self._assignment = None
        self._network.request(0.1 if joined else 0)
        if not joined or self not in group.members or group.rebalancing_since is not None:
            group.join(self)
        group.tend()
        self._assignment = group.members.get(self)
        return self._assignment

    def committed(self, partitions):
        self._network.request()
        while any(where in offsets for offsets in self._group.open.values() for where in partitions):
            self._network.request(0.1)
        return {where: self._group.offsets[where] for where in partitions if where in self._group.offsets}

    def close(self):
        if self.silent_since is None:
            self._group.leave(self)
        else:  # nobody hears its goodbye, and it sends no more heartbeats
            self._network = _Gone(self.silent_since)


class _Gone:
    def __init__(self, silent_since):
        self.silent_since = silent_since


class Writer(broker.Writer):
    def __init__(self, network, transactional_id, timeout):
        self._network, self._kafka, self._id, self._timeout = (
            network,
            network.kafka,
            transactional_id,
            timeout,
        )
        self._waiting, self._topics, self._transaction = [], set(), None
        if transactional_id:
            network.request()
            if (former := self._kafka.producers.get(transactional_id)) and former._transaction:
                self._kafka.end(former._transaction, commit=False)
                self._await_markers(former._transaction)
            self._kafka.producers[transactional_id] = self

    def close(self):
        pass

    def begin(self):
        self._await_markers(self._transaction)
        self._transaction = transaction = Transaction()
        self._kafka.scheduler.later(self._timeout, lambda: self._kafka.end(transaction, commit=False))

    def _await_markers(self, transaction):
        while transaction and transaction.awaiting:
            self._network.request()

    def send(self, topic, value, key=None, partition=-1):
        if partition < 0:
            partition = zlib.crc32(key or b"") % self._kafka.sizes[topic]
        self._waiting.append((Partition(topic, partition), key, value))

    def flush(self):
        """Each partition gets its records in order, but the partitions get theirs at different moments."""
        waiting, self._waiting, chance = self._waiting, [], self._kafka.chance
        self._topics = {where.topic for where, *_ in waiting}
        if not waiting:
            return
        self._fail_at("prepared")
        refused = chance.choice(waiting) if self._network.reach("refused", self._topics) else None
        partitions = sorted({where for where, *_ in waiting})
        chance.shuffle(partitions)
        waiting.sort(key=lambda each: partitions.index(each[0]))
        middle = chance.randrange(len(waiting) + 1)
        for part, moment in ((waiting[:middle], "half sent"), (waiting[middle:], "delivered")):
            self._request()
            for record in part:
                if record is not refused:
                    self._kafka.append(*record, self._transaction)
            self._fail_at(moment)
        if refused:
            raise Unavailable("a record was refused")

    def commit(self, offsets, assignment):
        self.flush()
        if offsets:
            self._request()
            self._kafka.add_offsets(self._transaction, offsets, assignment.group_metadata)
            self._fail_at("offsets added")
        self._request()
        self._kafka.end(self._transaction, commit=True)
        self._fail_at("committed")
        self._network.request()

    def _request(self):
        self._network.request()
        if self._id and (self._kafka.producers[self._id] is not self or self._transaction.committed is False):
            raise Unavailable("fenced: the transaction has timed out")

    def _fail_at(self, moment):
        if self._network.reach(moment, self._topics):
            failure = BrokerGone if moment in ("delivered", "offsets added") else Unavailable
            raise failure(f"the connection broke when the commit was {moment}")
