"""What lost events could hide in the results that have no gap: a quiet alarm, and a leading category."""

import math
from collections.abc import Sequence

from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages.checks import moves
from stopwise.pipeline.stages.checks.losses import Lost
from stopwise.pipeline.stages.records import Record

_CLEARLY = 3.0  # standard errors, since a few bad events would not have raised an alarm either


def hides_an_alarm(monitor: Monitor, record: Record, lost: Lost) -> Record | None:
    """The record's further fields, if lost events could take a quiet alarm's mean clearly past a limit."""
    # Against a baseline, the estimate and the limits are changes relative to it.
    origin, scale = (record["baseline"],) * 2 if "baseline" in record else (0.0, 1.0)
    if not (lost.weight and scale and scale > 0) or math.isnan(record["estimate"]):
        return None
    least, greatest = _range(monitor)
    level, whole = origin + scale * record["estimate"], record["n"] + lost.weight
    events = whole * lost.events / lost.weight
    for given, way in zip(monitor.method.limits(0), (1, -1), strict=True):
        if given is None or not least < (limit := origin + scale * given) < greatest:
            continue
        move = moves.worst_mean(level, lost.weight / whole, way, least, greatest)
        chance = _CLEARLY * math.sqrt((limit - least) * (greatest - limit) / events)
        if way * move > max(way * (limit - level), 0.0) + chance:
            return {"worst_case": record["estimate"] + move / scale}
    return None


def _range(monitor: Monitor) -> tuple[float, float]:
    """Of one event's value. Nothing lies within the range of one that has no bounds."""
    field = monitor.source.fields.get(str(monitor.inputs["value"][0])) if monitor.source else None
    counts_hits = field and "count" in monitor.inputs and (field.of_condition or field.take == "count")
    if counts_hits or (field and field.is_share) or monitor.method.describe().unit == "share":
        return 0.0, 1.0
    return getattr(monitor.method, "bounds", None) or (0.0, 0.0)


def hides_a_leader(record: Record, others: Sequence[float], lost: Lost) -> bool:
    """Whether the lost events, if all were the runner-up's, would close half of the leader's lead."""
    lead = record["estimate"] - max(others)
    closed = (1 + lead) * lost.events / (record["n"] + lost.events)
    # A lead that has since shrunk was at least the interval's radius when it was declared.
    return moves.closes_half(closed, max(lead, record["estimate"] - record["lower"]))
