"""What a chart or a gauge is drawn from."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal

from stopwise.pipeline.views.board.incidents import Incident
from stopwise.pipeline.views.page.parts import Badge, Part
from stopwise.pipeline.views.wording.numbers import Unit, number
from stopwise.pipeline.views.wording.question import Point, Question

Axis = Literal["log", "linear"]


class Limit(Part):
    at: float
    label: str
    beyond: Literal["above", "below"] | None = None  # the side that is harmful


class Mark(Part):
    """A decision, at the point with this n."""

    n: int
    badge: Badge


class Chart(Part):
    points: list[list[float | None]]  # n, estimate, lower, upper, time
    unit: Unit
    noun: str  # what n counts
    axis: Axis  # a linear one goes by the time, if the points have it
    line: str  # what the estimate is called
    band: str | None  # and the interval, if there is one
    limits: list[Limit]
    marks: Sequence[Mark] = ()
    spans: Sequence[tuple[int, int | None]] = ()  # the first and last n of each incident
    muted: bool = False


def plotted(points: Iterable[Point]) -> list[list[float | None]]:
    """With fewer digits, which halves the size of a report."""
    return [
        [int(n), *(float(f"{x:.9g}") if math.isfinite(x) else None for x in values), _known(time)]
        for n, *values, time in points
    ]


def _known(time: float) -> float | None:
    return None if math.isnan(time) else time


def limits_of(question: Question, component: str | None) -> list[Limit]:
    above, below = question.limits(component)
    if above is not None and above == below:
        zero = question.plain_difference
        return [Limit(above, "no difference" if zero else f"limit {number(above, question.unit)}")]
    found = [] if above is None else [Limit(above, f"limit {number(above, question.unit)}", "above")]
    return found + ([] if below is None else [Limit(below, f"limit {number(below, question.unit)}", "below")])


def spans_of(incidents: Iterable[Incident]) -> list[tuple[int, int | None]]:
    return [
        (each.alarm.change_began or each.alarm.n, (each.end.change_began or each.end.n) if each.end else None)
        for each in incidents
    ]
