"""One [experiments.NAME] table: its arms, its calendar and its metrics."""

import math
import unicodedata
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import cached_property, partial
from itertools import pairwise
from typing import Annotated, Any, NamedTuple

from msgspec import Meta

from stopwise.operators import SettingsError
from stopwise.operators.core import Probability, as_text, convert, suggest
from stopwise.pipeline.clock import NEVER, iso
from stopwise.pipeline.config.enrolment import Rule
from stopwise.pipeline.config.metrics import Metric
from stopwise.pipeline.config.monitor import DEFAULT_MAX_REFUSED
from stopwise.pipeline.config.sources import Parsers, Source
from stopwise.pipeline.config.tables import Problems, parse_paths, parse_revision, parse_settings

ROLES = ("goals", "guardrails", "watch")

_MOST_ARMS, _MOST_PHASES, _MOST_METRICS, _MOST_SEGMENTS = 20, 100, 50, 10
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_A_SPLIT = "{ control = 1, new = 1 }"


class Phase(NamedTuple):
    start: int  # microseconds; NEVER for the first, if the experiment has no `start`
    split: dict[str, float]  # the shares of the arms that have one, which sum to 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Experiment:
    name: str  # its value of the tables' key
    table: dict[str, Any]  # as written, but with its control named and its times in UTC
    control: str
    phases: tuple[Phase, ...]  # the first is that of `split`
    end: int | None = None
    goals: tuple[Metric, ...] = ()
    guardrails: tuple[Metric, ...] = ()
    watch: tuple[Metric, ...] = ()
    segments: tuple[str, ...] = ()
    alpha: float = 0.05
    split_alpha: float = 0.001
    split_tolerance: float = 0.0
    max_refused: float = DEFAULT_MAX_REFUSED
    independent: bool = False
    revision: int = 0

    @property
    def start(self) -> int | None:
        return None if self.phases[0].start == NEVER else self.phases[0].start

    @cached_property
    def arms(self) -> tuple[str, ...]:
        """Those of all phases, the control first."""
        return tuple(dict.fromkeys([self.control, *(arm for phase in self.phases for arm in phase.split)]))

    @property
    def deciding(self) -> tuple[Metric, ...]:
        return self.goals + self.guardrails

    @property
    def metrics(self) -> tuple[Metric, ...]:
        return self.deciding + self.watch

    @cached_property
    def sources(self) -> tuple[Source, ...]:
        return tuple({metric.source.name: metric.source for metric in self.metrics}.values())

    @property
    def has_calendar(self) -> bool:
        return self.start is not None or self.end is not None or len(self.phases) > 1

    def rule(self, source: Source) -> Rule:
        decides = any(metric.source.name == source.name for metric in self.deciding)
        phases = tuple((phase.start, tuple(sorted(phase.split))) for phase in self.phases)
        return Rule(phases, self.end, decides and bool(source.window))


def parse_experiment(
    name: str, table: dict[str, Any], metrics: Mapping[str, Metric | None], zone: tzinfo = UTC
) -> Experiment | None:
    """Raises SettingsError with all that is wrong. None if it names a metric that is None, being unusable."""
    problems: Problems = []
    moment = partial(_parse_moment, zone=zone)
    parsers: Parsers = _SETTINGS | {
        "start": moment,
        "end": moment,
        "phases": partial(_parse_phases, moment=moment),
    }
    parsers |= dict.fromkeys(ROLES, partial(_parse_metrics, metrics=metrics))
    settings = parse_settings(table, parsers, problems, complete=True)
    if "split" not in table:
        problems.append(("split", f"is missing: give each arm's share of the users, such as {_A_SPLIT}"))
    if not any(table.get(role) for role in ROLES):
        problems.append(("goals", 'is missing: name the metrics that should improve, such as ["conversion"]'))
    problems += _calendar_problems(settings)
    if split := settings.get("split"):
        control = settings.setdefault("control", next(iter(split)))
        if control not in split:
            problems.append(("control", f"{control!r} is not in `split`; {suggest(control, split)}"))
        elif not split[control]:
            problems.append(("split", f"gives the control, {control!r}, no users"))
    if problems:
        raise SettingsError(problems)
    if any(None in settings.get(role, ()) for role in ROLES):
        return None

    later = settings.pop("phases", [])
    times = {each: iso(settings[each]) for each in ("start", "end") if each in settings}
    table = table | times | {"control": settings["control"], "split": split}
    table |= {"phases": [{"start": iso(start), "split": own} for start, own in later]} if later else {}
    weights = [(settings.pop("start", NEVER), settings.pop("split")), *later]
    phases = tuple(Phase(start, _shares(own)) for start, own in weights)
    used = [metric for role in ROLES for metric in settings.get(role, ())]
    settings.setdefault("independent", all(metric.source.independent for metric in used))
    experiment = Experiment(name=composed(name), table=table, phases=phases, **settings)
    if problems := _arm_problems(experiment) + _metric_problems(experiment):
        raise SettingsError(problems)
    return experiment


def composed(name: str) -> str:
    """Text in events has its accents composed, so a name that must match it has too."""
    return unicodedata.normalize("NFC", name)


def _parse_arm(given: Any) -> str:
    """Events may hold an arm as a number or a boolean, and the configuration may too."""
    if not (text := as_text(given)):
        raise ValueError(f"expected the name of an arm (found {given!r})")
    return composed(text)


