"""The one compiled loop that folds the entries of all experiments.

All that it does, and each moment at which it asks for Python, depends only on an experiment's own entries.
"""

import math

import numpy as np
from numpy.typing import NDArray

from stopwise.operators.contrasts import CAP_SIZE, capped, mismatch_due, observe
from stopwise.operators.core import LARGEST, Floats, Ints, borrow, kernel
from stopwise.pipeline.clock import NEVER, SECOND
from stopwise.pipeline.stages import batch as flag
from stopwise.pipeline.stages.batch import Flags
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.definition import LOOKS
from stopwise.pipeline.stages.judge.looks import metric_plan, next_look, region, table_plan, take_look
from stopwise.pipeline.stages.readings import AGE, ARM, LAYOUT, LOOK, SEGMENTS

# Why the loop stops. After a REVIEW the entry has been folded. For the others it has yet to be.
DONE, REVIEW, NEW_STRANGER, NEW_SEGMENT, DAY_OVER, END_REACHED, REPEATED = range(7)
# A layout's row: its table's code, and for each metric the columns of its value, denominator and covariate.
LAYOUT_TABLE, LAYOUT_COLUMNS = range(2)

DAY = 86_400 * SECOND
_RATE_SPAN = 3 * DAY
_MISHAP_GROWTH = 1.1  # lost events and crossed units prompt a review when they have grown by this factor
_LARGE_CUT = 0.1  # as does one amount cut off, if it is this share of all the earlier ones
_UNKNOWN = -1


@kernel
def _find(codes: Floats, count: float, code: float, stride: int) -> int:
    for i in range(int(count)):
        if codes[i * stride] == code:
            return i
    return _UNKNOWN


@kernel
def _slot(names: Floats, code: float, most: int) -> int:
    """A name's place in a list, from 1. It is 0 if the list is full, and _UNKNOWN if the name can join it."""
    found = _find(names[1:], names[0], code, 1)
    return found + 1 if found >= 0 or names[0] >= most else _UNKNOWN


@kernel
def _phase(block: Floats, exposed: float) -> int:
    size = at.PHASE_ARMS + 2 * block[at.ARMS]
    for number in range(int(block[at.PHASES]) - 1, -1, -1):
        if region(block, block[at.PHASE_PLANS], number, size)[at.PHASE_START] <= exposed:
            return number
    return _UNKNOWN


@kernel
def _mishap(whole: Floats) -> bool:
    whole[at.FLAWED] = 1.0
    whole[at.MISHAPS] += 1.0
    if whole[at.MISHAPS] < whole[at.NEXT_MISHAP_REVIEW]:
        return False
    whole[at.NEXT_MISHAP_REVIEW] = whole[at.MISHAPS] * _MISHAP_GROWTH
    return True


@kernel
def _enter(block: Floats, plan: Floats, phase: int, own_phase: Floats, arm: int, time: float) -> bool:
    """Count a new unit in the test of its phase's split. Returns whether that has just failed."""
    progress, test = (
        block[int(plan[at.PROGRESS]) :],
        region(block, plan[at.SPLITS], phase, plan[at.SPLIT_SIZE]),
    )
    region(block, plan[at.USERS], arm, at.USERS_SIZE)[at.ENTERED] += 1.0
    progress[at.ALL_ENTERED] += 1.0
    test[int(own_phase[at.PHASE_ARMS + 2 * arm + 1])] += 1.0
    test[at.SPLIT_COUNT] += 1.0
    if test[at.SPLIT_COUNT] < test[at.NEXT_SPLIT_LOOK]:
        return False
    test[at.NEXT_SPLIT_LOOK] = next_look(test[at.SPLIT_COUNT])
    if not mismatch_due(block[int(own_phase[at.PHASE_TEST]) :], test[at.SPLIT_BODY :]):
        return False
    test[at.NEXT_SPLIT_LOOK], test[at.BROKE_AT] = math.inf, time
    progress[at.BROKEN] = block[int(block[at.WHOLE]) + at.FLAWED] = 1.0
    return True


