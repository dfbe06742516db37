"""Reading the changes that a table gives out. takes.py has their layout."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stopwise.operators.core import Floats, Ints, as_text, factorise
from stopwise.pipeline.clock import iso
from stopwise.pipeline.columns.cells import Use
from stopwise.pipeline.columns.column import (
    ArrayColumn,
    Column,
    ListColumn,
    Mask,
    Numbers,
    Texts,
    TimeColumn,
    pick,
    to_numbers,
)
from stopwise.pipeline.columns.events import Events
from stopwise.pipeline.config.sources import ROW_TIME, Source
from stopwise.pipeline.stages.batch import CLOSED, STRAY, compact
from stopwise.pipeline.stages.gather import takes
from stopwise.pipeline.stages.gather.groups import Groups
from stopwise.pipeline.stages.gather.unplaced import Unplaced


class Table(NamedTuple):
    """What it takes to read the changes of one definition of a table."""

    source: Source
    plan: takes.Plan
    groups: Groups
    unplaced: Unplaced

    def mask(self, paths: Iterable[str]) -> int:
        """The bits that stand for these fields."""
        wanted = set(paths)
        return sum(1 << j for j, name in enumerate(self.source.fields) if name in wanted)

    def unasked(self, changes: Ints, paths: Iterable[str], since: Mapping[str, int]) -> Mask:
        """Which are of a unit or period that began too early to have one of these fields.

        `since` has, for each field that was added later, the last moment of which events may be missing.
        """
        latest = max((since[path] for path in paths if path in since), default=None)
        return np.zeros(len(changes), np.bool_) if latest is None else changes[:, takes.START] <= latest

    def events(self, changes: Ints, paths: Collection[str], since: Mapping[str, int]) -> Events:
        """The fields have values only in the changes that are rows. `time` is there if `paths` has it."""
        source, sums = self.source, changes[:, takes.SUMS :].view(np.float64)
        closed = changes[:, takes.KIND] & CLOSED > 0
        columns: dict[str, Column] = {}
        for name, values in takes.field_values(source, self.plan, sums).items():
            known = closed & ~self.unasked(changes, [name], since) if name in since else closed
            columns[name] = _numbers(np.where(known, values, np.nan))
        codes, parts = compact(changes[:, takes.GROUP].copy(), self.groups.parts)
        for i, path in enumerate(source.opening_paths):
            merged, distinct = factorise([own[i] for own in parts])
            columns[path] = _Coded(merged[codes], distinct)
            if path in source.keep:
                numbers = sums[:, self.plan.size + source.keep.index(path)]
                columns[path] = _kept(numbers, merged[codes], distinct)
        if ROW_TIME in paths and ROW_TIME not in columns:
            times = changes[:, takes.TIME].copy()
            columns[ROW_TIME] = TimeColumn(
                times.view("datetime64[us]"), True, lambda: list(map(iso, times.tolist()))
            )
        return Events(len(changes), columns)

    def weights(self, changes: Ints, paths: Collection[str]) -> Floats:
        """For notices of events that were not counted: how much of its row's value each could have been."""
        source, sums = self.source, changes[:, takes.SUMS :].view(np.float64)
        places = dict(zip(source.fields, self.plan.fields[:, takes.PLACE].tolist(), strict=True))
        counts = {
            name: np.nan_to_num(sums[:, places[name] + (field.take == "mean")])
            for name, field in source.fields.items()
            if field.take in ("mean", "count")
        }
        if not source.is_units and counts and source.window:
            # The events so far tell how many the whole period will have.
            elapsed = (changes[:, takes.TIME] % source.window + 1) / source.window
            return np.asarray(elapsed / (np.max(list(counts.values()), axis=0) + 1))
        read = [name for name in paths if name in source.fields]
        take = source.fields[read[0]].take if len(read) == 1 else None
        if take == "mean":
            return np.asarray(1 / (counts[read[0]] + 1))
        if take == "any":  # nothing is lost to a unit that is known to have converted
            return np.where((sums[:, places[read[0]]] > 0) & (changes[:, takes.KIND] & STRAY == 0), 0.0, 1.0)
        return np.ones(len(sums))


class _Coded(Column):
    """Row i has `items[codes[i]]`."""

    def __init__(self, codes: Ints, items: list[Any]) -> None:
        self._codes, self._items = codes, items
        self.absent = np.array([item is None for item in items], np.bool_)[codes]

    @cached_property
    def values(self) -> list[Any]:
        return pick(self._items, self._codes)

    @cached_property
    def numbers(self) -> Numbers:
        values, wrong = to_numbers(self._items)
        return Numbers(values[self._codes], wrong[self._codes])

    def _texts(self) -> Texts:
        return Texts(self._codes, list(map(as_text, self._items)))


def _numbers(values: Floats) -> Column:
    return ArrayColumn(values, np.isnan(values))


def _kept(numbers: Floats, codes: Ints, texts: list[str | None]) -> Column:
    """A kept field is stored as a number or as text, by how monitors read it then. It reads as either now."""
    as_number = ~np.isnan(numbers)
    if as_number.any() and texts == [None]:
        return _numbers(numbers)
    typed = [text if text is None else _typed(text) for text in texts]
    if not as_number.any():
        return _Coded(codes, typed)
    return ListColumn(
        [typed[code] if x != x else x for x, code in zip(numbers.tolist(), codes.tolist(), strict=True)]
    )


def _typed(text: str) -> Any:
    value = Use(number=True).read(text)
    return value if as_text(value) == text else text
