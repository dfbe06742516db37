"""The first stage, on what the app's agents feed."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import msgspec
import numpy as np

from stopwise.pipeline.broker import Assignment, Messages, Partition
from stopwise.pipeline.broker.client import Headers
from stopwise.pipeline.clock import FOREVER, NEVER
from stopwise.pipeline.columns.column import pick
from stopwise.pipeline.config.input import InputSettings
from stopwise.pipeline.formats.decoder import Decoded
from stopwise.pipeline.hosts.distributed.meta import FACTS
from stopwise.pipeline.hosts.distributed.route.ends import Lookup
from stopwise.pipeline.hosts.distributed.route.router import SILENCE_SECONDS, Router, beside_values
from stopwise.pipeline.hosts.distributed.task import Shared
from stopwise.pipeline.stages.topology import ROUTE

_LOOK_SECONDS = 0.5
_FEW_OFFSETS = 100
_TIME_SETTINGS = ("time", "lateness", "max_wait", "silent_after", "timezone", "time_format")
_REPEAT_SETTINGS = ("event_id", "repeats_within", "max_event_ids")


class FedRecord(NamedTuple):
    """A record that an agent has read, and the JSON events that it made of it."""

    offset: int
    key: bytes | None
    headers: Headers | None
    timestamp: int  # in milliseconds
    events: list[bytes]


class Fed(Messages):
    def __init__(self, runs: Sequence[tuple[Partition, list[FedRecord]]]) -> None:
        self.records = [record for _, run in runs for record in run]
        self.values = [None] * len(self.records)
        self.offsets = np.array([record.offset for record in self.records], np.int64)
        self.partition_counts = [(where, len(run)) for where, run in runs]

    def keys(self) -> list[bytes | None]:
        return [record.key for record in self.records]

    def headers(self) -> list[Headers | None]:
        return [record.headers for record in self.records]

    def timestamps(self) -> list[int]:
        return [record.timestamp for record in self.records]


class AppFacts(NamedTuple):
    group: str  # under which Faust commits what its agents have read
    subscribed: Callable[[], set[str]]


class FeedRoute(Router):
    """Delivers what it is given in order, trying until it succeeds.

    Faust commits an offset only once its events are delivered. So any worker can tell from the app's
    committed offsets that a partition is read to its end, also one that has never given an event.
    """

    def __init__(self, shared: Shared, app: AppFacts) -> None:
        given = shared.config.input  # fed events are plain JSON, whatever the topics hold
        kept = {name: getattr(given, name) for name in (*_TIME_SETTINGS, *_REPEAT_SETTINGS)}
        super().__init__(
            ROUTE, replace(shared, config=replace(shared.config, input=InputSettings(**kept))), ()
        )
        self._app = app
        self._waiting: deque[tuple[Fed, Future[None]]] = deque()
        self._arrived = threading.Event()
        self._markers: dict[Partition, tuple[int, int]] = {}  # spans of offsets that hold no record

    def deliver(self, fed: Fed) -> Future[None]:
        done: Future[None] = Future()
        self._waiting.append((fed, done))
        self._arrived.set()
        return done

    def take_over(self, assignment: Assignment) -> None:
        super().take_over(assignment)
        self._fed = self._ever_fed() & self._app.subscribed()
        self._next_look = self._next_watch = 0.0

    def former_topics(self) -> list[str]:
        return sorted(self._ever_fed() - self._app.subscribed() - set(self.settings.topics))

    def _ever_fed(self) -> set[str]:
        return {key[1] for key in self.meta.facts if key[0] == "fed"}

    def step(self) -> None:
        if not self._waiting:
            self.clock.wait(self._arrived, 0.2)
            self._arrived.clear()
        if self._waiting:
            self._deliver(self._waiting[0][0])
            self._waiting.popleft()[1].set_result(None)
        if self.config.has_clock and self._fed and self.clock.monotonic() > self._next_look:
            self._report_idle()
        if self._fed and not self.settings.topics and self.clock.monotonic() > self._next_watch:
            if self.watch_for_silence(self._fed_ends(), outbox := self.outbox()):
                self.commit(outbox)
            self._next_watch = self.clock.monotonic() + SILENCE_SECONDS

    def _fed_ends(self) -> Lookup:
        partitions = [where for topic in sorted(self._fed) for where in self.cluster.partitions(topic)]
        return Lookup(self.clock.now(), self.cluster.ends(partitions))

    def _deliver(self, fed: Fed) -> None:
        described = {
            topic: self.cluster.describe(topic)
            for topic in {where.topic for where, _ in fed.partition_counts}
        }
        outbox = self.outbox({topic: found.id if found else "" for topic, found in described.items()})
        self.route(fed, outbox)
        if self.config.has_clock:
            for topic in described.keys() - self._fed:
                outbox.put("meta", b"true", msgspec.json.encode(("fed", topic)), FACTS)
            counts = {topic: found.partitions for topic, found in described.items() if found}
            unknown = {
                Partition(topic, number): FOREVER
                for topic, count in counts.items()
                for number in range(count)
            }
            self.announce(self.tracker.report(fed.next_offsets(), Lookup(NEVER, unknown)), outbox)
            self.tracker.too_far_ahead({}, {})  # Faust does the reading, so nothing can be paused
        self.commit(outbox)
        self._fed |= described.keys()
        self.shared.metrics.events.inc(len(fed))

    def _report_idle(self) -> None:
        lookup = self._fed_ends()
        committed = self.cluster.committed(self._app.group)
        positions = self.cluster.starts(set(lookup.ends) - set(committed)) | committed
        read = {where: self._past_markers(where, positions[where], end) for where, end in lookup.ends.items()}
        if self.tracker.due((read, lookup.ends)):
            self.announce(self.tracker.report(read, lookup), outbox := self.outbox())
            self.commit(outbox)
        self._next_look = self.clock.monotonic() + _LOOK_SECONDS

    def _past_markers(self, where: Partition, position: int, end: int) -> int:
        """Faust commits only past records, and a transaction leaves an offset or two behind the last."""
        if 0 < end - position <= _FEW_OFFSETS and self._markers.get(where) != (position, end):
            self.side_reader.assign({where: position})
            if not self.side_reader.read(1, 0.2) and self.side_reader.reached({where: end}):
                self._markers[where] = position, end
            self.side_reader.assign({})
        return end if self._markers.get(where) == (position, end) else position

    def decode(self, messages: Messages) -> Decoded:
        assert isinstance(messages, Fed)
        groups = [record.events for record in messages.records]
        owners = np.arange(len(groups)).repeat(list(map(len, groups)))
        beside = (column and pick(column, owners) for column in beside_values(self.decoder, messages))
        decoded = self.decoder.decode(list(chain.from_iterable(groups)), *beside)
        return decoded._replace(records=owners[decoded.records])
