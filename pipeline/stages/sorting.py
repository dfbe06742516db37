"""Sorting the rows of int64 matrices by time and then by tie, in memory or on disk."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from shutil import copyfileobj
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from stopwise.operators.core import Ints

TIME, TIE = range(2)

# What comes first at one moment: windows end, then units open, and then all else happens. These are the two
# top bits of a tie, and a hash fills the rest.
ENDING, OPENING, EVENT = (rank << 61 for rank in range(3))
FIRST_EVENT = OPENING

_MERGE_NUMBERS = 1 << 20  # read at once, over all runs
_FEWEST_ROWS = 256  # read at once from one run


def mixed(numbers: Any) -> Any:
    """The finaliser of SplitMix64, for arrays and within kernels. Stored order depends on it."""
    bits = numbers >> np.uint64(30)
    bits ^= numbers  # in place, since new arrays cost more than the arithmetic
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits


def ties(rank: int | Ints, *columns: NDArray[Any]) -> Ints:
    """A hash of columns of 64-bit numbers, behind a rank."""
    bits = np.uint64(0x9E3779B97F4A7C15)
    for column in columns:
        bits = mixed(bits + column.view(np.uint64))
    return rank | np.asarray(bits >> np.uint64(3)).view(np.int64)


def precedes(entries: Ints, time: int, tie: int) -> NDArray[np.bool_]:
    times = entries[:, TIME]
    return np.asarray((times < time) | ((times == time) & (entries[:, TIE] < tie)))


def count_preceding(entries: Ints, time: int, tie: int) -> int:
    """Of entries that are in order."""
    return bisect_left(range(len(entries)), (time, tie), key=lambda i: (entries[i, TIME], entries[i, TIE]))


def in_order(entries: Ints) -> Ints:
    times = entries[:, TIME].copy()
    if (times[1:] >= times[:-1]).all():  # as from an earlier stage, or a log that is in order
        level = np.flatnonzero(times[1:] == times[:-1])
        if (entries[level + 1, TIE] >= entries[level, TIE]).all():
            return entries
    order = np.argsort(times, kind="stable")
    times = times[order]
    steps = times[1:] > times[:-1]
    if not steps.all():
        # One key of 63 bits sorts several times faster than two: the rank of the time, and the tie's top.
        ranks = np.concatenate([[0], np.cumsum(steps)])
        bits = int(ranks[-1]).bit_length()
        keys = ranks << (63 - bits) | entries[order, TIE] >> bits
        within = np.argsort(keys)
        if (np.diff(keys[within]) == 0).any():
            within = np.lexsort((entries[order, TIE], ranks))
        order = order[within]
    return entries.take(order, axis=0)


@dataclass
class _Run:
    head: Ints  # what has been read and not yet given out
    start: int  # of the rest in the file, in bytes
    end: int


class Spill:
    """Sorted runs in a temporary file, which is gone when this is."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._runs: list[_Run] = []

    def __bool__(self) -> bool:
        return bool(self._runs)

    def fork(self) -> "Spill":
        twin = Spill()
        if self._file:
            twin._file, twin._runs = TemporaryFile(prefix="stopwise-"), list(map(replace, self._runs))  # noqa: SIM115
            self._file.seek(0)
            copyfileobj(self._file, twin._file)
        return twin

    def add(self, entries: Ints) -> None:
        self._file = self._file or TemporaryFile(prefix="stopwise-")  # noqa: SIM115
        start = self._file.seek(0, 2)
        self._file.write(entries.data)
        self._runs.append(_Run(entries[:1].copy(), start + entries[0].nbytes, start + entries.nbytes))

    def release(self, clock: int) -> Iterator[Ints]:
        """Merge what precedes `clock`, a piece at a time."""
        while due := [run for run in self._runs if precedes(run.head[:1], clock, FIRST_EVENT)[0]]:
            for run in due:
                self._fill(run)
            # Past the last entry read of a run, its next one could come first.
            ends = [(run.head[-1, TIME], run.head[-1, TIE] + 1) for run in due if run.start < run.end]
            time, tie = min([(clock, FIRST_EVENT), *ends])
            parts = []
            for run in due:
                taken = count_preceding(run.head, time, tie)
                parts.append(run.head[:taken])
                run.head = run.head[taken:]
                if not len(run.head):
                    self._fill(run)
            self._runs = [run for run in self._runs if len(run.head)]
            yield in_order(np.concatenate(parts))
        if self._file and not self._runs:
            self._file.close()
            self._file = None

    def _fill(self, run: _Run) -> None:
        assert self._file
        width = run.head.shape[1]
        wanted = max(_MERGE_NUMBERS // width // len(self._runs), _FEWEST_ROWS) - len(run.head)
        if wanted > 0 and run.start < run.end:
            self._file.seek(run.start)
            data = self._file.read(min(wanted * width * 8, run.end - run.start))
            run.start += len(data)
            run.head = np.concatenate([run.head, np.frombuffer(data, np.int64).reshape(-1, width)])
