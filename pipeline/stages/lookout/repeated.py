"""Whether a comparison's draws hang together: many share one user or account, and its arm.

Route looks at each key's first draws, and at a few later ones from time to time. Only route can see the
fields that nothing reads.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from stopwise.operators.core import Ints
from stopwise.pipeline.columns.events import Events
from stopwise.pipeline.stages.lookout.ids import MOST_FIELDS, Ids, next_look

_AT_ONCE = 500
_DRAWS, _LATER_DRAWS = 10_000, 2000  # of one key's first look, and of each later one
_WITHOUT_IDS = 1 / 20  # the share of those that shows a key to have no ids
_KEYS_AGAIN = 2  # that take their turn at each later look, besides the key whose draw it is
# Reading whole events is slow. It looks at so many draws at first, and then at one in a hundred.
_ALLOWANCE, _ROUND = 50_000.0, 100_000
_PASSING_OVER = 1 / 16  # what a draw costs if its event is not read

_LEAST_EVIDENCE = 10.0  # which chance reaches once in 20,000 times
# The most by which the repeats could inflate the variance: one that matters now, and one that will.
_MATTERS, _WILL_MATTER = 1.25, 1.02


class Draws(NamedTuple):
    """A batch's events, or exposures, in order."""

    positions: Ints
    keys: Ints  # each one's place in `key_names`
    key_names: Sequence[str | None]
    arms: Ints
    arm_names: Sequence[str | None]
    units: Ints | None


class _Field:
    """The values of one field among one key's draws."""

    def __init__(self) -> None:
        self.arms: dict[str, str | None] = {}  # of each value's first draw
        self.sizes: Counter[str] = Counter()
        self.repeats: Counter[str | None] = Counter()  # by that arm
        self.pairs = self.early_pairs = 0  # of draws with the same value: in all, and in the first half
        self.switches, self.expected = 0, 0.0  # repeats in another arm, and as many as chance would give


class _Sample:
    def __init__(self, size: int = _DRAWS) -> None:
        self.size, self.draws = size, 0
        self.arms: Counter[str | None] = Counter()
        self.units: set[int] = set()
        self.fields: dict[str, _Field] = {}


