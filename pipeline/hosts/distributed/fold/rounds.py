"""Which of the changed keys a sweep reports.

An update costs as much as folding a thousand events, and one more event among many moves nothing that anyone
could see. So while a worker has many keys and events keep coming, most sweeps leave such keys waiting.
"""

from collections import Counter
from itertools import compress

import numpy as np

from stopwise.operators.core import Ints
from stopwise.pipeline.stages.fold import Kept, Keys

_FEW_KEYS = 200  # of a worker, which every sweep reports
_FULL_EVERY = 10  # sweeps
_GROWTH = 1.1  # of a key's count, which narrows its interval by a twentieth


class Rounds:
    """Of one shard. `census` counts the keys of the whole worker."""

    def __init__(self, census: Counter[str]) -> None:
        self._census = census
        self._begun, self._busy, self._full = 0, False, True
        self._reported: dict[Keys, Ints] = {}  # for each row, its count and its refusals then

    @property
    def tenth(self) -> bool:
        return self._begun % _FULL_EVERY == 0

    def note_batch(self) -> None:
        self._busy = True

    def begin(self, hurry: bool) -> None:
        self._begun += 1
        self._full = hurry or self.tenth or not self._busy or self._census.total() <= _FEW_KEYS
        self._busy = False

    def due(self, keys: Kept) -> list[str]:
        """The keys to report in this sweep, oldest first."""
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
