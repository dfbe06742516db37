"""Where an experiment keeps its numbers: one block of floats, which the compiled loop and Python both use.

A block is a plan, then the state, then a part for each segment. The plan follows from the definition and
is never stored. It tells the loop where each region of the state begins. Arm 0 is the control, and look 0
is the closed window.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stopwise.operators.contrasts import CAP_SIZE, SplitTest
from stopwise.operators.core import Floats
from stopwise.pipeline.stages.checks.blanks import BLANKS_SIZE
from stopwise.pipeline.stages.judge.definition import LOOKS, Definition, Measure, Table

MOST_SEGMENTS = 50  # values of one field. Later ones join those of no value.
MOST_STRANGERS = 20  # names of arms that are not in the split. Later ones are counted together.

# The plan begins with these. After the counts come the places of its lists, and of two regions of the state.
ARMS, PHASES, TABLES, METRICS, FIELDS, END = range(6)
ARM_NAMES, PHASE_PLANS, TABLE_PLANS, METRIC_PLANS, FIELD_PLANS, WHOLE, STANDING, _HEADER = range(6, 14)
# A phase's plan: its start, the place of its split test's parameters, and then a pair for each arm: its
# share, and the place of its count in that test.
PHASE_START, PHASE_TEST, PHASE_ARMS = range(3)
# A table's plan. It ends with a list of names: how many there are, and then each one's code.
TABLE_NAME, WINDOW, PROGRESS, USERS, SPLITS, SPLIT_SIZE, STRANGERS, STRANGER_NAMES = range(8)
TABLE_PLAN = STRANGER_NAMES + 1 + MOST_STRANGERS
# A metric's plan. NUMBER is its place among all the metrics of the file. A setting that it lacks is NaN.
NUMBER, TABLE, ROLE, GOOD, MARGIN, LOW, HIGH, CAP, LOOK_COUNT, CONTRAST, CELL_SIZE = range(11)
SEEN, CAPS, FLAWS, CELLS, TESTS, IN_SEGMENT, BLANKABLE, BLANKS, METRIC_PLAN = range(11, 20)
GOAL, GUARDRAIL, WATCH = range(3)
# A segment field's plan: its number, a list of names, and where the parts begin: that of the rest, and then
# each name's.
FIELD_NUMBER, SEGMENT_NAMES = range(2)
SEGMENT_PARTS = SEGMENT_NAMES + 1 + MOST_SEGMENTS
FIELD_PLAN = SEGMENT_PARTS + 1 + MOST_SEGMENTS

# The regions of the state.
# "whole": SPOILT_SINCE is the earliest closing of the units that have lost an event since the last review.
TIME, STARTED, ENDED, DAY_ENDS, FLAWED, MISHAPS, NEXT_MISHAP_REVIEW, SPOILT_SINCE, WHOLE_SIZE = range(9)
# "standing", for each arm: the rows of the verdict's table that its findings fit, those that no longer
# matter, and whether its verdict is another than `continue`.
FITS, SETTLED, DECIDED, STANDING_SIZE = range(4)
HARM, READY, EARLY_HARM, FLAT = 1, 2, 4, 8
# "progress", for each table. The units that had entered at two recent times tell the present rate.
FIRST_OPENED, UNPLACED, RECENTLY_UNPLACED, BROKEN, ALL_ENTERED = range(5)
OLDER_TIME, OLDER_COUNT, NEWER_TIME, NEWER_COUNT, READ = range(5, 10)
NEXT_LOOK, NEXT_REVIEW, PROGRESS_SIZE = READ + LOOKS, READ + 2 * LOOKS, READ + 3 * LOOKS
# "users", for each table and arm. WAITING units opened before the experiment was listed, and are still open.
ENTERED, CLOSED, WAITING, CROSSED, CHANGED, CLOSED_CHANGED, EXPOSED_AT, USERS_SIZE = range(8)
# "splits", for each table and phase, before the body of its test.
SPLIT_COUNT, NEXT_SPLIT_LOOK, BROKE_AT, SPLIT_BODY = range(4)
# "strangers", for each table and name.
EXPOSURES, STILL_OPEN, STRANGER_SIZE = range(3)
# "seen", for each metric and look, with the arms pooled.
COUNT, LEAST, GREATEST, DENOMINATORS, GREATEST_DENOMINATOR, ALL_CUT, SEEN_SIZE = range(7)
# "flaws", for each metric, look and arm. The strays and the losses of unknown arm come before the control.
# LATE counts the lost events that came after their look, and LONGEST_DELAY says by how long at most.
LOST, LOST_WEIGHT, LATE, LONGEST_DELAY, CLIPPED, CUT, CUT_DENOMINATOR, FLAWS_SIZE = range(8)
STRAYS, NO_ARM, FIRST_ARM = range(3)
# "blanks", for each metric, look, arm and each of its BLANKABLE fields, are the sums of checks/blanks.py.
# "tests", for each metric and arm but the control: the one-sided alphas, and each look's findings.
ALPHA_GOOD, ALPHA_HARM, FINDINGS = range(3)
TESTS_SIZE = FINDINGS + LOOKS
BETTER, WORSE, WITHIN_MARGIN, NO_GAIN = 1, 2, 4, 8

_ROLES = {"goal": GOAL, "guardrail": GUARDRAIL, "watch": WATCH}


def code(text: str) -> float:
    """What the loop knows a name by. It differs between processes, so it is never stored."""
    return float(hash(text) >> 11)


def codes(texts: Sequence[str]) -> Floats:
    return (np.fromiter(map(hash, texts), np.int64, len(texts)) >> 11).astype(np.float64)


class Region(NamedTuple):
    start: int
    shape: tuple[int, ...]

    def of(self, numbers: Floats) -> Floats:
        return numbers[self.start : self.start + math.prod(self.shape)].reshape(self.shape)


class _Regions(dict[Any, Region]):
    """One after another, from `size` on."""

    def __init__(self, size: int = 0) -> None:
        self.size = size

    def add(self, name: Any, *shape: int) -> int:
        self[name] = Region(self.size, shape)
        self.size += math.prod(shape)
        return self[name].start


class Layout:
    """`regions` are named by what they hold, and by the table or metric, so they outlive a new definition."""

    def __init__(self, definition: Definition) -> None:
        self._definition, arms = definition, len(definition.arms)
        self.split_tests = [_split_test(definition, phase.shares) for phase in definition.phases]
        regions = self.regions = _Regions(_HEADER)
        lists = {
            ARM_NAMES: regions.add("arm names", arms),
            PHASE_PLANS: regions.add("phases", len(definition.phases), PHASE_ARMS + 2 * arms),
            TABLE_PLANS: regions.add("tables", len(definition.tables), TABLE_PLAN),
            METRIC_PLANS: regions.add("metrics", len(definition.metrics), METRIC_PLAN),
            FIELD_PLANS: regions.add("fields", len(definition.segments), FIELD_PLAN),
        }
        parameters = {("split test", i): test.parameters() for i, test in enumerate(self.split_tests)}
        parameters |= {("contrast", i): list(m.contrast.parameters) for i, m in enumerate(definition.metrics)}
        for name, numbers in parameters.items():
            regions.add(name, len(numbers))

        self.plan = plan = np.zeros(regions.size)
        self.segment = _Regions()  # within a segment's part
        for name, numbers in parameters.items():
            regions[name].of(plan)[:] = numbers
        counted = definition.phases, definition.tables, definition.metrics, definition.segments
        plan[:END] = arms, *map(len, counted)
        plan[END] = math.inf if definition.end is None else definition.end
        plan[list(lists)] = list(lists.values())
        plan[WHOLE] = regions.add("whole", WHOLE_SIZE)
        plan[STANDING] = regions.add("standing", arms, STANDING_SIZE)
        regions["arm names"].of(plan)[:] = list(map(code, definition.arms))
        for i, own in enumerate(regions["phases"].of(plan)):
            self._plan_phase(i, own)
        for table, own in zip(definition.tables, regions["tables"].of(plan), strict=True):
            self._plan_table(table, own)
        for i, own in enumerate(regions["metrics"].of(plan)):
            self._plan_metric(definition.metrics[i], regions["contrast", i].start, own)

    def _plan_phase(self, number: int, own: Floats) -> None:
        phase, test = self._definition.phases[number], self.split_tests[number]
        own[:PHASE_ARMS] = phase.start, self.regions["split test", number].start
        own[PHASE_ARMS::2] = phase.shares
        first_count = SPLIT_BODY + test.state_size - len(test.arms)
        own[PHASE_ARMS + 1 :: 2] = first_count + np.cumsum(np.array(phase.shares) > 0) - 1

    def _plan_table(self, table: Table, own: Floats) -> None:
        add, name, arms = self.regions.add, table.identity, len(self._definition.arms)
        own[TABLE_NAME], own[WINDOW] = code(name), table.window or math.inf
        own[PROGRESS] = add(("progress", name), PROGRESS_SIZE)
        own[USERS] = add(("users", name), arms, USERS_SIZE)
        own[SPLIT_SIZE] = size = SPLIT_BODY + max((test.state_size for test in self.split_tests), default=0)
        own[SPLITS] = add(("splits", name), len(self.split_tests), size)
        own[STRANGERS] = add(("strangers", name), 1 + MOST_STRANGERS, STRANGER_SIZE)

    def _plan_metric(self, metric: Measure, contrast: int, own: Floats) -> None:
        add, name, arms = self.regions.add, metric.name, len(self._definition.arms)
        looks, size = self._definition.looks(metric), metric.contrast.size
        own[TABLE] = self._definition.tables.index(self._definition.table_of(metric))
        own[ROLE], own[GOOD], own[LOOK_COUNT] = _ROLES[metric.role], metric.good, looks
        own[MARGIN] = math.nan if metric.margin is None else metric.margin
        own[CAP] = math.nan if metric.cap is None else metric.cap
        own[LOW], own[HIGH] = metric.bounds or (-math.inf, math.inf)
        own[CONTRAST], own[CELL_SIZE] = contrast, size
        own[SEEN] = add(("seen", name), looks, SEEN_SIZE)
        own[CAPS] = add(("caps", name), looks, 0 if metric.cap is None else CAP_SIZE)
        own[FLAWS] = add(("flaws", name), looks, FIRST_ARM + arms, FLAWS_SIZE)
        own[BLANKABLE] = len(metric.blankable)
        own[BLANKS] = add(("blanks", name), looks, arms, len(metric.blankable), BLANKS_SIZE)
        own[CELLS] = add(("cells", name), looks, arms - 1, size)
        own[TESTS] = add(("tests", name), arms - 1, TESTS_SIZE)
        own[IN_SEGMENT] = self.segment.add(name, arms - 1, size)


def _split_test(definition: Definition, shares: tuple[float, ...]) -> SplitTest:
    """Of the arms that have a share. The phases divide its alpha."""
    live = {arm: share for arm, share in zip(definition.arms, shares, strict=True) if share}
    alpha = definition.split_alpha / len(definition.phases)
    return SplitTest(
        arms=tuple(live), shares=tuple(live.values()), alpha=alpha, tolerance=definition.split_tolerance
    )


layout_of = lru_cache(maxsize=2048)(Layout)
