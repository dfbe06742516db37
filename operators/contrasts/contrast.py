"""How one metric is compared, and the figures that a scorecard shows for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from stopwise.operators.alerts.histogram import RESOLUTION, make_edges, sample_quantile
from stopwise.operators.contrasts import state as layout
from stopwise.operators.contrasts.evidence import adjusted, signed
from stopwise.operators.contrasts.intervals import ends, means
from stopwise.operators.contrasts.state import ARM, CONTROL, counts, edges, histogram
from stopwise.operators.core.jit import Floats
from stopwise.operators.core.loop import ABOVE, BELOW
from stopwise.operators.experiments.quantile import Histogram, frontier

# The sizes that a quantile may have, wide enough for seconds or nanoseconds. Negative ones get coarser bins.
_SIZES, _NEGATIVE_RESOLUTION = (1e-4, 1e11), 0.1


@cache
def _quantiles_edges() -> Floats:
    coarse = make_edges(_SIZES, _NEGATIVE_RESOLUTION, signed=True)
    return np.union1d(coarse[coarse < 0], make_edges(_SIZES, RESOLUTION, signed=False))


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
    With `split_tolerance`, each unit's two chances may be off by that fraction, even depending on its values.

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
    split_tolerance: float = 0.0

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
        bins = np.empty(0) if self.quantile is None else _quantiles_edges()
        settings = self._kind, low, high - low, self.covariate, self.split_tolerance, self.quantile or 0
        return np.array([*settings, len(bins) + 1, *bins], np.float64)

    @cached_property
    def size(self) -> int:
        """The floats in a state."""
        if self.quantile is not None:
            return layout.HISTOGRAMS + 2 * int(self.parameters[layout.BINS])
        return layout.RATIO_SIZE if self.ratio else layout.MEAN_SIZE

    def quantile_of(self, s: Floats, in_arm: bool, level: float) -> float:
        """Any quantile of the arm or the control, if the metric is a quantile."""
        p, arm = self.parameters, ARM if in_arm else CONTROL
        return sample_quantile(edges(p), histogram(p, s, arm), level) if s[layout.BINNED + arm] else math.nan

    def estimates(self, s: Floats) -> Figures:
        """The figures with every end open, which is quick."""
        return self._estimates(s)[0]

    def _estimates(self, s: Floats) -> tuple[Figures, float, float]:
        """Also the two figures that are compared."""
        if self.quantile is None:
            (mean, arm), (control_mean, control) = (
                means(self.parameters, s, each) for each in (ARM, CONTROL)
            )
        else:
            mean = arm = self.quantile_of(s, True, self.quantile)
            control_mean = control = self.quantile_of(s, False, self.quantile)
        n, control_n = counts(s)
        lift = (arm - control) / abs(control) if control else math.nan
        marked = self.quantile is None and adjusted(self.parameters, s)
        difference = arm - control, -math.inf, math.inf
        found = Figures(
            int(n), int(control_n), mean, control_mean, *difference, lift, -math.inf, math.inf, marked
        )
        return found, arm, control

    def figures(
        self, s: Floats, alpha_lower: float, alpha_upper: float, margins: Sequence[float] = ()
    ) -> Figures:
        """With intervals: the limits that `shows` does not exclude. Each end is one-sided, at its own alpha.

        An end is past 0, or past one of the signed `margins`, exactly if `shows` excludes that limit.
        """
        (found, arm, control), thresholds = (
            self._estimates(s),
            (-math.log(alpha_lower), -math.log(alpha_upper)),
        )
        if not (found.n and found.control_n):
            return found
        p = self.parameters
        if self.quantile is not None and not signed(p, s):
            return self._with_quantiles_ends(s, found, *thresholds)
        limits = np.array(margins, np.float64)
        lower, lift_lower = ends(p, s, ABOVE, thresholds[0], arm, control, limits)
        upper, lift_upper = ends(p, s, BELOW, thresholds[1], arm, control, limits)
        return Figures(*found[:5], lower, upper, found.lift, lift_lower, lift_upper, found.adjusted)

    def _with_quantiles_ends(self, s: Floats, found: Figures, lower: float, upper: float) -> Figures:
        """The ends that a search would find, but sooner. `lower` and `upper` are their thresholds."""
        p = self.parameters
        arm, control = (Histogram(s[layout.BINNED + each], histogram(p, s, each)) for each in (ARM, CONTROL))
        between = partial(frontier, edges(p), p[layout.LEVEL])
        ahead, behind = between(lower, arm, control), between(upper, control, arm)
        inverse = behind.least_ratio()
        return found._replace(
            lower=ahead.least_difference(),
            upper=-behind.least_difference(),
            lift_lower=ahead.least_ratio() - 1,
            lift_upper=1 / inverse - 1 if inverse else math.inf,
        )
