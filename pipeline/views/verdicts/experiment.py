"""An experiment's verdict over all its arms. Each arm's own is taken from its record."""

import math
from collections.abc import Iterable, Sequence
from datetime import datetime

import msgspec

from stopwise.pipeline.views.verdicts.scorecard import ArmCounts, Scorecard
from stopwise.pipeline.views.wording.numbers import count, listed

# The order in which experiments are listed: first those that someone should act on.
URGENCY = ("stop", "early_harm", "untrustworthy", "ship", "flat", "continue")
HARMFUL = ("stop", "early_harm")
# An experiment takes the first of these that any arm has. So it is `stop` only when every arm is.
_PRECEDENCE = ("ship", "untrustworthy", "continue", "early_harm", "flat", "stop")
_LABELS = {
    "ship": "Ship",
    "stop": "Stop",
    "early_harm": "Early harm",
    "untrustworthy": "Do not trust",
    "flat": "No difference",
    "continue": "Keep running",
}
_MISNAMED = "Arms not found"
_DAY = 86_400


class ArmVerdict(msgspec.Struct):
    arm: str
    verdict: str
    label: str
    reason: str
    decided_at: datetime | None


class Overall(msgspec.Struct, kw_only=True):
    name: str
    verdict: str
    label: str
    headline: str
    winner: str | None  # the arm to ship
    harmful: list[str]  # the arms to turn off: they do harm, and still get users
    users: int  # whose window has closed, over all arms
    open: int
    days: float | None  # since the first exposure
    days_left: float | None  # until the next arm is forecast to be decided
    ended: bool
    arms: list[ArmVerdict]

    @property
    def order(self) -> tuple[bool, int, str]:
        """Running ones first. A harmful arm is urgent whatever the others do."""
        verdicts = [self.verdict, *(arm.verdict for arm in self.arms if arm.arm in self.harmful)]
        verdicts += ["untrustworthy"] if self.label == _MISNAMED else []
        return self.ended, min(_place(verdict, URGENCY) for verdict in verdicts), self.name


def _place(verdict: str, order: Sequence[str]) -> int:
    """A verdict of a later release counts as `continue`."""
    return order.index(verdict if verdict in order else "continue")


def arm_label(card: Scorecard) -> str:
    if card.verdict != "continue":
        return _LABELS.get(card.verdict, card.verdict)
    if not card.has_users and card.not_in_split:
        return _MISNAMED
    return "Inconclusive" if card.ended else _LABELS["continue"] if card.has_users else "No users yet"


def by_experiment(cards: Iterable[Scorecard]) -> dict[str, list[Scorecard]]:
    found: dict[str, list[Scorecard]] = {}
    for card in cards:
        found.setdefault(card.experiment, []).append(card)
    return found


def arm_counts(cards: Iterable[Scorecard]) -> dict[str, ArmCounts]:
    """Each card has the control and its own arm."""
    return {name: counts for card in cards for name, counts in card.arms.items()}


def overall(cards: Sequence[Scorecard]) -> Overall:
    """From the latest card of each arm. There must be at least one."""
    lead = min(
        cards, key=lambda card: (_place(card.verdict, _PRECEDENCE), -_gain(card), not card.has_users, -card.n)
    )
    counts = arm_counts(cards).values()
    forecasts = [card.days_left for card in cards if card.days_left is not None]
    shipping = lead.verdict == "ship"
    return Overall(
        name=lead.experiment,
        verdict=lead.verdict,
        label=arm_label(lead),
        headline=_headline(lead, cards),
        winner=lead.arm if shipping else None,
        harmful=[card.arm for card in cards if card.verdict in HARMFUL and card.share],
        users=sum(each.n for each in counts),
        open=sum(each.open for each in counts),
        days=_age(lead),
        days_left=None if shipping else min(forecasts, default=None),
        ended=lead.ended,
        arms=[ArmVerdict(c.arm, c.verdict, arm_label(c), c.reason, c.decided_at) for c in cards],
    )


def _gain(card: Scorecard) -> float:
    """The estimated gain in the first goal, which chooses among several arms that could ship."""
    goal = next((metric for metric in card.metrics if metric.role == "goal"), None)
    if card.verdict != "ship" or goal is None or goal.difference is None:
        return -math.inf
    return goal.difference if goal.better == "higher" else -goal.difference


def _age(card: Scorecard) -> float | None:
    last = card.end if card.ended and card.end else card.time
    return max((last - card.started_at).total_seconds(), 0) / _DAY if last and card.started_at else None


def _headline(lead: Scorecard, cards: Sequence[Scorecard]) -> str:
    """What to do, in a sentence for each kind of arm."""

    off = [card.arm for card in cards if card.verdict in HARMFUL and not card.share]

    def having(verdict: str) -> list[str]:
        return [card.arm for card in cards if card.verdict == verdict and card.arm not in off]

    said = []
    if lead.verdict == "ship":
        said.append(f"Ship {lead.arm}.")
        if others := [arm for arm in having("ship") if arm != lead.arm]:
            said.append(f"{listed(others)} could ship too, with a smaller estimated gain.")
    if stopped := having("stop"):
        said.append(f"Stop {listed(stopped)}: {'it does' if len(stopped) == 1 else 'they do'} harm.")
    if early := having("early_harm"):
        said.append(f"Pause {listed(early)}: {'it shows' if len(early) == 1 else 'they show'} early harm.")
    if off:
        said.append(f"{listed(off)} showed harm, and {'is' if len(off) == 1 else 'are'} off.")
    if flawed := having("untrustworthy"):
        said.append(f"Do not act on {listed(flawed)}: the data failed a check.")
    if lead.verdict == "continue":
        said.append(_undecided(lead, having("continue")))
    if lead.verdict == "flat":
        said.append(
            f"Choose freely between {listed([lead.control, *having('flat')])}: no difference matters."
        )
    if lead.verdict == "stop":
        said.append(f"Keep {lead.control}.")
    return " ".join(said)


def _undecided(lead: Scorecard, arms: list[str]) -> str:
    if arm_label(lead) == _MISNAMED:
        ours, theirs = listed([lead.control, *lead.declared]), listed(list(lead.not_in_split), 5)
        return f"Check the names of the arms: the split has {ours}, but the log has {theirs}."
    if lead.ended:
        return f"It ended before {listed(arms)} {'was' if len(arms) == 1 else 'were'} shown better or worse."
    if not lead.has_users:
        return "No user has been exposed yet."
    return f"Keep {listed(arms)} running."


def days_left(days: float | None) -> str:
    """With no more precision than a forecast has."""
    if days is None:
        return ""
    if days > 365:
        return "over a year"
    return "under a day" if days < 1 else f"about {count(round(days), 'day')}"
