"""What the loop does with one unit: count it as it enters, fold its values, and note its flaws."""

import math

from stopwise.operators.contrasts import CAP_SIZE, capped, mismatch_due, observe
from stopwise.operators.core import LARGEST, Floats, kernel
from stopwise.pipeline.clock import SECOND
from stopwise.pipeline.stages.checks.blanks import BLANKS_SIZE, add_unit
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.looks import next_look
from stopwise.pipeline.stages.judge.places import item, phase_plan, segment_part
from stopwise.pipeline.stages.readings import AGE, EARLY_LOOKS, LOOK

# A layout's row: its table's code, and for each metric the columns of its value, denominator and covariate,
# and where the rest of the row lists the columns of its tallies of blanks.
LAYOUT_TABLE, LAYOUT_COLUMNS = range(2)
PER_METRIC = 4

_DIVISORS = (1, *EARLY_LOOKS)
_RATE_SPAN = 3 * 86_400 * SECOND
_RECENT_ENTRIES = 64
_MISHAP_GROWTH = 1.1  # lost events and crossed units prompt a review when they have grown by this factor
_LARGE_CUT = 0.1  # as does one amount cut off, if it is this share of all the earlier ones


@kernel
def note_mishap(block: Floats) -> bool:
    """Returns whether a review is due."""
    whole = int(block[at.WHOLE])
    block[whole + at.FLAWED] = 1.0
    block[whole + at.MISHAPS] += 1.0
    if block[whole + at.MISHAPS] < block[whole + at.NEXT_MISHAP_REVIEW]:
        return False
    block[whole + at.NEXT_MISHAP_REVIEW] = block[whole + at.MISHAPS] * _MISHAP_GROWTH
    return True


@kernel
def note_unplaced(block: Floats, progress: int, unplaced: bool) -> bool:
    """Follow whether the table has too many events without an id or time. Returns whether that has changed.

    Each shard says so of its own events. Near the limit they disagree, so it goes by most recent entries.
    """
    recently = block[progress + at.RECENTLY_UNPLACED]
    recently += ((1.0 if unplaced else 0.0) - recently) / _RECENT_ENTRIES
    block[progress + at.RECENTLY_UNPLACED] = recently if recently > 1e-3 else 0.0
    before = block[progress + at.UNPLACED] > 0
    if before == (recently > (0.05 if before else 0.5)):
        return False
    block[progress + at.UNPLACED], block[int(block[at.WHOLE]) + at.FLAWED] = 0.0 if before else 1.0, 1.0
    return True


@kernel
def note_opening(block: Floats, progress: int, users: int, time: float) -> None:
    block[progress + at.FIRST_OPENED] = min(block[progress + at.FIRST_OPENED], time)
    block[users + at.EXPOSED_AT] = max(block[users + at.EXPOSED_AT], time)
    if time > block[progress + at.NEWER_TIME] + _RATE_SPAN:
        block[progress + at.OLDER_TIME] = block[progress + at.NEWER_TIME]
        block[progress + at.OLDER_COUNT] = block[progress + at.NEWER_COUNT]
        block[progress + at.NEWER_TIME] = time
        block[progress + at.NEWER_COUNT] = block[progress + at.ALL_ENTERED]


@kernel
def enter(block: Floats, table: int, phase: int, arm: int, time: float) -> bool:
    """Count a new unit in the test of its phase's split. Returns whether that has just failed."""
    progress, plan = int(block[table + at.PROGRESS]), phase_plan(block, phase)
    test = item(block, table + at.SPLITS, phase, int(block[table + at.SPLIT_SIZE]))
    block[item(block, table + at.USERS, arm, at.USERS_SIZE) + at.ENTERED] += 1.0
    block[progress + at.ALL_ENTERED] += 1.0
    block[test + int(block[plan + at.PHASE_ARMS + 2 * arm + 1])] += 1.0
    block[test + at.SPLIT_COUNT] += 1.0
    if block[test + at.SPLIT_COUNT] < block[test + at.NEXT_SPLIT_LOOK]:
        return False
    block[test + at.NEXT_SPLIT_LOOK] = next_look(block[test + at.SPLIT_COUNT])
    if not mismatch_due(block[int(block[plan + at.PHASE_TEST]) :], block[test + at.SPLIT_BODY :]):
        return False
    block[test + at.NEXT_SPLIT_LOOK], block[test + at.BROKE_AT] = math.inf, time
    block[progress + at.BROKEN] = block[int(block[at.WHOLE]) + at.FLAWED] = 1.0
    return True


@kernel
def _flaws(block: Floats, metric: int, look: int, place: int) -> int:
    return item(block, metric + at.FLAWS, look * (at.FIRST_ARM + int(block[at.ARMS])) + place, at.FLAWS_SIZE)