@kernel
def _open(progress: Floats, users: Floats, time: float) -> None:
    progress[at.FIRST_OPENED] = min(progress[at.FIRST_OPENED], time)
    users[at.EXPOSED_AT] = max(users[at.EXPOSED_AT], time)
    if time > progress[at.NEWER_TIME] + _RATE_SPAN:
        progress[at.OLDER_TIME], progress[at.OLDER_COUNT] = progress[at.NEWER_TIME], progress[at.NEWER_COUNT]
        progress[at.NEWER_TIME], progress[at.NEWER_COUNT] = time, progress[at.ALL_ENTERED]


@kernel
def _flaws(block: Floats, metric: Floats, look: int, place: int) -> Floats:
    return region(block, metric[at.FLAWS], look * (at.FIRST_ARM + int(block[at.ARMS])) + place, at.FLAWS_SIZE)


@kernel
def _lose(block: Floats, table: int, layout: Floats, x: Floats, place: int) -> bool:
    """Note an event that was not counted. Returns whether a deciding metric lacks it."""
    matters = False
    for number in range(int(block[at.METRICS])):
        metric = metric_plan(block, number)
        column = int(layout[LAYOUT_COLUMNS + 3 * int(metric[at.NUMBER])])
        if metric[at.TABLE] != table or not column or not 0 < x[column] < math.inf:
            continue
        matters = matters or metric[at.ROLE] != at.WATCH
        for look in range(int(metric[at.LOOK_COUNT])):
            if int(x[LOOK]) >> look & 1:
                flaws = _flaws(block, metric, look, place)
                flaws[at.LOST] += 1.0
                flaws[at.LOST_WEIGHT] += x[column]
    return matters


@kernel
def _compare(
    p: Floats, cells: Floats, size: int, phase: Floats, arms: int, arm: int, x: tuple[float, float, float]
) -> None:
    """A unit of the control joins the comparison of every arm."""
    control = phase[at.PHASE_ARMS]
    for each in range(arm or 1, arm + 1 if arm else arms):
        share = phase[at.PHASE_ARMS + 2 * each]
        observe(p, cells[(each - 1) * size :], arm > 0, share / (share + control), x[0], x[1], x[2])


@kernel
def _clip(flaws: Floats, seen: Floats, value: float, kept: float, denominator: float) -> tuple[float, bool]:
    """The denominator, which shrinks with its value, and whether a large amount was cut off."""
    shrunk = denominator * kept / value if 0 <= kept / value < 1 else denominator
    large = abs(value - kept) > _LARGE_CUT * seen[at.ALL_CUT]
    flaws[at.CLIPPED] += 1.0
    flaws[at.CUT] += value - kept
    flaws[at.CUT_DENOMINATOR] += denominator - shrunk
    seen[at.ALL_CUT] += abs(value - kept)
    return shrunk, large


@kernel
def _see(seen: Floats, value: float, denominator: float) -> None:
    first = seen[at.COUNT] == 0
    seen[at.LEAST] = value if first else min(seen[at.LEAST], value)
    seen[at.GREATEST] = value if first else max(seen[at.GREATEST], value)
    seen[at.COUNT] += 1.0
    seen[at.DENOMINATORS] += denominator
    seen[at.GREATEST_DENOMINATOR] = max(seen[at.GREATEST_DENOMINATOR], denominator)


@kernel
def _segment_part(block: Floats, number: int, segments: Floats) -> int:
    """Where a unit's segment begins, for the field of that number. It is 0 if the field was not asked."""
    field = region(block, block[at.FIELD_PLANS], number, at.FIELD_PLAN)
    code = segments[int(field[at.FIELD_NUMBER])]
    if math.isnan(code):
        return 0
    slot = 0 if math.isinf(code) else _slot(field[at.SEGMENT_NAMES :], code, at.MOST_SEGMENTS)
    return _UNKNOWN if slot == _UNKNOWN else int(field[at.SEGMENT_PARTS + slot])


