"""The compiled loop that keeps a table of units. slots.py describes its arrays."""

import math
from typing import Any

import numpy as np

from stopwise.operators.core import Floats, Ints, kernel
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
from stopwise.pipeline.stages.gather.funnels import open_gates, passes_gate
from stopwise.pipeline.stages.gather.looks import AGE, EARLIEST, LOOKS, give_due, looks_before, take_look
from stopwise.pipeline.stages.gather.slots import (
    CROSSINGS,
    EARLIER,
    EMPTY,
    ENDED,
    FORGET,
    GROUP_AT,
    HAS_CROSSED,
    HAS_FUNNELS,
    HAS_LEFT,
    HAS_MOVED,
    HEAD,
    LOOKS_AT,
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
    row_of,
)
from stopwise.pipeline.stages.gather.takes import (
    AFTER,
    BEFORE,
    CONVERTED,
    DONE,
    IS_ANY,
    LEADER,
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
def _start_of(word: int, head: int, ring: Ints, window: int) -> int:
    """When a unit opened. For a closed one that is rounded up to a second."""
    return int(
        ring[row_of(word, head, len(ring)), OPENED_AT] if word & TYPE == OPEN else end_of(word) - window
    )


@kernel
def _notify(
    counters: Ints, window: int, ring: Ints, out: Ints, at: int, kind: int, word: int, unit: int
) -> None:
    """A notice about the unit in a slot."""
    row = row_of(word, counters[HEAD], len(ring)) if word & TYPE == OPEN else -1
    describe(ring, row, out, at, counters[NOW], NOTICE | kind, word, unit)
    out[at, START] = _start_of(word, counters[HEAD], ring, window)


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
            _notify(counters, window, ring, out, at, REPEAT, word | OUTSIDE, unit)
            at += 1
        k = k + 1 if k + 1 < len(slots) else 0
    return at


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
                                if _start_of(word, head, ring, window) >= rules[group, BEGINS]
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

        if own >= 0 and monitored:
            word = slots[own, WORD]
            if not word & HAS_CROSSED and arms[group_of(word)] != arms[group]:
                slots[own, WORD] |= HAS_CROSSED
                counters[CROSSINGS] += 1
                _notify(counters, window, ring, out, at, CROSSED | late, word | OUTSIDE, unit)
                for k in range(
                    kept_at, 0 if word & TYPE == OPEN else ring.shape[1]
                ):  # a closed unit keeps none
                    out.view(np.float64)[at, SUMS + k - RING_SUMS] = values[i, k - kept_at]
                at += 1
        stays = enrolled >= 0 and arms[group_of(slots[enrolled, WORD])] == arms[group]
        if enrolled >= 0 and admitted and not stays and not slots[enrolled, WORD] & HAS_LEFT:
            word = slots[enrolled, WORD] = slots[enrolled, WORD] | HAS_LEFT
            moved = phase_at(phases, rules, group, _start_of(word, head, ring, window)) != phase
            if word & TYPE == OPEN or not moved:  # after its window, a move dilutes nothing
                counters[CROSSINGS] += not monitored
                _notify(counters, window, ring, out, at, CROSSED | late, word | UNMONITORED, unit)
                if moved:
                    tags[row_of(word, head, len(ring))] |= HAS_MOVED
                    out[at, SCOPE] |= MOVED
                at += 1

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
                    _notify(counters, window, ring, out, at, LATE | LOST, word, unit)
                    for j in range(len(plan)):
                        if not (math.isnan(values[i, j]) or plan[j, BEFORE]) and age < plan[j, WITHIN]:
                            out[at, REFUSED] |= 1 << j
                    out[at, SCOPE] |= looks_before(queues, age)
                    at += 1
            elif same and word & TYPE == OPEN:
                if window == NO_WINDOW and len(rules) and time >= rules[group_of(word), ENDS]:
                    continue
                row = row_of(word, head, len(ring))
                age, converted, refused, fed = time - ring[row, OPENED_AT], 0, 0, 0
                passed = tags[row] >> LOOKS_AT if len(queues) else LOOKS
                while passed < LOOKS and age >= queues[passed, AGE]:
                    at, passed = take_look(rules, ring, tags, row, out, at, now), passed + 1
                for j in range(len(plan)):
                    value, place = values[i, j], RING_SUMS + plan[j, PLACE]
                    if math.isnan(value):
                        continue
                    after = 0 if lost else plan[j, AFTER]  # a lost event's age is not known
                    if not (
                        age < 0 if plan[j, BEFORE] else after <= age < (window if lost else plan[j, WITHIN])
                    ):
                        continue
                    if plan[j, LEADER] >= 0 and not passes_gate(plan, j, sums, row, age):
                        continue
                    if math.isinf(value):
                        refused |= 1 << j
                        continue
                    if plan[j, IS_ANY] and value > 0 and not sums[row, place] > 0:
                        converted |= 1 << j
                    accumulate(plan[j, OPERATION], sums, row, place, value)
                    fed |= 1 << j
                counted |= fed != 0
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
