"""The checks of an experiment's data in words, and what else its reader should know."""

from collections.abc import Iterator, Sequence

import msgspec

from stopwise.pipeline.views.verdicts.experiment import arm_counts
from stopwise.pipeline.views.verdicts.scorecard import MetricResult, Scorecard
from stopwise.pipeline.views.wording.blanks import blanks_advice, blanks_seen
from stopwise.pipeline.views.wording.experiments import percent, shares
from stopwise.pipeline.views.wording.numbers import count, listed, minute, number, three_figures
from stopwise.pipeline.views.wording.warnings import in_order, title

# Each check's name, and what it means to have passed it.
_PASSED = {
    "broken_split": ("Split", "Users are divided among the arms as planned."),
    "many_refused": ("Lost events", "Too few events were lost to change the result."),
    "crossed_arms": ("One arm each", "Users stay in the arm that they were given."),
    "not_independent": ("Independent users", "No field suggests that arms were given to whole groups."),
    "contradicted": ("Steady result", "Later data has not contradicted a decision."),
    "clipping_decides": ("Extreme values", "Values cut off at a metric's bounds do not change the result."),
}


class Check(msgspec.Struct):
    code: str
    title: str
    passed: bool
    withholds: bool  # whether an arm's result cannot be trusted for it
    text: str
    advice: str = ""


def checks(cards: Sequence[Scorecard]) -> list[Check]:
    """Over all arms. Those that failed come first."""
    failed: dict[str, Scorecard] = {}
    for card in sorted(cards, key=lambda card: card.trustworthy):
        own = [*card.warnings, *(code for metric in card.metrics for code in metric.warnings)]
        for code in [*own, *(code for code, passed in card.checks.items() if not passed)]:
            failed.setdefault(code, card)
    found = []
    for code in in_order(failed):
        card = failed[code]
        name = _PASSED[code][0] if code in _PASSED else title(code)
        withholds = code in card.warnings and not card.trustworthy
        found.append(Check(code, name, False, withholds, *_failure(code, card, cards)))
    for code in in_order({code for card in cards for code in card.checks}.difference(failed)):
        name, text = _PASSED.get(code, (title(code), "It passed."))
        found.append(Check(code, name, True, False, text))
    return found


def _failure(code: str, card: Scorecard, cards: Sequence[Scorecard]) -> tuple[str, str]:
    """What was seen, and what to do."""
    arms = arm_counts(cards)
    metrics = [metric for metric in card.metrics if code in metric.warnings]
    if code == "broken_split":
        if card.not_in_split and card.broken_split and not all(card.broken_split.counts.values()):
            return _broken_split(
                card
            ), f"If that arm is the log's {next(iter(card.not_in_split))!r}, call it so in `split`."
        return _broken_split(card), (
            "If the split was changed, or the winner was shipped, say when with `phases` or `end`. "
            "Otherwise one arm probably loses users before their exposure is logged."
        )
    if code == "crossed_arms":
        crossed, users = sum(a.crossed for a in arms.values()), sum(a.n + a.open for a in arms.values())
        return f"{crossed:,} of {count(users, 'user')} appeared in several arms.", (
            "If a ramp moved them, declare it with `phases`. Otherwise the assignment is not sticky, or it "
            "goes by another id than the table's `id`."
        )
    if code == "many_refused":
        by_arm = [f"{counts.lost:,} in {name}" for name, counts in arms.items() if counts.lost]
        lost = max(card.lost, sum(counts.lost for counts in arms.values()))
        seen = f"{count(lost, 'event')} could not be counted" if lost else "Some users have no value"
        seen += f": {listed(by_arm)}." if by_arm else "."
        worst = [_would_be(m, m.worst_case) for m in metrics if m.worst_case is not None]
        seen += f" At their worst, {listed(worst)}." if worst else ""
        if blanks := {field: each for metric in metrics for field, each in metric.blanks.items()}:
            return f"{seen} {blanks_seen(blanks)}", blanks_advice(blanks)
        return seen, (
            "The dead letters say why. If events came late, raise `lateness` under [input]. If a user with "
            "no events should count, give the field a `default`."
        )
    if code == "clipping_decides":
        seen = f"Values of {listed([m.name for m in metrics])} were cut off at `bounds`, which may have made "
        seen += "the result."
        whole = [_would_be(m, m.unclipped) for m in metrics if m.unclipped is not None]
        return seen + (f" In full, {listed(whole)}." if whole else ""), (
            "To count them in full, define a metric with wider `bounds`, or with none."
        )
    if code == "not_independent":
        return (
            f"Many users share one {card.repeated} and its arm, so they are less evidence than they seem.",
            f'Count one row for each {card.repeated}: give the table of units `id = "{card.repeated}"`. If '
            "each user was drawn alone after all, give it `independent = true`.",
        )
    if code == "contradicted":
        return "The result now lies wholly on the other side of an earlier decision.", (
            "Probably the events are sorted by their outcome. Name their `time` under [input]."
        )
    return f"The check {code} failed.", ""


def _broken_split(card: Scorecard) -> str:
    if not (broken := card.broken_split):
        return "The arms' sizes do not fit the split."
    total, weights = max(sum(broken.counts.values()), 1), sum(broken.split.values()) or 1
    found = [
        f"{name} had {percent(n / total)} (planned: {percent(broken.split.get(name, 0) / weights)})"
        for name, n in broken.counts.items()
    ]
    when = f" It first showed on {minute(broken.time)}." if broken.time else ""
    phase = f" in phase {broken.phase + 1}" if len(card.phases) > 1 else ""
    return f"The split is broken. Of {count(total, 'user')}{phase}, {listed(found)}.{when}"


def _would_be(metric: MetricResult, lift: float | None) -> str:
    shown = three_figures(lift, metric.lift_lower, metric.lift_upper, "lift")[0]
    return f"the lift in {metric.name} would be {shown}"


def phases(card: Scorecard) -> list[tuple[str, str]]:
    """When each began, and its split."""
    return [(minute(each.start) if each.start else "the start", shares(each.split)) for each in card.phases]


def remarks(cards: Sequence[Scorecard]) -> list[str]:
    """What bears on the figures, and is no flaw."""
    return list(_remarks(cards))


def _remarks(cards: Sequence[Scorecard]) -> Iterator[str]:
    if (strays := cards[0].not_in_split) and any(card.has_users for card in cards):
        names = listed([f"{name!r} ({n:,})" for name, n in strays.items()], 5)
        yield f"Exposures to an arm that is not in the split were left out: {names}."
    if changed := max(card.changed_arm for card in cards):
        yield f"{percent(changed)} of users changed arm with a phase. They count in their first arm."
    metrics = [metric for card in cards for metric in card.metrics]
    for name, cap in {metric.name: metric.cap for metric in metrics if metric.cap is not None}.items():
        yield f"{name} is capped at {number(float(f'{cap:.3g}'), 'plain')} for each user."
    if clipped := list({metric.name: None for metric in metrics if metric.clipped}):
        yield f"Some values of {listed(clipped)} were cut off at `bounds`."
    if any(metric.adjusted and metric.n for metric in metrics):
        yield why_lift_differs(cards[0])


def why_lift_differs(card: Scorecard) -> str:
    """From the ratio of the arms' means, for an adjusted metric."""
    opening = "Dividing the means does not give the lift."
    if len(card.phases) > 1:
        return (
            f"{opening} The means pool all phases, so each arm's leans to the days when its share was "
            "largest. The lift compares the arms within each phase, and allows for any covariate."
        )
    return f"{opening} The means are plain averages, and the lift allows for the covariate."
