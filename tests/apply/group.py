"""A group of real workers on the Kafka in memory, for a test to drive."""

import json

from stopwise.pipeline.broker import Partition
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.hosts.distributed.changes.apply import group_of
from tests.simulation.clients import Network
from tests.simulation.nodes import NODES
from tests.simulation.trial import KAFKA, Trial

START = 1_600_000_000  # 2020-09-13T12:26:40Z
TABLE = """
[input]
time = "t"
lateness = "1s"

[units.users]
id = "user"
key = "test"
arm = "arm"
exposure = { type = "exposed" }
window = "10s"
fields.spent = { take = "sum", value = "total" }
"""
CRASHED = 'fields.crashed = { take = "any", where = { type = "crash" } }\n'
SPENT = '[metrics.spent]\nvalue = "spent"\n'
CRASHES = '[metrics.crashes]\nvalue = "crashed"\nbetter = "lower"\n'
ORDERS = '[monitors.orders]\nkind = "mean"\nwhere = { type = "order" }\nvalue = "total"\nbounds = [0, 10]\n'


def experiment(name, more=""):
    return f'[experiments.{name}]\nsplit = ["a", "b"]\ngoals = ["spent"]\n{more}\n'


SHOP = TABLE + SPENT + experiment("checkout")


def visits(start, users, tests=("checkout", "search")):
    """Each user joins every test, spends 3 and crashes. Then all partitions go past the users' windows."""
    events = []
    for user in users:
        at = {"user": user, "t": start + user // 2 % 10 / 10}
        events += [at | {"type": "exposed", "test": test, "arm": "ab"[user % 2]} for test in tests]
        events += [at | {"t": start + 2, "type": "order", "total": 3}, at | {"t": start + 3, "type": "crash"}]
    return sorted(events, key=lambda event: event["t"]) + [{"t": start + 50}] * 400


class Group(Trial):
    def __init__(self, host="serve"):
        super().__init__(host, seed=1, faults=0)
        self.users, self.now = 0, START

    def play(self, script):
        self._script = script
        self.run()

    def _main(self, clock):
        self.clock = clock
        self.kafka.create("events", 2)
        self._script(self)

    def start(self, text):
        self.nodes.append(NODES[self.host](self.kafka, parse_config(KAFKA + text)))
        self.catch_up()

    def restart(self, text):
        for node in self.nodes:
            node.process.kill()
        self.nodes = []
        self.start(text)

    def opened(self, text, prune=False):
        config = parse_config(text if "[kafka]" in text else KAFKA + text)
        return group_of(config, prune, Network(self.kafka, self.clock).environment())

    def apply(self, text, prune=False):
        """Returns each change as a line."""
        with self.opened(text, prune) as group:
            changes = group.apply()
            assert group.wait(10) == bool(self.nodes)
        self.clock.sleep(1)
        return [" ".join(change).strip() for change in changes]

    def visit(self, count=20):
        self.feed(visits(self.now, range(self.users, self.users + count)))
        self.users, self.now = self.users + count, self.now + 100

    def feed(self, events):
        for number, event in enumerate(events):
            self.kafka.append(Partition("events", number % 2), None, json.dumps(event).encode())
        for _ in range(2):
            self.catch_up()
            self.clock.sleep(2)

    def latest(self):
        kept = {key: value for _, _, key, value in self.kafka.committed("g.updates")}
        return list(map(json.loads, filter(None, kept.values())))

    def cards(self):
        return {each["experiment"]: each for each in self.latest() if each["type"] == "scorecard"}

    def counts(self):
        """Of each monitor, and of each experiment's metrics."""
        found = {each["monitor"]: each["n"] for each in self.latest() if each["type"] == "update"}
        for name, card in self.cards().items():
            found |= {f"{name} {each['name']}": each["n"] + each["control_n"] for each in card["metrics"]}
        return found
