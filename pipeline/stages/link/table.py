"""The links from each person's first id to their other ids, in a hash table that one compiled loop keeps.

It uses linear probing, with a slot for each link. A slot is never emptied, only left out when the table is
rebuilt, so all links of a person lie between the slot that their hash names and the next empty one.
"""

from typing import Any, NamedTuple

import numpy as np

from stopwise.operators.core import Ints, kernel
from stopwise.pipeline.clock import NEVER, SECOND
from stopwise.pipeline.columns.column import Mask
from stopwise.pipeline.stages.batch import NOTICE, OPENED, STRAY
from stopwise.pipeline.stages.gather.slots import home as slots_home

MOST_IDS = 8  # of one person: their home, and those that were used last

# A slot's columns. Its word has the second of the person's last event, above the link's rank. The link to
# the id under which the person is exposed has the rank _HOME. The others rise in the order of their last use.
_PERSON, _OTHER, _WORD = range(3)
_FORGOTTEN, _HOME, _RANKS = 0, 1, 1 << 24
_SECONDS = 1 << 38  # the middle one is the start of 1970

_USED, _NEXT_PURGE = range(2)  # the counters
_LOAD, _GROWTH = 0.8, 1.3  # with these a link takes 30 to 39 bytes


class Targets(NamedTuple):
    """Entry `entries[i]` goes to the unit `ids[i]`."""

    entries: Ints
    ids: Ints
    no_room: Mask  # by entry: it goes nowhere, since its person could not be remembered


