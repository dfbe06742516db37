"""What flawed data could have done to one claim: the rules about the gap, and the worst case of a harm."""

import math
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

from stopwise.pipeline.clock import SECOND
from stopwise.pipeline.config.monitor import DEFAULT_MAX_REFUSED
from stopwise.pipeline.stages.checks import moves
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.flaws import losses_of
from stopwise.pipeline.stages.judge.pair import Pair
from stopwise.pipeline.stages.judge.stored import Claim


class _Side(NamedTuple):
    """The control or the arm."""

    place: int
    n: float
    level: float  # its mean, ratio or quantile
    way: int  # in which a move of its level hurts the claim
    flaws: list[float]


_MOST_FOR_EACH_LATE = 5  # events that one late event stands for, with those still on their way

Moves = tuple[float, float]  # of the control's level, and of the arm's


class WorstCase:
    def __init__(self, pair: Pair, claim: Claim) -> None:
        self._pair, self._claim, self._metric, self._state = pair, claim, pair.metric, pair.state
        self._flaws: list[list[float]] = losses_of(pair.state, pair.arm, pair.metric, claim.look).tolist()
        for each in self._flaws:
            if each[at.LATE]:
                self._add_those_on_their_way(each)
        own = self._flaws[at.FIRST_ARM], self._flaws[at.FIRST_ARM + pair.arm]
        self._clipped = any(each[at.CLIPPED] for each in own)
        # To raise `max_refused` is to say that such losses are harmless.
        self._lost = pair.state.definition.max_refused <= DEFAULT_MAX_REFUSED and any(
            each[at.LOST] for each in (*own, *self._flaws[: at.FIRST_ARM])
        )

    def _add_those_on_their_way(self, flaws: list[float]) -> None:
        """Recent units' late events have yet to come, and longer delays have had little time to show."""
        whole, horizon = self._state.whole, self._pair.table.seconds(self._claim.look) * SECOND
        span = max(whole[at.TIME] - whole[at.STARTED] - horizon, 1.0)  # of the exposures that have been read
        arrived = max(1 - 2 * flaws[at.LONGEST_DELAY] / span, 1 / _MOST_FOR_EACH_LATE)
        factor = 1 + (1 / arrived - 1) * flaws[at.LATE] / flaws[at.LOST]
        flaws[at.LOST] *= factor
        flaws[at.LOST_WEIGHT] *= factor

    def doubts(self, decided_with: int = 0) -> dict[str, float]:
        """The flaws that could close half of the gap, each with the lift that it could have hidden.

        `decided_with` counts the units of an earlier decision, if events that it lacked have come since.
        """
        found = {"many_refused": self._by_losses} if self._lost else {}
        found |= {"clipping_decides": self._by_clipping} if self._clipped else {}
        gap = self._gap(decided_with) if found else 0.0
        return {
            code: self._lift(by) for code, by in found.items() if moves.closes_half(self._closed(by), gap)
        }

    def survives_clipping(self) -> bool:
        """Whether the claim would hold with the amounts put back that were cut off."""
        return (closed := self._closed_by_clipping) == 0 or self._pair.shows(self._claim, closed)

    def survives(self, flaws: Collection[str]) -> bool:
        """Whether the claim holds with all at their worst: lost events, clipping, and these flaws."""
        if "not_independent" in flaws:
            return False
        closed = self._closed_by_clipping
        if self._lost or "many_refused" in flaws:
            closed += max(self._closed(self._by_losses), 0.0)
        if "crossed_arms" in flaws:
            closed += max(self._closed(self._by_crossing()), 0.0)
        if "broken_split" in flaws:
            closed += max(0.0, *map(self._closed, self._by_split()))
        return not (closed or flaws) or self._pair.shows(self._claim, closed)

    @cached_property
    def _sides(self) -> tuple[_Side, _Side]:
        found, arm, side = self._pair.estimates, self._pair.arm, self._claim.side
        # Under phases a unit counts by its chance, and either side can weigh as little as the smaller.
        varied = len(self._state.definition.phases) > 1 and found.adjusted
        control_n, n = [min(found.n, found.control_n)] * 2 if varied else (found.control_n, found.n)
        return (
            _Side(0, max(control_n, 1), found.control_mean, side, self._flaws[at.FIRST_ARM]),
            _Side(arm, max(n, 1), found.mean, -side, self._flaws[at.FIRST_ARM + arm]),
        )

    @cached_property
    def _seen(self) -> list[float]:
        seen: list[float] = self._state.region(("seen", self._claim.metric))[self._claim.look].tolist()
        return seen

    def _closed(self, by: Moves) -> float:
        """How much of the gap these moves close, on the scale of the difference."""
        ratio = 1 + self._claim.limit * math.copysign(1, self._sides[0].level)
        closed = -self._claim.side * (by[1] - ratio * by[0])
        return math.inf if math.isnan(closed) else closed

    def _gap(self, decided_with: int) -> float:
        pair, claim, found = self._pair, self._claim, self._pair.estimates
        control = abs(found.difference / found.lift) if found.lift else abs(found.control_mean)
        gap = claim.side * (found.difference - (claim.limit * control if math.isfinite(control) else 0.0))
        if pair.shows(claim):
            return gap
        # The estimate has come back since the decision, which then took a gap of the interval's radius.
        gap = max(gap, abs(found.difference - (pair.figures.lower if claim.side > 0 else pair.figures.upper)))
        return (
            gap * math.sqrt(decided_with / max(found.n + found.control_n, decided_with))
            if decided_with
            else gap
        )

    def _lift(self, by: Moves) -> float:
        found = self._pair.estimates
        control = abs(found.control_mean + by[0])
        return (found.difference + by[1] - by[0]) / control if control else math.nan

    def _worst(self, side: _Side, share: float, way: int) -> float:
        """How far a side's level could move, if that share of its values were at their most extreme."""
        metric, seen, share = self._metric, self._seen, min(share, 1.0)
        if not share:
            return 0.0
        if metric.quantile is not None:
            rank = moves.worst_rank(metric.quantile, share, way)
            if math.isnan(rank):
                return way * math.inf
            return metric.contrast.quantile_of(self._pair.cell, side.place > 0, rank) - side.level
        least, greatest = metric.bounds or (seen[at.LEAST], seen[at.GREATEST])
        if not metric.ratio:
            return moves.worst_mean(side.level, share, way, least, greatest)
        if not seen[at.DENOMINATORS]:
            return way * math.inf
        usual, largest = seen[at.DENOMINATORS] / seen[at.COUNT], seen[at.GREATEST_DENOMINATOR]
        return moves.worst_ratio(side.level, share, way, least, greatest, usual, largest)

    @cached_property
    def _by_losses(self) -> Moves:
        """Those of unknown arm go where they hurt most."""
        control, arm = self._sides
        unknown = self._flaws[: at.FIRST_ARM]
        return max(
            (self._by_lost(control, unknown), self._by_lost(arm, [])),
            (self._by_lost(control, []), self._by_lost(arm, unknown)),
            key=self._closed,
        )

    def _by_lost(self, side: _Side, others: list[list[float]]) -> float:
        if self._metric.counts_events and self._metric.quantile is None:
            return max(side.way, 0) * sum(each[at.LOST] for each in (side.flaws, *others)) / side.n
        return self._worst(
            side, sum(each[at.LOST_WEIGHT] for each in (side.flaws, *others)) / side.n, side.way
        )

    @cached_property
    def _by_clipping(self) -> Moves:
        return self._unclipped(self._sides[0]), self._unclipped(self._sides[1])

    @property
    def _closed_by_clipping(self) -> float:
        matters = self._clipped and not self._metric.means_to_clip
        return max(self._closed(self._by_clipping), 0.0) if matters else 0.0

    def _unclipped(self, side: _Side) -> float:
        metric, found = self._metric, self._pair.estimates
        cut, n = side.flaws[at.CUT], max(found.n if side.place else found.control_n, 1)
        if metric.quantile is not None:  # it moves only if it lies among the clipped values
            beyond = side.flaws[at.CLIPPED] / n > (1 - metric.quantile if cut > 0 else metric.quantile)
            return math.copysign(math.inf, cut) if beyond else 0.0
        if not metric.ratio:
            return cut / n
        denominators = n * self._seen[at.DENOMINATORS] / max(self._seen[at.COUNT], 1)
        return moves.unclipped_ratio(side.level, denominators, cut, side.flaws[at.CUT_DENOMINATOR])

    def _by_crossing(self) -> Moves:
        users = self._state.users(self._pair.table)
        control, arm = (
            self._worst(side, users[side.place, at.CROSSED] / max(users[side.place, at.ENTERED], 1), side.way)
            for side in self._sides
        )
        return control, arm

    def _by_split(self) -> tuple[Moves, Moves]:
        """Either one side lacks units, or the other has too many."""
        lacking, surplus = [0.0, 0.0], [0.0, 0.0]
        for phase, counts in zip(
            self._state.definition.phases, self._state.split_counts(self._pair.table), strict=True
        ):
            shares, seen = ([each[side.place] for side in self._sides] for each in (phase.shares, counts))
            for i in range(2 * all(shares)):
                due = seen[1 - i] * shares[i] / shares[1 - i]
                lacking[i] += max(due - seen[i], 0.0)
                surplus[i] += max(seen[i] - due, 0.0)
        entered = self._state.users(self._pair.table)[:, at.ENTERED]
        added, removed = [], []
        for side, few, many in zip(self._sides, lacking, surplus, strict=True):
            n = max(entered[side.place], 1)
            added.append(self._worst(side, few / (n + few), side.way))
            removed.append(self._without(side, many / n))
        return (added[0], added[1]), (removed[0], removed[1])

    def _without(self, side: _Side, share: float) -> float:
        """The move if that share of a side's units, the most favourable to the claim, did not belong."""
        whole_way = self._worst(side, 1.0, side.way)
        if share >= 1:
            return whole_way
        return min(-self._worst(side, share, -side.way) / (1 - share), whole_way, key=abs)
