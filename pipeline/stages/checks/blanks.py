"""Blanks: events that match a field's `where`, but lack its `value`.

They add nothing to the field. That is right for an optional value, such as a discount, and then each arm has
about the same share of them. What one arm has beyond that counts as lost. Monitors and experiments keep the
same sums for each arm, and apply the same test to them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from stopwise.operators.core import Floats, kernel
from stopwise.pipeline.config.sources import Blankable
from stopwise.pipeline.stages.records import Record

# A unit's tally of a field is one number. An event with the value adds 1 to it, and a blank adds this.
ONE_BLANK = float(1 << 32)

# An arm's sums, over its units with a matching event. A unit's share is the part of those that are blank.
# INVERSES sums 1 over each unit's count of those events.
UNITS, INVERSES, SHARES, SQUARES, BLANKS, BLANKS_SIZE = range(6)

# Chance takes the test's statistic past the first at 1 look in 2,000, and past the second at 1 in 100. That
# one is for the moment of a decision, which must not outrun the test, and for a warning that has begun.
USUAL, WARY = 12.1, 6.6


class Excess(NamedTuple):
    """The blanks of one arm, beyond those that the other's share accounts for."""

    field: Blankable
    arm: str
    events: int
    weight: float  # how many units' values they could have been


def by_field(found: Sequence[Excess]) -> Record:
    """A record's `blanks`."""
    return {
        each.field.name: {"value": each.field.value, "arm": each.arm, "lost": each.events} for each in found
    }


@kernel
def add_unit(sums: Floats, at: int, tally: float) -> bool:
    """To the arm whose sums start there. Returns whether the unit has a blank."""
    if not tally > 0:
        return False
    blanks = float(math.floor(tally / ONE_BLANK))
    events = tally - blanks * ONE_BLANK + blanks
    share = blanks / events
    sums[at + UNITS] += 1.0
    sums[at + INVERSES] += 1.0 / events
    sums[at + SHARES] += share
    sums[at + SQUARES] += share * share
    sums[at + BLANKS] += blanks
    return blanks > 0


def excess(field: Blankable, arms: dict[str, Sequence[float]], wary: bool) -> Excess | None:
    """Of two arms' sums, if their shares of blanks differ beyond chance."""
    threshold = WARY if wary else USUAL
    if not all(sums[UNITS] for sums in arms.values()) or statistic(*arms.values()) < threshold:
        return None
    shares = {arm: sums[SHARES] / sums[UNITS] for arm, sums in arms.items()}
    other, arm = sorted(shares, key=shares.__getitem__)
    unexplained, sums = 1 - shares[other] / shares[arm], arms[arm]
    weight = sums[SHARES if field.is_mean else BLANKS]
    return Excess(field, arm, math.ceil(unexplained * sums[BLANKS]), unexplained * weight)


def statistic(*arms: Sequence[float]) -> float:
    """The G-test of equal shares, which is chi-squared with one degree of freedom for two arms.

    Each unit is one draw, since its events may be blank together. A unit with many events can tell more than
    a single draw, so the statistic is divided by how much the units vary, in the arm where that is most.
    They are taken to vary no less than they would if their events were independent.
    """
    pooled = sum(sums[SHARES] for sums in arms) / sum(sums[UNITS] for sums in arms)
    if not 0 < pooled < 1:
        return 0.0
    deviance = 2 * sum(
        seen * math.log(seen / (sums[UNITS] * chance))
        for sums in arms
        for seen, chance in ((sums[SHARES], pooled), (sums[UNITS] - sums[SHARES], 1 - pooled))
        if seen > 0
    )
    spread = max((sums[SQUARES] - 2 * pooled * sums[SHARES]) / sums[UNITS] + pooled**2 for sums in arms)
    least = max(sums[INVERSES] / sums[UNITS] for sums in arms)
    return deviance / min(max(spread / (pooled * (1 - pooled)), least), 1.0)
