"""The faults of the cluster, which strike every trial at once, and of the network."""

import signal
import time
from dataclasses import dataclass

from confluent_kafka import Producer

from tests.faults import verifier
from tests.faults.cluster import GROUPS, TRANSACTIONS
from tests.faults.fleet import PATIENCE, until


@dataclass
class KillBrokers:
    kind = "all brokers killed and restarted"

    def strike(self, trial):
        def crash(brokers):
            brokers.kill(*brokers.numbers)
            brokers.start(*brokers.numbers)

        trial.together(crash)


@dataclass
class KillLeader:
    """The group must catch up while that broker is away."""

    topic: str  # one of Kafka's own, "events", or the role of one of the group's

    @property
    def kind(self):
        coordinators = {GROUPS: "group coordinator", TRANSACTIONS: "transaction coordinator"}
        return f"{coordinators.get(self.topic, 'leader')} killed"

    def strike(self, trial):
        def kill(brokers):
            if self.topic == TRANSACTIONS:  # made at first use, and a trial of `feed` alone never uses it
                options = {"bootstrap.servers": brokers.bootstrap, "transactional.id": "first-use"}
                Producer(options | {"log_level": 0}).init_transactions(PATIENCE)
            own = trial.input if self.topic == "events" else trial.topic(self.topic)
            brokers.kill(victim := brokers.leader(self.topic if self.topic.startswith("__") else own))
            return victim

        victim = trial.together(kill)
        trial.recover(self.kind)
        trial.together(lambda brokers: brokers.start(victim))


@dataclass
class MovePartitions:
    """The coordinators move too. A rebalance then makes each worker look its group up again."""

    kind = "partitions moved"

    def strike(self, trial):
        trial.together(lambda brokers: brokers.move_partitions())
        trial.fleet.add()
        trial.recover(self.kind)
        trial.fleet.end(trial.fleet.working[0], signal.SIGTERM)


@dataclass
class RollingRestart:
    kind = "rolling restart"

    def strike(self, trial):
        def roll(brokers):
            for number in brokers.numbers:
                brokers.stop(number)
                brokers.start(number)

        trial.together(roll)


@dataclass
class CutNetwork:
    """The others take over. Once the network is back, the worker that was cut off must do its share again."""

    kind = "a worker's network cut"

    def strike(self, trial):
        fleet = trial.fleet
        victim = fleet.add(config=trial.proxied_config)
        fleet.end(fleet.working[0], signal.SIGTERM)
        trial.settle()
        for proxy in trial.proxies:
            proxy.cut()
        fleet.working.remove(victim)
        trial.recover(self.kind)
        for proxy in trial.proxies:
            proxy.mend()
        fleet.working.append(victim)
        trial.recover(self.kind)
        fleet.add()
        fleet.end(victim if victim in fleet.working else fleet.working[-2], signal.SIGTERM)


@dataclass
class CompactLastRecord:
    """The plugin's changelog ends in a tombstone, and Faust recovers a table up to its last offset.

    Kafka never cleans the segment that it writes to, and drops a tombstone only at a second cleaning. So the
    brokers restart twice: with a new, empty segment, and then with no memory of having cleaned.
    """

    kind = "all workers killed, changelog's end compacted"

    def strike(self, trial):
        topic, count = trial.topic("state"), len(trial.fleet.working)

        def last():
            return {partition: (offset, value) for partition, offset, _, value in read()}

        def read():
            return verifier.read(trial.bootstrap, topic)

        if trial.plan.host.startswith("faust"):
            until(
                lambda: trial.fleet.supervise() or any(v is None for _, v in last().values()), "a tombstone"
            )
        for process in list(trial.fleet.working):
            trial.fleet.end(process, signal.SIGTERM)
        trial.drop_tombstones(soon=True)
        doomed = {partition: offset for partition, (offset, value) in last().items() if value is None}
        if not trial.plan.host.startswith("faust"):
            doomed = {}
        trial.shared.rolled.update({f"{topic}-{partition}": at + 1 for partition, at in doomed.items()})

        def restart(brokers):
            for number in brokers.numbers:
                brokers.stop(number)
                (brokers.data(number) / "cleaner-offset-checkpoint").unlink(missing_ok=True)
                for folder, end in trial.shared.rolled.items():
                    (brokers.data(number) / folder / f"{end:020}.log").touch()
                brokers.start(number)

        def gone():
            return all(offset < doomed[p] for p, (offset, _) in last().items() if p in doomed)

        for _ in range(2):
            trial.together(restart)
            time.sleep(7)  # for the cleaner, and for the tombstone to grow old
        until(gone, "the cleaner to drop the last tombstone")
        trial.together(lambda _: trial.shared.rolled.clear())
        trial.drop_tombstones(soon=False)
        for _ in range(count):
            trial.fleet.add()
