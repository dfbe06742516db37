"""The tab of incidents: what is firing, what has been, and how much of each error budget is left."""

import heapq
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

from stopwise.pipeline.views.board.board import Panel
from stopwise.pipeline.views.board.incidents import Incident
from stopwise.pipeline.views.board.keys import Entry
from stopwise.pipeline.views.page import health
from stopwise.pipeline.views.page.key_lines import budget_badge
from stopwise.pipeline.views.page.listing import Listing
from stopwise.pipeline.views.page.parts import (
    Badge,
    Cell,
    Column,
    Line,
    Row,
    View,
    key_link,
    key_name,
    time_cell,
)
from stopwise.pipeline.views.page.scene import Scene
from stopwise.pipeline.views.wording.budgets import budget_span, burn_span
from stopwise.pipeline.views.wording.monitors import quantity
from stopwise.pipeline.views.wording.numbers import UNKNOWN, count, duration, moment, number
from stopwise.pipeline.views.wording.question import Question, Result
from stopwise.pipeline.views.wording.results import figures


class Shared(NamedTuple):
    """Most incidents are of one key. A gap in the whole input is one incident of many."""

    entry: Entry
    incident: Incident
    entries: Collection[Entry]


COLUMNS = (
    Column("name", "Key"),
    Column("status", "Incident"),
    Column("start", "Start (UTC)", falling=True),
    Column("alarm", "Alarm", falling=True),
    Column("end", "End", falling=True),
    Column("length", "Length", falling=True),
)
_MOST = 2000  # of a monitor's open incidents, and of its keys with past ones: the latest are listed
_FIRING, _BUDGETS = 5, 6  # shown above the history


class Incidents(Listing[Shared]):
    name, question, nouns, columns = "incidents", "What is on fire?", ("incident", "incidents"), COLUMNS

    @cached_property
    def _panels(self) -> list[Panel]:
        return [panel for panel in self.scene.board.panels.values() if panel.question.alarms]

    @property
    def present(self) -> bool:
        return bool(self._panels)

    @cached_property
    def items(self) -> list[Shared]:
        return self.candidates(())

    def candidates(self, words: Sequence[str]) -> list[Shared]:
        """The search comes first, so that it reaches keys beyond those that are listed."""
        found = []
        for panel in self._panels:
            firing: Iterable[Collection[Entry]] = (own.values() for own in reversed(panel.firing.values()))
            alarmed: Iterable[Entry] = reversed(panel.alarmed.values())
            for word in words:
                firing = [own for own in firing if any(word in entry.text for entry in own)]
                alarmed = [entry for entry in alarmed if word in entry.text]
            for own in islice(firing, _MOST):
                entry = next(iter(own))
                found += [Shared(entry, each, own) for each in entry.incidents() if each.firing]
            found += _past(islice(alarmed, _MOST))
        return found

    def order(self, sort: str) -> Callable[[Shared], Any]:
        orders: dict[str, Callable[[Entry, Incident], Any]] = {
            "name": lambda entry, incident: (entry.text, _latest(incident.alarm.time, incident.alarm)),
            "status": lambda _, incident: (not incident.firing, _latest(incident.alarm.time, incident.alarm)),
            "start": lambda _, incident: _latest(incident.alarm.change_began_at, incident.alarm),
            "alarm": lambda _, incident: _latest(incident.alarm.time, incident.alarm),
            "end": lambda _, incident: _latest(_ended(incident), incident.end),
            "length": lambda entry, incident: -_length(entry, incident)[0],
        }
        return lambda item: (orders[sort](item.entry, item.incident), item.entry.text)

    def text(self, item: Shared) -> str:
        return " ".join(entry.text for entry in item.entries)

    def status(self, item: Shared) -> str:
        return _badge(item.incident).label

    def monitor(self, item: Shared) -> str:
        return item.entry.question.monitor.name

    def row(self, item: Shared) -> Row:
        return incident_row(self.scene, item)

    def brief(self, item: Shared) -> Row:
        (entry, incident, _), row = item, self.row(item)
        start, lasting = incident.alarm.change_began_at, _length(entry, incident)[1]
        when = f"Began about {moment(start)}, and" if start else "It"
        row.lines[0].note = f"{when} {'has lasted' if incident.firing else 'lasted'} {lasting}."
        if incident.alarm.type == "rejection" and incident.alarm.time:
            row.lines[0].note += f" Alarm at {time_cell(incident.alarm.time).text}."
        return row

    @property
    def has_one_answer(self) -> bool:
        return False

    def urgent(self) -> int:
        return sum(len(panel.firing) for panel in self._panels)

    def answer(self) -> Line:
        past = sum(not item.incident.firing for item in self.items)
        history = f"{count(past, 'earlier incident')} {'has' if past == 1 else 'have'} ended." * bool(past)
        if firing := self.urgent():
            left_out = (self.scene.left_out.get(panel.question.monitor.name) for panel in self._panels)
            if more := sum(each["rejected"] for each in left_out if each):
                history = f"This report leaves out {count(more, 'more key')} with an alarm. {history}"
            verb = "is" if firing == 1 else "are"
            return Line(Badge(f"{count(firing, 'incident')} {verb} firing", "bad"), history)
        counts = [self.scene.counts(panel) for panel in self._panels]
        if health.stale(self.scene):
            return Line(Badge("Not known", "warning"), "No alarm is open, but the results are not current.")
        if not any(counts):
            return Line(Badge("Not known yet", "open"), "No monitor that can raise an alarm has a result.")
        if flagged := sum(each["flagged"] for each in counts):
            text = f"But the results of {count(flagged, 'key')} cannot be trusted: see Monitors."
            return Line(Badge("No alarm is open", "warning"), text)
        return Line(Badge("Nothing is on fire", "good"), history or "There has been no incident.")

    def extras(self) -> View:
        objectives = [panel for panel in self._panels if panel.question.monitor.method.kind == "slo"]
        entries = [entry for panel in objectives for entry in panel.entries.values()]
        entries = [entry for entry in entries if entry.budget is not None and entry.status != "expired"]
        lowest = heapq.nsmallest(_BUDGETS, entries, key=lambda entry: (entry.budget, entry.text))
        firing = heapq.nsmallest(
            _FIRING, (item for item in self.items if item.incident.firing), key=self.order("status")
        )
        return {
            "firing": list(map(self.brief, firing)),
            "budgets": [_budget(self.scene, entry) for entry in lowest],
            "objectives": [panel.question.monitor.name for panel in objectives] * (len(entries) > _BUDGETS),
        }


