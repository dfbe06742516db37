"""Prometheus metrics of scorecards."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from prometheus_client.core import GaugeMetricFamily, Metric

from stopwise.pipeline.views.terminal.text import without_controls
from stopwise.pipeline.views.verdicts.experiment import URGENCY, arm_counts, by_experiment, overall
from stopwise.pipeline.views.verdicts.rows import withheld
from stopwise.pipeline.views.verdicts.scorecard import Scorecard

_ARM = ["experiment", "arm"]
_METRIC = [*_ARM, "metric", "role"]
_FAMILIES = {
    "stopwise_experiment_verdict": ("1 for the arm's verdict.", [*_ARM, "verdict"]),
    "stopwise_experiment_share": ("The arm's share of new users: 0 if it is off, or after the end.", _ARM),
    "stopwise_experiment_warning": ("1 for each warning of the arm.", [*_ARM, "warning"]),
    "stopwise_experiment_users": ("The arm's users whose window is open, or closed.", [*_ARM, "state"]),
    "stopwise_experiment_left_seconds": ("The forecast wait for the arm's verdict.", _ARM),
    "stopwise_experiment_mean": ("The metric's mean, ratio or quantile in the arm.", _METRIC),
    "stopwise_experiment_lift": ("The metric's relative change from the control.", _METRIC),
    "stopwise_experiment_lift_lower": ("Lower end of the lift's interval.", _METRIC),
    "stopwise_experiment_lift_upper": ("Upper end of the lift's interval.", _METRIC),
}
Sample = tuple[str, Sequence[str], float | None]  # a family's name, its labels after the experiment, a value


def experiment_metrics(cards: Sequence[Scorecard], unlisted: int, most: int) -> Iterator[Metric]:
    """At most `most` experiments get series of their own, the most urgent first. The totals count all."""
    grouped = by_experiment(cards)
    shown = sorted(map(overall, grouped.values()), key=lambda each: each.order)[:most]
    families = {name: GaugeMetricFamily(name, text, labels=own) for name, (text, own) in _FAMILIES.items()}
    for experiment in shown:
        for name, labels, value in _samples(grouped[experiment.name]):
            texts = list(map(without_controls, [experiment.name, *labels]))
            families[name].add_metric(texts, math.nan if value is None else value)
    text = "Arms that get new users, by verdict."
    totals = GaugeMetricFamily("stopwise_running_arms", text, labels=["verdict"])
    tally = Counter(card.verdict for card in cards if card.share)
    for verdict in URGENCY:
        totals.add_metric([verdict], tally[verdict])
    yield from (totals, *families.values())
    text = "Experiments that have no series because of max_series_keys."
    yield GaugeMetricFamily("stopwise_hidden_experiments", text, len(grouped) - len(shown))
    text = "Experiments that the log has and the configuration lacks."
    yield GaugeMetricFamily("stopwise_unlisted_experiments", text, unlisted)


def _samples(cards: list[Scorecard]) -> Iterator[Sample]:
    for arm, counts in arm_counts(cards).items():
        yield "stopwise_experiment_users", [arm, "closed"], counts.n
        yield "stopwise_experiment_users", [arm, "open"], counts.open
    for metric in cards[0].metrics:
        yield "stopwise_experiment_mean", [cards[0].control, metric.name, metric.role], metric.control_mean
    for card in cards:
        yield "stopwise_experiment_verdict", [card.arm, card.verdict], 1
        yield "stopwise_experiment_share", [card.arm], card.share
        yield "stopwise_experiment_left_seconds", [card.arm], card.days_left and card.days_left * 86_400
        for code in card.warnings:
            yield "stopwise_experiment_warning", [card.arm, code], 1
        for metric in card.metrics:
            labels, sound = [card.arm, metric.name, metric.role], not withheld(card, metric)
            yield "stopwise_experiment_mean", labels, metric.mean
            yield "stopwise_experiment_lift", labels, metric.lift
            yield "stopwise_experiment_lift_lower", labels, metric.lift_lower if sound else None
            yield "stopwise_experiment_lift_upper", labels, metric.lift_upper if sound else None