@kernel
def _read(
    block: Floats, table: int, layout: Floats, segments: Floats, x: Floats, phase: Floats, arm: int
) -> bool:
    """Fold a unit's values at one look. Returns whether a flaw among them calls for a review."""
    whole, arms, look, due = block[int(block[at.WHOLE]) :], int(block[at.ARMS]), int(x[LOOK]), False
    for number in range(int(block[at.METRICS])):
        metric = metric_plan(block, number)
        columns = layout[LAYOUT_COLUMNS + 3 * int(metric[at.NUMBER]) :]
        if metric[at.TABLE] != table or look >= metric[at.LOOK_COUNT] or not columns[0]:
            continue
        value, denominator = x[int(columns[0])], x[int(columns[1])] if columns[1] else 1.0
        covariate = x[int(columns[2])] if columns[2] and abs(x[int(columns[2])]) <= LARGEST else math.nan
        if value == math.inf or denominator == math.inf:  # the field is younger than the unit
            continue
        decides = metric[at.ROLE] != at.WATCH
        if not (abs(value) <= LARGEST and 0 <= denominator <= LARGEST):
            flaws = _flaws(block, metric, look, at.FIRST_ARM + arm)
            flaws[at.LOST] += 1.0
            flaws[at.LOST_WEIGHT] += 1.0
            due = (decides and _mishap(whole)) or due
            continue
        seen = region(block, metric[at.SEEN], look, at.SEEN_SIZE)
        if not math.isnan(metric[at.CAP]):
            cap = region(block, metric[at.CAPS], look, CAP_SIZE)
            value, denominator = capped(cap, metric[at.CAP], value, denominator)
        kept = min(max(value, metric[at.LOW]), metric[at.HIGH])
        if kept != value:
            flaws = _flaws(block, metric, look, at.FIRST_ARM + arm)
            denominator, large = _clip(flaws, seen, value, kept, denominator)
            if decides:
                whole[at.FLAWED], due = 1.0, due or large
        _see(seen, kept, denominator)
        p, size, unit = (
            block[int(metric[at.CONTRAST]) :],
            int(metric[at.CELL_SIZE]),
            (kept, denominator, covariate),
        )
        _compare(p, region(block, metric[at.CELLS], look * (arms - 1), size), size, phase, arms, arm, unit)
        for field in range(0 if look else int(block[at.FIELDS])):
            part = _segment_part(block, field, segments)
            if part:
                _compare(p, block[part + int(metric[at.IN_SEGMENT]) :], size, phase, arms, arm, unit)
    return due


@kernel
def _count_stranger(block: Floats, plan: Floats, name: float, flags: int) -> int:
    """For an exposure or a row whose arm is not in the split. An unlisted experiment has only such."""
    exposure = flags & (flag.OPENED | flag.ABSENT) > 0 and not flags & flag.CLOSED
    slot = _slot(plan[at.STRANGER_NAMES :], name, at.MOST_STRANGERS)
    if slot == _UNKNOWN:
        return NEW_STRANGER
    counts = region(block, plan[at.STRANGERS], slot, at.STRANGER_SIZE)
    counts[at.EXPOSURES] += exposure
    counts[at.STILL_OPEN] += 1.0 if flags & flag.OPENED else -1.0 if flags & flag.CLOSED else 0.0
    return DONE


