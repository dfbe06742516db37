"""The compiled loop that keeps a table of units. slots.py describes its arrays."""

import math
from typing import Any

import numpy as np

from stopwise.operators.core import Floats, Ints, borrow, kernel
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.stages.batch import ABSENT, CROSSED, LATE, LOST, NOTICE, OPENED, REPEAT
from stopwise.pipeline.stages.gather.calendar import (
    ARM_BIT,
    BEGINS,
    ENDS,
    FIRST_PHASE,
    PHASE_ARMS,
    UNLISTED,
    phase_at,
)
from stopwise.pipeline.stages.gather.looks import AGE, EARLIEST, LOOKS, give_due, looks_before
from stopwise.pipeline.stages.gather.outcomes import feed
from stopwise.pipeline.stages.gather.slots import (
    CROSSINGS,
    EARLIER,
    EMPTY,
    ENDED,
    FORGET,
    GROUP_AT,
    HAS_CROSSED,
    HAS_LEFT,
    HAS_MOVED,
    HEAD,
    MONITORED,
    MOST_SLOTS,
    NEXT_PURGE,
    NO_WINDOW,
    NOW,
    NUMBER_AT,
    NUMBERS,
    OPEN,
    OPENED_AT,
    OUTSIDE,
    POOLED,
    REFUSALS,
    RING_SUMS,
    ROOM,
    SEEN,
    SUM_COUNT,
    TAIL,
    TYPE,
    UNIT,
    UNMONITORED,
    USED,
    WINDOW,
    WORD,
    describe,
    end_of,
    group_of,
    home,
    notify,
    row_of,
    start_of,
)
from stopwise.pipeline.stages.gather.takes import (
    BEFORE,
    DONE,
    MOVED,
    NO_ROOM,
    OPERATION,
    OUTPUT_FULL,
    PLACE,
    REFUSED,
    SCOPE,
    START,
    SUMS,
    TABLE_FULL,
    TOO_LATE,
    WITHIN,
    accumulate,
)
from stopwise.pipeline.stages.readings import ALL_LOOKS

_ALL = -2  # in place of a slot
_CHANGES_OF_A_UNIT = LOOKS + 3  # the most that one entry can cause


@kernel
def _note_repeat(
    counters: Ints, window: int, slots: Ints, ring: Ints, out: Ints, at: int, unit: int, time: int, only: int
) -> int:
    """For the id's units that had not ended by then: the one in the slot `only`, or _ALL."""
    k = home(unit, len(slots))
    while slots[k, WORD] != EMPTY:
        word = slots[k, WORD]
        running = word & TYPE == OPEN or (word & TYPE == ENDED and time < end_of(word))
        if slots[k, UNIT] == unit and running and only in (k, _ALL):
            notify(counters, window, ring, out, at, REPEAT, word | OUTSIDE, unit)
            at += 1
        k = k + 1 if k + 1 < len(slots) else 0
    return at


@kernel
def _note_crossing(
    counters: Ints,
    constants: Ints,
    slots: Ints,
    ring: Ints,
    slot: int,
    values: Floats,
    i: int,
    late: int,
    out: Ints,
    at: int,
) -> int:
    """Tell the monitors, once, that entry i has put a unit in another arm."""
    word, kept_at = slots[slot, WORD], SUMS + constants[SUM_COUNT]
    if word & HAS_CROSSED:
        return at
    slots[slot, WORD] |= HAS_CROSSED
    counters[CROSSINGS] += 1
    notify(counters, constants[WINDOW], ring, out, at, CROSSED | late, word | OUTSIDE, slots[slot, UNIT])
    for k in range(kept_at, 0 if word & TYPE == OPEN else out.shape[1]):  # a closed unit keeps no numbers
        out.view(np.float64)[at, k] = values[i, k - kept_at]
    return at + 1


@kernel
def _note_leaving(
    counters: Ints,
    constants: Ints,
    slots: Ints,
    ring: Ints,
    tags: Ints,
    slot: int,
    moved: bool,
    late: int,
    out: Ints,
    at: int,
) -> int:
    """The same for the unit's experiment. It has `moved` if another phase has begun since its exposure."""
    word = slots[slot, WORD]
    slots[slot, WORD] |= HAS_LEFT
    if word & HAS_LEFT or (moved and word & TYPE != OPEN):  # after its window, a move dilutes nothing
        return at
    counters[CROSSINGS] += 0 if constants[MONITORED] else 1
    notify(counters, constants[WINDOW], ring, out, at, CROSSED | late, word | UNMONITORED, slots[slot, UNIT])
    if moved:
        tags[row_of(word, counters[HEAD], len(ring))] |= HAS_MOVED
        out[at, SCOPE] |= MOVED
    return at + 1


