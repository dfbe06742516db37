"""All about one experiment: its verdict, its checks, and what has happened to it."""

from collections.abc import Iterator
from datetime import datetime

from stopwise.pipeline.views.page.metrics import arm_view, legend
from stopwise.pipeline.views.page.parts import Badge, Cell, Line, Notice, Tone, View
from stopwise.pipeline.views.page.scene import Scene
from stopwise.pipeline.views.verdicts.checks import Check, checks, phases, remarks
from stopwise.pipeline.views.verdicts.experiment import Overall, arm_label, days_left
from stopwise.pipeline.views.verdicts.scorecard import Scorecard
from stopwise.pipeline.views.wording.numbers import UNKNOWN, count, duration, length, minute

QUESTION = "Do we ship?"
_TONES: dict[str, Tone] = {
    "ship": "good",
    "stop": "bad",
    "early_harm": "bad",
    "untrustworthy": "warning",
    "flat": "flat",
}
_BESIDE = 3  # verdicts of other arms in the headline


def badge(card: Scorecard) -> Badge:
    return Badge(arm_label(card), _TONES.get(card.verdict, "open"))


def lead_first(overall: Overall, cards: list[Scorecard]) -> list[Scorecard]:
    """The arm that gives the experiment its verdict, and then the others."""
    lead = next(c for c in cards if c.verdict == overall.verdict and overall.winner in (None, c.arm))
    return sorted(cards, key=lambda card: card is not lead)


def users(overall: Overall, window: float | None) -> Cell:
    """After the end, those whose window was still open will never count."""
    waiting = f"and {overall.open:,} in their first {length(window)}" if window else ""
    return Cell(f"{overall.users:,}", waiting if overall.open and not overall.ended else "")


def age(overall: Overall) -> str:
    return UNKNOWN if overall.days is None else duration(overall.days * 86_400)


def remaining(overall: Overall) -> Cell:
    if overall.ended:
        return Cell("ended")
    if overall.days_left is not None:
        return Cell(days_left(overall.days_left), "a forecast, until a verdict")
    return (
        Cell("decided") if overall.verdict in ("ship", "stop", "flat") else Cell(UNKNOWN, "no forecast yet")
    )


def scorecard(scene: Scene, name: str) -> View:
    experiments = scene.board.experiments
    overall = experiments.overall(name)
    cards = lead_first(overall, experiments.cards(name))
    lead, found = cards[0], checks(experiments.cards(name))
    history, verdicts = experiments.history(name), experiments.verdicts(name)
    return {
        "kind": "experiment",
        "name": name or "(empty)",
        "question": QUESTION,
        "verdict": verdict(overall, cards),
        "stale": scene.stale_experiment(name),
        "facts": _facts(overall, lead, found),
        "notices": [_failed(check) for check in found if not check.passed],
        "arms": [
            arm_view(card, history[card.arm], [(v, badge(v)) for v in verdicts if v.arm == card.arm])
            | {"verdict": Line(badge(card), "" if card is lead else card.reason, note=_since(card))}
            for card in cards
        ],
        "legend": legend(cards),
        "checks": [
            Line(Badge(each.title, "good" if each.passed else "warning"), each.text) for each in found
        ],
        "remarks": remarks(cards),
        "phases": list(_phases(lead)),
        "decisions": [
            Line(badge(each), each.arm, note=_when(each.decided_at or each.time, each.n)) for each in verdicts
        ],
    }


def verdict(overall: Overall, cards: list[Scorecard]) -> Line:
    """Beside it stand the other arms that must be turned off. `cards` has the leading one first."""
    lead, several = cards[0], len(cards) > 1
    harmful = [_order(card, several) for card in cards[1:] if card.arm in overall.harmful]
    order = _order(lead, several)
    subject = lead.arm if several and order == badge(lead) else ""
    others = overall.headline.removeprefix(f"{order.label}.").strip() if several and not harmful else ""
    return Line(order, lead.reason, note=others, subject=subject, also=harmful[:_BESIDE])


def _order(card: Scorecard, several: bool) -> Badge:
    """What to do with an arm."""
    own = badge(card)
    if card.verdict in ("ship", "stop"):
        return Badge(f"{own.label} {card.arm}", own.tone)
    return Badge(f"{own.label} in {card.arm}", own.tone) if several and card.verdict == "early_harm" else own


def _since(card: Scorecard) -> str:
    """A sound decision stays on show beside a later warning."""
    then = card.decision
    if then and then.verdict != card.verdict:
        return f"Before that, the verdict was “{then.verdict}”: {_when(then.time, then.n)}."
    return f"Since {minute(card.decided_at)}" if card.decided_at else ""


def _when(time: datetime | None, n: int) -> str:
    return ", ".join(filter(None, [minute(time) if time else "", f"after {count(n, 'user')}" if n else ""]))


def _facts(overall: Overall, card: Scorecard, found: list[Check]) -> list[tuple[str, Cell]]:
    failed = sum(not check.passed for check in found)
    passed = f"{failed:,} of {len(found):,} failed" if failed else f"All {len(found):,} passed"
    return [
        ("Users counted", users(overall, card.window)),
        ("Age", Cell(age(overall), f"since {minute(card.started_at)[:10]}" if card.started_at else "")),
        ("Days left", remaining(overall)),
        *([("Data checks", Cell(passed))] if found else []),
    ]


def _failed(check: Check) -> Notice:
    return Notice(f"Failed check: {check.title.lower()}", check.text, advice=check.advice)


def _phases(card: Scorecard) -> Iterator[View]:
    for phase, (start, split) in zip(card.phases, phases(card), strict=True):
        ahead = phase.start and card.time and phase.start > card.time
        shares = [phase.split.get(arm, 0) for arm in (card.control, *card.declared)]
        yield {"title": f"From {start}{' (planned)' if ahead else ''}", "text": split, "shares": shares}
    if card.end:
        yield {
            "title": f"{'Ended' if card.ended else 'Ends'} {minute(card.end)}",
            "text": "Nothing later counts.",
        }
