"""The share of a source's events that have no place in any unit, for want of an id or a time.

No key can count them as refused. Yet if the orders lose their ids, every unit looks as if it bought nothing.
"""

from collections.abc import Collection

import numpy as np

from stopwise.operators.core import Ints
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages.batch import LOST, OPENED, Batch
from stopwise.pipeline.stages.entries import opens, without_place


class Unplaced:
    """`counts` has all entries, and then the unplaced ones: for each field, and last for the exposures."""

    def __init__(self, source: Source) -> None:
        self._names = list(source.fields)
        self.counts = np.zeros((2, len(self._names) + 1), np.int64)

    def widened(self, source: Source) -> "Unplaced":
        """For a later definition of the table."""
        wider = Unplaced(source)
        wider.counts[:, [*map(list(source.fields).index, self._names), -1]] = self.counts
        return wider

    def count(self, batch: Batch) -> Ints | None:
        """Returns the indices of the entries that have a place, or None if all do."""
        exposed = opens(batch)
        others = ~exposed if batch.flags is None else batch.flags & (OPENED | LOST) == 0
        fed = [~np.isnan(column) & others for column in batch.values.T[: len(self._names)]] + [exposed]
        self.counts[0] += list(map(np.count_nonzero, fed))
        if not (lost := without_place(batch)).any():
            return None
        self.counts[1] += [np.count_nonzero(each & lost) for each in fed]
        return np.flatnonzero(~lost)

    def exceeds(self, share: float, paths: Collection[str]) -> bool:
        """Among the exposures or any of these fields. A shard sees a sample, so it allows for chance."""
        whole, lost = self.counts[:, [*(name in paths for name in self._names), True]]
        return bool((lost > share * whole + 3 * np.sqrt(share * whole) + 3).any())
