"""A worker: a task for each stage, and threads that start them, watch over them and bring them changes."""

import threading
from abc import abstractmethod
from collections.abc import Iterator
from functools import partial

from prometheus_client import CollectorRegistry, Counter, Gauge
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from stopwise.pipeline.broker import (
    Client,
    Cluster,
    KafkaFailure,
    Partition,
    Sizes,
    Unavailable,
    topics,
)
from stopwise.pipeline.broker.client import MAX_MESSAGE_BYTES
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.changes.follow import Follower
from stopwise.pipeline.hosts.distributed.changes.plan import at_start, publish
from stopwise.pipeline.hosts.distributed.changes.summary import changes
from stopwise.pipeline.hosts.distributed.compiling import compile_transport
from stopwise.pipeline.hosts.distributed.edition import Edition
from stopwise.pipeline.hosts.distributed.environment import Environment
from stopwise.pipeline.hosts.distributed.fold.task import FoldTask
from stopwise.pipeline.hosts.distributed.meta import Meta
from stopwise.pipeline.hosts.distributed.metrics import lag, time_metrics
from stopwise.pipeline.hosts.distributed.outbox import Outbox
from stopwise.pipeline.hosts.distributed.preflight import require_compatible, require_runnable
from stopwise.pipeline.hosts.distributed.sizes import record_bytes
from stopwise.pipeline.hosts.distributed.skipping import LostOffsets
from stopwise.pipeline.hosts.distributed.task import CommitGuard, Latest, Shared, Task, log
from stopwise.pipeline.stages.compiling import compile_stages
from stopwise.pipeline.stages.fold import Fold
from stopwise.pipeline.stages.monitor_keys import compile_fold
from stopwise.pipeline.views.metrics import Metrics

_PROBE_SECONDS = 2
_STUCK_SECONDS = 120
_STOP_SECONDS = {"route": 5, "fold": 15}  # within the 30 s that Kubernetes gives


