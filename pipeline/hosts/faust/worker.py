"""The worker of the Faust host."""

import threading
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace

import msgspec
from prometheus_client import CollectorRegistry

from stopwise.pipeline.broker import Cluster, KafkaFailure, topics
from stopwise.pipeline.clock import Thread
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.environment import SYSTEM, Environment
from stopwise.pipeline.hosts.distributed.keyed.task import keyed_tasks
from stopwise.pipeline.hosts.distributed.route.task import RouteTask
from stopwise.pipeline.hosts.distributed.shards.snapshots import GENERAL, PartKey, Version
from stopwise.pipeline.hosts.distributed.task import Shared, Task
from stopwise.pipeline.hosts.distributed.worker import Worker
from stopwise.pipeline.hosts.faust.assignment import AssignedClient, FaustAssignment
from stopwise.pipeline.hosts.faust.fold import SnapshotFold
from stopwise.pipeline.hosts.faust.meta import AppMeta
from stopwise.pipeline.hosts.faust.outbox import OrderedOutbox
from stopwise.pipeline.hosts.faust.route import AppFacts, Fed, FeedRoute
from stopwise.pipeline.hosts.faust.table import SnapshotTable

# Faust reads every tombstone when it recovers, and a missed one costs us nothing.
_CHANGELOG = {**topics.CONFIGS["state"], "delete.retention.ms": 600_000}
_NUDGE_SECONDS = 5


class FaustWorker(Worker):
    """Runs on threads of its own from `start` until `stop`, or until it has a `failure`."""

    meta, outbox, topic_configs = AppMeta, OrderedOutbox, topics.CONFIGS | {"state": _CHANGELOG}

    def __init__(
        self,
        config: Config,
        registry: CollectorRegistry,
        table: SnapshotTable,
        app: AppFacts,
        environment: Environment = SYSTEM,
    ) -> None:
        super().__init__(config, registry, environment)
        self._app, self._waiting_since = app, self._clock.monotonic()
        self.app, self.assignment = app.group, FaustAssignment()
        self.fold: SnapshotFold | None = None
        self.failure: Exception | None = None
        self._table = table
        self._feed: FeedRoute | None = None
        self._stop = threading.Event()
        self._thread: Thread | None = None

    def start(self) -> None:
        self._thread = self._clock.start("stopwise", self._run)

    def stop(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join()

    def deliver(self, fed: Fed) -> Future[None]:
        if not self._feed:
            self._feed = FeedRoute(self._shared, self._app)
            self._feed.start()
            self._tasks = [self._feed, *self._tasks]
        return self._feed.deliver(fed)

    def _run(self) -> None:
        try:
            self.run(self._stop)
        except Exception as error:
            self.failure = error

    def _probe(self, cluster: Cluster) -> None:
        super()._probe(cluster)
        if self.assignment.shards is not None or not self.fold:
            self._waiting_since = self._clock.monotonic()
        elif self._clock.monotonic() - self._waiting_since > _NUDGE_SECONDS:
            self._waiting_since = self._clock.monotonic()
            with suppress(KafkaFailure):
                self._nudge_recovery()

    def _nudge_recovery(self) -> None:
        """Faust waits for the record at a changelog's last offset, even if compaction has removed it.

        Any later record ends that wait, and the tombstone of a part that never was changes nothing.
        """
        settings = self._config.kafka
        with self._shared.client.writer(timeout=settings.session_seconds) as writer:
            for shard in range(settings.shards):
                key = msgspec.json.encode(PartKey(shard, *Version(), 0, 0, *GENERAL))
                writer.send(settings.topic("state"), None, key, shard)
            writer.flush()

    def _new_tasks(self, shared: Shared) -> list[Task]:
        self._shared = shared = replace(shared, client=AssignedClient(shared, self.assignment))
        self.fold = SnapshotFold(shared, self._table)
        # Route reads past Faust's streams, which cost far more for each record and show aborted transactions.
        routes: list[Task] = [RouteTask(shared)] if shared.config.kafka.topics else []
        if (
            shared.latest.config.has_clock
        ):  # it must run even while nothing is fed, or event time would stand still
            self._feed = FeedRoute(shared, self._app)
            routes.append(self._feed)
        return [*routes, *keyed_tasks(shared), self.fold]
