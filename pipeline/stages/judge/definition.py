"""An experiment's definition as plain data. It is stored with the state, which says what that has counted."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Literal

import msgspec

from stopwise.operators.contrasts import Contrast
from stopwise.pipeline.config.experiments import Experiment
from stopwise.pipeline.config.metrics import Metric
from stopwise.pipeline.config.sources import Blankable, Source
from stopwise.pipeline.stages.readings import EARLY_LOOKS

LOOKS = 1 + len(EARLY_LOOKS)

Role = Literal["goal", "guardrail", "watch"]
_contrast = cache(Contrast)


class Table(msgspec.Struct, frozen=True):
    name: str
    revision: int
    window: int | None  # microseconds

    @property
    def identity(self) -> str:
        return table_identity(self.name, self.revision)

    def seconds(self, look: int) -> float:
        """How long after its exposure a unit is read."""
        return (self.window or 0) / 1e6 / (1, *EARLY_LOOKS)[look]


def table_identity(name: str, revision: int) -> str:
    return f"{name} {revision}"


class Measure(msgspec.Struct, frozen=True, omit_defaults=True):
    """A metric in its role."""

    name: str
    role: Role
    table: str
    meaning: tuple[tuple[str, str], ...]
    better: Literal["higher", "lower"] = "higher"
    margin: float | None = None
    bounds: tuple[float, float] | None = None
    ratio: bool = False
    covariate: bool = False
    quantile: float | None = None
    cap: float | None = None
    share: bool = False
    counts_events: bool = False  # so a lost event could have added 1 at most
    blankable: tuple[Blankable, ...] = ()
    means_to_clip: bool = False
    split_tolerance: float = 0.0

    @property
    def decides(self) -> bool:
        return self.role != "watch"

    @property
    def good(self) -> int:
        """The sign of an improvement."""
        return 1 if self.better == "higher" else -1

    @property
    def contrast(self) -> Contrast:
        return _contrast(self.bounds, self.ratio, self.covariate, self.quantile, self.split_tolerance)


class Phase(msgspec.Struct, frozen=True, array_like=True):
    start: int
    shares: tuple[float, ...]  # in the order of the arms


class Definition(msgspec.Struct, frozen=True, omit_defaults=True, cache_hash=True):
    """That of an unlisted experiment has only `tables`. Those are all the file's, used or not."""

    tables: tuple[Table, ...]
    arms: tuple[str, ...] = ()  # the control first
    phases: tuple[Phase, ...] = ()
    end: int | None = None
    metrics: tuple[Measure, ...] = ()
    segments: tuple[str, ...] = ()
    alpha: float = 0.0
    split_alpha: float = 0.0
    split_tolerance: float = 0.0
    max_refused: float = 0.0
    independent: bool = False
    revision: int = 0

    @property
    def listed(self) -> bool:
        return bool(self.arms)

    @property
    def deciding(self) -> list[Measure]:
        return [metric for metric in self.metrics if metric.decides]

    def metric(self, name: str) -> Measure:
        return next(metric for metric in self.metrics if metric.name == name)

    def table_of(self, metric: Measure) -> Table:
        return next(table for table in self.tables if table.name == metric.table)

    def looks(self, metric: Measure) -> int:
        return LOOKS if metric.decides and self.table_of(metric).window else 1

    def split(self, phase: Phase) -> dict[str, float]:
        return {arm: share for arm, share in zip(self.arms, phase.shares, strict=True) if share}


def define(experiment: Experiment | None, sources: Iterable[Source], order: Sequence[str] = ()) -> Definition:
    """The arms that are in `order` keep their places, since the state has them so."""
    tables = tuple(Table(each.name, each.revision, each.window) for each in sources)
    if experiment is None:
        return Definition(tables)
    arms = tuple(
        dict.fromkeys([experiment.control, *filter(experiment.arms.__contains__, order), *experiment.arms])
    )
    roles: dict[Role, Sequence[Metric]] = {
        "goal": experiment.goals,
        "guardrail": experiment.guardrails,
        "watch": experiment.watch,
    }
    return Definition(
        tables=tables,
        arms=arms,
        phases=tuple(
            Phase(start, tuple(split.get(arm, 0.0) for arm in arms)) for start, split in experiment.phases
        ),
        end=experiment.end,
        metrics=tuple(
            _measure(metric, role, experiment) for role, metrics in roles.items() for metric in metrics
        ),
        segments=experiment.segments,
        alpha=experiment.alpha,
        split_alpha=experiment.split_alpha,
        split_tolerance=experiment.split_tolerance,
        max_refused=experiment.max_refused,
        independent=experiment.independent,
        revision=experiment.revision,
    )


def _measure(metric: Metric, role: Role, experiment: Experiment) -> Measure:
    field = metric.source.fields.get(str(metric.value)) if metric.denominator is None else None
    below = metric.source.fields.get(str(metric.denominator))
    of_shares = metric.denominator is None or bool(below and below.is_share)  # such as a step of a funnel
    return Measure(
        name=metric.name,
        role=role,
        table=metric.source.name,
        meaning=tuple(sorted((name, str(value)) for name, value in metric.meaning.items())),
        better=metric.better,
        margin=metric.margin,
        bounds=metric.bounds,
        ratio=metric.denominator is not None,
        covariate=metric.covariate is not None,
        quantile=metric.quantile,
        cap=metric.cap,
        share=metric.share and of_shares and metric.quantile is None,
        counts_events=bool(field and (field.take == "count" or (field.take == "sum" and field.of_condition))),
        blankable=metric.blankable,
        means_to_clip=metric.out_of_bounds == "clip",
        split_tolerance=experiment.split_tolerance,
    )
