"""The latest result of every key and experiment, built from output records."""

import heapq
import threading
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from operator import attrgetter

import msgspec

from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.views import across
from stopwise.pipeline.views.board.delays import Delays, read_notice
from stopwise.pipeline.views.board.experiments import Experiments
from stopwise.pipeline.views.board.history import History
from stopwise.pipeline.views.board.keys import Entry, Series, Stamped
from stopwise.pipeline.views.wording.question import Question, Result, decode_result
from stopwise.pipeline.views.wording.warnings import codes_of, overriding

MISMATCH = "sample_ratio_mismatch"

_ALL_POINTS = 2_400_000  # of 40 bytes each
_FEWEST_POINTS, _MOST_POINTS = 12, 240
_DECISIONS = 100  # for each component of a key
_EXPIRED_KEYS = 10_000  # for each monitor


class Panel:
    """One monitor's keys."""

    def __init__(self, monitor: Monitor, place: int) -> None:
        self.question, self.place = Question(monitor), place
        self.entries: dict[tuple[str, ...], Entry] = {}
        self.counts: Counter[str] = Counter()
        self.other_revision: int | None = None  # of the latest update that was not of ours
        self.newest = 0.0  # the time of the latest event in any result
        # The keys of each open incident, and the keys that have had any. The latest news comes last.
        self.firing: dict[object, dict[tuple[str, ...], Entry]] = {}
        self.alarmed: dict[tuple[str, ...], Entry] = {}
        self._incident_of: dict[tuple[str, ...], object] = {}
        self._expired: dict[tuple[str, ...], None] = {}
        self.troubled: set[tuple[str, ...]] = set()  # the keys that are rejected or flagged

    @property
    def live(self) -> int:
        return len(self.entries) - self.counts["expired"]

    def marks(self) -> dict[tuple[str, ...], bool]:
        """For each rejected key, whether it holds up across all the live ones."""
        evidence = {}
        for key in self.troubled:
            if (entry := self.entries[key]).status != "rejected":
                continue
            if entry.evidence is None:
                results = (series.latest.result for series in entry.series.values())
                entry.evidence = across.evidence_in(self.question, results)
            evidence[key] = entry.evidence
        return across.marks(self.question, evidence, self.live)

    def recount(self, entry: Entry) -> None:
        before = entry.status
        entry.summarise()
        if self.question.alarms:
            self._file_alarms(entry)
        if entry.status == before:
            return
        self.counts[before] -= 1
        self.counts[entry.status] += 1
        self._expired.pop(entry.key, None)
        self.troubled.discard(entry.key)
        if entry.status in ("rejected", "flagged"):
            self.troubled.add(entry.key)
        if entry.status == "expired":
            self._expired[entry.key] = None
            if len(self._expired) > _EXPIRED_KEYS:
                oldest = next(iter(self._expired))
                del self._expired[oldest], self.entries[oldest]
                self.alarmed.pop(oldest, None)
                self.counts["expired"] -= 1

    def _file_alarms(self, entry: Entry) -> None:
        if (before := self._incident_of.pop(entry.key, None)) is not None:
            del self.firing[before][entry.key]
            if not self.firing[before]:
                del self.firing[before]
        self.alarmed.pop(entry.key, None)
        for series in entry.series.values():
            if series.decisions:
                self.alarmed[entry.key] = entry
            if (
                series.status in ("rejected", "flagged")
                and (now := series.latest.result).status == "rejected"
            ):
                self._incident_of[entry.key] = incident = now.incident or entry.key
                self.firing.setdefault(incident, {})[entry.key] = entry


class _TopicKey(msgspec.Struct):
    monitor: str
    key: dict[str, str]
    component: str | None


