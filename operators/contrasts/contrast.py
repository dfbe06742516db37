"""How one metric is compared, and the figures that a scorecard shows for it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stopwise.operators.alerts.histogram import RESOLUTION, SPAN, make_edges, sample_quantile
from stopwise.operators.contrasts import state as layout
from stopwise.operators.contrasts.evidence import adjusted, log_evidence, summary
from stopwise.operators.contrasts.state import ARM, CONTROL, counts, edges, part
from stopwise.operators.core.jit import Floats
from stopwise.operators.core.loop import ABOVE, BELOW
from stopwise.operators.experiments.inversion import last_excluded

# An end that lies this many times further out than the values' size, or a lift this large, counts as open.
_FAR = 1e6


class Figures(NamedTuple):
    """What is unknown is NaN, and an open end is infinite. The lift is the difference over |control|.

    The means are the arms' plain averages, ratios or quantiles. If `adjusted`, the chances have changed or a
    covariate is used, and the difference is the design's estimate, not that between the two.
    """

    n: int
    control_n: int
    mean: float
    control_mean: float
    difference: float
    lower: float
    upper: float
    lift: float
    lift_lower: float
    lift_upper: float
    adjusted: bool


@dataclass(frozen=True)
class Contrast:
    """An arm against the control, where each unit's chance of the arm is known.

    Means and ratios assume only that each arm was drawn with its stated chance, whatever came before. The
    baseline, the effect and the chances may all drift. A quantile assumes that each arm's stays the same.

    Examples
    --------
    >>> from stopwise.operators.contrasts import observe, shows
    >>> contrast = Contrast(bounds=(0, 1))
    >>> state = np.zeros(contrast.size)
    >>> for i, value in enumerate([0, 1, 1, 1, 0, 0, 0, 0] * 250):
    ...     observe(contrast.parameters, state, i % 2 == 1, 0.5, float(value), 1.0, math.nan)
    >>> shows(contrast.parameters, state, 1, 0.25, 0.0, math.log(1 / 0.05))  # a lift above 25%
    True
    """

    bounds: tuple[float, float] | None = None
    ratio: bool = False
    covariate: bool = False
    quantile: float | None = None

    @cached_property
    def _kind(self) -> int:
        if self.quantile is not None:
            return layout.QUANTILE
        return layout.RATIO if self.ratio else layout.BOUNDED if self.bounds else layout.UNBOUNDED

    @property
    def guarantee(self) -> str:
        return "finite-sample" if self._kind in (layout.BOUNDED, layout.QUANTILE) else "asymptotic"

    @cached_property
    def parameters(self) -> Floats:
        low, high = self.bounds if self.bounds and self._kind == layout.BOUNDED else (0.0, 1.0)
        bins, size = np.empty(0), layout.RATIO_SIZE if self.ratio else layout.MEAN_SIZE
        if self.quantile is not None:
            low = min(self.bounds[0], 0.0) if self.bounds else 0.0
            bins = make_edges(SPAN, RESOLUTION, signed=low < 0)
            size = layout.HISTOGRAM + len(bins) + 1
        settings = self._kind, low, high - low, self.covariate, size, self.quantile or 0, len(bins) + 1
        return np.array([*settings, *bins], np.float64)

    @cached_property
    def size(self) -> int:
        """The floats in a state."""
        return layout.HEADER + 2 * int(self.parameters[layout.SIDE_SIZE])

    def quantile_of(self, s: Floats, in_arm: bool, level: float) -> float:
        """Any quantile of the arm or the control, if the metric is a quantile."""
        p = self.parameters
        own = part(p, s, ARM if in_arm else CONTROL)[: int(p[layout.SIDE_SIZE])]
        return sample_quantile(edges(p), own[layout.HISTOGRAM :], level) if own[layout.BINNED] else math.nan

    def _means(self, s: Floats, arm: int) -> tuple[float, float]:
        """The arm's plain figure, and the one to compare."""
        p = self.parameters
        if self.quantile is not None:
            found = self.quantile_of(s, arm == ARM, self.quantile)
            return found, found
        if not part(p, s, arm)[layout.COUNT]:
            return math.nan, math.nan
        plain, mean, *_ = summary(p, s, arm)
        return plain, mean if adjusted(p, s) else plain

    def estimates(self, s: Floats) -> Figures:
        """The figures with every end open, which is quick."""
        (mean, arm), (control_mean, control) = self._means(s, ARM), self._means(s, CONTROL)
        n, control_n = counts(self.parameters, s)
        return Figures(
            n=int(n),
            control_n=int(control_n),
            mean=mean,
            control_mean=control_mean,
            difference=arm - control,
            lower=-math.inf,
            upper=math.inf,
            lift=(arm - control) / abs(control) if control else math.nan,
            lift_lower=-math.inf,
            lift_upper=math.inf,
            adjusted=self.quantile is None and adjusted(self.parameters, s),
        )

    def figures(
        self, s: Floats, alpha_lower: float, alpha_upper: float, margins: Iterable[float] = ()
    ) -> Figures:
        """With intervals: the limits that `shows` does not exclude. Each end is one-sided, at its own alpha.

        An end is past 0, or past one of the signed `margins`, exactly if `shows` excludes that limit.
        """
        p, found = self.parameters, self.estimates(s)
        if not (found.n and found.control_n):
            return found
        span = self.bounds[1] - self.bounds[0] if self.bounds and not self.ratio else math.inf
        size = max(s[layout.GREATEST] - s[layout.LEAST], *np.nan_to_num(np.abs(found[2:4])))
        far = span if span < math.inf else _FAR * (size or 1.0)
        # A metric that has never been negative cannot lose more than all of it.
        floor = -1.0 if min(p[layout.LOW], s[layout.LEAST]) >= 0 else -math.inf
        lifts = [0.0, *(margin for margin in margins if margin > floor)]

        def ends(side: int, alpha: float) -> tuple[float, float]:
            threshold = -math.log(alpha)
            difference = _end(
                lambda limit: log_evidence(p, s, side, 0.0, limit, -math.inf),
                threshold,
                found.difference,
                [-side * far, 0.0, side * far],
            )
            outer = max(-side * _FAR, floor * (1 - 1 / _FAR))
            lift = _end(
                lambda limit: log_evidence(p, s, side, limit, 0.0, -math.inf),
                threshold,
                found.lift,
                [outer, *sorted(lifts, reverse=side < 0), max(side * _FAR, floor)],
            )
            return difference, lift

        (lower, lift_lower), (upper, lift_upper) = ends(ABOVE, alpha_lower), ends(BELOW, alpha_upper)
        return found._replace(
            lower=max(lower, -span),
            upper=min(upper, span),
            lift_lower=max(lift_lower, floor),
            lift_upper=lift_upper,
        )


def _end(evidence: Callable[[float], float], threshold: float, guess: float, limits: list[float]) -> float:
    """The last limit that is excluded, on the way through `limits`, which run from the outside in."""
    inner = limits[-1]
    for outer in reversed(limits[:-1]):
        if evidence(outer) >= threshold:
            guess = guess if min(outer, inner) < guess < max(outer, inner) else (outer + inner) / 2
            return math.nextafter(last_excluded(evidence, threshold, outer, guess, inner), inner)
        inner = outer
    return math.copysign(math.inf, limits[0])
