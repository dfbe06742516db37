"""The one compiled loop that folds the entries of all experiments.

All that it does, and each moment at which it asks for Python, depends only on an experiment's own entries.
"""

import math

from stopwise.operators.core import Floats, Ints, borrow, kernel
from stopwise.pipeline.clock import NEVER, SECOND
from stopwise.pipeline.stages.batch import (
    ABSENT,
    CLOSED,
    CROSSED,
    LOST,
    OPENED,
    REPEAT,
    REPEATED,
    STRAY,
    UNPLACED,
)
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.looks import take_look
from stopwise.pipeline.stages.judge.places import (
    UNKNOWN,
    find,
    item,
    phase_at,
    phase_plan,
    segment_part,
    slot_of,
)
from stopwise.pipeline.stages.judge.units import (
    LAYOUT_TABLE,
    enter,
    lose,
    note_mishap,
    note_opening,
    note_unplaced,
    read,
)
from stopwise.pipeline.stages.readings import AGE, ARM, LAYOUT, LOOK, SEGMENTS

# Why the loop stops. After the first two the entry has been folded. For the others it has yet to be.
DONE, REVIEW, NOT_INDEPENDENT, NEW_STRANGER, NEW_SEGMENT, DAY_OVER, END_REACHED = range(7)

DAY = 86_400 * SECOND


@kernel
def _move_clock(block: Floats, flags: int, time: float, age: float, daily: bool) -> int:
    whole, end = int(block[at.WHOLE]), block[at.END]
    if block[whole + at.ENDED] or flags & (LOST | REPEAT | REPEATED):  # their times may be out of order
        return DONE
    now = min(time, end)
    if now > block[whole + at.TIME]:
        if now >= block[whole + at.DAY_ENDS]:
            if daily and block[whole + at.DAY_ENDS] > NEVER:
                return DAY_OVER
            block[whole + at.DAY_ENDS] = (math.floor(now / DAY) + 1) * float(DAY)
        block[whole + at.TIME] = now
    if time >= end and (time > end or not flags & CLOSED):
        return END_REACHED
    block[whole + at.STARTED] = min(block[whole + at.STARTED], time - age)
    return DONE


@kernel
def _count_stranger(block: Floats, table: int, name: float, flags: int) -> int:
    """For an entry whose arm is not in the split. An unlisted experiment has only such."""
    slot = slot_of(block, table + at.STRANGER_NAMES, at.MOST_STRANGERS, name)
    if slot == UNKNOWN:
        return NEW_STRANGER
    counts = item(block, table + at.STRANGERS, slot, at.STRANGER_SIZE)
    block[counts + at.EXPOSURES] += 0.0 if flags & CLOSED else 1.0
    block[counts + at.STILL_OPEN] += 1.0 if flags & OPENED else -1.0 if flags & CLOSED else 0.0
    return DONE


@kernel
def _has_new_segment(block: Floats, segments: Floats) -> bool:
    for field in range(int(block[at.FIELDS])):
        plan = item(block, at.FIELD_PLANS, field, at.FIELD_PLAN)
        code = segments[int(block[plan + at.FIELD_NUMBER])]
        if not math.isnan(code) and segment_part(block, plan, code) == UNKNOWN:
            return True
    return False


@kernel
def _count(
    block: Floats, table: int, phase: int, arm: int, flags: int, look: int, time: float, age: float
) -> bool:
    """Count a unit's opening, closing or change of arm. Returns whether a review is due."""
    progress, due = int(block[table + at.PROGRESS]), False
    users = item(block, table + at.USERS, arm, at.USERS_SIZE)
    if flags & UNPLACED or block[progress + at.RECENTLY_UNPLACED]:
        due = note_unplaced(block, progress, flags & UNPLACED > 0)
    new = flags & OPENED > 0
    if new:
        note_opening(block, progress, users, time - age)
    if flags & CLOSED:
        if time - age < block[progress + at.FIRST_OPENED]:  # it opened before the experiment was listed
            block[users + at.WAITING], new = max(block[users + at.WAITING] - 1, 0.0), True
        block[users + at.CLOSED] += 1.0
        block[users + at.CLOSED_CHANGED] += 1.0 if flags & CROSSED else 0.0
    elif flags & CROSSED:
        block[users + (at.CHANGED if look else at.CROSSED)] += 1.0
        due = (not look and note_mishap(block)) or due
    return (new and enter(block, table, phase, arm, time)) or due


