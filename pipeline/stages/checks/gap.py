"""Whether lost events or clipping could close the gap between a decided estimate and its limit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stopwise.operators.core import Number, State
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages.checks import moves
from stopwise.pipeline.stages.checks.extremes import Seen
from stopwise.pipeline.stages.checks.losses import NO_ARM, Losses, Lost
from stopwise.pipeline.stages.checks.warnings import size
from stopwise.pipeline.stages.records import Record


class Claim(NamedTuple):
    """A verdict says that the truth is on this side (1 or -1) of a limit."""

    limit: float
    side: int
    number: int  # 0 for `reject_above`, and 1 for `reject_below`

    def holds(self, record: Record, stretch: float = 1.0) -> bool:
        """Whether the present interval says so, even if it is made so many times as wide."""
        prefix = "lift_" if record.get("relative") else ""
        end: float = record[prefix + ("lower" if self.side > 0 else "upper")]
        if stretch > 1:
            end += (stretch - 1) * (end - record["lift" if prefix else "estimate"])
        return self.side * (end - self.limit) > 0


class _Arm(NamedTuple):
    name: str
    n: int
    level: float  # its mean, ratio or quantile
    sign: int  # in the estimate


class Gap:
    """For one component's record, whose number is `component`. `state` is the method's at that moment.

    `decided_at` is the `n` of an earlier decision, if losses found since may belong to its sample.
    """

    def __init__(
        self,
        monitor: Monitor,
        record: Record,
        component: int,
        state: State,
        losses: Losses,
        seen: Seen | None,
        decided_at: int = 0,
    ) -> None:
        self._decided_at = decided_at
        self._monitor, self._record, self._state = monitor, record, state
        self._losses, self._seen = losses, seen
        self._place = component if monitor.method.columns[0].size > 1 else 0
        self._ratio = "denominator" in monitor.inputs
        self._mean = self._ratio or monitor.method.describe().unit != "plain"
        self._arms = [_Arm("", size(monitor, record), record["estimate"], 1)]
        if monitor.compares:
            self._arms = [
                _Arm(
                    name,
                    size(monitor, arm),
                    arm.get("quantile", arm["mean"]),
                    1 if name == record["component"] else -1,
                )
                for name, arm in record["arms"].items()
            ]

    def clipping_decides(self, claim: Claim, proven: bool) -> Record | None:
        """The record's further fields, if it does. A `proven` claim has had a decision that was sound."""
        record = self._record
        if not self._mean or "labels" in record:  # no plain average, so the amounts do not tell
            return {} if record["clipped"] > self._monitor.max_refused * record["n"] else None
        shifts = list(map(self._unclipped, self._arms))
        closed, gap = self._closed(claim, shifts), self._gap(claim)
        if moves.closes_half(closed, gap) or (
            not proven and moves.loses_support(closed, gap, self._radius(claim))
        ):
            return {"unclipped": self._moved(shifts)}
        return None

    def losses_decide(self, claim: Claim, unknown: Lost) -> Record | None:
        """The record's further fields, if they could. Those of `unknown` arm go where they hurt most."""
        worst = max(self._worst_shifts(claim, unknown), key=lambda shifts: self._closed(claim, shifts))
        decide = moves.closes_half(self._closed(claim, worst), self._gap(claim))
        return {"worst_case": self._moved(worst)} if decide else None

    def _worst_shifts(self, claim: Claim, unknown: Lost) -> Iterator[list[float]]:
        for unlucky in self._arms:
            shifts = []
            for arm in self._arms:
                lost = [self._losses.of(arm.name), *([unknown, self._losses.of(NO_ARM)] * (arm is unlucky))]
                total = Lost(sum(each.events for each in lost), sum(each.weight for each in lost))
                shifts.append(self._worst(arm, total, -claim.side * arm.sign) if total.events else 0.0)
            yield shifts

    def _worst(self, arm: _Arm, lost: Lost, way: int) -> float:
        """How far these could move the arm's level, up (1) or down (-1)."""
        monitor, source = self._monitor, self._monitor.source
        # A lost raw event is one more observation. One of a unit or period changes an observation.
        share = min(lost.weight / max(arm.n, 1), 1.0) if source else lost.events / (arm.n + lost.events)
        if not self._mean:
            return self._worst_of_no_mean(arm, share, way)
        field = source.fields.get(str(monitor.inputs["value"][0])) if source and not self._ratio else None
        if field and (field.take == "count" or (field.take == "sum" and field.of_condition)):
            return max(way, 0) * lost.events / max(arm.n, 1)  # each adds 1 at most
        least, greatest = self._range(arm)
        if self._ratio and (seen := self._seen) and seen.denominators:
            usual = seen.denominators / seen.n
            return moves.worst_ratio(arm.level, share, way, least, greatest, usual, seen.greatest_denominator)
        return moves.worst_mean(arm.level, share, way, least, greatest)

    def _range(self, arm: _Arm) -> tuple[float, float]:
        column, seen = self._monitor.method.columns[0], self._seen
        if not isinstance(column, Number) or self._monitor.method.describe().unit == "share":
            return 0.0, 1.0
        if getattr(self._monitor.method, "bounds", None) is None:
            return (seen.least, seen.greatest) if seen and seen.n else (arm.level, arm.level)
        least, greatest = (float(np.broadcast_to(end, column.size)[self._place]) for end in column.bounds)
        return least, greatest

    def _worst_of_no_mean(self, arm: _Arm, share: float, way: int) -> float:
        record = self._record
        if "quantile" in record:
            return self._worst_quantile(arm, share, way)
        if self._monitor.method.kind in ("variance", "covariance"):
            return moves.worst_variance(arm.level, share, way, self._furthest())
        if "features" in self._monitor.inputs:
            radius = abs(record["upper" if way > 0 else "lower"] - arm.level)
            standard_error = radius / math.sqrt(-2 * math.log(record["alpha"]))
            return moves.worst_coefficient(share, way, record["labels"], standard_error)
        return 0.0

    def _furthest(self) -> float:
        """How far a value can lie from the mean."""
        method = self._monitor.method
        if self._seen:  # the values are Gaussian, so the mean is midway
            return (self._seen.greatest - self._seen.least) / 2
        mean = getattr(method, "mean", None)
        if max_norm := getattr(method, "max_norm", None):
            return float(max_norm * (1 if mean else 2))
        column = method.columns[0]
        assert isinstance(column, Number)
        least, greatest = (np.broadcast_to(end, column.size) for end in column.bounds)
        return math.hypot(*(np.maximum(greatest - mean, mean - least) if mean else greatest - least))

    def _worst_quantile(self, arm: _Arm, share: float, way: int) -> float:
        if math.isnan(rank := moves.worst_rank(self._record["quantile"], share, way)):
            return way * math.inf
        number = self._state.labels.index(arm.name) if self._monitor.compares else 0
        moved = self._monitor.method.quantile_of(self._state, number, rank) - arm.level
        return 0.0 if math.isnan(moved) else moved

    def _unclipped(self, arm: _Arm) -> float:
        """How far the arm's level would move without clipping."""
        if not (cut := self._losses.cut.get(arm.name)):
            return 0.0
        if not self._ratio:
            return cut[self._place] / max(arm.n, 1)
        assert self._seen
        denominators = arm.n * self._seen.denominators / max(self._seen.n, 1)
        return moves.unclipped_ratio(arm.level, denominators, cut[0], cut[1])

    def _closed(self, claim: Claim, shifts: list[float]) -> float:
        """How much of the gap these shifts of the arms close, on the scale of the difference."""
        ratio = 1 + claim.limit if self._record.get("relative") else 1.0
        weights = (1.0 if arm.sign > 0 else -ratio for arm in self._arms)
        return -claim.side * sum(weight * shift for weight, shift in zip(weights, shifts, strict=True))

    def _gap(self, claim: Claim) -> float:
        record = self._record
        limit = claim.limit * self._arms[0].level if record.get("relative") else claim.limit
        gap: float = claim.side * (record["estimate"] - limit)
        if not claim.holds(record):
            # The estimate has come back since the decision, which then took a gap of the interval's radius.
            gap = max(gap, abs(record["estimate"] - record["lower" if claim.side > 0 else "upper"]))
            if self._decided_at:  # losses weighed n / decided_at times as much then, and the radius its root
                gap *= math.sqrt(self._decided_at / max(record["n"], self._decided_at))
        return gap

    def _radius(self, claim: Claim) -> float:
        """Of the interval, towards the limit and on the scale of the difference."""
        record, end = self._record, "lower" if claim.side > 0 else "upper"
        if record.get("relative"):
            return float(abs((record["lift"] - record[f"lift_{end}"]) * self._arms[0].level))
        return float(abs(record["estimate"] - record[end]))

    def _moved(self, shifts: list[float]) -> float:
        """The estimate, or the lift where the limits refer to that, after these shifts."""
        estimate: float = self._record["estimate"]
        estimate += sum(arm.sign * shift for arm, shift in zip(self._arms, shifts, strict=True))
        if not self._record.get("relative"):
            return estimate
        baseline = self._arms[0].level + shifts[0]
        return estimate / baseline if baseline > 0 else math.nan
