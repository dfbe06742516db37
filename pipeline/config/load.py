"""Reading a configuration file, with every problem reported at once."""

import copy
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from stopwise.operators import SettingsError
from stopwise.operators.core import Probability, convert, methods, setting_types, suggest
from stopwise.pipeline.config.computed import Computed, parse_computed
from stopwise.pipeline.config.fields import path_of
from stopwise.pipeline.config.include import INCLUDE, parse_toml, read_text, with_included, with_origin
from stopwise.pipeline.config.input import InputSettings
from stopwise.pipeline.config.kafka import HttpSettings, KafkaSettings
from stopwise.pipeline.config.monitor import Monitor, parse_monitor
from stopwise.pipeline.config.notify import Receiver, parse_receiver
from stopwise.pipeline.config.on_rows import embed
from stopwise.pipeline.config.portfolio import EXPERIMENTS, Experiments, build_experiments, enrolled
from stopwise.pipeline.config.secret import is_sensitive, without_passwords
from stopwise.pipeline.config.sources import Source, find_source, parse_source

Reader = Monitor | Source
Folded = Monitor | Experiments
Compared = dict[tuple[str, int], tuple[str, ...]]  # by a reader's name and revision
S = TypeVar("S", bound=msgspec.Struct)

_LONGEST_NAME = 200
_SECTIONS = ["kafka", "http", "input", "fields", "units", "periods", "monitors", "guardrails", "notify"]
_SECTIONS += ["metrics", EXPERIMENTS, INCLUDE]
_EVENT_SUFFIXES = {".csv", ".tsv", ".jsonl", ".ndjson", ".parquet", ".xlsx", ".gz"}


class ConfigError(ValueError):
    """A configuration that cannot be used. `problems` has one line for each cause."""

    def __init__(self, source: str, problems: list[str]) -> None:
        self.problems = problems
        count = "1 problem" if len(problems) == 1 else f"{len(problems)} problems"
        super().__init__(without_passwords("\n  ".join([f"{source} has {count}:", *problems])))


@dataclass(frozen=True)
class Config:
    monitors: tuple[Monitor, ...]
    kafka: KafkaSettings
    http: HttpSettings
    input: InputSettings
    fields: Computed
    sources: tuple[Source, ...] = ()
    receivers: tuple[Receiver, ...] = ()
    guardrails: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # each group's monitors
    experiments: Experiments | None = None
    document: Mapping[str, Any] = field(
        default_factory=dict, repr=False
    )  # as written, with its included files
    # The fields that were read when each reader began. It goes on comparing these to tell a repeat, since
    # a change of the configuration may come between two deliveries.
    compared: Compared = field(default_factory=dict, repr=False)

    @property
    def folded(self) -> list[Folded]:
        """What has keys in fold."""
        return [*self.monitors, *filter(None, [self.experiments])]

    @property
    def readers(self) -> list[Reader]:
        """What reads the events themselves."""
        return [*self.sources, *(monitor for monitor in self.monitors if not monitor.source)]

    @property
    def all_readers(self) -> list[Reader]:
        """With the monitors that read rows."""
        return [*self.sources, *self.monitors]

    @property
    def has_clock(self) -> bool:
        return bool(self.input.time or self.sources)

    def monitors_on(self, source: Source) -> list[Monitor]:
        return [each for each in self.monitors if each.source and each.source.name == source.name]

    def folded_on(self, source: Source) -> list[Folded]:
        """All that reads a table's rows."""
        experiments = [self.experiments] if self.experiments and self.experiments.reads(source) else []
        return [*self.monitors_on(source), *experiments]

    def require_times(self, host: str) -> None:
        """For a host whose input has no timestamps of its own."""
        for source in () if self.input.time else self.sources:
            dated = self.experiments and any(each.has_calendar for each in self.experiments.using(source))
            if source.window or dated or any(each.needs_times for each in source.fields.values()):
                advice = 'name the field that says when an event happened, such as time = "timestamp"'
                raise ConfigError(
                    "the configuration",
                    [f"input.time: is missing, and {source.name} needs it in {host}: {advice}"],
                )

    def require_windows(self, use: str) -> None:
        """Units without a window all close at the end, which is one look at finished data."""
        if endless := [source.name for source in self.sources if not source.window]:
            advice = 'say how long to follow each unit, such as window = "7d"'
            raise ConfigError(
                "the configuration",
                [f"{name}.window: is missing, and is needed for {use}: {advice}" for name in endless],
            )

    @property
    def named(self) -> list[tuple[str, ...]]:
        """Every field that is read, computed or not. Those of one tuple are alternatives."""
        named: list[tuple[str, ...]] = [
            (path,) for monitor in self.monitors if not monitor.source for path in monitor.paths
        ]
        for source in self.sources:
            named += [source.id, *((path_of(each),) for each in source.reads)]
        named += [(self.input.event_id,)] if self.input.event_id else []
        return list(filter(None, [*named, self.input.time_paths]))

    @cached_property
    def paths(self) -> list[str]:
        """The events' own fields that are read."""
        compared = (path for reader in self.readers for path in self.compared_by(reader))
        return list(dict.fromkeys([*self._named_paths, *compared]))

    @cached_property
    def _named_paths(self) -> list[str]:
        return self.fields.raw(path for paths in self.named for path in paths)

    @cached_property
    def _compared_anew(self) -> tuple[str, ...]:
        return tuple(sorted(set(self._named_paths) - set(self.input.time_paths)))

    def resuming(self, stored: Compared) -> "Config":
        """With what the readers that began earlier compare. The others begin now."""
        compared = dict(stored)
        for reader in self.readers:
            earlier = compared.setdefault((reader.name, reader.revision), self._compared_anew)
            # A monitor that has no key yet may be given other fields under the same revision.
            if isinstance(reader, Monitor) and {*reader.raw_paths} - {*earlier, *self.input.time_paths}:
                compared[reader.name, reader.revision] = self._compared_anew
        return replace(self, compared=compared)

    def compared_by(self, reader: Reader) -> tuple[str, ...]:
        """An id that the user has not named may be something else, such as a user's, so values must agree."""
        if self.input.event_id or not self.input.repeats_seconds:
            return ()
        return self.compared.get((reader.name, reader.revision), self._compared_anew)

    @cached_property
    def spare_paths(self) -> list[str]:
        """Further fields that are read where an input has them, and are never missed."""
        return [name for name in self.input.usual_ids if name not in self.paths]

    @property
    def required(self) -> list[tuple[str, ...]]:
        """An input needs one of the events' own fields from each tuple."""
        required: list[tuple[str, ...]] = []
        for paths in self.named:
            own = self.fields.raw(paths)
            required += [tuple(own)] if len(paths) > 1 and own else [(path,) for path in own]
        return required


