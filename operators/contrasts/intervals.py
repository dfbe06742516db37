"""A contrast's estimates, and its intervals: the limits that its tests do not exclude."""

import math

import numpy as np

from stopwise.operators.contrasts.evidence import adjusted, log_evidence, signed, summary
from stopwise.operators.contrasts.state import (
    ARM,
    BOUNDED,
    CONTROL,
    COUNT,
    GREATEST,
    KIND,
    LEAST,
    LOW,
    QUANTILE,
    RATIO,
    SPAN,
    WEIGHT,
)
from stopwise.operators.core.jit import Floats, kernel

# An end that lies this many times further out than the values' range, or a lift this large, counts as open.
_FAR = 1e6
# The search ends when the log evidence is within this of the threshold.
_PRECISION = 1e-5
# Log evidence is about (distance from the estimate / standard error)^2 / 2, less this.
_PENALTY = 2.0


@kernel
def means(p: Floats, s: Floats, arm: int) -> tuple[float, float]:
    """The arm's plain figure, and the one to compare."""
    if not s[COUNT + arm]:
        return math.nan, math.nan
    own = summary(p, s, arm)
    if not adjusted(p, s):
        return own.plain, own.plain
    # The design's estimate can stray past all the values, as to a negative revenue.
    least, most = p[LOW] + p[SPAN] * s[LEAST], p[LOW] + p[SPAN] * s[GREATEST]
    if p[KIND] == RATIO:
        least, most = -math.inf if signed(p, s) else 0.0, math.inf
    return own.plain, least if own.mean < least else most if own.mean > most else own.mean


@kernel
def standard_error(p: Floats, s: Floats, r: float) -> float:
    """That of arm - r * control, for a mean or a ratio."""
    return float(math.sqrt(summary(p, s, ARM).squares + r * r * summary(p, s, CONTROL).squares) / s[WEIGHT])


@kernel
def ends(
    p: Floats, s: Floats, side: int, threshold: float, arm: float, control: float, margins: Floats
) -> tuple[float, float]:
    """The lower ends of the difference and the lift if `side` is 1, or the upper ones if it is -1.

    `arm` and `control` are the estimates. An end is past 0 or a margin exactly if that limit is excluded.
    """
    bounded, error = p[KIND] == BOUNDED, standard_error(p, s, 1.0) if p[KIND] != QUANTILE else math.nan
    far = p[SPAN] if bounded else _FAR * (s[GREATEST] - s[LEAST])
    difference = _end(p, s, side, False, threshold, arm - control, error, -far, far, margins[:0])
    # A metric that has never been negative cannot lose more than all of it.
    floor = -math.inf if signed(p, s) else -1.0
    lift, least = (arm - control) / abs(control), max(-_FAR, floor * (1 - 1 / _FAR))
    lift = _end(p, s, side, True, threshold, lift, error / abs(control), least, _FAR, margins)
    return min(max(difference, -far), far) if bounded else difference, max(lift, floor)


@kernel
def _evidence(p: Floats, s: Floats, side: int, relative: bool, x: float, enough: float) -> float:
    """Against the limit side * x, so that on either side the evidence falls as x rises."""
    return log_evidence(p, s, side, side * x if relative else 0.0, 0.0 if relative else side * x, enough)


@kernel
def _end(
    p: Floats,
    s: Floats,
    side: int,
    relative: bool,
    threshold: float,
    estimate: float,
    error: float,
    least: float,
    most: float,
    margins: Floats,
) -> float:
    """The last limit that is excluded, from the outside in. `error` only guides the search."""
    outermost, inner = (least, most) if side > 0 else (-most, -least)
    outer, estimate = outermost, side * estimate
    for k in range(len(margins) + 1):
        x = side * margins[k - 1] if k else 0.0
        if outer < x < inner:
            excluded = _evidence(p, s, side, relative, x, threshold) >= threshold
            outer, inner = (x, inner) if excluded else (outer, x)
    # The secant method on the root of the evidence, which is about straight. Where it strays, bisection.
    aim = math.sqrt(2 * (threshold + _PENALTY + _PRECISION / 2))
    x, last, last_root = estimate - aim * error, estimate, 0.0
    for step in range(200):
        if not outer < x < inner or (step > 8 and step % 2):
            if outer == outermost and not _evidence(p, s, side, relative, outer, threshold) >= threshold:
                return -side * math.inf
            x, outermost = (outer + inner) / 2, math.nan
            if not outer < x < inner:
                break
        found = _evidence(p, s, side, relative, x, -_PENALTY)
        if threshold <= found < threshold + _PRECISION:
            return side * x
        outer, inner = (x, inner) if found >= threshold else (outer, x)
        root = math.sqrt(2 * max(found + _PENALTY, 0.0))
        slope = (root - last_root) / (x - last) if x != last else 0.0
        x, last, last_root = x + (aim - root) / slope if slope < 0 else math.nan, x, root
    # The excluded limit itself is no part of the interval.
    return side * float(np.nextafter(outer, math.inf))
