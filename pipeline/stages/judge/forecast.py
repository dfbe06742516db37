"""The days until an arm's verdict, at the present traffic."""

import math

from stopwise.operators import contrasts
from stopwise.pipeline.clock import NEVER, SECOND
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.pair import Pair, pair_of
from stopwise.pipeline.stages.judge.state import State
from stopwise.pipeline.stages.judge.stored import Claim
from stopwise.pipeline.stages.judge.verdict import flatness, ways_to_ship


def days_left(state: State, arm: int) -> float | None:
    """Until it is `ship`, `stop` or `flat`. None if it is one already, or none is in sight."""
    definition = state.definition
    verdict = state.notes.standings[definition.arms[arm]].verdict
    if verdict not in ("continue", "early_harm") or state.whole[at.ENDED] or not definition.deciding:
        return None
    if not (traffic := _traffic(state, arm)):
        return None
    pairs = [Pair(state, arm, metric) for metric in definition.deciding]
    goals = [pair for pair in pairs if pair.metric.role == "goal"]
    ways = [[pair.worse] for pair in pairs]
    ways += ways_to_ship(goals, [pair for pair in pairs if pair.metric.role == "guardrail"])
    if all(goal.metric.margin is not None for goal in goals):
        ways.append(flatness(goals))
    days = contrasts.days_left([[_awaited(state, arm, claim) for claim in way] for way in ways], traffic)
    return None if days is None else float(days)


def _awaited(state: State, arm: int, claim: Claim) -> contrasts.Claim:
    pair = pair_of(state, arm, claim)
    contrast, cells = pair.metric.contrast, state.region(("cells", claim.metric))[:, arm - 1]
    closed = sum(contrasts.counts(pair.cell))
    longest_first = [pair.cell, *cells[:0:-1]]
    cell = next((each for each in longest_first if all(contrasts.counts(each))), pair.cell)
    return contrasts.Claim(
        contrast, cell, claim.side, claim.limit, claim.alpha, pair.table.seconds(0), closed
    )


def _traffic(state: State, arm: int) -> contrasts.Traffic | None:
    definition, now = state.definition, state.time
    table = definition.table_of(definition.metrics[0])
    progress, users = state.progress(table), state.users(table)
    first = at.OLDER_TIME if progress[at.OLDER_TIME] > NEVER else at.NEWER_TIME
    since, count = progress[first : first + 2]
    if not (table.window and NEVER < since < now):
        return None
    shares = [phase for phase in definition.phases if phase.start <= now][-1].shares
    share = shares[0] + shares[arm]
    rate = (progress[at.ALL_ENTERED] - count) / (now - since) * SECOND
    return contrasts.Traffic(
        entered=float(users[[0, arm]][:, [at.ENTERED, at.WAITING]].sum()),
        age=(now - state.whole[at.STARTED]) / SECOND,
        per_second=rate * share if shares[0] and shares[arm] else 0.0,
        chance=shares[arm] / share if share else 0.0,
        remaining=math.inf if definition.end is None else (definition.end - now) / SECOND,
    )
