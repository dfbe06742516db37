"""Giving out the units that are due: at each early look, and at the end of the window.

`queues` has, for each early look, the next unit to read. A late exposure stands behind units that are
younger, so it waits for them, unless one of its own events is too old for a look that it has yet to have.
"""

from stopwise.operators.core import Ints, kernel
from stopwise.pipeline.clock import FOREVER, SECOND
from stopwise.pipeline.stages.batch import CLOSED
from stopwise.pipeline.stages.gather.calendar import LOOKS_EARLY
from stopwise.pipeline.stages.gather.slots import (
    ENDED,
    HAS_MOVED,
    HEAD,
    LAST_END,
    LOOKS_AT,
    NOW,
    NUMBER_AT,
    NUMBERS,
    OPEN,
    OPENED_AT,
    OUTSIDE,
    TAIL,
    TYPE,
    UNIT,
    WORD,
    describe,
    group_of,
    home,
)
from stopwise.pipeline.stages.gather.takes import MOVED, NOT_FOR_MONITORS, SCOPE
from stopwise.pipeline.stages.readings import EARLY_LOOKS

# A row of `queues`: how old a unit is at that look; the next one's number and row; and the earliest time that
# a look can bear, which keeps the output in order. It has no rows where there are no early looks.
AGE, NEXT, NEXT_ROW, EARLIEST = range(4)
LOOKS = len(EARLY_LOOKS)


@kernel
def looks_before(queues: Ints, age: int) -> int:
    """A mask of the looks that should have an event of this age. Bit 0 is the closed window."""
    mask = 1
    for look in range(len(queues)):
        if age < queues[look, AGE]:
            mask |= 2 << look
    return mask


@kernel
def take_look(rules: Ints, ring: Ints, tags: Ints, row: int, out: Ints, at: int, time: int) -> int:
    """The unit's next one. Returns the next place in `out`."""
    tag = tags[row] = tags[row] + (1 << LOOKS_AT)
    if tag & OUTSIDE or not len(rules) or not rules[group_of(tag), LOOKS_EARLY]:
        return at
    describe(ring, row, out, at, time, CLOSED, tag, ring[row, UNIT])
    out[at, SCOPE] = NOT_FOR_MONITORS | tag >> LOOKS_AT
    return at + 1


@kernel
def give_due(
    counters: Ints,
    window: int,
    rules: Ints,
    queues: Ints,
    slots: Ints,
    ring: Ints,
    tags: Ints,
    out: Ints,
    at: int,
) -> tuple[int, int]:
    """In the order of time, while there is room. Returns the next place in `out`, and when more is due."""
    tail, size = counters[TAIL], len(ring)
    oldest = counters[HEAD] % size
    while counters[HEAD] < tail and at < len(out):
        end = ring[oldest, OPENED_AT] + window
        due, chosen = end, -1
        if len(queues):
            due = max(end, counters[LAST_END])
        for look in range(len(queues) - 1, -1, -1):
            while queues[look, NEXT] < tail and tags[queues[look, NEXT_ROW]] >> LOOKS_AT > look:
                queues[look, NEXT] += 1
                queues[look, NEXT_ROW] = (
                    queues[look, NEXT_ROW] + 1 if queues[look, NEXT_ROW] + 1 < size else 0
                )
            if queues[look, NEXT] < tail:
                time = max(
                    ring[queues[look, NEXT_ROW], OPENED_AT] + queues[look, AGE], queues[look, EARLIEST]
                )
                if time <= due or queues[look, NEXT] == counters[HEAD]:
                    due, chosen = time, look
        if due > counters[NOW]:
            return at, due
        if chosen >= 0:
            queues[chosen, EARLIEST] = due
            at = take_look(rules, ring, tags, queues[chosen, NEXT_ROW], out, at, due)
            continue

        unit = ring[oldest, UNIT]
        wanted, k = counters[HEAD] % NUMBERS, home(unit, len(slots))
        while slots[k, WORD] & TYPE != OPEN or slots[k, WORD] >> NUMBER_AT != wanted:
            k = k + 1 if k + 1 < len(slots) else 0
        word = slots[k, WORD]
        seconds = min(max(-(-end // SECOND) + NUMBERS // 2, 0), NUMBERS - 1)
        slots[k, WORD] = seconds << NUMBER_AT | (word % (1 << NUMBER_AT) & ~TYPE) | ENDED
        counters[LAST_END] = max(counters[LAST_END], end)  # a late exposure closes after its turn
        describe(ring, oldest, out, at, counters[LAST_END], CLOSED, word, unit)
        if len(tags) and tags[oldest] & HAS_MOVED:
            out[at, SCOPE] |= MOVED
        counters[HEAD] += 1
        oldest = oldest + 1 if oldest + 1 < size else 0
        at += 1
    return at, FOREVER + 1 if counters[HEAD] == tail else counters[NOW]
