"""What all the workers of a group must agree on, kept in the compacted topic GROUP.meta.

Partition 0 holds facts, as JSON under JSON keys:

    ["host"]                        "serve" or "faust"
    ["layout"]                      {"format": 1, "shards": 8}
    ["app"]                         the id of the Faust app, which names its consumer group
    ["edition", NUMBER, TOKEN]      what the group runs; see edition.py. This value alone is not JSON
    ["taken", TOPIC, PARTITION]     the number of the latest edition that this partition's worker has taken
    ["monitor", NAME, REVISION]     the monitor's table, as in the last file with which a worker started
    ["source", NAME, REVISION]      a table of units or periods, as it was before the first edition
    ["deployed", CLIENT_ID]         {"serial": 3, "tables": {NAME: TABLE}}, which such workers started with
    ["start", TOPIC]                where `start = "latest"` found the end of each partition
    ["fed", TOPIC]                  true, once an agent of a Faust app has fed events from it
    ["silence"]                     {"incident": ID, "since": TIME}, while the input is silent

An edition is never rewritten. If two writers offer the same number, the one that is first in the log counts.

Partition 1 holds a copy of the input offsets, since Kafka forgets those of a group that lies idle:

    [TOPIC, PARTITION]              {"offset": 17, "topic_id": "..."}

Partition 2 lists the events that `stopwise replay` has passed on:

    [TOPIC, PARTITION, OFFSET, ITEM, REPLAYS, MONITOR]      true
"""

from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import msgspec

from stopwise.operators import StateError
from stopwise.operators.core import require_same, setting_defaults
from stopwise.pipeline.broker import Client, Cluster, Partition, Reader, Refused
from stopwise.pipeline.broker.reading import read_latest
from stopwise.pipeline.clock import NEVER, Clock
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.hosts.distributed.edition import (
    EDITION,
    Edition,
    digest,
    stored_monitor,
    stored_source,
)
from stopwise.pipeline.hosts.distributed.shuffle.notices import Definitions
from stopwise.pipeline.stages import upgrade

FACTS, POSITIONS, REPLAYED = range(3)
_FORMAT = 1
_EDITIONS_KEPT = 3  # so that a read finds one while the next is written and the log is compacted
_HOSTS = {"serve": "`stopwise serve`", "faust": "the Faust plugin"}

Entries = dict[tuple[Any, ...], Any]


class Deployed(NamedTuple):
    serial: int  # a later deployment has a higher one
    monitors: list[Monitor]