@kernel
def take(
    counters: Ints,
    constants: Ints,
    plan: Ints,
    keys: Ints,
    arms: Ints,
    phases: Ints,
    rules: Ints,
    queues: Ints,
    slots: Ints,
    ring: Ints,
    tags: Ints,
    pool: Floats,
    entries: Ints,
    values: Floats,
    start: int,
    clock: int,
    out: Ints,
    faults: Any,
) -> tuple[int, int, int]:
    """Take entries from `start`, and then move to `clock`. Returns where it stopped, the rows given, and why.

    An entry is (turn, time, id, group, and flags). An exposure's values are the numbers to keep. Any
    other entry has the group -1 and a value for each field: NaN for none, and infinity where a refused or
    lost event would have fed.
    """
    counters, constants, plan, rules = borrow(counters), borrow(constants), borrow(plan), borrow(rules)
    queues, ring, tags = borrow(queues), borrow(ring), borrow(tags)
    entries, values, out = borrow(entries), borrow(values), borrow(out)
    sums, size, at, due = ring.view(np.float64), len(slots), 0, NEVER
    window, forget, kept_at = constants[WINDOW], constants[FORGET], RING_SUMS + constants[SUM_COUNT]
    for i in range(start, len(entries) + 1):
        now = counters[NOW] = max(counters[NOW], entries[i, 0] if i < len(entries) else clock)
        if now >= due:
            at, due = give_due(counters, window, rules, queues, slots, ring, tags, out, at)
        if at == len(out):
            return i, at, OUTPUT_FULL
        if i == len(entries):
            break
        time, unit, group, lost = entries[i, 1], entries[i, 2], entries[i, 3], entries[i, 4]
        late, head = LATE if time < now and not lost else 0, counters[HEAD]
        listed = group >= 0 and len(rules) > 0 and rules[group, FIRST_PHASE] != UNLISTED

        # The id's slots end at `free`. Under this exposure's key, `own` is the unit that monitors see, and
        # `enrolled` the one that the experiment does.
        first = free = home(unit, size)
        own, enrolled, earlier, found = -1, -1, -1, 0
        while slots[free, WORD] != EMPTY:
            word = slots[free, WORD]
            if slots[free, UNIT] == unit:
                found += 1
                if word & TYPE == OPEN or not forget or now - slots[free, SEEN] < forget:
                    if forget:
                        slots[free, SEEN] = max(slots[free, SEEN], time)
                    if word & TYPE == EARLIER:
                        earlier = free
                    elif group >= 0 and keys[group_of(word)] == keys[group]:
                        if not word & UNMONITORED:
                            own = free
                        # It may have opened before the experiment was listed, in any arm and at any time.
                        if listed and not word & OUTSIDE and rules[group_of(word), ARM_BIT]:
                            enrolled = (
                                free
                                if start_of(word, head, ring, window) >= rules[group, BEGINS]
                                else enrolled
                            )
            free = free + 1 if free + 1 < size else 0
        if at + found * _CHANGES_OF_A_UNIT + 2 >= len(out):
            return i, at, OUTPUT_FULL

        if lost & REPEAT:
            at = _note_repeat(counters, window, slots, ring, out, at, unit, time, own if group >= 0 else _ALL)
            continue

        feeds_pool = False
        if group < 0 and pool.shape[1]:
            for j in range(len(plan)):
                feeds_pool |= plan[j, BEFORE] and math.isfinite(values[i, j])
        phase = phase_at(phases, rules, group, time) if listed else -1
        admitted = phase >= 0 and phases[phase, PHASE_ARMS] & rules[group, ARM_BIT] != 0
        monitored = not listed or constants[MONITORED] != 0

        if own >= 0 and monitored and arms[group_of(slots[own, WORD])] != arms[group]:
            at = _note_crossing(counters, constants, slots, ring, own, values, i, late, out, at)
        stays = enrolled >= 0 and arms[group_of(slots[enrolled, WORD])] == arms[group]
        if enrolled >= 0 and admitted and not stays:
            moved = (
                phase_at(phases, rules, group, start_of(slots[enrolled, WORD], head, ring, window)) != phase
            )
            at = _note_leaving(counters, constants, slots, ring, tags, enrolled, moved, late, out, at)

        enrols = admitted and enrolled < 0
        opens = enrols or (group >= 0 and own < 0 and monitored)
        word = (
            max(group, 0) << GROUP_AT
            | (UNMONITORED if own >= 0 else 0)
            | (OUTSIDE if listed and not enrols else 0)
        )
        if opens and time + window <= now:
            faults[i] = TOO_LATE
            describe(ring, -1, out, at, now, NOTICE | LOST, word, unit)
            out[at, REFUSED], out[at, START] = (1 << len(plan)) - 1, time
            out[at, SCOPE] |= ALL_LOOKS
            at += 1
            continue
        if opens or (feeds_pool and earlier < 0):
            if counters[USED] >= constants[MOST_SLOTS]:
                if forget and now >= counters[NEXT_PURGE]:
                    return i, at, TABLE_FULL
                if opens:
                    faults[i] = NO_ROOM
                    counters[REFUSALS] += 1
                    continue
                feeds_pool = False
            elif counters[USED] >= constants[ROOM] or (
                counters[TAIL] - head == len(ring) if opens else counters[POOLED] == len(pool)
            ):
                return i, at, TABLE_FULL
            else:
                slots[free, UNIT] = unit
                if forget:
                    slots[free, SEEN] = time
                counters[USED] += 1

        if phase >= 0 and not admitted and not stays:
            describe(ring, -1, out, at, now, NOTICE | ABSENT, group << GROUP_AT | UNMONITORED, unit)
            at += 1
        if opens:
            row = counters[TAIL] % len(ring)
            slots[free, WORD] = counters[TAIL] % NUMBERS << NUMBER_AT | word | OPEN
            counters[TAIL] += 1
            ring[row, UNIT], ring[row, OPENED_AT] = unit, time
            for k in range(RING_SUMS, ring.shape[1]):
                sums[row, k] = math.nan if k < kept_at else values[i, k - kept_at]
            for k in range(pool.shape[1] if earlier >= 0 else 0):
                sums[row, RING_SUMS + k] = pool[slots[earlier, WORD] >> NUMBER_AT, k]
            if len(tags):
                tags[row] = word
            for look in range(len(queues) if late else 0):  # the rest of a late upload comes first
                queues[look, EARLIEST] = now + 1
            due = min(due, time + (queues[0, AGE] if len(queues) else window))
            describe(ring, row, out, at, now, NOTICE | OPENED | late, word, unit)
            at += 1
        if group >= 0:
            continue

        counted = missed = False
        k = first
        while k != free:
            word, same = slots[k, WORD], slots[k, UNIT] == unit
            k = k + 1 if k + 1 < size else 0
            if same and word & TYPE == ENDED:
                if late and time < end_of(word):
                    missed, age = True, time - end_of(word) + window
                    notify(counters, window, ring, out, at, LATE | LOST, word, unit)
                    for j in range(len(plan)):
                        if not (math.isnan(values[i, j]) or plan[j, BEFORE]) and age < plan[j, WITHIN]:
                            out[at, REFUSED] |= 1 << j
                    out[at, SCOPE] |= looks_before(queues, age)
                    at += 1
            elif same and word & TYPE == OPEN:
                if window == NO_WINDOW and len(rules) and time >= rules[group_of(word), ENDS]:
                    continue
                at, fed = feed(
                    counters, constants, plan, rules, queues, ring, tags, word, entries, values, i, out, at
                )
                counted |= fed
        if missed and not counted:
            faults[i] = TOO_LATE

        if feeds_pool:
            if earlier < 0:
                earlier = free
                slots[free, WORD] = counters[POOLED] << NUMBER_AT | EARLIER
                for k in range(pool.shape[1]):
                    pool[counters[POOLED], k] = math.nan
                counters[POOLED] += 1
            for j in range(len(plan)):
                if plan[j, BEFORE] and math.isfinite(values[i, j]):
                    row = slots[earlier, WORD] >> NUMBER_AT
                    accumulate(plan[j, OPERATION], pool, row, plan[j, PLACE], values[i, j])
    return len(entries), at, DONE
