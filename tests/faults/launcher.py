"""Inside a worker's process: the product as shipped, wrapped so that a signal can land at a chosen moment.

A worker takes two orders on its pipe: None asks for its status, and a Trap arms it. A trap that springs
leaves a file beside the worker's log.
"""

import os
import random
import signal
import sys
import threading
import time
import tomllib
from functools import partial
from typing import NamedTuple

from stopwise.pipeline.broker.confluent import ConfluentClient
from stopwise.pipeline.broker.kafka_python.client import KafkaPythonClient
from stopwise.pipeline.hosts.distributed.keyed import task as gather
from stopwise.pipeline.hosts.distributed.worker import Worker
from stopwise.pipeline.stages.gather.table import Gather
from stopwise.pipeline.stages.monitor_keys import Keys


class Trap(NamedTuple):
    stage: str  # route, gather or fold
    moment: str
    role: str  # the commit must write to this topic of the group
    signal: int | None = signal.SIGKILL


class Inside:
    def __init__(self, pipe, trap, receipt):
        self._pipe, self._trap, self._receipt, self._worker = pipe, trap, receipt, None
        self.fed_positions = dict  # of the input, where an agent reads it

    def install(self):
        after(Worker, "__init__", lambda worker, _: setattr(self, "_worker", worker))
        after(Keys, "_load", lambda *_: self.reach("fold", "restoring", {"state"}))
        after(Gather, "load", lambda *_: self.reach("gather", "restoring", {"state"}))
        gather._FEWEST_SECONDS = 1  # so that most faults fall between snapshots, or in one
        due = gather.KeyedTask._due  # a large table is rarely stored, and a trap cannot wait for that
        gather.KeyedTask._due = lambda task, shard: due(task, shard) or self._wants_snapshot(shard)
        for client in (ConfluentClient, KafkaPythonClient):
            after(client, "writer", lambda _, writer: WatchedProducer.wrap(writer, self))
        threading.Thread(target=self._obey, daemon=True).start()

    def _wants_snapshot(self, shard):
        return getattr(self._trap, "role", None) == "tables" and shard.unstored_bytes > 0

    def waits_for(self, stage, moment, roles):
        trap = self._trap
        return trap and (trap.stage, trap.moment) == (stage, moment) and trap.role in roles

    def reach(self, stage, moment, roles, delay=0.0):
        if not self.waits_for(stage, moment, roles):
            return False
        trap, self._trap = self._trap, None
        self._receipt.touch()
        if delay:
            threading.Timer(delay, signal.raise_signal, [trap.signal]).start()
        elif trap.signal:
            signal.raise_signal(trap.signal)  # to this thread, which so takes no further step
        return True

    def _obey(self):
        while True:
            try:
                order = self._pipe.recv()
            except (EOFError, OSError):  # the suite has gone
                os._exit(1)
            if order:
                self._trap = order
            else:
                self._pipe.send(self._status())

    def _status(self):
        """The position in each partition that it reads, or None if it is not at work."""
        if not self._worker or self._worker._readiness():
            return None
        own = {tuple(where): at for stage in self._worker._tasks for where, at in stage.positions.items()}
        return own | self.fed_positions()


def after(owner, name, then):
    original = getattr(owner, name)

    def wrapper(self, *arguments, **options):
        result = original(self, *arguments, **options)
        then(self, result)
        return result

    setattr(owner, name, wrapper)


class WatchedProducer:
    """Stands before either client's producer, and names the moments of a commit."""

    def __init__(self, producer, inside):
        self._real, self._roles, stage = producer, set(), threading.current_thread().name
        self._reach, self._waits_for = partial(inside.reach, stage), partial(inside.waits_for, stage)
        self._transactional = self._must_begin = False

    @classmethod
    def wrap(cls, writer, inside):
        writer._producer = cls(writer._producer, inside)

    def __getattr__(self, name):
        return getattr(self._real, name)

    def begin_transaction(self):
        """Put off until the first record, which tells what the commit is about."""
        self._transactional = self._must_begin = True

    def _begin(self):
        if self._must_begin:
            self._must_begin = False
            self._real.begin_transaction()

    def produce(self, topic, *record):
        role = topic.rpartition(".")[2]
        if not self._roles:
            self._reach("prepared", {role})
        self._begin()
        self._roles.add(role)
        # Brokers refuse a record from more than an hour ahead, and the batch that it is in.
        stamp = int(time.time() + 86_400) * 1000 if self._reach("refused", {role}) else None
        if hasattr(self._real, "produce"):
            sent = self._real.produce(topic, *record, timestamp=stamp or 0)
        else:
            sent = self._real.send(topic, *record, timestamp_ms=stamp)
        if self._waits_for("half sent", {role}):
            self._real.flush(30)
            self._reach("half sent", {role})
        return sent

    send = produce

    def flush(self, timeout):
        waiting = self._real.flush(timeout)
        self._reach("delivered", self._roles)
        if not self._transactional:
            self._roles = set()
        return waiting

    def send_offsets_to_transaction(self, *arguments):
        self._begin()
        self._real.send_offsets_to_transaction(*arguments)
        self._reach("offsets added", self._roles)

    def commit_transaction(self, *arguments):
        self._begin()
        roles, self._roles = self._roles, set()
        self._reach("committing", roles, delay=random.uniform(1e-5, 2e-3))
        self._real.commit_transaction(*arguments)
        self._reach("committed", roles)


def launch(host, config, log, pipe, trap, sabotage):
    output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(output, 1)
    os.dup2(output, 2)
    os.chdir(log.parent)
    os.setpgid(0, 0)  # signals meant for the suite's job, as from its terminal, must not pass for faults
    if sabotage:
        sabotage()
    (inside := Inside(pipe, trap, log.with_suffix(".sprung"))).install()
    if host.startswith("faust"):
        run_faust(config, inside, feeds=host == "faust-feed")
    else:
        from stopwise.pipeline.cli.serve import serve

        serve([str(config)])


def run_faust(config, inside, feeds):
    import faust

    from stopwise.pipeline.faust import attach

    kafka = tomllib.loads(config.read_text())["kafka"]
    session, (topic,) = kafka["session_seconds"], kafka["topics"]
    timing = {"broker_session_timeout": session, "broker_heartbeat_interval": 0.5}
    timing |= {"broker_request_timeout": session + 7, "consumer_metadata_max_age_ms": 3000}
    app = faust.App(
        kafka["group"], web_bind="127.0.0.1", topic_replication_factor=kafka["replication"], **timing
    )
    monitors = attach(app, config, consume=not feeds)
    if feeds:

        @app.agent(app.topic(topic, key_serializer="raw", value_serializer="raw", allow_empty=True))
        async def feed(values):
            async for value in values:
                monitors.feed(*filter(None, [value]))

        def committed():
            own = (where for where in app.assignor.assigned_actives() if where.topic == topic)
            return {tuple(where): app.consumer._committed_offset.get(where) or 0 for where in own}

        inside.fed_positions = committed
    sys.argv = ["app", "worker", "-l", "info", "--without-web"]
    app.main()
