"""A look: test the deciding metrics at their thresholds, and find the rows of the verdict's table that fit.

These kernels know nothing of flawed data. They only tell when Python must review a verdict.
"""

import math

from stopwise.operators.contrasts import shows
from stopwise.operators.core import Floats, kernel
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.layout import BETTER, NO_GAIN, WITHIN_MARGIN, WORSE

# A look comes when the units have grown by a hundredth, or by this many if that is more.
_GROWTH, _FEWEST = 0.01, 10.0
# While data is flawed, a verdict is also reviewed whenever the units have grown by this factor.
_REVIEW_GROWTH = 1.2


@kernel
def region(block: Floats, place: float, number: int, size: float) -> Floats:
    """From the item of that number on, in the list that begins at `place`."""
    return block[int(place) + number * int(size) :]


@kernel
def metric_plan(block: Floats, number: int) -> Floats:
    return region(block, block[at.METRIC_PLANS], number, at.METRIC_PLAN)


@kernel
def table_plan(block: Floats, number: int) -> Floats:
    return region(block, block[at.TABLE_PLANS], number, at.TABLE_PLAN)


@kernel
def next_look(count: float) -> float:
    return count + max(_FEWEST, count * _GROWTH)


@kernel
def dilution(control: Floats, arm: Floats) -> float:
    """The share of the effect that units who changed arm can hide. Each arm's own share of them counts."""
    hidden = control[at.CLOSED_CHANGED] / max(control[at.CLOSED], 1.0)
    return float(min(hidden + arm[at.CLOSED_CHANGED] / max(arm[at.CLOSED], 1.0), 1.0))


@kernel
def _findings(metric: Floats, p: Floats, cell: Floats, tests: Floats, look: int, diluted: float) -> int:
    good, margin = int(metric[at.GOOD]), metric[at.MARGIN]
    allowed = margin if metric[at.ROLE] == at.GUARDRAIL and not math.isnan(margin) else 0.0
    harm = -math.log(tests[at.ALPHA_HARM] / (3 if look else 1))
    if shows(p, cell, -good, -good * allowed, 0.0, harm):
        return WORSE
    if look:
        return 0
    threshold = -math.log(tests[at.ALPHA_GOOD])
    found = BETTER if shows(p, cell, good, 0.0, 0.0, threshold) else 0
    if math.isnan(margin):
        return found
    margin *= 1 - diluted
    if found or shows(p, cell, good, -good * margin, 0.0, threshold):
        found |= WITHIN_MARGIN
        if metric[at.ROLE] == at.GOAL and shows(p, cell, -good, good * margin, 0.0, harm):
            found |= NO_GAIN
    return found


@kernel
def _fits(block: Floats, arm: int) -> int:
    fits, better, blocked, goals, level = 0, False, False, 0, 0
    for number in range(int(block[at.METRICS])):
        metric = metric_plan(block, number)
        findings = region(block, metric[at.TESTS], arm - 1, at.TESTS_SIZE)[at.FINDINGS :]
        closed, early = int(findings[0]), findings[1] + findings[2] + findings[3] > 0
        fits |= (at.HARM if closed & WORSE else 0) | (at.EARLY_HARM if early else 0)
        if metric[at.ROLE] == at.GOAL:
            better = better or closed & BETTER > 0
            goals, level = goals + 1, level + (1 if closed & NO_GAIN else 0)
        elif metric[at.ROLE] == at.GUARDRAIL:
            blocked = blocked or early or not (math.isnan(metric[at.MARGIN]) or closed & WITHIN_MARGIN > 0)
    return fits | (at.READY if better and not blocked else 0) | (at.FLAT if 0 < goals == level else 0)


@kernel
def take_look(block: Floats, table: int, look: int) -> bool:
    """Test one table's metrics at one horizon. Returns whether a verdict may have changed."""
    plan, whole, arms = table_plan(block, table), block[int(block[at.WHOLE]) :], int(block[at.ARMS])
    progress, control = block[int(plan[at.PROGRESS]) :], block[int(plan[at.USERS]) :]
    read = progress[at.READ + look]
    progress[at.NEXT_LOOK + look] = next_look(read)
    # Of the early looks the first has the most units, so it alone prompts reviews.
    overdue = whole[at.FLAWED] > 0 and look < 2 and read >= progress[at.NEXT_REVIEW + look]
    if overdue:
        progress[at.NEXT_REVIEW + look] = read * _REVIEW_GROWTH
    due = False
    for arm in range(1, arms):
        diluted, changed = dilution(control, control[arm * at.USERS_SIZE :]), False
        for number in range(int(block[at.METRICS])):
            metric = metric_plan(block, number)
            if metric[at.TABLE] != table or metric[at.ROLE] == at.WATCH or look >= metric[at.LOOK_COUNT]:
                continue
            cell = region(block, metric[at.CELLS], look * (arms - 1) + arm - 1, metric[at.CELL_SIZE])
            tests = region(block, metric[at.TESTS], arm - 1, at.TESTS_SIZE)
            found = _findings(metric, block[int(metric[at.CONTRAST]) :], cell, tests, look, diluted)
            changed = changed or found != tests[at.FINDINGS + look]
            tests[at.FINDINGS + look] = found
        standing = region(block, block[at.STANDING], arm, at.STANDING_SIZE)
        if changed:
            fits = _fits(block, arm)
            due = due or (fits ^ int(standing[at.FITS])) & ~int(standing[at.SETTLED]) > 0
            # Without event time, a later finding may contradict a decision.
            due = due or (standing[at.DECIDED] > 0 and whole[at.TIME] == NEVER)
            standing[at.FITS] = fits
        due = due or (overdue and standing[at.DECIDED] > 0)
    return due
