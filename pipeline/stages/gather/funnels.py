"""Fields with `following`, which take only the events after the first of another field, their leader.

Such a field has one more sum, its gate. That is the unit's age at the leader's first event. Until then it is
-1 minus the age of the latest event that was turned away, so that a leader which comes late can tell that the
field has lost something.
"""

import math

from stopwise.operators.core import Floats, Ints, kernel
from stopwise.pipeline.stages.gather.slots import RING_SUMS
from stopwise.pipeline.stages.gather.takes import GATE, LEADER, TRUE_OR_FALSE


@kernel
def passes_gate(plan: Ints, j: int, sums: Floats, row: int, age: int) -> bool:
    """Whether field j takes an event of this age."""
    gate = sums[row, RING_SUMS + plan[j, GATE]]
    if gate >= 0:
        return bool(age >= gate)
    if not gate <= -1 - age:
        sums[row, RING_SUMS + plan[j, GATE]] = -1 - age
    return False


@kernel
def open_gates(
    plan: Ints, sums: Floats, row: int, age: int, values: Floats, i: int, fed: int, refused: int
) -> tuple[int, int]:
    """After entry i has `fed` some fields, and been `refused` by others. Both are masks.

    Returns the second with the fields that waited for a refused one, and the fields that this entry came too
    late to let their events in.
    """
    overtaken, again = 0, True
    while again:
        again = False
        for j in range(len(plan)):
            leader, gate = plan[j, LEADER], sums[row, RING_SUMS + plan[j, GATE]]
            if leader < 0 or 0 <= gate <= age:
                continue
            if fed >> leader & 1 and (values[i, leader] > 0 or not plan[leader, TRUE_OR_FALSE]):
                sums[row, RING_SUMS + plan[j, GATE]] = age
                if not math.isnan(gate) and -1 - gate > age:
                    overtaken |= 1 << j
            elif refused >> leader & 1 and not refused >> j & 1:
                refused, again = refused | 1 << j, True
    return refused, overtaken
