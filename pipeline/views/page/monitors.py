"""The tab of all monitors and their keys."""

import math
import unicodedata
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from operator import attrgetter
from typing import Any

from stopwise.pipeline.views import across
from stopwise.pipeline.views.board import api
from stopwise.pipeline.views.board.board import Panel
from stopwise.pipeline.views.board.keys import STATUSES, Entry
from stopwise.pipeline.views.page import health
from stopwise.pipeline.views.page.groups import groups
from stopwise.pipeline.views.page.key_detail import key_detail, key_lines
from stopwise.pipeline.views.page.key_lines import badge
from stopwise.pipeline.views.page.listing import Listing
from stopwise.pipeline.views.page.parts import (
    Badge,
    Cell,
    Column,
    Line,
    Link,
    Row,
    Tone,
    View,
    key_link,
    key_name,
)
from stopwise.pipeline.views.wording.monitors import caption
from stopwise.pipeline.views.wording.numbers import count
from stopwise.pipeline.views.wording.question import Question
from stopwise.pipeline.views.wording.results import label, nothing_counted
from stopwise.pipeline.views.wording.warnings import title

_LINES = 3  # components in a row
_HEADLINE = 50  # characters
_URGENT: dict[Tone, tuple[str, str]] = {
    "bad": ("is past its limit", "results are past their limits"),
    "warning": ("has a warning", "results have warnings"),
    "up": ("shows a difference", "comparisons show a difference"),
}


