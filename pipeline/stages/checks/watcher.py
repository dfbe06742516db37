"""The checks that look at every observation, and keep a few numbers for each key."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from stopwise.operators.core import Floats, Ints


class Observed(NamedTuple):
    """A batch's entries. A negative row is passed over."""

    rows: Ints
    values: Floats
    arms: Ints | None  # the control is 0
    times: Ints | None
    tallies: tuple[Ints, Floats] | None = None  # of blanks, as `BlanksByArm.of_batch` gives them


class Watcher(ABC):
    """Its rows match those of the method's table. A new key's is all zeros."""

    def __init__(self, width: int) -> None:
        self.rows = np.zeros((0, width))

    @abstractmethod
    def watch(self, observed: Observed, start: int, end: int) -> None:
        """Take those entries, whose rows it must cover."""

    def compile(self) -> None:
        none = np.zeros(0, np.int64)
        self.watch(Observed(none, np.zeros((0, 1)), none, None), 0, 0)

    def cover(self, count: int) -> None:
        if count > len(self.rows):
            grown = np.zeros((max(count, len(self.rows) * 3 // 2), self.rows.shape[1]))
            grown[: len(self.rows)] = self.rows
            self.rows = grown

    def of(self, row: int) -> Floats:
        if row >= len(self.rows):
            self.cover(row + 1)
        own: Floats = self.rows[row]
        return own

    def clear(self, row: int) -> None:
        self.rows[row : row + 1] = 0.0

    def dump(self, row: int) -> bytes:
        """Little-endian floats, without the zeros at the end."""
        return self.of(row).astype("<f8", copy=False).tobytes().rstrip(b"\0")

    def load(self, row: int, data: bytes) -> None:
        """Raises ValueError if there is too much."""
        own = self.of(row)
        own[:] = np.frombuffer(data.ljust(own.nbytes, b"\0"), "<f8")
