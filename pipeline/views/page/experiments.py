"""The tab of experiments."""

import math
import unicodedata
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any

from stopwise.pipeline.views.page.listing import Listing, folded
from stopwise.pipeline.views.page.metrics import goal_lift
from stopwise.pipeline.views.page.parts import Badge, Cell, Column, Line, Link, Notice, Row, Tone, View
from stopwise.pipeline.views.page.scorecard import (
    QUESTION,
    age,
    badge,
    lead_first,
    remaining,
    scorecard,
    verdict,
)
from stopwise.pipeline.views.verdicts import unlisted
from stopwise.pipeline.views.verdicts.experiment import HARMFUL, Overall
from stopwise.pipeline.views.verdicts.scorecard import Scorecard
from stopwise.pipeline.views.wording.numbers import count

_ARMS = 3  # in a row
_UNLISTED = 10  # that are shown


class Experiments(Listing[Overall]):
    name, question, nouns = "experiments", QUESTION, ("experiment", "experiments")
    columns = (
        Column("name", "Experiment"),
        Column("status", "Verdict"),
        Column("lift", "Lift in the goal", falling=True),
        Column("users", "Users", falling=True),
        Column("age", "Age", falling=True),
        Column("left", "Days left"),
    )
    has_figures = True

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
            "lift": self._by_lift,
            "users": lambda item: -item.users,
            "age": lambda item: -(item.days or 0),
            "left": lambda item: math.inf if item.days_left is None else item.days_left,
        }
        return lambda item: (orders[sort](item), item.name)

    def _by_lift(self, item: Overall) -> float:
        lift = goal_lift(self._cards(item)[0])
        return -(lift.gauge.estimate or 0) if lift and lift.gauge else math.inf

    def text(self, item: Overall) -> str:
        return folded(" ".join([item.name, *(arm.arm for arm in item.arms)]))

    def status(self, item: Overall) -> str:
        return item.label

    def _cards(self, item: Overall) -> list[Scorecard]:
        return lead_first(item, self.scene.board.experiments.cards(item.name))

    def row(self, item: Overall) -> Row:
        lead, *others = self._cards(item)
        shown = [lead, *(card for card in others if card.verdict in HARMFUL)][:_ARMS]
        waiting = f"+{item.open:,} to come" if item.open and not item.ended else ""
        return Row(
            {"experiment": item.name},
            item.name or "(empty)",
            count(len(item.arms) + 1, "arm"),
            [Line(badge(card), card.reason, goal_lift(card), subject=card.arm) for card in shown],
            [Cell(f"{item.users:,}", waiting), Cell(age(item)), Cell(remaining(item).text)],
            self.scene.stale_experiment(item.name),
        )

    @property
    def has_one_answer(self) -> bool:
        return len(self.items) == 1 and not self.scene.board.experiments.unlisted

    def urgent(self) -> int:
        return sum(bool(item.harmful) for item in self.items if not item.ended)

    def answer(self) -> Line:
        if not self.items:
            return Line(Badge("No results yet", "open"), "No experiment in the log is in the configuration.")
        if len(self.items) == 1:
            return verdict(self.items[0], self._cards(self.items[0]))
        verdicts = Counter(item.verdict for item in self.items)
        actions: list[tuple[int, str, Tone]] = [
            (verdicts["ship"], "to ship", "good"),
            (self.urgent(), "doing harm", "bad"),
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
            "legend": own["legend"],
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