class _Guardrails(msgspec.Struct):
    """Monitors that share one alpha, so that the chance of any false verdict among them is at most that."""

    monitors: tuple[str, ...] = ()
    alpha: Probability = 0.05


def load_config(path: str | os.PathLike[str]) -> Config:
    if _EVENT_SUFFIXES & set(Path(str(path).lower()).suffixes[-1:]):
        raise ConfigError(str(path), ["looks like a file of events; the configuration comes first"])
    try:
        document = parse_toml(read_text(Path(path)))
    except ValueError as error:
        raise ConfigError(str(path), [str(error)]) from None
    return build_config(document, str(path), Path(path))


def parse_config(text: str, source: str = "the configuration") -> Config:
    try:
        document = parse_toml(text)
    except ValueError as error:
        raise ConfigError(source, [str(error)]) from None
    return build_config(document, source)


def build_config(
    document: dict[str, Any], source: str = "the configuration", path: Path | None = None
) -> Config:
    problems: list[str] = []
    written, origins = with_included(document, path, problems)
    document, is_whole = copy.deepcopy(written), not problems
    unknown = [name for name in document if name not in _SECTIONS]
    problems += [f"{name}: is not a table we know; {suggest(name, _SECTIONS)}" for name in unknown]
    kafka = _struct(KafkaSettings, "kafka", document.get("kafka", {}), problems)
    http = _struct(HttpSettings, "http", document.get("http", {}), problems)
    inputs = _struct(InputSettings, "input", document.get("input", {}), problems)
    fields = parse_computed(document.get("fields", {}), inputs.time_reading, problems)
    tables = _named_tables(document, "monitors", problems)
    sources = _sources(document, fields, problems)
    if is_whole and not (document.get("monitors") or sources or document.get(EXPERIMENTS)):
        problems.append("monitors: there are none; add a table such as [monitors.error_rate]")
    groups = _share_alpha(_named_tables(document, "guardrails", problems), tables, problems)
    monitors = []
    for name, table in tables.items():
        try:
            if (resolved := _with_source(table, sources)) is not None:
                monitors.append(parse_monitor(name, resolved, fields))
        except SettingsError as error:
            problems += [f"monitors.{name}.{setting}: {message}" for setting, message in error.problems]
    for monitor in monitors:
        if monitor.name in sources:
            problems.append(f"monitors.{monitor.name}: has the name of a source; choose another")
        if (
            monitor.warm_up
            and monitor.warm_up.time
            and not (inputs.time or (monitor.source and monitor.source.window))
        ):
            problems.append(f"monitors.{monitor.name}.warm_up: as a time it needs `time` under [input]")
    metrics, listed = (_named_tables(document, section, problems) for section in ("metrics", EXPERIMENTS))
    found = build_experiments(metrics, listed, sources, problems, fields, inputs.zone)
    experiments = found if found.sources else None
    problems += _clashes(found, monitors)
    receivers = _receivers(document, tables, listed, problems)
    if problems:
        raise ConfigError(source, [with_origin(problem, origins) for problem in problems])
    usable = enrolled(filter(None, sources.values()), monitors, experiments)
    return Config(
        tuple(monitors), kafka, http, inputs, fields, usable, receivers, groups, experiments, written
    )


