"""How the Faust host stores a shard of fold: as whole snapshots.

A snapshot's general section holds the shard's checkpoint, and then the events that it remembers.
The others hold the states of one monitor each, so
damage to one of them leaves the rest usable.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain

import msgspec
from msgspec.structs import replace

from stopwise.operators import StateError
from stopwise.pipeline.broker import Partition
from stopwise.pipeline.hosts.distributed.fold.intake import block_start
from stopwise.pipeline.hosts.distributed.fold.remembered import PART, Remembered, in_parts
from stopwise.pipeline.hosts.distributed.fold.shard import Checkpoint, FoldContext, FoldShard
from stopwise.pipeline.hosts.distributed.outbox import Outbox
from stopwise.pipeline.hosts.distributed.shards import snapshots
from stopwise.pipeline.hosts.distributed.shards.letters import PendingLetter
from stopwise.pipeline.hosts.distributed.shuffle.high_water import Mark
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import Owner
from stopwise.pipeline.stages import upgrade
from stopwise.pipeline.stages.fold import Kept
from stopwise.pipeline.stages.stored import Format

_REPEATS = 1000  # keys in a sweep, at least
_KEY_BYTES = 2048  # of a part's room, for its key and for data that will not compress
_FRAMING = 16  # bytes that MessagePack puts around a key and its state

States = list[tuple[str, bytes]]

_HEAD = b"SWfs\x03"
_CHECKPOINT = Format(_HEAD, "a snapshot", Checkpoint, compressed=True)
_STATES = Format(_HEAD, "a snapshot", States, compressed=True)


class SnapshotShard(FoldShard):
    def __init__(self, where: Partition, records: Mapping[bytes, bytes], context: FoldContext) -> None:
        version, sections = snapshots.latest(records)
        stored = sections.pop(snapshots.GENERAL, None)
        checkpoint = _CHECKPOINT.load(stored[0]) if stored else Checkpoint(version.offset, version.serial)
        for owner, parts in sections.items():
            if marks := msgspec.convert(list(upgrade.faust_marks(parts)), list[Mark]):
                checkpoint.intake.inbox.high_water.setdefault(owner, marks)
        remembered = Remembered(map(PART.load, stored[1:] if stored else ()), journals=False)
        super().__init__(where, checkpoint, remembered, context)
        self.dormant = sections
        self.next_save = 0.0
        self.changed = False  # since the last snapshot, in ways that `position` does not show
        self.repeating = False  # whether the next sweep starts to report every key once more
        self._repeats: dict[Kept, list[str]] = {}

    def stored_keys(self, owner: Owner) -> Iterator[tuple[str, bytes]]:
        for data in self.dormant[owner]:
            with suppress(StateError):
                yield from _STATES.load(data)

    def delete(self, owner: Owner, outbox: Outbox) -> None:
        del self.dormant[owner]

    def sign(self, outbox: Outbox) -> None:
        self.changed = True

    def _load(self, keys: Kept) -> None:
        monitor, now = keys.monitor, self.clock.time()
        for data in self.dormant.pop((monitor.name, monitor.revision), ()):
            try:
                states = _STATES.load(data)
            except StateError as error:
                advice = "To start this monitor afresh, raise its `revision`."
                raise StateError(f"monitor {monitor.name}: {error}. {advice}") from None
            keys.load_all(dict(states), now)
        self.changed |= bool(keys.unsaved)

    @property
    def needs_from(self) -> int:
        """Another owner of this shard may yet store a later snapshot, which resumes a little earlier."""
        intake, resume = self.checkpoint.intake, self.checkpoint.resume
        return block_start(resume) if intake.inbox.watermarks or intake.resume is not None else resume

    @property
    def undelivered(self) -> bool:
        return bool(self._decisions)

    def begin_sweep(self, hurry: bool) -> None:
        if self.replaying:
            return
        if self.repeating:
            self._repeats = {keys: list(keys.rows) for keys in self.fold.all.values()}
            self.repeating = False
        self._rounds.begin(hurry)
        sweep = []
        for keys in self.fold.all.values():
            repeats, most = self._repeats.get(keys, []), max(len(keys.unreported), _REPEATS)
            keys.unreported.add(list(filter(keys.rows.__contains__, repeats[-most:])))
            if due := self._rounds.due(keys):
                sweep.append((keys, due[::-1]))
            del repeats[-most:]
        self.sweep = sweep or None

    def emit(self, outbox: Outbox, sweep_until: float, caught_up: bool) -> list[PendingLetter]:
        for _, _, decision in self._decisions:
            outbox.decision(decision)
        while visited := self._next_in_sweep(sweep_until):
            self._report(*visited, outbox)
        letters = list(chain.from_iterable(self._letters.values()))
        self._letters.clear()
        self.sweep, self._decisions, self.letters_waiting = self.sweep or None, [], 0
        return letters

    def dump(self, room: int) -> tuple[Checkpoint, dict[bytes, bytes]]:
        """The records of a snapshot, and what `checkpoint` becomes once they are delivered."""
        last = self.checkpoint
        checkpoint = replace(last, offset=self.position, serial=last.serial + 1, intake=self.intake.dump())
        sections = {snapshots.GENERAL: [_CHECKPOINT.dump(checkpoint)], **self.dormant}
        for owner, seen in self.remembered.seen.items():
            sections[snapshots.GENERAL] += map(PART.dump, in_parts(owner, seen.dump(), room))
        for owner, keys in self.loaded.items():
            states = zip(keys.rows, map(keys.dump, keys.rows), strict=True)
            sections[owner] = list(_pack(states, room - _KEY_BYTES))
        version = snapshots.Version(checkpoint.offset, checkpoint.serial, self.clock.token())
        return checkpoint, snapshots.to_records(self.where.partition, version, sections)


def _pack(states: Iterable[tuple[str, bytes]], room: int) -> Iterator[bytes]:
    """At least one part. Each fits in `room` bytes, unless a single state does not."""
    part, size = States(), 0
    for key, state in states:
        needed = len(key.encode()) + len(state) + _FRAMING
        if size + needed > room and part:
            yield _STATES.dump(part)
            part, size = [], 0
        part.append((key, state))
        size += needed
    yield _STATES.dump(part)