def _past(entries: Iterable[Entry]) -> list[Shared]:
    by_id: dict[object, tuple[Incident, list[Entry]]] = {}
    for entry in entries:
        for each in entry.incidents():
            if not each.firing:
                by_id.setdefault(each.alarm.incident or id(each), (each, []))[1].append(entry)
    return [Shared(own[0], incident, own) for incident, own in by_id.values()]


def incident_row(scene: Scene, shared: Shared) -> Row:
    entry, incident, entries = shared
    question, alarm, end = entry.question, incident.alarm, incident.end
    name, monitor = key_name(entry.fields), question.monitor.name
    others = f" and {count(len(entries) - 1, 'more key')}" if len(entries) > 1 else ""
    cells = [
        _when(question, alarm.change_began_at, alarm.change_began),
        _when(question, alarm.time, alarm.n) if alarm.type == "rejection" else Cell(UNKNOWN),
        _when(question, _ended(incident), end.change_began or end.n) if end else Cell(UNKNOWN),
        Cell(_length(entry, incident)[1], "so far" * incident.firing),
    ]
    return Row(
        key_link("monitor", monitor, entry.fields),
        (name or monitor) + others,
        monitor if name else "",
        [Line(_badge(incident), _story(question, incident))],
        cells,
        scene.stale(entry) if incident.firing else None,
    )


def _badge(incident: Incident) -> Badge:
    if incident.firing:
        return Badge("Firing", "bad")
    return Badge("Resolved", "good") if incident.end else Badge("Expired", "open")


def _story(question: Question, incident: Incident) -> str:
    worst, (above, below) = incident.worst, question.first_limits
    fell = worst.direction == "below" if worst.direction else above is None
    limit = number(below if fell else above, question.unit)
    level = "" if worst.estimate is None else f" to {figures(question, worst)[0]},"
    verb = "came" if question.unit == "lift" else "fell" if fell else "rose"
    text = f"The {quantity(question)} {verb}{level} past the limit of {limit}."
    if incident.end and incident.end.rebased:
        text += " That level lasted, and became the baseline."
    return text


def _when(question: Question, time: datetime | None, n: int | None) -> Cell:
    return time_cell(time) if time or not n else Cell(f"{n:,}", f"{question.noun} number")


def _ended(incident: Incident) -> datetime | None:
    """When the calm most likely began, which is before it could be proven."""
    return (incident.end.change_began_at or incident.end.time) if incident.end else None


def _latest(time: datetime | None, result: Result | None) -> float:
    return -(time.timestamp() if time else result.n if result else math.inf)


def _length(entry: Entry, incident: Incident) -> tuple[float, str]:
    alarm = incident.alarm
    last = incident.end or next(iter(entry.series.values())).latest.result
    start, end = alarm.change_began_at or alarm.time, _ended(incident) or last.time
    if start and end:
        seconds = max((end - start).total_seconds(), 0)
        return seconds, duration(seconds)
    size = ((incident.end and last.change_began) or last.n + 1) - (alarm.change_began or alarm.n)
    return size, count(size, entry.question.noun)


def _budget(scene: Scene, entry: Entry) -> View:
    result, monitor = next(iter(entry.series.values())).latest.result, entry.question.monitor
    left, rate = result.budget_left or 0.0, result.burn_rate
    badge = Badge("Cannot be trusted", "warning") if entry.status == "flagged" else budget_badge(left)
    allowed = number(entry.question.first_limits[0], "share")
    text = f"This is the budget for {budget_span(result.budget_seconds)}. The objective lets {allowed} fail."
    if rate is not None:
        text += f" In {burn_span(result.burn_seconds)}, failures came at {rate:,.1f} times that rate."
    return {
        "link": key_link("monitor", monitor.name, entry.fields),
        "name": key_name(entry.fields) or monitor.name,
        "about": monitor.name if entry.key else "",
        "badge": badge,
        "left": max(left, 0.0),
        "text": text,
        "stale": scene.stale(entry),
    }
