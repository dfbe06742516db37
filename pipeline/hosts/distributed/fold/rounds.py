"""Which of the changed keys a sweep reports.

An update costs as much as folding a thousand events, and one more event among many moves nothing that anyone
could see. So while a worker has many keys and events keep coming, most sweeps leave such keys waiting. In a
flood of events, as from a backlog, they leave all keys waiting, since an update would be outdated at once.
"""

from collections import Counter
from itertools import compress

import numpy as np

from stopwise.operators.core import Ints
from stopwise.pipeline.stages.fold import Kept
from stopwise.pipeline.stages.monitor_keys import Keys

_FEW_KEYS = 200  # of a worker, which every sweep reports
_FULL_EVERY = 10  # sweeps
_FLOOD = 20_000  # entries of one shard between two sweeps
_GROWTH = 1.1  # of a key's count, which narrows its interval by a twentieth


class Rounds:
    """Of one shard. `census` counts the keys of the whole worker."""

    def __init__(self, census: Counter[str]) -> None:
        self._census = census
        self._begun = self._entries = 0
        self._full, self._flooded = True, False
        self._reported: dict[Keys, Ints] = {}  # for each row, its count and its refusals then

    @property
    def tenth(self) -> bool:
        return self._begun % _FULL_EVERY == 0

    def note(self, entries: int) -> None:
        self._entries += entries

    def begin(self, hurry: bool) -> None:
        self._begun += 1
        self._full = hurry or self.tenth or not self._entries or self._census.total() <= _FEW_KEYS
        self._flooded, self._entries = self._entries > _FLOOD, 0

    def due(self, keys: Kept) -> list[str]:
        """The keys to report in this sweep, oldest first."""
        if self._flooded and not self._full:
            return []
        waiting = keys.unreported.oldest_first()
        if not isinstance(keys, Keys):
            return waiting
        rows = np.fromiter(map(keys.rows.__getitem__, waiting), np.int64, len(waiting))
        reported = self._reported.get(keys, np.zeros((0, 2), np.int64))
        if (needed := int(rows.max(initial=-1)) + 1) > len(reported):
            reported = self._reported[keys] = np.vstack([reported, np.zeros((needed, 2), np.int64)])
        now, before = np.column_stack([keys.table.counts(rows), keys.table.refusals(rows)]), reported[rows]
        # A key whose count has not risen is waiting for another reason, such as a reset or a notice.
        slight = (
            (now[:, 0] > before[:, 0]) & (now[:, 0] < _GROWTH * before[:, 0]) & (now[:, 1] == before[:, 1])
        )
        chosen = ~slight | self._full
        reported[rows[chosen]] = now[chosen]
        return list(compress(waiting, chosen.tolist()))
