"""Trials in which the configuration changes under the faults: by `apply`, and by workers with a new file."""

import json
import random
from functools import partial

from stopwise.pipeline.broker import Unavailable
from stopwise.pipeline.hosts.distributed.changes.apply import group_of
from tests.faults.timed import SPAN, START
from tests.simulation import applied_verifier as verifier
from tests.simulation.applied_verifier import EXPERIMENTS, PINGS, WINDOW
from tests.simulation.clients import Network
from tests.simulation.faults import SHARES, kill, kill_all, kill_in_commit, pause_in_commit
from tests.simulation.nodes import NODES
from tests.simulation.trial import KAFKA, Trial, _config

_PARTITIONS = 4


def shop(pings=0, listed=("e0",), ends=()):
    """The file with so many fields that count pings, each with a metric that every experiment shows."""
    watched = [f"ping{k}" for k in range(pings)]
    lines = [
        '[input]\ntime = "t"\nlateness = "30s"',
        '[units.users]\nid = "user"\nkey = "test"\narm = "arm"\nexposure = { type = "exposed" }',
        f'window = "{WINDOW}ms"',
        'fields.stamps = { take = "sum", value = "stamp" }',
        *(f'fields.{name} = {{ take = "count", where = {{ type = "{name}" }} }}' for name in watched),
        *(f'[metrics.{name}]\nvalue = "{name}"' for name in ("stamps", *watched)),
    ]
    for name in listed:
        lines += [
            f'[experiments.{name}]\nsplit = ["a", "b"]\ngoals = ["stamps"]\nwatch = {json.dumps(watched)}'
        ]
        lines += [f"end = {verifier.iso(ends[name])}"] if name in ends else []
    return "\n".join(lines) + "\n"


class ShopEvents:
    """After its exposure a user has one order, and one ping of each kind, on any partitions and out of order.

    A ping feeds only its own field, so a router that lacks that field leaves no trace of it.
    """

    partitions = _PARTITIONS

    def __init__(self, seed):
        self.now, self._users, self._due, self._chance = START, 0, [], random.Random(seed)

    def take(self, count):
        chance = self._chance
        for moment in sorted(chance.sample(range(self.now, self.now + SPAN), count // (PINGS + 2))):
            self._users += 1
            user, later = {"user": self._users}, partial(chance.choice, [1, 50, 900, 7_000, WINDOW - 1])
            place = {"test": chance.choice(EXPERIMENTS), "arm": chance.choice("ab")}
            self._due.append(user | place | {"t": moment, "type": "exposed"})
            self._due.append(
                user | {"t": moment + later(), "type": "order", "stamp": chance.randrange(10**6)}
            )
            self._due += [user | {"t": moment + later(), "type": f"ping{k}"} for k in range(PINGS)]
        self.now += SPAN
        events = [each for each in self._due if each["t"] < self.now]
        self._due = [each for each in self._due if each["t"] >= self.now]
        chance.shuffle(events)
        return [(chance.randrange(_PARTITIONS), json.dumps(each)) for each in events]

    def last(self):
        """The users' remaining events, and then some that close every window."""
        closing = [(number, json.dumps({"t": self.now + 1000 * SPAN})) for number in range(_PARTITIONS)]
        return [(0, json.dumps(each)) for each in self._due] + closing * 101


def change(trial):
    """The next change begins, and a worker is struck while it spreads."""
    if not trial.begin_change():
        return False
    trial.clock.sleep(trial.chance.uniform(0, 2.5))
    trial.chance.choice([kill, kill_in_commit, kill_in_commit, pause_in_commit])(trial)
    return True


def change_and_kill_all(trial):
    """The moment that the workers have confirmed it, so that their successors replay across the change."""
    if not trial.begin_change():
        return False
    trial.finish_change()
    return kill_all(trial)


CHANGES = {change: 30, change_and_kill_all: 15}


class AppliedTrial(Trial):
    """A worker starts with any file that the group has had, and that is mostly an old one."""

    monitors, judge, tick_events = shop(), staticmethod(verifier.judge), 200

    def __init__(self, host, seed, faults, shares=SHARES | CHANGES):
        super().__init__(host, seed, faults, shares)
        self._files, self._pings, self._listed, self._ends = [self.config], 0, ["e0"], {}
        self._changing = None
        self.story = verifier.Story(taken={"e0": 0}, ends=self._ends)

    def add(self, config=None):
        self.nodes.append(NODES[self.host](self.kafka, config or self.chance.choice(self._files)))

    def begin_change(self):
        self.finish_change()
        unlisted = [name for name in EXPERIMENTS if name not in self._listed]
        running = [name for name in self._listed[1:] if name not in self._ends]
        kinds = (
            ["field"] * 2 * (self._pings < PINGS) + ["experiment"] * bool(unlisted) + ["end"] * bool(running)
        )
        if not (kinds := kinds + ["two at once"] * (len(unlisted) > 1)):
            return False
        kind, apart = self.chance.choice(kinds), []
        if kind == "field":
            subjects, self._pings = [f"ping{self._pings}"], self._pings + 1
        elif kind == "end":  # long past, about now, or still to come
            self._ends[name := running[0]] = self.events.now + self.chance.choice([-20, -3, 25]) * SPAN
            subjects = [f"end of {name}"]
        else:
            subjects = unlisted[: 1 if kind == "experiment" else 2]
            apart = [self._file([*self._listed, name]) for name in subjects]  # each lacks the other's
            self._listed += subjects
        self._changing = self.clock.start(
            "change", partial(self._change, subjects, self._file(self._listed), apart)
        )
        return True

    def _file(self, listed):
        return _config(KAFKA + shop(self._pings, listed, self._ends))

    def _change(self, subjects, file, apart):
        if len(apart) > 1:
            for thread in [self.clock.start("apply", partial(self.apply, each)) for each in apart]:
                thread.join()
        elif self.chance.random() < 0.3:
            self.add(file)
            self.nodes.pop(0).stop.set()
            self.clock.sleep(1)
        self.apply(file)
        self.story.taken.update(dict.fromkeys(subjects, self.events.now))
        self._files.append(file)

    def apply(self, file):
        """As someone would who runs it again after an outage."""
        network = Network(self.kafka, self.clock)
        while True:
            try:
                with group_of(file, environment=network.environment()) as group:
                    group.apply()
                    if group.wait(60):
                        return
            except Unavailable as error:
                if "has not been taken" in str(error):
                    raise

    def finish_change(self):
        while self._changing and self._changing.is_alive():
            self.replace_dead()
            self.clock.sleep(0.1)

    def _verify(self):
        self.finish_change()
        self.clock.sleep(4)  # for users that have all the fields
        return super()._verify()

    def new_events(self, seed):
        return ShopEvents(seed)

    def aborted_events(self):
        return [(0, json.dumps({"t": self.events.now, "user": user, "type": "ping0"})) for user in range(50)]

    def roll_call(self):
        self.send(self.events.last())

    def expect(self, records):
        return verifier.Expected(records, self.story)