@kernel
def fold(
    pool: Floats,
    starts: Ints,
    values: Floats,
    times: Ints,
    all_flags: Ints,
    names: Floats,
    layouts: Floats,
    all_segments: Floats,
    rows: Ints,
    daily: bool,
    start: int,
) -> tuple[int, int]:
    """Run from `start` until Python is needed. Returns where it stopped, and why.

    `rows` has each entry's row in the pool, or -1 to pass over it. `names`, `layouts` and `all_segments` say
    what each label means. Without event time, all times are NEVER.
    """
    pool, values, layouts, all_segments = borrow(pool), borrow(values), borrow(layouts), borrow(all_segments)
    for i in range(start, len(rows)):
        if rows[i] < 0:
            continue
        block, x, time, flags = pool[starts[rows[i]] :], values[i], float(times[i]), all_flags[i]
        if flags & REPEATED and time < block[at.END]:
            return i, NOT_INDEPENDENT
        why = _move_clock(block, flags, time, x[AGE], daily)
        if why != DONE:
            return i, why
        if time >= block[at.END] and (time > block[at.END] or not flags & CLOSED):
            continue
        layout, name, look = layouts[int(x[LAYOUT])], names[int(x[ARM])], int(x[LOOK])
        tables = int(block[at.TABLE_PLANS])
        table = find(
            block, tables + at.TABLE_NAME, int(block[at.TABLES]), at.TABLE_PLAN, layout[LAYOUT_TABLE]
        )
        if table == UNKNOWN or not flags & (OPENED | CLOSED | CROSSED | ABSENT | LOST):
            continue
        plan, arm = (
            tables + table * at.TABLE_PLAN,
            find(block, int(block[at.ARM_NAMES]), int(block[at.ARMS]), 1, name),
        )
        if flags & LOST:
            if lose(block, table, layout, x, at.STRAYS if flags & STRAY else at.FIRST_ARM + arm):
                if look & 1:  # its unit may have closed long ago
                    spoilt = int(block[at.WHOLE]) + at.SPOILT_SINCE
                    block[spoilt] = min(block[spoilt], time - x[AGE] + block[plan + at.WINDOW])
                if note_mishap(block):
                    return i, REVIEW
            continue

        phase, early = phase_at(block, time - x[AGE]), flags & CLOSED > 0 and look > 0
        if phase == UNKNOWN and block[at.PHASES]:  # exposed before the start
            continue
        if arm == UNKNOWN or flags & ABSENT or not block[phase_plan(block, phase) + at.PHASE_ARMS + 2 * arm]:
            counted = not early and flags & (OPENED | CLOSED | ABSENT) > 0
            if counted and _count_stranger(block, plan, name, flags):
                return i, NEW_STRANGER
            continue
        segments = all_segments[int(x[SEGMENTS])]
        if flags & CLOSED and not early and _has_new_segment(block, segments):
            return i, NEW_SEGMENT
        due = not early and _count(block, plan, phase, arm, flags, look, time, x[AGE])
        if flags & CLOSED:
            due = read(block, table, layout, segments, x, phase, arm) or due
            progress = int(block[plan + at.PROGRESS])
            block[progress + at.READ + look] += 1.0
            if block[progress + at.READ + look] >= block[progress + at.NEXT_LOOK + look]:
                due = take_look(block, table, look) or due
        if due:
            return i, REVIEW
    return len(rows), DONE
