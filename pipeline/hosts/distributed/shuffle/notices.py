"""The records by which routers tell the shards of a change of definitions.

Workers take a change at different moments, and a shard recovers by reading its topic again. So a shard goes
by these records alone, and a replay changes over at the same place.
"""

from typing import Any

import msgspec

from stopwise.pipeline.hosts.distributed.shuffle.watermarks import Owner
from stopwise.pipeline.stages.stored import Format

Table = dict[str, Any]


class Definitions(msgspec.Struct):
    """An edition's tables and experiments. A router sends them before anything that it routes by them."""

    edition: int = 0
    sources: dict[Owner, Table] = {}  # every revision that the group has had, as last defined
    added: dict[Owner, dict[str, int]] = {}  # the edition that brought each field which came later
    experiments: Table | None = None

    def added_since(self, edition: int, owner: Owner) -> list[str]:
        return [field for field, brought in self.added.get(owner, {}).items() if brought > edition]


class Reach(msgspec.Struct):
    """Precedes the batches of events up to this `time`, which are routed by that `edition`.

    An event that feeds only a field of a later edition leaves no trace in them, so only this tells which
    units may have missed one.
    """

    edition: int
    time: int


Notice = Definitions | Reach
DEFINITIONS = Format(b"SWdf\x01", "a record of definitions", Definitions, compressed=True)
REACH = Format(b"SWrc\x01", "a router's reach", Reach)


def read_notice(data: bytes | None) -> Notice | None:
    """None for a record of another kind."""
    if data and REACH.holds(data):
        return REACH.load(data)
    return DEFINITIONS.load(data) if data and DEFINITIONS.holds(data) else None
