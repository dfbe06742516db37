"""`stopwise apply`: give a configuration to a group's running workers."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from msgspec.structs import replace

from stopwise.pipeline.broker import Client, Cluster, KafkaFailure, Partition, Refused, Unavailable, topics
from stopwise.pipeline.clock import Clock
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.changes.merge import tables_of
from stopwise.pipeline.hosts.distributed.changes.plan import Plan, planned, publish, require_acceptable
from stopwise.pipeline.hosts.distributed.changes.summary import Change, changes
from stopwise.pipeline.hosts.distributed.edition import input_digests
from stopwise.pipeline.hosts.distributed.environment import SYSTEM, Environment
from stopwise.pipeline.hosts.distributed.meta import Meta
from stopwise.pipeline.hosts.distributed.sizes import require_room
from stopwise.pipeline.stages.topology import stages_of

_LOOK_SECONDS = 0.2
_ABSENT_SECONDS = 2  # a worker that starts over leaves its group for a moment
_RESTART = "To change that, restart them with this file"


class Group:
    """With `prune`, what the file lacks stops. Otherwise it stays, since someone else may have applied it."""

    def __init__(
        self, file: Config, prune: bool, meta: Meta, cluster: Cluster, client: Client, clock: Clock
    ) -> None:
        self._file, self._prune, self._meta = file, prune, meta
        self._cluster, self._client, self._clock = cluster, client, clock
        self._settings = file.kafka
        self._changes: list[Change] = []

    def preview(self) -> list[Change]:
        """Raises Refused as `apply` would, and writes nothing."""
        self._plan()
        return self._changes

    def apply(self) -> list[Change]:
        self._applied = publish(self._plan, self._meta, self._client, self._clock)
        return self._changes

    def _plan(self) -> Plan:
        file, meta, edition = self._file, self._meta, self._meta.edition
        before = meta.run_by(self._workers() or ())
        plan = planned(file, edition, () if self._prune else tables_of(before))
        if problems := list(self._needs_restart(plan.config)):
            raise Refused("\n  ".join(problems))
        require_acceptable(plan.config, meta, self._clock)
        sizes = topics.check_topics(self._cluster, self._settings)
        require_room(plan.config.folded, self._settings.topic("state"), sizes.state)
        self._changes = changes(before, plan.config, file)
        return plan._replace(edition=replace(plan.edition, applied=list(tables_of(plan.config))))

    def _needs_restart(self, config: Config) -> Iterator[str]:
        edition, facts = self._meta.edition, self._meta.facts
        ours = input_digests(self._file.input)
        for name in sorted(ours | edition.input):
            if ours.get(name) != edition.input.get(name):
                yield f"input.{name}: is not as the workers have it. {_RESTART}"
        if read := [key[1] for key in facts if key[0] == "start"]:  # an app that is only fed reads none
            for topic in sorted(set(self._settings.topics) - set(read)):
                yield f"kafka.topics: the workers do not read {topic}. {_RESTART}"
        running = stages_of(*edition.config(config).sources)
        for source in config.sources:
            if lacking := [stage.name for stage in stages_of(source) if stage not in running]:
                yield f"{source.name}: the workers have no {lacking[0]} stage for it yet. {_RESTART}"
        for monitor in config.monitors:
            if f"{monitor.method.kind} {monitor.method.method}" not in edition.methods:
                yield f"monitors.{monitor.name}: the workers lack its method. Install that, and restart them"

    def _workers(self) -> set[str] | None:
        """The client ids of those that are alive. None if the group of a Faust app may not be described."""
        if app := self._meta.facts.get(("app",)):
            with suppress(KafkaFailure):
                return self._cluster.client_ids(app)
            return None
        return self._cluster.client_ids(self._settings.group)

    def wait(self, seconds: float) -> bool:
        """Until every worker has taken it. False if none runs. Raises Unavailable if time runs out."""
        clock, meta, settings = self._clock, self._meta, self._settings
        roles = ["shuffle", *(stage.name for stage in stages_of(*self._applied.config.sources))]
        inputs = [topic for topic in settings.topics if ("start", topic) in meta.facts]
        partitions = [
            p for topic in [*inputs, *map(settings.topic, roles)] for p in self._cluster.partitions(topic)
        ]
        started = seen_at = clock.monotonic()
        while True:
            waiting: list[Partition] = [
                where
                for where in partitions
                if meta.facts.get(("taken", *where), 0) < self._applied.edition.number
            ]
            if self._workers() != set():
                seen_at = clock.monotonic()
                if not waiting:
                    return True
            elif clock.monotonic() > seen_at + _ABSENT_SECONDS:
                return False
            if waiting and clock.monotonic() > started + seconds:
                some = ", ".join(map(str, waiting[:5])) + (
                    f" and {len(waiting) - 5} more" * (len(waiting) > 5)
                )
                raise Unavailable(
                    f"the change is stored, but after {seconds:g} s it has not been taken for {some}. "
                    "It will be once their workers have caught up; see their logs and /readyz"
                )
            clock.sleep(_LOOK_SECONDS)
            meta.refresh()


@contextmanager
def group_of(file: Config, prune: bool = False, environment: Environment = SYSTEM) -> Iterator[Group]:
    """The group that a file names. Raises Refused unless a worker of this release has started it."""
    settings, client = file.kafka, environment.client(file.kafka)
    file.require_windows("`stopwise serve`")
    with environment.cluster(settings) as cluster, client.reader() as reader:
        meta = Meta(dataclasses.replace(file, monitors=()), cluster, reader)  # the file is no worker's
        if not cluster.describe(meta.topic):
            raise Refused(f"there is no group {settings.group} at {settings.bootstrap}; start a worker first")
        meta.refresh()
        meta.check_layout()
        if not meta.edition.number:
            raise Refused(
                f"group {settings.group} was last run by an earlier release; upgrade its workers first"
            )
        yield Group(file, prune, meta, cluster, client, environment.clock)
