"""What the workers have said of the input: whether it is silent, and what each table waits for."""

from datetime import datetime
from typing import Literal

import msgspec

from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.views.wording.numbers import moment


class Notice(msgspec.Struct):
    """A record that is about the input, and no key's result."""

    type: Literal["input_silent", "input_resumed", "delay"]
    monitor: str | None
    key: dict[str, str]
    incident: str = ""
    since: datetime | None = None
    waiting_for: list[str] = []
    lateness: float = 0.0

    def __str__(self) -> str:
        if self.since:
            verb = "has been silent" if self.type == "input_silent" else "has resumed. It had been silent"
            return f"The input {verb} since {moment(self.since)}."
        if self.waiting_for:
            return f"{self.monitor} waits for {', '.join(self.waiting_for[:3])}, where events have stopped."
        return f"{self.monitor} waits {self.lateness:,.0f} s for late events."


def read_notice(raw: bytes) -> Notice | None:
    try:
        return msgspec.json.decode(raw, type=Notice)
    except (ValueError, msgspec.DecodeError, RecursionError):
        return None


class Delays:
    def __init__(self) -> None:
        self._silence: Notice | None = None
        self._ended = ""  # the latest incident that has: the Faust host may repeat its start
        self._tables: dict[str | None, dict[str | None, Notice]] = {}  # by table and shard

    def add(self, notice: Notice) -> None:
        if notice.type == "delay":
            self._tables.setdefault(notice.monitor, {})[notice.key.get("shard")] = notice
        elif notice.type == "input_resumed":
            self._silence, self._ended = None, notice.incident
        elif notice.incident != self._ended:
            self._silence = notice

    def forget(self, table: str, key: dict[str, str]) -> None:
        self._tables.get(table, {}).pop(key.get("shard"), None)

    def stale(self, monitor: Monitor | None) -> str | None:
        """Why its results may lack events that have happened, if they may."""
        found = self._silence or next((each for each in self._of(monitor) if each.waiting_for), None)
        return str(found) if found else None

    def lateness(self, monitor: Monitor | None) -> float:
        """The seconds for which its table has learnt to wait."""
        return max((each.lateness for each in self._of(monitor)), default=0.0)

    def _of(self, monitor: Monitor | None) -> list[Notice]:
        """None stands for the experiments, which may read any table of units."""
        if monitor is None:
            units = (own for name, own in self._tables.items() if name and name.startswith("units."))
            return [notice for own in units for notice in own.values()]
        return list(self._tables.get(monitor.source.name, {}).values()) if monitor.source else []
