"""The pieces of which every view is made. All their text is plain, and ready to show."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal

import msgspec

from stopwise.pipeline.views.wording.numbers import UNKNOWN, moment

View = dict[str, Any]
Link = dict[str, str]  # the parameters of the page's address that name something

# Each has a colour and a shape. `up` and `down` are for a change that is not known to be good or bad.
Tone = Literal["good", "bad", "warning", "up", "down", "flat", "open"]


class Part(msgspec.Struct, omit_defaults=True):
    pass


class Badge(Part):
    label: str
    tone: Tone


class Gauge(Part):
    """An interval beside the values at which it would be rejected. An unknown end is None."""

    estimate: float | None
    lower: float | None
    upper: float | None
    above: float | None = None
    below: float | None = None
    margins: tuple[float, ...] = ()  # other values to mark


class Cell(Part):
    text: str
    note: str = ""
    gauge: Gauge | None = None


class Line(Part):
    """One verdict, with its reason."""

    badge: Badge
    text: str
    figure: Cell | None = None
    note: str = ""
    subject: str = ""  # whose it is, if the row has several
    also: list[Badge] = []  # other verdicts of the same rank


class Row(Part):
    link: Link
    name: str
    about: str
    lines: list[Line]
    cells: list[Cell] = []
    stale: str | None = None  # why


class Column(Part):
    sort: str
    title: str
    falling: bool = False  # whether its natural order starts with the greatest


class Notice(Part):
    title: str
    text: str
    tone: Tone = "warning"
    advice: str = ""
    code: str = ""  # to paste into the configuration
    items: list[Cell] = []


def key_link(kind: str, name: str, key: Mapping[str, str]) -> Link:
    return {kind: name} | {f"key.{path}": value for path, value in key.items()}


def key_name(key: Mapping[str, str]) -> str:
    return " / ".join(value or "(empty)" for value in key.values())


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def time_cell(time: datetime | None) -> Cell:
    """The time of day over its date. Its column says that it is in UTC."""
    if time is None:
        return Cell(UNKNOWN)
    day, clock, _ = moment(time).split(" ")
    return Cell(clock, day)
