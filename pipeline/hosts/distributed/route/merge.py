"""Merging the partitions of a backlog by their records' timestamps.

A client hands out a long run of one partition, and then one of the next. Here a record waits while another
partition has unread records that may be older. A partition that is read to its end holds nothing back.
"""

from collections import deque
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stopwise.operators.core import Ints
from stopwise.pipeline.broker import Messages, Partition
from stopwise.pipeline.broker.client import PartitionedMessages, PartitionRecords
from stopwise.pipeline.clock import Clock
from stopwise.pipeline.columns.spans import Spans
from stopwise.pipeline.hosts.distributed.route.ends import Ends

_TIE_BITS = 20  # records of one millisecond take turns, partition by partition
_LIVE_MS = 250  # a partition whose last record is younger has no backlog worth waiting for
_PATIENCE_SECONDS = 10  # with a partition that gives nothing, as when it has no leader
_UNEXPECTED = 1000  # records past a partition's known end, which show that all the ends are out of date
_MOST_BYTES, _MOST_BYTES_EACH = 256 << 20, 16 << 20
_RECORD_BYTES = 64  # what a record takes besides its value


class _Waiting(NamedTuple):
    """`turns` rise, and say where each record belongs among those of all partitions."""

    turns: Ints
    run: PartitionRecords

    def part(self, span: slice) -> "_Waiting":
        return _Waiting(self.turns[span], self.run.part(span))

    def size(self) -> int:
        """In bytes. Spans hold on to all that lies between them; a list is judged by a sample."""
        values = self.run.values
        if isinstance(values, Spans):
            return int(values.ends[-1] - values.starts[0]) + len(values) * _RECORD_BYTES
        some = values[:: len(values) // 8 + 1]
        return len(values) * (sum(map(len, filter(None, some))) // len(some) + _RECORD_BYTES)


class Merged(PartitionedMessages):
    """Runs of records. `turns` puts them in one order, in which each partition's stay in theirs."""

    def __init__(self, due: Sequence[tuple[Partition, _Waiting]]) -> None:
        super().__init__([(where, each.run) for where, each in due])
        self.turns = np.concatenate([np.empty(0, np.int64), *(each.turns for _, each in due)])


class _Queue:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.runs: deque[_Waiting] = deque()
        self.turn = -1  # no later record has an earlier one
        self.heard = self._clock.monotonic()

    def add(self, run: PartitionRecords) -> None:
        """Each stamp counts only as far as the next one agrees, so that a wild one moves nothing."""
        stamps = np.minimum(np.maximum(run.timestamps, 0), int(self._clock.time() * 1000))
        steps = np.arange(len(run.offsets))
        stamps[:-1] = np.minimum(stamps[:-1], stamps[1:])
        turns = np.maximum.accumulate(np.maximum((stamps << _TIE_BITS) - steps, self.turn + 1)) + steps
        self.turn, self.heard = (
            int(turns[max(len(turns) - 2, 0)]) if len(turns) > 1 else self.turn,
            self._clock.monotonic(),
        )
        self.runs.append(_Waiting(turns, run))

    def size(self) -> int:
        return sum(each.size() for each in self.runs)


class TimestampMerge:
    """`ends` must leave out open transactions, which cannot be read yet."""

    def __init__(
        self, partitions: Collection[Partition], ends: Ends, keys: bool, headers: bool, clock: Clock
    ) -> None:
        self._clock = clock
        self._queues = {where: _Queue(clock) for where in partitions}
        self._ends, self._keys, self._headers = ends, keys, headers
        self._most = min(_MOST_BYTES // max(len(partitions), 1), _MOST_BYTES_EACH)
        self._full: set[Partition] = set()
        self._given_to = 0

    def take(self, messages: Messages, fetched: Mapping[Partition, int]) -> Merged:
        """The records that need wait no longer. `fetched` has the reader's positions."""
        for where, run in messages.split(self._keys, self._headers):
            self._queues[where].add(run)
        if not any(queue.runs for queue in self._queues.values()):
            return Merged([])
        self._given_to = horizon = self._horizon(fetched)
        due = []
        for where, queue in self._queues.items():
            while queue.runs and (count := int(np.searchsorted(queue.runs[0].turns, horizon, "right"))):
                first = queue.runs.popleft()
                if count < len(first.turns):
                    queue.runs.appendleft(first.part(slice(count, None)))
                    first = first.part(slice(count))
                due.append((where, first))
        return Merged(due)

    def positions(self, fetched: Mapping[Partition, int]) -> dict[Partition, int]:
        """The first offset of each partition that has not been given out."""
        return {
            where: int(q.runs[0].run.offsets[0]) if q.runs else fetched[where]
            for where, q in self._queues.items()
        }

    def waiting_at(self) -> dict[Partition, int]:
        """For each partition whose records wait: a time, in microseconds, that they are all past."""
        return {
            where: (self._given_to >> _TIE_BITS) * 1000 for where, queue in self._queues.items() if queue.runs
        }

    def full(self) -> set[Partition]:
        """The partitions to pause, until half of what waits has been given out."""
        limits = {where: self._most // 2 if where in self._full else self._most for where in self._queues}
        self._full = {where for where, queue in self._queues.items() if queue.size() > limits[where]}
        for where in self._full:
            self._queues[where].heard = self._clock.monotonic()
        return self._full

    def _horizon(self, fetched: Mapping[Partition, int]) -> int:
        live = int(self._clock.time() * 1000) - _LIVE_MS << _TIE_BITS
        if all(queue.turn >= live for queue in self._queues.values()):  # which spares a look at the ends
            return 2**63 - 1
        ends = self._ends.latest().ends
        old = [where for where, queue in self._queues.items() if queue.runs and queue.runs[0].turns[0] < live]
        if any(fetched[where] > ends[where] + _UNEXPECTED for where in old):
            ends = self._ends.latest(wait=1).ends
        holding = []
        for where, queue in self._queues.items():
            if fetched[where] >= ends[where]:
                queue.heard = self._clock.monotonic()
            elif queue.turn < live and self._clock.monotonic() - queue.heard < _PATIENCE_SECONDS:
                holding.append(max([queue.turn, *(run.turns[-1] for run in queue.runs)]))
        return int(min(holding, default=2**63 - 1))
