"""What `check` says of a configuration, and of a sample of events."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from stopwise.operators.core import Floats, Number
from stopwise.pipeline.columns.events import Events
from stopwise.pipeline.config.experiments import Experiment
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.config.portfolio import Experiments
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages.batch import ABSENT, CLIPPED, Batch
from stopwise.pipeline.stages.gather.rows import Rows
from stopwise.pipeline.stages.monitor_keys import Keys
from stopwise.pipeline.stages.records import Record, encode
from stopwise.pipeline.stages.route import route
from stopwise.pipeline.views.observer import Observer, Outcome
from stopwise.pipeline.views.terminal.letters import letter_lines
from stopwise.pipeline.views.terminal.scorecards import failed_check_lines, unlisted_lines
from stopwise.pipeline.views.terminal.summary import MOST_KEYS, heading, warning_lines
from stopwise.pipeline.views.terminal.text import ascii_signs, shorten, wrap
from stopwise.pipeline.views.verdicts.checks import remarks
from stopwise.pipeline.views.verdicts.experiment import arm_counts, by_experiment
from stopwise.pipeline.views.verdicts.held import held
from stopwise.pipeline.views.verdicts.rows import metric_rows
from stopwise.pipeline.views.wording import sources
from stopwise.pipeline.views.wording.experiments import experiment_terms, metric_meaning
from stopwise.pipeline.views.wording.letters import Letters
from stopwise.pipeline.views.wording.monitors import terms
from stopwise.pipeline.views.wording.numbers import UNKNOWN, count, listed, number
from stopwise.pipeline.views.wording.question import Question, decode_result

_FEW = 5  # keys or labels that are named


def contents(config: Config) -> str:
    sizes = {"monitor": len(config.monitors)}
    if config.experiments:
        sizes |= {"metric": len(config.experiments.metrics), "experiment": len(config.experiments.listed)}
    return listed([count(n, noun) for noun, n in sizes.items() if n] or ["0 monitors"])


def paragraphs(config: Config) -> Iterator[list[str]]:
    """All that a configuration does."""
    yield from map(source_lines, config.sources)
    yield from map(monitor_lines, config.monitors)
    if config.experiments:
        yield _metric_lines(config.experiments)
        yield from map(_experiment_lines, config.experiments.listed.values())
    for each in config.receivers:
        named = [*(each.monitors or ()), *(each.experiments or ())]
        whose = ", ".join(named or ["every monitor" + " and experiment" * bool(config.experiments)])
        yield wrap(f"notify.{each.name}: its {each.kind} is told the decisions of {whose}", hang="  ")


def _metric_lines(experiments: Experiments) -> list[str]:
    texts = (f"metrics.{name}: {metric_meaning(metric)}" for name, metric in experiments.metrics.items())
    return [line for text in texts for line in wrap(ascii_signs(text), hang="  ")]


def _experiment_lines(experiment: Experiment) -> list[str]:
    return wrap(f"experiments.{experiment.name}:") + _indented(list(experiment_terms(experiment)))


def source_lines(source: Source) -> list[str]:
    fields = (f"{name}: {sources.field_meaning(field)}" for name, field in source.fields.items())
    text = wrap(f"{source.name}: {sources.meaning(source)}", hang="  ")
    return text + _indented(list(fields))


def monitor_lines(monitor: Monitor) -> list[str]:
    question = Question(monitor)
    return heading(question) + _indented(list(terms(question)))


def _indented(lines: Sequence[str]) -> list[str]:
    return [piece for line in lines for piece in wrap(ascii_signs(line), "  ", "  ")]


class Trial(Observer):
    """Describes each table and monitor, with what it made of the sample. It gives no verdict."""

    def __init__(self, config: Config, write: Callable[[str], None]) -> None:
        self._config, self._write = config, write
        self._monitors = {monitor.name: monitor for monitor in config.monitors}
        self._letters = Letters()
        self._matched: Counter[str] = Counter()
        self._flagged: dict[str, Counter[str]] = defaultdict(Counter)
        self._labels: dict[str, Counter[str]] = defaultdict(Counter)
        self._values: dict[tuple[str, str], list[Floats]] = defaultdict(list)  # by monitor and input

    def read(self, events: Events) -> None:
        """Raw values are taken from the events, since a batch has them clipped."""
        batches, refusals = route(self._config.monitors, events)
        for batch in batches:
            for name, fields in self._monitors[batch.monitor].inputs.items():
                if name in _numeric(self._monitors[batch.monitor]) and isinstance(fields[0], str):
                    self._values[batch.monitor, name].append(
                        events.numbers(fields[0]).values[batch.positions]
                    )
        matched = {(refusal.monitor or "", refusal.position) for refusal in refusals}
        matched.update(
            (batch.monitor, position) for batch in batches for position in batch.positions.tolist()
        )
        self._matched.update(name for name, _ in matched)

    def gathered(self, rows: Rows) -> None:
        for monitor in self._config.monitors_on(rows.source):
            for name in _numeric(monitor):
                if isinstance(field := monitor.inputs[name][0], str) and field in rows.source.fields:
                    self._values[monitor.name, name].append(rows.events([]).numbers(field).values)

    def folding(self, batch: Batch) -> None:
        monitor, values = self._monitors[batch.monitor], batch.values[batch.observed]
        if monitor.label is not None:
            # An open unit is observed once more if it converts.
            once = values[values[:, 0] == 0] if monitor.counts_open_units else values
            self._labels[monitor.name].update(batch.labels[int(i)] for i in once[:, monitor.label].tolist())
        if batch.flags is not None:
            for word, flag in (("clipped", CLIPPED), ("absent", ABSENT)):
                self._flagged[monitor.name][word] += int(np.count_nonzero(batch.flags & flag))
        if "value" in _numeric(monitor) and not isinstance(monitor.inputs["value"][0], str):
            self._values[monitor.name, "value"].append(values[:, 0])

    def emitted(self, found: list[Record]) -> None:
        self._letters.add(found)

    def finished(self, outcome: Outcome) -> None:
        parts = [[f"Tried on a sample of {count(outcome.events, 'event')}."]]
        for source, counts in outcome.tables.items():
            parts.append(
                source_lines(source) + _indented([f"in the sample: {sources.progress(source, counts)}"])
            )
        for keys in outcome.fold.monitors.values():
            some = islice(keys.rows, MOST_KEYS)
            results = {key: [decode_result(encode(update)) for update in keys.updates(key)] for key in some}
            warnings = warning_lines(
                Question(keys.monitor), results, keys.warned(), but=("moved_back", "drift", "contradicted")
            )
            parts.append([*monitor_lines(keys.monitor), *_indented(list(self._findings(keys))), *warnings])
        parts += self._experiments(outcome)
        parts += [list(letter_lines(self._letters))] if self._letters.counts else []
        self._write("\n\n".join(map("\n".join, parts)))

    def _experiments(self, outcome: Outcome) -> Iterator[list[str]]:
        if not (experiments := self._config.experiments):
            return
        cards, unlisted = held(outcome.fold.experiments)
        yield _metric_lines(experiments)
        for name, own in by_experiment(cards).items():
            sizes = listed([f"{arm} ({each.n + each.open:,})" for arm, each in arm_counts(own).items()], 20)
            means = [f"{row.name} {row.control}" for row in metric_rows(own[0]) if row.control != UNKNOWN]
            seen = [
                f"users in the sample: {sizes}",
                *([f"in the control: {', '.join(means)}"] if means else []),
            ]
            lines = _experiment_lines(experiments.listed[name]) + _indented([*seen, *remarks(own)])
            yield [*lines, *failed_check_lines(own)]
        if unlisted:
            yield list(unlisted_lines(unlisted, list(experiments.metrics)[:1]))

    def _findings(self, keys: Keys) -> Iterator[str]:
        monitor, name = keys.monitor, keys.monitor.name
        counted = int(keys.table.counts(list(keys.rows.values())).sum())
        refused = sum(times for (whose, _), times in self._letters.counts.items() if whose == name)
        figures = [f"{count(counted, Question(monitor).noun)} counted"]
        if not monitor.source:
            figures = [f"{count(self._matched[name], 'event')} matched", f"{counted:,} counted"]
        figures += [
            f"{refused:,} refused",
            *(f"{n:,} {word}" for word, n in self._flagged[name].items() if n),
        ]
        yield f"in the sample: {', '.join(figures)}"
        if monitor.key and keys.rows:
            names = [shorten(key, 40) for key in islice(keys.rows, _FEW + 1)]
            yield f"{count(len(keys.rows), 'key')} seen: {_some(names)}"
        if labels := self._labels[name].most_common(_FEW + 1):
            kind = "arms" if "arm" in monitor.inputs else "categories"
            yield f"{kind} seen: {_some([f'{shorten(label, 40)} ({times:,})' for label, times in labels])}"
        for input_name, column in _numeric(monitor).items():
            values = np.concatenate([*self._values[name, input_name], []])
            if len(values := values[np.isfinite(values)]):
                yield _range(monitor, column, values)


def _numeric(monitor: Monitor) -> dict[str, Number]:
    return {c.name: c for c in monitor.method.columns if isinstance(c, Number) and c.size == 1}


def _range(monitor: Monitor, column: Number, values: Floats) -> str:
    field = monitor.inputs[column.name][0]
    if monitor.computed.is_condition(field):
        return f"{field} held {int(values.sum()):,} of {count(len(values), 'time')}"
    text = (
        f"{field} ran from {number(float(values.min()), 'plain')} to {number(float(values.max()), 'plain')}"
    )
    (low, high), bounded = column.bounds, "bounds" in monitor.table and column.name in ("value", "prediction")
    if outside := int(np.count_nonzero((values < low) | (values > high))):
        return f"{text}, with {outside:,} outside {'the bounds' if bounded else 'what it may be'}"
    if (
        bounded
        and "count" not in monitor.inputs
        and len(values) >= 1000
        and 0 < np.ptp(values) < (high - low) / 100
    ):
        return f"{text}, under 1% of the bounds: narrower ones would decide sooner"
    return text


def _some(items: list[str]) -> str:
    return ", ".join(chain(items[:_FEW], ["..."] if len(items) > _FEW else []))
