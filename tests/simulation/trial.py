"""One group under faults, from a seed to the verdict of the verifiers that judge the trials on real Kafka."""

import json
import tempfile
from collections import Counter
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from click.testing import CliRunner

from stopwise.pipeline.broker import Partition
from stopwise.pipeline.cli import main
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.hosts.distributed.fold import intake
from stopwise.pipeline.hosts.distributed.keyed import task as keyed
from stopwise.pipeline.hosts.distributed.shards import task as shards
from tests.faults import timed, timed_verifier, traffic, verifier
from tests.simulation.faults import SHARES
from tests.simulation.kafka import Kafka, Transaction
from tests.simulation.nodes import NODES
from tests.simulation.scheduler import Scheduler

KAFKA = '[kafka]\ngroup = "g"\nshards = 3\nsession_seconds = 1\nupdate_seconds = 0.3\n'
_TICK_SECONDS = 0.5
_PATIENCE = 120  # simulated seconds for the group to catch up
_CALM_EVERY = 25  # faults
_config = cache(parse_config)


class Outcome(NamedTuple):
    problems: dict
    struck: Counter  # by kind of fault
    events: int
    decisions: int
    history: str  # a digest of all that was written, and when


class Trial:
    monitors, judge = verifier.MONITORS, staticmethod(verifier.judge)
    tick_events = 60

    def __init__(self, host, seed, faults, shares=SHARES):
        self.host, self.config = host, _config(KAFKA + self.monitors)
        self._scheduler, self._faults, self._shares = Scheduler(seed), faults, shares
        self.kafka, self.chance = Kafka(self._scheduler, session=1), self._scheduler.chance
        self.events, self.nodes, self._flowing = self.new_events(seed), [], True

    def run(self):
        # Snapshots and trims come within a short run, so that faults fall between them and in them.
        with (
            patch.object(keyed, "_FEWEST_SECONDS", 1),
            patch.object(shards, "_TRIM_SECONDS", 1),
            patch.object(intake, "_BLOCK", 50),
        ):
            return self._scheduler.run(self._main)

    def _main(self, clock):
        self.clock, struck = clock, Counter()
        self.kafka.create("events", self.events.partitions)
        self.kafka.create("g.updates", 3)  # not compacted, since the verifier reads every update
        for _ in range(self.chance.choice([2, 2, 3])):
            self.add()
        clock.start("traffic", self._traffic)
        self.catch_up()
        while struck.total() < self._faults:
            (fault,) = self.chance.choices(list(self._shares), list(self._shares.values()))
            if fault(self):
                struck[fault.__name__] += 1
                clock.sleep(self.chance.expovariate(5))
            self.replace_dead()
            if struck.total() % _CALM_EVERY == 0:
                self.catch_up()
        expected, problems = self._verify()
        return Outcome(
            problems, struck, expected.events, len(expected.decisions), self.kafka.history.hexdigest()
        )

    def add(self):
        self.nodes.append(NODES[self.host](self.kafka, self.config))

    def replace_dead(self):
        for node in [node for node in self.nodes if node.process.dead]:
            self.nodes.remove(node)
            self.add()

    def send(self, records, commit=True):
        transaction = Transaction()
        for partition, value in records:
            self.kafka.append(Partition("events", partition), b"k", value and value.encode(), transaction)
        self.kafka.end(transaction, commit)

    def _traffic(self):
        while self._flowing:
            if self.chance.random() < 0.2:
                self.send(self.aborted_events(), commit=False)
            self.send(self.events.take(self.tick_events))
            self.clock.sleep(_TICK_SECONDS)

    def catch_up(self):
        """Wait until all that is in the input now has been through every stage."""
        self.clock.poll(lambda: self.nodes[0].positions() is not None, _PATIENCE, 0.1)
        for topic in ["events", *(f"g.{task.name}" for task in self.nodes[0].worker._tasks), "g.shuffle"]:
            ends = {where: self.kafka.logs[where].end for where in self.kafka.partitions(topic)}
            reached = self.clock.poll(lambda ends=ends: self._reached(ends), _PATIENCE, 0.1)
            assert reached, f"the workers do not reach {ends}: {[n.worker._readiness() for n in self.nodes]}"

    def _reached(self, ends):
        each = [node.positions() for node in self.nodes]
        return None not in each and all(any(own.get(p, -1) >= end for own in each) for p, end in ends.items())

    def _verify(self):
        """In the end a new worker must carry on every key from what is stored."""
        self._flowing = False
        self.catch_up()
        self._stop_all()
        self.add()
        self.roll_call()
        self.catch_up()
        expected = self.expect(self.kafka.committed("events"))

        def problems():
            roles = ("updates", "rejections", "dead-letters")
            outputs = ([json.loads(v) for *_, v in self.kafka.committed(f"g.{role}") if v] for role in roles)
            return self.judge(expected, *outputs, self.host == "serve")

        self.clock.sleep(3)
        self.clock.poll(lambda: not problems(), 30, 10)  # the last updates may be on their way
        self._stop_all()
        return expected, problems()

    def _stop_all(self):
        while self.nodes:
            (node := self.nodes.pop()).stop.set()
            assert self.clock.poll(lambda node=node: node.process.dead, 30, 0.1), "a worker does not stop"

    def new_events(self, seed):
        return traffic.Events(seed, 3)

    def aborted_events(self):
        return [self.events.event(key) for key in self.events.keys[-20:]]

    def roll_call(self):
        self.send([self.events.event(key) for key in self.events.keys])

    def expect(self, records):
        return verifier.Expected(records)


class TimedTrial(Trial):
    """With event time, units and periods."""

    monitors = timed_verifier.MONITORS.replace('"5m"', '"30s"')  # each restore replays the lateness
    judge = staticmethod(timed_verifier.judge)
    tick_events = 150  # of which one has no user, and that must be too few to withhold a result

    def new_events(self, seed):
        return timed.TimedEvents(seed)

    def aborted_events(self):
        return self.events.take(10)

    def roll_call(self):
        self.send(self.events.take(self.tick_events))
        self.send(self.events.last())

    def expect(self, records):
        return timed_verifier.Expected(records, [each for each in self.on_a_file(records) if "id" in each])

    def on_a_file(self, records, *options):
        """What `stopwise run` makes of the same events in another order."""
        with tempfile.TemporaryDirectory() as folder:
            config, file = Path(folder, "stopwise.toml"), Path(folder, "events.jsonl")
            config.write_text(self.monitors)
            file.write_bytes(b"\n".join(value for *_, value in self.chance.sample(records, len(records))))
            done = CliRunner().invoke(main, ["run", str(config), str(file), "--format", "jsonl", *options])
        assert done.exit_code == 0, done.output
        return list(map(json.loads, done.stdout.splitlines()))
