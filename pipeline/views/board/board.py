"""The latest result of every key, built from output records.

Updates and decisions come from two topics, read in no fixed order. Decisions are kept for good, while
updates are compacted and a key can expire and start afresh. So both are stored as they come, and which
decisions still count is worked out against the latest update.
"""

import heapq
import math
import threading
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

import msgspec

from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.views import across
from stopwise.pipeline.views.board.delays import Delays, read_notice
from stopwise.pipeline.views.board.experiments import Experiments
from stopwise.pipeline.views.board.history import History
from stopwise.pipeline.views.board.incidents import Incident, paired
from stopwise.pipeline.views.wording.question import Question, Result, decode_result
from stopwise.pipeline.views.wording.warnings import codes_of, overriding

# In the order in which the page lists keys. `flagged` has a warning in place of a verdict.
STATUSES = ("rejected", "flagged", "cleared", "undecided", "expired")
_RANKS = {status: rank for rank, status in enumerate(STATUSES)}
MISMATCH = "sample_ratio_mismatch"

_ALL_POINTS = 2_400_000  # of 40 bytes each
_FEWEST_POINTS, _MOST_POINTS = 12, 240
_DECISIONS = 100  # for each component of a key
_EXPIRED_KEYS = 10_000  # for each monitor


class Stamped(NamedTuple):
    """A record as it was written, which takes a third of the memory of its decoded form."""

    raw: bytes
    time: float
    n: int
    type: str

    @property
    def result(self) -> Result:
        return decode_result(self.raw)

    @property
    def happened(self) -> float:
        """Its event time if it has one. That is never later than its writing."""
        time = self.result.time
        return min(time.timestamp(), self.time or math.inf) if time else self.time


class Series:
    """One component of one key."""

    __slots__ = (
        "arms",
        "decisions",
        "expired",
        "first_update",
        "grew",
        "history",
        "restarted",
        "status",
        "superseded",
        "update",
    )

    def __init__(self, linear: bool) -> None:
        self.history = History(linear)
        self.update: Stamped | None = None
        self.decisions: tuple[Stamped, ...] = ()
        self.status = ""  # until its first record
        self.restarted = -1.0  # when the key last expired: earlier decisions no longer count
        self.grew = 0.0  # when n last rose: a key whose events are all refused still has updates
        self.arms: dict[str, tuple[int, float]] | None = None  # each one's n, and when it rose
        self.first_update = 0.0
        self.expired = False
        self.superseded = False  # by a tombstone, or by an update of another revision

    @property
    def latest(self) -> Stamped:
        """The latest update, or a decision that has overtaken it."""
        update = self.update
        if not update:
            return self.decisions[-1]
        if self.decisions:
            last = self.decisions[-1]
            further = last.time >= update.time and last.n > update.n
            if (last.time > update.time) if self.expired else further:
                return last
        return update

    @property
    def over(self) -> bool:
        return self.superseded or (self.expired and self.latest is self.update)

    @property
    def alarming(self) -> bool:
        return self.latest.result.status == "rejected"

    @property
    def last_event(self) -> float:
        return self.latest.happened if self.latest.result.time else self.grew

    def last_events_by_arm(self) -> dict[str, float]:
        latest, times = self.latest, {}
        decided = [each.time for each in self.current_decisions(recurring=False)]
        for name, arm in latest.result.arms.items():
            _, rose = (self.arms or {}).get(name, (0, self.grew))
            if arm.time:
                rose = min(arm.time.timestamp(), latest.time)
            elif rose <= self.first_update:
                # Compaction may have removed earlier updates, so the first one read shows no rise by itself.
                rose = min([rose, *decided])
            if arm.n:
                times[name] = rose
        return times

    def current_decisions(self, recurring: bool) -> list[Stamped]:
        """Those since the key began: one rejection and one clearing at most, unless they are `recurring`."""
        latest, since = self.latest, self.restarted
        if self.expired and self.update and latest is not self.update:
            since = self.update.time  # a decision has come from the key's next start, before its update
        found = [each for each in self.decisions if each.time > since and each.n <= latest.n]
        if recurring or not found:
            return found
        possible = {"undecided": (), "cleared": ("cleared",), "rejected": ("cleared", "rejection")}
        once = {each.type: each for each in found if each.type in possible[latest.result.status]}
        return [
            each for each in found if each.type not in possible["rejected"] or once.get(each.type) is each
        ]


