"""Route's part in gathering: what each event means to a source.

An event gives an entry if it is an exposure, and another if it feeds any field. An exposure's key is its
group: a JSON list of the texts of the source's key, arm and kept fields. Its values are those kept as
numbers. The other entry has a value for each field, or NaN. Its key is "" for units, and the key for periods.
An event without a time gives the same entries marked UNPLACED, and also STRAY if it has no id or key. A table
of units only counts those. A LOST entry has infinity for each field that an uncounted event may have fed.

A value is BLANK where an event matches a blankable field, but lacks its value. See checks/blanks.py.

A batch's one label names its columns, since a table can gain fields while its entries are on their way.
"""

import zlib
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

import msgspec
import numpy as np

from stopwise.operators.core import LARGEST, Fault, Floats, Ints, Number
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.columns.column import Mask
from stopwise.pipeline.config.fields import path_of
from stopwise.pipeline.config.sources import RowField, Source
from stopwise.pipeline.stages import sorting
from stopwise.pipeline.stages.batch import OPENED, STRAY, UNPLACED, Batch, compact
from stopwise.pipeline.stages.fields import Fields, field_fault, without_text
from stopwise.pipeline.stages.selection import Selection, Times

_STEP_BITS = 6

# A NaN with bits of its own, so that all but the count of blanks take it for no value.
BLANK_BITS = 0x7FF8_0000_0000_0001
BLANK = np.int64(BLANK_BITS).view(np.float64)


class Columns(NamedTuple):
    fields: tuple[str, ...]
    keep: tuple[str, ...]

    @property
    def labels(self) -> list[str]:
        return [msgspec.json.encode(self).decode()]

    @property
    def width(self) -> int:
        return max(map(len, self))


def columns(source: Source) -> Columns:
    return Columns(tuple(source.fields), source.keep)


@lru_cache(64)
def read_columns(label: str) -> Columns:
    """Raises ValueError for other text."""
    return msgspec.json.decode(label, type=Columns)


def width(source: Source) -> int:
    return columns(source).width


def conformed(batch: Batch, given: Columns, source: Source) -> Batch:
    """With the columns of another definition of its table. Any values after those stay."""
    wanted, exposures = columns(source), opens(batch)
    values = np.full((len(batch.rows), wanted.width), np.nan)
    for chosen, old, new in ((~exposures, given.fields, wanted.fields), (exposures, given.keep, wanted.keep)):
        for name in set(old) & set(new):
            values[chosen, new.index(name)] = batch.values[chosen, old.index(name)]
    values = np.hstack([values, batch.values[:, given.width :]])
    return batch._replace(keys=regrouped(batch.keys, given, source), values=values, labels=wanted.labels)


def regrouped(groups: list[str], given: Columns, source: Source) -> list[str]:
    """With the kept fields of another definition of their table."""
    if given.keep == source.keep:
        return groups

    def regroup(text: str) -> str:
        parts = msgspec.json.decode(text, type=list[str | None])
        first = len(source.opening_paths) - len(source.keep)
        kept = dict(zip(given.keep, parts[first:], strict=True))
        return group_text([*parts[:first], *map(kept.get, source.keep)])

    return [text and regroup(text) for text in groups]


def group_text(parts: Sequence[str | None]) -> str:
    return msgspec.json.encode(parts).decode()


