"""Changing which revision of a monitor a shard reports. A replaced one keeps its state for a week."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from stopwise.operators import StateError
from stopwise.pipeline.hosts.distributed.fold.shard import AT_ONCE, FoldShard
from stopwise.pipeline.hosts.distributed.outbox import Outbox
from stopwise.pipeline.hosts.distributed.shards.task import chunks
from stopwise.pipeline.hosts.distributed.task import Task
from stopwise.pipeline.stages.monitor_keys import Keys

KEPT_SECONDS = 7 * 86_400


def switch_revisions(task: Task, shard: FoldShard, active: Mapping[str, int]) -> None:
    """`retired` changes only once the work is done, so the next owner redoes what a crash cuts short."""
    retired = shard.checkpoint.retired

    @contextmanager
    def committing() -> Iterator[Outbox]:
        yield (outbox := task.outbox())
        shard.sign(outbox)
        task.commit(outbox)

    for owner in list(shard.dormant):
        if owner not in retired and active.get(owner[0], owner[1]) != owner[1]:
            old = Keys(task.meta.stored_monitor(*owner), Counter())
            for states in chunks(shard.stored_keys(owner), AT_ONCE):
                with committing() as outbox:
                    for key, data in states:
                        with suppress(StateError):  # a new revision is also the way past damaged state
                            old.load(key, data, 0.0)
                            outbox.withdraw(old.expire(key))
            with committing():
                retired[owner] = task.clock.time()

    for owner, since in list(retired.items()):
        if keys := shard.fold.monitors.get(owner):
            for updates in chunks((each for key in keys.rows for each in keys.updates(key)), AT_ONCE):
                with committing() as outbox:
                    for update in updates:
                        outbox.update(update)
        elif task.clock.time() >= since + KEPT_SECONDS:
            while owner in shard.dormant:
                with committing() as outbox:
                    shard.delete(owner, outbox)
            shard.intake.forget(owner)
            shard.remembered.seen.pop(owner, None)
        else:
            continue
        with committing():
            del retired[owner]
