"""The life of a stage's shards in one worker: restore them, follow their topic, emit, store and trim."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Generic, TypeVar

from stopwise.operators import StateError
from stopwise.pipeline.broker import Assignment, KafkaFailure, Messages, Partition, Refused
from stopwise.pipeline.broker.reading import read_latest
from stopwise.pipeline.hosts.distributed.shards.shard import Shard
from stopwise.pipeline.hosts.distributed.shards.snapshots import superseded
from stopwise.pipeline.hosts.distributed.shuffle.batches import Shuffled
from stopwise.pipeline.hosts.distributed.shuffle.notices import Notice, read_notice
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import WatermarkUpdate, read_update
from stopwise.pipeline.hosts.distributed.skipping import stopped_by
from stopwise.pipeline.hosts.distributed.task import Shared, Task, log
from stopwise.pipeline.stages.topology import FOLD, stages_of

START_AFRESH = "The counts would be wrong, so start afresh under a new `group`"
_TRIM_SECONDS = 30
_DRAIN_SECONDS = 2
_PARTS_AT_ONCE = 16

AnyShard = TypeVar("AnyShard", bound=Shard)
T = TypeVar("T")


class ShardTask(Task, Generic[AnyShard]):
    """Reads the topic GROUP.`input`, and keeps its shards in GROUP.`store`."""

    step_records: int  # the most in one read
    step_seconds: float  # for which a read goes on after its first record

    def __init__(self, name: str, shared: Shared, input: str, store: str) -> None:
        super().__init__(name, shared, (shared.config.kafka.topic(input),))
        self.shards: dict[Partition, AnyShard] = {}  # replaced, never changed, since a scrape reads it
        self._store = store
        self._next_trim = self.clock.monotonic() + _TRIM_SECONDS

    @abstractmethod
    def restore(self, oldest: Mapping[Partition, int]) -> None:
        """Set `shards` to one for each of these partitions, whose log begins at that offset."""

    @abstractmethod
    def emit(self, hurry: bool = False, caught_up: bool = False) -> None:
        """Commit the output that is due."""

    def store(self, hurry: bool, caught_up: bool) -> None:
        """Store the shards that are due. All that they have emitted is committed."""

    def apply(self, shard: AnyShard, record: Shuffled) -> None:
        shard.apply(record)

    def advance(self, shard: AnyShard, update: WatermarkUpdate, offset: int) -> None:
        shard.advance(update, offset)

    def note(self, shard: AnyShard, notice: Notice) -> None:
        shard.note(notice)

    def has_taken(self, edition: int) -> bool:
        """A stage is sent no definitions while no table goes through it."""
        sources = self.shared.latest.config.sources
        is_told = self.name in [stage.name for stage in stages_of(*sources)] or (
            sources and self.name == FOLD
        )
        shards = self.shards.values() if is_told else ()
        return super().has_taken(edition) and all(shard.edition >= edition for shard in shards)

    def holdings(self) -> str:
        return f"shards {sorted(where.partition for where in self.shards)}"

    def take_over(self, assignment: Assignment) -> None:
        started = self.clock.monotonic()
        oldest = self.cluster.starts(assignment.partitions)  # before the state, which can only be later
        self.restore(oldest)
        for where, newest in self.cluster.ends(self.shards).items():
            shard = self.shards[where]
            if not oldest[where] <= shard.position <= newest:
                raise Refused(
                    f"{where} holds offsets {oldest[where]} to {newest}, but its state needs them from "
                    f"{shard.position}: stored state or a topic was deleted, or trimmed. {START_AFRESH}"
                )
            shard.reported_to = min(shard.reported_to, newest)
        self.positions = {where: shard.position for where, shard in self.shards.items()}
        self.reader.assign(self.positions)
        log.info("%s has %s, ready in %.1f s", self.name, self.holdings(), self.clock.monotonic() - started)

    def step(self) -> None:
        messages = self.reader.read(self.step_records, self.step_seconds, idle=self.idle_seconds)
        caught_up = len(messages) < self.step_records
        self._take(messages)
        self.emit(caught_up=caught_up)
        self.store(hurry=False, caught_up=caught_up)
        self._trim()

    def finish(self) -> None:
        """Pass on what the stage before has sent last. An open transaction may keep us from the end."""
        deadline, ends = self.clock.monotonic() + _DRAIN_SECONDS, self.cluster.ends(self.positions)
        while self.clock.monotonic() < deadline and not self.reader.reached(ends):
            self.step()

    def _take(self, messages: Messages) -> None:
        columns = messages.partitions(), messages.offsets.tolist(), messages.keys(), messages.values
        for where, offset, key, value in zip(*columns, strict=True):
            shard = self.shards[where]
            try:
                if update := read_update(value):
                    self.advance(shard, update, offset)
                elif notice := read_notice(value):
                    self.note(shard, notice)
                else:
                    self.apply(shard, Shuffled.read(offset, key, value))
            except StateError as error:
                self._skip_or_stop(where, offset, error)
            shard.passed(offset, len(value or b""))
            while shard.crowded:
                self.emit(hurry=True)
                if shard.replaying:  # it may have to read on before it can send anything
                    break
        self.positions = self.reader.positions()
        for where, shard in self.shards.items():
            shard.position = max(shard.position, self.positions[where])

    def _skip_or_stop(self, where: Partition, offset: int, error: Exception) -> None:
        if offset not in self.settings.skipped(*where):
            raise stopped_by(where, offset, error, "its events") from None
        log.warning("%s: skipping offset %d: %s", where, offset, error)
        self.shared.lost_offsets.note(where, offset)

    def _trim(self) -> None:
        """Only we can know when the records of a shuffle topic are spent, so it has no retention."""
        if self.clock.monotonic() < self._next_trim:
            return
        if before := {where: shard.needs_from for where, shard in self.shards.items() if shard.needs_from}:
            self._next_trim = self.clock.monotonic() + _TRIM_SECONDS
            try:
                self.cluster.trim(before)
            except KafkaFailure as error:
                topic = next(iter(before)).topic
                log.warning("cannot trim %s, which grows until a later try succeeds: %s", topic, error)

    def read_stored(self, shards: list[Partition]) -> dict[Partition, dict[bytes, bytes]]:
        """The latest records of each, once any transaction that an earlier owner has left open is over."""
        partitions = [Partition(self.settings.topic(self._store), where.partition) for where in shards]
        found = read_latest(self.cluster, self.side_reader, partitions, self.pulse)
        return dict(zip(shards, found, strict=True))

    def replace_snapshot(
        self, where: Partition, records: dict[bytes, bytes], stored: Iterable[bytes]
    ) -> list[bytes]:
        """Deliver a snapshot, and only then delete the earlier ones among `stored`. Returns their keys."""
        for some in chunks(records.items(), _PARTS_AT_ONCE):
            outbox = self.outbox()
            for key, data in some:
                outbox.put(self._store, data, key, where.partition)
            self.commit(outbox)
            self.member.assignment()  # a large one takes longer than the group would wait
        outbox, earlier = self.outbox(), superseded(stored, next(iter(records)))
        for key in earlier:
            outbox.put(self._store, None, key, where.partition)
        self.commit(outbox)
        return earlier

    @contextmanager
    def blaming_state(self, where: Partition) -> Iterator[None]:
        try:
            yield
        except StateError as error:
            raise Refused(f"{self.settings.topic(self._store)}[{where.partition}]: {error}") from None


def chunks(items: Iterable[T], size: int) -> Iterator[list[T]]:
    rest = iter(items)
    while some := list(islice(rest, size)):
        yield some
