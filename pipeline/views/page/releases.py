"""The tab of releases: one verdict of each `[guardrails]` group on each of its keys."""

import math
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import cached_property
from typing import Any

from stopwise.pipeline.views.board.keys import Entry
from stopwise.pipeline.views.page.groups import Group, Judged, groups
from stopwise.pipeline.views.page.key_detail import component, notices
from stopwise.pipeline.views.page.key_lines import lines_of
from stopwise.pipeline.views.page.listing import Listing, folded
from stopwise.pipeline.views.page.parts import (
    Badge,
    Column,
    Line,
    Link,
    Row,
    Tone,
    View,
    key_link,
    key_name,
    time_cell,
)
from stopwise.pipeline.views.verdicts.release import (
    LABELS,
    Finding,
    Release,
)
from stopwise.pipeline.views.wording.monitors import caption
from stopwise.pipeline.views.wording.numbers import count

_TONES: dict[str, Tone] = {"rollback": "bad", "continue": "open", "promote": "good"}
_MOST = 50  # of a group's troubled releases, and of its latest, that the live page lists without a search
_FINDINGS = 30  # that a release's own view shows
_FINDING_COLUMNS = [
    Column("", title) for title in ("Monitor", "Result", "Estimate and interval", "Decided (UTC)")
]


class Releases(Listing[Judged]):
    name, question, nouns = "releases", "Can the release go on?", ("release", "releases")
    columns = (Column("name", "Release"), Column("status", "Verdict"), Column("broke", "Broke (UTC)", True))

    @cached_property
    def _groups(self) -> dict[str, Group]:
        return {name: Group(self.scene, name, panels) for name, panels in groups(self.scene).items()}

    @property
    def present(self) -> bool:
        return bool(self._groups)

    def _judged(self, words: Sequence[str], only_troubled: bool = False) -> list[Judged]:
        found: list[Judged | None] = []
        for group in self._groups.values():
            most = sys.maxsize if self.scene.now is None else _MOST
            keys = ([] if words else group.troubled(most)) + (
                [] if only_troubled else group.latest(words, most)
            )
            found += map(group.judge, {frozenset(key.items()): key for key in keys}.values())
        return list(filter(None, found))

    @cached_property
    def items(self) -> list[Judged]:
        return self._judged(())

    @property
    def _all(self) -> int:
        return sum(group.size for group in self._groups.values())

    def candidates(self, words: Sequence[str]) -> Sequence[Judged]:
        return self._judged(words) if words and self._all > _MOST else super().candidates(words)

    def order(self, sort: str) -> Callable[[Judged], Any]:
        orders: dict[str, Callable[[Judged], Any]] = {
            "name": self.text,
            "status": lambda item: (bool(item.stale), list(LABELS).index(item.release.verdict)),
            "broke": lambda item: -time.timestamp() if (time := _broke(item.release)) else math.inf,
        }
        return lambda item: (orders[sort](item), self.text(item))

    def text(self, item: Judged) -> str:
        return folded(" ".join((*item.release.key.values(), item.release.group)))

    def status(self, item: Judged) -> str:
        return item.release.label

    def row(self, item: Judged) -> Row:
        release = item.release
        return Row(
            key_link("release", release.group, release.key),
            key_name(release.key) or release.group,
            release.group if release.key else "",
            [_line(release)],
            [time_cell(_broke(release))],
            item.stale,
        )

    def urgent(self) -> int:
        troubled = self._judged((), only_troubled=True)
        return sum(item.release.verdict == "rollback" and not item.stale for item in troubled)

    def answer(self) -> Line:
        if len(self.items) == 1:
            return _line(self.items[0].release)
        tally: Counter[str] = Counter(item.release.verdict for item in self.items)
        if not tally:
            return Line(Badge("No release yet", "open"), "No guardrail has counted an event.")
        words = {"rollback": "to roll back", "continue": "waiting", "promote": "to promote"}
        first, *others = (
            Badge(f"{tally[each]:,} {words[each]}", _TONES[each]) for each in words if tally[each]
        )
        more = f"These are the troubled and the latest of {count(self._all, 'release')}. A search finds all."
        return Line(first, more * (self._all > len(self.items)), also=others)

    def open(self, link: Link) -> View | None:
        group = self._groups.get(link.get("release", ""))
        key = {
            name[4:]: unicodedata.normalize("NFC", text) for name, text in link.items() if name != "release"
        }
        item = group.judge(key) if group else None
        return _detail(item) if item else None


def _line(release: Release) -> Line:
    return Line(Badge(release.label, _TONES[release.verdict]), release.headline)


def _broke(release: Release) -> datetime | None:
    return next((each.decided_at for each in release.findings if each.broke), None)


def _detail(item: Judged) -> View:
    release = item.release
    warnings = {(each.title, each.advice): each for entry in item.entries for each in notices(entry)}
    entries = {(entry.question.monitor.name, entry.key): entry for entry in item.entries}
    shown = release.findings[:_FINDINGS]
    more = len(release.findings) - len(shown)
    return {
        "kind": "release",
        "name": key_name(release.key) or release.group,
        "question": Releases.question,
        "verdict": _line(release),
        "stale": item.stale,
        "notices": list(warnings.values()),
        "columns": _FINDING_COLUMNS,
        "guardrails": [
            _guardrail(release, each, entries.get((each.monitor, tuple(each.key.values())))) for each in shown
        ],
        "more": f"Monitors has {count(more, 'more result')} of this release." if more else None,
    }


def _guardrail(release: Release, finding: Finding, entry: Entry | None) -> View:
    rest = {path: value for path, value in finding.key.items() if path not in release.key}
    name = " / ".join(filter(None, [finding.monitor, key_name(rest)]))
    cells = [time_cell(finding.decided_at)]
    if not entry or finding.component not in entry.series:
        return {"row": Row({}, name, "", [Line(Badge(finding.label, "open"), finding.reason)], cells)}
    series, link = entry.series[finding.component], key_link("monitor", finding.monitor, finding.key)
    return {
        "row": Row(link, name, "", lines_of(entry, series, dated=not finding.decided_at), cells),
        "about": caption(entry.question),
        "chart": component(entry, series)["chart"],
    }
