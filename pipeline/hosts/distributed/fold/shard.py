"""One shard of fold.

Reporting or storing a key costs far more than folding an event. So the changed keys are visited in sweeps, a
few keys at a time, and folding goes on in between. Each host's subclass says how the state is stored.
"""

from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import msgspec
import numpy as np

from stopwise.operators.core import Ints, Label
from stopwise.pipeline.broker import Partition
from stopwise.pipeline.clock import Clock
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.hosts.distributed.edition import stored_experiments
from stopwise.pipeline.hosts.distributed.fold.backlog import Backlog
from stopwise.pipeline.hosts.distributed.fold.intake import Intake, IntakeState, Ready
from stopwise.pipeline.hosts.distributed.fold.remembered import Remembered
from stopwise.pipeline.hosts.distributed.fold.rounds import Rounds
from stopwise.pipeline.hosts.distributed.outbox import Outbox
from stopwise.pipeline.hosts.distributed.shards.letters import PendingLetter
from stopwise.pipeline.hosts.distributed.shards.shard import Shard
from stopwise.pipeline.hosts.distributed.shuffle import batches as shuffle
from stopwise.pipeline.hosts.distributed.shuffle.notices import Definitions, Notice, Table
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import JUDGE, Owner, WatermarkUpdate
from stopwise.pipeline.stages.batch import Batch, key_indices
from stopwise.pipeline.stages.fold import Fold, Kept
from stopwise.pipeline.stages.judge.judge import Judge
from stopwise.pipeline.stages.monitor_keys import Keys
from stopwise.pipeline.stages.records import Record
from stopwise.pipeline.stages.shards import shards_of_keys
from stopwise.pipeline.stages.trail import Allowance, Trail

AT_ONCE = 2000  # keys in one commit
_LONGEST_GRACE = 300  # seconds
_ENDINGS = 1 << 14
_MOST_LETTERS = 10_000  # waiting in memory


class Checkpoint(msgspec.Struct):
    """What is stored of a shard besides its keys, each of which holds the shuffle records before `offset`."""

    offset: int = 0
    serial: int = 0  # counts the writes, so an owner can tell that nobody else has written
    intake: IntakeState = msgspec.field(default_factory=IntakeState)  # as of `offset`
    retired: dict[Owner, float] = {}  # the revisions that another has replaced, and since when
    edition: int = 0  # of the latest definitions that the shard has read
    experiments: Table | None = None  # as those have them

    @property
    def resume(self) -> int:
        """Where a restore starts to read."""
        return self.offset if self.intake.resume is None else self.intake.resume


class FoldContext:
    """What the shards of one worker have in common."""

    def __init__(self, clock: Clock, shards: int = 1) -> None:
        self.clock, self.shards = clock, shards
        self.census: Counter[str] = Counter()  # of each monitor's keys
        self.allowance = Allowance(clock)


