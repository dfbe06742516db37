"""Folding arrays of units into a contrast."""

import math

import numpy as np

from stopwise.operators.contrasts import observe, shows
from stopwise.operators.core import kernel


@kernel
def _fold(p, s, units, claims, every):
    first = np.zeros(len(claims))
    for i in range(len(units)):
        observe(p, s, units[i, 0] > 0, units[i, 1], units[i, 2], units[i, 3], units[i, 4])
        if i % every == 0:
            for c in range(len(claims)):
                if not first[c] and shows(p, s, int(claims[c, 0]), claims[c, 1], 0.0, claims[c, 2]):
                    first[c] = i + 1
    return first


def _units(arm, chance, value, denominator=1.0, covariate=math.nan):
    return np.column_stack(np.broadcast_arrays(arm, chance, value, denominator, covariate)).astype(float)


def folded(contrast, *columns, **named):
    state = np.zeros(contrast.size)
    _fold(contrast.parameters, state, _units(*columns, **named), np.empty((0, 3)), 1)
    return state


def first_shown(contrast, claims, alpha, *columns, every=5, **named):
    """For each (side, lift), the units after which it is first shown, or 0."""
    rows = np.array([(side, lift, -math.log(alpha)) for side, lift in claims], float)
    return _fold(contrast.parameters, np.zeros(contrast.size), _units(*columns, **named), rows, every)