def _clashes(experiments: Experiments, monitors: Sequence[Monitor]) -> list[str]:
    problems = []
    for monitor in monitors if experiments.sources else ():
        if monitor.name == EXPERIMENTS:
            problems.append(f"monitors.{EXPERIMENTS}: that name stands for all [experiments]; choose another")
        if (source := monitor.source) and not source.window:
            cause = (
                f"needs a `window` in {source.name}, since monitors.{monitor.name} follows its users further"
            )
            problems += [
                f"experiments.{each.name}.end: {cause}" for each in experiments.using(source) if each.end
            ]
    return problems


def _receivers(
    document: dict[str, Any], monitors: Collection[str], experiments: Collection[str], problems: list[str]
) -> tuple[Receiver, ...]:
    receivers = []
    for name, table in _named_tables(document, "notify", problems).items():
        try:
            receivers.append(parse_receiver(name, table, monitors, experiments))
        except SettingsError as error:
            problems += [f"notify.{name}.{setting}: {message}" for setting, message in error.problems]
    return tuple(receivers)


def _sources(document: dict[str, Any], fields: Computed, problems: list[str]) -> dict[str, Source | None]:
    """By full name, with None for one that has a problem."""
    sources: dict[str, Source | None] = {}
    for section in ("units", "periods"):
        for short, table in _named_tables(document, section, problems).items():
            sources[name := f"{section}.{short}"] = None
            try:
                sources[name] = parse_source(name, table, fields)
            except SettingsError as error:
                problems += [f"{name}.{setting}: {message}" for setting, message in error.problems]
    return sources


def _with_source(table: dict[str, Any], sources: dict[str, Source | None]) -> dict[str, Any] | None:
    """None where the source has problems, from which the monitor's own would only follow."""
    if "source" not in table:
        return table
    try:
        source = sources[find_source(table["source"], sources)]
    except ValueError as error:
        raise SettingsError([("source", str(error))]) from None
    return table | {"source": embed(source)} if source else None


def _named_tables(document: dict[str, Any], section: str, problems: list[str]) -> dict[str, dict[str, Any]]:
    tables = document.get(section, {})
    if not isinstance(tables, dict):
        problems.append(f"{section}: write each as a table with a name, such as [{section}.checkout]")
        return {}
    for name, table in tables.items():
        if not isinstance(table, dict):
            problems.append(f"{section}.{name}: belongs in a table with a name, such as [{section}.checkout]")
        elif not 0 < len(name) <= _LONGEST_NAME:
            problems.append(f"{section}: a name needs 1 to {_LONGEST_NAME} characters")
    return {name: table for name, table in tables.items() if isinstance(table, dict)}


def _struct(cls: type[S], section: str, table: Any, problems: list[str]) -> S:
    """The settings of one table. After a problem, the defaults stand in so that checking can go on."""
    if not isinstance(table, dict):
        problems.append(f"{section}: must be a table, written [{section}]")
        return cls()
    types = {each.name: each.type for each in msgspec.structs.fields(cls)}
    settings = {}
    for name, value in table.items():
        try:
            if name not in types:
                raise ValueError(f"is not a setting; {suggest(name, types)}")
            settings[name] = convert(value, types[name])
        except ValueError as error:
            cause = str(error).partition(" (found ")[0] if is_sensitive(name) else error
            problems.append(f"{section}.{name}: {cause}")
    try:
        return cls(**settings)
    except ValueError as error:
        problems.append(f"{section}: {error}")
        return cls()


def _has_no_alpha(kind: Any) -> bool:
    return {"alpha" in setting_types(cls) for cls in methods() if cls.kind == kind} == {False}


def _share_alpha(
    groups: dict[str, Any], monitors: dict[str, dict[str, Any]], problems: list[str]
) -> dict[str, tuple[str, ...]]:
    """Returns each group's monitors."""
    members = {}
    for name, table in groups.items():
        group = _struct(_Guardrails, f"guardrails.{name}", table, problems)
        where, members[name] = f"guardrails.{name}.monitors", group.monitors
        if not table.get("monitors"):
            problems.append(f"{where}: list the monitors that share this alpha")
        for member in group.monitors:
            if member not in monitors:
                problems.append(f"{where}: there is no monitor {member!r}; {suggest(member, monitors)}")
            elif _has_no_alpha(monitors[member].get("kind")):
                problems.append(f"{where}: {member!r} is of a kind that has no alpha to share")
            elif "alpha" in monitors[member]:
                problems.append(f"{where}: {member!r} already has an alpha, its own or a group's")
            else:
                monitors[member]["alpha"] = group.alpha / len(group.monitors)
    return members
