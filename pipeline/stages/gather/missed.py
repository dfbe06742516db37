"""Whether an exposure that comes late has missed outcomes, which went by while its unit was not yet open."""

import numpy as np

from stopwise.operators.core import Floats, Ints
from stopwise.pipeline.clock import SECOND
from stopwise.pipeline.stages.batch import LATE, LOST, NOTICE, OPENED
from stopwise.pipeline.stages.compressed import expand, shrink
from stopwise.pipeline.stages.gather import takes
from stopwise.pipeline.stages.readings import ALL_LOOKS

_SLOTS = 1 << 17  # over all shards
_STRIDE = 40_503  # between the slots of one id's fields


class Missed:
    """Keeps the latest second at which each id fed each field. Ids share slots, so it errs towards loss."""

    def __init__(self, fields: int, shards: int) -> None:
        self.numbers = list(range(fields))  # each field keeps its own when others are added
        self._latest = np.zeros(max(_SLOTS // shards, 1024), "<u4")

    def take(self, times: Ints, ids: Ints, values: Floats, outcomes: Ints, late: Ints) -> dict[int, int]:
        """`outcomes` and `late` index the entries, the second the late exposures.

        Returns a mask of the missed fields for the id of each of those that has any.
        """
        found, done = {}, 0
        for i, before in zip(late.tolist(), np.searchsorted(outcomes, late).tolist(), strict=True):
            if before > done:
                self._note(times, ids, values, outcomes[done:before])
                done = before
            fed = self._latest[self._slots(ids[i], np.array(self.numbers, np.int64))] >= _seconds(times[i])
            if fed.any():
                found[int(ids[i])] = sum(1 << j for j in np.flatnonzero(fed).tolist())
        self._note(times, ids, values, outcomes[done:])
        return found

    def _note(self, times: Ints, ids: Ints, values: Floats, outcomes: Ints) -> None:
        for j, number in enumerate(self.numbers):
            own = outcomes[np.isfinite(values[outcomes, j])]
            np.maximum.at(self._latest, self._slots(ids[own], number), _seconds(times[own]).astype("<u4"))

    def _slots(self, ids: Ints, fields: int | Ints) -> Ints:
        """By the top bits, as the low ones choose the shard."""
        return ((ids >> 32) + fields * _STRIDE) % len(self._latest)

    def dump(self) -> bytes:
        return shrink(self._latest.data)

    def load(self, data: bytes, numbers: list[int]) -> None:
        """Raises ValueError if it is not what `dump` gave."""
        if sorted(numbers) != list(range(len(self.numbers))):
            raise ValueError("its fields have the wrong numbers")
        self.numbers = numbers
        self._latest[:] = np.frombuffer(expand(data), "<u4")


def with_losses(changes: Ints, missed: dict[int, int]) -> Ints:
    """After the late opening of each unit that has missed outcomes, a notice that those are lost."""
    opened = np.flatnonzero(changes[:, takes.KIND] == NOTICE | OPENED | LATE)
    opened = opened[np.isin(changes[opened, takes.ID], list(missed))]
    notices = changes[opened]
    notices[:, takes.KIND] = NOTICE | LOST
    notices[:, takes.SCOPE] |= ALL_LOOKS
    notices[:, takes.REFUSED] = [missed[unit] for unit in notices[:, takes.ID].tolist()]
    return np.insert(changes, opened + 1, notices, axis=0)


def _seconds(times: Ints) -> Ints:
    return np.clip(times // SECOND, 1, 2**32 - 1)
