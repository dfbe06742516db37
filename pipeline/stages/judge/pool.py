"""The blocks of all experiments in one array, so that one compiled loop can reach them."""

import numpy as np

from stopwise.operators.core import Floats


class Pool:
    """`blocks` are views of `numbers`, by row, which begin at `starts`. Any `put` may replace them all."""

    def __init__(self) -> None:
        self.numbers = np.zeros(0)
        self.starts = np.zeros(0, np.int64)
        self.blocks: dict[int, Floats] = {}
        self._free: list[int] = []
        self._used = 0

    def new_row(self) -> int:
        if self._free:
            return self._free.pop()
        self.starts = np.append(self.starts, 0)
        return len(self.starts) - 1

    def put(self, row: int, block: Floats) -> None:
        self.blocks.pop(row, None)
        if self._used + len(block) > len(self.numbers):
            kept = self.blocks.copy()
            self.numbers, self._used = np.empty(2 * (len(block) + sum(map(len, kept.values())))), 0
            for each in kept.items():
                self._append(*each)
        self._append(row, block)

    def _append(self, row: int, block: Floats) -> None:
        self.starts[row], self._used = self._used, self._used + len(block)
        self.blocks[row] = self.numbers[self.starts[row] : self._used]
        self.blocks[row][:] = block

    def remove(self, row: int) -> None:
        del self.blocks[row]
        self._free.append(row)