def select(
    source: Source, selection: Selection, times: Times, numeric: Collection[str], no_arm: str | None = None
) -> Batch:
    """`numeric` names the kept fields that some monitor reads as numbers. The arm `no_arm` exposes nobody."""
    fields = selection.fields
    selection.filter(source.where)
    exposed = _exposures(source, selection, no_arm)
    values = np.full((fields.events.size, width(source)), np.nan)
    feeds = np.zeros(fields.events.size, np.bool_)
    blanks, blankable = feeds.copy(), [each.name for each in source.blankable(source.fields)]
    for j, (name, field) in enumerate(source.fields.items()):
        column, matched = _values(field, selection)
        values[:, j], absent = column, np.isnan(column)
        feeds |= ~absent
        if name in blankable and (blank := matched & absent).any():
            values[blank, j] = BLANK
            blanks |= blank

    if source.is_units:
        hashes, nameless = fields.events.hashes(*source.id)
        ids = hashes.view(np.int64)
        feeds |= selection.chosen & ~nameless & bool(source.forget_after)  # any event keeps an id in memory
        own = selection.part(exposed | feeds)
        own.refuse(nameless, lambda i: _no_id(source, fields, i))
        rows, keys = np.zeros(len(feeds), np.int64), [""]
    else:
        nameless = without_text(fields.keys(source.key))
        feeds |= selection.chosen & ~nameless  # any event shows a key alive
        own = selection.part(feeds)
        for path in source.key:
            own.text(path)
        ids, (rows, keys) = None, fields.keys(source.key)  # type: ignore[assignment]
    wanted = exposed | ~np.isnan(values).all(axis=1) if nameless.any() or times.faults else None
    own.require_times(times)
    unplaced = None if wanted is None else wanted & ~own.chosen
    passed = own.chosen if unplaced is None else own.chosen | unplaced
    feeds &= passed
    exposed &= passed
    if blanks.any():  # one without an id or a time is not refused, since it would have added nothing
        feeds |= blanks & ~nameless & (times.values > NEVER)

    # A refused event adds to no field, and its unit or period learns which it would have fed.
    refused = np.fromiter(selection.faults, np.int64, len(selection.faults))
    values[refused] = np.where(np.isnan(values[refused]), np.nan, np.inf)
    positions = np.flatnonzero(feeds)
    rows, values, flags = rows[positions], values.take(positions, axis=0), None
    if exposed.any():
        first = np.flatnonzero(exposed)
        groups, texts, kept = _groups(source, fields, first, numeric)
        flags = np.repeat(np.array([OPENED, 0], np.uint16), [len(first), len(positions)])
        rows, keys = np.concatenate([groups + 1, rows]), [*keys, *texts]
        positions, values = np.concatenate([first, positions]), np.concatenate([kept, values])
        order = np.argsort(positions, kind="stable")  # hosts tell repeats by the order of the input
        rows, values, flags, positions = (
            rows[order],
            values.take(order, axis=0),
            flags[order],
            positions[order],
        )
    if unplaced is not None:
        marks = unplaced * np.uint16(UNPLACED) | nameless * np.uint16(STRAY)
        flags = marks[positions] | (np.uint16(0) if flags is None else flags)
    rows, keys = compact(rows, keys)
    labels = columns(source).labels
    found = Batch(
        source.name, source.revision, keys, rows, values, labels, positions, times.values[positions], flags
    )
    return found._replace(ids=None if ids is None else ids[positions])


def placed(batch: Batch) -> Batch:
    """Without the entries that are UNPLACED."""
    return batch if batch.flags is None else batch.take(batch.flags & UNPLACED == 0)


def with_ties(batch: Batch, source: Source) -> Batch:
    """Entries of one moment are ordered by a hash of all that they hold, which is the same in every host.

    The steps of a funnel keep their order, since many logs have only whole seconds or dates.
    """
    ranks = np.where(opens(batch), sorting.OPENING, sorting.EVENT)
    ids = [] if batch.ids is None else [batch.ids]
    ties = sorting.ties(ranks, *ids, text_hashes(batch.keys)[batch.rows], *batch.values.T)
    if leaders := source.funnel_steps:
        steps = np.full(len(ties), (1 << _STEP_BITS) - 1)
        for j, (name, field) in enumerate(source.fields.items()):
            if name in leaders:
                values = batch.values[:, j]
                leads = values > 0 if field.take == "any" or field.of_condition else ~np.isnan(values)
                steps[leads] = np.minimum(steps[leads], leaders[name])
        ties = ranks | steps * (sorting.OPENING >> _STEP_BITS) | ties % sorting.OPENING >> _STEP_BITS
    return batch._replace(ties=ties)


