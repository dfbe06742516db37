"""All the metrics and experiments of a configuration, which the stages and hosts treat as one reader."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import cached_property
from typing import Any

from stopwise.operators import SettingsError
from stopwise.pipeline.config.computed import Computed
from stopwise.pipeline.config.enrolment import Enrolment
from stopwise.pipeline.config.experiments import Experiment, parse_experiment
from stopwise.pipeline.config.metrics import Metric, parse_metric
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.config.sources import Source, find_source, parse_source

EXPERIMENTS = "experiments"


@dataclass(frozen=True, eq=False)
class Experiments:
    """Hosts see it as a monitor of that name, whose keys are the names of experiments."""

    metrics: dict[str, Metric]
    listed: dict[str, Experiment]

    name = EXPERIMENTS
    revision = 0
    expire_after = None
    label = slice(3)  # the values of an entry that are labels; see stages/readings.py

    @cached_property
    def sources(self) -> tuple[Source, ...]:
        """The tables that it reads. One without a key says nothing until an experiment uses it."""
        found = [metric.source for metric in self.metrics.values() if metric.source.key]
        found += [source for experiment in self.listed.values() for source in experiment.sources]
        return tuple({source.name: source for source in found}.values())

    def reads(self, source: Source) -> bool:
        return any(own.name == source.name for own in self.sources)

    def using(self, source: Source) -> list[Experiment]:
        """The experiments that have a metric on a table."""
        return [each for each in self.listed.values() if any(own.name == source.name for own in each.sources)]

    @cached_property
    def table(self) -> dict[str, Any]:
        """Plain JSON, from which `parse_experiments` makes it again without the rest of the configuration."""
        return {
            "sources": {metric.source.name: metric.source.table for metric in self.metrics.values()},
            "metrics": {name: metric.table for name, metric in self.metrics.items()},
            EXPERIMENTS: {name: experiment.table for name, experiment in self.listed.items()},
        }


def build_experiments(
    metrics: Mapping[str, dict[str, Any]],
    experiments: Mapping[str, dict[str, Any]],
    sources: Mapping[str, Source | None],
    problems: list[str],
    fields: Computed | None = None,
    zone: tzinfo = UTC,
) -> Experiments:
    """From the named tables of both sections. A source is None if it has problems of its own."""
    parsed: dict[str, Metric | None] = dict.fromkeys(metrics)
    for name, table in metrics.items():
        try:
            if source := _source_of(table, sources):
                parsed[name] = parse_metric(name, table, source, fields)
        except SettingsError as error:
            problems += [f"metrics.{name}.{setting}: {message}" for setting, message in error.problems]
    listed: dict[str, Experiment] = {}
    for name, table in experiments.items():
        try:
            if (experiment := parse_experiment(name, table, parsed, zone)) and experiment.name in listed:
                problems.append(f"experiments.{name}: is there twice, with its accents written in two ways")
            elif experiment:
                listed[experiment.name] = experiment
        except SettingsError as error:
            problems += [f"experiments.{name}.{setting}: {message}" for setting, message in error.problems]
    found = Experiments({name: metric for name, metric in parsed.items() if metric}, listed)
    for source in found.sources:
        if not source.key and len(names := [each.name for each in found.using(source)]) > 1:
            advice = 'name the field that says which one an exposure is of, such as key = "experiment"'
            problems.append(
                f"{source.name}.key: is missing, but {names[0]!r} and {names[1]!r} share it: {advice}"
            )
    return found


def parse_experiments(table: dict[str, Any]) -> Experiments:
    """From `Experiments.table`. Raises SettingsError."""
    problems: list[str] = []
    try:
        sources = {name: parse_source(name, own) for name, own in table["sources"].items()}
        found = build_experiments(table["metrics"], table[EXPERIMENTS], sources, problems)
    except (LookupError, TypeError, AttributeError):
        raise SettingsError([(EXPERIMENTS, "is not a table of metrics and experiments")]) from None
    if problems:
        raise SettingsError(problem.partition(": ")[::2] for problem in problems)
    return found


def _source_of(table: dict[str, Any], sources: Mapping[str, Source | None]) -> Source | None:
    units = [name for name in sources if name.startswith("units.")]
    if "source" not in table and len(units) == 1:
        return sources[units[0]]
    try:
        if "source" not in table:
            raise ValueError("is missing: name the table of [units] whose rows it reads")
        is_short = f"units.{table['source']}" in units  # periods of the same name cannot be meant
        return sources[find_source(table["source"], units if is_short else sources)]
    except ValueError as error:
        raise SettingsError([("source", str(error))]) from None


def enrolled(
    sources: Iterable[Source], monitors: Sequence[Monitor], experiments: Experiments | None
) -> tuple[Source, ...]:
    """The tables, each with what it must know of the experiments on it."""
    monitored = {monitor.source.name for monitor in monitors if monitor.source}
    found = []
    for source in sources:
        enrolment = None
        if experiments and experiments.reads(source):
            concerned = experiments.listed.values() if source.key else experiments.using(source)
            enrolment = Enrolment(
                {each.name: each.rule(source) for each in concerned}, source.name in monitored
            )
        found.append(source.with_enrolment(enrolment))
    return tuple(found)
