"""A scorecard's figures in words: a row for each metric, with its early looks and segments."""

import math
from typing import Literal

import msgspec

from stopwise.pipeline.views.verdicts.experiment import HARMFUL
from stopwise.pipeline.views.verdicts.scorecard import Figures, MetricResult, Scorecard
from stopwise.pipeline.views.wording.numbers import (
    UNKNOWN,
    Unit,
    confidence,
    duration,
    number,
    three_figures,
)
from stopwise.pipeline.views.wording.results import span

Tone = Literal["good", "bad", "neutral", "unknown"]

_FINDINGS: dict[str, tuple[str, Tone]] = {
    "better": ("better", "good"),
    "worse": ("worse", "bad"),
    "within_margin": ("within margin", "neutral"),
    "undecided": ("undecided", "unknown"),
}


class MetricRow(msgspec.Struct, kw_only=True):
    name: str
    role: str  # with any margin, such as "guardrail, margin 5%"
    users: int  # of the arm and the control
    control: str
    arm: str
    lift: str  # or the difference, where the lift has no interval and that has
    interval: str  # of `lift`
    difference: str  # with its interval
    confidence: str
    finding: str
    tone: Tone
    early: list["MetricRow"] = []
    segments: list["MetricRow"] = []


def metric_rows(card: Scorecard) -> list[MetricRow]:
    rows = []
    for metric in card.metrics:
        row = _row(card, metric, metric.name, metric)
        row.early = [_row(card, metric, f"first {duration(each.after)}", each) for each in metric.early]
        row.segments = [
            _row(card, metric, f"{each.field}: {'(other)' if each.value is None else each.value}", each)
            for each in metric.segments
        ]
        rows.append(row)
    return rows


def withheld(card: Scorecard, metric: MetricResult) -> bool:
    """A harm that survives the flaw's worst case is still shown, since it is the reason to stop."""
    if card.verdict in HARMFUL and metric.role != "watch":
        return False
    return not (card.trustworthy and metric.trustworthy)


def _row(card: Scorecard, metric: MetricResult, name: str, figures: Figures) -> MetricRow:
    margins = () if metric.margin is None else (-metric.margin, metric.margin)
    lift = three_figures(figures.lift, figures.lift_lower, figures.lift_upper, "lift", (0.0, *margins))
    unit: Unit = "points" if metric.share else "plain"
    difference = three_figures(figures.difference, figures.lower, figures.upper, unit, (0.0,))
    no_ends = (UNKNOWN, UNKNOWN)
    no_lift = figures.lift is None or (lift[1:] == no_ends and difference[1:] != no_ends)
    change, *ends = difference if no_lift else lift
    if not no_lift and figures.lift_lower == -1 and figures.lift_upper is None:
        ends = list(no_ends)  # that a mean cannot fall by more than all of it says nothing
    finding, tone = _FINDINGS.get(figures.finding, (figures.finding, "unknown"))
    interval, whole = span(*ends), f"{difference[0]} ({span(*difference[1:])})"
    if not (figures.n and figures.control_n):
        change, interval, whole, finding, tone = UNKNOWN, UNKNOWN, UNKNOWN, "waiting", "unknown"
    elif withheld(card, metric):
        interval, whole, finding, tone = UNKNOWN, difference[0], "withheld", "unknown"
    control, arm = _means(metric, figures)
    return MetricRow(
        name=name,
        role=metric.role + (f", margin {number(metric.margin, 'share')}" if metric.margin else ""),
        users=figures.n + figures.control_n,
        control=control,
        arm=arm,
        lift=change,
        interval=interval,
        difference=whole,
        confidence=confidence(card.alpha),
        finding=finding,
        tone=tone,
    )


def _means(metric: MetricResult, figures: Figures) -> list[str]:
    """With three digits, or more where the difference's interval is narrower."""
    means = figures.control_mean, figures.mean
    width = math.inf if figures.lower is None or figures.upper is None else figures.upper - figures.lower
    size = min(max(abs(mean or 0) for mean in means) / 10, width)
    return [three_figures(mean, 0.0, size, "share" if metric.share else "plain")[0] for mean in means]