class Board:
    """Hold `lock` to use it from more than one thread."""

    def __init__(self, monitors: Sequence[Monitor]) -> None:
        self.lock = threading.Lock()
        self.monitors = monitors
        self.clear()

    def clear(self) -> None:
        self.panels = {monitor.name: Panel(monitor, i) for i, monitor in enumerate(self.monitors)}
        self.delays, self.experiments, self.unreadable = Delays(), Experiments(), 0
        # It holds every record committed before this time. None until it has first caught up.
        self.complete_at: float | None = None
        self.problem: str | None = None
        self._series = 0

    def add(self, raw: bytes, time: float = 0.0) -> None:
        try:
            result = decode_result(raw)
        except (ValueError, msgspec.DecodeError, RecursionError):
            if notice := read_notice(raw):
                self.delays.add(notice)
            elif not self.experiments.add(raw, time):
                self.unreadable += 1
            return
        panel = self.panels.get(result.monitor)
        if not panel:
            return
        question = panel.question
        monitor = question.monitor
        key = tuple(result.key.values())
        if result.revision != monitor.revision or tuple(result.key) != monitor.key:
            if result.type == "update" and not result.expired:
                panel.other_revision = result.revision
                self._supersede(panel, key, result.component)
            return
        entry = panel.entries.get(key)
        if not entry:
            entry = panel.entries[key] = Entry(question, key, panel.place)
            panel.counts[entry.status] += 1
        if not entry.follows(result.resets, time):
            return
        stamped, entry.evidence = Stamped(raw, time, result.n, result.type), None
        if result.type == MISMATCH:
            entry.mismatch = stamped
        elif result.type != "reset":
            if not entry.takes(result.component):
                return
            series = entry.series.get(result.component)
            if not series:
                series = entry.begin(result.component)
                self._series += 1
            if result.type == "update":
                self._update(question, series, stamped, result)
                panel.newest = max(panel.newest, _newest(result, time) or series.grew)
            elif all(each.result.id != result.id for each in series.decisions):
                series.decisions = (*series.decisions[1 - _DECISIONS :], stamped)
            latest, before = series.latest, series.status
            entry.note(current := result if latest is stamped else latest.result)
            series.status = _status(question, series, current)
            # An alarm can come or go beneath a warning, and then the status does not show it.
            hidden = question.alarms and series.status == "flagged"
            if result.type == "update" and series.status == before and not (entry.mismatch or hidden):
                return
        panel.recount(entry)

    def forget(self, topic_key: bytes) -> None:
        """Take a tombstone of the updates topic as the end of that key."""
        try:
            gone = msgspec.json.decode(topic_key, type=_TopicKey)
        except (ValueError, msgspec.DecodeError, RecursionError):
            self.unreadable += 1
            return
        self.delays.forget(gone.monitor, gone.key)
        if gone.monitor == "experiments" and "experiment" in gone.key:
            self.experiments.forget(gone.key["experiment"], gone.component)
        if panel := self.panels.get(gone.monitor):
            self._supersede(panel, tuple(gone.key.values()), gone.component)

    def settle(self, now: float) -> None:
        """End the keys that expired so long ago that compaction has left only their decisions."""
        for panel in self.panels.values():
            lifetime = panel.question.monitor.expire_after
            for entry in list(panel.entries.values()) if lifetime else ():
                for component, series in entry.series.items():
                    if not series.update and now - series.latest.time > (lifetime or 0):
                        series.restarted = series.latest.time
                        self._supersede(panel, entry.key, component)

    def _supersede(self, panel: Panel, key: tuple[str, ...], component: str | None) -> None:
        entry = panel.entries.get(key)
        if entry and (series := entry.series.get(component)):
            series.superseded, series.status = True, "expired"
            panel.recount(entry)

    def _update(self, question: Question, series: Series, stamped: Stamped, result: Result) -> None:
        before = series.update
        if before and series.expired and not result.expired:
            series.restarted, series.history, before = before.time, History(question.alarms), None
        if not before:
            series.first_update, series.grew, series.arms = stamped.time, 0.0, None
        written = stamped.time - result.behind  # when its events were, as far as Kafka can tell
        if not before or before.n != result.n:
            series.grew = max(series.grew, written)
        for name, arm in result.arms.items():
            series.arms = series.arms or {}
            n, rose = series.arms.get(name, (None, 0.0))
            if n != arm.n:
                series.arms[name] = arm.n, max(rose, written) if n else written
        series.update, series.expired, series.superseded = stamped, result.expired, False
        room = min(max(_ALL_POINTS // self._series, _FEWEST_POINTS), _MOST_POINTS)
        series.history.add(question.point(result), room)

    def find(
        self, monitors: Iterable[str], search: str, status: str | None, first: int
    ) -> tuple[int, list[Entry]]:
        """How many keys have every word of `search`, and the first of them: decided ones, newest first."""
        found = [entry for name in monitors for entry in self.panels[name].entries.values()]
        if status:
            found = [entry for entry in found if entry.status == status]
        for word in set(unicodedata.normalize("NFC", search).casefold().split()):
            found = [entry for entry in found if word in entry.text]
        return len(found), heapq.nsmallest(first, found, key=attrgetter("order"))


def _newest(result: Result, written: float) -> float | None:
    """When its latest event happened, if it says. A fast clock must not keep a result fresh."""
    time = max(result.time, result.exposed_at) if result.time and result.exposed_at else result.time
    time = time or result.exposed_at
    return min(time.timestamp(), written) if time else None


def _status(question: Question, series: Series, latest: Result) -> str:
    if series.over:
        return "expired"
    return "flagged" if overriding(question, codes_of(question, latest), latest.status) else latest.status