class Entry:
    """One key of one monitor."""

    __slots__ = (
        "_incidents",
        "budget",
        "evidence",
        "figure",
        "key",
        "mismatch",
        "n",
        "order",
        "question",
        "resets",
        "seen",
        "series",
        "status",
        "text",
    )

    def __init__(self, question: Question, key: tuple[str, ...], place: int) -> None:
        self.question, self.key = question, key
        self.series: dict[str | None, Series] = {}
        self.mismatch: Stamped | None = None
        self.resets, self.seen = 0, 0.0  # as of the newest record, and that record's time
        self.evidence: float | None = None  # against its limits, once asked for since its latest record
        self.status = "undecided"
        self.text = " ".join((*key, question.monitor.name)).casefold()
        self.order = (_RANKS[self.status], 1.0, place, self.text)
        # From the latest record, so that many keys can be sorted without decoding any.
        self.n = 0
        self.figure: float | None = None  # the first component's estimate
        self.budget: float | None = None
        self._incidents: list[Incident] | None = None

    @property
    def place(self) -> int:
        """Its monitor's, in the configuration."""
        return self.order[2]

    @property
    def fields(self) -> dict[str, str]:
        return dict(zip(self.question.monitor.key, self.key, strict=True))

    @property
    def last_event(self) -> float:
        return max((series.last_event for series in self.series.values()), default=0.0)

    @property
    def newly_broken(self) -> bool:
        """Whether the split has broken since the latest updates, which do not say so yet."""
        found = self.mismatch
        if not found or any(series.over for series in self.series.values()):
            return False
        updates = [series.update for series in self.series.values() if series.update]
        return all(found.time >= update.time and found.n > update.n for update in updates)

    def follows(self, resets: int, time: float) -> bool:
        """Whether a record belongs to the key since its latest reset. One from a new reset clears it."""
        if resets != self.resets:
            if (time, resets) < (self.seen, self.resets):
                return False
            self.series, self.mismatch, self.resets = {}, None, resets
            self.n, self.figure, self.budget = 0, None, None
        self.seen = max(self.seen, time)
        return True

    def takes(self, component: str | None) -> bool:
        """A key with no component yet has one update without any, which the first component replaces."""
        if None in self.question.declared:
            return True
        if component is not None:
            self.series.pop(None, None)
        return component is not None or set(self.series) <= {None}

    def ranked(self) -> list[Series]:
        """Its components, decided ones first."""
        free, places = self.question.free, {name: i for i, name in enumerate(self.question.declared)}
        names = sorted(self.series, key=lambda name: (places.get(name, 0), name or ""))
        names.sort(key=lambda name: (name in free, _RANKS[self.series[name].status]))
        return [self.series[name] for name in names]

    def begin(self, component: str | None) -> Series:
        self.series[component] = Series(self.question.alarms)
        if component is not None:  # a search finds a key by its arms too
            self.text += f" {component.casefold()}"
        return self.series[component]

    def note(self, latest: Result) -> None:
        self.n, self.budget = latest.n, latest.budget_left
        if latest.component == next(iter(self.series)):
            self.figure = self.question.judged(latest)[0]

    def incidents(self) -> list[Incident]:
        """Oldest first."""
        if self._incidents is None:
            self._incidents = []
            for series in self.series.values() if self.question.alarms else ():
                decisions = [each.result for each in series.current_decisions(recurring=True)]
                self._incidents += paired(decisions, series.latest.result, series.over)
        return self._incidents

    def summarise(self) -> None:
        self._incidents = None
        free = self.question.free if self.question.limited else ()
        statuses = {series.status for name, series in self.series.items() if name not in free}
        if self.newly_broken:
            statuses = {"flagged"}
        if "undecided" in statuses:
            statuses.discard("cleared")  # a key is cleared only when all its components are
        self.status = status = min(statuses, key=_RANKS.__getitem__, default="undecided")
        # A category that leads is a decision too, though no limit is involved.
        decided = [series.decisions[-1].time for series in self.series.values() if series.decisions]
        newest = -max(decided) if decided else 1.0
        self.order = (_RANKS[status], newest, *self.order[2:])


class Panel:
    """One monitor's keys."""

    def __init__(self, monitor: Monitor, place: int) -> None:
        self.question, self.place = Question(monitor), place
        self.entries: dict[tuple[str, ...], Entry] = {}
        self.counts: Counter[str] = Counter()
        self.other_revision: int | None = None  # of the latest update that was not of ours
        self.newest = 0.0  # the time of the latest event in any result
        # Keys with an open alarm, and those that have had any, the one with the latest news last.
        self.firing: dict[tuple[str, ...], Entry] = {}
        self.alarmed: dict[tuple[str, ...], Entry] = {}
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
        self.firing.pop(entry.key, None)
        self.alarmed.pop(entry.key, None)
        for series in entry.series.values():
            if series.decisions:
                self.alarmed[entry.key] = entry
            if series.status == "rejected" or (series.status == "flagged" and series.alarming):
                self.firing[entry.key] = entry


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
