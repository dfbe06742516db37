"""One [metrics.NAME] table: what experiments measure of each unit."""

import zlib
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from stopwise.operators import SettingsError
from stopwise.operators.core import Probability, convert, suggest
from stopwise.operators.extend import Finite
from stopwise.pipeline.config import on_rows
from stopwise.pipeline.config.computed import EMBEDDED, Computed, parse_embedded
from stopwise.pipeline.config.fields import Field, parse_field, path_of, stored
from stopwise.pipeline.config.sources import Blankable, Parsers, Source
from stopwise.pipeline.config.tables import Problems, parse_settings

INPUTS = ("value", "denominator", "covariate")


@dataclass(frozen=True, kw_only=True, eq=False)
class Metric:
    name: str
    table: dict[str, Any]  # as written, with its source's full name and the [fields] that it uses
    source: Source
    value: Field
    denominator: Field | None = None
    covariate: Field | None = None
    quantile: float | None = None
    bounds: tuple[float, float] | None = None
    out_of_bounds: Literal["clip"] | None = None  # the user means the bounds to cut values off
    share: bool = False  # whether every value lies between 0 and 1 by its nature
    cap: float | None = None
    better: Literal["higher", "lower"] = "higher"
    margin: float | None = None
    computed: Computed = Computed()  # noqa: RUF009 - frozen; the [fields] that it uses

    @property
    def inputs(self) -> dict[str, Field]:
        """What it reads of a row, by setting."""
        return {name: field for name in INPUTS if (field := getattr(self, name)) is not None}

    def raw_paths(self, *settings: str) -> list[str]:
        """The fields of a row that lie behind these settings, or behind all."""
        chosen = (field for name, field in self.inputs.items() if name in (settings or INPUTS))
        return self.computed.raw(map(path_of, chosen))

    @property
    def blankable(self) -> tuple[Blankable, ...]:
        """The fields of its table in which the arms' shares of blanks are compared."""
        return self.source.blankable(self.raw_paths("value", "denominator"))

    @property
    def meaning(self) -> dict[str, Any]:
        """The settings without which stored state would mean something else."""
        settings: dict[str, Any] = {name: stored(field) for name, field in self.inputs.items()}
        settings |= {"source": self.source.name, "revision": self.source.revision}
        settings |= {"quantile": self.quantile, "bounds": self.bounds and list(self.bounds), "cap": self.cap}
        return {name: value for name, value in settings.items() if value} | self.computed.meaning

    @property
    def digest(self) -> int:
        """Of what it reads of a row."""
        read = {name: stored(field) for name, field in self.inputs.items()} | self.computed.meaning
        return zlib.crc32(msgspec.json.encode(read, order="sorted"))


def _parse_margin(given: Any) -> float:
    margin = float(convert(given, Annotated[float, Meta(ge=0)]))
    if margin > 1:
        raise ValueError(f"is a fraction of the control's value, so write {margin / 100:g} for {margin:g}%")
    return margin


_SETTINGS: Parsers = {
    **dict.fromkeys(INPUTS, parse_field),
    "source": str,
    "quantile": partial(convert, hint=Probability),
    "bounds": partial(convert, hint=tuple[Finite, Finite]),
    "out_of_bounds": partial(convert, hint=Literal["clip"]),
    "cap": partial(convert, hint=Probability),
    "better": partial(convert, hint=Literal["higher", "lower"]),
    "margin": _parse_margin,
}


def parse_metric(name: str, table: dict[str, Any], source: Source, fields: Computed | None = None) -> Metric:
    """Raises SettingsError with all that is wrong. Without `fields`, the table is a stored one."""
    if fields is None:
        fields, table = parse_embedded(table), {key: table[key] for key in table if key != EMBEDDED}
    problems = _source_problems(source)
    computed = on_rows.computed(fields, source)
    settings = parse_settings(table, _SETTINGS, problems, complete=True)
    inputs = {each: on_rows.as_numbers((settings[each],), source)[0] for each in INPUTS if each in settings}
    for setting, field in inputs.items():
        problems += [(setting, problem) for problem in _input_problems(field, source, computed)]
    if "value" not in table:
        problems.append(("value", f"is missing: name a field of {source.name}; {_choices('', source)}"))
    if (bounds := settings.get("bounds")) and bounds[0] >= bounds[1]:
        problems.append(("bounds", "the lower bound must come first and be smaller"))
    if "quantile" in table:
        others = (each for each in ("denominator", "covariate", "cap") if each in table)
        problems += [(each, "cannot go with `quantile`") for each in others]
    if problems:
        raise SettingsError(problems)

    own = source.fields.get(str(inputs["value"]))
    share = own.is_share if own else computed.is_condition(inputs["value"])
    if share:
        settings.setdefault("bounds", (0.0, 1.0))
    elif "out_of_bounds" in table and "bounds" not in table:
        raise SettingsError([("out_of_bounds", "needs `bounds`")])
    used = computed.used_by(inputs.values())
    settings |= inputs | {"source": source}
    table = table | {"source": source.name} | used.embedded
    return Metric(name=name, table=table, share=share, computed=used, **settings)


def _source_problems(source: Source) -> Problems:
    if not source.is_units:
        return [
            ("source", f"{source.name} holds periods, and experiments compare users: name a table of [units]")
        ]
    problems = []
    if not source.arm:
        problems.append(("source", f"{source.name} needs `arm`, the field that says which arm a user got"))
    if len(source.key) > 1:
        advice = "keep only the field that names the experiment, and list the others in `keep`"
        problems.append(("source", f"{source.name} has {len(source.key)} fields in `key`: {advice}"))
    return problems


def _input_problems(field: Field, source: Source, computed: Computed) -> list[str]:
    return [
        f"the rows of {source.name} have no field {path!r}; {_choices(path, source)}"
        for path in computed.raw([path_of(field)])
        if path not in (*source.fields, *source.keep)
    ]


def _choices(path: str, source: Source) -> str:
    return suggest(path, (*source.fields, *source.keep))
