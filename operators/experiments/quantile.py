"""Comparing a quantile between arms, by the product of their wealths.

To show that one arm's quantile is the higher, bet that its values exceed a candidate quantile more
often than they should, and that the other arm's values fall short of theirs more often than they should.
At the true quantiles the product is a supermartingale. The histograms give counts that can only
understate it, for all the candidates in a bin at once.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from stopwise.operators.alerts.histogram import (
    RESOLUTION,
    SPAN,
    Magnitude,
    Resolution,
    bin_of,
    histogram_problems,
    log_wealth_on,
    make_edges,
    sample_quantile,
)
from stopwise.operators.core.columns import LARGEST, Label, Number
from stopwise.operators.core.description import Description, quantile_name
from stopwise.operators.core.jit import squared
from stopwise.operators.experiments.comparison import Comparison
from stopwise.operators.experiments.layout import ARMS, OPTION, RELATIVE, THRESHOLD, block, part
from stopwise.operators.extend import Floats, Kernels, Problems, State, kernel, register
from stopwise.operators.means.mean import COUNT, MEAN_BODY, TOTAL

# An arm's bins follow its count and total. The edges follow the last arm's parameters.
_BINS = MEAN_BODY


class Histogram(NamedTuple):
    n: float
    bins: Floats


@kernel
def _update(p: Floats, s: Floats, x: Floats) -> int:
    own = part(p, s, int(x[1]))
    own[COUNT] += 1.0
    own[TOTAL] += x[0]
    own[_BINS + bin_of(block(p, int(p[ARMS])), x[0])] += 1.0
    return 0


@kernel
def _ceiling(hits: float, n: float, chance: float) -> float:
    """Pearson's statistic, which no log wealth exceeds."""
    return squared(max(hits - n * chance, 0.0)) / (n * chance * (1 - chance))


@kernel
def wealth_apart(
    edges: Floats, q: float, high: Histogram, low: Histogram, shift: float, ratio: float, enough: float
) -> float:
    """The log wealth against "the high arm's quantile is at most shift + ratio times the low arm's".

    Or some number below `enough`, as soon as it is known to be.
    """
    # The first sweep only finds the most promising candidate, which usually settles a look.
    least, best_over, best_under = math.inf, 0.0, 0.0
    for sweep in range(2):
        under, over, j = 0.0, high.n - high.bins[0], 0
        for i in range(len(edges) + 1):  # the bin of the low arm's quantile
            if i < len(edges) and low.bins[i] == 0:
                continue  # the next bin suits the null at least as well
            while j < len(edges) and (i == len(edges) or edges[j] < shift + ratio * edges[i]):
                j += 1
                over -= high.bins[j]
            ceiling = _ceiling(over, high.n, 1 - q) + _ceiling(under, low.n, q)
            if ceiling < enough:
                return ceiling
            if sweep:
                least = min(least, log_wealth_on(over, high.n, 1 - q) + log_wealth_on(under, low.n, q))
            elif ceiling < least:
                least, best_over, best_under = ceiling, over, under
            under += low.bins[i]
        if not sweep:
            least = log_wealth_on(best_over, high.n, 1 - q) + log_wealth_on(best_under, low.n, q)
            if least < enough:
                break
    return least


@kernel
def _least_wealth(
    p: Floats, s: Floats, c: int, limit: float, side: int, relative: bool, enough: float
) -> float:
    """The log e-value; or some number below `enough`, as soon as it is known to be."""
    high, low = part(p, s, c + 1), part(p, s, 0)
    shift, ratio = (0.0, max(1.0 + limit, 1e-100)) if relative else (side * limit, 1.0)
    if side < 0:
        high, low, ratio = low, high, 1 / ratio
    if high[COUNT] == 0 or low[COUNT] == 0:
        return 0.0
    highs, lows = Histogram(high[COUNT], high[_BINS:]), Histogram(low[COUNT], low[_BINS:])
    half = math.log(2)  # each direction bets half of the capital
    return wealth_apart(block(p, int(p[ARMS])), p[OPTION], highs, lows, shift, ratio, enough + half) - half


@kernel
def _excludes(p: Floats, s: Floats, c: int, limit: float, side: int, threshold: float) -> bool:
    threshold = block(p, c + 1)[THRESHOLD]
    return bool(_least_wealth(p, s, c, limit, side, p[RELATIVE] > 0, threshold) >= threshold)


@kernel
def _log_wealths(hits: Floats, n: float, chance: float, found: Floats) -> None:
    for i in range(len(hits)):
        found[i] = found[i - 1] if i and hits[i] == hits[i - 1] else log_wealth_on(hits[i], n, chance)


class Frontier(NamedTuple):
    """For each bin that may hold the low arm's quantile: the high arm's least, and the bin's top."""

    least: Floats
    top: Floats

    def least_difference(self) -> float:
        return float((self.least - self.top).min())

    def least_ratio(self) -> float:
        """For values that are never negative, so that the bin below zero stays empty."""
        with np.errstate(all="ignore"):
            return float(
                np.where(self.least > 0, self.least / self.top, 0.0)[self.top >= 0].min(initial=math.inf)
            )


def frontier(edges: Floats, q: float, threshold: float, high: Histogram, low: Histogram) -> Frontier:
    """The edge of the pairs of quantiles against which `wealth_apart` stays below the threshold."""
    if not (high.n and low.n):
        return Frontier(np.array([-math.inf]), np.array([math.inf]))
    over, under = np.empty((2, len(edges) + 1))
    _log_wealths(high.n - high.bins.cumsum(), high.n, 1 - q, over)
    _log_wealths(low.bins.cumsum() - low.bins, low.n, q, under)
    first = np.searchsorted(-over, under - threshold, side="right")
    possible = first < len(over)
    bottoms = np.append(-math.inf, np.nextafter(edges, math.inf))
    return Frontier(bottoms[first[possible]], np.append(edges, math.inf)[possible])


