"""The tab of experiments."""

import math
import unicodedata
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any

from stopwise.pipeline.views.page.listing import Listing, folded
from stopwise.pipeline.views.page.parts import Badge, Cell, Column, Line, Link, Notice, Row, Tone, View
from stopwise.pipeline.views.page.scorecard import QUESTION, age, lines, remaining, scorecard
from stopwise.pipeline.views.verdicts import unlisted
from stopwise.pipeline.views.verdicts.experiment import Overall
from stopwise.pipeline.views.wording.numbers import count, listed

_UNLISTED = 10  # that are shown


class Experiments(Listing[Overall]):
    name, question, nouns = "experiments", QUESTION, ("experiment", "experiments")
    columns = (
        Column("name", "Experiment"),
        Column("status", "Verdict"),
        Column("users", "Users", falling=True),
        Column("age", "Age", falling=True),
        Column("left", "Days left"),
    )

    @property
    def present(self) -> bool:
        return bool(self.items or self.scene.board.experiments.unlisted)

    @cached_property
    def items(self) -> list[Overall]:
        experiments = self.scene.board.experiments
        return list(map(experiments.overall, experiments.names))

    def order(self, sort: str) -> Callable[[Overall], Any]:
        orders: dict[str, Callable[[Overall], Any]] = {
            "name": self.text,
            "status": lambda item: item.order,
            "users": lambda item: -item.users - item.open,
            "age": lambda item: -(item.days or 0),
            "left": lambda item: math.inf if item.days_left is None else item.days_left,
        }
        return lambda item: (orders[sort](item), item.name)

    def text(self, item: Overall) -> str:
        return folded(" ".join([item.name, *(arm.arm for arm in item.arms)]))

    def status(self, item: Overall) -> str:
        return item.label

    def row(self, item: Overall) -> Row:
        cells = [Cell(f"{item.users + item.open:,}"), Cell(age(item)), Cell(remaining(item).text)]
        cards = self.scene.board.experiments.cards(item.name)
        return Row(
            {"experiment": item.name},
            item.name or "(empty)",
            f"{listed([card.arm for card in cards], 3)} against {cards[0].control}",
            lines(item, harmful_only=True),
            cells,
            self.scene.stale_experiment(item.name),
        )

    def urgent(self) -> int:
        return sum(bool(item.harmful) for item in self.items if not item.ended)

    def answer(self) -> Line:
        if not self.items:
            return Line(Badge("No results yet", "open"), "No experiment in the log is in the configuration.")
        if len(self.items) == 1:
            return Line(lines(self.items[0])[0].badge, self.items[0].headline)
        running = [item for item in self.items if not item.ended] or self.items
        verdicts = Counter(item.verdict for item in running)
        harmful = sum(bool(item.harmful) for item in running)
        actions: list[tuple[int, str, Tone]] = [
            (verdicts["ship"], "to ship", "good"),
            (harmful, "doing harm", "bad"),
            (verdicts["untrustworthy"], "not to trust", "warning"),
        ]
        badges = [Badge(f"{number:,} {what}", tone) for number, what, tone in actions if number]
        first, *others = badges or [Badge("Nothing to ship or stop yet", "open")]
        ended = sum(item.ended for item in self.items)
        text = f"{count(len(self.items) - ended, 'experiment')} running" + f", and {ended:,} ended" * bool(
            ended
        )
        return Line(first, f"{text}.", also=others)

    def overview(self) -> View:
        """An only experiment shows the scorecard of its foremost arm, in place of a row."""
        if len(self.items) != 1:
            return super().overview()
        own = scorecard(self.scene, self.items[0].name)
        return self._summary(own["verdict"], ()) | {
            "link": {"experiment": self.items[0].name},
            "stale": own["stale"],
            "arm": own["arms"][0],
        }

    def extras(self) -> View:
        found = sorted(self.scene.board.experiments.unlisted, key=lambda each: (-each.n, each.experiment))
        notices = [
            Notice(
                "Not in the configuration",
                f"The log has the experiment “{each.experiment}”, with {unlisted.seen(each)}.",
                "open",
                advice="To judge it, add this table:",
                code="\n".join(unlisted.table_to_paste(each)),
            )
            for each in found[:_UNLISTED]
        ]
        if more := len(found) - len(notices):
            notices.append(Notice("More", f"The log has {count(more, 'smaller one')} besides.", "open"))
        return {"unlisted": notices}

    def open(self, link: Link) -> View | None:
        name = unicodedata.normalize("NFC", link["experiment"])
        return scorecard(self.scene, name) if self.scene.board.experiments.written(name) else None