@kernel
def _fold_entry(
    block: Floats, layout: Floats, segments: Floats, name: float, x: Floats, flags: int, time: float
) -> int:
    tables = block[int(block[at.TABLE_PLANS]) + at.TABLE_NAME :]
    table = _find(tables, block[at.TABLES], layout[LAYOUT_TABLE], at.TABLE_PLAN)
    if table == _UNKNOWN:
        return DONE
    plan, whole, look = table_plan(block, table), block[int(block[at.WHOLE]) :], int(x[LOOK])
    progress, due = block[int(plan[at.PROGRESS]) :], False
    arm = _find(block[int(block[at.ARM_NAMES]) :], block[at.ARMS], name, 1)
    if flags & flag.LOST:
        place = at.STRAYS if flags & flag.STRAY else at.FIRST_ARM + arm
        if not _lose(block, table, layout, x, place):
            return DONE
        if flags & flag.LATE:
            whole[at.LATE_SINCE] = min(whole[at.LATE_SINCE], time)
        return REVIEW if _mishap(whole) else DONE
    if not flags & (flag.OPENED | flag.CLOSED | flag.CROSSED | flag.ABSENT):
        return DONE

    exposed = time - x[AGE]
    phase = _phase(block, exposed)
    own_phase = region(block, block[at.PHASE_PLANS], max(phase, 0), at.PHASE_ARMS + 2 * block[at.ARMS])
    closes = flags & flag.CLOSED > 0 and look == 0
    if phase == _UNKNOWN and block[at.ARMS]:
        return DONE
    if (
        arm == _UNKNOWN
        or not own_phase[at.PHASE_ARMS + 2 * arm]
        or (flags & flag.ABSENT and flags & flag.NOTICE)
    ):
        counted = closes or (flags & (flag.OPENED | flag.ABSENT) > 0 and not flags & flag.CLOSED)
        return _count_stranger(block, plan, name, flags) if counted else DONE
    for field in range(int(block[at.FIELDS]) if closes else 0):
        if _segment_part(block, field, segments) == _UNKNOWN:
            return NEW_SEGMENT

    users = region(block, plan[at.USERS], arm, at.USERS_SIZE)
    if (flags & flag.UNPLACED > 0) != (progress[at.UNPLACED] > 0):
        progress[at.UNPLACED], whole[at.FLAWED], due = 1 - progress[at.UNPLACED], 1.0, True
    if flags & flag.OPENED:
        _open(progress, users, time)
        due = _enter(block, plan, phase, own_phase, arm, time) or due
    if closes:
        if exposed < progress[at.FIRST_OPENED]:  # it opened before the experiment was listed
            users[at.WAITING] = max(users[at.WAITING] - 1, 0.0)
            due = _enter(block, plan, phase, own_phase, arm, time) or due
        users[at.CLOSED] += 1.0
        users[at.CLOSED_CHANGED] += flags & flag.CROSSED > 0
    if flags & flag.CLOSED:
        due = _read(block, table, layout, segments, x, own_phase, arm) or due
        progress[at.READ + look] += 1.0
        if progress[at.READ + look] >= progress[at.NEXT_LOOK + look]:
            due = take_look(block, table, look) or due
    elif flags & flag.CROSSED:
        users[at.CHANGED if look else at.CROSSED] += 1.0
        due = (not look and _mishap(whole)) or due
    return REVIEW if due else DONE


@kernel
def survey(rows: Ints, values: Floats, flags: Flags, uses: NDArray[np.bool_]) -> bool:
    """Mark the labels that each of the first columns uses. Returns whether all that indexes is in range."""
    for i in range(len(rows)):
        for column in range(len(uses)):
            if not 0 <= values[i, column] < uses.shape[1]:
                return False
            uses[column, int(values[i, column])] = True
        if rows[i] < 0 or not 0 <= values[i, LOOK] < (1 << LOOKS if flags[i] & flag.LOST else LOOKS):
            return False
    return True


@kernel
def fold(
    pool: Floats,
    starts: Ints,
    key_rows: Ints,
    rows: Ints,
    values: Floats,
    times: Ints,
    flags: Flags,
    names: Floats,
    layouts: Floats,
    segments: Floats,
    daily: bool,
    start: int,
) -> tuple[int, int]:
    """Run from `start` until Python is needed. Returns where it stopped, and why.

    `key_rows` has each key's row in the pool, or -1 to pass over it. `names`, `layouts` and `segments` say
    what each label means. Without event time, all times are NEVER.
    """
    pool, values, layouts, segments = borrow(pool), borrow(values), borrow(layouts), borrow(segments)
    for i in range(start, len(rows)):
        row = key_rows[rows[i]]
        if row < 0:
            continue
        block, x, time, own = pool[starts[row] :], values[i], float(times[i]), int(flags[i])
        whole = block[int(block[at.WHOLE]) :]
        if own & flag.REPEATED:
            return i, REPEATED
        if not own & (flag.LOST | flag.REPEAT) and not whole[at.ENDED]:  # a lost event's time may be wild
            now = min(time, block[at.END])
            if daily and now >= whole[at.DAY_ENDS] > NEVER:
                return i, DAY_OVER
            if now > whole[at.TIME]:
                whole[at.TIME] = now
                if now >= whole[at.DAY_ENDS]:
                    whole[at.DAY_ENDS] = (math.floor(now / DAY) + 1) * float(DAY)
            whole[at.STARTED] = min(whole[at.STARTED], now - x[AGE])
        if time > block[at.END] or (time == block[at.END] and not own & flag.CLOSED):
            if whole[at.ENDED] or own & (flag.LOST | flag.REPEAT):
                continue
            return i, END_REACHED
        layout, segment = layouts[int(x[LAYOUT])], segments[int(x[SEGMENTS])]
        why = _fold_entry(block, layout, segment, names[int(x[ARM])], x, own, time)
        if why != DONE:
            return i, why
    return len(rows), DONE
