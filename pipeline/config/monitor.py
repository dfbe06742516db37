"""One [monitors.NAME] table: which events to read, and the method to run on them."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta

from stopwise.operators import SettingsError
from stopwise.operators.core import (
    Count,
    Label,
    Method,
    choose,
    convert,
    current_settings,
    methods,
    setting_defaults,
    setting_types,
    suggest,
)
from stopwise.pipeline.config import counts, on_rows
from stopwise.pipeline.config.computed import EMBEDDED, Computed, parse_embedded
from stopwise.pipeline.config.durations import parse_duration
from stopwise.pipeline.config.fields import (
    Condition,
    Field,
    parse_field,
    parse_filter,
    path_of,
    stored,
)
from stopwise.pipeline.config.sources import Blankable, Source
from stopwise.pipeline.config.tables import parse_paths, parse_revision, parse_settings

DEFAULT_MAX_REFUSED = 0.01


class WarmUp(NamedTuple):
    events: int = 0
    time: int = 0  # microseconds


@dataclass(frozen=True, kw_only=True, eq=False)
class Monitor:
    name: str
    table: dict[str, Any]  # as written, with its share of a group's alpha, and the tables that it depends on
    method: Method
    # The fields that fill each of the method's columns, by the column's name.
    inputs: dict[str, tuple[Field, ...]]
    key: tuple[str, ...] = ()
    where: tuple[Condition, ...] = ()
    out_of_bounds: Literal["refuse", "clip"] | None = None
    revision: int = 0
    max_keys: int = 1_000_000
    expire_after: float | None = None  # seconds
    computed: Computed = Computed()  # noqa: RUF009 - frozen; the [fields] that it uses
    max_refused: float = DEFAULT_MAX_REFUSED
    independent: bool = False  # the user vouches that its observations do not hang together
    warm_up: WarmUp | None = None
    source: Source | None = None

    @property
    def raw_paths(self) -> list[str]:
        """The fields of events or rows that it depends on."""
        return self.computed.raw(self.paths)

    @cached_property
    def blankable(self) -> tuple[Blankable, ...]:
        """The fields of its table in which it compares the arms' shares of blanks."""
        return self.source.blankable(self.raw_paths) if self.source and self.compares else ()

    @property
    def label(self) -> int | None:
        """The place of its label among the values of an observation."""
        ends = accumulate(column.size for column in self.method.columns)
        return next(
            (end - 1 for end, c in zip(ends, self.method.columns, strict=True) if isinstance(c, Label)), None
        )

    @property
    def compares(self) -> bool:
        """Whether each component is an arm, compared with a control."""
        return "arm" in self.inputs and self.method.kind == "compare"

    @property
    def clips(self) -> bool:
        """Whether a value outside its bounds counts at the nearer one. Otherwise it is refused."""
        if self.out_of_bounds:
            return self.out_of_bounds == "clip"
        return getattr(self.method, "bounds", None) is not None

    @cached_property
    def reading(self) -> str:
        """The same for monitors that make the same observations of any events."""
        return repr((self.key, self.where, self.inputs, self.method.columns, self.clips))

    @property
    def counts_open_units(self) -> bool:
        """Whether it observes units as they open and convert, and not as they close."""
        return getattr(self.method, "counts_open_units", False)

    @property
    def paths(self) -> list[str]:
        """Every field that the monitor names, computed or not."""
        return list(dict.fromkeys(map(path_of, self.fields)))

    @property
    def fields(self) -> list[Field]:
        return [*self.key, *self.where, *(field for fields in self.inputs.values() for field in fields)]

    @property
    def meaning(self) -> dict[str, Any]:
        """The settings, besides the method's, without which stored state would mean something else."""
        settings: dict[str, Any] = {
            name: ", ".join(map(stored, fields)) for name, fields in self.inputs.items()
        }
        settings |= {"key": list(self.key), "where": sorted(map(stored, self.where))}
        settings["out_of_bounds"] = self.out_of_bounds == "clip" and "clip"
        settings["source"] = self.source and self.source.name
        settings["warm_up"] = self.warm_up and (self.warm_up.events or f"{self.warm_up.time / 1e6:.15g}s")
        return {name: value for name, value in settings.items() if value} | self.computed.meaning


def _parse_warm_up(given: Any) -> WarmUp | None:
    if isinstance(given, str) and not given.isdigit():
        return WarmUp(time=round(parse_duration(given) * 1e6))
    events = convert(int(given) if isinstance(given, str) else given, Annotated[int, Meta(ge=0, le=2**53)])
    return WarmUp(events=events) if events else None


def _parse_fields(given: Any) -> tuple[Field, ...]:
    return tuple(map(parse_field, given if isinstance(given, list) and given else [given]))


_COMMON: dict[str, Callable[[Any], Any]] = {
    "key": parse_paths,
    "where": parse_filter,
    "out_of_bounds": partial(convert, hint=Literal["refuse", "clip"]),
    "revision": parse_revision,
    "max_keys": partial(convert, hint=Count),
    "expire_after": parse_duration,
    "max_refused": partial(convert, hint=Annotated[float, Meta(ge=0, le=1)]),
    "independent": partial(convert, hint=bool),
    "warm_up": _parse_warm_up,
}


