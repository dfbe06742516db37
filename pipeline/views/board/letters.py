"""The dead letters of the last day, counted by cause. Nothing of the events in them is kept."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec

from stopwise.pipeline.broker import Cluster, Messages, Refused, Unavailable, connect
from stopwise.pipeline.config.kafka import KafkaSettings
from stopwise.pipeline.views.wording.letters import Letters

log = logging.getLogger("stopwise.dashboard")

_HOURS = 24
_BACKLOG = 100_000  # the most letters that are read from before the start
_PAUSE = 2.0  # seconds between two tries


class _Letter(msgspec.Struct):
    monitor: str | None
    reason: str


class RecentLetters:
    """One thread may add while others read."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._hours: dict[int, Counter[tuple[str | None, str]]] = {}
        self.refused = False  # whether the broker has denied us the topic

    def add(self, raw: bytes, written: float) -> None:
        try:
            letter = msgspec.json.decode(raw, type=_Letter)
        except (ValueError, msgspec.DecodeError, RecursionError):
            return  # someone else's record
        with self._lock:
            self._hours.setdefault(int(written // 3600), Counter())[letter.monitor, letter.reason] += 1
            if len(self._hours) > _HOURS + 1:
                del self._hours[min(self._hours)]

    def as_of(self, now: float) -> Letters | None:
        letters = Letters()
        with self._lock:
            for hour, counts in self._hours.items():
                if hour >= now // 3600 - _HOURS:
                    letters.counts += counts
        return None if self.refused else letters

    @contextmanager
    def following(self, settings: KafkaSettings) -> Iterator[None]:
        stopping = threading.Event()
        thread = threading.Thread(target=self._follow, args=(settings, stopping), name="letters", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stopping.set()
            thread.join(_PAUSE)

    def _follow(self, settings: KafkaSettings, stopping: threading.Event) -> None:
        """The topic holds whole events, so a dashboard may have no right to it. Then it does without."""
        while not stopping.is_set():
            try:
                self._read(settings, stopping)
            except Unavailable:  # the board's own reader reports that
                stopping.wait(_PAUSE)
            except Refused as error:
                log.warning("The page cannot show the events that were not counted: %s", error)
                self.refused = True
                return

    def _read(self, settings: KafkaSettings, stopping: threading.Event) -> None:
        topic = settings.topic("dead-letters")
        with Cluster(settings, wait=False) as cluster, connect(settings).reader() as reader:
            if not cluster.describe(topic):
                raise Unavailable(f"there is no topic {topic} yet")
            partitions = cluster.partitions(topic)
            starts, ends = cluster.starts(partitions), cluster.ends(partitions)
            reader.assign({where: max(starts[where], ends[where] - _BACKLOG) for where in partitions})
            with self._lock:
                self._hours.clear()
            while not stopping.is_set():
                self._take(reader.read(1000, 0.5))

    def _take(self, messages: Messages) -> None:
        now = time.time()
        for value, stamp in zip(messages.values, messages.timestamps(), strict=True):
            if value:
                self.add(value, min(int(stamp) / 1000, now))
