"""One key of a monitor: its latest results, its decisions and its history.

Updates and decisions come from two topics, read in no fixed order. Decisions are kept for good, while
updates are compacted and a key can expire and start afresh. So both are stored as they come, and which
decisions still count is worked out against the latest update.
"""

import math
from typing import NamedTuple

from stopwise.pipeline.views.board.history import History
from stopwise.pipeline.views.board.incidents import Incident, paired
from stopwise.pipeline.views.wording.question import Question, Result, decode_result

# In the order in which the page lists keys. `flagged` has a warning in place of a verdict.
STATUSES = ("rejected", "flagged", "cleared", "undecided", "expired")
_RANKS = {status: rank for rank, status in enumerate(STATUSES)}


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
