"""The average treatment effect so far, with every unit counted alike."""

from collections.abc import Sequence
from typing import Annotated

import msgspec

from stopwise.operators.core.description import Description, describe_mean
from stopwise.operators.experiments.randomised import DesignBased, Wealth
from stopwise.operators.experiments.scores import Scores
from stopwise.operators.extend import Fault, Floats, Problems, kernel, register
from stopwise.operators.mixtures.conjugate import log_gamma_exponential, tuned_rho

_MIN_PROPENSITY = 0.05
_UNTUNED_SQUARES = 25.0


@kernel
def _mixture(tuning: Floats, lead: float, y: Scores) -> float:
    return log_gamma_exponential(lead, y.squares, tuning[0], 1.0)


@register("compare", "running-mean")
class CompareRunningMean(DesignBased):
    """The plain average of the effects on the units so far, however they drift. Finite-sample.

    Assumes what `CompareRandomised` does. It differs in counting every unit alike when the chances
    change, which needs a floor under them. A decision is about the average at that moment.

    Parameters
    ----------
    min_propensity
        With `propensity`, the least chance that any arm has for any unit. An observation with a smaller
        one is refused. The higher it is, the narrower the early intervals.

    Examples
    --------
    >>> test = CompareRunningMean(control="old", split={"old": 1, "new": 1})
    >>> _ = test.update([0, 1, 1, 1, 0, 0, 0, 0] * 250, arm=["old", "new"] * 1000)
    >>> [round(end, 2) for end in test.interval()]
    [0.18, 0.33]

    References
    ----------
    Howard, Ramdas, McAuliffe and Sekhon, "Time-uniform, nonparametric, nonasymptotic confidence
    sequences": Corollary 2 with the gamma-exponential mixture. The scale here is 1 / min_propensity,
    half of theirs, since the proof needs only a bound on how far a score is from its prediction.
    """

    min_propensity: Annotated[float, msgspec.Meta(ge=1e-9, le=0.5)] = _MIN_PROPENSITY

    refusals = (
        Fault(
            "impossible_propensity",
            "every arm, the control too, must have a chance of min_propensity or more",
        ),
    )

    def problems(self) -> Problems:
        yield from super().problems()
        if not self.propensity and self.min_propensity != _MIN_PROPENSITY:
            yield "min_propensity", "needs propensity"
        if self.propensity and self.min_propensity * (self.max_components + 1) > 1:
            yield "min_propensity", f"{self.max_components + 1} arms cannot each have {self.min_propensity:g}"

    @property
    def _quantity(self) -> Description:
        return describe_mean(self.bounds, "running {mean} of {value}")

    @property
    def _weight(self) -> float:
        return self.min_propensity if self.propensity else 0.0

    def _wealth(self) -> Wealth:
        return _mixture

    def _tuning(self, c: int) -> Sequence[float]:
        squares = self._planned_squares(c) if self.planned_n else _UNTUNED_SQUARES
        return [tuned_rho(squares, self.alpha * self._alpha_shares[c])]
