"""Finding things in a block, for the kernels.

They work with places in the block, and not with views of it, since numba counts references to each view.
"""

import math

from stopwise.operators.core import Floats, kernel
from stopwise.pipeline.stages.judge import layout as at

UNKNOWN = -1


@kernel
def item(block: Floats, pointer: int, number: int, size: int) -> int:
    """The place of an item of the list to whose start `block[pointer]` points."""
    return int(block[pointer]) + number * size


@kernel
def find(block: Floats, start: int, count: int, stride: int, code: float) -> int:
    for i in range(count):
        if block[start + i * stride] == code:
            return i
    return UNKNOWN


@kernel
def slot_of(block: Floats, names: int, most: int, code: float) -> int:
    """A name's place in a list, from 1. It is 0 if the list is full, and UNKNOWN if the name can join it."""
    found = find(block, names + 1, int(block[names]), 1, code)
    return found + 1 if found >= 0 or block[names] >= most else UNKNOWN


@kernel
def phase_plan(block: Floats, number: int) -> int:
    return item(block, at.PHASE_PLANS, number, at.PHASE_ARMS + 2 * int(block[at.ARMS]))


@kernel
def phase_at(block: Floats, time: float) -> int:
    for number in range(int(block[at.PHASES]) - 1, -1, -1):
        if block[phase_plan(block, number) + at.PHASE_START] <= time:
            return number
    return UNKNOWN


@kernel
def segment_part(block: Floats, field: int, code: float) -> int:
    """Where a segment's part begins. `field` is the place of its plan, and an infinite code is no value."""
    slot = 0 if code == math.inf else slot_of(block, field + at.SEGMENT_NAMES, at.MOST_SEGMENTS, code)
    return UNKNOWN if slot == UNKNOWN else int(block[field + at.SEGMENT_PARTS + slot])