def parse_monitor(name: str, table: dict[str, Any], computed: Computed | None = None) -> Monitor:
    """Raises SettingsError with all that is wrong. Without `computed`, the table is a stored one."""
    if computed is None:
        computed, table = (
            parse_embedded(table),
            {key: value for key, value in current_settings(table).items() if key != EMBEDDED},
        )
    problems: list[tuple[str, str]] = []
    written, source = table, on_rows.source_of(table)
    common = parse_settings(table, _COMMON, problems)
    cls = _method_class(table, problems)
    if source:
        common = {"key": source.key, "independent": source.independent} | common
        table, computed = (
            on_rows.with_defaults(table, source, cls, problems),
            on_rows.computed(computed, source),
        )
    inputs = parse_settings(table, dict.fromkeys(cls.inputs, _parse_fields), problems)
    method = _build(cls, table, inputs, computed, problems)
    needed = [column.name for column in method.columns] if method else ["value"]
    problems += [(name, "is missing: name the event field to read") for name in needed if name not in table]
    if method:
        problems += _input_problems(method, inputs)
    problems += counts.problems(source, inputs, computed)
    problems += on_rows.problems(table, source, cls, common | inputs, computed)
    if problems or not method:
        raise SettingsError(problems)
    if source:  # a source that starts afresh takes its monitors with it
        common["revision"] = common.get("revision", 0) + source.revision
        common["where"] = on_rows.as_numbers(common.get("where", ()), source)
        inputs = {column: on_rows.as_numbers(fields, source) for column, fields in inputs.items()}
    monitor = Monitor(name=name, table=table, method=method, inputs=inputs, source=source, **common)
    used = computed.used_by(monitor.fields)
    return replace(monitor, table=written | used.embedded, computed=used)


def _method_class(table: dict[str, Any], problems: list[tuple[str, str]]) -> type[Method]:
    """The class to check the other settings against. Raises if not even the kind is known."""
    kind, method = table.get("kind"), table.get("method")
    kinds = {cls.kind for cls in methods()}
    if not isinstance(kind, str) or kind not in kinds:
        complaint = "is missing" if kind is None else f"{kind!r} is not known"
        raise SettingsError([("kind", f"{complaint}; {suggest(str(kind or ''), kinds)}"), *problems])
    try:
        return choose(kind, None if method is None else str(method), table)
    except SettingsError as error:
        problems += error.problems
        return choose(kind, None, table)


def _build(
    cls: type[Method],
    table: dict[str, Any],
    inputs: dict[str, Any],
    computed: Computed,
    problems: list[tuple[str, str]],
) -> Method | None:
    types, defaults = setting_types(cls), setting_defaults(cls)
    known = {"kind", "method", "source", *_COMMON, *cls.inputs, *types}
    problems += [(name, _unknown(name, cls, known)) for name in table if name not in known]
    settings = {name: _composed(table[name]) for name in types if name in table}
    settings |= {name: True for name in cls.inputs if name in settings and types[name] is bool}
    if "bounds" in types and "bounds" not in table:
        if all(computed.is_condition(field) for field in inputs.get("value", ["no value"])):
            settings |= {} if "bounds" in defaults else {"bounds": (0, 1)}
        elif defaults.get("bounds") is not None and "count" not in table:
            problems.append(
                ("bounds", "is missing: give the least and greatest possible value, such as [0, 1]")
            )
            settings = {name: value for name, value in settings.items() if not name.startswith("reject_")}
    if missing := [name for name in types if name not in settings and name not in defaults]:
        problems += [(name, "is missing") for name in missing]
        settings |= dict.fromkeys(missing)
    try:
        return cls(**settings)
    except SettingsError as error:
        problems += [problem for problem in error.problems if problem[0] not in missing]
        return None


def _composed(setting: Any) -> Any:
    """Labels in events have their accents composed (NFC), so the names of arms and categories must too."""
    if isinstance(setting, dict):
        return {_composed(name): value for name, value in setting.items()}
    if isinstance(setting, list):
        return list(map(_composed, setting))
    return unicodedata.normalize("NFC", setting) if isinstance(setting, str) else setting


def _unknown(name: str, cls: type[Method], known: set[str]) -> str:
    siblings = [other for other in methods() if other.kind == cls.kind]
    owners = {other.method for other in siblings if name in setting_types(other) or name in other.inputs}
    if owners - {cls.method}:
        return f"is not a setting of method {cls.method!r}, but of {', '.join(sorted(owners - {cls.method}))}"
    return "cannot be used with these settings" if owners else f"is not a setting; {suggest(name, known)}"


def _input_problems(method: Method, inputs: dict[str, tuple[Field, ...]]) -> list[tuple[str, str]]:
    columns = {column.name: column for column in method.columns}
    problems = [(name, "is not used with these settings") for name in inputs if name not in columns]
    for name, fields in inputs.items():
        column = columns.get(name)
        if column and len(fields) != column.size and not (len(fields) == 1 and isinstance(fields[0], str)):
            problems.append((name, f"names {len(fields)} fields, where {column.size} is needed"))
        elif isinstance(column, Label) and isinstance(fields[0], Condition):
            problems.append((name, "must name a field, not a comparison"))
    return problems
