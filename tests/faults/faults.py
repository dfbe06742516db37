"""The faults. Each `strike` returns only once it has seen its fault happen."""

import signal
from dataclasses import dataclass
from itertools import cycle, islice, product

from confluent_kafka.admin import NewPartitions

from tests.faults import verifier
from tests.faults.cluster import GROUPS, TRANSACTIONS
from tests.faults.fleet import SHARDS, until
from tests.faults.launcher import Trap
from tests.faults.outages import (
    CompactLastRecord,
    CutNetwork,
    KillBrokers,
    KillLeader,
    MovePartitions,
    RollingRestart,
)

# The moments of a commit, in order. The plugin has no transactions, so it has only the first three.
MOMENTS = ("prepared", "half sent", "delivered", "offsets added", "committing", "committed")
WRITES = (("route", "shuffle"), ("fold", "rejections"), ("fold", "state"))
OTHER_WRITES = (("route", "dead-letters"), ("route", "meta"), ("fold", "dead-letters"), ("fold", "updates"))
TIMED_WRITES = (("route", "gather"), ("gather", "shuffle"), ("gather", "tables"), *WRITES)


def spring(trial, trap):
    """Returns the worker that the trap has caught."""
    fleet, victim = trial.fleet, None

    def caught():
        nonlocal victim
        if victim not in fleet.working:
            (victim := trial.chance.choice(fleet.working)).arm(trap)
        fleet.supervise()
        return victim.sprung()

    until(caught, trap)
    return victim


@dataclass
class Kill:
    kind = "SIGKILL at a random moment"

    def strike(self, trial):
        trial.fleet.end(trial.chance.choice(trial.fleet.working))
        trial.fleet.add()


@dataclass
class KillInCommit:
    kind = "SIGKILL in mid-commit"
    stage: str
    role: str
    moment: str

    def strike(self, trial):
        victim = spring(trial, Trap(self.stage, self.moment, self.role))
        assert victim.wait() == -signal.SIGKILL
        trial.fleet.end(victim)
        trial.fleet.add()


@dataclass
class KillInRestore:
    """A newcomer dies with the first keys of a shard loaded."""

    kind = "SIGKILL in mid-restore"
    stage: str = "fold"

    def strike(self, trial):
        fleet = trial.fleet
        until(lambda: len(_superseded(trial)) == SHARDS, "stored state in every shard")
        if full := len(fleet.working) == SHARDS:  # the newcomer must get a shard
            fleet.end(fleet.working[0], signal.SIGTERM)
        victim = None

        def caught():
            nonlocal victim
            if victim not in fleet.working:
                if victim:
                    fleet.end(fleet.working[-1])
                victim = fleet.add(Trap(self.stage, "restoring", "state"))
            fleet.supervise()
            if victim in fleet.working and fleet.positions() and not victim.sprung():
                fleet.end(victim, signal.SIGTERM)  # its shard had no key yet, as in a trial's first seconds
                victim = None
            return victim and victim.sprung()

        until(caught, "a restore")
        assert victim.wait() == -signal.SIGKILL
        fleet.end(victim)
        if full:
            fleet.add()


@dataclass
class JoinAndLeave:
    kind = "a worker joins and another leaves"

    def strike(self, trial):
        trial.fleet.add()
        trial.settle()
        leaver = trial.fleet.working[0]
        assert trial.fleet.end(leaver, signal.SIGTERM) == 0, leaver.log.read_text()[-3000:]


@dataclass
class Pause:
    """It wakes only when others have taken over its partitions and gone past its last step."""

    kind = "paused past the session timeout"
    stage: str
    role: str
    moment: str

    def strike(self, trial):
        fleet = trial.fleet
        victim = spring(trial, Trap(self.stage, self.moment, self.role, signal.SIGSTOP))
        fleet.working.remove(victim)
        trial.settle()
        victim.signal(signal.SIGCONT)
        fleet.working.append(victim)


