"""An error budget in words, with the time that each figure covers."""

from stopwise.pipeline.views.wording.numbers import duration

_HOUR, _MONTH = 3600, 30 * 86_400


def burn_span(seconds: float) -> str:
    return "the last hour" if seconds == _HOUR else f"the last {duration(seconds)}"


def budget_span(seconds: float) -> str:
    return "the last 30 days" if seconds >= _MONTH else f"the {duration(seconds)} so far"


def budget_note(burn: float, burn_seconds: float, left: float, budget_seconds: float) -> str:
    budget = f"the budget for {budget_span(budget_seconds)}"
    state = (
        f"{left:.0%} of {budget} is left" if left >= 0 else f"{budget} is spent {1 - left:,.1f} times over"
    )
    return f"{burn_span(burn_seconds)} burnt the budget at {burn:,.1f}x; {state}"
