"""A task runs one stage on a thread, with a place in a consumer group, readers and a writer.

After a failure it starts over with new ones. A subclass supplies `take_over` and `step`.
"""

import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass

from prometheus_client import Counter

from stopwise.pipeline.broker import (
    Assignment,
    BrokerGone,
    Client,
    Cluster,
    Member,
    Partition,
    Sizes,
    Unavailable,
    Unreadable,
)
from stopwise.pipeline.clock import Clock
from stopwise.pipeline.config.kafka import KafkaSettings
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.meta import Meta, client_id
from stopwise.pipeline.hosts.distributed.outbox import Outbox
from stopwise.pipeline.hosts.distributed.skipping import LostOffsets, stopped_by
from stopwise.pipeline.hosts.distributed.stalls import StallDetector
from stopwise.pipeline.stages.topology import ROUTE
from stopwise.pipeline.views.metrics import Metrics

log = logging.getLogger("stopwise")

_PATIENCE = 10  # seconds for a commit or a read. It doubles each time that it runs out, for a slow link.
_MOST_PATIENCE = 60
_SLACK = 2  # seconds that a writer also allows a commit beyond that
_LONGEST_SLEEP = 1.0  # seconds, so that an idle task soon notices a rebalance or a stop


@dataclass
class Latest:
    """The newest edition that a worker is ready to run."""

    edition: int
    config: Config


class CommitGuard:
    """What a host must make sure of before a task writes. Either method may raise Unavailable."""

    def before_writer(self, cluster: Cluster) -> None:
        """The task has closed any earlier writer, and will open one under the same id."""

    def before_commit(self, cluster: Cluster, outbox: Outbox, patience: float) -> None:
        """It may wait for about `patience` seconds."""


@dataclass(frozen=True)
class Shared:
    """What the tasks of one worker share. `config` is the worker's own file; see `Task.running`."""

    config: Config
    latest: Latest
    clock: Clock
    client: Client
    cluster: Callable[[KafkaSettings], Cluster]
    sizes: Sizes
    metrics: Metrics
    restarts: Counter
    lost_offsets: LostOffsets
    meta: type[Meta]
    outbox: type[Outbox]
    guard: Callable[[str, str], CommitGuard]  # for a task's transactional id and group


def group_of(settings: KafkaSettings, stage: str) -> str:
    return settings.group if stage == ROUTE else settings.topic(stage)


class Stopped(Exception):
    """Ends a long wait, since the task has been told to stop."""


class Superseded(Exception):
    """Abandons a step that has committed nothing, since the assignment has ended."""


