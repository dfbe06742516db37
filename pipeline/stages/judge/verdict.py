"""An arm's verdict: the first row of the table that fits its findings, allowing for flawed data."""

import math
from collections import defaultdict
from collections.abc import Iterable

import msgspec

from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.flaws import flaws_of
from stopwise.pipeline.stages.judge.looks import TO_KEEP
from stopwise.pipeline.stages.judge.pair import Pair, pair_of
from stopwise.pipeline.stages.judge.state import State
from stopwise.pipeline.stages.judge.stored import Claim, Decision, Verdict
from stopwise.pipeline.stages.judge.worst_case import WorstCase

_ALL_ROWS = at.HARM | at.READY | at.EARLY_HARM | at.FLAT
_SETTLED = {"stop": _ALL_ROWS, "ship": _ALL_ROWS & ~at.HARM}


def review(state: State) -> list[tuple[int, Verdict]]:
    """Bring each arm's standing up to date. Returns those whose verdict has changed, with the one before."""
    changed, again = [], False
    for arm, name in enumerate(state.definition.arms[1:], 1):
        standing = state.notes.standings[name]
        previous, own = standing.verdict, _Review(state, arm)
        standing.verdict, standing.claims = own.verdict()
        standing.warnings, standing.trustworthy = dict(own.warnings), own.survives or not own.warnings
        if standing.verdict != previous:
            standing.since, standing.serial = state.time, standing.serial + 1
            changed.append((arm, previous))
            if standing.verdict in _SETTLED:
                standing.decision = Decision(standing.verdict, state.time, closed_units(state, arm))
        lacking = standing.decision and standing.decision.lacked_events
        if lacking and standing.verdict == "untrustworthy" and "many_refused" in standing.warnings:
            standing.decision = None
        row = state.region("standing")[arm]
        row[at.SETTLED] = _SETTLED.get(standing.verdict, 0)
        row[at.DECIDED] = standing.verdict != "continue" or bool(own.pending)
        again = again or (bool(own.pending) and standing.verdict != "stop")
    state.whole[at.SPOILT_SINCE] = math.inf
    for table in state.definition.tables if again else ():
        state.progress(table)[at.NEXT_REVIEW :] = 0.0
    return changed


def closed_units(state: State, arm: int) -> int:
    users = state.users(state.definition.table_of(state.definition.metrics[0]))
    return int(users[0, at.CLOSED] + users[arm, at.CLOSED])


def ways_to_ship(goals: Iterable[Pair], guardrails: Iterable[Pair]) -> list[list[Claim]]:
    safe = [pair.within_margin for pair in guardrails if pair.metric.margin is not None]
    return [[goal.better, *safe] for goal in goals]


def flatness(goals: Iterable[Pair]) -> list[Claim]:
    return [claim for goal in goals for claim in (goal.within_margin, goal.no_gain)]


def _to_keep(claim: Claim) -> Claim:
    return msgspec.structs.replace(claim, alpha=claim.alpha**TO_KEEP)