class Worker(Collector):
    """A host's subclass names these three, and makes the tasks."""

    meta: type[Meta]
    outbox: type[Outbox]
    topic_configs: topics.Configs
    app: str | None = None  # the id of the Faust app

    def __init__(self, config: Config, registry: CollectorRegistry, environment: Environment) -> None:
        self._config, self._registry = config, registry
        self._environment, self._clock = environment, environment.clock
        self.started = threading.Event()
        self._latest = Latest(0, config)
        self._tasks: list[Task] = []  # in the order of the flow
        self._cluster: Cluster | None = None
        self._error: Exception | None = None
        self._ends: dict[Partition, int] = {}
        self._last_answer: float | None = None
        self._last_outage = self._clock.monotonic()
        self._stopping = threading.Event()
        self._starting = threading.Lock()  # so that no task starts after a stop, which would miss it
        names = [monitor.name for monitor in config.monitors]
        self.metrics = Metrics(registry, names, self._folds, config.http.max_series_keys)
        self._restarts = Counter(
            "stopwise_restarts",
            "Times a stage started over from its last commit.",
            ["stage"],
            registry=registry,
        )
        self._lost_offsets = LostOffsets(registry)
        up = Gauge("stopwise_broker_up", "1 while Kafka answers.", registry=registry)
        up.set_function(self._broker_up)
        registry.register(self)

    @abstractmethod
    def _new_tasks(self, shared: Shared) -> list[Task]: ...

    def _new_guard(self, transactional_id: str, group: str) -> CommitGuard:
        return CommitGuard()

    def run(self, stop: threading.Event) -> None:
        """Work until `stop` is set. Raises KafkaFailure if that cannot go on.

        All that can block is on other threads, so a stop is never held up for long.
        """
        self._clock.start("probe", self._start_and_probe)
        was_up = False
        while not self._clock.wait(stop, 0.25) and not self._failure():
            if was_up and not self._broker_up():
                log.warning("Kafka at %s does not answer; still trying", self._config.kafka.bootstrap)
            was_up = self._broker_up()
        with self._starting:
            self._stopping.set()
        for task in self._tasks:  # in the order of the flow, so that each can finish its last batches
            task.stopping.set()
            task.thread.join(_STOP_SECONDS.get(task.name, 5) if was_up else 0.5)
        if self._cluster and was_up and not any(task.thread.is_alive() for task in self._tasks):
            self._cluster.close()
        if failure := self._failure():
            raise failure
        log.info("stopped")

    def _failure(self) -> Exception | None:
        return self._error or next((task.error for task in self._tasks if task.error), None)

    def _start_and_probe(self) -> None:
        try:
            require_runnable(self._config)
            self._cluster = cluster = self._environment.cluster(self._config.kafka)
            self._start(cluster)
            while not self._stopping.is_set():
                self._probe(cluster)
                self._clock.wait(self._stopping, _PROBE_SECONDS)
        except Exception as error:
            if not self._stopping.is_set():
                self._error = error

    def _start(self, cluster: Cluster) -> None:
        config, settings = self._config, self._config.kafka
        client = self._environment.client(settings)
        log.info("connected to %s with %s", settings.bootstrap, client.name)
        deadline = self._clock.monotonic() + settings.connect_seconds
        while True:
            try:
                sizes, edition = self._prepare(cluster, client)
                break
            except Unavailable:  # a broker that has just started, or topics that another worker is creating
                if self._clock.monotonic() > deadline:
                    raise
                self._clock.sleep(0.3)
        log.info("loading the methods; the first time on a machine, they are compiled")
        self._latest = Latest(edition.number, edition.config(config))
        for each in (config, self._latest.config):  # it can take seconds, which the group should not wait for
            self._get_ready(each)
        compile_transport()
        self._last_answer = self._clock.monotonic()
        shared = Shared(
            config,
            self._latest,
            self._clock,
            client,
            self._environment.cluster,
            sizes,
            self.metrics,
            self._restarts,
            self._lost_offsets,
            self.meta,
            self.outbox,
            self._new_guard,
        )
        self._follower = Follower(shared, cluster, self._get_ready)
        with self._starting:
            if not self._stopping.is_set():
                tasks = self._new_tasks(shared)
                for task in tasks:
                    self._restarts.labels(task.name)
                    task.start()
                self._tasks = tasks
                self.started.set()
                self._clock.start("changes", self._follow)

    def _get_ready(self, config: Config) -> None:
        for monitor in config.monitors:
            compile_fold(monitor)
        compile_stages(config)
        self.metrics.expect(monitor.name for monitor in config.monitors)

    def _follow(self) -> None:
        try:
            self._follower.run(lambda: self._tasks, self._stopping)
        except Exception as error:
            if not self._stopping.is_set():
                self._error = error

    def _prepare(self, cluster: Cluster, client: Client) -> tuple[Sizes, Edition]:
        """Create the topics, and give the group our file."""
        config, settings = self._config, self._config.kafka
        for topic in topics.create_inputs(cluster, settings):
            log.warning("the input topic %s did not exist, so it was created", topic)
        configs = dict(self.topic_configs)
        if (largest := max(record_bytes(config.folded).values(), default=0)) > MAX_MESSAGE_BYTES:
            configs["state"] = {**configs["state"], "max.message.bytes": largest}
        topics.create_topics(cluster, settings, topics.needed_roles(config.sources), configs)
        with client.reader() as reader:
            meta = self.meta(config, cluster, reader)
            sizes = require_compatible(config, cluster, meta, self._clock)
            publish(partial(at_start, config, meta, self._clock), meta, client, self._clock)
            meta.register(client, self.app)
            running = meta.running(settings.group)
        if differing := dict.fromkeys(change.heading for change in changes(config, running, running)):
            log.info("the group runs other definitions than this file has, of %s", ", ".join(differing))
        return sizes, meta.edition

    def _probe(self, cluster: Cluster) -> None:
        partitions = [self._follower.where, *(where for task in self._tasks for where in task.positions)]
        try:
            cluster.describe(self._config.kafka.topic("meta"))
            self._last_answer = self._clock.monotonic()
            self._ends, stable = cluster.ends(partitions), cluster.ends(partitions, stable=True)
            self._follower.end = self._ends[self._follower.where]
            for task in self._tasks:
                task.watch(stable)
        except KafkaFailure as error:
            self._last_outage = self._clock.monotonic()
            log.debug("no answer from Kafka: %s", error)

    def _broker_up(self) -> bool:
        return (
            self._last_answer is not None and self._clock.monotonic() - self._last_answer < 4 * _PROBE_SECONDS
        )

    def _folds(self) -> list[Fold]:
        return [fold for task in self._tasks if isinstance(task, FoldTask) for fold in task.folds()]

    def _health(self) -> str | None:
        """An absent broker is no reason to restart a worker."""
        for task in self._tasks:
            seconds = self._clock.monotonic() - max(task.stalls.since, self._last_outage)
            if self._broker_up() and seconds > _STUCK_SECONDS:
                why = f"it waits for {task.waiting_for}" if task.waiting_for else str(task.stalls)
                return (
                    f"{task.name} has made no progress for {seconds:.0f} s: {why or 'its step does not end'}"
                )
        return None

    def _readiness(self) -> str | None:
        if self._stopping.is_set() or not self._tasks:
            return "stopping" if self._stopping.is_set() else "starting"
        if not self._broker_up():
            return "Kafka does not answer"
        waiting = [f"{task.name} waits for {why}" for task in self._tasks if (why := task.waiting_for)]
        return "; ".join(waiting) or None

    def collect(self) -> Iterator[Metric]:
        yield lag(self._tasks, self._ends)
        if (config := self._latest.config).has_clock:
            yield from time_metrics(config, self._tasks, self._clock)