def opens(batch: Batch) -> Mask:
    return np.zeros(len(batch.rows), np.bool_) if batch.flags is None else batch.flags & OPENED > 0


def without_place(batch: Batch) -> Mask:
    return np.zeros(len(batch.rows), np.bool_) if batch.flags is None else batch.flags & UNPLACED > 0


def text_hashes(texts: list[str]) -> Ints:
    return np.fromiter(map(zlib.crc32, map(str.encode, texts)), np.int64, len(texts))


def _exposures(source: Source, selection: Selection, no_arm: str | None) -> Mask:
    if not source.is_units:
        return np.zeros(len(selection.chosen), np.bool_)
    own, needed = selection.part(selection.chosen), source.opening_paths[: len(source.key) + bool(source.arm)]
    own.filter(source.exposure)
    for path in needed:
        if not source.exposure:
            own.chosen &= ~selection.fields.events.field(path).absent
    for path in needed:
        own.text(path)
    if no_arm and source.arm and no_arm in (arms := selection.fields.keys((source.arm,))).distinct:
        own.chosen &= np.array([each != no_arm for each in arms.distinct])[arms.codes]
    return own.chosen


def _values(field: RowField, selection: Selection) -> tuple[Floats, Mask]:
    """NaN where an event adds nothing to the field, and infinity where it is refused. And which match."""
    own, value = selection.part(selection.chosen), field.value
    own.filter(field.where)
    if value is None:
        return np.where(own.chosen, 1.0, np.nan), own.chosen
    if field.take == "count" and not field.of_condition:
        absent = selection.fields.events.field(path_of(value)).absent
        return np.where(own.chosen & ~absent, 1.0, np.nan), own.chosen
    matched = own.chosen.copy()
    least = 0.0 if field.take == "increase" else -LARGEST
    numbers = own.numbers(Number("", (least, LARGEST), optional=True), (value,))[:, 0]
    if field.take == "any":
        numbers = np.where(np.isnan(numbers), np.nan, numbers != 0)
    uncounted = np.where(matched & ~own.chosen, np.inf, np.nan)
    return np.where(own.chosen & ~np.isnan(numbers), numbers + 0.0, uncounted), matched


def _no_id(source: Source, fields: Fields, i: int) -> Fault:
    for path in source.id:
        if (value := fields.events.column(path)[i]) not in (None, ""):
            return field_fault(path, value, "text")
    return Fault("missing_field", f"{' or '.join(source.id)} is missing or empty, so the event has no unit")


def _groups(
    source: Source, fields: Fields, chosen: Ints, numeric: Collection[str]
) -> tuple[Ints, list[str], Floats]:
    """For these exposures: the number of each one's group, the groups, and the numbers to keep."""
    kept = np.full((len(chosen), width(source)), np.nan)
    groups, coded = np.zeros(len(chosen), np.int64), []
    for path in source.opening_paths:
        as_number = np.zeros(len(chosen), np.bool_)
        if path in source.keep and path in numeric:
            numbers = fields.numbers(path).values[chosen]
            as_number = np.isfinite(numbers)
            kept[:, source.keep.index(path)] = np.where(as_number, numbers + 0.0, np.nan)
        codes, distinct = (groups, []) if as_number.all() else fields.keys((path,))
        codes = np.where(as_number, len(distinct), codes[chosen] if distinct else 0)
        coded.append((codes, [*distinct, None]))
        groups = np.unique(groups * (len(distinct) + 1) + codes, return_inverse=True)[1]
    first = np.unique(groups, return_index=True)[1]
    parts = [list(map(distinct.__getitem__, codes[first].tolist())) for codes, distinct in coded]
    texts = list(map(group_text, zip(*parts, strict=True)))
    return groups, texts or ["[]"], kept
