"""Flaws that withhold a metric's result whatever it says."""

import math

from stopwise.operators.core import Floats
from stopwise.pipeline.stages.checks import blanks
from stopwise.pipeline.stages.checks.warnings import MOST_CROSSED
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.definition import Measure
from stopwise.pipeline.stages.judge.state import State

CHECKS = ("broken_split", "crossed_arms", "many_refused", "clipping_decides", "not_independent")


def excess_blanks(state: State, arm: int, metric: Measure, look: int = 0) -> list[blanks.Excess]:
    """Between the control and this arm."""
    sums, names = state.region(("blanks", metric.name))[look], state.definition.arms
    if not sums[:, :, blanks.BLANKS].any():
        return []
    standing = state.notes.standings[names[arm]]
    deciding = (
        standing.verdict in ("continue", "untrustworthy") and state.region("standing")[arm, at.FITS] > 0
    )
    wary = deciding or metric.name in standing.warnings.get("many_refused", ())
    found = (
        blanks.excess(field, {names[place]: sums[place, j].tolist() for place in (0, arm)}, wary)
        for j, field in enumerate(metric.blankable)
    )
    return list(filter(None, found))


def losses_of(state: State, arm: int, metric: Measure, look: int = 0) -> Floats:
    """One look's part of the region "flaws", with the excess blanks of this arm or the control as lost."""
    flaws: Floats = state.region(("flaws", metric.name))[look].copy()
    for each in excess_blanks(state, arm, metric, look):
        place = at.FIRST_ARM + state.definition.arms.index(each.arm)
        flaws[place, [at.LOST, at.LOST_WEIGHT]] += each.events, each.weight
    return flaws


def flaws_of(state: State, arm: int, metric: Measure) -> list[str]:
    definition, table = state.definition, state.definition.table_of(metric)
    progress, users = state.progress(table).tolist(), state.users(table).tolist()
    entered = users[0][at.ENTERED], users[arm][at.ENTERED]
    crossed = users[0][at.CROSSED] + users[arm][at.CROSSED]
    lost = losses_of(state, arm, metric)[:, at.LOST_WEIGHT].tolist()
    own = lost[at.FIRST_ARM], lost[at.FIRST_ARM + arm]
    # Strays are left to the table, which counts them against all its events.
    losses = [*zip(own, entered, strict=True), (sum(lost[at.NO_ARM :]), progress[at.ALL_ENTERED])]
    warned = state.notes.standings[definition.arms[arm]].warnings
    again = metric.name in warned.get("many_refused", ())
    many_lost = any(_exceeds(count, definition.max_refused * whole, again) for count, whole in losses)
    found = {
        "broken_split": progress[at.BROKEN] > 0,
        "crossed_arms": _exceeds(crossed, MOST_CROSSED * sum(entered), "crossed_arms" in warned),
        "many_refused": progress[at.UNPLACED] > 0 or (many_lost and definition.max_refused < 1),
        "not_independent": state.notes.repeated is not None and not definition.independent,
    }
    return [code for code, holds in found.items() if holds]


def _exceeds(count: float, allowed: float, already: bool) -> bool:
    """A warning begins only with room for chance, or the first few mishaps would turn it on and off."""
    return count > (allowed if already else allowed + 2 * math.sqrt(allowed) + 2)