class _Review:
    """`pending` are claims that are shown, and sound, but not yet by more than a flaw could explain."""

    def __init__(self, state: State, arm: int) -> None:
        self._state, self._arm, definition = state, arm, state.definition
        self._standing = state.notes.standings[definition.arms[arm]]
        self._fits = int(state.region("standing")[arm, at.FITS])
        self._flawed = state.whole[at.FLAWED] > 0
        self._flaws = {m.name: flaws_of(state, arm, m) if self._flawed else [] for m in definition.deciding}
        self.survives = False  # whether a harm holds whatever the flaws
        self.pending: list[Claim] = []
        self.warnings: dict[str, list[str]] = defaultdict(list)
        for metric, codes in self._flaws.items():
            self._warn(codes, metric)
        self._doubted: list[Claim] = []

    def verdict(self) -> tuple[Verdict, list[Claim]]:
        """With the claims that it rests on, or that a flaw holds back."""
        standing, decision = self._standing, self._standing.decision
        if decision and self._state.whole[at.SPOILT_SINCE] <= decision.time:
            decision.lacked_events = True
        if self._contradicted():
            return "untrustworthy", standing.claims
        if standing.verdict == "stop" and self._stop_stands():
            return "stop", standing.claims
        if harms := self._harms(at.HARM):
            self.survives = True
            return "stop", harms
        verdict, claims = self._below_stop()
        return ("untrustworthy", self._doubted) if self.warnings else (verdict, claims)

    def _below_stop(self) -> tuple[Verdict, list[Claim]]:
        if self._standing.verdict == "ship":
            self._doubt(self._standing.claims)
            return "ship", self._standing.claims
        if self._fits & at.READY:
            goals = [pair for pair in self._pairs("goal") if pair.findings & at.BETTER]
            if claims := self._first_sound(ways_to_ship(goals, self._pairs("guardrail"))):
                return "ship", claims
        if harms := self._harms(at.EARLY_HARM):
            return "early_harm", harms
        if self._fits & at.FLAT:
            claims = flatness(self._pairs("goal"))
            if self._first_sound(
                [list(map(_to_keep, claims)) if self._standing.verdict == "flat" else claims]
            ):
                return "flat", claims
        if self._standing.verdict == "untrustworthy" and not self._doubted:
            self._doubt(list(filter(self._nearly_shown, self._standing.claims)))
        return "continue", self.pending

    def _nearly_shown(self, claim: Claim) -> bool:
        """Evidence hovers about its threshold, and a warning should not come and go with it."""
        return pair_of(self._state, self._arm, claim).shows(_to_keep(claim))

    def _pairs(self, role: str) -> list[Pair]:
        return [Pair(self._state, self._arm, m) for m in self._state.definition.metrics if m.role == role]

    def _harms(self, row: int) -> list[Claim]:
        """Those that survive the worst case of every flaw."""
        if not self._fits & row:
            return []
        definition = self._state.definition
        pairs = (
            Pair(self._state, self._arm, metric, look)
            for metric in definition.deciding
            for look in (range(1, definition.looks(metric)) if row == at.EARLY_HARM else [0])
        )
        shown = [pair.worse for pair in pairs if pair.findings & at.WORSE]
        standing = row == at.EARLY_HARM and self._standing.verdict == "early_harm"
        surviving = [claim for claim in shown if self._survives(_to_keep(claim) if standing else claim)]
        if not surviving and not self._doubt(shown):
            self.pending += shown
        return surviving

    def _first_sound(self, ways: list[list[Claim]]) -> list[Claim]:
        """The first of these lists in which no claim is in doubt, or none."""
        sound = [claims for claims in ways if not any(map(self._doubts, claims))]
        for claims in sound:
            if not self._flawed or all(self._worst_case(claim).survives_clipping() for claim in claims):
                return claims
        if sound:
            self.pending += sound[0]
        elif ways:
            self._doubt(ways[0])
        return []

    def _stop_stands(self) -> bool:
        """It is final, unless the data that it was made on turns out to have been flawed."""
        claims, decision = self._standing.claims, self._standing.decision
        self.survives = any(map(self._survives, claims))
        if self.survives:
            return True
        if decision and decision.lacked_events:
            self._doubt(claims)
            if "many_refused" in self.warnings:
                return False
        return "not_independent" not in self.warnings

    def _contradicted(self) -> bool:
        """Without event time, an interval that has crossed to the other side tells of a sorted file."""
        standing = self._standing
        if "contradicted" in standing.warnings:
            self.warnings["contradicted"] = standing.warnings["contradicted"]
        elif self._state.time == NEVER and standing.verdict in _SETTLED:
            for claim in standing.claims:
                if pair_of(self._state, self._arm, claim).shows(
                    msgspec.structs.replace(claim, side=-claim.side)
                ):
                    self._warn(["contradicted"], claim.metric)
        return "contradicted" in self.warnings

    def _worst_case(self, claim: Claim) -> WorstCase:
        return WorstCase(pair_of(self._state, self._arm, claim), claim)

    def _survives(self, claim: Claim) -> bool:
        return not self._flawed or self._worst_case(claim).survives(self._flaws[claim.metric])

    def _doubts(self, claim: Claim) -> list[str]:
        if not self._flawed:
            return []
        decision = self._standing.decision
        codes = self._worst_case(claim).doubts(decision.n if decision and decision.lacked_events else 0)
        # Whoever writes "clip" asks about the clipped values.
        excused = self._state.definition.metric(claim.metric).means_to_clip
        return [code for code in codes if not (excused and code == "clipping_decides")]

    def _doubt(self, claims: list[Claim]) -> bool:
        """Withhold the result, if a flaw could have made one of these claims."""
        before = len(self._doubted)
        for claim in claims:
            if codes := self._doubts(claim):
                self._warn(codes, claim.metric)
                self._doubted.append(claim)
        return len(self._doubted) > before

    def _warn(self, codes: list[str], metric: str) -> None:
        for code in codes:
            if metric not in self.warnings[code]:
                self.warnings[code].append(metric)
