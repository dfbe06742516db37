"""The arrays of a table of units.

- `slots` is a hash table with linear probing, by the 64-bit hash of the id. An id has a slot for each key
  under which it is or was a unit, and one for its events before any exposure. A slot is never emptied, only
  left out when the table is rebuilt, so all slots of an id lie between its home and the next empty one.
- `ring` holds the open units in the order of their exposures, which is also that of their ends.
- `pool` holds the sums of the fields with `before`.
- `tags` has a number for each row of the ring, if experiments read the table. Early looks go by it, which
  spares them the search for a slot.

For a monitor any exposure opens a unit, and for an experiment only one that its calendar admits. Where that
comes later, the id has two units under the key, and each kind of reader sees its own.
"""

from typing import Any

from stopwise.operators.core import Ints, kernel
from stopwise.pipeline.clock import FOREVER, SECOND
from stopwise.pipeline.stages.batch import NOTICE
from stopwise.pipeline.stages.gather.takes import (
    CONVERTED,
    GROUP,
    ID,
    KIND,
    NOT_FOR_EXPERIMENTS,
    NOT_FOR_MONITORS,
    REFUSED,
    SCOPE,
    START,
    SUMS,
    TIME,
)

# A slot's columns. SEEN, the time of the id's last event, is there only with `forget_after`.
UNIT, WORD, SEEN = range(3)
# A word is, from its low bits: the slot's type; whether monitors know that the unit has crossed arms; its
# group; who does not see it; whether its experiment knows that it has left its arm; and a number, which is
# an open unit's place in the order of opening, a closed one's end in seconds, or a row of the pool.
EMPTY, OPEN, ENDED, EARLIER, TYPE, HAS_CROSSED = 0, 1, 2, 3, 3, 4
GROUP_AT, SCOPE_AT, NUMBER_AT = 3, 23, 30
UNMONITORED, OUTSIDE = NOT_FOR_MONITORS << SCOPE_AT, NOT_FOR_EXPERIMENTS << SCOPE_AT
HAS_LEFT = 1 << 29
MOST_GROUPS, NUMBERS = 1 << 24, 1 << 33
NO_WINDOW = FOREVER // 2

# A tag is the unit's word without the number; whether it has changed arm across a phase; and how many of its
# early looks have passed.
HAS_MOVED, LOOKS_AT = 1 << NUMBER_AT, NUMBER_AT + 1

# A ring's row: UNIT and this, and then the bits of the sums and of the kept numbers.
OPENED_AT, RING_SUMS = 1, 2

# The counters. Units HEAD to TAIL are open.
NOW, HEAD, TAIL, USED, POOLED, LAST_END, CROSSINGS, REFUSALS, NEXT_PURGE, COUNTERS = range(10)
# The constants.
WINDOW, FORGET, MOST_SLOTS, ROOM, SUM_COUNT, MONITORED, HAS_FUNNELS = range(7)


@kernel
def home(unit: int, size: int) -> int:
    """By the top bits, as the low ones choose the shard."""
    return ((unit >> 32) & 0xFFFFFFFF) * size >> 32


@kernel
def group_of(word: int) -> int:
    return (word >> GROUP_AT) % MOST_GROUPS


@kernel
def row_of(word: int, head: int, rows: int) -> int:
    """An open unit's row of the ring."""
    return (head + ((word >> NUMBER_AT) - head) % NUMBERS) % rows


@kernel
def end_of(word: int) -> int:
    """A closed unit's end, rounded up to a second."""
    return ((word >> NUMBER_AT) - NUMBERS // 2) * SECOND


@kernel
def describe(ring: Ints, row: int, out: Ints, at: int, time: int, kind: int, word: int, unit: int) -> None:
    """Write a change. Without a `row` its sums are unknown, and the caller sets its START."""
    out[at, TIME], out[at, KIND], out[at, ID] = time, kind, unit
    out[at, GROUP], out[at, CONVERTED], out[at, REFUSED] = group_of(word), 0, 0
    out[at, START] = ring[row, OPENED_AT] if row >= 0 else time
    out[at, SCOPE] = (word & (UNMONITORED | OUTSIDE)) >> SCOPE_AT
    for k in range(RING_SUMS, ring.shape[1]):
        out[at, SUMS + k - RING_SUMS] = ring[row, k] if row >= 0 else -1  # all ones are a NaN


@kernel
def start_of(word: int, head: int, ring: Ints, window: int) -> int:
    """When a unit opened. For a closed one that is rounded up to a second."""
    return int(
        ring[row_of(word, head, len(ring)), OPENED_AT] if word & TYPE == OPEN else end_of(word) - window
    )


@kernel
def notify(
    counters: Ints, window: int, ring: Ints, out: Ints, at: int, kind: int, word: int, unit: int
) -> None:
    """A notice about the unit in a slot."""
    row = row_of(word, counters[HEAD], len(ring)) if word & TYPE == OPEN else -1
    describe(ring, row, out, at, counters[NOW], NOTICE | kind, word, unit)
    out[at, START] = start_of(word, counters[HEAD], ring, window)


@kernel
def insert(old: Ints, kept: Any, slots: Ints) -> None:
    for i in range(len(old)):
        if kept[i]:
            k = home(old[i, UNIT], len(slots))
            while slots[k, WORD] != EMPTY:
                k = k + 1 if k + 1 < len(slots) else 0
            for column in range(old.shape[1]):
                slots[k, column] = old[i, column]
