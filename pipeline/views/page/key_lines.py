"""One key's verdicts, each with its reason and its figure."""

from stopwise.pipeline.views.board import api
from stopwise.pipeline.views.board.keys import Entry, Series
from stopwise.pipeline.views.page.parts import Badge, Cell, Gauge, Line, Tone
from stopwise.pipeline.views.wording import results as wording
from stopwise.pipeline.views.wording.budgets import budget_span
from stopwise.pipeline.views.wording.numbers import UNKNOWN, count, moment, number
from stopwise.pipeline.views.wording.question import Question, Result
from stopwise.pipeline.views.wording.warnings import doubts_the_past, overriding, title, withheld_by

TONES: dict[str, Tone] = {
    "rejected": "bad",
    "flagged": "warning",
    "cleared": "good",
    "undecided": "open",
    "expired": "open",
}
_LOW_BUDGET = 0.25
_DECISIONS = {"rejected": "rejection", "cleared": "cleared", "undecided": "leader"}
_STATUSES = {decision: status for status, decision in _DECISIONS.items()}


def badge(question: Question, status: str, result: Result | None = None) -> Badge:
    """A comparison that looks for any difference does not know which side is the better one."""
    label = wording.label(question, status, result)
    if status == "rejected" and question.any_difference:
        side = result and (result.direction or question.beyond(result))
        if side and question.plain_difference:
            label = "Higher" if side == "above" else "Lower"
        return Badge(label, "down" if side == "below" else "up")
    return Badge(label, "up" if status == "undecided" and result and result.leads else TONES[status])


def decision_badge(question: Question, decision: Result) -> Badge:
    return badge(question, _STATUSES[decision.type], decision)


def budget_badge(left: float) -> Badge:
    if left < 0:
        return Badge(f"Spent {1 - left:,.1f} times over", "bad")
    return Badge(f"{number(left, 'share', 0)} left", "good" if left >= _LOW_BUDGET else "warning")


def decision_of(question: Question, series: Series, result: Result) -> Result | None:
    """The decision that gave the latest result its status, if it is at hand."""
    wanted = _DECISIONS[result.status]
    found = [each for each in series.current_decisions(question.alarms) if each.type == wanted]
    return found[-1].result if found else None


def lines_of(entry: Entry, series: Series, dated: bool = True) -> list[Line]:
    """A component's verdict. A warning takes its place, and then any sound decision from before follows."""
    question, result = entry.question, series.latest.result
    codes, decision = api.warnings_of(entry, result), decision_of(question, series, result)
    trusted = not withheld_by(question, codes, result.status)
    shown = figure(question, result) if trusted else None
    if series.over:
        return [Line(badge(question, "expired"), "These are its last results.", shown)]
    if grave := overriding(question, codes, result.status):
        lines = [Line(Badge(title(grave), "warning"), api.explained(entry, grave, result)[0], shown)]
        return lines if trusted else lines + _before_the_warning(question, series, result, dated)
    result.direction = decision.direction if decision else None
    note = f"{_arms(question, result)} {_decided(question, decision) if decision and dated else ''}".strip()
    return [
        Line(badge(question, result.status, result), wording.headline(question, result, None), shown, note)
    ]


def _arms(question: Question, result: Result) -> str:
    names = [result.component, question.description.control]
    arms = [(name, result.arms[name]) for name in names if name in result.arms and result.arms[name].n]
    sides = [f"{wording.arm_figure(question, result, arm)} in {name}" for name, arm in arms]
    opening = "The mean is " if question.description.only_rejects else ""
    return f"{opening}{', against '.join(sides)}." if len(sides) == 2 else ""


def _decided(question: Question, decision: Result) -> str:
    what = {"rejection": "Alarm", "cleared": "Resolved"}[decision.type] if question.alarms else "Decided"
    when = f"on {moment(decision.time)}" if decision.time else f"after {count(decision.n, question.noun)}"
    return f"{what} {when}."


def _before_the_warning(question: Question, series: Series, result: Result, dated: bool) -> list[Line]:
    if question.alarms and result.status == "rejected":
        text = "The values that were counted have raised an alarm, which is still open."
        return [Line(badge(question, "rejected"), text)]
    decided = (each.result for each in series.current_decisions(question.alarms))
    sound = [each for each in decided if each.trustworthy]
    if not sound or doubts_the_past(result.warnings, result.late):
        return []
    then = decision_badge(question, sound[-1])
    text = f"Before the warning: {wording.headline(question, sound[-1], None)}"
    # A gate still rolls back on such a rejection, but promotes nothing.
    return [
        Line(
            Badge(then.label, "open") if then.tone == "good" else then,
            text,
            note=_decided(question, sound[-1]) * dated,
        )
    ]


def figure(question: Question, result: Result) -> Cell | None:
    if not result.n or (question.compares and result.component is None):
        return None
    if result.budget_left is not None:
        return Cell(
            budget_badge(result.budget_left).label, f"budget for {budget_span(result.budget_seconds)}"
        )
    estimate, lower, upper = wording.figures(question, result)
    if result.change_began:
        return Cell(estimate, f"average since the {wording.latest_change(result)}")
    if not question.has_interval:
        return Cell(estimate, "average" if question.alarms else "lift in the mean")
    limits = question.limits(result.component)
    drawn = limits != (None, None) and {lower, upper} != {UNKNOWN}
    gauge = Gauge(*question.judged(result), *limits) if drawn else None
    return Cell(estimate, wording.span(lower, upper), gauge)
