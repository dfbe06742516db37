"""All about one experiment: its verdict, its checks, and what has happened to it."""

from collections.abc import Iterator
from datetime import datetime

from stopwise.pipeline.views.page.metrics import arm_view, legend
from stopwise.pipeline.views.page.parts import Badge, Cell, Line, Notice, Tone, View
from stopwise.pipeline.views.page.scene import Scene
from stopwise.pipeline.views.verdicts.checks import Check, checks, phases, remarks
from stopwise.pipeline.views.verdicts.experiment import ArmVerdict, Overall, arm_label, days_left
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


def lines(overall: Overall, harmful_only: bool = False) -> list[Line]:
    """The arm that gives the experiment its verdict, and then the others."""
    lead = next(a for a in overall.arms if a.verdict == overall.verdict and overall.winner in (None, a.arm))
    others = [a for a in overall.arms if a is not lead and (a.arm in overall.harmful or not harmful_only)]
    return [_line(arm, named=len(overall.arms) > 1) for arm in (lead, *others)]


def _line(arm: ArmVerdict, named: bool) -> Line:
    return Line(Badge(arm.label, _TONES.get(arm.verdict, "open")), arm.reason, subject=arm.arm * named)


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
    cards, overall = experiments.cards(name), experiments.overall(name)
    found, history, verdicts = checks(cards), experiments.history(name), experiments.verdicts(name)
    lead = next(c for c in cards if c.verdict == overall.verdict and overall.winner in (None, c.arm))
    cards.sort(key=lambda card: card is not lead)
    return {
        "kind": "experiment",
        "name": name or "(empty)",
        "question": QUESTION,
        "verdict": _verdict(overall, lead, cards),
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


def _verdict(overall: Overall, lead: Scorecard, cards: list[Scorecard]) -> Line:
    """Beside it stand the other arms that must be turned off."""
    several = len(cards) > 1
    harmful = [_order(card, several) for card in cards if card is not lead and card.arm in overall.harmful]
    return Line(_order(lead, several), lead.reason, subject=lead.arm * several, also=harmful[:_BESIDE])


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
    window = f"their {length(card.window)}" if card.window else "their window"
    finished = f"{overall.users:,} have" if overall.users > 1 else f"{overall.users or 'none'} has"
    counted = f"{finished} finished {window}" if overall.open else ""
    failed = sum(not check.passed for check in found)
    passed = f"{failed:,} of {len(found):,} failed" if failed else f"All {len(found):,} passed"
    return [
        ("Users", Cell(f"{overall.users + overall.open:,}", counted)),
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