@register("compare", "betting", default=True, when=("quantile",))
class CompareQuantile(Comparison):
    """The difference between each arm's quantile and the control's, such as p99 latency. Finite-sample.

    Assumes that each value has its arm's quantile given all before it. The arms may arrive in any order.
    The intervals of all arms, for the difference and for the lift, hold together. They are rounded
    outwards to the bins of both arms, so a limit needs a margin of about twice `resolution`.

    Parameters
    ----------
    quantile, span, resolution
        As for `Quantile`.
    signed
        Accept negative values. This doubles the state, and the lift then has no interval.

    Examples
    --------
    >>> test = CompareQuantile(control="old", arms=["new"], quantile=0.9)
    >>> _ = test.update(list(range(100, 200)) * 20, arm="old")
    >>> _ = test.update(list(range(130, 230)) * 20, arm="new")
    >>> [round(end) for end in test.interval()]
    [20, 41]

    References
    ----------
    Howard and Ramdas, "Sequential estimation of quantiles with applications to A/B testing and
    best-arm identification".
    """

    quantile: Annotated[float, msgspec.Meta(ge=1e-9, le=1 - 1e-9)]
    span: tuple[Magnitude, Magnitude] = SPAN
    resolution: Resolution = RESOLUTION
    signed: bool = False

    additive = True

    def problems(self) -> Problems:
        yield from super().problems()
        yield from histogram_problems(self.span, self.resolution)
        if self.relative and self.signed:
            yield "relative", "a lift needs values that cannot be negative, but signed is true"

    @property
    def _quantity(self) -> Description:
        return Description(quantile_name(self.quantile))

    @property
    def columns(self) -> tuple[Number | Label, ...]:
        return Number("value", (-LARGEST if self.signed else 0.0, LARGEST)), self._arm_column

    @property
    def kernels(self) -> Kernels:
        return Kernels(_update, excludes=_excludes, alarm=self._share_test)

    @cached_property
    def _edges(self) -> Floats:
        return make_edges(self.span, self.resolution, self.signed)

    @cached_property
    def _stride(self) -> int:
        return _BINS + len(self._edges) + 1

    def parameters(self) -> ArrayLike:
        return [*self._layout((0.0, 1.0), self.quantile, lambda c: ()), *self._edges]

    def _mean(self, state: State, arm: int) -> float:
        own = self._part(state, arm)
        return float(own[TOTAL] / own[COUNT])

    def _quantile(self, state: State, arm: int) -> float:
        return self.quantile_of(state, arm, self.quantile)

    def quantile_of(self, state: State, arm: int, level: float) -> float:
        return sample_quantile(self._edges, self._part(state, arm)[_BINS:], level)

    def _arm(self, state: State, arm: int) -> dict[str, Any]:
        return super()._arm(state, arm) | {"quantile": self._quantile(state, arm)}

    def details_of(self, state: State, c: int) -> dict[str, Any]:
        return super().details_of(state, c) | {
            "quantile": self.quantile,
            "limited_by_bins": self._coarse(state, c),
        }

    def _coarse(self, state: State, c: int) -> bool:
        """Whether rounding, which adds about one bin of each arm, makes half of the width or more."""
        quantiles = [self._quantile(state, arm) for arm in (0, c + 1)]
        if math.isnan(sum(quantiles)):
            return False
        bins, (lower, upper) = self._edges.searchsorted(quantiles), self._interval(state, c)
        return bool(1e-300 < upper - lower <= 2 * (self._edges[bins] - self._edges[bins - 1]).sum())

    def notes(self, record: Mapping[str, Any]) -> Iterator[str]:
        yield from super().notes(record)
        if record.get("limited_by_bins"):
            yield "the bins, and not the data, now set the width: lower `resolution` to narrow it"

    def estimate_of(self, state: State, c: int) -> float:
        return self._quantile(state, c + 1) - self._quantile(state, 0)

    def _against(self, state: State, c: int, limit: float, side: int, relative: bool) -> float:
        return _least_wealth(self._params, state.body, c, limit, side, relative, -math.inf)

    def _frontiers(self, state: State, c: int) -> list[Frontier]:
        parts = [self._part(state, arm) for arm in (c + 1, 0)]
        arm, control = (Histogram(own[COUNT], own[_BINS:]) for own in parts)
        between = partial(frontier, self._edges, self.quantile, self._threshold(c) + math.log(2))
        return [between(arm, control), between(control, arm)]

    def _interval(self, state: State, c: int) -> tuple[float, float]:
        ahead, behind = (each.least_difference() for each in self._frontiers(state, c))
        # The bins are the outward rounding. Any more would let in a limit that the evidence rules out.
        # Only an end of exactly 0 moves out, so that constant arms never read as [0, 0].
        return ahead or -math.ulp(0.0), -behind or math.ulp(0.0)

    def _lift(self, state: State, c: int) -> tuple[float, float, float]:
        baseline = self._quantile(state, 0)
        lift = self.estimate_of(state, c) / baseline if baseline > 0 else math.nan
        if self.signed:
            return lift, -math.inf, math.inf
        ahead, behind = (each.least_ratio() for each in self._frontiers(state, c))
        with np.errstate(divide="ignore"):
            return lift, ahead - 1, float(np.divide(1, behind)) - 1
