"""Prometheus metrics for any host. Their names are a public contract: see docs/reference/metrics.md."""

import threading
from collections import Counter as Tally
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

from prometheus_client import CollectorRegistry, Counter, Histogram
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from stopwise.pipeline.stages.checks.warnings import MAY_WITHHOLD
from stopwise.pipeline.stages.fold import Fold
from stopwise.pipeline.stages.monitor_keys import Keys
from stopwise.pipeline.stages.records import Record
from stopwise.pipeline.views.metrics.experiments import experiment_metrics
from stopwise.pipeline.views.terminal.text import without_controls
from stopwise.pipeline.views.verdicts.held import typed

_PER_KEY = {
    "n": ("stopwise_key_observations", "Observations of the key."),
    "estimate": ("stopwise_estimate", "The key's estimate."),
    "lower": ("stopwise_lower", "Lower end of the key's confidence sequence."),
    "upper": ("stopwise_upper", "Upper end of the key's confidence sequence."),
    "log_e_value": ("stopwise_log_e_value", "Natural log of the evidence that the key is past its limit."),
    "p_value": ("stopwise_p_value", "Anytime-valid p-value against the key's limit."),
}
_PER_MONITOR = {
    "stopwise_keys": "Keys that this worker holds.",
    "stopwise_rejected_keys": "Keys that this worker holds with a rejected component.",
    "stopwise_hidden_keys": "Keys that have no series because of max_series_keys.",
    "stopwise_broken_split_keys": "Keys that this worker holds whose arms do not follow the split.",
    "stopwise_untrustworthy_keys": "Keys that this worker holds whose results cannot be trusted.",
}
_COUNTED_WARNINGS = (*MAY_WITHHOLD, "no_control")
_LABELS = ["monitor", "key", "component"]


class Metrics(Collector):
    """Joins `registry`. Per-key values are read from `folds()` on a scrape.

    A host holds `lock` while it changes a fold, or the set of folds.
    """

    def __init__(
        self,
        registry: CollectorRegistry,
        monitors: Sequence[str],
        folds: Callable[[], Iterable[Fold]],
        max_series_keys: int,
    ) -> None:
        self.lock = threading.RLock()
        self._monitors, self._folds, self.max_series_keys = monitors, folds, max_series_keys
        self.events = Counter("stopwise_events", "Input records consumed.", registry=registry)
        self.commit_seconds = Histogram(
            "stopwise_commit_seconds", "Time to send and commit one step.", ["stage"], registry=registry
        )
        self._dead_letters = Counter(
            "stopwise_dead_letters", "Events refused.", ["monitor", "reason"], registry=registry
        )
        self._decisions = Counter(
            "stopwise_decisions", "Decisions emitted.", ["monitor", "type"], registry=registry
        )
        self.expect(monitors)
        registry.register(self)

    def expect(self, monitors: Iterable[str]) -> None:
        """Start their counts at 0, since `increase` misses the first count of a series that starts at 1."""
        for name in monitors:
            self._decisions.labels(name, "rejection")
            self._decisions.labels(name, "cleared")

    def count(self, emitted: Iterable[Record]) -> None:
        """Count the decisions and dead letters among records that have been delivered."""
        seen = Tally((record["monitor"], record["type"], record.get("reason")) for record in emitted)
        for (monitor, kind, reason), times in seen.items():
            if kind == "dead_letter":
                self._dead_letters.labels(monitor or "", reason).inc(times)
            elif kind != "update":
                self._decisions.labels(monitor or "", kind).inc(times)

    def describe(self) -> list[Metric]:
        return []

    def collect(self) -> Iterator[Metric]:
        totals = [GaugeMetricFamily(name, text, labels=["monitor"]) for name, text in _PER_MONITOR.items()]
        numbers = {field: GaugeMetricFamily(*about, labels=_LABELS) for field, about in _PER_KEY.items()}
        status = GaugeMetricFamily("stopwise_status", "1 for the key's status.", labels=[*_LABELS, "status"])
        trusted = GaugeMetricFamily(
            "stopwise_trustworthy", "0 if the key's result cannot be trusted.", labels=_LABELS
        )
        warning = GaugeMetricFamily(
            "stopwise_warning", "1 for each warning of the key.", labels=[*_LABELS, "warning"]
        )
        warned = GaugeMetricFamily(
            "stopwise_warned_keys",
            "Keys that this worker holds with this warning.",
            labels=["monitor", "warning"],
        )
        with self.lock:
            held = [name for fold in self._folds() for name, _ in fold.monitors]
        for monitor in dict.fromkeys([*self._monitors, *held]):
            with self.lock:  # a monitor at a time, so that the fold is never held up for long
                counts, by_warning, updates = self._read(monitor)
            for family, count in zip(totals, counts, strict=True):
                family.add_metric([monitor], count)
            for code, count in by_warning.items():
                warned.add_metric([monitor, code], count)
            for key, update in updates:
                labels = [monitor, without_controls(key), without_controls(update["component"] or "")]
                status.add_metric([*labels, update["status"]], 1)
                trusted.add_metric(labels, update["trustworthy"])
                for code in update["warnings"]:
                    warning.add_metric([*labels, code], 1)
                for field, family in numbers.items():
                    family.add_metric(labels, update[field])
        yield from (*totals, warned, *numbers.values(), status, trusted, warning)
        cards, unlisted = typed(self._scorecards())
        yield from experiment_metrics(cards, len(unlisted), self.max_series_keys)

    def _scorecards(self) -> Iterator[Record]:
        with self.lock:
            held = [
                (fold, key) for fold in self._folds() if fold.experiments for key in fold.experiments.rows
            ]
        for fold, key in held:
            with self.lock:  # an experiment at a time, as with monitors
                judge = fold.experiments
                found = judge.updates(key) if judge and key in judge.rows else []
            yield from found

    def _read(self, monitor: str) -> tuple[tuple[int, ...], dict[str, int], list[tuple[str, Record]]]:
        parts = [
            keys for fold in self._folds() for (name, _), keys in fold.monitors.items() if name == monitor
        ]
        by_warning = Tally(dict.fromkeys(_COUNTED_WARNINGS, 0))
        untrusted: dict[tuple[Keys, str], None] = {}
        for keys in parts:
            for code, own in keys.warned().items():
                by_warning[code] += len(own)
            untrusted |= {(keys, key): None for key in keys.withheld()}
        rejected = [(keys, key) for keys in parts for key in keys.rejected()]
        oldest = ((keys, key) for keys in parts for key in islice(keys.rows, self.max_series_keys))
        shown: dict[str, Keys] = {}
        for keys, key in chain(rejected, untrusted, oldest):
            if len(shown) == self.max_series_keys:
                break
            shown[key] = keys
        live = sum(len(keys.rows) for keys in parts)
        counts = live, len(rejected), live - len(shown), by_warning["broken_split"], len(untrusted)
        return counts, by_warning, [(key, each) for key, keys in shown.items() for each in keys.updates(key)]