@kernel
def lose(block: Floats, table: int, layout: Floats, x: Floats, place: int) -> bool:
    """Note an event that was not counted. Returns whether a deciding metric lacks it."""
    matters, window = False, block[item(block, at.TABLE_PLANS, table, at.TABLE_PLAN) + at.WINDOW]
    for number in range(int(block[at.METRICS])):
        metric = item(block, at.METRIC_PLANS, number, at.METRIC_PLAN)
        column = int(layout[LAYOUT_COLUMNS + PER_METRIC * int(block[metric + at.NUMBER])])
        if block[metric + at.TABLE] != table or not column or not 0 < x[column] < math.inf:
            continue
        matters = matters or block[metric + at.ROLE] != at.WATCH
        for look in range(int(block[metric + at.LOOK_COUNT])):
            if int(x[LOOK]) >> look & 1:
                flaws = _flaws(block, metric, look, place)
                block[flaws + at.LOST] += 1.0
                block[flaws + at.LOST_WEIGHT] += x[column]
                delay = x[AGE] - window / _DIVISORS[look]
                block[flaws + at.LATE] += 1.0 if delay > 0 else 0.0
                block[flaws + at.LONGEST_DELAY] = max(block[flaws + at.LONGEST_DELAY], delay)
    return matters


@kernel
def _clip(block: Floats, flaws: int, seen: int, value: float, kept: float, denominator: float) -> float:
    """Returns the denominator, which shrinks with its value."""
    shrunk = denominator * kept / value if value and 0 <= kept / value < 1 else denominator
    block[flaws + at.CLIPPED] += 1.0
    block[flaws + at.CUT] += value - kept
    block[flaws + at.CUT_DENOMINATOR] += denominator - shrunk
    block[seen + at.ALL_CUT] += abs(value - kept)
    return shrunk


@kernel
def _see(block: Floats, seen: int, value: float, denominator: float) -> None:
    first = block[seen + at.COUNT] == 0
    block[seen + at.LEAST] = value if first else min(block[seen + at.LEAST], value)
    block[seen + at.GREATEST] = value if first else max(block[seen + at.GREATEST], value)
    block[seen + at.COUNT] += 1.0
    block[seen + at.DENOMINATORS] += denominator
    block[seen + at.GREATEST_DENOMINATOR] = max(block[seen + at.GREATEST_DENOMINATOR], denominator)


@kernel
def read(
    block: Floats, table: int, layout: Floats, segments: Floats, x: Floats, phase: int, arm: int
) -> bool:
    """Fold a unit's values at one look. Returns whether a flaw among them calls for a review."""
    arms, look, shares, due = (
        int(block[at.ARMS]),
        int(x[LOOK]),
        phase_plan(block, phase) + at.PHASE_ARMS,
        False,
    )
    for number in range(int(block[at.METRICS])):
        metric = item(block, at.METRIC_PLANS, number, at.METRIC_PLAN)
        if look >= block[metric + at.LOOK_COUNT] or block[metric + at.TABLE] != table:
            continue
        columns = LAYOUT_COLUMNS + PER_METRIC * int(block[metric + at.NUMBER])
        value = x[int(layout[columns])] if layout[columns] else math.inf
        denominator = x[int(layout[columns + 1])] if layout[columns + 1] else 1.0
        covariate = x[int(layout[columns + 2])] if layout[columns + 2] else math.nan
        decides = block[metric + at.ROLE] != at.WATCH
        if not (abs(value) <= LARGEST and 0 <= denominator <= LARGEST):
            if value != math.inf and denominator != math.inf:  # else the field is younger than the unit
                flaws = _flaws(block, metric, look, at.FIRST_ARM + arm)
                block[flaws + at.LOST] += 1.0
                block[flaws + at.LOST_WEIGHT] += 1.0
                due = (decides and note_mishap(block)) or due
            continue
        fields = int(block[metric + at.BLANKABLE])
        for field in range(fields):
            column = int(layout[int(layout[columns + 3]) + field])
            sums = item(block, metric + at.BLANKS, (look * arms + arm) * fields + field, BLANKS_SIZE)
            if column and add_unit(block, sums, x[column]):
                due = (decides and note_mishap(block)) or due
        if not math.isnan(block[metric + at.CAP]):
            cap = block[item(block, metric + at.CAPS, look, CAP_SIZE) :]
            value, denominator = capped(cap, block[metric + at.CAP], value, denominator)
        seen = item(block, metric + at.SEEN, look, at.SEEN_SIZE)
        kept = min(max(value, block[metric + at.LOW]), block[metric + at.HIGH])
        if kept != value:
            if decides:
                block[int(block[at.WHOLE]) + at.FLAWED] = 1.0
                due = due or abs(value - kept) > _LARGE_CUT * block[seen + at.ALL_CUT]
            flaws = _flaws(block, metric, look, at.FIRST_ARM + arm)
            denominator = _clip(block, flaws, seen, value, kept, denominator)
        _see(block, seen, kept, denominator)

        covariate = covariate if abs(covariate) <= LARGEST else math.nan
        p, size = block[int(block[metric + at.CONTRAST]) :], int(block[metric + at.CELL_SIZE])
        # First all units together, and then the unit's segment of each field that was asked.
        for field in range(-1, 0 if look else int(block[at.FIELDS])):
            cells = item(block, metric + at.CELLS, look * (arms - 1), size)
            if field >= 0:
                plan = item(block, at.FIELD_PLANS, field, at.FIELD_PLAN)
                code = segments[int(block[plan + at.FIELD_NUMBER])]
                if math.isnan(code):
                    continue
                cells = segment_part(block, plan, code) + int(block[metric + at.IN_SEGMENT])
            # A unit of the control joins the comparison of every arm.
            for each in range(arm or 1, arm + 1 if arm else arms):
                chance = block[shares + 2 * each] / (block[shares + 2 * each] + block[shares])
                observe(p, block[cells + (each - 1) * size :], arm > 0, chance, kept, denominator, covariate)
    return due
