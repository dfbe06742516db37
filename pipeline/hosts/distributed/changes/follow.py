"""How a running worker learns of a new edition, and says when its tasks have taken it."""

import threading
from collections.abc import Callable, Sequence

from stopwise.pipeline.broker import Cluster, Partition, Unavailable
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.meta import FACTS, Entries, write_facts
from stopwise.pipeline.hosts.distributed.task import Shared, Task, log

_LOOK_SECONDS = 1
_HURRIED_SECONDS, _HURRY_FOR = 0.2, 10  # while `apply` is likely to be waiting


class Follower:
    """`prepare` gets each new edition before the tasks are told, so that they need not wait to compile."""

    def __init__(self, shared: Shared, cluster: Cluster, prepare: Callable[[Config], None]) -> None:
        self._shared, self._cluster, self._prepare = shared, cluster, prepare
        self._where = Partition(shared.config.kafka.topic("meta"), FACTS)
        self._read_to, self._hurry_until = 0, 0.0
        self._facts: Entries = {}

    def run(self, tasks: Callable[[], Sequence[Task]], stopping: threading.Event) -> None:
        clock, latest = self._shared.clock, self._shared.latest
        while not clock.wait(
            stopping, _HURRIED_SECONDS if clock.monotonic() < self._hurry_until else _LOOK_SECONDS
        ):
            try:
                self._look()
                # A worker vouches for its tasks together, so that one without partitions is waited for too.
                if all(task.has_taken(latest.edition) for task in tasks()):
                    self._confirm([where for task in tasks() for where in task.positions])
                    self._hurry_until = 0.0
            except Unavailable as error:
                log.debug("cannot look for a change of configuration: %s", error)

    def _look(self) -> None:
        shared = self._shared
        if (end := self._cluster.ends([self._where])[self._where]) == self._read_to:
            return
        with shared.client.reader() as reader:
            meta = shared.meta(shared.config, self._cluster, reader)
            meta.refresh()
        self._read_to, self._facts = end, meta.facts
        if meta.edition.number > shared.latest.edition:
            log.info("taking edition %d of the group's configuration", meta.edition.number)
            self._prepare(config := meta.edition.config(shared.config))
            shared.latest.config, shared.latest.edition = config, meta.edition.number
            self._hurry_until = shared.clock.monotonic() + _HURRY_FOR

    def _confirm(self, partitions: Sequence[Partition]) -> None:
        shared, edition = self._shared, self._shared.latest.edition
        keys = [("taken", *where) for where in partitions]
        if news := {key: edition for key in keys if self._facts.get(key, 0) < edition}:
            write_facts(news, self._where.topic, shared.client)
            self._facts |= news
