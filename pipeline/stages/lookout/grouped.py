"""Whether one user's events have values that are alike, for a monitor that has no arms.

That ids repeat is no flaw in itself. So route takes a sample from time to time, and measures how much the
likeness of the values inflates the variance of their mean.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stopwise.operators.core import Floats, Ints, Label, Number, factorise
from stopwise.pipeline.columns.column import Mask
from stopwise.pipeline.columns.events import Events
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.checks.grouping import Grouping
from stopwise.pipeline.stages.lookout.ids import MOST_FIELDS, Ids, next_look

_FIRST_SAMPLE, _LATER_SAMPLE = 5000, 1500  # draws
_FIRST_TEST, _TEST_EVERY = 100, 1.5  # a sample is tested whenever it has grown so many times
_MOST_KEYS = 16  # of one sample. They stand for the others
_MOST_PASSING = 100  # draws of other keys for each that it wants, after which its own keys must have ended
_ENOUGH = 200  # draws, for a key to be judged by its own

_MATTERS = 1.25  # an inflation
_LEAST_EVIDENCE, _MOST_OF_A_PAIR = 10.0, 4.0  # logs of e-values. Chance reaches 10 once in 20,000 times
_STAKES = np.array([[0.05], [0.3], [0.9]])  # guesses at the share of pairs that differ


class _Groups(NamedTuple):
    """One entry for each id in each key, in the order of their first draws."""

    names: list[tuple[str, str]]  # the key and the id
    keys: Ints
    sizes: Floats
    sums: Floats  # of standardised values
    squares: Floats
    hits: Ints  # values beyond their key's median
    lasting: Mask  # whether its draws are spread over much of the sample


class _Values(NamedTuple):
    """One entry for each draw."""

    keys: Ints
    scores: Floats  # what the monitor averages, standardised within each key
    hits: Mask


def _groups(keys: Sequence[str], values: _Values, ids: dict[int, str], draws: range) -> _Groups:
    chosen = [i for i in draws if i in ids]
    numbers: dict[tuple[str, str], int] = {}
    places = np.array([numbers.setdefault((keys[i], ids[i]), len(numbers)) for i in chosen], np.int64)
    owners, scores = np.zeros(len(numbers), np.int64), values.scores[chosen]
    owners[places] = values.keys[chosen]
    sizes, sums, squares = (np.bincount(places, scores**power).astype(np.float64) for power in range(3))
    hits = np.bincount(places[values.hits[chosen]], minlength=len(numbers))
    first, last = np.full(len(numbers), draws.stop), np.zeros(len(numbers), np.int64)
    np.minimum.at(first, places, chosen)
    np.maximum.at(last, places, chosen)
    return _Groups(list(numbers), owners, sizes, sums, squares, hits, last - first > len(draws) / 2)


def _evidence(groups: _Groups, chosen: Ints) -> float:
    """The log of an e-value that the hits of neighbouring groups are split less evenly than by chance.

    An outage also makes one user's values alike, but it does the same to the next user's. Only the pairs
    at its ends differ, so no one pair may prove much.
    """
    chosen = chosen[groups.sizes[chosen] > 1]
    # Passing groups are paired in order of time, and lasting ones with others of their size.
    kinds = np.where(groups.lasting[chosen], groups.sizes[chosen], 0)
    chosen = chosen[np.lexsort((kinds, groups.keys[chosen]))]
    pairs = chosen[: len(chosen) // 2 * 2].reshape(-1, 2)
    pairs = pairs[groups.keys[pairs[:, 0]] == groups.keys[pairs[:, 1]]]
    sizes, hits = groups.sizes[pairs].astype(np.int64), groups.hits[pairs]
    size, total = sizes.sum(axis=1), hits.sum(axis=1)
    # By chance the split is hypergeometric. The bet is that all possible ones are equally likely.
    by_chance = _log_choose(sizes, hits).sum(axis=1) - _log_choose(size, total)
    splits = 1 + np.min([*sizes.T, total, size - total], axis=0)
    odds = np.exp(np.minimum(-by_chance - np.log(splits), 100.0))
    logs = np.log(1 - _STAKES + _STAKES * odds).clip(max=_MOST_OF_A_PAIR).sum(axis=1)
    return float(np.logaddexp.reduce(logs) - np.log(len(logs)))


def _log_choose(n: Ints, k: Ints) -> Floats:
    factorials = np.log(np.arange(n.max(initial=0) + 1).clip(min=1)).cumsum()
    return np.asarray(factorials[n] - factorials[k] - factorials[n - k])


def _growth(earlier: _Groups, later: _Groups, key: str | None) -> float:
    """The correlation of two draws that are far apart, which only an id that comes back can cause."""
    sums = dict(zip(earlier.names, earlier.sums.tolist(), strict=True))
    draws: dict[str, float] = defaultdict(float)
    for (own, _), size in zip(earlier.names, earlier.sizes.tolist(), strict=True):
        draws[own] += size
    products = pairs = 0.0
    for name, size, total in zip(later.names, later.sizes.tolist(), later.sums.tolist(), strict=True):
        if key in (None, name[0]):
            products += total * sums.get(name, 0.0)
            pairs += size * draws[name[0]]
    return max(products / pairs, 0.0) if pairs else 0.0


class _Sample:
    def __init__(self, size: int, start: int) -> None:
        self.size, self.test_at, self.end = size, _FIRST_TEST, start + size * _MOST_PASSING
        self.admitted: set[str] = set()
        self.keys: list[str] = []
        self.values: list[float | str] = []
        self.ids: dict[str, dict[int, str]] = {}  # by field, and by the number of the draw
        self._marks: set[int] = set()

    def is_new(self, mark: int) -> bool:
        known = mark in self._marks
        self._marks.add(mark)
        return not (mark and known)


class Grouped:
    """For one monitor. A finding under the key None stands for the keys that have none of their own."""

    def __init__(self, monitor: Monitor) -> None:
        self._known = set(monitor.raw_paths)
        self._quantile = monitor.table.get("quantile")
        self._place, self._column = 0, monitor.method.columns[0]
        if isinstance(self._column, Number) and self._column.optional:  # take the prediction of a label
            self._place, self._column = self._column.size, monitor.method.columns[1]
        self._draws = self._next_look = 0
        self._sample: _Sample | None = _Sample(_FIRST_SAMPLE, 0)
        self._earlier: dict[str, _Groups] = {}  # by field, of the sample before
        self._found: dict[str | None, Grouping | None] = {}
        self._told: set[str] = set()

    @staticmethod
    def suits(monitor: Monitor) -> bool:
        """Whether it takes raw events for independent draws. An alarm is about its traffic as it is."""
        method = monitor.method
        exempt = monitor.independent or monitor.table.get("population") or method.method == "running-mean"
        others = monitor.compares or method.describe().false_alarm_every or "count" in monitor.inputs
        return not (monitor.source or exempt or others)

    def watch(self, batch: Batch, events: Events) -> Iterator[tuple[int, str, Grouping]]:
        """The position of a draw, its key and the finding, wherever a key is to be told."""
        size = len(batch.rows)
        if not self._sample and self._draws + size <= self._next_look and not any(self._found.values()):
            self._draws += size
            return
        start = 0
        while start < size:
            if not self._sample and self._draws >= self._next_look:
                self._sample = _Sample(_LATER_SAMPLE, self._draws)
            sample = self._sample
            end = min(start + (sample.end if sample else self._next_look) - self._draws, size)
            if sample:
                end = self._collect(sample, batch, events, start, end)
            self._draws += end - start
            yield from self._tell(batch, start, end)
            if sample and (len(sample.keys) == sample.test_at or self._draws == sample.end):
                self._test(sample)
                yield from self._tell(batch, end - 1, end)
            start = end

    def _collect(self, sample: _Sample, batch: Batch, events: Events, start: int, end: int) -> int:
        """Take draws until the sample is due for a test. Returns where it stopped."""
        rows, wanted = batch.rows[start:end], sample.test_at - len(sample.keys)
        usable = batch.observed[start:end]
        for row in rows[usable][:wanted].tolist() if len(sample.admitted) < _MOST_KEYS else ():
            if len(sample.admitted) < _MOST_KEYS:
                sample.admitted.add(batch.keys[row])
        admitted = np.fromiter(map(sample.admitted.__contains__, batch.keys), np.bool_, len(batch.keys))
        chosen = start + np.flatnonzero(usable & admitted[rows.clip(min=0)])[:wanted]
        stop = int(chosen[-1]) + 1 if len(chosen) == wanted else end
        if batch.marks is not None:  # an event that is delivered again is no further draw
            chosen = chosen[np.fromiter(map(sample.is_new, batch.marks[chosen].tolist()), np.bool_)]
        ids = Ids(events, batch.positions[chosen])
        for number, position in enumerate(batch.positions[chosen].tolist(), len(sample.keys)):
            for name, text in ids.at(position):
                if name in sample.ids or (name not in self._known and len(sample.ids) < MOST_FIELDS):
                    sample.ids.setdefault(name, {})[number] = text
        sample.keys += map(batch.keys.__getitem__, batch.rows[chosen].tolist())
        values = batch.values[chosen, self._place]
        if isinstance(self._column, Label):
            sample.values += map(batch.labels.__getitem__, values.astype(np.int64).tolist())
        else:
            sample.values += values.clip(*(np.ravel(each)[0] for each in self._column.bounds)).tolist()
        return stop

    def _test(self, sample: _Sample) -> None:
        size, groups = len(sample.keys), {}
        if sample.ids:
            codes, names = factorise(sample.keys)
            columns = sample.keys, self._values(sample, codes)
            for field, ids in sample.ids.items():
                groups[field] = own = _groups(*columns, ids, range(size))
                if own.sizes.max() > 1:
                    thirds = range(size // 3), range(size - size // 3, size)
                    apart = [self._earlier[field], own] if field in self._earlier else None
                    apart = apart or [_groups(*columns, ids, third) for third in thirds]
                    self._judge(field, own, apart, names, np.bincount(codes))
        if not sample.ids or size == sample.size or self._draws == sample.end:
            self._sample, self._earlier, self._next_look = None, groups, next_look(self._draws)
        sample.test_at = min(round(sample.test_at * _TEST_EVERY), sample.size)
        self._told.clear()

    def _values(self, sample: _Sample, codes: Ints) -> _Values:
        hits = np.zeros(len(codes), np.bool_)
        values: Floats
        if isinstance(self._column, Label):
            labels = factorise(sample.values)[0]
            values = (labels == np.bincount(labels).argmax()).astype(np.float64)
        else:
            values = np.array(sample.values, np.float64)
        for code in range(codes.max() + 1):
            own = values[codes == code]
            if self._quantile:
                own = (own > np.quantile(own, self._quantile)).astype(np.float64)
            median = np.median(own)
            hits[codes == code] = own > median if own.max() > median else own < median
            values[codes == code] = (own - own.mean()) / own.std() if own.min() < own.max() else 0.0
        return _Values(codes, values, hits)

    def _judge(self, field: str, groups: _Groups, apart: list[_Groups], keys: list[str], sizes: Ints) -> None:
        judged: dict[str | None, tuple[Ints, int]] = {None: (np.arange(len(groups.keys)), int(sizes.sum()))}
        for code in np.flatnonzero(sizes >= _ENOUGH).tolist():
            judged[keys[code]] = np.flatnonzero(groups.keys == code), int(sizes[code])
        for key, (chosen, size) in judged.items():
            inflation = 1 + float((groups.sums[chosen] ** 2 - groups.squares[chosen]).sum()) / size
            before = self._found.setdefault(key, None)
            least = before.inflation if before else _MATTERS
            if before and before.field == field:
                inflation = max(inflation, before.inflation)
            elif inflation < least or _evidence(groups, chosen) < _LEAST_EVIDENCE:
                continue
            self._found[key] = Grouping(field, inflation, _growth(apart[0], apart[1], key))

    def _tell(self, batch: Batch, start: int, end: int) -> Iterator[tuple[int, str, Grouping]]:
        if not any(self._found.values()):
            return
        untold = np.array([key not in self._told for key in batch.keys], np.bool_)
        rows = batch.rows[start:end]
        entries = start + np.flatnonzero((rows >= 0) & untold[rows.clip(min=0)])
        for i in np.sort(entries[np.unique(batch.rows[entries], return_index=True)[1]]).tolist():
            self._told.add(key := batch.keys[batch.rows[i]])
            if grouping := self._found.get(key, self._found.get(None)):
                yield int(batch.positions[i]), key, grouping
