"""How `serve` stores a shard: a record for each key in the state topic, written in transactions.

A sweep stores a few keys at a time, so the stored states of a shard are of different ages. Two offsets of the
shuffle topic make that exact:

- each key is stored with its own: the state holds the shuffle records before it, and no others;
- the shard's checkpoint has one before which every key is stored. The end of a storing sweep moves it.

A new owner reads on from the checkpoint, and skips a key's events until it reaches that key's offset. A
decision or a dead letter is committed along with the first write that stops its event from being read again,
so each appears once.

When the experiments are redefined, all their states are stored at once with the checkpoint that has the new
definitions. So no replay folds under those what was first folded under the old ones.

Most sweeps only send updates. Every tenth, or any after much input, stores as well if the records since the
checkpoint outweigh the states that it would write. The group's committed offset says how far the updates have
got, and a new owner sends none until it is there.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import islice, repeat

import msgspec
import numpy as np

from stopwise.operators import StateError
from stopwise.pipeline.broker import Committed, Partition
from stopwise.pipeline.hosts.distributed.fold.intake import IntakeState
from stopwise.pipeline.hosts.distributed.fold.shard import AT_ONCE, Checkpoint, FoldContext, FoldShard
from stopwise.pipeline.hosts.distributed.outbox import Outbox
from stopwise.pipeline.hosts.distributed.shards.letters import PendingLetter
from stopwise.pipeline.hosts.distributed.shuffle.batches import Shuffled
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import Owner
from stopwise.pipeline.hosts.kafka.state.journal import KEY_PREFIX, Journal
from stopwise.pipeline.stages.batch import Batch, key_indices
from stopwise.pipeline.stages.fold import Kept, parse_state_key
from stopwise.pipeline.stages.monitor_keys import Keys
from stopwise.pipeline.stages.stored import Format

_CHECKPOINT_KEY = b"checkpoint"
CHECKPOINT = Format(b"SWcp\x03", "a shard's checkpoint", Checkpoint, compressed=True)
_LONGEST_UNSTORED = 600  # seconds, so that the shuffle topic of a quiet shard is trimmed too
_LONG_REPLAY = 32 << 20  # bytes
_MOST_MARKS = 100_000  # between two checkpoints, since one transaction stores them


class ChangelogShard(FoldShard):
    def __init__(self, where: Partition, records: Mapping[bytes, bytes], context: FoldContext) -> None:
        stored = records.get(_CHECKPOINT_KEY)
        checkpoint = Checkpoint() if stored is None else CHECKPOINT.load(stored)
        self._journal = Journal(where.partition, records)
        super().__init__(where, checkpoint, self._journal.remembered, context)
        for state_key in records:
            if state_key != _CHECKPOINT_KEY and not state_key.startswith(KEY_PREFIX):
                name, revision, key = parse_state_key(state_key)
                self.dormant.setdefault((name, revision), {})[key] = records[state_key]
        self._ahead: dict[Kept, dict[str, int]] = {}  # the offsets of the keys stored after the checkpoint
        self._highest_restored = 0
        self._components: dict[Kept, dict[str, int]] = {}  # how many each key was last stored with
        self._storing: tuple[int, IntakeState] | None = None  # where this sweep will move the checkpoint to
        self._redefined = False  # whether the experiments have changed since the last commit
        self._expiring: list[tuple[Keys, str]] = []
        self._replay_bytes, self._marks, self._stored_at = 0, 0, self.clock.monotonic()

    def stored_keys(self, owner: Owner) -> Iterator[tuple[str, bytes]]:
        yield from self.dormant[owner].items()

    def delete(self, owner: Owner, outbox: Outbox) -> None:
        for key in list(islice(self.dormant[owner], AT_ONCE)):
            del self.dormant[owner][key]
            outbox.put("state", None, msgspec.json.encode((*owner, key)), self.where.partition)
        if not self.dormant[owner]:
            del self.dormant[owner]

    def _load(self, keys: Kept) -> None:
        monitor, now = keys.monitor, self.clock.time()
        self._ahead[keys], self._components[keys] = {}, {}
        states = self.dormant.pop((monitor.name, monitor.revision), {})
        for key, offset in zip(states, keys.load_all(states, now), strict=True):
            if type(offset) is not int:
                raise StateError(f"monitor {monitor.name}: its state was not stored by `stopwise serve`")
            if offset > self.checkpoint.offset:
                self._ahead[keys][key] = offset
                self._highest_restored = max(self._highest_restored, offset)

    def apply(self, record: Shuffled) -> None:
        self._replay_bytes += record.batch.values.nbytes + record.batch.positions.nbytes
        self._marks += 0 if record.batch.marks is None else len(record.batch.marks)
        super().apply(record)

    def _redefine(self) -> None:
        super()._redefine()
        self._redefined = True

    @property
    def crowded(self) -> bool:
        return super().crowded or self._redefined

    def _unseen(self, keys: Kept, batch: Batch, offset: int) -> Batch:
        if offset >= self._highest_restored:
            return batch
        stored = np.fromiter(map(self._ahead[keys].get, batch.keys, repeat(0)), np.int64, len(batch.keys))
        return batch.take((stored <= offset)[key_indices(batch.rows)])

    @property
    def replaying(self) -> bool:
        return super().replaying or self.position < self._highest_restored

    def begin_sweep(self, hurry: bool) -> None:
        if self.replaying:
            return
        self._expiring, self._storing = self.idle(), None
        self._rounds.begin(hurry)
        changed = {keys: self._rounds.due(keys) for keys in self.fold.all.values()}
        if self._expiring or (self.position > self.checkpoint.offset and (hurry or self._worth_storing())):
            self._storing = self.position, self.intake.dump()
            self._journal.cut()
            self._replay_bytes, self._marks, self._stored_at = 0, 0, self.clock.monotonic()
            changed = {keys: keys.unsaved.oldest_first() for keys in self.loaded.values()}
        sweep = [(keys, own[::-1]) for keys, own in changed.items() if own]
        self.sweep = sweep if sweep or self._storing else None

    def _worth_storing(self) -> bool:
        states = sum(len(keys.unsaved) * keys.bytes_each for keys in self.loaded.values())
        overdue = self.clock.monotonic() - self._stored_at > _LONGEST_UNSTORED
        due = self._replay_bytes > (0 if self._rounds.tenth else _LONG_REPLAY) or self._marks > _MOST_MARKS
        return (due and self._replay_bytes >= states) or overdue or self.letters_waiting > 0

    def emit(self, outbox: Outbox, sweep_until: float, caught_up: bool) -> list[PendingLetter]:
        if self.replaying:
            return []
        letters: list[PendingLetter] = []
        messages, states = len(outbox), outbox.count("state")
        for keys, key, decision in self._decisions:
            outbox.decision(decision)
            letters += self._visit(keys, key, outbox, store=True)
        self._decisions = []
        signs, self._redefined = self._redefined, False
        if signs and (judge := self.fold.experiments):
            for key in judge.unsaved.oldest_first():
                self._visit(judge, key, outbox, store=True)
        while visited := self._next_in_sweep(sweep_until):
            letters += self._visit(*visited, outbox, store=self._storing is not None)
        if self.sweep == []:
            self.sweep = None
            if self._storing:
                signs = True
                letters += self._move_checkpoint(*self._storing)
                self._journal.store(self.checkpoint.offset, outbox)
                if caught_up:
                    self._expire(outbox)
        if signs or outbox.count("state") > states:
            self.sign(outbox)
        elif len(outbox) > messages:
            self._fence(outbox)
        self.letters_waiting -= len(letters)
        return letters

    def sign(self, outbox: Outbox) -> None:
        self.checkpoint.serial += 1
        outbox.put("state", CHECKPOINT.dump(self.checkpoint), _CHECKPOINT_KEY, self.where.partition)
        self._fence(outbox)

    def _fence(self, outbox: Outbox) -> None:
        """An offset in the transaction is what lets the broker refuse a stale owner."""
        reported_to = max(self.position, self.reported_to)
        outbox.offsets[self.where] = Committed(reported_to, str(self.checkpoint.serial))

    def _visit(self, keys: Kept, key: str, outbox: Outbox, store: bool) -> list[PendingLetter]:
        # A new key or component is stored with its first update. Otherwise a replay might find no room for
        # the key, and a new revision would not know which updates to withdraw.
        reported = self._report(keys, key, outbox)
        if reported and reported != self._components[keys].get(key):
            self._components[keys][key], store = reported, True
        if not store or not keys.unsaved.take(key):
            return []
        self._ahead[keys][key] = self.position
        outbox.put("state", keys.dump(key, self.position), keys.state_key(key), self.where.partition)
        return self._letters.pop((keys, key), [])

    def _move_checkpoint(self, offset: int, intake: IntakeState) -> list[PendingLetter]:
        """Returns the dead letters of the events before `offset`."""
        self.checkpoint.offset, self.checkpoint.intake = offset, intake
        for keys, own in self._ahead.items():
            self._ahead[keys] = {key: stored for key, stored in own.items() if stored > offset}
        waiting, self._letters = self._letters, defaultdict(list)
        due: list[PendingLetter] = []
        for owner, letters in waiting.items():
            for letter in letters:
                (due if letter.shuffle_offset < offset else self._letters[owner]).append(letter)
        return due

    def _expire(self, outbox: Outbox) -> None:
        """Only keys whose events all lie before the checkpoint, so that no replay can revive them."""
        for keys, key in self._expiring[:AT_ONCE]:
            if key not in keys.unsaved and key not in self._ahead[keys]:
                outbox.put("state", None, keys.state_key(key), self.where.partition)
                outbox.withdraw(keys.expire(key), report=True)
                self._components[keys].pop(key, None)
