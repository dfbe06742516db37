"""Comparing arms within short blocks of time, where a drifting baseline cannot pass for an effect.

This is the stratified test of Cochran, Mantel and Haenszel, read against a normal-mixture boundary so that it
may be looked at often. It is asymptotic, and can only withhold a verdict.

Each observation gets a score for each limit. An arm's value is first moved back by the limit, so that at the
limit the arms score alike. For a quantile, the score is whether the value exceeds the recent quantile.
"""

import math

import numpy as np

from stopwise.operators.core import Floats, Ints, kernel
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages.checks.watcher import Observed, Watcher

# The constants. For the limit above and then the one below: arm = shift + ratio * control at that limit.
_QUANTILE, _HAS_DENOMINATOR, _ARMS, _SHIFTS, _RATIOS = 0, 1, 2, 3, 5

# A key's row starts with these. _LEVEL is what scores are measured from: the mean, or the recent quantile.
_WATCHED, _TOTAL, _DENOMINATORS, _LEVEL, _STEP, _SIZE, _TIME, _LAST_ARM = range(8)
# How often the arm changes: in all, inside closed blocks, inside the open one, and as chance would have it.
_CHANGES, _INSIDE, _OPEN_INSIDE, _EXPECTED = range(8, 12)
# Sums of products of an observation's number and its value, each less its arm's mean.
_TT, _TY, _YY, _HEADER = range(12, 16)
# Then each arm has: its count and those two means; its count and sums of scores in the open block; and, from
# its blocks with the control, their number, their information, and its excess of scores with the variance.
# Between those lie its sums of values and of denominators in the open block, and then its means of both and
# the control's, summed over the blocks with each block's information as the weight.
_N, _MEAN_T, _MEAN_Y, _COUNT, _BLOCKS, _INFORMATION, _OPEN = range(7)
_WEIGHTED, _WEIGHTED_CONTROL, _SUMS = _OPEN + 2, _OPEN + 4, _OPEN + 6
_SQUARES, _EXCESS, _VARIANCE, _STRIDE = _SUMS + 2, _SUMS + 4, _SUMS + 6, _SUMS + 8

_BLOCK = 32  # observations at least; those of one moment stay together
_TUNED_TO = 25.0  # the information at which the boundary starts to be tight
_DRIFT_Z = 4.0
_NO_TIMES = np.zeros(0, np.int64)


@kernel
def _close(constants: Floats, s: Floats) -> None:
    control, mixed = _HEADER, s[_SIZE]
    for arm in range(int(constants[_ARMS]) - 1, -1, -1):  # the control last, as the others need its sums
        own = _HEADER + arm * _STRIDE
        n, n0 = s[own + _COUNT], s[control + _COUNT]
        if not n:
            continue
        mixed -= n * n / s[_SIZE]
        both = n + n0
        if arm and n0:
            s[own + _BLOCKS] += 1
            s[own + _INFORMATION] += n * n0 / both
        for k in range(2):
            if arm and n0:
                total = s[own + _SUMS + k] + s[control + _SUMS + k]
                spread = s[own + _SQUARES + k] + s[control + _SQUARES + k] - total * total / both
                s[own + _EXCESS + k] += s[own + _SUMS + k] - n * total / both
                s[own + _VARIANCE + k] += n * n0 / both * spread / (both - 1)
                s[own + _WEIGHTED + k] += n0 / both * s[own + _OPEN + k]
                s[own + _WEIGHTED_CONTROL + k] += n / both * s[control + _OPEN + k]
            s[own + _SUMS + k] = s[own + _SQUARES + k] = s[own + _OPEN + k] = 0.0
        s[own + _COUNT] = 0.0
    s[_EXPECTED] += mixed
    s[_INSIDE] += s[_OPEN_INSIDE]
    s[_SIZE] = s[_OPEN_INSIDE] = 0.0
    if not constants[_QUANTILE] and s[_DENOMINATORS]:
        s[_LEVEL] = s[_TOTAL] / s[_DENOMINATORS]


@kernel
def _follow_quantile(quantile: float, s: Floats, value: float) -> None:
    """Step up or down, by a share of the values' usual distance from the level."""
    distance = abs(value - s[_LEVEL])
    s[_STEP] = s[_STEP] * (1.05 if distance > s[_STEP] else 1 / 1.05) if s[_STEP] else distance
    s[_LEVEL] += 0.1 * s[_STEP] * (quantile if value > s[_LEVEL] else quantile - 1)


