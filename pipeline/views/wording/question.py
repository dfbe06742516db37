"""What a monitor asks, in the terms that the summary, the page and the gates need."""

import math
from datetime import datetime
from functools import cached_property

import msgspec

from stopwise.operators.core import Direction, Status, Table
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.views.wording.blanks import Blanks
from stopwise.pipeline.views.wording.budgets import budget_note
from stopwise.pipeline.views.wording.numbers import Unit

Limits = tuple[float | None, float | None]  # reject above, reject below
Point = tuple[float, float, float, float, float]  # n, estimate, lower, upper, time; NaN where unknown


class Arm(msgspec.Struct, gc=False):
    n: int
    mean: float | None = None
    quantile: float | None = None
    time: datetime | None = None
    exposed_at: datetime | None = None
    lost: int = 0


class Result(msgspec.Struct, gc=False):
    """The fields of a record that we act on."""

    type: str
    monitor: str
    key: dict[str, str]
    component: str | None
    n: int
    status: Status
    estimate: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None
    log_e_value: float | None = None
    alpha: float | None = None
    refused: int = 0
    revision: int = 0
    id: str = ""
    direction: str | None = None
    expired: bool = False
    drift: bool = False
    trustworthy: bool = True
    leads: bool = False
    relative: bool = False
    lift: float | None = None
    lift_lower: float | None = None
    lift_upper: float | None = None
    change_began: int | None = None
    alarms: int = 0
    incident: str | None = None
    rebased: bool = False
    baseline: float | None = None
    burn_rate: float | None = None
    burn_seconds: float = 0.0
    budget_left: float | None = None
    budget_seconds: float = 0.0
    averaged: float | None = None
    learning: bool = False
    rows: int | None = None
    labels: int | None = None
    arms: dict[str, Arm] = {}
    warnings: tuple[str, ...] = ()
    clipped: int = 0
    absent: int = 0
    late: int = 0
    warm_up: int = 0
    resets: int = 0
    open: int | None = None
    crossed: int = 0
    unplaced: bool = False
    lost: int = 0
    blanks: dict[str, Blanks] = {}
    worst_case: float | None = None
    unclipped: float | None = None
    repeated: str | None = None
    bursts: float | None = None
    too_narrow: float | None = None
    time: datetime | None = None
    exposed_at: datetime | None = None
    behind: float = 0.0
    change_began_at: datetime | None = None


decode_result = msgspec.json.Decoder(Result).decode


class Question:
    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self.description = monitor.method.describe()
        self.relative = self.description.relative
        self.compares = self.description.control is not None
        # A change detector has alarms that come and go, where the others have an interval.
        self.alarms = self.description.false_alarm_every is not None
        self.has_interval = not (self.alarms or self.description.only_rejects)
        self.conditions = all(map(monitor.computed.is_condition, monitor.inputs["value"]))
        fractions = self.conditions
        if monitor.source and (field := monitor.source.fields.get(str(monitor.inputs["value"][0]))):
            self.conditions, fractions = field.take == "any", field.is_share
        self.noun = monitor.source.noun if monitor.source else "event"  # what `n` counts
        if self.alarms and "count" in monitor.inputs and not monitor.source:
            self.noun = "row"
        elif "count" in monitor.inputs and not self.alarms:
            self.noun = "event"
        # Whether its values read best as percentages.
        self.shares = self.description.unit == "share" or (self.description.unit == "value" and fractions)

    def notes(self, record: bytes) -> list[str]:
        """What there is to say about a record, given as JSON, besides its figures."""
        fields = msgspec.json.decode(record)
        ramp = ["the arms' shares moved, so the effect is measured within short blocks of time"]
        notes = [*self.monitor.method.notes(fields), *(ramp if "pooled" in fields else ())]
        budget = [fields.get(name) for name in ("burn_rate", "burn_seconds", "budget_left", "budget_seconds")]
        return notes if None in budget else [*notes, budget_note(*budget)]

    @cached_property
    def declared(self) -> list[str | None]:
        """The components that every key has from the start."""
        table = Table(self.monitor.method)
        return list(table.statuses(*table.add(1)))

    def limits(self, component: str | None) -> Limits:
        number = self.declared.index(component) if component in self.declared else 0
        above, below = self.monitor.method.limits(number)
        return None if above is None else float(above), None if below is None else float(below)

    @cached_property
    def free(self) -> set[str | None]:
        """The declared components that have no limit, such as a regression's intercept."""
        return {component for component in self.declared if self.limits(component) == (None, None)}

    @cached_property
    def first_limits(self) -> Limits:
        """Those of the first component that has any."""
        return self.limits(next((each for each in self.declared if each not in self.free), None))

    @property
    def limited(self) -> bool:
        return self.first_limits != (None, None)

    @cached_property
    def can_clear(self) -> bool:
        """False where no interval could lie between the limits, so that only a rejection can come."""
        above, below = self.first_limits
        return self.has_interval and above != below

    @cached_property
    def any_difference(self) -> bool:
        """A comparison that rejects a better arm just as it does a worse one."""
        above, below = self.first_limits
        return self.compares and above == below

    @property
    def plain_difference(self) -> bool:
        """Such a comparison with both limits at 0, as in an ordinary A/B test."""
        return self.any_difference and not self.first_limits[0]

    @cached_property
    def unit(self) -> Unit:
        if self.relative or self.description.unit == "lift":
            return "lift"
        return "plain" if not self.shares else "points" if self.compares else "share"

    @property
    def arm_unit(self) -> Unit:
        """That of one arm's own mean."""
        return "share" if self.shares else "plain"

    @property
    def difference_unit(self) -> Unit:
        return "points" if self.shares else "plain"

    def is_distance(self, component: str | None) -> bool:
        """Whether it is the one that measures how far all categories are from their reference."""
        return component is not None and component == self.description.distance

    def judged(self, result: Result) -> tuple[float | None, float | None, float | None]:
        """The estimate and the ends that the limits refer to."""
        if self.relative:
            return result.lift, result.lift_lower, result.lift_upper
        return result.estimate, result.lower, result.upper

    def point(self, result: Result) -> Point:
        """With alarms there are no ends. In their places are the estimate's first event, and its weight."""
        estimate, lower, upper = self.judged(result)
        if self.alarms:
            lower = result.change_began or 1
            upper = result.n - lower + 1 if result.averaged is None else result.averaged
        return (
            result.n,
            math.nan if estimate is None else estimate,
            math.nan if lower is None else lower,
            math.nan if upper is None else upper,
            result.time.timestamp() if result.time else math.nan,
        )

    def beyond(self, result: Result) -> Direction | None:
        """The limit, if any, that the interval lies wholly beyond now."""
        (above, below), (_, lower, upper) = self.limits(result.component), self.judged(result)
        if above is not None and lower is not None and lower > above:
            return "above"
        return "below" if below is not None and upper is not None and upper < below else None

    def safe(self, result: Result) -> bool:
        """Whether the interval lies wholly on the safe side now. `cleared` says that it once did."""
        (above, below), (_, lower, upper) = self.limits(result.component), self.judged(result)
        return (above is None or (upper is not None and upper < above)) and (
            below is None or (lower is not None and lower > below)
        )