def _parse_split(given: Any) -> dict[str, float]:
    if isinstance(given, list) and given:
        weights = [(arm, 1) for arm in given]
    elif isinstance(given, dict) and given:
        weights = list(given.items())
    else:
        raise ValueError(f"expected each arm's share of the users, such as {_A_SPLIT} (found {given!r})")
    split: dict[str, float] = {}
    for written, weight in weights:
        if isinstance(weight, dict):  # TOML reads a bare dotted key as nested tables
            name = f"{written}.{next(iter(weight), '')}"
            raise ValueError(f'the name of an arm goes in quotes if it has a dot, as in "{name}"')
        if (arm := _parse_arm(written)) in split:
            raise ValueError(f"names the arm {arm!r} twice")
        try:
            split[arm] = convert(weight, Annotated[float, Meta(ge=0, le=1e15)])
        except ValueError:
            raise ValueError(f"the share of {arm!r} must be a number, 0 or more (found {weight!r})") from None
    if not (total := sum(split.values())):
        raise ValueError("gives no arm any users")
    if any(0 < weight < 1e-9 * total for weight in split.values()):
        raise ValueError("gives an arm less than a billionth of the users")
    return split


def _shares(weights: dict[str, float]) -> dict[str, float]:
    return {arm: weight / math.fsum(weights.values()) for arm, weight in weights.items() if weight}


def _parse_moment(given: Any, zone: tzinfo) -> int:
    """A date means its first moment. One that names no time zone is in that of the input."""
    moment = given
    if isinstance(given, str):
        with suppress(ValueError):
            moment = datetime.fromisoformat(given)
    if not isinstance(moment, date):
        raise ValueError(
            f"expected a date or time, such as 2025-03-03 or 2025-03-03T09:00:00Z (found {given!r})"
        )
    full = moment if isinstance(moment, datetime) else datetime.combine(moment, time.min)
    if not 1900 <= full.year < 9000:
        raise ValueError(f"is in the year {full.year}")
    return (full.replace(tzinfo=full.tzinfo or zone) - _EPOCH) // timedelta(microseconds=1)


def _parse_phases(given: Any, moment: Callable[[Any], int]) -> list[tuple[int, dict[str, float]]]:
    example = f"[{{ start = 2025-03-06, split = {_A_SPLIT} }}]"
    if not (isinstance(given, list) and all(isinstance(each, dict) for each in given)):
        raise ValueError(f"expected a list of tables, such as {example}")
    if len(given) > _MOST_PHASES:
        raise ValueError(f"there may be at most {_MOST_PHASES}")
    phases = []
    for number, table in enumerate(given, 1):
        problems: Problems = []
        own = parse_settings(table, {"start": moment, "split": _parse_split}, problems, complete=True)
        problems += [
            (name, f"is missing, as in {example}") for name in ("start", "split") if name not in table
        ]
        if problems:
            raise ValueError("phase {}: `{}` {}".format(number, *problems[0]))
        phases.append((own["start"], own["split"]))
    return phases


def _parse_metrics(given: Any, metrics: Mapping[str, Metric | None]) -> tuple[Metric | None, ...]:
    names: tuple[str, ...] = convert([given] if isinstance(given, str) else given, tuple[str, ...])
    for name in names:
        if name not in metrics:
            advice = suggest(name, metrics) if metrics else f"add a table [metrics.{name}]"
            raise ValueError(f"there is no metric {name!r}; {advice}")
    return tuple(metrics[name] for name in names)


_SETTINGS: Parsers = {
    "split": _parse_split,
    "control": _parse_arm,
    "segments": parse_paths,
    "alpha": partial(convert, hint=Probability),
    "split_alpha": partial(convert, hint=Probability),
    "split_tolerance": partial(convert, hint=Annotated[float, Meta(ge=0, lt=1)]),
    "max_refused": partial(convert, hint=Annotated[float, Meta(ge=0, le=1)]),
    "independent": partial(convert, hint=bool),
    "revision": parse_revision,
}


def _calendar_problems(settings: dict[str, Any]) -> Problems:
    """Each moment must come after the one before it."""
    moments = [("start", "`start`", settings["start"])] if "start" in settings else []
    moments += [("phases", f"phase {i}", start) for i, (start, _) in enumerate(settings.get("phases", []), 1)]
    moments += [("end", "`end`", settings["end"])] if "end" in settings else []
    return [
        (setting, f"are out of order: {words}" if setting == "phases" else words)
        for (_, before, earlier), (setting, name, later) in pairwise(moments)
        if later <= earlier and (words := f"{name} ({iso(later)}) must come after {before} ({iso(earlier)})")
    ]


def _arm_problems(experiment: Experiment) -> Problems:
    if len(experiment.arms) < 2:
        return [("split", f"needs an arm besides the control, such as {_A_SPLIT}")]
    if len(experiment.arms) > _MOST_ARMS:
        return [("split", f"there are {len(experiment.arms)} arms; the limit is {_MOST_ARMS}")]
    return []


def _metric_problems(experiment: Experiment) -> Problems:
    problems, roles = [], dict[str, str]()
    for role in ROLES:
        for metric in getattr(experiment, role):
            if metric.name in roles:
                problems.append((role, f"{metric.name!r} is already in `{roles[metric.name]}`"))
            elif metric.quantile is not None and role != "watch" and len(experiment.phases) > 1:
                cause = "is a quantile, which cannot decide under `phases`"
                problems.append((role, f"{metric.name!r} {cause}; move it to `watch`"))
            roles.setdefault(metric.name, role)
    if len(roles) > _MOST_METRICS:
        problems.append(("watch", f"there are {len(roles)} metrics; the limit is {_MOST_METRICS}"))
    if len(experiment.segments) > _MOST_SEGMENTS:
        problems.append(("segments", f"there may be at most {_MOST_SEGMENTS}"))
    for source in experiment.sources:
        for field in experiment.segments:
            if field not in source.keep:
                advice = suggest(field, source.keep) if source.keep else f'add keep = ["{field}"] there'
                problems.append(("segments", f"{field!r} is not in `keep` of {source.name}; {advice}"))
    return problems
