"""The task of a keyed stage: entries in; entries or rows, and snapshots, out.

`serve` commits its offset with the output, and a new owner stays silent until it is back there. The Faust
host has no transactions, so it sends all since the snapshot again, and the next stage drops the repeats.
"""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

from stopwise.operators import StateError
from stopwise.pipeline.broker import Committed, Partition
from stopwise.pipeline.broker.reading import read_between, read_latest
from stopwise.pipeline.clock import FOREVER, NEVER
from stopwise.pipeline.config.load import Folded
from stopwise.pipeline.hosts.distributed.keyed.pending import Pending
from stopwise.pipeline.hosts.distributed.keyed.shard import KeyedShard
from stopwise.pipeline.hosts.distributed.outbox import Outbox
from stopwise.pipeline.hosts.distributed.shards.letters import PendingLetter, add_letters
from stopwise.pipeline.hosts.distributed.shards.task import ShardTask
from stopwise.pipeline.hosts.distributed.shuffle import batches as shuffle
from stopwise.pipeline.hosts.distributed.shuffle.notices import Notice, read_notice
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import (
    ALL_SOURCES,
    ENROLLED_SOURCES,
    JUDGE,
    Owner,
    WatermarkUpdate,
    read_update,
)
from stopwise.pipeline.hosts.distributed.task import Shared
from stopwise.pipeline.stages.batch import concatenate
from stopwise.pipeline.stages.delays import Delay
from stopwise.pipeline.stages.keyed import Changes, KeyedStage
from stopwise.pipeline.stages.topology import FOLD, STAGES, neighbours, stages_of
from stopwise.pipeline.stages.watermark import PartitionProgress, Patience, ProgressReport

_SMALLEST_LOG = 50_000  # bytes that are worth a snapshot, since an idle input still sends reports
_LOG_PER_SNAPSHOT = 2  # a shard is stored when its log has grown by this many times its size
_FEWEST_SECONDS, _MOST_SECONDS = 10, 3600  # between the snapshots of a shard
_KEY_BYTES = 128