class Monitors(Listing[Entry]):
    name, question, nouns = "monitors", "What do the monitors say?", ("key", "keys")
    columns = (
        Column("name", "Key"),
        Column("status", "Verdict"),
        Column("estimate", "Estimate and interval", falling=True),
        Column("n", "Count", falling=True),
    )
    has_figures = True

    @property
    def present(self) -> bool:
        return bool(self.scene.board.panels)

    @cached_property
    def items(self) -> list[Entry]:
        return [entry for panel in self.scene.board.panels.values() for entry in panel.entries.values()]

    @cached_property
    def own(self) -> list[Panel]:
        """The monitors that no other tab speaks for."""
        grouped = {panel for panels in groups(self.scene).values() for panel in panels}
        panels = self.scene.board.panels.values()
        return [panel for panel in panels if not panel.question.alarms and panel not in grouped]

    def order(self, sort: str) -> Callable[[Entry], Any]:
        orders: dict[str, Callable[[Entry], Any]] = {
            "status": attrgetter("order"),
            "name": attrgetter("text"),
            "estimate": _by_estimate,
            "n": lambda entry: (-entry.n, entry.text),
        }
        return orders[sort]

    def text(self, item: Entry) -> str:
        return item.text

    @cached_property
    def _labels(self) -> dict[Question, dict[str, str]]:
        questions = (panel.question for panel in self.scene.board.panels.values())
        return {each: {status: label(each, status, None) for status in STATUSES} for each in questions}

    def status(self, item: Entry) -> str:
        return self._labels[item.question][item.status]

    def monitor(self, item: Entry) -> str:
        return item.question.monitor.name

    def row(self, item: Entry) -> Row:
        question, ranked = item.question, api.ranked(item)
        # What has no limit would only stand in the way of a verdict.
        judged = [each for key, each in item.series.items() if key not in question.free]
        whole = [each for key, each in item.series.items() if question.is_distance(key)]
        foremost = list(dict.fromkeys(each for each in (*whole, *ranked) if each in judged or not judged))[
            :_LINES
        ]
        name, lines = question.monitor.name, key_lines(item, foremost)
        holds_up = self.scene.marks(self.scene.board.panels[name]).get(item.key)
        shown = {line.badge.label for line in lines}
        about = [name] if item.key else []
        about += [across.note(holds_up)] if holds_up is False else []
        about += [f"{len(foremost)} of {len(ranked):,} results shown"] if len(ranked) > len(foremost) else []
        about += [
            f"warning: {each.lower()}" for each in map(title, api.key_warnings(item)) if each not in shown
        ]
        size = Cell(f"{item.n:,}", question.noun + "s" * (item.n != 1))
        link = key_link("monitor", name, item.fields)
        return Row(
            link, key_name(item.fields) or name, " · ".join(about), lines, [size], self.scene.stale(item)
        )

    def answer(self, panels: list[Panel] | None = None) -> Line:
        tones: Counter[Tone] = Counter()
        labels: Counter[tuple[int, str]] = Counter()
        for panel in (panels := panels or list(self.scene.board.panels.values())):
            for status, number in self.scene.counts(panel).items():
                each = badge(panel.question, status)
                labels[STATUSES.index(status), each.label.lower()] += number
                tones["good" if each.label == "Quiet" else each.tone] += number * (status != "expired")
        tally = ", ".join(f"{number:,} {name}" for (_, name), number in sorted(labels.items()))
        return Line(self._verdict(panels, +tones), f"{tally}." if len(labels) > 1 else "")

    def _verdict(self, panels: list[Panel], tones: Counter[Tone]) -> Badge:
        for tone, (one, several) in _URGENT.items():
            if tones[tone] == 1:
                return Badge(f"{_only(panels, tone)} {one}", tone)
            if tones[tone]:
                return Badge(f"{tones[tone]:,} {several}", tone)
        if not tones:
            return Badge("No results yet", "open")
        if health.stale(self.scene):
            return Badge("The results are not current", "warning")
        if set(tones) == {"good"}:
            return Badge("Nothing is past its limit", "good")
        limited = any(panel.question.limited for panel in panels)
        return Badge("Nothing has been shown past its limit" if limited else "Estimates so far", "open")

    def overview(self) -> View:
        entries = (entry for panel in self.own for entry in panel.entries.values())
        return self._summary(self.answer(self.own), entries)

    def extras(self) -> View:
        return {"monitors": list(map(self._about, self.scene.board.panels.values()))}

    def _about(self, panel: Panel) -> View:
        question, counts = panel.question, self.scene.counts(panel)
        notes = [across.sentence(question, self.scene.marks(panel), counts.total() - counts["expired"])]
        if panel.other_revision is not None and not counts:
            notes.append(f"Its records are of revision {panel.other_revision}.")
        elif not counts:
            notes.append(nothing_counted(question))
        left_out = None
        if counts.total() > len(panel.entries):
            left_out = (
                f"This report holds {len(panel.entries):,} of the {count(counts.total(), 'key')} of "
                f"{question.monitor.name}: the decided ones, then the busiest. `--format csv` gives them all."
            )
        badges = [(badge(question, status), counts[status]) for status in STATUSES if counts[status]]
        return {
            "name": question.monitor.name,
            "about": caption(question),
            "tally": [Badge(f"{number:,} {each.label.lower()}", each.tone) for each, number in badges],
            "notes": list(filter(None, notes)),
            "left_out": left_out,
        }

    def open(self, link: Link) -> View | None:
        if not (panel := self.scene.board.panels.get(link.get("monitor", ""))):
            return None
        paths = [f"key.{path}" for path in panel.question.monitor.key]
        if set(link) != {"monitor", *paths}:
            return None
        entry = panel.entries.get(tuple(unicodedata.normalize("NFC", link[path]) for path in paths))
        return key_detail(self.scene, entry) if entry else None


def _only(panels: list[Panel], tone: Tone) -> str:
    """The name of the one key that has this tone, if it is short enough for a headline."""
    for entry in (panel.entries[key] for panel in panels for key in panel.troubled):
        monitor = entry.question.monitor.name
        name = f"{monitor} of {key_name(entry.fields)}" if entry.key else monitor
        if badge(entry.question, entry.status).tone == tone and len(name) <= _HEADLINE:
            return name
    return "1 result"


def _by_estimate(entry: Entry) -> tuple[int, float, str]:
    """Monitor by monitor, since each has its own unit. An SLO's figure is its budget."""
    if entry.budget is not None:
        return entry.place, entry.budget, entry.text
    return entry.place, math.inf if entry.figure is None else -entry.figure, entry.text
