"""Flaws that withhold a metric's result whatever it says."""

import math

from stopwise.pipeline.stages.checks.warnings import MOST_CROSSED
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.definition import Measure
from stopwise.pipeline.stages.judge.state import State

CHECKS = ("broken_split", "crossed_arms", "many_refused", "clipping_decides", "not_independent")


def flaws_of(state: State, arm: int, metric: Measure) -> list[str]:
    definition, table = state.definition, state.definition.table_of(metric)
    progress, users = state.progress(table).tolist(), state.users(table).tolist()
    entered = users[0][at.ENTERED], users[arm][at.ENTERED]
    crossed = users[0][at.CROSSED] + users[arm][at.CROSSED]
    lost = state.region(("flaws", metric.name))[0, :, at.LOST_WEIGHT].tolist()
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