@dataclass
class FailProduce:
    """The broker refuses one batch of a commit, and takes the others."""

    kind = "a produce fails"
    stage: str
    role: str

    def strike(self, trial):
        before = {process: len(process.log.read_text()) for process in trial.fleet.working}
        victim = spring(trial, Trap(self.stage, "refused", self.role, None))
        noticed = f"{self.stage} starts over"
        until(lambda: noticed in victim.log.read_text()[before.get(victim, 0) :], "the worker to notice")


@dataclass
class AddPartition:
    kind = "input partition added"

    def strike(self, trial):
        trial.partitions[trial.input] += 1
        count = trial.partitions[trial.input]
        trial.admin.create_partitions([NewPartitions(trial.input, count)])[trial.input].result()
        trial.traffic.grow(count)
        until(lambda: trial.traffic.events.partitions == count, "traffic to the new partition")


@dataclass
class KillAllAfterCompaction:
    """Once the cleaner has removed records from every partition of the changelog, only that is left."""

    kind = "all workers killed, changelog compacted"

    def strike(self, trial):
        doomed = until(lambda: len(found := _superseded(trial)) == SHARDS and found, "superseded state")

        def cleaned():
            left = {(partition, offset) for partition, offset, *_ in _changelog(trial)}
            return not left & doomed.items()

        until(cleaned, "the log cleaner")
        for process in (working := list(trial.fleet.working)):
            trial.fleet.end(process)
        for _ in working:
            trial.fleet.add()


def _changelog(trial):
    trial.fleet.supervise()
    return verifier.read(trial.bootstrap, trial.topic("state"))


def _superseded(trial):
    """By partition, the offset of a record whose key has a later one."""
    last, found = {}, {}
    for partition, offset, key, _ in _changelog(trial):
        if (partition, key) in last:
            found.setdefault(partition, last[partition, key])
        last[partition, key] = offset
    return found


def cluster_faults(count, brokers, chance):
    """Every kind that so many brokers allow comes once before any comes again."""
    if brokers == 1:
        return [KillBrokers()] * count
    leaders = (KillLeader(topic) for topic in (GROUPS, TRANSACTIONS, "events", "shuffle", "state"))
    kinds = [*leaders, MovePartitions(), RollingRestart(), KillBrokers(), CompactLastRecord()]
    return list(islice(cycle(chance.sample(kinds, len(kinds))), count))


def schedule(host, count, outages, chance, timed=False):
    """`count` faults that cover every kind, with the cluster's `outages` spread among them in order."""
    moments = MOMENTS[:3] if host.startswith("faust") else MOMENTS
    writes = TIMED_WRITES if timed else WRITES
    places = [(*write, moment) for write, moment in product(writes, moments)]
    if timed:  # a commit is "prepared" at its first record, which route then sends to gather
        places.remove(("route", "shuffle", "prepared"))
    pauses = [place for place in places if place[2] != "committing"]
    # What an agent feeds has no positions of ours, so its route writes nothing to the meta topic.
    others = [each for each in OTHER_WRITES if not timed and (host, each[1]) != ("faust-feed", "meta")]
    families = [
        [KillInCommit(*place) for place in chance.sample(places, len(places))],
        [Pause(*place) for place in chance.sample(pauses, len(pauses))],
        [FailProduce(*write) for write in (*writes, *others)],
        [Kill()],
        [KillInRestore("gather"), KillInRestore()] if timed else [KillInRestore()],
        [JoinAndLeave()],
        [KillAllAfterCompaction()],
        [Kill() if timed else AddPartition()],
        [CutNetwork()],
    ]
    faults = []
    for family, share in zip(families, (34, 18, 12, 8, 8, 6, 4, 4, 6), strict=True):
        faults += [family[i % len(family)] for i in range(-(-count * share // 100))]
    chance.shuffle(faults)
    step = len(faults) / (len(outages) + 1)
    for number in range(len(outages), 0, -1):
        faults.insert(round(number * step), outages[number - 1])
    return faults