@kernel
def _second(time: int) -> int:
    return min(max(time // SECOND + _SECONDS // 2, 1), _SECONDS - 1)


@kernel
def _follow(
    slots: Ints,
    counters: Ints,
    room: int,
    most: int,
    forget: int,
    ids: Ints,
    carried: Ints,
    flags: Any,
    times: Ints,
    start: int,
    at: int,
    out: Ints,
    no_room: Any,
) -> tuple[int, int]:
    """Take entries from `start`, and write their targets from `at`. Stops early if it needs a rebuild."""
    own, size, width = np.empty(MOST_IDS, np.int64), len(slots), carried.shape[1]
    for i in range(start, len(ids)):
        person, now, found, home = carried[i, 0], _second(times[i]), 0, ids[i]
        full = counters[_USED] >= most
        if counters[_USED] + width > room or (full and forget and now >= counters[_NEXT_PURGE]):
            return i, at

        if person:
            # Find the person's links, which end at `free`.
            free, top = slots_home(person, size), 0
            while slots[free, _WORD]:
                if slots[free, _PERSON] == person and slots[free, _WORD] % _RANKS != _FORGOTTEN:
                    seen, rank = divmod(slots[free, _WORD], _RANKS)
                    if forget and now - seen > forget:
                        slots[free, _WORD] = seen * _RANKS + _FORGOTTEN
                    elif found < MOST_IDS:
                        slots[free, _WORD] = max(seen, now) * _RANKS + rank
                        own[found], found, top = free, found + 1, max(top, rank)
                free = free + 1 if free + 1 < size else 0

            # Learn the other ids. Whoever is exposed before they show one stays under their first.
            for j in range(1, width + 1):
                other = carried[i, j] if j < width else person
                if other == 0 or (other == person if j < width else found or not flags[i] & OPENED):
                    continue
                place, oldest = -1, -1
                for k in own[:found]:
                    rank = slots[k, _WORD] % _RANKS
                    if slots[k, _OTHER] == other:
                        place = k
                    elif rank != _HOME and (oldest < 0 or rank < slots[oldest, _WORD] % _RANKS):
                        oldest = k
                if place >= 0 and slots[place, _WORD] % _RANKS in (_HOME, top):
                    continue
                if place < 0 and found == MOST_IDS:
                    place = oldest
                elif place < 0 and full:
                    no_room[i] = not found
                elif place < 0:
                    place, own[found], found = free, free, found + 1
                    counters[_USED] += 1
                if place >= 0:
                    top = min(top + 1, _RANKS - 1)
                    slots[place, _PERSON], slots[place, _OTHER] = person, other
                    slots[place, _WORD] = max(slots[place, _WORD] // _RANKS, now) * _RANKS + top
                    while slots[free, _WORD]:
                        free = free + 1 if free + 1 < size else 0

        if no_room[i] or flags[i] & NOTICE:
            continue
        for k in own[:found]:
            if slots[k, _WORD] % _RANKS == _HOME:
                home = slots[k, _OTHER]
        first = at
        out[0, at], out[1, at], at = i, home, at + 1
        # An outcome also counts for the person's other ids, each of which may have opened a unit.
        for j in range(0 if flags[i] & (OPENED | STRAY) else found + width - 1):
            other = slots[own[j], _OTHER] if j < found else carried[i, j - found + 1]
            new = other != 0 and other != person
            for k in range(first, at):
                new &= out[1, k] != other
            if new:
                out[0, at], out[1, at], at = i, other, at + 1
    return len(ids), at


@kernel
def _insert(links: Ints, slots: Ints) -> None:
    for i in range(len(links)):
        k = slots_home(links[i, _PERSON], len(slots))
        while slots[k, _WORD]:
            k = k + 1 if k + 1 < len(slots) else 0
        for column in range(slots.shape[1]):
            slots[k, column] = links[i, column]


class Links:
    """Holds `most` links. A person is forgotten after `forget` microseconds with no event, if it is given."""

    def __init__(self, most: int, forget: int | None) -> None:
        self._most, self._forget = most, -(-(forget or 0) // SECOND)
        self._counters = np.zeros(2, np.int64)
        self._slots = np.zeros((64, 3), np.int64)

    def __len__(self) -> int:
        return int(self._counters[_USED])

    def follow(self, ids: Ints, carried: Ints, flags: Any, times: Ints) -> Targets:
        """`ids` has the first id that each entry carries, and `carried` all of them."""
        out = np.empty((2, len(ids) * (MOST_IDS + carried.shape[1])), np.int64)
        no_room, start, at = np.zeros(len(ids), np.bool_), 0, 0
        while True:
            table = self._slots, self._counters, int(len(self._slots) * _LOAD), self._most, self._forget
            start, at = _follow(*table, ids, carried, flags, times, start, at, out, no_room)
            if start == len(ids):
                return Targets(out[0, :at].copy(), out[1, :at].copy(), no_room)
            self._rebuild(_second(int(times[start])), carried.shape[1])

    def stay(self, ids: Ints, time: int) -> None:
        """Start with these people, each of whom is at home under their first id."""
        seen = _SECONDS - 1 if time == NEVER else _second(time)
        self._fill(np.column_stack([ids, ids, np.full(len(ids), seen * _RANKS + _HOME)]), 0)

    def _rebuild(self, now: int, spare: int) -> None:
        words = self._slots[:, _WORD]
        kept = words % _RANKS != _FORGOTTEN
        if self._forget:
            kept &= now - words // _RANKS <= self._forget
            self._counters[_NEXT_PURGE] = now + self._forget // 16 + 1
        self._fill(self._slots[kept], spare)

    def _fill(self, links: Ints, spare: int) -> None:
        self._slots = np.zeros((int((len(links) + spare) * _GROWTH / _LOAD) + 64, 3), np.int64)
        self._counters[_USED] = len(links)
        _insert(links, self._slots)

    def arrays(self) -> list[Ints]:
        return [self._counters, self._slots]

    def restore(self, counters: Ints, slots: Ints) -> None:
        """Raises ValueError for arrays on which the loop would never end."""
        slots = slots.reshape(-1, 3)
        if len(counters) != 2 or not np.count_nonzero(slots[:, _WORD]) == counters[_USED] < len(slots):
            raise ValueError("its table of links is inconsistent")
        self._counters, self._slots = counters, slots
