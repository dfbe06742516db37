"""Signs that a result's assumptions have failed. Methods add codes of their own to these."""

import math
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages import tallies
from stopwise.pipeline.stages.checks.losses import Losses

_ALWAYS_WITHHOLD = frozenset(
    ("broken_split", "many_refused", "crossed_arms", "not_independent", "contradicted")
)
MAY_WITHHOLD = (*sorted(_ALWAYS_WITHHOLD), "clipping_decides", "moving_shares")
MOST_CROSSED = 0.01
# Those of a key's tallies on which `missing` and `from_counts` can find fault.
doubtful_tallies = itemgetter(tallies.ABSENT, tallies.BROKEN_SPLIT, tallies.UNPLACED, tallies.CROSSED)


def withholding(monitor: Monitor, status: str) -> frozenset[str]:
    """The warnings that make a result of this status untrustworthy."""
    if status == "undecided":
        return _ALWAYS_WITHHOLD
    # Whoever writes "clip" asks about the clipped values.
    return _ALWAYS_WITHHOLD | {"moving_shares", *["clipping_decides"] * (monitor.out_of_bounds != "clip")}


def missing(monitor: Monitor, refused: Any, tally: Any) -> Any:
    """The values that a key has refused, or lacks. It takes one key's numbers, or the columns of many."""
    # Under a split, leaving out the rows without a value undoes the randomisation.
    return refused + tally[tallies.ABSENT] * bool(monitor.table.get("split"))


def size(monitor: Monitor, counted: Mapping[str, Any]) -> int:
    """What the losses of a record, or of one of its arms, are set against.

    A row of counts is lost whole, so it weighs as much as the others. A table's rows lose single events.
    """
    n: int = counted["n"] if monitor.source else counted.get("rows", counted["n"])
    return n


def from_counts(
    monitor: Monitor, n: Any, lost: Any, tally: Any, losses: Losses | None = None
) -> dict[str, Any]:
    """Whether each warning holds, where `lost` is what `missing` gave. Only one key can have `losses`."""
    whole = n + _waiting(monitor, tally)
    if losses:
        lost += sum(each.weight for each in losses.arms.values()) - losses.known
    if losses and not (monitor.source and monitor.source.is_units):  # a table of units has its own count
        # A key's share of the strays is a sample, so allow for chance.
        lost += max(losses.strays.weight - 3 * math.sqrt(monitor.max_refused * whole) - 3, 0.0)
    return {
        "broken_split": tally[tallies.BROKEN_SPLIT] > 0,
        "many_refused": (lost > monitor.max_refused * (whole + lost)) | (tally[tallies.UNPLACED] > 0),
        "crossed_arms": (tally[tallies.CROSSED] > MOST_CROSSED * tally[tallies.OPENED])
        & ("arm" in monitor.inputs),
    }


def arm_lost_many(
    monitor: Monitor, record: Mapping[str, Any], arm: str, lost: float, tally: Sequence[int]
) -> bool:
    """Open units are not counted by arm, so they are taken to be shared as the others are."""
    n, split = size(monitor, record["arms"][arm]), monitor.table.get("split")
    share = (
        split[arm] / sum(split.values()) if split and arm in split else (n + 1) / (size(monitor, record) + 2)
    )
    return bool(lost > monitor.max_refused * (n + share * _waiting(monitor, tally) + lost))


def _waiting(monitor: Monitor, tally: Any) -> Any:
    """The open units that `n` does not count."""
    opened, closed = tally[tallies.OPENED], tally[tallies.CLOSED]
    return (opened - closed) * (opened > closed) * (not monitor.counts_open_units)
