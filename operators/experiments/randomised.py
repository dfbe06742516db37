"""Design-based comparisons, whose guarantee comes from the random assignment alone.

Before a unit's arm is drawn, each arm's value is guessed, from the earlier units and the unit's own
covariate. The difference of two guesses, plus the value's surprise over the chance of its arm, is an
unbiased score for the unit's effect, whatever the guesses are. Scores are weighted so that the weighted
surprise y lies in [-1, 1], and its mean is then weight * (effect - predicted effect). Since 1 + x <= e^x,

    prod(1 + f y) exp(-f sum(weight * (effect - predicted effect)))

is a supermartingale for any stake f that keeps 1 + f y positive. It depends on the effects only through
their weighted average, which may therefore drift. A polynomial of degree four bounds log(1 + f y) from
below, so four sums of powers of y stand in for the data.

Stakes above 1 narrow the lower end of skewed values in a small arm, and the lift of a rare event.
The guesses and chances bound y from below by some -D before the draw. A stake is given up
for good at the first unit with f D > 0.98. Setting a wealth to 0 keeps it a supermartingale. With a
split, the first D is known beforehand, so the capital of the stakes that it rules out goes on 0.98 / D.

A split with a tolerance t. Each unit's chance of an arm may be off by a factor from 1 - t to 1 + t, even
one that depends on its values. Let u be y if that is negative, and else y (1 - t) / (1 + t). Its mean is
then at most 1 - t times the mean that y should have had, so the bet may be made on u. As u lies between 0
and y, log(1 + f u) - f u >= log(1 + f y) - f y, and u - (1 - t) y >= -t |y|. So the same polynomial holds,
with the lead over the null replaced by (1 - t) lead - t sum |y|.

The lift is the average effect over the control's average. A twentieth of alpha goes to an interval
for the latter, made in the same way, so the difference and the lift hold together.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from stopwise.operators.core.description import Description
from stopwise.operators.core.jit import UNBOUND, Floats, kernel, specialise
from stopwise.operators.experiments.comparison import ADJUSTED, BoundedComparison
from stopwise.operators.experiments.layout import (
    ARMS,
    OPTION,
    RELATIVE,
    SHARE,
    THRESHOLD,
    TOLERANCE,
    TUNING,
    block,
    part,
    tied,
)
from stopwise.operators.experiments.sample_ratio import observe_chances
from stopwise.operators.experiments.scores import (
    Scores,
    explained_by,
    mixed_wealth,
    out_of_reach,
    shrunk_mean,
)
from stopwise.operators.experiments.stakes import LARGE_SHARE, log_weights
from stopwise.operators.extend import Fault, Kernels, Label, Number, Problems, State, register
from stopwise.operators.means.mean import COUNT, HIGH, LOW, MEAN_BODY, TOTAL, scale

# After an arm's count and total: the sum of the weights, the weighted predictions for the arm and for
# the control, the largest size of a weighted surprise, and the sums of their first four powers in each.
WEIGHT, PREDICTED, PREDICTED_CONTROL, LARGEST, POWERS = range(MEAN_BODY, MEAN_BODY + 5)
POWERS_CONTROL = POWERS + 4
# There follow, for each of the two, the furthest that any y could have been below 0
# and above it, and the sum of |y|.
EXTENT, EXTENT_CONTROL, _STRIDE = range(POWERS_CONTROL + 4, POWERS_CONTROL + 13, 3)
FALL, RISE, _SIZES = range(3)
# The control has no scores of its own. In their place it keeps the regression of all values on the covariate.
_REGRESSION = MEAN_BODY
_HAS_COVARIATE, _HAS_SPLIT = range(TUNING, TUNING + 2)

# Each of the two directions gets half of its interval's share of alpha.
_EFFECT_SHARE, _BASELINE_SHARE = math.log(0.95 / 2), math.log(0.05 / 2)


@kernel
def _guess(own: Floats, pooled: float, explained: float) -> float:
    return float(min(max(shrunk_mean(own[COUNT], own[TOTAL], pooled) + explained, 0.0), 1.0))


@kernel
def _widen(extent: Floats, reach: float, guess: float) -> None:
    extent[FALL] = max(extent[FALL], reach * guess)
    extent[RISE] = max(extent[RISE], reach * (1 - guess))


@kernel
def _update(p: Floats, s: Floats, x: Floats) -> int:
    """p[OPTION] is the weight of every unit, or 0 to weigh each by the lesser of its two chances."""
    covariate = int(block(p, 0)[_HAS_COVARIATE])
    arms, logged = int(p[ARMS]), len(x) > 2 + covariate
    chance0 = block(p, 0)[SHARE]
    if logged:
        # A refusal must not depend on the arm that was drawn, or the accepted units would be biased.
        chance0 = least = 1.0
        for k in range(2, arms + 1):
            chance0, least = chance0 - x[k], min(least, x[k])
        if min(least, chance0) < max(p[OPTION] * (1 - 1e-9), 1e-12):
            return 1
        observe_chances(p, s, int(x[1]), x[2 : arms + 1])
    value, drawn, control = scale(p, x[0]), int(x[1]), part(p, s, 0)
    count = total = 0.0
    for arm in range(arms):
        count, total = count + part(p, s, arm)[COUNT], total + part(p, s, arm)[TOTAL]
    # Large stakes are for values near the lower bound. A first guess in the middle would forfeit them all.
    pooled = total / (count + 1)
    explained = explained_by(control[_REGRESSION:], x[-1], value) if covariate else 0.0
    guess0 = _guess(control, pooled, explained)
    for arm in range(1, arms):
        own = part(p, s, arm)
        chance = x[arm + 1] if logged else block(p, arm)[SHARE]
        weight = min(chance, chance0, p[OPTION] if p[OPTION] else 1.0)
        guess = _guess(own, pooled, explained)
        own[WEIGHT] += weight
        own[PREDICTED] += weight * guess
        own[PREDICTED_CONTROL] += weight * guess0
        _widen(own[EXTENT:], weight / chance, guess)
        _widen(own[EXTENT_CONTROL:], weight / chance0, guess0)
        if drawn == arm:
            at, y = POWERS, weight / chance * (value - guess)
        elif drawn == 0:
            at, y = POWERS_CONTROL, weight / chance0 * (value - guess0)
        else:
            continue
        square, own[LARGEST] = y * y, max(own[LARGEST], abs(y))
        own[at] += y
        own[at + 1] += square
        own[at + 2] += square * y
        own[at + 3] += square * square
        own[(EXTENT if drawn else EXTENT_CONTROL) + _SIZES] += abs(y)
    own = part(p, s, drawn)
    own[COUNT] += 1.0
    own[TOTAL] += value
    return 0


@kernel
def _extent(p: Floats, extent: Floats, side: int) -> tuple[float, float, float]:
    """For side * y in one arm: D, the first D, and the sum of |y|."""
    if side > 0:
        return extent[FALL], 0.0, extent[_SIZES]
    # The first guess is 0, so with fixed chances no later unit can rise further than the first.
    return extent[RISE], extent[RISE] if block(p, 0)[_HAS_SPLIT] else 0.0, extent[_SIZES]


# The log wealth from a lead over the null. Each method has its own.
Wealth = Callable[[Floats, float, Scores], float]
wealth: Wealth = UNBOUND


def _evidence(p: Floats, s: Floats, c: int, limit: float, side: int, relative: bool, enough: float) -> float:
    """The log e-value; or some number below `enough`, as soon as it is known to be."""
    own, tuning, span = part(p, s, c + 1), block(p, c + 1)[TUNING:], p[HIGH] - p[LOW]
    if own[COUNT] == 0 or part(p, s, 0)[COUNT] == 0:
        return 0.0
    mine, theirs, weight, most = own[POWERS:], own[POWERS_CONTROL:], own[WEIGHT], own[LARGEST]
    baseline = own[PREDICTED_CONTROL] + theirs[0]
    effect = own[PREDICTED] + mine[0] - baseline
    squares, cubes, fourths = mine[1] + theirs[1], side * (mine[2] - theirs[2]), mine[3] + theirs[3]
    tolerance = p[TOLERANCE]
    fall, first, sizes = _extent(p, own[EXTENT:], side)
    fall0, first0, sizes0 = _extent(p, own[EXTENT_CONTROL:], -side)
    scores = Scores(squares, cubes, fourths, most, max(fall, fall0), max(first, first0))

    # A relative limit is a limit on the difference once the control's mean m is given. Moving m one
    # way helps the null but raises the evidence against m itself; the null's best is where they cross.
    helps = 1 if side * limit > 0 else -1
    fall0, first0, _ = _extent(p, own[EXTENT_CONTROL:], -helps)
    scores0 = Scores(theirs[1], -helps * theirs[2], theirs[3], most, fall0, first0)
    m = min(max(baseline / weight, 0.0), 1.0)
    near, far, found = m, (1.0 + helps) / 2, -math.inf
    for step in range(50):
        lead = side * (effect - weight * limit * (p[LOW] / span + m if relative else 1 / span))
        lead = (1 - tolerance) * lead - tolerance * (sizes + sizes0)
        if step == 0 and out_of_reach(lead, squares, enough):
            return 0.0
        of_effect = wealth(tuning, lead, scores) + _EFFECT_SHARE
        if not relative or limit == 0 or (step == 0 and of_effect < enough):
            return of_effect
        lead = (1 - tolerance) * helps * (weight * m - baseline) - tolerance * sizes0
        of_baseline = wealth(tuning, lead, scores0) + _BASELINE_SHARE
        found = max(found, min(of_effect, of_baseline) if m != (1.0 + helps) / 2 else of_effect)
        if abs(of_effect - of_baseline) < 1e-8 or (step == 0 and of_effect < of_baseline):
            return max(found, min(of_effect, of_baseline))
        near, far = (m, far) if of_effect > of_baseline else (near, m)
        m = far if step == 0 else (near + far) / 2
        if step and near == far:
            break
    return found


evidence: Callable[[Floats, Floats, int, float, int, bool, float], float] = UNBOUND


def _excludes(p: Floats, s: Floats, c: int, limit: float, side: int, threshold: float) -> bool:
    threshold = block(p, c + 1)[THRESHOLD]
    found = evidence(p, s, c, limit, side, p[RELATIVE] > 0, threshold)
    return bool(found >= threshold and not tied(p, s, c, limit, side))


class DesignBased(BoundedComparison):
    """A comparison that knows each unit's chance of each arm.

    Parameters
    ----------
    propensity
        In place of `split`: each observation brings the chance that its unit had of the treatment,
        whichever arm it got. With several `arms` it brings one chance for each, in their order, and
        the control has the rest.
    covariate
        Each observation also brings a number that was fixed before its unit's assignment, such as last
        month's value or a model's prediction, or NaN. What it explains no longer widens the interval.
    """

    propensity: bool = False
    covariate: bool = False

    inputs: ClassVar[tuple[str, ...]] = ("value", "arm", "propensity", "covariate")
    _stride = _STRIDE

    def describe(self) -> Description:
        return super().describe()._replace(using=ADJUSTED if self.covariate else "")

    def notes(self, record: Mapping[str, Any]) -> Iterator[str]:
        yield from super().notes(record)
        if self.split_tolerance and record["status"] == "undecided":
            yield "the interval allows for the bias that `split_tolerance` could hide, so it stops narrowing"

    def problems(self) -> Problems:
        yield from super().problems()
        if self.propensity and self.split is not None:
            yield "propensity", "cannot be given with split: the chances are fixed or logged, not both"
        if not self.propensity and self.split is None:
            yield "split", "is needed, or else propensity: this method rests on the chances of the arms"

    @cached_property
    def _alpha_shares(self) -> tuple[float, ...]:
        others = max(len(self._declared) - 1, 1)  # one propensity means one treatment
        return (1 / others,) * others

    @property
    def columns(self) -> tuple[Number | Label, ...]:
        logged = [Number("propensity", size=self.max_components)] if self.propensity else []
        covariate = [Number("covariate", optional=True)] if self.covariate else []
        return *super().columns, *logged, *covariate

    @property
    def _logs_chances(self) -> bool:
        return self.propensity

    @property
    def _weight(self) -> float:
        """The weight of every unit, or 0 if each has its own."""
        return 0.0

    @abstractmethod
    def _wealth(self) -> Wealth: ...

    @cached_property
    def _evidence_kernel(self) -> Callable[[Floats, Floats, int, float, int, bool, float], float]:
        return specialise(_evidence, wealth=self._wealth())

    @property
    def kernels(self) -> Kernels:
        excludes = specialise(_excludes, evidence=self._evidence_kernel)
        return Kernels(_update, excludes=excludes, alarm=self._share_test)

    def parameters(self) -> ArrayLike:
        return self._layout(self.bounds, self._weight, self._tuning, self.covariate, bool(self.split))

    def _planned_squares(self, c: int) -> float:
        """The sum of y^2 that the plan leads one to expect."""
        assert self.planned_n
        chances = self._traffic[0], self._traffic[c + 1]
        weight = self._weight or min(chances)
        return self.planned_n * self._planned_variance * weight**2 * (1 / chances[0] + 1 / chances[1])

    def _against(self, state: State, c: int, limit: float, side: int, relative: bool) -> float:
        found = self._evidence_kernel(self._params, state.body, c, limit, side, relative, -math.inf)
        return min(found, 0.0) if tied(self._params, state.body, c, limit, side) else found

    def _adjusted_mean(self, state: State, c: int, predicted: int, powers: int) -> float:
        (low, high), own = self.bounds, self._part(state, c + 1)
        if not (own[COUNT] and self._part(state, 0)[COUNT]):
            return math.nan
        return float(low + (high - low) * (own[predicted] + own[powers]) / own[WEIGHT])

    # Where the chances change, the arms' plain averages cover different periods and can mislead. With a
    # covariate they are noisier than the interval.

    def _baseline(self, state: State, c: int) -> float:
        if self.split and not self.covariate:
            return super()._baseline(state, c)
        return self._adjusted_mean(state, c, PREDICTED_CONTROL, POWERS_CONTROL)

    def estimate_of(self, state: State, c: int) -> float:
        if self.split and not self.covariate:
            return super().estimate_of(state, c)
        span = self.bounds[1] - self.bounds[0]
        effect = self._adjusted_mean(state, c, PREDICTED, POWERS) - self._baseline(state, c)
        return float(np.clip(effect, -span, span))


@register("compare", "betting", default=True, when=("split", "propensity"))
class CompareRandomised(DesignBased):
    """The average effect of each arm on the units so far, by betting on the assignment. Finite-sample.

    Assumes that each value lies within `bounds`, and that each unit's arm was drawn with the stated
    chances, whatever came before it in the stream. The baseline, the effect and the chances may all
    drift. With `propensity`, a unit counts in the average by the lesser of its chances of the arm and
    of the control. The intervals of all arms, for the difference and for the lift, hold together.

    Examples
    --------
    >>> test = CompareRandomised(control="old", split={"old": 1, "new": 1})
    >>> [decision.type for decision in test.update([0] * 300, arm=["old", "old", "new"] * 100)]
    ['sample_ratio_mismatch']

    References
    ----------
    Howard, Ramdas, McAuliffe and Sekhon, "Time-uniform, nonparametric, nonasymptotic confidence
    sequences", section 4.2, for the score.
    """

    refusals = (
        Fault("impossible_propensity", "every arm, the control too, must have a chance above 0 and below 1"),
    )

    def _wealth(self) -> Wealth:
        return mixed_wealth

    def _tuning(self, c: int) -> Sequence[float]:
        best = (
            [math.sqrt(2 * (self._threshold(c) + 1.5) / self._planned_squares(c))] if self.planned_n else []
        )
        return [weight + math.log1p(-LARGE_SHARE) for weight in log_weights(best)]
