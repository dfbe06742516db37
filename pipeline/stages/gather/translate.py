"""Turning what a table gives out into the entries of the experiments. readings.py says what those hold."""

import math
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from stopwise.operators.core import Floats, Ints, kernel
from stopwise.pipeline.config.fields import Field
from stopwise.pipeline.config.input import InputSettings
from stopwise.pipeline.config.metrics import Metric
from stopwise.pipeline.config.portfolio import Experiments
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages import readings, sorting
from stopwise.pipeline.stages.batch import (
    ABSENT,
    CLOSED,
    CROSSED,
    LATE,
    LOST,
    NOTICE,
    OPENED,
    STRAY,
    UNPLACED,
    Batch,
    compact,
)
from stopwise.pipeline.stages.entries import text_hashes
from stopwise.pipeline.stages.fields import Fields
from stopwise.pipeline.stages.gather import takes
from stopwise.pipeline.stages.gather.changes import Table
from stopwise.pipeline.stages.gather.takes import (
    AT_THE_END,
    GROUP,
    ID,
    KIND,
    MOVED,
    NOT_FOR_EXPERIMENTS,
    REFUSED,
    SCOPE,
    START,
    SUMS,
    TIME,
)
from stopwise.pipeline.stages.readings import AGE, ALL_LOOKS, ARM, COLUMNS, LAYOUT, LOOK, NOT_ASKED, SEGMENTS
from stopwise.pipeline.stages.sorting import ENDING, EVENT, OPENING

# What is known of a group: its experiment, arm and segments, as indices, and a hash of its key and table.
_KEY, _ARM, _SEGMENTS, _HASH = range(4)
# How a column is read: the place of its sums, or -1 if it takes more than that; and whether it is a mean.
_PLACE, _IS_MEAN = range(2)
# What the loop says of each entry.
_CHANGE, _ROW, _TIME, _TIE = range(4)

_mixed = kernel(sorting.mixed)


@kernel
def _translate(
    changes: Ints,
    groups: Ints,
    fields: int,
    columns: Ints,
    defaults: Floats,
    found: Ints,
    flags: Any,
    values: Floats,
) -> int:
    """Returns the number of entries. `fields` is a mask of those that any metric reads."""
    sums, at = changes.view(np.float64), 0
    for i in range(len(changes)):
        kind, scope, group = changes[i, KIND], changes[i, SCOPE], changes[i, GROUP]
        look, rank = scope & ALL_LOOKS, ENDING if kind & LATE else EVENT
        if scope & NOT_FOR_EXPERIMENTS:
            continue
        if kind & CLOSED:
            flags[at] = CLOSED | (CROSSED if scope & MOVED else 0)
            rank = ENDING if changes[i, TIME] > changes[i, START] else EVENT  # never before its own opening
        elif kind & OPENED:
            flags[at], rank = NOTICE | OPENED, min(rank, OPENING)
        elif kind & CROSSED:
            flags[at], look = NOTICE | CROSSED, 1 if scope & MOVED else 0
        elif changes[i, REFUSED] & fields:
            flags[at] = NOTICE | LOST | kind & (LATE | STRAY)
        elif kind & ABSENT or scope & AT_THE_END:
            flags[at] = kind
        else:
            continue
        bits = _mixed(np.uint64(changes[i, ID] ^ groups[group, _HASH] + look))
        found[_CHANGE, at], found[_ROW, at], found[_TIME, at] = i, groups[group, _KEY], changes[i, TIME]
        found[_TIE, at] = rank | np.int64(bits >> np.uint64(3))
        values[at, LAYOUT], values[at, ARM], values[at, SEGMENTS] = (
            0,
            groups[group, _ARM],
            groups[group, _SEGMENTS],
        )
        values[at, LOOK], values[at, AGE] = look, changes[i, TIME] - changes[i, START]
        for k in range(len(columns)):
            value = 0.0
            if kind & CLOSED and columns[k, _PLACE] >= 0:
                value = sums[i, SUMS + columns[k, _PLACE]]
                if math.isnan(value):
                    value = defaults[k]
                elif columns[k, _IS_MEAN]:
                    value /= sums[i, SUMS + columns[k, _PLACE] + 1]
            values[at, COLUMNS + k] = value
        at += 1
    return at


