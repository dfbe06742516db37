"""A cap on large values: a quantile of the earlier non-zero values, with all arms pooled.

The cap is known before each unit, and is the same whichever arm it gets. So a comparison of capped values
keeps its guarantee, about the capped metric. The quantile is rounded up to the edge of a bin, by at most
an eighth.
"""

import math

import numpy as np

from stopwise.operators.alerts.histogram import bin_of
from stopwise.operators.core.jit import Floats, kernel

# Each doubling from 2^-20 to 2^44 has eight bins. The first and last bins are open-ended.
_EDGES = np.array(
    [2.0**octave * (1 + step / 8) for octave in range(-20, 44) for step in range(8)] + [math.inf]
)
# The state: the non-zero values seen, the quantile's bin, how many lie in higher bins, and the bins.
_SEEN, _AT, _ABOVE, _BINS = range(4)
CAP_SIZE = _BINS + len(_EDGES)
# Fewer values than this say too little of what is large.
_FEWEST = 20


@kernel
def cap_of(s: Floats) -> float:
    """The cap for the next unit."""
    return float(_EDGES[int(s[_AT])]) if s[_SEEN] >= _FEWEST else math.inf


@kernel
def capped(s: Floats, quantile: float, value: float, denominator: float) -> tuple[float, float]:
    """A unit's value and denominator, which shrinks with it. The value then joins the earlier ones."""
    if value == 0:
        return value, denominator
    cap, at, own = cap_of(s), int(s[_AT]), bin_of(_EDGES, value)
    s[_SEEN] += 1.0
    s[_BINS + own] += 1.0
    s[_ABOVE] += own > at
    allowed = s[_SEEN] - quantile * s[_SEEN]
    while s[_ABOVE] > allowed:
        at += 1
        s[_ABOVE] -= s[_BINS + at]
    while at > 0 and s[_ABOVE] + s[_BINS + at] <= allowed:
        s[_ABOVE] += s[_BINS + at]
        at -= 1
    s[_AT] = at
    return (cap, denominator * cap / value) if value > cap else (value, denominator)