class Task(ABC):
    """Runs until `stopping` is set, or until it meets an `error` that starting over cannot cure."""

    compresses = False  # whether its writer does

    def __init__(self, name: str, shared: Shared, topics: tuple[str, ...]) -> None:
        self.name, self.shared, self._topics = name, shared, topics
        self.settings, self.clock = shared.config.kafka, shared.clock
        self.group = group_of(self.settings, name)
        self.error: Exception | None = None
        self.waiting_for: str | None = "its first assignment"
        self.positions: dict[Partition, int] = {}  # replaced, never changed, since other threads read it
        self.stopping = threading.Event()
        self.assignment: Assignment | None = None
        self.edition = 0  # the one that it runs
        self.stalls = StallDetector(self.clock)
        # The id outlives our connections, so that a new writer settles the transaction of the last one.
        self.transactional_id = f"{self.settings.group}.{name}.{self.clock.token()}"
        self._guard = shared.guard(self.transactional_id, self.group)
        self._member: Member | None = None
        self._interruption: str | None = None
        self._patience = self._least_patience = min(self.settings.session_seconds, _PATIENCE)
        self._failures = 0  # since the task last made progress
        self._stepped_at = self._taken_at = self._pulsed_at = 0.0
        self._side_positions: dict[Partition, int] = {}
        self._side_moved_at = 0.0

    @abstractmethod
    def take_over(self, assignment: Assignment) -> None:
        """Get ready to go on from what was last committed for these partitions."""

    @abstractmethod
    def step(self) -> None:
        """Read a little, and perhaps `commit`."""

    def forget(self) -> None:  # noqa: B027
        """Drop whatever may not have been committed."""

    def finish(self) -> None:  # noqa: B027
        """Last steps before a clean stop."""

    def running(self) -> Config:
        """For `take_over`: what the group runs now."""
        config = self.meta.running(self.group)
        self.edition = self.meta.edition.number
        return config

    def has_taken(self, edition: int) -> bool:
        """For other threads."""
        return self.edition >= edition and self.waiting_for is None

    def start(self) -> None:
        self.thread = self.clock.start(self.name, self._run)

    def interrupt(self, reason: str) -> None:
        """Make it start over. For other threads."""
        self._interruption = reason

    def _run(self) -> None:
        try:
            self._keep_trying()
        finally:
            self._leave()

    def _leave(self, failure: type[BaseException] | None = None, *_: object) -> None:
        """Not while the group's coordinator changes: it would miss that, and wait out our session."""
        if self._member and failure is not BrokerGone:
            member, self._member = self._member, None
            member.close()

    def _keep_trying(self) -> None:
        while not self.stopping.is_set():
            try:
                with ExitStack() as connections:
                    self._connect(connections)
                    self._serve()
            except (Stopped, Superseded):
                return
            except Unavailable as error:
                self._leave(type(error))
                self._failures += 1
                self.waiting_for, self.positions = f"Kafka: {error}", {}
                log.warning("%s starts over from its last commit: %s", self.name, error)
                self.shared.restarts.labels(self.name).inc()
                self.forget()
                self.clock.wait(self.stopping, min(0.1 * 2 ** min(self._failures, 10), 3))
            except Exception as error:
                self.error = error
                return

    def _connect(self, connections: ExitStack) -> None:
        """All but a member that has stayed is new, since clients remember leaders that may have moved."""
        shared, client, opened = self.shared, self.shared.client, connections.enter_context
        self.assignment = None
        self.cluster = opened(shared.cluster(self.settings))
        self._guard.before_writer(self.cluster)
        self._interruption = None
        self._writer = opened(
            client.writer(self.transactional_id, self._patience, shared.sizes, self.compresses)
        )
        self.reader, self.side_reader = opened(client.reader()), opened(client.reader())
        self.member = self._member = self._member or client.member(
            self.group, self._topics, client_id(shared.config)
        )
        connections.push(self._leave)
        self.meta = shared.meta(shared.config, self.cluster, self.side_reader, self.pulse)

    def _serve(self) -> None:
        assigned_at = self.clock.monotonic()
        while not self.stopping.is_set():
            self._tend()
            assignment = self.member.assignment()
            if assignment is None:
                self.waiting_for = "a rebalance"
                if self.clock.monotonic() - assigned_at > self.settings.session_seconds + _PATIENCE:
                    raise Unavailable(f"the rebalance of group {self.group} does not end")
                continue
            if assignment is not self.assignment or self.edition < self.shared.latest.edition:
                self.waiting_for, self.assignment = "its stored state", assignment
                self.take_over(assignment)
                self._taken_at = self.clock.monotonic()
            else:
                self.waiting_for = None
                self._step()
                if min(self.stalls.stuck_for(), self._stepped_at - self._taken_at) > self._read_patience():
                    self._be_more_patient()
                    raise Unavailable(f"nothing could be read from {self.stalls}")
            assigned_at = self.clock.monotonic()
        if self.assignment and self.assignment is self.member.assignment():
            self.finish()

    def _tend(self) -> None:
        if self._interruption:
            raise Unavailable(self._interruption)
        self._writer.poll()

    def _step(self) -> None:
        try:
            self.step()
            self._stepped_at = self.clock.monotonic()
        except Superseded:
            pass
        except Unreadable as error:
            if error.where not in self.positions:  # it came from the side reader
                raise
            batch = self.cluster.batch_at(error.where, error.offset)
            if not any(offset in batch for offset in self.settings.skipped(*error.where)):
                problem = f"the batch up to offset {batch[-1]} cannot be unpacked ({error.cause})"
                raise stopped_by(error.where, batch[0], problem, f"its {len(batch):,} records") from None
            log.warning(
                "%s: skipping offsets %d to %d, which cannot be read", error.where, batch[0], batch[-1]
            )
            self.shared.lost_offsets.note(error.where, batch[0])
            paused = self.reader.paused
            self.reader.assign(self.reader.positions() | {error.where: batch.stop})
            self.reader.pause(paused)

    @property
    def idle_seconds(self) -> float:
        """How long a read may sleep until there is a record."""
        return 0.0 if self.stopping.is_set() else min(self.settings.update_seconds, _LONGEST_SLEEP)

    def _read_patience(self) -> float:
        return max(self._patience, _PATIENCE)

    def _be_more_patient(self) -> None:
        self._patience = min(2 * self._patience, _MOST_PATIENCE)

    def watch(self, ends: Mapping[Partition, int]) -> None:
        """Called from another thread every few seconds while Kafka answers, with the last stable offsets."""
        if self.waiting_for is None and self._stepped_at > self.stalls.since:
            paused = self.reader.paused
            self.stalls.look({p: at for p, at in self.positions.items() if p not in paused}, ends)
            if not self.stalls.stuck:
                self._failures = 0

    def pulse(self) -> None:
        """Call during a long wait, to stay in the group. A new assignment is noticed after the wait."""
        if self.stopping.is_set():
            raise Stopped
        self._tend()
        self.member.assignment()
        self.watch_side_reader()

    def watch_side_reader(self) -> None:
        """Call between its reads. Raises Unavailable if it has long stood before records that are there."""
        positions, now = self.side_reader.positions(), self.clock.monotonic()
        pause, self._pulsed_at = now - self._pulsed_at, now
        if positions != self._side_positions:
            self._side_positions, self._side_moved_at = positions, now
            if self._failures < 2:  # a long restore is progress, unless it is all that the task ever does
                self.stalls.since = now
        elif pause > _PATIENCE / 2:  # another read, which happens to stand at the same offsets
            self._side_positions, self._side_moved_at = positions, now
        elif now - self._side_moved_at > self._read_patience():
            self._side_positions, self._side_moved_at = positions, now
            ends = self.cluster.ends(positions, stable=True)
            if stuck := [str(where) for where, at in positions.items() if at < ends[where]]:
                self._be_more_patient()
                raise Unavailable(f"nothing could be read from {', '.join(stuck)}")

    def outbox(self, log_ids: Mapping[str, str] = {}) -> Outbox:
        return self.shared.outbox(self.settings, self.shared.sizes, log_ids)

    def commit(self, outbox: Outbox) -> None:
        started = self.clock.monotonic()
        try:
            self._guard.before_commit(self.cluster, outbox, self._patience + _SLACK)
            outbox.commit(self._writer, self.assignment)
        except Unavailable:
            if self.clock.monotonic() - started > self._patience:
                self._be_more_patient()
            raise
        self._patience = self._least_patience
        self.shared.metrics.commit_seconds.labels(self.name).observe(self.clock.monotonic() - started)
        self.shared.metrics.count(outbox.notable)
