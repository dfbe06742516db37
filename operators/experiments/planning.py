"""How many events a comparison will probably take.

Each method is given the state that n typical events would leave, which shows how far from the limit
their average must be to decide. Simulated paths of the estimate, normal about the true effect, are run
against that boundary.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from stopwise.operators.core.method import State
from stopwise.operators.experiments.asymptotic import CompareAsymptotic, information
from stopwise.operators.experiments.comparison import BoundedComparison
from stopwise.operators.experiments.inversion import last_excluded
from stopwise.operators.experiments.product import Compare
from stopwise.operators.experiments.randomised import (
    EXTENT,
    EXTENT_CONTROL,
    FALL,
    LARGEST,
    POWERS,
    POWERS_CONTROL,
    PREDICTED,
    PREDICTED_CONTROL,
    RISE,
    WEIGHT,
    CompareRandomised,
)
from stopwise.operators.means.betting import observe
from stopwise.operators.means.mean import COUNT, TOTAL

CHANCES = (0.5, 0.8, 0.95)
MOST_EVENTS = 1e15
_PATHS = 4000
_NEVER = 1e300


class Forecast(NamedTuple):
    """The events, over all arms, by which a decision has come with each of `CHANCES`."""

    method: str
    settings: dict[str, Any]
    events: list[float]


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """Pairs are (control, arm). `weights` is the split: the control, that arm, and any others."""

    means: tuple[float, float]
    deviations: tuple[float, float]
    bounds: tuple[float, float] | None
    weights: Sequence[float]
    limit: float
    relative: bool
    alpha: float

    @cached_property
    def _shares(self) -> list[float]:
        return [weight / sum(self.weights) for weight in self.weights[:2]]

    @cached_property
    def _variance(self) -> float:
        """n times the variance of the estimated distance from the limit."""
        (control, arm), ratio = self.deviations, 1 + self.limit if self.relative else 1
        return (ratio * control) ** 2 / self._shares[0] + arm**2 / self._shares[1]

    @property
    def _lead(self) -> float:
        return self.means[1] - self.means[0] - self.limit * (self.means[0] if self.relative else 1)

    @property
    def _level(self) -> float:
        return self.alpha / (len(self.weights) - 1)

    def forecasts(self) -> list[Forecast]:
        names = [f"{arm:03}" for arm in range(len(self.weights))]
        common: dict[str, Any] = {"control": names[0], "alpha": self.alpha}
        planned = 2 * (1.5 - math.log(self._level)) * self._variance / self._lead**2
        planned_n = int(_rounded(min(max(planned, 10), MOST_EVENTS)))
        split = dict(zip(names, self.weights, strict=True))
        found = []
        if self.bounds:
            tuning: dict[str, Any] = {
                "planned_n": planned_n,
                "planned_sd": min(_rounded(max(self.deviations)), (self.bounds[1] - self.bounds[0]) / 2),
            }
            design = partial(CompareRandomised, split=split, bounds=self.bounds, **common)
            for name, settings, operator in (
                ("betting, with arms", {}, Compare(arms=tuple(names), bounds=self.bounds, **common)),
                ("betting, with split", {}, design()),
                ("betting, with split, tuned", tuning, design(**tuning)),
            ):
                found.append(Forecast(name, settings, self._passage(partial(self._margin, operator))))
        normal = CompareAsymptotic(split=split, planned_n=planned_n, **common)
        events = self._passage(partial(self._normal_margin, normal))
        events = [max(n, normal.min_n / min(self._shares)) for n in events]
        return [*found, Forecast("asymptotic, tuned", {"planned_n": planned_n}, events)]

    def until_verdict(self) -> list[float]:
        """The users by which an `[experiments]` table has its verdict. It bets with its split, untuned.

        It stakes on values without bounds about as it would on skewed ones that had them.
        """
        sd = max(self.deviations)
        bounds = self.bounds or (min(self.means) - sd, max(self.means) + 5 * sd)
        limit = self.limit * self.means[0] if self.relative and not self.bounds else self.limit
        bounded = replace(self, bounds=bounds, limit=limit, relative=self.relative and bool(self.bounds))
        split = {f"{arm:03}": weight for arm, weight in enumerate(self.weights)}
        operator = CompareRandomised(control="000", split=split, bounds=bounds, alpha=self.alpha)
        return bounded._passage(partial(bounded._margin, operator))

    def fixed_sample(self) -> list[float]:
        """The sizes that give a z-test, which may be read only once, the same chances."""
        quantile = NormalDist().inv_cdf
        return [
            self._variance * ((quantile(c) - quantile(self._level / 2)) / self._lead) ** 2 for c in CHANCES
        ]

    def _normal_margin(self, operator: CompareAsymptotic, n: float) -> float:
        return operator._radius(0, n * information(*self._shares), self._variance / n)

    def _margin(self, operator: BoundedComparison, n: float) -> float:
        """How far past the limit the arm's average must be after n events, for a decision."""
        state, side, threshold = operator._table.state(0), 1 if self._lead > 0 else -1, operator._threshold(0)
        at_limit, bound = self.means[1] - self._lead, operator.bounds[1 if side > 0 else 0]

        def evidence(average: float) -> float:
            self._suppose(operator, state, n, (self.means[0], average))
            return operator._against(state, 0, self.limit, side, self.relative)

        found = last_excluded(evidence, threshold, bound, self.means[1], at_limit)
        return _NEVER if found == bound else abs(found - at_limit)

    def _suppose(
        self, operator: BoundedComparison, state: State, n: float, averages: Sequence[float]
    ) -> None:
        """Write the state that n typical events with these averages would leave."""
        state.body[:] = 0.0
        (low, high), scored, weight = operator.bounds, operator._part(state, 1), min(self._shares)
        for arm, share in enumerate(self._shares):
            own, mean = operator._part(state, arm), (averages[arm] - low) / (high - low)
            # Two values stand for the distribution. For 0/1 data they are 0 and 1.
            stretch = self.deviations[arm] / math.sqrt((self.means[arm] - low) * (high - self.means[arm]))
            surprises, chances = min(stretch, 1) * np.array([-mean, 1 - mean]), np.array([1 - mean, mean])
            if isinstance(operator, Compare):
                for value, chance in zip((mean + surprises).clip(0, 1), chances, strict=True):
                    one = np.zeros(len(own))
                    observe(one, value)
                    own += n * share * chance * one
                continue
            own[COUNT], own[TOTAL], scored[WEIGHT] = n * share, n * share * mean, n * weight
            scored[PREDICTED if arm else PREDICTED_CONTROL] = n * weight * mean
            surprises *= weight / share
            scored[LARGEST] = max(scored[LARGEST], *abs(surprises))
            extent = scored[EXTENT if arm else EXTENT_CONTROL :]
            extent[FALL], extent[RISE] = weight / share * mean, weight / share
            powers = scored[POWERS if arm else POWERS_CONTROL :]
            powers[:4] = [n * share * chances @ surprises**k for k in range(1, 5)]

    def _passage(self, margin: Callable[[float], float]) -> list[float]:
        lead, sizes, margins = abs(self._lead), [2.0], [margin(2.0)]
        while margins[-1] + 3 * math.sqrt(self._variance / sizes[-1]) > lead:
            if sizes[-1] > MOST_EVENTS:
                return [math.inf] * len(CHANCES)
            sizes.append(math.sqrt(2) * sizes[-1])
            margins.append(margin(sizes[-1]))
        looks = np.unique(np.ceil(sizes[-1] / 1.01 ** np.arange(700)))  # as a monitor looks
        boundary = np.exp(np.interp(np.log(looks), np.log(sizes), np.log(margins)))
        steps = np.random.default_rng(0).standard_normal((_PATHS, len(looks)))
        errors = (steps * np.sqrt(self._variance * np.diff(looks, prepend=0))).cumsum(axis=1) / looks
        decided = lead + errors > boundary
        decided[:, -1] = True
        return [float(n) for n in np.quantile(looks[decided.argmax(axis=1)], CHANCES)]


def _rounded(number: float) -> float:
    return float(f"{number:.2g}")
