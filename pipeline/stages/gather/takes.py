"""What both tables share: how a field sums its events, and the layout of what the tables give out."""

import math
from typing import NamedTuple

import numpy as np

from stopwise.operators.core import Floats, Ints, kernel
from stopwise.pipeline.clock import FOREVER
from stopwise.pipeline.config.sources import RowField, Source

SUM, MEAN, MIN, MAX, FIRST, LAST, INCREASE = range(7)
# Route has turned each event into 0 or 1 for `any` and `count`.
_OPERATIONS = {"any": MAX, "count": SUM, "sum": SUM, "mean": MEAN}
_OPERATIONS |= {"min": MIN, "max": MAX, "first": FIRST, "last": LAST, "increase": INCREASE}
# How many sums a field has, if not one. A counter has its rise, and then its latest reading with its time.
_SIZES = {"mean": 2, "increase": 3}

# A plan has one row for each field. PLACE is where its sums start. It takes events that come from AFTER to
# WITHIN the exposure. LEADER is the field that it follows, or -1, and GATE is explained in funnels.py.
# TALLY is the place of its tally of blanks, or -1. The tallies are the last of the sums.
OPERATION, PLACE, AFTER, WITHIN, BEFORE, IS_ANY, TRUE_OR_FALSE, LEADER, GATE, TALLY = range(10)

# A table gives out changes, as the rows of an int64 matrix. KIND holds the flags of a batch. The two masks
# have a bit for each field. START is when the unit or period began. SUMS starts the bits of the sums and, for
# a unit, of the numbers that it keeps.
TIME, KIND, GROUP, ID, CONVERTED, REFUSED, START, SCOPE, SUMS = range(9)
# The low bits of SCOPE are the number of a row's look, or a mask of the looks that lack a lost event. The
# others say who must not see the change, that its unit has changed arm across a phase, and that an
# experiment has ended.
NOT_FOR_MONITORS, NOT_FOR_EXPERIMENTS, MOVED, AT_THE_END = 16, 32, 64, 128

# Why a kernel has returned.
DONE, OUTPUT_FULL, TABLE_FULL = range(3)
# What it says of an entry that it could not count.
COUNTED, TOO_LATE, NO_ROOM = range(3)


class Plan(NamedTuple):
    fields: Ints
    size: int  # of all sums
    before_size: int  # of those of the fields with `before`, which come first
    tallies: dict[str, int]  # by field, its place


def make_plan(source: Source) -> Plan:
    fields, names = np.zeros((len(source.fields), TALLY + 1), np.int64), list(source.fields)
    size = before_size = 0
    for j, field in sorted(enumerate(source.fields.values()), key=lambda pair: not pair[1].before):
        ages = field.after, field.within or source.window or FOREVER, field.before
        kind = field.take == "any", field.take == "any" or field.of_condition
        funnel = names.index(field.following) if field.following else -1, size + _size(field) - 1
        fields[j] = _OPERATIONS[field.take], size, *ages, *kind, *funnel, -1
        size += _size(field)
        before_size = size if field.before else before_size
    tallies = {each.name: place for place, each in enumerate(source.blankable(names), size)}
    fields[list(map(names.index, tallies)), TALLY] = list(tallies.values())
    return Plan(fields, size + len(tallies), before_size, tallies)


def _size(field: RowField) -> int:
    return _SIZES.get(field.take, 1) + bool(field.following)


def sum_places(old: Source, new: Source) -> list[int]:
    """Where each sum of a table lies once it has more fields."""
    before, after = (
        dict(zip(each.fields, make_plan(each).fields[:, PLACE].tolist(), strict=True)) for each in (old, new)
    )
    places = [
        after[name] + k
        for name in sorted(before, key=before.__getitem__)
        for k in range(_size(old.fields[name]))
    ]
    return places + list(map(make_plan(new).tallies.__getitem__, make_plan(old).tallies))


@kernel
def accumulate(operation: int, sums: Floats, row: int, at: int, value: float) -> None:
    """Sums start as NaN, which stands for no events."""
    old = sums[row, at]
    if math.isnan(old):
        sums[row, at] = value
        if operation == MEAN:
            sums[row, at + 1] = 1.0
    elif operation in (SUM, MEAN):
        sums[row, at] = old + value
        if operation == MEAN:
            sums[row, at + 1] += 1.0
    elif operation == LAST or (operation == MIN and value < old) or (operation == MAX and value > old):
        sums[row, at] = value


@kernel
def read_counter(sums: Floats, row: int, at: int, value: float, time: float) -> None:
    """A fall is a restart from 0, unless the reading is no newer than the latest. The first adds nothing."""
    latest, read_at = sums[row, at + 1], sums[row, at + 2]
    if time < read_at or (time == read_at and value < latest):
        return
    if not math.isnan(latest):
        accumulate(SUM, sums, row, at, value - latest if value >= latest else value)
    sums[row, at + 1], sums[row, at + 2] = value, time


@kernel
def keep_counters(plan: Ints, closed: Ints, opened: Ints) -> None:
    """Carry each counter's latest reading from one period's sums to the next's."""
    for j in range(len(plan)):
        if plan[j, OPERATION] == INCREASE:
            at = plan[j, PLACE]
            opened[at + 1], opened[at + 2] = closed[at + 1], closed[at + 2]


def field_values(source: Source, plan: Plan, sums: Floats) -> dict[str, Floats]:
    """The value of each field, with NaN where it is absent."""
    values = {}
    for (name, field), at in zip(source.fields.items(), plan.fields[:, PLACE].tolist(), strict=True):
        found = sums[:, at] / sums[:, at + 1] if field.take == "mean" else sums[:, at]
        values[name] = np.where(np.isnan(found), field.default, found)
    return values
