"""One arm's metrics: their rows in the scorecard, their early looks and segments, and their charts."""

import math
from collections.abc import Sequence

from msgspec.structs import replace

from stopwise.pipeline.views.page.charts import Chart, Limit, Mark, plotted
from stopwise.pipeline.views.page.parts import Badge, Cell, Gauge, Part, Tone, View, capitalised
from stopwise.pipeline.views.verdicts.rows import MetricRow, metric_rows, withheld
from stopwise.pipeline.views.verdicts.scorecard import Figures, MetricResult, Scorecard
from stopwise.pipeline.views.wording.numbers import UNKNOWN, confidence, count, number
from stopwise.pipeline.views.wording.question import Point

_TONES: dict[str, Tone] = {"good": "good", "bad": "bad", "neutral": "flat", "unknown": "open"}
_ROLES = {
    "goal": ("Goal", "A metric that the arm should improve."),
    "guardrail": ("Guardrail", "A metric that must not get worse."),
    "watch": ("Watch", "A metric that is shown, and decides nothing."),
}


class Score(Part):
    name: Cell
    control: str
    arm: str
    lift: Cell
    badge: Badge


def arm_view(card: Scorecard, history: Sequence[Scorecard], verdicts: list[tuple[Scorecard, Badge]]) -> View:
    metrics = []
    for metric, row in zip(card.metrics, metric_rows(card), strict=True):
        about = capitalised(row.role) + ("" if metric.better == "higher" else ", lower is better")
        looks = [each for each in zip(metric.early, row.early, strict=True) if each[1].users]
        early = [_score(card, metric, *each) for each in looks]
        # The early looks are the news where only they show harm, and before any window has closed.
        harmful = [each for each in early if each.badge.tone == "bad" and row.tone != "bad"]
        metrics.append(
            {
                "score": _score(card, metric, metric, row, about),
                "early": early,
                "early_news": harmful or ([] if metric.n else early[-1:]),
                "segments": [
                    _score(card, metric, *each) for each in zip(metric.segments, row.segments, strict=True)
                ],
                "chart": _chart(card, metric, history, verdicts),
            }
        )
    return {
        "arm": card.arm,
        "control": card.control,
        "confidence": confidence(card.alpha),
        "metrics": metrics,
    }


def goal_lift(card: Scorecard) -> Cell | None:
    """That of its first goal, with the interval drawn against zero."""
    goal = next((metric for metric in card.metrics if metric.role == "goal"), None)
    if not goal or not goal.n or withheld(card, goal):
        return None
    (row,) = metric_rows(replace(card, metrics=(replace(goal, early=(), segments=()),)))
    gauge = Gauge(goal.lift, goal.lift_lower, goal.lift_upper, 0.0, 0.0) if _has_lift(goal) else None
    return Cell(row.lift, row.interval, gauge)


def _score(card: Scorecard, metric: MetricResult, figures: Figures, row: MetricRow, about: str = "") -> Score:
    gauge = None
    if row.interval != UNKNOWN and figures.lift is not None and _has_lift(figures):
        gauge = Gauge(figures.lift, figures.lift_lower, figures.lift_upper, *_margins(metric))
    tone = "warning" if row.finding == "withheld" else _TONES[row.tone]
    return Score(
        Cell(row.name, about or count(row.users, "user")),
        row.control,
        row.arm,
        Cell(row.lift, "" if row.interval == UNKNOWN else row.interval, gauge),
        Badge(capitalised(row.finding), tone),
    )


def _has_lift(figures: Figures) -> bool:
    """Values that can be negative give the difference an interval, but not the lift."""
    return (figures.lift_lower, figures.lift_upper) != (None, None)


def _margins(metric: MetricResult) -> tuple[float | None, float | None, tuple[float, ...]]:
    """A guardrail's margin bounds its harm. Any other's marks what is too small to matter, either way."""
    if not metric.margin:
        return None, None, ()
    if metric.role != "guardrail":
        return None, None, (-metric.margin, metric.margin)
    return (None, -metric.margin, ()) if metric.better == "higher" else (metric.margin, None, ())


def legend(cards: Sequence[Scorecard]) -> list[tuple[str, str]]:
    """The terms that the scorecards use."""
    metrics, level = cards[0].metrics, confidence(cards[0].alpha)
    terms = [
        ("Lift", f"How much higher or lower a metric is than in {cards[0].control}."),
        (
            f"{level} interval",
            "Where the true lift can be, at every look.",
        ),
        *(_ROLES[role] for role in _ROLES if any(metric.role == role for metric in metrics)),
    ]
    if any(metric.margin for metric in metrics):
        terms.append(("Margin", "The dashed line. A smaller change does not matter."))
    return terms


def _chart(
    card: Scorecard,
    metric: MetricResult,
    history: Sequence[Scorecard],
    verdicts: list[tuple[Scorecard, Badge]],
) -> Chart | None:
    relative, hidden = _has_lift(metric), withheld(card, metric)
    decided = [(each, badge) for each, badge in verdicts if each.verdict in ("ship", "stop")]
    by_n: dict[float, Point] = {}
    for each in (card, *reversed(history), *(each for each, _ in decided)):
        point = _point(each, metric.name, relative)
        if point and point[0] <= metric.n + metric.control_n:
            by_n[point[0]] = (*point[:2], math.nan, math.nan, point[4]) if hidden else point
    points = [by_n[n] for n in sorted(by_n) if not math.isnan(by_n[n][1])]
    if len(points) < 2:
        return None
    above, below, others = _margins(metric) if relative else (None, None, ())
    limits = [Limit(0, "")]
    limits += [Limit(above, f"margin {number(above, 'lift')}", "above")] if above else []
    limits += [Limit(below, f"margin {number(below, 'lift')}", "below")] if below else []
    marks = [
        Mark(int(at[0]), badge) for each, badge in decided if (at := _point(each, metric.name, relative))
    ]
    return Chart(
        plotted(points),
        "lift" if relative else "points" if metric.share else "plain",
        "user",
        axis="linear",
        line="Lift" if relative else "Difference",
        band=None if hidden else f"{confidence(card.alpha)} interval",
        limits=limits + [Limit(at, "") for at in others],
        marks=[] if metric.role == "watch" else marks,
        muted=hidden,
    )


def _point(card: Scorecard, name: str, relative: bool) -> Point | None:
    metric = next((each for each in card.metrics if each.name == name), None)
    if not metric or not (metric.n and metric.control_n):
        return None
    values = (
        (metric.lift, metric.lift_lower, metric.lift_upper)
        if relative
        else (metric.difference, metric.lower, metric.upper)
    )
    estimate, lower, upper = (math.nan if value is None else value for value in values)
    return (
        metric.n + metric.control_n,
        estimate,
        lower,
        upper,
        card.time.timestamp() if card.time else math.nan,
    )
