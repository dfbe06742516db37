"""One arm against the control, on one metric at one look."""

import math
from functools import cached_property

from stopwise.operators.contrasts import Figures, shows
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.definition import Measure
from stopwise.pipeline.stages.judge.looks import dilution
from stopwise.pipeline.stages.judge.state import State
from stopwise.pipeline.stages.judge.stored import Claim


class Pair:
    """A view of the state, which lasts until that changes. `arm` is a place among the definition's arms."""

    def __init__(self, state: State, arm: int, metric: Measure, look: int = 0) -> None:
        self.state, self.arm, self.metric, self.look = state, arm, metric, look
        self.table = state.definition.table_of(metric)
        self.cell = state.region(("cells", metric.name))[look, arm - 1]
        tests = state.tests(metric)[arm - 1].tolist()
        self.findings = int(tests[at.FINDINGS + look])  # of a deciding metric, at its latest look
        self.alpha_harm: float = tests[at.ALPHA_HARM] / (3 if look else 1)
        self.alpha_good: float = self.alpha_harm if look else tests[at.ALPHA_GOOD]

    @cached_property
    def estimates(self) -> Figures:
        return self.metric.contrast.estimates(self.cell)

    @cached_property
    def figures(self) -> Figures:
        """Each end is at the level of the claims that it can show, so the card agrees with the verdict."""
        alphas = (self.alpha_good, self.alpha_harm)[:: self.metric.good]
        limits = {self.worse.limit, self.within_margin.limit, self.no_gain.limit} - {0.0}
        return self.metric.contrast.figures(self.cell, alphas[0], alphas[1], sorted(limits))

    @cached_property
    def margin(self) -> float:
        """What is left of the margin, after the units that changed arm."""
        users = self.state.layout.regions["users", self.table.identity].start
        return (self.metric.margin or 0.0) * (1 - dilution(self.state.block, users, self.arm))

    @property
    def worse(self) -> Claim:
        allowed = self.metric.margin or 0.0 if self.metric.role == "guardrail" else 0.0
        return self._claim(-1, -allowed)

    @property
    def better(self) -> Claim:
        return self._claim(1, 0.0)

    @property
    def within_margin(self) -> Claim:
        return self._claim(1, -self.margin)

    @property
    def no_gain(self) -> Claim:
        return self._claim(-1, self.margin)

    def _claim(self, side: int, limit: float) -> Claim:
        """Both count improvements as positive."""
        good, alpha = self.metric.good, self.alpha_good if side > 0 else self.alpha_harm
        return Claim(self.metric.name, self.look, good * side, good * limit + 0.0, alpha)

    def shows(self, claim: Claim, further: float = 0.0) -> bool:
        """Whether the claim holds now, with its limit `further` out, in the metric's own units."""
        p, threshold = self.metric.contrast.parameters, -math.log(claim.alpha)
        return further < math.inf and shows(
            p, self.cell, claim.side, claim.limit, claim.side * further, threshold
        )


def pair_of(state: State, arm: int, claim: Claim) -> Pair:
    return Pair(state, arm, state.definition.metric(claim.metric), claim.look)