class Meta:
    """One thread's view. `pulse` is called while a read waits."""

    host = "serve"

    def __init__(
        self, config: Config, cluster: Cluster, reader: Reader, pulse: Callable[[], None] = lambda: None
    ) -> None:
        self._config, self._cluster, self._reader, self._pulse = config, cluster, reader, pulse
        self.topic = config.kafka.topic("meta")
        self.facts: Entries = {}
        self.edition = Edition()

    def read(self, partition: int) -> Entries:
        (latest,) = read_latest(self._cluster, self._reader, [Partition(self.topic, partition)], self._pulse)
        try:
            return {
                tuple(msgspec.json.decode(key)): value if EDITION.holds(value) else msgspec.json.decode(value)
                for key, value in latest.items()
            }
        except (msgspec.DecodeError, TypeError) as error:
            raise Refused(f"topic {self.topic} holds a record that is not ours: {error}") from None

    def refresh(self) -> None:
        facts = upgrade.meta_facts(self.read(FACTS))
        self.edition = self._latest_edition(facts)
        if self.edition.applied is not None:
            facts |= {("monitor", *owner): table for owner, table in self.edition.monitor_tables.items()}
        self.facts = facts

    def _latest_edition(self, facts: Entries) -> Edition:
        if not (key := max((key for key in facts if key[0] == "edition"), key=itemgetter(1), default=None)):
            return Edition(Definitions(0, {key[1:]: facts[key] for key in facts if key[0] == "source"}))
        if self.edition.writers[-1:] == [key[2]]:  # what it has parsed need not be parsed again
            return self.edition
        try:
            return EDITION.load(facts[key])
        except (StateError, TypeError) as error:
            raise Refused(f"topic {self.topic}: {error}") from None

    def offer(self, edition: Edition, client: Client) -> None:
        """Afterwards `edition.writers` tells whether it came first."""
        spent = [
            key for key in self.facts if key[0] == "edition" and key[1] <= edition.number - _EDITIONS_KEPT
        ]
        offered = {("edition", edition.number, edition.writers[-1]): EDITION.dump(edition)}
        write_facts(offered | dict.fromkeys(spent), self.topic, client)
        self.refresh()

    def reached(self, clock: Clock) -> int:
        """The latest event time that the group has read. Fed events leave no trace, and count as current."""
        if any(key[0] == "fed" for key in self.facts):
            return clock.now()
        return int(max((copy.get("reached", NEVER) for copy in self.read(POSITIONS).values()), default=NEVER))

    def revisions(self) -> dict[str, int]:
        """The latest revision of each monitor that the group has ever run."""
        return dict(sorted(key[1:] for key in self.facts if key[0] == "monitor"))

    def stored_monitor(self, name: str, revision: int) -> Monitor:
        if ("monitor", name, revision) not in self.facts:
            raise Refused(f"monitor {name}: topic {self.topic} has lost its revision {revision}")
        return stored_monitor(name, self.facts["monitor", name, revision])

    def first_source(self, name: str, revision: int) -> Source:
        """What a shard goes by until a router tells it otherwise."""
        if ("source", name, revision) in self.facts:
            return stored_source(name, self.facts["source", name, revision])
        self.refresh()
        if not (source := self.edition.source((name, revision))):
            raise Refused(f"{name}: topic {self.topic} has lost its revision {revision}")
        return source

    def running(self, group: str) -> Config:
        """What the live workers run. Each runs it all, so a rolling restart leaves no gaps."""
        workers = self._workers(group)
        self.refresh()  # a worker registers before it joins
        return self.run_by(workers)

    def _workers(self, group: str) -> set[str]:
        return self._cluster.client_ids(group) | {self._worker_name()}

    def run_by(self, workers: Iterable[str]) -> Config:
        """The edition, but with the monitors of these workers' files where it leaves the choice to them."""
        edition = self.edition
        found = [self.facts["deployed", each] for each in sorted(workers) if ("deployed", each) in self.facts]
        if edition.applied is not None or not found:
            return edition.config(self._config)
        deployed = [
            Deployed(each["serial"], [stored_monitor(name, table) for name, table in each["tables"].items()])
            for each in found
        ]
        monitors = {each.name: each for each in self._chosen(deployed) if not edition.binds(each)}
        monitors |= {each.name: each for each in edition.monitors if edition.binds(each)}
        return edition.config(self._config, (monitors[name] for name in sorted(monitors)))

    def _chosen(self, running: Sequence[Deployed]) -> list[Monitor]:
        """Each at the highest revision that is running, with the limits of its latest deployment."""
        in_order = [m for deployed in sorted(running, key=attrgetter("serial")) for m in deployed.monitors]
        chosen = {monitor.name: monitor for monitor in sorted(in_order, key=attrgetter("revision"))}
        for own in self._config.monitors:
            theirs = chosen.setdefault(own.name, own)
            # Our own brings our `max_keys` and `expire_after`, which workers need not agree on.
            if theirs.revision == own.revision and not self._changes(theirs, own):
                chosen[own.name] = own
        return list(chosen.values())

    def register(self, client: Client, app: str | None) -> None:
        """Add this worker, whose file has just been found compatible."""
        settings, worker = self._config.kafka, self._worker_name()
        wanted: Entries = {("app",): app}
        if self.edition.applied is None:
            wanted |= {("monitor", m.name, m.revision): m.table for m in self._config.monitors}
            # A worker that restarts in the middle of a rollout is no new deployment.
            if ("deployed", worker) not in self.facts or worker not in self._cluster.client_ids(
                settings.group
            ):
                serials = (fact["serial"] for key, fact in self.facts.items() if key[0] == "deployed")
                wanted["deployed", worker] = {
                    "serial": max(serials, default=0) + 1,
                    "tables": _tables(self._config),
                }
        wanted["host",] = self.host
        wanted["layout",] = {"format": _FORMAT, "shards": settings.shards}
        for topic in settings.topics:
            if ("start", topic) not in self.facts:
                ends = self._cluster.ends(
                    self._cluster.partitions(topic) if settings.start == "latest" else []
                )
                wanted["start", topic] = [offset for _, offset in sorted(ends.items())]
        write_facts(
            {key: new for key, new in wanted.items() if self.facts.get(key) != new}, self.topic, client
        )
        self.refresh()  # another worker may have been registering too
        self.require_host()
        self.check()

    def check(self) -> None:
        self.check_layout()
        for monitor in self._config.monitors:
            self.changes(monitor)

    def require_running(self, monitors: Sequence[Monitor]) -> None:
        """For a command that sends to the workers. Raises Refused unless they have run these as they are."""
        if self._cluster.describe(self.topic):
            self.refresh()
        self.check()
        for monitor in monitors:
            if ("monitor", monitor.name, monitor.revision) not in self.facts:
                raise Refused(f"monitor {monitor.name}: start `stopwise serve` with this configuration first")

    def check_layout(self) -> None:
        layout, shards = self.facts.get(("layout",), {}), self._config.kafka.shards
        if layout.get("format", _FORMAT) > _FORMAT:
            raise Refused(f"the topics of group {self._config.kafka.group} need a newer stopwise")
        if layout.get("shards", shards) != shards:
            raise Refused(
                f"`shards` was {layout['shards']} and is now {shards}. Keys cannot move between shards: "
                "put it back, or start afresh under a new `group`"
            )

    def changes(self, monitor: Monitor) -> str:
        """How it differs from what is stored of its revision. Raises Refused if that state is no use."""
        if self.facts.get(("monitor", monitor.name, monitor.revision)) in (None, monitor.table):
            return ""
        return self._changes(self.stored_monitor(monitor.name, monitor.revision), monitor)

    def _changes(self, before: Monitor, monitor: Monitor) -> str:
        old, new = (each.method.settings() | each.meaning for each in (before, monitor))
        try:
            defaults, adjustable = setting_defaults(type(monitor.method)), monitor.method.adjustable
            return "; ".join(require_same(old, new, defaults, adjustable).values())
        except StateError as error:
            rise = self.revisions().get(monitor.name, 0) + 1 - monitor.revision
            unused = monitor.table.get("revision", 0) + rise  # a source's revision adds to it
            advice = f"Undo that, or set `revision = {unused}` to start this monitor afresh"
            raise Refused(f"monitor {monitor.name}: {error}. {advice}") from None

    def _worker_name(self) -> str:
        return client_id(self._config)

    def require_host(self) -> None:
        if (other := self.facts.get(("host",), self.host)) != self.host:
            raise Refused(
                f"group {self._config.kafka.group} holds the state of {_HOSTS.get(other, other)}, which "
                f"{_HOSTS[self.host]} cannot use. Choose another `group`"
            )

    def in_use(self) -> bool:
        """Until the first event, settings may change freely while no worker runs and none is applied."""
        if self.edition.applied is not None or (
            self.facts and self._cluster.client_ids(self._config.kafka.group)
        ):
            return True
        topics = map(self._config.kafka.topic, ("shuffle", "state"))
        return any(
            self._cluster.ends(p for topic in topics for p in self._cluster.partitions(topic)).values()
        )


def write_facts(facts: Entries, topic: str, client: Client) -> None:
    """None deletes a fact."""
    with client.writer() as writer:
        for key, value in facts.items():
            data = value if isinstance(value, bytes | None) else msgspec.json.encode(value)
            writer.send(topic, data, msgspec.json.encode(key), FACTS)
        writer.flush()


def _tables(config: Config) -> dict[str, Any]:
    return {monitor.name: monitor.table for monitor in config.monitors}


def client_id(config: Config) -> str:
    """Tells the rest of the group which monitors this worker has."""
    return f"stopwise-{digest(_tables(config))}"
