"""What a router knows of event time: each partition's progress, and which run too far ahead of the rest."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping

import msgspec
import numpy as np

from stopwise.operators.core import Ints
from stopwise.pipeline.broker import Messages, Partition
from stopwise.pipeline.clock import FOREVER, NEVER, Clock
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.route.ends import Lookup
from stopwise.pipeline.hosts.distributed.route.schedule import ReportSchedule
from stopwise.pipeline.stages.progress import Progress
from stopwise.pipeline.stages.tracking import PartitionTracker
from stopwise.pipeline.stages.watermark import Patience, ProgressReport

# Events that may be routed ahead of the slowest partition, and so wait in the memory of the order stage.
_MOST_AHEAD, _MOST_AHEAD_EACH, _FEWEST_AHEAD_EACH = 1_000_000, 100_000, 10_000


class Position(msgspec.Struct):
    """What the meta topic says of a partition, whoever reads it."""

    offset: int = 0
    reached: int = NEVER


class ProgressTracker:
    """`gone` are topics that are no longer read."""

    def __init__(self, config: Config, gone: list[str], clock: Clock) -> None:
        self._patience, self._gone, self._clock = Patience.of(config.input), gone, clock
        self._wait = self._patience.shortest_wait(config.sources)
        self._trackers: dict[Partition, PartitionTracker] = {}
        self._ahead: dict[Partition, deque[tuple[int, int]]] = defaultdict(deque)  # progress and events
        self._paused: set[Partition] = set()
        self.schedule = ReportSchedule(config, clock)

    def reached(self, where: Partition) -> int:
        return self._own(where).progress.reached

    def raise_to(self, where: Partition, time: int) -> None:
        self._own(where).progress.reached = max(self.reached(where), time)

    def _own(self, where: Partition) -> PartitionTracker:
        if where not in self._trackers:
            self._trackers[where] = PartitionTracker(*where, Progress(), self._wait)
        return self._trackers[where]

    def note(self, messages: Messages, records: Ints, times: Ints) -> None:
        """Event i, whose time may be NEVER, is from record `records[i]`."""
        wall, ends = self._clock.now(), np.cumsum([length for _, length in messages.partition_counts])
        parts = np.split(times, np.searchsorted(records, ends[:-1]))
        for (where, _), own in zip(messages.partition_counts, parts, strict=True):
            if len(own := own[own > NEVER]):
                self._own(where).note(own, wall)
                self._ahead[where].append((self.reached(where), len(own)))

    def due(self, place: object) -> bool:
        """Whether to report. Ask at each step, with a `place` that changes whenever the input moves."""
        in_doubt = any(each.progress.in_doubt for each in self._trackers.values())
        self.schedule.look(object() if in_doubt else place)  # only a report can settle a leap
        return not self.schedule.due_in

    def report(self, positions: Mapping[Partition, int], lookup: Lookup) -> ProgressReport:
        """For the commit that brings these partitions to their `positions`."""
        progress = []
        wall, counts = self._clock.now(), Counter(where.topic for where in lookup.ends)
        for where, position in positions.items():
            at_end = position >= lookup.ends.get(where, FOREVER)
            progress.append(self._own(where).report(wall, lookup.wall if at_end else NEVER))
            counts[where.topic] = max(counts[where.topic], where.partition + 1)
        return ProgressReport(wall, self._patience, counts, progress, self._gone, self.schedule.take_rest())

    def too_far_ahead(
        self, everyone: Mapping[Partition, Position], ends: Mapping[Partition, int]
    ) -> set[Partition]:
        """The partitions to pause, until half of what they are ahead by has been overtaken."""
        known = {where: everyone.get(where, Position()) for where in ends}
        slowest = min(
            (own.reached for where, own in known.items() if own.offset < ends[where]), default=FOREVER
        )
        most = min(max(_MOST_AHEAD // max(len(ends), 1), _FEWEST_AHEAD_EACH), _MOST_AHEAD_EACH)
        paused = set()
        for where, steps in self._ahead.items():
            while steps and steps[0][0] <= slowest:
                steps.popleft()
            if sum(count for _, count in steps) > (most // 2 if where in self._paused else most):
                paused.add(where)
        self._paused = paused
        return paused