class Repeated:
    """For the comparisons that have the same draws. It passes over the fields in `known`."""

    def __init__(self, known: Sequence[str]) -> None:
        self._known = set(known)
        self._draws, self._allowance = 0, _ALLOWANCE
        self._next_look = next_look(_DRAWS)
        self._repeats_somewhere = False
        self._samples: dict[str, _Sample] = defaultdict(_Sample)
        self._found: dict[str, str | None] = {}  # for each key that is settled, the field that repeats
        self._told: set[str] = set()
        # By field, the switches and the expected ones of all keys. Small keys can only tell together.
        self._pooled: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
        self._everywhere: str | None = None

    def watch(self, draws: Draws, events: Events) -> Iterator[tuple[int, str, str]]:
        """The position of a draw, its key and the field, wherever a key is to be told."""
        start = 0
        while start < len(draws.positions):
            if not self._draws % _ROUND:
                self._allowance = min(self._allowance + _ROUND / 100, _ALLOWANCE)
                self._told.clear()  # a key may have expired, and come back
            if self._draws == self._next_look:
                self._look_again(draws.key_names[draws.keys[start]] or "")
            ahead = min(_ROUND - self._draws % _ROUND, self._next_look - self._draws)
            end = min(start + ahead, len(draws.positions))
            yield from self._watch_entries(draws, events, np.arange(start, end))
            self._draws, start = self._draws + end - start, end

    def _look_again(self, current: str) -> None:
        """Repeats may begin late, as when routing turns sticky. Once a key has them, all are suspect."""
        self._next_look = next_look(self._draws)
        sound = (key for key, field in self._found.items() if not field)
        for key in [current, *islice(sound, None if self._repeats_somewhere else _KEYS_AGAIN)]:
            if self._allowance > 0 and self._found.get(key, "") is None:
                del self._found[key]
                self._samples[key] = _Sample(_LATER_DRAWS)

    def _watch_entries(self, draws: Draws, events: Events, entries: Ints) -> Iterator[tuple[int, str, str]]:
        keys = [key or "" for key in draws.key_names]
        while len(entries) and (self._allowance > 0 or self._repeats_somewhere):
            pending = np.array([key not in self._told and self._is_pending(key) for key in keys], np.bool_)
            some, entries = np.split(entries[pending[draws.keys[entries]]], [max(_AT_ONCE, len(keys))])
            ids = Ids(events, draws.positions[some])
            for i, position in zip(some.tolist(), draws.positions[some].tolist(), strict=True):
                key = keys[draws.keys[i]]
                if key not in self._found and self._allowance > 0:
                    unit = None if draws.units is None else int(draws.units[i])
                    self._look(key, draws.arm_names[draws.arms[i]], unit, partial(ids.at, position))
                field = self._found.get(key, None if self._allowance > 0 else self._everywhere)
                if field and key not in self._told:
                    self._told.add(key)
                    yield position, key, field

    def _is_pending(self, key: str) -> bool:
        """Whether the key has yet to be looked at, or is one to tell."""
        return bool(self._found.get(key, self._allowance > 0 or self._everywhere))

    def _look(
        self, key: str, arm: str | None, unit: int | None, ids: Callable[[], list[tuple[str, str]]]
    ) -> None:
        sample = self._samples[key]
        # Only a unit's first exposure is a draw. One arm alone tells nothing, so leave room for the others.
        if unit in sample.units or sample.arms[arm] == sample.draws >= sample.size / 2:
            self._allowance -= _PASSING_OVER
            return
        self._allowance -= 1
        if unit is not None:
            sample.units.add(unit)
        sample.draws += 1
        sample.arms[arm] += 1
        for name, value in ids():
            if name not in sample.fields and name not in self._known and len(sample.fields) < MOST_FIELDS:
                sample.fields[name] = _Field()
            if field := sample.fields.get(name):
                self._count(sample, name, field, value, arm)
                if self._hangs_together(sample, name, field):
                    self._settle(key, name)
                    return
        if sample.draws >= sample.size * (1 if sample.fields else _WITHOUT_IDS):
            self._settle(
                key, next((name for name, each in sample.fields.items() if _grows(sample, each)), None)
            )

    def _count(self, sample: _Sample, name: str, field: _Field, value: str, arm: str | None) -> None:
        first, pooled = field.arms.setdefault(value, arm), self._pooled[name]
        if earlier := field.sizes[value]:
            field.repeats[first] += 1
            field.pairs += earlier
            field.early_pairs += earlier * (2 * sample.draws <= sample.size)
            field.switches += arm != first
            pooled[0] += arm != first
        field.sizes[value] += 1
        if field.repeats and len(field.arms) > len(sample.arms):  # else it may be another name for the arm
            expected = sum(n * (1 - sample.arms[each] / sample.draws) for each, n in field.repeats.items())
            pooled[1] += expected - field.expected
            field.expected = expected

    def _hangs_together(self, sample: _Sample, name: str, field: _Field) -> bool:
        if _inflation(sample, field) < _MATTERS:
            return False
        if field.expected >= 2 and not field.switches and _sticks(*self._pooled[name]):
            self._everywhere = name
            return True
        return _sticks(field.switches, field.expected)

    def _settle(self, key: str, field: str | None) -> None:
        self._found[key] = field
        self._repeats_somewhere |= bool(field)
        del self._samples[key]


def _inflation(sample: _Sample, field: _Field) -> float:
    return 1 + 2 * field.pairs / sample.draws


def _grows(sample: _Sample, field: _Field) -> bool:
    """Whether the same ids keep coming back, so that there will be more of each."""
    growing = field.pairs >= 3 * field.early_pairs and _inflation(sample, field) >= _WILL_MATTER
    return growing and _sticks(field.switches, field.expected)


def _sticks(switches: float, expected: float) -> bool:
    """Whether repeats change arm far less often than fresh draws would, by a Chernoff bound."""
    if not switches < expected / 2:
        return False
    return expected - switches + (switches and switches * math.log(switches / expected)) >= _LEAST_EVIDENCE
