"""One table for a spreadsheet: each experiment's metrics day by day, and then every key's result."""

import csv
import io
import tempfile
from collections.abc import Collection, Iterable, Iterator
from typing import IO, Any

import msgspec

from stopwise.pipeline.stages.records import Record, encode, flatten
from stopwise.pipeline.views.observer import Observer, Outcome
from stopwise.pipeline.views.terminal.text import spreadsheet_cell
from stopwise.pipeline.views.verdicts.flat import flat_rows
from stopwise.pipeline.views.verdicts.held import held, typed
from stopwise.pipeline.views.verdicts.scorecard import Scorecard
from stopwise.pipeline.views.wording.question import Question
from stopwise.pipeline.views.wording.warnings import doubts_the_past

_FIRST = ["component", "status", "warnings", "n", "estimate", "lower", "upper", "decided_n"]
_DECISIONS = {"rejected": "rejection", "cleared": "cleared"}


class Csv(Observer):
    """The columns are known only after the last row, so the rows wait on disk."""

    wants_days = True

    def __init__(self, file: IO[bytes], only: Collection[str] = ()) -> None:
        """`only` names experiments, whose rows are then the only ones."""
        self._file, self._only = file, only
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115 - see `close`
        self._columns: dict[str, Any] = {}

    def days_ended(self, cards: list[Record]) -> None:
        self._add_cards(typed(cards).cards)

    def _add_cards(self, cards: Iterable[Scorecard]) -> None:
        wanted = (card for card in cards if not self._only or card.experiment in self._only)
        self._add({"day": card.day} | row for card in wanted for row in flat_rows(card))

    def _add(self, rows: Iterable[Record]) -> None:
        for row in rows:
            self._columns |= row
            self._spool.write(encode(row) + b"\n")

    def finished(self, outcome: Outcome) -> None:
        self._add_cards(card for card in held(outcome.fold.experiments).cards if not card.time)
        first = list(self._columns)
        if not (self._only or (first and not outcome.fold.monitors)):
            self._add(_rows(outcome))
            first += ["monitor", *(name for name in self._columns if name.startswith("key.")), *_FIRST]
        names = list(dict.fromkeys([*first, *self._columns]))
        self._spool.seek(0)
        text = io.TextIOWrapper(self._file, "utf-8", newline="")
        try:
            writer = csv.writer(text)
            writer.writerow(map(_cell, names))
            for row in map(msgspec.json.decode, self._spool):
                writer.writerow(_cell(row.get(name)) for name in names)
        finally:
            text.detach()

    def close(self) -> None:
        self._spool.close()


def _rows(outcome: Outcome) -> Iterator[Record]:
    for (name, _), keys in outcome.fold.monitors.items():
        control = Question(keys.monitor).description.control
        for key in keys.rows:
            decisions = {(each.component, each.type): each for each in outcome.decisions[name].get(key, ())}
            for record in keys.updates(key) or [keys.bare_update(key)]:
                del record["type"]
                if arms := record.pop("arms", None):  # the same columns, whatever the arms are called
                    record |= {
                        "arm": arms.get(record["component"], {}),
                        "control": {"name": control} | arms[control],
                    }
                decision = decisions.get((record["component"], _DECISIONS.get(record["status"], "")))
                doubted = doubts_the_past(record["warnings"], record.get("late", 0))
                if decision and (record["trustworthy"] or not (doubted or decision.withheld)):
                    record["decided_n"] = decision.n
                    record |= {"decided_time": decision.time} if decision.time else {}
                    record |= {} if record["trustworthy"] else {"decided": record["status"]}
                if not record["trustworthy"]:
                    record["status"] = "untrustworthy"
                yield flatten(record)


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    return spreadsheet_cell(value) if isinstance(value, str) else value
