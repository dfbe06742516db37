"""The whole page: its tabs, its overview, and the view that an address names."""

from collections.abc import Mapping
from typing import Any

from stopwise.pipeline.views.page.experiments import Experiments
from stopwise.pipeline.views.page.health import health
from stopwise.pipeline.views.page.incidents import Incidents
from stopwise.pipeline.views.page.listing import Listing
from stopwise.pipeline.views.page.monitors import Monitors
from stopwise.pipeline.views.page.parts import Link, View
from stopwise.pipeline.views.page.releases import Releases
from stopwise.pipeline.views.page.scene import Scene

# The parameter that names an item, and the tab that can open it.
_OPENERS = {"experiment": "experiments", "release": "releases", "monitor": "monitors"}


class Site:
    def __init__(self, scene: Scene) -> None:
        self._scene, monitors = scene, Monitors(scene)
        tabs: list[Listing[Any]] = [Experiments(scene), Releases(scene), Incidents(scene), monitors]
        self._tabs = {tab.name: tab for tab in tabs if tab.present} or {monitors.name: monitors}
        # Those that answer a question of their own.
        self._leading = [tab for tab in self._tabs.values() if tab is not monitors or monitors.own]

    def live(self, address: Mapping[str, str]) -> View:
        """What one address shows. A report does the same in source.js."""
        frame = self._frame()
        opener = next((name for name in _OPENERS if name in address), None)
        if opener:
            link = {name: value for name, value in address.items() if name == opener or name[:4] == "key."}
            return {"frame": frame, "detail": self._open(link) or {"kind": "missing"}}
        if "in" in address and address["in"] not in self._scene.board.panels:  # it has been renamed
            return {"frame": frame, "go": {name: value for name, value in address.items() if name != "in"}}
        if tab := self._tabs.get(address.get("view", "")):
            return {"frame": frame, "list": tab.heading() | tab.select(address)}
        if address.get("view") == "overview" and len(self._leading) > 1:
            return {"frame": frame, "overview": self._overview()}
        return {"frame": frame, "go": self._home()}

    def embedded(self) -> View:
        """What every address shows."""
        lists = {name: tab.heading() | {"items": tab.embedded()} for name, tab in self._tabs.items()}
        owners = [lists[name] for name in _OPENERS.values() if name in lists]
        links = [item["row"].link for own in owners for item in own["items"]]
        return {
            "frame": self._frame(),
            "home": self._home(),
            "overview": self._overview(),
            "lists": lists,
            "details": [(link, self._open(link)) for link in links],
        }

    def _open(self, link: Link) -> View | None:
        tab = self._tabs.get(next(_OPENERS[name] for name in _OPENERS if name in link))
        return tab.open(link) if tab else None

    def _frame(self) -> View:
        tabs = [{"name": name, "urgent": tab.urgent()} for name, tab in self._tabs.items()]
        overview = [{"name": "overview"}] if len(self._leading) > 1 else []
        return {"tabs": overview + tabs, **health(self._scene)}

    def _home(self) -> Link:
        """The view that answers the most: of the only item, or of the only tab, or else the overview."""
        if len(self._leading) > 1:
            return {"view": "overview"}
        (tab,) = self._leading or self._tabs.values()
        return {"view": tab.name} | (tab.row(tab.items[0]).link if tab.has_one_answer else {})

    def _overview(self) -> list[View]:
        """What calls for action comes first, and of that an incident."""
        urgent = [tab for tab in reversed(self._leading) if tab.urgent()]
        tabs = dict.fromkeys([*urgent, *self._leading])
        return [tab.overview() for tab in tabs]
