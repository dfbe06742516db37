"""How a running worker learns of a new edition, and says when its tasks have taken it."""

import threading
from collections.abc import Callable, Sequence

from stopwise.pipeline.broker import Cluster, Partition, Unavailable
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.meta import FACTS, Entries, write_facts
from stopwise.pipeline.hosts.distributed.task import Shared, Task, log

_STEP_SECONDS = 0.3


class Follower:
    """`prepare` gets each new edition before the tasks are told, so that they need not wait to compile."""

    def __init__(self, shared: Shared, cluster: Cluster, prepare: Callable[[Config], None]) -> None:
        self._shared, self._cluster, self._prepare = shared, cluster, prepare
        self.where = Partition(shared.config.kafka.topic("meta"), FACTS)
        self.end = 0  # of that partition, which the worker looks up along with the others
        self._read_to = 0
        self._facts: Entries = {}

    def run(self, tasks: Callable[[], Sequence[Task]], stopping: threading.Event) -> None:
        while not self._shared.clock.wait(stopping, _STEP_SECONDS):
            try:
                if (end := self.end) > self._read_to:
                    self._read()
                    self._read_to = end
                # A worker vouches for its tasks together, so that one without partitions is waited for too.
                if self._read_to and all(task.has_taken(self._shared.latest.edition) for task in tasks()):
                    self._confirm([where for task in tasks() for where in task.positions])
            except Unavailable as error:
                log.debug("cannot follow the group's configuration: %s", error)

    def _read(self) -> None:
        shared = self._shared
        with shared.client.reader() as reader:
            meta = shared.meta(shared.config, self._cluster, reader)
            meta.refresh()
        self._facts = meta.facts
        if meta.edition.number > shared.latest.edition:
            log.info("taking edition %d of the group's configuration", meta.edition.number)
            self._prepare(config := meta.edition.config(shared.config))
            shared.latest.config, shared.latest.edition = config, meta.edition.number

    def _confirm(self, partitions: Sequence[Partition]) -> None:
        shared, edition = self._shared, self._shared.latest.edition
        keys = [("taken", *where) for where in partitions]
        if news := {key: edition for key in keys if self._facts.get(key, 0) < edition}:
            write_facts(news, self.where.topic, shared.client)
            self._facts |= news
