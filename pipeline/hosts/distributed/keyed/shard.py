"""One shard of a keyed stage: its state for each source, and the output that waits to be sent."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping

import msgspec

from stopwise.operators import StateError
from stopwise.pipeline.broker import Partition
from stopwise.pipeline.clock import NEVER, SECOND
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.hosts.distributed.edition import stored_experiments, stored_source
from stopwise.pipeline.hosts.distributed.keyed.pending import Pending
from stopwise.pipeline.hosts.distributed.shards import snapshots
from stopwise.pipeline.hosts.distributed.shards.shard import Shard
from stopwise.pipeline.hosts.distributed.shuffle.batches import Origin, Shuffled, output_topic
from stopwise.pipeline.hosts.distributed.shuffle.inbox import Inbox, InboxState
from stopwise.pipeline.hosts.distributed.shuffle.notices import Definitions, Notice, Reach
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import JUDGE, Owner, WatermarkUpdate
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.delays import Delay
from stopwise.pipeline.stages.keyed import KeyedStage
from stopwise.pipeline.stages.stored import Format
from stopwise.pipeline.stages.topology import ROUTE, neighbours, stages_of

_KEPT = 7 * 86_400 * SECOND  # the state of a source that does not run, in case its revision comes back
_MOST_PENDING = 500_000  # entries and rows, over all shards
_LEAST_RECORD_BYTES = 1000  # that a record counts for, since a small one takes as long to replay


class _Snapshot(msgspec.Struct):
    inbox: InboxState = msgspec.field(default_factory=InboxState)
    origins: list[Origin] = []
    states: dict[Owner, bytes] = {}
    named: dict[Owner, int] = {}  # when each source last ran, by the wall clock of route's updates
    relayed: dict[Owner, int] = {}  # how many entries each has passed to the next stage
    floor: int = NEVER  # how far entries have come straight from route
    told: dict[Owner, Delay] = {}  # the last delay that was made known
    definitions: Definitions = msgspec.field(default_factory=Definitions)
    reach: int = NEVER  # the latest time of an event that has been routed


_FORMAT = Format(b"SWgs\x02", "a snapshot", _Snapshot)


class KeyedShard(Shard):
    """A replay gives the same output under the same numbers, so the next stage can tell a repeat.

    `records` are the latest of its partition of the stage's snapshots. `first_source` finds the definition
    of a source that no router has told the shard of, as in the log of an earlier release.
    """

    def __init__(
        self,
        stage: type[KeyedStage],
        where: Partition,
        records: Mapping[bytes, bytes],
        shards: int,
        first_source: Callable[[str, int], Source],
    ) -> None:
        version, sections = snapshots.latest(records)
        data = b"".join(sections.get(snapshots.GENERAL, ()))
        stored = _FORMAT.load(data) if data else _Snapshot()
        super().__init__(where, version.offset)
        self.stored_keys, self.stored_to = list(records), version.offset
        self.stored_bytes, self.unstored_bytes = len(data), 0
        self.inbox = Inbox(stored.inbox, stored.origins)
        self.states: dict[Owner, KeyedStage] = {}  # replaced, never changed, since a scrape reads it
        self.pending = Pending()
        self.late: Counter[str] = Counter()  # by source, for whoever takes it
        self.progress: dict[Source, int] = {}  # of those that run: all output until then is pending or sent
        self._stage, self._shards, self._first_source = stage, shards, first_source
        self.definitions, self._reach = stored.definitions, stored.reach
        self.experiments = stored_experiments(stored.definitions.experiments)
        self._sources: dict[Owner, Source] = {}
        self._dormant, self.named = stored.states, stored.named
        self._relayed, self._told = defaultdict(int, stored.relayed), stored.told
        self._inputs: dict[Source, int] = {}  # the input's progress for each, as of the last update
        self._floor = stored.floor

    @property
    def edition(self) -> int:
        return self.definitions.edition

    @property
    def needs_from(self) -> int:
        return self.stored_to

    @property
    def crowded(self) -> bool:
        return self.pending.size > _MOST_PENDING // self._shards

    def passed(self, offset: int, size: int) -> None:
        super().passed(offset, size)
        self.unstored_bytes += max(size, _LEAST_RECORD_BYTES)

    def _source(self, owner: Owner) -> Source:
        if owner not in self._sources:
            table = self.definitions.sources.get(owner)
            self._sources[owner] = (
                self._first_source(*owner) if table is None else stored_source(owner[0], table)
            )
        return self._sources[owner]

    def state(self, owner: Owner) -> KeyedStage:
        if owner not in self.states:
            state = self._stage(self._source(owner), self._shards)
            if owner in self._dormant:
                state.load(self._dormant[owner])
                del self._dormant[owner]
            self.states = self.states | {owner: state}
            self.named.setdefault(owner, self.inbox.watermark(ROUTE).wall)
        return self.states[owner]

    def load(self, owners: Iterable[Owner]) -> None:
        """Those of these that are stored, so that damage shows at once."""
        for owner in filter(self._dormant.__contains__, owners):
            self.state(owner)

    def inherit(self, last: "KeyedShard", owners: Iterable[Owner]) -> None:
        """Take over from a copy of the last stage's shard, to which route may have sent these until now."""
        self.inbox.marks = last.inbox.marks
        self.note(last.definitions)
        for owner in filter(last.named.__contains__, owners):
            self.state(owner).inherit(last.state(owner))

    def note(self, notice: Notice) -> None:
        if isinstance(notice, Reach):
            self._reach = max(self._reach, notice.time)
            self._routed_by(notice.edition, notice.time)
        elif notice.edition > self.edition:
            self._redefine(notice)

    def _redefine(self, definitions: Definitions) -> None:
        before = self.edition
        changed = [
            self.state(owner)
            for owner in list(self.named)
            if owner in definitions.sources and definitions.sources[owner] != self._source(owner).table
        ]
        self.definitions, self.experiments = definitions, stored_experiments(definitions.experiments)
        for state in changed:
            del self._sources[owner := (state.source.name, state.source.revision)]
            state.redefine(self._source(owner))
        route = self.inbox.watermark(ROUTE)  # the routers of earlier releases told no reach
        self._routed_by(before, max(self._reach, route.lead, route.latest))

    def _routed_by(self, edition: int, until: int) -> None:
        """Events up to that time were routed without the fields that later editions have added."""
        for owner in filter(self.named.__contains__, self.definitions.added):
            if fields := self.definitions.added_since(edition, owner):
                self.state(owner).routed_without(fields, until)

    def apply(self, record: Shuffled) -> None:
        if record.batch.times is None:
            raise StateError(f"a batch for {self._stage.name} has no times")
        if (batch := self.inbox.take(record)).keys:
            state = self.state((batch.monitor, batch.revision))
            assert batch.times is not None
            watermark = self._watermark(state)
            if neighbours(self._stage, state.source)[0] == ROUTE:
                route = self.inbox.watermark(ROUTE)
                state.lateness.arrive(batch.times, self._input_progress(state.source), route.patience)
            state.add(self.inbox.to_hold(batch, record), watermark)

    def advance(self, update: WatermarkUpdate, offset: int) -> None:
        """Only route's updates say which sources run, so only they move the states on."""
        self.inbox.update(update)
        if update.sender != ROUTE:
            return
        if update.direct:
            self._floor = self.inbox.watermark(ROUTE).time
        self._inputs, self.progress = {}, {}
        for owner, monitors in update.sources.items():
            if self._stage in stages_of(self._source(owner)):
                # A former owner has sent what comes of the records before `reported_to`.
                self._run(owner, monitors, Pending() if offset < self.reported_to else self.pending)

    def _input_progress(self, source: Source) -> int:
        if source not in self._inputs:
            self._inputs[source] = self.inbox.watermark(ROUTE).progress(source)
        return self._inputs[source]

    def _watermark(self, state: KeyedStage) -> int:
        source, route = state.source, self.inbox.watermark(ROUTE)
        sender, _ = neighbours(self._stage, source)
        if sender != ROUTE:
            return self.inbox.watermark(sender).reached(output_topic(source))
        hurried = min(route.time + route.patience.lateness, route.lead)
        return state.watermark(self._input_progress(source), hurried, route.patience)

    def _tell_of_delay(self, owner: Owner, state: KeyedStage, pending: Pending) -> None:
        delay = Delay.of(state, self.inbox.watermark(ROUTE))
        if delay != self._told.get(owner, Delay()):
            self._told[owner] = pending.delays[state.source] = delay

    def _run(self, owner: Owner, monitors: list[Owner], pending: Pending) -> None:
        state, self.named[owner] = self.state(owner), self.inbox.watermark(ROUTE).wall
        source, late, state.patience = state.source, state.late, self.inbox.watermark(ROUTE).patience
        sender, receiver = neighbours(self._stage, source)
        pending.receivers.add(receiver)
        self.progress[source] = watermark = self._watermark(state)
        if sender == ROUTE:
            self._tell_of_delay(owner, state, pending)
        readers = [*monitors, JUDGE] if source.enrolment else monitors
        for reader in readers:
            for changes in state.introduce(*reader):
                pending.add(source, changes, [reader])
        for output in state.advance(watermark):
            if isinstance(output, Batch):
                pending.relay(source, output, self._relayed[owner])
                self._relayed[owner] += len(output.rows)
            else:
                pending.add(source, output, readers)
        if pending is self.pending:
            self.late[source.name] += state.late - late

    def snapshot(self, room: int, writer: str) -> dict[bytes, bytes]:
        """The records of one, each of at most `room` bytes."""
        self._pack_away_stopped()
        states = self._dormant | {owner: state.dump() for owner, state in self.states.items()}
        origins = self.inbox.origins.origins
        data = _FORMAT.dump(
            _Snapshot(
                self.inbox.dump(),
                origins,
                states,
                self.named,
                self._relayed,
                self._floor,
                self._told,
                self.definitions,
                self._reach,
            )
        )
        self.stored_bytes = len(data)
        parts = [data[start : start + room] for start in range(0, len(data), room)]
        version = snapshots.Version(self.position, 0, writer)
        return snapshots.to_records(self.where.partition, version, {snapshots.GENERAL: parts})

    def _pack_away_stopped(self) -> None:
        now = self.inbox.watermark(ROUTE).wall
        for owner in [owner for owner, named in self.named.items() if named < now]:
            if state := self.states.get(owner):
                self._dormant[owner] = state.dump()
                self.states = {other: self.states[other] for other in self.states if other != owner}
            if now - self.named[owner] > _KEPT:
                del self._dormant[owner], self.named[owner]
                self.inbox.marks.forget(owner)
