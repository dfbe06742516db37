"""The entries that gather hands to judge. Their keys are the names of experiments.

An entry's first three values are indices into the batch's labels. So it says itself which table it is from
and what its further values mean, and stays readable after metrics have been added.

    CLOSED              a reading of a unit: at the end of its window, or at an early look
    NOTICE | OPENED     a unit opens
    NOTICE | CROSSED    a unit is seen in another arm; LOOK is 1 if a phase has begun since its exposure
    NOTICE | ABSENT     an event would be an exposure, but its arm is not in the split
    NOTICE | LOST       an event was not counted. Each metric's value is how much of a unit's value it could
                        have been, and LOOK has a bit for each look that lacks it
    NOTICE | REPEATED   the exposures hang together, by the field that ARM names
    NOTICE              the clock has reached the experiment's end
"""

import math
from functools import lru_cache
from typing import NamedTuple

import msgspec

# AGE is the microseconds since the unit's exposure. The layout places the metrics, from COLUMNS on.
LAYOUT, ARM, SEGMENTS, LOOK, AGE, COLUMNS = range(6)

# Look 0 is the closed window. Looks 1 to 3 come when the window, divided by these, has passed.
EARLY_LOOKS = (64, 16, 4)
ALL_LOOKS = 0b1111

NOT_ASKED = math.inf  # the field was added after the unit opened, which is no loss. NaN is an absent value


class Layout(NamedTuple):
    """The columns of one table's entries, by metric. A metric that it lacks was not asked."""

    source: str
    revision: int
    values: dict[str, int]
    denominators: dict[str, int]
    covariates: dict[str, int]
    digests: dict[str, int]  # of what each reads, since a metric may be redefined while rows are on their way
    tallies: dict[str, int] = {}  # noqa: RUF012 - by field: a reading's tally of blanks

    @property
    def label(self) -> str:
        return msgspec.json.encode(self).decode()


@lru_cache(256)
def read_layout(label: str) -> Layout:
    """Raises ValueError for other text."""
    return msgspec.json.decode(label, type=Layout)


def segments_label(segments: dict[str, str | None]) -> str:
    return msgspec.json.encode(segments).decode()


@lru_cache(1 << 14)
def read_segments(label: str) -> dict[str, str | None]:
    """A unit's value of each field. A field that it lacks was not asked. Raises ValueError for other text."""
    return msgspec.json.decode(label, type=dict[str, str | None])
