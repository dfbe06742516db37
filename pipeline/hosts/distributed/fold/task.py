"""The task of fold. A host's subclass says how its shards are restored and stored."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping
from contextlib import nullcontext
from math import inf
from typing import TypeVar

from stopwise.pipeline.broker import Assignment, Partition
from stopwise.pipeline.hosts.distributed.fold.revisions import KEPT_SECONDS, switch_revisions
from stopwise.pipeline.hosts.distributed.fold.shard import FoldContext, FoldShard
from stopwise.pipeline.hosts.distributed.shards.letters import add_letters
from stopwise.pipeline.hosts.distributed.shards.task import ShardTask
from stopwise.pipeline.hosts.distributed.shuffle.batches import Shuffled
from stopwise.pipeline.hosts.distributed.shuffle.notices import Notice
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import WatermarkUpdate
from stopwise.pipeline.hosts.distributed.task import Shared
from stopwise.pipeline.stages.fold import Fold
from stopwise.pipeline.stages.topology import FOLD

_QUIET_SECONDS = 0.3  # without a batch, after which a sweep may take all the time
# Seconds of a sweep in one commit, which a decision may have to wait for. Each commit costs bytes and CPU,
# so a slice grows with the time for which no batch has come.
_SHORTEST_SLICE, _LONGEST_SLICE = 0.02, 0.1
_SWEEP_SHARE = 0.15  # of the time, while events keep coming
_FINISH_SECONDS = 10

HostShard = TypeVar("HostShard", bound=FoldShard)


class FoldTask(ShardTask[HostShard]):
    compresses = True
    step_records = 400
    step_seconds = 0.004  # for the rest of a transaction, which reaches the shards at about the same moment

    def __init__(self, shared: Shared) -> None:
        super().__init__(FOLD, shared, "shuffle", "state")
        self.context = FoldContext(self.clock, self.settings.shards)
        self.late: Counter[str] = Counter()  # by monitor, since the worker started
        self._active: dict[str, int] = {}  # the revision that is reported, by monitor
        self._retired_since = inf
        self._next_sweep = self._next_slice = self._last_batch = 0.0

    @abstractmethod
    def open_shards(
        self, oldest: Mapping[Partition, int], held: Mapping[Partition, HostShard]
    ) -> list[HostShard]:
        """A shard for each partition, whose log begins at that offset: the one held, if it is still right.

        Sets each one's `reported_to`.
        """

    def folds(self) -> list[Fold]:
        return [shard.fold for shard in self.shards.values()]

    def forget(self) -> None:
        self._keep({})

    def _keep(self, shards: Mapping[Partition, HostShard]) -> None:
        with self.shared.metrics.lock:
            for shard in set(self.shards.values()) - set(shards.values()):
                shard.fold.close()
            self.shards = dict(shards)

    def restore(self, oldest: Mapping[Partition, int]) -> None:
        monitors = self.running().monitors
        self._active = {monitor.name: monitor.revision for monitor in monitors}
        held = {
            where: s for where, s in self.shards.items() if where in oldest and s.can_go_on_with(monitors)
        }
        shards = {shard.where: shard for shard in self.open_shards(oldest, held)}
        # This frees the dropped ones. A scrape sees the new ones once they have loaded.
        self._keep({where: shard for where, shard in held.items() if shards[where] is shard})
        for where, shard in shards.items():
            # Only a shard that is in use already needs the lock, and it has little to load.
            with (
                self.blaming_state(where),
                self.shared.metrics.lock if where in self.shards else nullcontext(),
            ):
                for monitor in monitors:
                    shard.adopt(monitor)
                shard.adopt_experiments()
        self._keep(shards)

    def take_over(self, assignment: Assignment) -> None:
        super().take_over(assignment)
        for shard in self.shards.values():
            shard.sweep = None
            switch_revisions(self, shard, self._active)
        retired = (since for shard in self.shards.values() for since in shard.checkpoint.retired.values())
        self._retired_since = min(retired, default=inf)

    def holdings(self) -> str:
        return f"{super().holdings()} with {self.context.census.total()} keys"

    @property
    def idle_seconds(self) -> float:
        """Until the next slice of a sweep, or the next sweep if there is anything for it."""
        due = inf
        if self._sweeping():
            due = min(self._next_slice, self._last_batch + _QUIET_SECONDS)
        elif self._last_batch + 2 * self.settings.update_seconds > self._next_sweep:
            due = self._next_sweep
        return min(super().idle_seconds, max(due - self.clock.monotonic(), 0.0))

    def step(self) -> None:
        super().step()
        if self.clock.time() > self._retired_since + KEPT_SECONDS:  # taking over again deletes that revision
            self.forget()
            self.assignment = None

    def finish(self) -> None:
        """Spare the next owner a replay, and send the last updates. Nothing is lost if time runs out."""
        started = self.clock.monotonic()
        super().finish()
        self.store(hurry=True, caught_up=False)
        for _ in range(2):  # the sweep under way, and one for what has changed since it began
            self.emit(hurry=True)
            while self._sweeping() and self.clock.monotonic() < started + _FINISH_SECONDS:
                self.emit(hurry=True)

    def _sweeping(self) -> bool:
        return any(shard.sweep is not None for shard in self.shards.values())

    def _quiet(self) -> bool:
        return self.clock.monotonic() - self._last_batch > _QUIET_SECONDS

    def advance(self, shard: HostShard, update: WatermarkUpdate, offset: int) -> None:
        with self.shared.metrics.lock:
            shard.advance(update, offset)

    def note(self, shard: HostShard, notice: Notice) -> None:
        with self.shared.metrics.lock, self.blaming_state(shard.where):
            shard.note(notice)
        self._last_batch = self.clock.monotonic()

    def apply(self, shard: HostShard, record: Shuffled) -> None:
        name, revision = owner = record.batch.monitor, record.batch.revision
        if owner not in shard.loaded:  # routed just before or after a change to the monitors
            self.meta.refresh()
            monitor = self.meta.stored_monitor(name, revision)
            with self.shared.metrics.lock, self.blaming_state(shard.where):
                shard.adopt(monitor, retired=name in self._active or owner in shard.checkpoint.retired)
        with self.shared.metrics.lock:
            shard.apply(record)
        self._last_batch = self.clock.monotonic()
        if late := shard.intake.late.pop(name, 0):
            self.late[name] += 0 if shard.replaying else late

    def emit(self, hurry: bool = False, caught_up: bool = False) -> None:
        """Commit the decisions, and a slice of a sweep if one is due."""
        started, worked = self.clock.monotonic(), self.clock.cpu_time()
        shards = self.shards.values()
        if not self._sweeping() and (hurry or started >= self._next_sweep):
            self._next_sweep = started + self.settings.update_seconds
            for shard in shards:
                shard.begin_sweep(hurry)
        slicing = self._sweeping() and (hurry or self._quiet() or started >= self._next_slice)
        length = min(max((started - self._last_batch) / 3, _SHORTEST_SLICE), _LONGEST_SLICE)
        outbox, letters = self.outbox(), []
        with self.shared.metrics.lock:
            for shard in shards:
                letters += shard.emit(outbox, started + length if slicing else 0, caught_up)
        if letters:
            add_letters(self, letters, outbox)
        if outbox:
            self.commit(outbox)
        if slicing:
            self._next_slice = started + (self.clock.cpu_time() - worked) / _SWEEP_SHARE
