"""How a view follows a run that happens in one process."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from stopwise.pipeline.columns.events import Events
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.fold import Fold
from stopwise.pipeline.stages.gather.rows import Rows
from stopwise.pipeline.stages.records import Record


class LastDecision(msgspec.Struct, array_like=True):
    """The latest decision of one type on one key, and how many there have been. State files store it."""

    component: str | None
    type: str
    direction: str | None
    n: int
    times: int = 1
    time: str | None = None  # of its event
    lower: float | None = None  # the interval that the limits refer to, at that moment
    upper: float | None = None
    withheld: bool = False  # at that moment
    incident: str | None = None
    began: str | None = None  # of an alarm: when its incident most likely did

    @classmethod
    def of(cls, record: Record) -> "LastDecision":
        prefix = "lift_" if record.get("relative") else ""
        lower, upper = (
            x if math.isfinite(x) else None for x in (record[f"{prefix}lower"], record[f"{prefix}upper"])
        )
        return cls(
            record["component"],
            record["type"],
            record["direction"],
            record["n"],
            1,
            record.get("time"),
            lower,
            upper,
            not record["trustworthy"],
            record.get("incident"),
            record.get("change_began_at") if record["type"] == "rejection" else None,
        )


class Outcome(NamedTuple):
    fold: Fold
    decisions: dict[str, dict[str, list[LastDecision]]]  # by monitor and key, earlier runs included
    events: int  # read in this run
    restored: int  # keys
    tables: Mapping[Source, dict[str, int]] = {}  # as `Gather.counts` gives them
    clock: int | None = None  # in microseconds


class Observer:
    """It may read the fold, and must not change it."""

    wants_days = False  # a history of scorecards has a cost, so it is kept only on request

    def started(self, fold: Fold) -> None:
        """Any state has been restored."""

    def read(self, events: Events) -> None:
        """A block has been read."""

    def gathered(self, rows: Rows) -> None:
        """A table has given out rows."""

    def folding(self, batch: Batch) -> None:
        """The batch is about to be folded."""

    def folded(self, batch: Batch, decisions: list[Record]) -> None:
        """The batch has been folded."""

    def days_ended(self, cards: list[Record]) -> None:
        """The scorecards as of the end of some days. Those of the unfinished day come before `finished`."""

    def emitted(self, found: list[Record]) -> None:
        """One block's decisions and dead letters, if any, in the order of the events."""

    def finished(self, outcome: Outcome) -> None:
        """The input has ended, or was interrupted, and any state is saved."""
