"""A look: test the deciding metrics at their thresholds, and find the rows of the verdict's table that fit.

These kernels know nothing of flawed data. They only tell when Python must review a verdict.
"""

import math

from stopwise.operators.contrasts import shows
from stopwise.operators.core import Floats, kernel
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.layout import BETTER, NO_GAIN, WITHIN_MARGIN, WORSE
from stopwise.pipeline.stages.judge.places import item

# A look comes when the units have grown by a hundredth, or by this many if that is more.
_GROWTH, _FEWEST = 0.01, 10.0
# While data is flawed, a verdict is also reviewed whenever the units have grown by this factor.
_REVIEW_GROWTH = 1.2
# Evidence hovers about a threshold that it has just reached. So that `early_harm` and `flat` do not come and
# go with it, their findings stand while the log evidence keeps this share of the threshold.
TO_KEEP = 0.5


@kernel
def next_look(count: float) -> float:
    return count + max(_FEWEST, count * _GROWTH)


@kernel
def dilution(block: Floats, users: int, arm: int) -> float:
    """The share of the effect that units who changed arm can hide. Each side's own share of them counts."""
    hidden = 0.0
    for own in (users, users + arm * at.USERS_SIZE):
        hidden += block[own + at.CLOSED_CHANGED] / max(block[own + at.CLOSED], 1.0)
    return float(min(hidden, 1.0))


@kernel
def _findings(block: Floats, metric: int, arm: int, look: int, diluted: float) -> int:
    tests, good = item(block, metric + at.TESTS, arm - 1, at.TESTS_SIZE), int(block[metric + at.GOOD])
    number = look * (int(block[at.ARMS]) - 1) + arm - 1
    cell = block[item(block, metric + at.CELLS, number, int(block[metric + at.CELL_SIZE])) :]
    p, role, margin = (
        block[int(block[metric + at.CONTRAST]) :],
        block[metric + at.ROLE],
        block[metric + at.MARGIN],
    )
    allowed = margin if role == at.GUARDRAIL and not math.isnan(margin) else 0.0
    harm = -math.log(block[tests + at.ALPHA_HARM] / (3 if look else 1))
    kept = TO_KEEP if int(block[tests + at.FINDINGS + look]) & (WORSE if look else NO_GAIN) else 1.0
    if shows(p, cell, -good, -good * allowed, 0.0, harm * kept if look else harm):
        return WORSE
    if look:
        return 0
    threshold = -math.log(block[tests + at.ALPHA_GOOD])
    found = BETTER if shows(p, cell, good, 0.0, 0.0, threshold) else 0
    if math.isnan(margin):
        return found
    margin *= 1 - diluted
    if found or shows(p, cell, good, -good * margin, 0.0, threshold * kept):
        found |= WITHIN_MARGIN
        if role == at.GOAL and shows(p, cell, -good, good * margin, 0.0, harm * kept):
            found |= NO_GAIN
    return found


@kernel
def _fits(block: Floats, arm: int) -> int:
    fits, better, blocked, goals, level = 0, False, False, 0, 0
    for number in range(int(block[at.METRICS])):
        metric = item(block, at.METRIC_PLANS, number, at.METRIC_PLAN)
        findings = item(block, metric + at.TESTS, arm - 1, at.TESTS_SIZE) + at.FINDINGS
        closed, early = (
            int(block[findings]),
            block[findings + 1] + block[findings + 2] + block[findings + 3] > 0,
        )
        fits |= (at.HARM if closed & WORSE else 0) | (at.EARLY_HARM if early else 0)
        if block[metric + at.ROLE] == at.GOAL:
            better = better or closed & BETTER > 0
            goals, level = goals + 1, level + (1 if closed & NO_GAIN else 0)
        elif block[metric + at.ROLE] == at.GUARDRAIL:
            within = math.isnan(block[metric + at.MARGIN]) or closed & WITHIN_MARGIN > 0
            blocked = blocked or early or not within
    return fits | (at.READY if better and not blocked else 0) | (at.FLAT if 0 < goals == level else 0)


@kernel
def take_look(block: Floats, table: int, look: int) -> bool:
    """Test one table's metrics at one horizon. Returns whether a verdict may have changed."""
    plan, whole = item(block, at.TABLE_PLANS, table, at.TABLE_PLAN), int(block[at.WHOLE])
    progress = int(block[plan + at.PROGRESS])
    read = block[progress + at.READ + look]
    block[progress + at.NEXT_LOOK + look] = next_look(read)
    # Of the early looks the first has the most units, so it alone prompts reviews.
    overdue = block[whole + at.FLAWED] > 0 and look < 2 and read >= block[progress + at.NEXT_REVIEW + look]
    if overdue:
        block[progress + at.NEXT_REVIEW + look] = read * _REVIEW_GROWTH
    due = False
    for arm in range(1, int(block[at.ARMS])):
        diluted, changed = dilution(block, int(block[plan + at.USERS]), arm), False
        for number in range(int(block[at.METRICS])):
            metric = item(block, at.METRIC_PLANS, number, at.METRIC_PLAN)
            decides = block[metric + at.ROLE] != at.WATCH
            if decides and block[metric + at.TABLE] == table and look < block[metric + at.LOOK_COUNT]:
                findings = item(block, metric + at.TESTS, arm - 1, at.TESTS_SIZE) + at.FINDINGS + look
                found = _findings(block, metric, arm, look, diluted)
                changed, block[findings] = changed or found != block[findings], found
        standing = item(block, at.STANDING, arm, at.STANDING_SIZE)
        decided = block[standing + at.DECIDED] > 0
        if changed:
            fits = _fits(block, arm)
            due = due or (fits ^ int(block[standing + at.FITS])) & ~int(block[standing + at.SETTLED]) > 0
            # Without event time, a later finding may contradict a decision.
            due = due or (decided and block[whole + at.TIME] == NEVER)
            block[standing + at.FITS] = fits
        due = due or (overdue and decided)
    return due