class FoldShard(Shard):
    """A retired revision still takes the batches that were routed for it, but sends no updates."""

    def __init__(
        self, where: Partition, checkpoint: Checkpoint, remembered: Remembered, context: FoldContext
    ) -> None:
        super().__init__(where, checkpoint.resume)
        self.checkpoint, self.clock = checkpoint, context.clock
        self.intake, self.remembered = Intake(checkpoint.intake), remembered
        self.loaded: dict[Owner, Kept] = {}
        self.fold = Fold((), context.census)  # those of `loaded` that are not retired
        self.dormant: dict[Owner, Any] = {}  # the stored state of what is not loaded
        self.letters_waiting = 0
        self.sweep: list[tuple[Kept, list[str]]] | None = None  # the keys still to visit, last first
        self._context, self._rounds = context, Rounds(context.census)
        self._decisions: list[tuple[Kept, str, Record]] = []
        self._letters: dict[tuple[Kept, str], list[PendingLetter]] = defaultdict(list)
        self._trails: dict[Kept, Trail] = {}
        self._backlog = Backlog(self.clock)
        self._bare: set[tuple[Keys, str]] = set()  # keys whose update has no component yet
        self._rearranged: set[str] = set()  # experiments that may have cards which no longer apply
        self._next_expiry: dict[Keys, float] = {}

    @abstractmethod
    def begin_sweep(self, hurry: bool) -> None:
        """Set `sweep`, if there is anything to do."""

    @abstractmethod
    def emit(self, outbox: Outbox, sweep_until: float, caught_up: bool) -> list[PendingLetter]:
        """Put the decisions in `outbox`, and as much of the sweep as there is time for.

        Returns the dead letters that must be committed with them.
        """

    @abstractmethod
    def stored_keys(self, owner: Owner) -> Iterator[tuple[str, bytes]]:
        """The keys and states of a dormant revision."""

    @abstractmethod
    def delete(self, owner: Owner, outbox: Outbox) -> None:
        """Delete a dormant revision's state, or as much of it as suits one commit."""

    @abstractmethod
    def sign(self, outbox: Outbox) -> None:
        """End a commit that changes what is stored of this shard."""

    @abstractmethod
    def _load(self, keys: Kept) -> None:
        """Move a revision's state from `dormant` into `keys`."""

    def _unseen(self, keys: Kept, batch: Batch, offset: int) -> Batch:
        """The part of a batch from after the checkpoint that the stored keys do not hold already."""
        return batch

    @property
    def needs_from(self) -> int:
        return self.checkpoint.resume

    @property
    def edition(self) -> int:
        return self.checkpoint.edition

    @property
    def crowded(self) -> bool:
        return self.letters_waiting > _MOST_LETTERS

    @property
    def replaying(self) -> bool:
        """Whether an update now could be older than one that has been sent."""
        return self.position < max(self.reported_to, self.checkpoint.offset)

    def can_go_on_with(self, monitors: Sequence[Monitor]) -> bool:
        """Whether `adopt` is all that it takes. After any other change, the state must be loaded again."""
        wanted = {(monitor.name, monitor.revision): _own_settings(monitor) for monitor in monitors}
        reported = {owner: _own_settings(keys.monitor) for owner, keys in self.fold.monitors.items()}
        return reported == {owner: wanted[owner] for owner in wanted if owner in self.loaded}

    def adopt(self, monitor: Monitor, retired: bool = False) -> None:
        """Start to fold for a monitor, from its stored state if it has any."""
        owner = monitor.name, monitor.revision
        if owner in self.loaded:
            return
        keys = self.loaded[owner] = Keys(monitor, Counter() if retired else self._context.census)
        self._load(keys)
        self._take_rejudged(keys)
        if retired:
            self.checkpoint.retired.setdefault(owner, self.clock.time())
            return
        self.fold.monitors[owner], self._trails[keys] = keys, Trail(keys, self._context.allowance)
        if any(isinstance(column, Label) and column.spare for column in monitor.method.columns):
            self._bare |= {(keys, key) for key, row in keys.rows.items() if not keys.table.statuses(row)}
        if monitor.expire_after:  # after a stop, keys look idle only because their events are still unread
            self._next_expiry[keys] = self.clock.monotonic() + min(monitor.expire_after, _LONGEST_GRACE)

    def adopt_experiments(self) -> None:
        """Those of the checkpoint, under which their states were stored."""
        if not self.fold.experiments and (experiments := stored_experiments(self.checkpoint.experiments)):
            # Whoever made a change has checked it. It may have come a moment too late, but it must be taken.
            judge = self.loaded[JUDGE] = self.fold.experiments = Judge(
                experiments, self._context.census, strict=False
            )
            self._load(judge)
            self._take_rejudged(judge)
            self._rearranged = set(judge.rows)

    def _take_rejudged(self, keys: Kept) -> None:
        self._decisions += [(keys, key, each) for key, own in keys.take_rejudged().items() for each in own]

    def apply(self, record: shuffle.Shuffled) -> None:
        """Take the next record, whose monitor has been adopted."""
        keys = self.loaded[record.batch.monitor, record.batch.revision]
        if record.batch.times is not None:  # it is about to be merged with others
            keys.require_fit(record.batch)
        self._fold_ready(self.intake.take(record, keys.monitor), record.offset)

    def note(self, notice: Notice) -> None:
        if isinstance(notice, Definitions) and notice.edition > self.edition:
            self.checkpoint.edition = notice.edition
            if notice.experiments != self.checkpoint.experiments:
                self.checkpoint.experiments = notice.experiments
                self._redefine()

    def _redefine(self) -> None:
        """Go on under the checkpoint's new experiments. Those of this shard get their cards at once."""
        experiments = stored_experiments(self.checkpoint.experiments)
        if self.fold.experiments and experiments:
            self.fold.experiments.redefine(experiments)
        self.adopt_experiments()
        if judge := self.fold.experiments:
            names = list(judge.monitor.listed)
            own = shards_of_keys(judge.monitor.name, names, self._context.shards) == self.where.partition
            judge.open(list(compress(names, own.tolist())))
            self._take_rejudged(judge)
            self._rearranged = set(judge.rows)

    def advance(self, update: WatermarkUpdate, offset: int) -> None:
        self._fold_ready(self.intake.advance(update), offset)

    def _fold_ready(self, ready: Ready, offset: int) -> None:
        for batch, origins in ready if offset >= self.checkpoint.offset else ():
            keys = self.loaded[batch.monitor, batch.revision]
            if (unseen := self._unseen(keys, self.remembered.flag_repeats(batch), offset)).keys:
                self._fold(keys, unseen, origins, offset)

    def _fold(self, keys: Kept, batch: Batch, origins: list[shuffle.Origin], offset: int) -> None:
        self._rounds.note(len(batch.rows))
        target = keys if self.replaying else self._trails.get(keys, keys)
        decisions, refusals = target.apply(batch, self.clock.time(), offset + 1)
        if isinstance(keys, Keys) and keys in self._trails:  # a retired revision sends no updates
            self._backlog.note(keys, batch, origins)
        if not (decisions or refusals):
            return
        positions = [position for position, _ in decisions] + [refusal.position for refusal in refusals]
        notable = _among(batch.positions, positions)
        names = map(batch.keys.__getitem__, key_indices(batch.rows[notable]).tolist())
        key_at = dict(zip(batch.positions[notable].tolist(), names, strict=True))
        self._decisions += [(keys, key_at[position], decision) for position, decision in decisions]
        for refusal in refusals:
            letter = PendingLetter(
                offset, refusal, shuffle.source(origins, refusal.position), keys.monitor.revision
            )
            self._letters[keys, key_at[refusal.position]].append(letter)
        self.letters_waiting += len(refusals)

    def _next_in_sweep(self, until: float) -> tuple[Kept, str] | None:
        if not self.sweep or self.clock.monotonic() >= until:
            return None
        keys, waiting = self.sweep[-1]
        if len(waiting) == 1:
            self.sweep.pop()
        return keys, waiting.pop()

    def _report(self, keys: Kept, key: str, outbox: Outbox) -> int:
        """Send a key's updates if they have changed. Returns how many."""
        if isinstance(keys, Judge):
            return self._report_cards(keys, key, outbox)
        if (keys.monitor.name, keys.monitor.revision) not in self.fold.monitors:
            return 0
        if not keys.unreported.take(key):
            return 0
        updates = keys.updates(key)
        behind = self._backlog.take(keys, key)
        for update in (*self._trails[keys].take(key, updates), *updates):
            outbox.update(update | behind if behind else update)
        if updates and updates[0]["component"] is None:
            if keys.table.labelled:
                self._bare.add((keys, key))
        elif updates and (keys, key) in self._bare:
            self._bare.remove((keys, key))
            outbox.withdraw([keys.bare_update(key)])
            return len(updates) + 1
        return len(updates)

    def _report_cards(self, judge: Judge, key: str, outbox: Outbox) -> int:
        if not judge.unreported.take(key):
            return 0
        for card in (cards := judge.updates(key)):
            outbox.update(card)
        if key in self._rearranged:
            self._rearranged.remove(key)
            outbox.withdraw(judge.withdrawn(key))
        return len(cards)

    def idle(self) -> list[tuple[Keys, str]]:
        """The keys to expire. A monitor is asked ten times in its `expire_after`, or while it has many."""
        now = self.clock.monotonic()
        idle = []
        for keys, due in self._next_expiry.items():
            if now >= due:
                idle += (own := [(keys, key) for key in keys.idle(self.clock.time())])
                if len(own) < AT_ONCE:
                    self._next_expiry[keys] = now + (keys.monitor.expire_after or 0) / 10
        return idle


def _own_settings(monitor: Monitor) -> dict[str, Any]:
    """A field that its source gains makes no difference to a monitor."""
    return monitor.table | {"source": None, "independent": monitor.independent}


def _among(positions: Ints, wanted: list[int]) -> Ints:
    """The indices of the wanted positions, and of a few others whose offsets end in the same bits."""
    endings = np.zeros(_ENDINGS, np.bool_)
    endings[np.right_shift(wanted, shuffle.ITEM_BITS) % _ENDINGS] = True
    return np.flatnonzero(endings.take(positions >> shuffle.ITEM_BITS & _ENDINGS - 1))
