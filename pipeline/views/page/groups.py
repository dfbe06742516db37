"""The releases of a `[guardrails]` group, from the keys of its monitors."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

from stopwise.pipeline.views.board.board import Panel
from stopwise.pipeline.views.board.keys import Entry
from stopwise.pipeline.views.board.readings import readings
from stopwise.pipeline.views.page.listing import folded
from stopwise.pipeline.views.page.scene import Scene
from stopwise.pipeline.views.verdicts.release import (
    Part,
    Release,
    part_of,
    release_key,
    releases,
)

Key = dict[str, str]


class Judged(NamedTuple):
    release: Release
    entries: list[Entry]
    stale: str | None


def groups(scene: Scene) -> dict[str, list[Panel]]:
    """Those that a gate would take. Others only share an alpha."""
    found = {name: [scene.board.panels[each] for each in own] for name, own in scene.guardrails.items()}
    return {
        name: panels
        for name, panels in found.items()
        if all(panel.question.limited and not panel.question.any_difference for panel in panels)
    }


class Group:
    """Only what is shown is judged, since a group may have very many keys."""

    def __init__(self, scene: Scene, name: str, panels: list[Panel]) -> None:
        self._scene, self._name, self._panels = scene, name, panels
        self._monitors = [panel.question.monitor for panel in panels]
        self.paths = release_key(self._monitors)

    @cached_property
    def _names(self) -> dict[tuple[str, ...], Entry]:
        """The releases, each with one of its entries."""
        found: dict[tuple[str, ...], Entry] = {}
        for panel, monitor in zip(self._panels, self._monitors, strict=True):
            if monitor.key == self.paths:
                found |= panel.entries
            elif set(monitor.key) == set(self.paths):
                found |= {self._name_of(entry): entry for entry in panel.entries.values()}
        return found

    def _name_of(self, entry: Entry) -> tuple[str, ...]:
        return tuple(value for _, value in part_of(entry.fields, self.paths))

    @property
    def size(self) -> int:
        return len(self._names)

    def latest(self, words: Sequence[str], most: int) -> list[Key]:
        """The releases with the latest news, among those that have every word."""
        entries: Iterable[Entry] = self._names.values()
        for word in (word for word in words if word not in folded(self._name)):
            entries = [entry for entry in entries if word in entry.text]
        return [entry.fields for entry in heapq.nlargest(most, entries, key=attrgetter("seen"))]

    def troubled(self, most: int) -> list[Key]:
        """Those in which a monitor has rejected or warned. A shorter key may name one that has no other."""
        entries = (panel.entries[key] for panel in self._panels for key in panel.troubled)
        found = [
            dict(part_of(each.fields, self.paths))
            for each in heapq.nlargest(most, entries, key=attrgetter("seen"))
        ]
        return [key for key in found if len(key) == len(self.paths) or not self._includes(key)]

    def _includes(self, part: Key) -> bool:
        return any(part.items() <= entry.fields.items() for entry in self._names.values())

    def judge(self, key: Key) -> Judged | None:
        entries = [entry for panel in self._panels for entry in self._members(panel, key)]
        stale = {entry: self._scene.stale(entry) for entry in entries}
        own = [each._replace(stale=stale[entry]) for entry in entries for each in readings(entry)]
        release = next((each for each in releases(self._name, self._monitors, own) if each.key == key), None)
        return Judged(release, entries, next(filter(None, stale.values()), None)) if release else None

    def _members(self, panel: Panel, key: Key) -> list[Entry]:
        paths = panel.question.monitor.key
        if all(path in key for path in paths):
            return list(filter(None, [panel.entries.get(tuple(key[path] for path in paths))]))
        part = part_of(key, (path for path in self.paths if path in paths))
        return self._by_part.get((panel, part), [])

    @cached_property
    def _by_part(self) -> dict[tuple[Panel, Part], list[Entry]]:
        """The entries of monitors whose key has fields that name no release."""
        found = defaultdict(list)
        for panel, monitor in zip(self._panels, self._monitors, strict=True):
            for entry in () if set(monitor.key) <= set(self.paths) else panel.entries.values():
                found[panel, part_of(entry.fields, self.paths)].append(entry)
        return found