class Translator:
    """For one definition of a table, and one of the experiments."""

    def __init__(self, table: Table, experiments: Experiments, settings: InputSettings) -> None:
        self.experiments, self._table, self._settings = experiments, table, settings
        source, using = table.source, experiments.using(table.source)
        self._only = using[0].name if using else ""  # the experiment of a table without a key
        self._segments = {
            each.name: [path for path in each.segments if path in source.keep] for each in using
        }
        used = {metric.name: metric for experiment in using for metric in experiment.metrics}
        self._metrics = [used[name] for name in sorted(used) if _can_read(used[name], source)]
        digests = {metric.name: metric.digest for metric in self._metrics}
        self._layout = readings.Layout(source.name, source.revision, {}, {}, {}, digests, {})
        self._inputs: list[Field] = []
        places = dict(zip(("value", "denominator", "covariate"), self._layout[2:5], strict=True))
        for metric in self._metrics:
            for setting, field in metric.inputs.items():
                places[setting][metric.name] = COLUMNS + len(self._inputs)
                self._inputs.append(field)
        own = [source.fields.get(each) if isinstance(each, str) else None for each in self._inputs]
        at = dict(zip(source.fields, table.plan.fields[:, takes.PLACE].tolist(), strict=True))
        columns = [
            (at[str(name)], field.take == "mean") if field else (-1, False)
            for name, field in zip(self._inputs, own, strict=True)
        ]
        defaults = [field.default if field else math.nan for field in own]
        for name in sorted({each.name for metric in self._metrics for each in metric.blankable}):
            self._layout.tallies[name] = COLUMNS + len(columns)
            columns.append((table.plan.tallies[name], False))
            defaults.append(0.0)
        self._columns = np.array(columns, np.int64).reshape(-1, 2)
        self._defaults = np.array(defaults, np.float64)
        self._fields = table.mask(path for metric in self._metrics for path in metric.raw_paths())
        self._keys: dict[str, int] = {}
        self._labels = {self._layout.label: 0}
        self._groups = np.empty((0, 4), np.int64)

    def batch(self, changes: Ints, first: int, since: Mapping[str, int]) -> Batch:
        """Change i has the position `first + i`. `since` is as for `Table.unasked`."""
        groups, keys, labels = self._groups_in(changes)
        found, flags = np.empty((4, len(changes)), np.int64), np.empty(len(changes), np.uint16)
        values = np.empty((len(changes), COLUMNS + len(self._columns)))
        count = _translate(changes, groups, self._fields, self._columns, self._defaults, found, flags, values)
        (chosen, rows, times, ties), flags, values = found[:, :count], flags[:count], values[:count]
        if since or (self._columns[:, _PLACE] < 0).any() or self._layout.denominators:
            closed = np.flatnonzero(flags & CLOSED)
            values[closed] = self._worked_out(changes[chosen[closed]], values[closed], since)
        if any(self._segments.values()):
            self._relabel(changes, chosen, rows, keys, values, labels, since)
        if len(lost := np.flatnonzero(flags & LOST)):
            values[lost] = self._weighed(changes[chosen[lost]], values[lost], since)
        if self._table.unplaced.counts[1].any():
            flags |= np.array(list(map(self._lacks_events, keys)), np.bool_)[rows] * np.uint16(UNPLACED)
        name, revision = self.experiments.name, self.experiments.revision
        return Batch(name, revision, keys, rows, values, labels, chosen + first, times, flags, ties)

    def _groups_in(self, changes: Ints) -> tuple[Ints, list[str], list[str]]:
        """What is known of each group, with indices into only the keys and labels that these changes use."""
        if new := self._table.groups.parts[len(self._groups) :]:
            self._groups = np.vstack([self._groups, np.array(list(map(self._describe, new)), np.int64)])
        used = np.zeros(len(self._groups), np.bool_)
        used[changes[:, GROUP]] = True
        groups, own = np.empty_like(self._groups), self._groups[used]
        own[:, _KEY], keys = compact(own[:, _KEY], list(self._keys))
        numbers, labels = compact(np.append(own[:, _ARM:_HASH], 0), list(self._labels))
        own[:, _ARM:_HASH] = numbers[:-1].reshape(-1, 2)
        groups[used] = own
        return groups, keys, labels

    def _describe(self, parts: list[str | None]) -> tuple[int, int, int, int]:
        source = self._table.source
        texts = dict(zip(source.opening_paths, parts, strict=True))
        key = (parts[0] or "") if source.key else self._only
        segments = readings.segments_label({path: texts[path] for path in self._segments.get(key, ())})
        arm, label = (
            self._labels.setdefault(text, len(self._labels))
            for text in (texts[source.arm or ""] or "", segments)
        )
        return (
            self._keys.setdefault(key, len(self._keys)),
            arm,
            label,
            int(text_hashes([source.name + key])[0]) << 8,
        )

    def _worked_out(self, changes: Ints, values: Floats, since: Mapping[str, int]) -> Floats:
        """The readings' values that take more than a field's sums."""
        table, layout = self._table, self._layout
        if len(computed := np.flatnonzero(self._columns[:, _PLACE] < 0)):
            events = table.events(changes, [], since)
            definitions = (metric.computed.definitions.items() for metric in self._metrics)
            events.define(dict(chain.from_iterable(definitions)), self._settings)
            fields = Fields(events)
            for k in computed.tolist():
                numbers = fields.numbers(self._inputs[k]).values
                values[:, COLUMNS + k] = np.where(np.isfinite(numbers), numbers, np.nan)
        for metric in self._metrics:
            value = layout.values[metric.name]
            if metric.denominator:
                values[~(values[:, layout.denominators[metric.name]] >= 0), value] = np.nan
            if since and metric.covariate:
                unasked = table.unasked(changes, metric.raw_paths("covariate"), since)
                values[unasked, layout.covariates[metric.name]] = np.nan
            if since:
                values[table.unasked(changes, metric.raw_paths("value", "denominator"), since), value] = (
                    NOT_ASKED
                )
        return values

    def _relabel(
        self,
        changes: Ints,
        chosen: Ints,
        rows: Ints,
        keys: list[str],
        values: Floats,
        labels: list[str],
        since: Mapping[str, int],
    ) -> None:
        """The readings whose segments their group does not tell: a field is kept as a number, or is new."""
        table = self._table
        paths = list(dict.fromkeys(path for key in keys for path in self._segments.get(key, ())))
        numbers = changes[:, [SUMS + table.plan.size + table.source.keep.index(path) for path in paths]]
        odd = ~np.isnan(numbers.view(np.float64)).all(axis=1) | table.unasked(changes, paths, since)
        if not len(entries := np.flatnonzero((odd & (changes[:, KIND] & CLOSED > 0))[chosen])):
            return
        own = changes[chosen[entries]]
        fields = Fields(table.events(own, paths, since))
        texts = {path: fields.keys((path,)) for path in paths}
        unasked = {path: table.unasked(own, [path], since) for path in paths}
        kinds = np.column_stack([rows[entries], *(np.where(unasked[p], -1, texts[p].codes) for p in paths)])
        distinct, places = np.unique(kinds, axis=0, return_inverse=True)
        values[entries, SEGMENTS] = len(labels) + places.ravel()
        for key, *codes in distinct.tolist():
            wanted = self._segments.get(keys[key], ())
            asked = {p: texts[p].distinct[c] for p, c in zip(paths, codes, strict=True) if c >= 0}
            labels.append(readings.segments_label({path: asked[path] for path in wanted if path in asked}))

    def _weighed(self, changes: Ints, values: Floats, since: Mapping[str, int]) -> Floats:
        """For notices of lost events."""
        table = self._table
        for metric in self._metrics:
            paths = metric.raw_paths("value", "denominator")
            missed = (changes[:, REFUSED] & table.mask(paths) > 0) & ~table.unasked(changes, paths, since)
            values[missed, self._layout.values[metric.name]] = table.weights(changes[missed], paths)
        return values

    def _lacks_events(self, key: str) -> bool:
        """Whether too many of the events that decide an experiment have had no id or time."""
        if not (experiment := self.experiments.listed.get(key)):
            return False
        own = [metric for metric in experiment.deciding if metric.source.name == self._table.source.name]
        paths = [path for metric in own for path in metric.raw_paths("value", "denominator")]
        return bool(own) and self._table.unplaced.exceeds(experiment.max_refused, paths)


class Translators:
    """Keeps a table's translator for as long as the experiments stay the same."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._latest: Translator | None = None

    def of(self, experiments: Experiments, settings: InputSettings) -> Translator:
        if not self._latest or self._latest.experiments is not experiments:
            self._latest = Translator(self.table, experiments, settings)
        return self._latest


def _can_read(metric: Metric, source: Source) -> bool:
    """While a change reaches the workers, a metric may know of a later definition of its table."""
    same = (metric.source.name, metric.source.revision) == (source.name, source.revision)
    return same and set(metric.raw_paths()) <= set(source.row_paths)
