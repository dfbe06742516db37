"""Adding an event to an open unit."""

import math

import numpy as np

from stopwise.operators.core import Floats, Ints, kernel
from stopwise.pipeline.stages.batch import LATE, LOST, NOTICE
from stopwise.pipeline.stages.checks.blanks import ONE_BLANK
from stopwise.pipeline.stages.entries import BLANK_BITS
from stopwise.pipeline.stages.gather.funnels import open_gates, passes_gate
from stopwise.pipeline.stages.gather.looks import AGE, LOOKS, looks_before, take_look
from stopwise.pipeline.stages.gather.slots import (
    HAS_FUNNELS,
    HEAD,
    LOOKS_AT,
    MONITORED,
    NOW,
    OPENED_AT,
    RING_SUMS,
    UNMONITORED,
    WINDOW,
    describe,
    row_of,
)
from stopwise.pipeline.stages.gather.takes import (
    AFTER,
    BEFORE,
    CONVERTED,
    GATE,
    IS_ANY,
    LEADER,
    OPERATION,
    PLACE,
    REFUSED,
    SCOPE,
    START,
    SUM,
    TALLY,
    WITHIN,
    accumulate,
)


@kernel
def _note_blank(plan: Ints, j: int, sums: Floats, row: int, age: int) -> None:
    """If field j would have taken an event of this age."""
    let_in = plan[j, LEADER] < 0 or 0 <= sums[row, RING_SUMS + plan[j, GATE]] <= age
    if let_in and plan[j, AFTER] <= age < plan[j, WITHIN]:
        accumulate(SUM, sums, row, RING_SUMS + plan[j, TALLY], ONE_BLANK)


@kernel
def feed(
    counters: Ints,
    constants: Ints,
    plan: Ints,
    rules: Ints,
    queues: Ints,
    ring: Ints,
    tags: Ints,
    word: int,
    entries: Ints,
    values: Floats,
    i: int,
    out: Ints,
    at: int,
) -> tuple[int, bool]:
    """Give entry i to the unit in a slot. Returns the next place in `out`, and whether any field took it."""
    sums, window, now = ring.view(np.float64), constants[WINDOW], counters[NOW]
    time, unit, lost = entries[i, 1], entries[i, 2], entries[i, 4]
    late = LATE if time < now and not lost else 0
    row = row_of(word, counters[HEAD], len(ring))
    age, converted, refused, fed = time - ring[row, OPENED_AT], 0, 0, 0
    passed = tags[row] >> LOOKS_AT if len(queues) else LOOKS
    while passed < LOOKS and age >= queues[passed, AGE]:
        at, passed = take_look(rules, ring, tags, row, out, at, now), passed + 1
    for j in range(len(plan)):
        value, place = values[i, j], RING_SUMS + plan[j, PLACE]
        if math.isnan(value):
            if plan[j, TALLY] >= 0 and values.view(np.int64)[i, j] == BLANK_BITS and not lost:
                _note_blank(plan, j, sums, row, age)
            continue
        after = 0 if lost else plan[j, AFTER]  # a lost event's age is not known
        if not (age < 0 if plan[j, BEFORE] else after <= age < (window if lost else plan[j, WITHIN])):
            continue
        if plan[j, LEADER] >= 0 and not passes_gate(plan, j, sums, row, age):
            continue
        if math.isinf(value):
            refused |= 1 << j
            continue
        if plan[j, IS_ANY] and value > 0 and not sums[row, place] > 0:
            converted |= 1 << j
        accumulate(plan[j, OPERATION], sums, row, place, value)
        if plan[j, TALLY] >= 0:
            accumulate(SUM, sums, row, RING_SUMS + plan[j, TALLY], 1.0)
        fed |= 1 << j
    overtaken = 0
    if constants[HAS_FUNNELS]:
        refused, overtaken = open_gates(plan, sums, row, age, values, i, fed, refused)
    if (converted and constants[MONITORED]) or refused or (late and fed):
        describe(ring, row, out, at, now, NOTICE | late | lost, word, unit)
        out[at, CONVERTED], out[at, REFUSED] = converted, refused
        out[at, SCOPE] |= looks_before(queues, age) if refused else 0
        at += 1
    if overtaken:
        describe(ring, row, out, at, now, NOTICE | LOST, word, unit)
        out[at, REFUSED] = overtaken
        out[at, SCOPE] |= looks_before(queues, age)
        at += 1
    too_late_for = looks_before(queues, age) & (2 << passed) - 2 if late and fed else 0
    if too_late_for:
        describe(ring, -1, out, at, now, NOTICE | LATE | LOST, word | UNMONITORED, unit)
        out[at, REFUSED], out[at, START] = fed, ring[row, OPENED_AT]
        out[at, SCOPE] |= too_late_for
        at += 1
    return at, fed != 0
