"""The effect under a ramp, where the difference of the pooled means also holds the baseline's drift."""

import math

from stopwise.pipeline.stages.checks.blocks import Pair
from stopwise.pipeline.stages.checks.gap import Claim
from stopwise.pipeline.stages.records import Record


def within_blocks(record: Record, pair: Pair, claims: list[Claim]) -> Record:
    """The fields that change, for a verdict whose `claims` the blocks support.

    Each interval moves with its estimate, and widens by as much as the blocks lose in precision.
    """
    level, control = pair.levels()
    if math.isnan(level):
        return {}
    fields: Record = {"estimate": level - control, "pooled": record["estimate"], "guarantee": "asymptotic"}
    stretch = pair.stretch()
    for end in ("lower", "upper"):
        fields[end] = fields["estimate"] + stretch * (record[end] - record["estimate"])
    pooled_control = next(iter(record["arms"].values()))["mean"]
    if control > 0 and pooled_control > 0:
        fields["lift"] = level / control - 1
        for end in ("lift_lower", "lift_upper"):
            fields[end] = fields["lift"] + stretch * pooled_control / control * (record[end] - record["lift"])
    else:
        fields |= {"lift": math.nan, "lift_lower": -math.inf, "lift_upper": math.inf}
    # Where both the pooled interval and the blocks exclude a limit, so must this one.
    for claim in (each for each in claims if each.holds(record)):
        end = ("lift_" if record.get("relative") else "") + ("lower" if claim.side > 0 else "upper")
        if not claim.holds(record | fields):
            fields[end] = math.nextafter(claim.limit, claim.side * math.inf)
    return fields
