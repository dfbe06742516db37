"""Marking the updates that come of old events which have no time of their own.

A gate takes an update for a sign of life, and a backlog is none.
"""

from collections import defaultdict, deque
from itertools import repeat

from stopwise.pipeline.clock import Clock
from stopwise.pipeline.hosts.distributed.shuffle.batches import Origin
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.monitor_keys import Keys

_LIVE = 15  # seconds for which an event is not yet old


class Backlog:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        # For each key with old events that no update has told of yet, the time of the first batch.
        self._written: defaultdict[Keys, dict[str, float]] = defaultdict(dict)

    def note(self, keys: Keys, batch: Batch, origins: list[Origin]) -> None:
        """Call it once the batch is folded."""
        written = min((origin.timestamp for origin in origins if origin.timestamp), default=0) / 1000
        # Only keys that await an update are listed, so equal counts mean that none is missing.
        complete = len(self._written[keys]) == len(keys.unreported) and not keys.monitor.expire_after
        if written and not complete and self._clock.time() - written > _LIVE:
            held = filter(keys.rows.__contains__, batch.keys)  # not those past `max_keys`
            deque(map(self._written[keys].setdefault, held, repeat(written)), maxlen=0)

    def take(self, keys: Keys, key: str) -> dict[str, int]:
        """What to add to a key's next updates."""
        written = self._written[keys].pop(key, None)
        return {} if written is None else {"behind": round(self._clock.time() - written)}