@kernel
def _watch(
    constants: Floats,
    states: Floats,
    rows: Ints,
    arms: Ints,
    values: Floats,
    times: Ints,
    start: int,
    end: int,
) -> None:
    for i in range(start, end):
        if rows[i] < 0:
            continue
        s, arm, value, time = states[rows[i]], arms[i], values[i, 0], times[i] if len(times) else NEVER
        own, denominator = _HEADER + arm * _STRIDE, values[i, 1] if constants[_HAS_DENOMINATOR] else 1.0
        if s[_SIZE] >= _BLOCK and (time == NEVER or float(time) != s[_TIME]):
            _close(constants, s)
        if not s[_WATCHED]:
            s[_LEVEL] = value / denominator if denominator else 0.0
        elif arm != s[_LAST_ARM]:
            s[_CHANGES] += 1
            s[_OPEN_INSIDE] += 1.0 if s[_SIZE] else 0.0

        for k in range(2):
            moved = (value - constants[_SHIFTS + k] * denominator) / constants[_RATIOS + k] if arm else value
            score = moved - s[_LEVEL] * denominator
            if constants[_QUANTILE]:
                score = 1.0 if score > 0 else 0.0
            s[own + _SUMS + k] += score
            s[own + _SQUARES + k] += score * score
        if constants[_QUANTILE]:
            _follow_quantile(constants[_QUANTILE], s, value)

        s[own + _N] += 1
        t, y, share = s[_WATCHED] - s[own + _MEAN_T], value - s[own + _MEAN_Y], 1 / s[own + _N]
        s[own + _MEAN_T] += t * share
        s[own + _MEAN_Y] += y * share
        s[_TT] += t * t * (1 - share)
        s[_TY] += t * y * (1 - share)
        s[_YY] += y * y * (1 - share)

        s[own + _OPEN] += value
        s[own + _OPEN + 1] += denominator
        s[own + _COUNT] += 1
        s[_SIZE] += 1
        s[_WATCHED] += 1
        s[_TOTAL] += value
        s[_DENOMINATORS] += denominator
        s[_TIME], s[_LAST_ARM] = time, arm


class Blocks(Watcher):
    def __init__(self, monitor: Monitor, arms: int) -> None:
        super().__init__(_HEADER + arms * _STRIDE)
        limits = [limit or 0.0 for limit in monitor.method.limits(0)]
        relative = monitor.method.describe().relative
        shifts, ratios = ([0.0] * 2, [1 + limit for limit in limits]) if relative else (limits, [1.0] * 2)
        quantile = monitor.table.get("quantile", 0.0)
        self._constants = np.array([quantile, "denominator" in monitor.inputs, arms, *shifts, *ratios])

    @staticmethod
    def suits(monitor: Monitor) -> bool:
        """Whether it compares arms whose chances are unknown, one observation at a time."""
        other_inputs = {"propensity", "count"} & monitor.inputs.keys()
        return monitor.compares and not monitor.table.get("split") and not other_inputs

    def watch(self, observed: Observed, start: int, end: int) -> None:
        rows, values, arms, times, _ = observed
        assert arms is not None
        _watch(
            self._constants, self.rows, rows, arms, values, _NO_TIMES if times is None else times, start, end
        )

    def compile(self) -> None:
        super().compile()
        _close(self._constants, np.zeros(self.rows.shape[1]))

    def forget_scores(self, row: int) -> None:
        """They hold only for the limits under which they were made."""
        self.of(row)[_HEADER:].reshape(-1, _STRIDE)[:, _SUMS:] = 0.0

    def read(self, row: int, arm: int) -> "Pair":
        closed = self.of(row).copy()
        _close(self._constants, closed)
        return Pair(closed.tolist(), arm)


class Pair:
    """What the blocks say of one arm and the control."""

    def __init__(self, row: list[float], arm: int) -> None:
        self._key, self._own = row, row[_HEADER + arm * _STRIDE :]
        n, n0 = self._own[_N], row[_HEADER + _N]
        self._pooled = n * n0 / (n + n0) if n and n0 else 0.0  # the information without blocks
        self._share_variance = self._pooled / max(n + n0, 1)

    def shares_vary(self) -> bool:
        """Whether the arm's share differs between blocks by far more than chance, by a chi-square test."""
        if not self._pooled:
            return False
        blocks = self._key[_WATCHED] / _BLOCK + 1
        chi_square = (self._pooled - self._own[_INFORMATION]) / self._share_variance
        return chi_square > blocks + 20 + 6 * math.sqrt(blocks * (2 + 1 / (_BLOCK * self._share_variance)))

    def levels(self) -> tuple[float, float]:
        """The means, or ratios, of the arm and the control, with each block weighing the same in both."""
        (a, b), (c, d) = (self._own[at : at + 2] for at in (_WEIGHTED, _WEIGHTED_CONTROL))
        return (a / b, c / d) if b and d else (math.nan, math.nan)

    def stretch(self) -> float:
        """How many times as uncertain the difference of those is as the pooled one."""
        return math.sqrt(max(self._pooled / self._own[_INFORMATION], 1.0))

    def supports(self, limit: int, side: int, alpha: float) -> bool:
        """Whether the arm is shown to be on that side (1 or -1) of limit 0, the one above, or of limit 1."""
        information, lead = self._own[_INFORMATION], side * self._own[_EXCESS + limit]
        if not (information and lead > 0):
            return False
        tuned = information / _TUNED_TO
        boundary = (1 + 1 / tuned) * (math.log1p(tuned) - 2 * math.log(min(2 * alpha, 0.5)))
        return lead * lead >= boundary * self._own[_VARIANCE + limit]

    def merely_apart(self, n: int) -> bool:
        """Whether the arms of these `n` observations come in long runs, with no sign of a drift."""
        key = self._key
        in_runs = key[_INSIDE] <= key[_EXPECTED] / 4 and self._own[_INFORMATION] <= self._pooled / 2
        if not in_runs or key[_WATCHED] < n / 2:
            return False
        # The order of a file that holds one arm after another says nothing about time.
        sorted_by_arm = key[_TIME] == NEVER and key[_CHANGES] < np.count_nonzero(key[_HEADER + _N :: _STRIDE])
        return bool(sorted_by_arm or key[_WATCHED] * key[_TY] ** 2 <= _DRIFT_Z**2 * key[_TT] * key[_YY])
