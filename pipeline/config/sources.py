"""The [units.NAME] and [periods.NAME] tables, which sum events into the rows that monitors read."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import msgspec

from stopwise.operators import SettingsError
from stopwise.operators.core import Count, convert, require_same, suggest
from stopwise.operators.extend import Finite
from stopwise.pipeline.config.computed import EMBEDDED, Computed, parse_embedded
from stopwise.pipeline.config.durations import parse_duration
from stopwise.pipeline.config.enrolment import EMBEDDED_ENROLMENT, Enrolment
from stopwise.pipeline.config.fields import (
    Condition,
    Field,
    parse_field,
    parse_filter,
    parse_path,
    path_of,
    stored,
)
from stopwise.pipeline.config.tables import Problems, parse_paths, parse_revision, parse_settings

Take = Literal["any", "count", "sum", "mean", "min", "max", "first", "last", "increase"]

ROW_TIME = "time"
_MOST_FIELDS = 60
_DAY = 86_400_000_000
_LONGEST = 36_500 * _DAY
_MOST_EMPTY_PERIODS = 1_000_000


@dataclass(frozen=True, kw_only=True)
class RowField:
    """How one field of a row is made from events."""

    take: Take
    value: Field | None = None
    where: tuple[Condition, ...] = ()
    after: int = 0  # microseconds
    within: int = 0
    before: bool = False
    following: str | None = None  # the field whose first event must have come
    default: float = math.nan  # for a row with no events
    of_condition: bool = False  # whether its value can only be true or false

    @property
    def needs_times(self) -> bool:
        return bool(self.before or self.after or self.within or self.following)

    @property
    def is_share(self) -> bool:
        """Whether it always lies within [0, 1]."""
        share = self.take == "any" or (self.of_condition and self.take not in ("count", "sum", "increase"))
        return share and not (self.default < 0 or self.default > 1)

    def __str__(self) -> str:
        parts = [self.take, "" if self.value is None else f"of {stored(self.value)}"]
        parts += [f"where {' and '.join(sorted(map(stored, self.where)))}"] if self.where else []
        parts += [f"after {self.after / 1e6:.15g}s"] if self.after else ["before"] if self.before else []
        parts += [f"within {self.within / 1e6:.15g}s"] if self.within else []
        parts += [f"following {self.following}"] if self.following else []
        return " ".join(filter(None, [*parts, f"else {self.default}"]))


class Blankable(NamedTuple):
    """A field of units whose `where` says which events should have its `value`. Some may yet lack it."""

    name: str
    value: str  # the path
    is_mean: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Source:
    """Times are in microseconds. Periods have no `id`, and their `window` is their length."""

    name: str  # as in the heading of its table, such as "units.visitors"
    table: dict[str, Any]  # as written, with the [fields] that it uses
    fields: dict[str, RowField]
    key: tuple[str, ...] = ()
    where: tuple[Condition, ...] = ()
    window: int | None = None
    forget_after: int | None = None
    most: int  # units, or keys
    most_links: int = 100_000_000
    revision: int = 0
    id: tuple[str, ...] = ()
    exposure: tuple[Condition, ...] = ()
    arm: str | None = None
    keep: tuple[str, ...] = ()
    independent: bool = False  # the default of the monitors on it
    computed: Computed = Computed()  # noqa: RUF009 - frozen; the [fields] that it uses
    enrolment: Enrolment | None = None  # if experiments read it

    def with_enrolment(self, enrolment: Enrolment | None) -> "Source":
        if enrolment == self.enrolment:
            return self
        table = {name: each for name, each in self.table.items() if name != EMBEDDED_ENROLMENT}
        if enrolment:  # as JSON would give it back
            table[EMBEDDED_ENROLMENT] = msgspec.json.decode(msgspec.json.encode(enrolment))
        return replace(self, table=table, enrolment=enrolment)

    @property
    def is_units(self) -> bool:
        return bool(self.id)

    @property
    def links_ids(self) -> bool:
        return len(self.id) > 1

    @property
    def noun(self) -> str:
        return "unit" if self.is_units else "period"

    @property
    def opening_paths(self) -> tuple[str, ...]:
        """The parts of a row that are known from its start."""
        return (*self.key, *filter(None, [self.arm]), *self.keep)

    @property
    def row_paths(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.opening_paths, *self.fields, ROW_TIME)))

    @cached_property
    def funnel_steps(self) -> dict[str, int]:
        """For each field that another follows, how many come before it."""
        leaders = {field.following for field in self.fields.values() if field.following}
        return {name: len(_leaders(name, self.fields)) for name in leaders}

    def blankable(self, paths: Collection[str]) -> tuple[Blankable, ...]:
        """Among these fields. To count a path is to ask how many have it, and no arm can affect the past."""
        return tuple(
            Blankable(name, path_of(field.value), field.take == "mean")
            for name, field in self.fields.items()
            if name in paths and self.is_units and field.where and field.value
            if not field.before and (field.take != "count" or field.of_condition)
        )

    @property
    def filters(self) -> list[Condition]:
        return [
            *self.where,
            *self.exposure,
            *(test for field in self.fields.values() for test in field.where),
        ]

    @property
    def reads(self) -> list[Field]:
        """All that it reads of an event, besides its id."""
        return [
            *self.opening_paths,
            *self.filters,
            *filter(None, (each.value for each in self.fields.values())),
        ]

    @property
    def meaning(self) -> dict[str, Any]:
        """The settings without which a stored table would mean something else."""
        settings: dict[str, Any] = {name: list(getattr(self, name)) for name in ("id", "key", "keep")}
        settings |= {name: sorted(map(stored, getattr(self, name))) for name in ("where", "exposure")}
        times = {"window" if self.is_units else "every": self.window, "forget_after": self.forget_after}
        settings |= {name: f"{time / 1e6:.15g}s" for name, time in times.items() if time}
        settings |= {"arm": self.arm} | {f"field {name}": str(each) for name, each in self.fields.items()}
        return {name: value for name, value in settings.items() if value} | self.computed.meaning


def earlier_definition(meaning: Mapping[str, Any], source: Source) -> Source:
    """The source without the fields that it has gained since it had that meaning.

    Raises StateError, which names each difference, if anything else has changed.
    """
    fields = {name: field for name, field in source.fields.items() if f"field {name}" in meaning}
    keep = tuple(path for path in meaning.get("keep", ()) if path in source.keep)
    if (len(fields), keep) != (len(source.fields), source.keep):
        source = replace(source, fields=fields, keep=keep)
        source = replace(source, computed=source.computed.used_by([*source.id, *source.reads]))
    require_same(dict(meaning), source.meaning, {})
    return source


def require_extends(old: Source, new: Source) -> None:
    """Raises StateError unless a table that was stored under the one can go on under the other."""
    earlier_definition(old.meaning, new)


def _leaders(name: str, fields: Mapping[str, RowField]) -> list[str]:
    """The fields that this one follows, the nearest first. In a circle it is the last of them itself."""
    found: list[str] = []
    while name in fields and (name := fields[name].following or "") and name not in found:
        found.append(name)
    return found


def _parse_length(given: Any) -> int:
    if not 0 < (length := round(parse_duration(given) * 1e6)) <= _LONGEST:
        raise ValueError(f"must be from a microsecond to 100 years (found {given!r})")
    return length


def _parse_ids(given: Any) -> tuple[str, ...]:
    return parse_paths(given) or (parse_path(given),)


Parsers = dict[str, Callable[[Any], Any]]

_FIELD: Parsers = {
    "take": partial(convert, hint=Take),
    "value": parse_field,
    "where": parse_filter,
    "default": partial(convert, hint=Finite),
}
_UNIT_FIELD: Parsers = _FIELD | {
    "after": _parse_length,
    "within": _parse_length,
    "before": partial(convert, hint=bool),
    "following": partial(convert, hint=str),
}
_COMMON: Parsers = {
    "key": parse_paths,
    "where": parse_filter,
    "forget_after": _parse_length,
    "revision": parse_revision,
    "fields": partial(convert, hint=dict[str, Any]),
}
_PERIODS: Parsers = _COMMON | {"every": _parse_length, "max_keys": partial(convert, hint=Count)}
_UNITS: Parsers = _COMMON | {
    "id": _parse_ids,
    "exposure": parse_filter,
    "arm": parse_path,
    "keep": parse_paths,
    "window": _parse_length,
    "independent": partial(convert, hint=bool),
    "max_units": partial(convert, hint=Count),
    "max_links": partial(convert, hint=Count),
}


def parse_source(name: str, table: dict[str, Any], computed: Computed | None = None) -> Source:
    """Raises SettingsError with all that is wrong. Without `computed`, the table is a stored one."""
    problems: Problems = []
    enrolment = None
    if computed is None:
        parsers = {EMBEDDED_ENROLMENT: partial(convert, hint=Enrolment)}
        computed, enrolment = (
            parse_embedded(table),
            parse_settings(table, parsers, problems).get(EMBEDDED_ENROLMENT),
        )
        table = {key: table[key] for key in table if key not in (EMBEDDED, EMBEDDED_ENROLMENT)}
    is_units = name.startswith("units.")
    settings = parse_settings(table, _UNITS if is_units else _PERIODS, problems, complete=True)
    if is_units:
        settings["most"] = settings.pop("max_units", 100_000_000)
        settings["most_links"] = settings.pop("max_links", Source.most_links)
        if "id" not in table:
            problems.append(("id", 'is missing: name the field that tells users apart, such as "user_id"'))
    else:
        settings |= {"window": settings.pop("every", None), "most": settings.pop("max_keys", 1_000_000)}
        every = settings["window"] or _DAY
        settings.setdefault("forget_after", min(max(_DAY, 2 * every), _MOST_EMPTY_PERIODS * every))
        if "every" not in table:
            problems.append(("every", 'is missing: give the length of a period, such as "1m"'))
        elif settings["forget_after"] > _MOST_EMPTY_PERIODS * every:
            problems.append(("forget_after", f"may span at most {_MOST_EMPTY_PERIODS:,} periods; shorten it"))
    # Sorted, so that the order in which they are written does not change the stored table.
    tables = dict(sorted(settings.pop("fields", {}).items()))
    fields = {each: _parse_field(each, own, is_units, computed, problems) for each, own in tables.items()}
    source = Source(name=name, table=table, fields={k: v for k, v in fields.items() if v}, **settings)
    problems += _conflicts(source)
    if problems:
        raise SettingsError(problems)
    used = computed.used_by([*source.id, *source.reads])
    return replace(source, table=table | used.embedded, computed=used).with_enrolment(enrolment)


def find_source(given: Any, names: Collection[str]) -> str:
    """The full name of a source. Raises ValueError."""
    found = [name for name in names if given in (name, name.partition(".")[2])]
    if len(found) > 1:
        raise ValueError(f"{given!r} could be either of two tables; write {' or '.join(map(repr, found))}")
    if not found:
        hint = suggest(str(given), (name.partition(".")[2] for name in names))
        raise ValueError(
            f"there is no table [units.{given}] or [periods.{given}]" + (f"; {hint}" if names else "")
        )
    return found[0]


def _parse_field(
    name: str, table: Any, is_units: bool, computed: Computed, problems: Problems
) -> RowField | None:
    own: Problems = []
    settings = {}
    if not isinstance(table, dict) or "take" not in table:
        own.append(
            ("take", 'is missing: write the field as a table, such as { take = "sum", value = "total" }')
        )
    else:
        settings = parse_settings(table, _UNIT_FIELD if is_units else _FIELD, own, complete=True)
        if settings.get("take") not in ("any", "count", None) and "value" not in table:
            own.append(("value", f"is missing: name the event field to take the {settings['take']} of"))
        if settings.get("take") == "increase" and is_units:
            own.append(("take", '"increase" follows a counter through time, so it needs a table of periods'))
        if settings.get("before"):
            own += [
                (each, "cannot go with `before`")
                for each in ("after", "within", "following")
                if each in table
            ]
        if 0 < settings.get("within", 0) <= settings.get("after", 0):
            own.append(("after", "must be shorter than `within`"))
    problems += [(f"fields.{name}.{setting}", message) for setting, message in own]
    if own:
        return None
    if settings["take"] in ("any", "count", "sum", "increase"):
        settings.setdefault("default", 0.0)
    return RowField(of_condition=computed.is_condition(settings.get("value", "")), **settings)


def _conflicts(source: Source) -> Problems:
    problems = []
    if len(set(source.opening_paths)) < len(source.opening_paths):
        problems.append(("keep" if source.keep else "arm", "names a field that `key` or `arm` names already"))
    if len(source.fields) > _MOST_FIELDS or len(source.keep) > _MOST_FIELDS:
        problems.append(("fields", f"there may be at most {_MOST_FIELDS}, and as many in `keep`"))
    if not source.table.get("fields") and not source.keep:
        problems.append(("fields", 'there are none; add one, such as fields.events = { take = "count" }'))
    for name, field in source.fields.items():
        if name in (*source.opening_paths, ROW_TIME):
            problems.append((f"fields.{name}", "a row has a field of that name already; choose another"))
        if source.window and field.after >= source.window:
            problems.append((f"fields.{name}.after", "must be shorter than `window`"))
        if source.window and field.within > source.window:
            problems.append((f"fields.{name}.within", "cannot be longer than `window`"))
        if field.following is not None and (problem := _funnel_problem(name, field.following, source)):
            problems.append((f"fields.{name}.following", problem))
    return problems


def _funnel_problem(name: str, leader: str, source: Source) -> str | None:
    if leader not in (written := source.table["fields"]):
        return f"there is no field {leader!r}; {suggest(leader, set(written) - {name} or written)}"
    if name in (leaders := _leaders(name, source.fields)):
        return f"goes round in a circle: {' follows '.join([name, *leaders])}"
    if leader in source.fields and source.fields[leader].before:
        return f"{leader!r} takes the events before the exposure, so all others follow it"
    return None