class KeyedTask(ShardTask[KeyedShard]):
    step_records = 2000
    step_seconds = 0.1  # each step is a transaction, so it takes in all that route has just committed

    def __init__(self, stage: type[KeyedStage], shared: Shared) -> None:
        super().__init__(stage.name, shared, stage.name, stage.snapshots)
        self.late: Counter[str] = Counter()  # by source, since the worker started
        self._stage = stage
        self._reported: list[PartitionProgress] = []
        self._stored_at: dict[Partition, float] = {}

    def forget(self) -> None:
        self.shards = {}

    def restore(self, oldest: Mapping[Partition, int]) -> None:
        self._config = config = self.running()
        self._monitors = {(each.name, each.revision): each for each in config.monitors}
        self._reported = []
        committed = self.member.committed(list(oldest))
        # Memory is right for its position even if another worker has had the shard meanwhile.
        self.shards = {p: s for p, s in self.shards.items() if p in oldest and s.position >= oldest[p]}
        for where in oldest:
            if where not in self.shards:
                self.shards = self.shards | {where: self._open(where)}
                self._stored_at[where] = self.clock.monotonic()
            self.shards[where].reported_to = committed.get(where, Committed(0)).offset

    def _open(self, where: Partition) -> KeyedShard:
        records, shards = self.read_stored([where])[where], self.settings.shards
        owners = [
            (each.name, each.revision) for each in self._config.sources if self._stage in stages_of(each)
        ]
        with self.blaming_state(where):
            shard = KeyedShard(self._stage, where, records, shards, self.meta.first_source)
            shard.load(owners)
            if self._must_inherit(shard):
                shard.inherit(self._copy_of_last(where.partition), owners)
        return shard

    def _must_inherit(self, shard: KeyedShard) -> bool:
        return not shard.stored_bytes and self._stage is not STAGES[-1]

    def _copy_of_last(self, number: int) -> KeyedShard:
        """That shard of the last stage, with all of its log. It cannot move on until we report."""
        stage, cluster, reader = STAGES[-1], self.cluster, self.side_reader
        where, stored = (
            Partition(self.settings.topic(role), number) for role in (stage.name, stage.snapshots)
        )
        (records,) = read_latest(cluster, reader, [stored], self.pulse)
        copy = KeyedShard(stage, where, records, self.settings.shards, self.meta.first_source)
        copy.reported_to = FOREVER  # so it keeps no output
        for messages in read_between(reader, {where: copy.position}, cluster.ends([where])):
            self.pulse()
            for offset, key, value in zip(
                messages.offsets.tolist(), messages.keys(), messages.values, strict=True
            ):
                with suppress(StateError):  # that stage's own task reports damage
                    if update := read_update(value):
                        copy.advance(update, offset)
                    elif notice := read_notice(value):
                        copy.note(notice)
                    else:
                        copy.apply(shuffle.Shuffled.read(offset, key, value))
        return copy

    def step(self) -> None:
        # What a shard has inherited is stored before it has any output, since a replay must start from it.
        for shard in filter(self._must_inherit, self.shards.values()):
            self._store_shard(shard)
        super().step()

    def note(self, shard: KeyedShard, notice: Notice) -> None:
        if notice.edition > shard.edition:  # what waits to be sent was made by the old definitions
            self.emit()
        shard.note(notice)

    def emit(self, hurry: bool = False, caught_up: bool = False) -> None:
        """The output so far, and then how far it goes. A replay has none, and need not wait for commits."""
        receivers = sorted({name for shard in self.shards.values() for name in shard.pending.receivers})
        if not receivers:
            return
        sources = (
            s for shard in self.shards.values() for s in (*shard.pending.entries, *shard.pending.changes)
        )
        outbox = self.outbox(dict.fromkeys(map(shuffle.output_topic, sources), ""))
        for shard in self.shards.values():
            self._put_pending(shard, outbox)
        report = self._report()
        if not outbox and report.progress == self._reported:
            return
        self._reported = report.progress
        for name in receivers:
            outbox.broadcast("shuffle" if name == FOLD else name, WatermarkUpdate(report, self.name).pack())
        self.commit(outbox)

    def _report(self) -> ProgressReport:
        """Each source has its own progress, so that one which waits long holds no other back."""
        progress = []
        for where, shard in self.shards.items():
            times = {shuffle.output_topic(source): time for source, time in shard.progress.items()}
            times[ALL_SOURCES] = min(times.values(), default=NEVER)
            if enrolled := [time for source, time in shard.progress.items() if source.enrolment]:
                times[ENROLLED_SOURCES] = min(enrolled)
            progress += [PartitionProgress(topic, where.partition, time) for topic, time in times.items()]
        partitions = dict.fromkeys((each.topic for each in progress), self.settings.shards)
        return ProgressReport(self.clock.now(), Patience(0), partitions, progress)

    def _put_pending(self, shard: KeyedShard, outbox: Outbox) -> None:
        pending, shard.pending = shard.pending, Pending()
        number, held = shard.where.partition, shard.inbox.origins.origins
        for source, (first, batches) in pending.entries.items():
            origins, batch = shuffle.place_relayed(source, number, first, concatenate(batches), held)
            shuffle.send(outbox, neighbours(self._stage, source)[1], batch, None, origins, number)
        for own in pending.changes.values():
            for changes, readers in own:
                self._put_changes(changes, [self._reader(shard, each) for each in readers], number, outbox)
        letters = [
            PendingLetter(0, refusal, shuffle.source(held, refusal.position), source.revision)
            for source, refusal in pending.refusals
        ]
        add_letters(self, letters, outbox)
        for source, delay in pending.delays.items():
            record = delay.record(source, number)
            if delay == Delay():
                outbox.withdraw([record])
            else:
                outbox.update(record)
        self.late.update(shard.late)
        shard.late.clear()

    def _put_changes(self, changes: Changes, readers: list[Folded], shard: int, outbox: Outbox) -> None:
        batches, letters = changes.route(readers, self.shared.config.input)
        for batch in batches:
            origins, positions = shuffle.place_output(changes.source, shard, batch.positions)
            label = next(reader.label for reader in readers if reader.name == batch.monitor)
            shuffle.send(outbox, "shuffle", batch._replace(positions=positions), label, origins, shard)
        for letter in letters:
            outbox.dead_letter(letter | {"source": letter["source"] | {"shard": shard}})

    def _reader(self, shard: KeyedShard, owner: Owner) -> Folded:
        if owner == JUDGE and shard.experiments:
            return shard.experiments
        if owner not in self._monitors:
            self.meta.refresh()
            self._monitors[owner] = self.meta.stored_monitor(*owner)
        return self._monitors[owner]

    def commit(self, outbox: Outbox) -> None:
        for where, shard in self.shards.items():
            outbox.offsets[where] = Committed(max(shard.reported_to, shard.position))
        super().commit(outbox)

    def store(self, hurry: bool, caught_up: bool) -> None:
        """One shard in a step. None at a stop, since a replay costs about as much."""
        if shard := next(filter(self._due, self.shards.values()), None):
            self._store_shard(shard)

    def _store_shard(self, shard: KeyedShard) -> None:
        records = shard.snapshot(self.outbox().room - _KEY_BYTES, self.clock.token())
        deleted = self.replace_snapshot(shard.where, records, shard.stored_keys)
        shard.stored_keys = [*(key for key in shard.stored_keys if key not in deleted), *records]
        shard.stored_to, shard.unstored_bytes = shard.position, 0
        self._stored_at[shard.where] = self.clock.monotonic()

    def _due(self, shard: KeyedShard) -> bool:
        age = self.clock.monotonic() - self._stored_at[shard.where]
        grown = shard.unstored_bytes > max(_LOG_PER_SNAPSHOT * shard.stored_bytes, _SMALLEST_LOG)
        return (grown and age > _FEWEST_SECONDS) or (shard.unstored_bytes > 0 and age > _MOST_SECONDS)


def keyed_tasks(shared: Shared) -> list[KeyedTask]:
    return [
        KeyedTask(stage, shared) for stage in stages_of(*shared.config.sources, *shared.latest.config.sources)
    ]
