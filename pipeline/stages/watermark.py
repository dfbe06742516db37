"""How far the whole input has come in event time. The user docs call that the clock.

Whoever reads the input reports each partition's progress. All here depends on those reports alone, so a host
that logs them beside its batches gets the same answers on every replay. There are two answers:

- `time` is the watermark of monitors on raw events. A late event still counts for them, so they need not
  wait: it runs on in real time where the input is quiet.
- `progress` is what tables go by. They lose an event whose window has closed, so only events move it, and it
  waits for a partition that should have spoken.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec

from stopwise.pipeline.clock import FOREVER, NEVER, SECOND
from stopwise.pipeline.config.input import LEAST_LATENESS, InputSettings
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages.pauses import Pauses

LONGEST_GAP = 2 * SECOND  # between reports; the rest of a longer one is an outage, and passes no time
_PACE_STEP, _PACE_MEMORY = SECOND // 4, 60 * SECOND
_WAIT_FOR_UNITS, _WAIT_FOR_PERIODS = 900 * SECOND, 120 * SECOND
_LONGEST_STEP = 10 * SECOND  # of a wait, that one move of the other partitions counts for
_WAIT_IN_A_BACKLOG = 10 * SECOND
# Of an idle partition, for a table. After a silence, its part of the next upload may be a moment away.
_MOST_RUN_ON = LEAST_LATENESS // 2
_SETTLING = _WAIT_IN_A_BACKLOG + LONGEST_GAP  # by when all that follows from a change has followed


class Patience(msgspec.Struct, frozen=True):
    """The settings of [input] that bear on the watermark. They travel with the reports."""

    lateness: int = LEAST_LATENESS
    learns: bool = True  # whether each table learns its own in place of that
    max_wait: int | None = None
    # A producer's batches reach their partitions at different moments. So being read to its end lets a
    # partition follow the others only to where they were this much earlier.
    grace: int = 5 * SECOND // 4
    notes_late_exposures: bool = True  # whether what those have missed is given out as lost

    @classmethod
    def of(cls, settings: InputSettings) -> "Patience":
        return cls(settings.lateness_micros, settings.lateness is None, settings.max_wait_micros)

    def wait_for(self, source: Source) -> int:
        if self.max_wait is not None:
            return self.max_wait
        return _WAIT_FOR_UNITS if source.is_units else _WAIT_FOR_PERIODS

    def shortest_wait(self, sources: Iterable[Source]) -> int:
        return min(map(self.wait_for, sources), default=_WAIT_FOR_PERIODS)

    def time_matters(self, still: int, sources: Iterable[Source], raw: bool) -> bool:
        """Whether time alone can change a result, when the input has been still for so long.

        `raw` says that monitors on raw events go by event time.
        """
        waits = set(map(self.wait_for, sources))
        if 0 in waits or (raw and still < self.lateness + self.grace + LONGEST_GAP):
            return True
        return any(0 <= still - moment < _SETTLING for moment in (0, *waits))


class PartitionProgress(msgspec.Struct, array_like=True):
    """What the reader of one partition knows. The last three are about its events since the report before."""

    topic: str
    partition: int
    reached: int = NEVER  # see progress.py
    latest: int = NEVER  # the time of the last event since the report before, if there was any
    at_end: int = NEVER  # when, by the wall clock, it was last found to be read to its end
    began: int = NEVER  # where `reached` stood, or first stood
    events: int = 0
    pauses: list[int] = []  # the two longest


class ProgressReport(msgspec.Struct):
    wall: int
    patience: Patience
    partitions: dict[str, int]  # how many each of the reader's topics has, whoever reads them
    progress: list[PartitionProgress]
    gone: list[str] = []  # topics that are no longer part of the input
    rested: int = 0  # the time for which the reader has watched a still input, and sent no report


class _Partition(msgspec.Struct, array_like=True):
    reached: int = NEVER
    at_end: int = NEVER  # like `active` and `heard`, by the watermark's `elapsed`
    active: int = NEVER  # when it last gave an event that was not late
    latest: int = NEVER  # that event's time
    pauses: Pauses = msgspec.field(default_factory=Pauses)
    heard: int = NEVER  # when `reached` last moved
    age: int = 0  # of its events then, by the wall clock
    waited: int = 0  # for it since, while the others moved on


class _Pace(NamedTuple):
    """Where the leading partition stood when events arrived."""

    elapsed: int
    time: int


class Watermark(msgspec.Struct):
    time: int = NEVER  # the least progress over all partitions, less the lateness. It never goes back.
    holder: tuple[str, int] | None = None  # the partition that holds it back
    quiet: bool = False  # whether every partition has been idle for longer than the lateness
    wall: int = NEVER
    elapsed: int = 0  # the wall clock's time, outages left out
    lead: int = NEVER  # the greatest time that two events have reached
    latest: int = NEVER
    pace: list[_Pace] = []
    topics: dict[str, list[_Partition]] = {}
    patience: Patience = Patience()
    led: int = 0  # when `lead` last moved

    def update(self, report: ProgressReport) -> None:
        self.patience, lead = report.patience, self.lead
        if report.wall > self.wall:
            self.elapsed += min(report.wall - self.wall, LONGEST_GAP + report.rested)
            self.wall = report.wall
        for topic in report.gone:
            self.topics.pop(topic, None)
        for topic, count in report.partitions.items():
            known = self.topics.setdefault(topic, [])
            known += [_Partition() for _ in range(len(known), count)]
        for progress in report.progress:
            self._note(progress, self.topics[progress.topic][progress.partition])
        if not (every := list(self._partitions())):
            return
        least, self.holder = min((self._position(each), place) for each, place in every)
        self.time = max(self.time, least - self.patience.lateness)
        idle_for = min(each.at_end for each, _ in every) - max(0, *(each.active for each, _ in every))
        self.quiet = idle_for > self.patience.lateness + self.patience.grace
        if self.lead > lead:
            for each, _ in every:
                if each.heard < self.elapsed and each.pauses.due_by(each.reached) < lead:
                    each.waited += min(self.elapsed - self.led, _LONGEST_STEP)
            self.led = self.elapsed

    def progress(self, source: Source) -> int:
        """How far the input has come for a table, before its lateness. With no wait, as for raw events."""
        if not (wait := self.patience.wait_for(source)):
            return self.time + self.patience.lateness if self.time > NEVER else NEVER
        limits = (
            min(self._position(each, _MOST_RUN_ON), self._hold(each, wait)) for each, _ in self._partitions()
        )
        return min(self.lead, *limits) if self.topics else NEVER

    def awaited(self, source: Source) -> list[tuple[str, int]]:
        """The partitions that have stopped, and hold a table back by more than the usual lateness."""
        wait, patience = self.patience.wait_for(source), self.patience
        return [
            place
            for each, place in self._partitions()
            if each.at_end - each.heard > LEAST_LATENESS + patience.grace
            and self._hold(each, wait) < self.lead - LEAST_LATENESS
        ]

    def reached(self, topic: str) -> int:
        """By all its partitions, with no allowance for quiet ones."""
        return min((each.reached for each in self.topics.get(topic, ())), default=NEVER)

    def _partitions(self) -> Iterator[tuple[_Partition, tuple[str, int]]]:
        return ((each, (topic, i)) for topic, known in self.topics.items() for i, each in enumerate(known))

    def _hold(self, partition: _Partition, wait: int) -> int:
        """Where a partition that should have spoken stops the tables, until they have waited long enough."""
        due, silence = partition.pauses.due_by(partition.reached), partition.at_end - partition.heard
        # In a backlog, the wait would have passed already, had the events been read as they came.
        long_ago = min(partition.age, self.lead - due) > wait and silence > _WAIT_IN_A_BACKLOG
        all_silent = min(silence, self.elapsed - self.led) >= wait
        return FOREVER if partition.waited >= wait or long_ago or all_silent else due

    def _note(self, progress: PartitionProgress, partition: _Partition) -> None:
        if progress.reached > partition.reached:
            partition.heard, partition.age, partition.waited = self.elapsed, self.wall - progress.reached, 0
        # A delayed upload to a quiet partition starts no habit.
        in_step = progress.reached >= min(self.time, self.lead - LEAST_LATENESS)
        if progress.events and (partition.pauses.events or in_step):
            partition.pauses.note(progress.events, progress.pauses, progress.began, progress.reached)
        partition.reached = max(partition.reached, progress.reached)
        if progress.at_end > NEVER:
            partition.at_end = max(partition.at_end, self.elapsed - max(self.wall - progress.at_end, 0))
        if progress.latest == NEVER:
            return
        self.lead = max(self.lead, progress.reached, min(progress.latest, self.latest))
        self.latest = progress.latest
        if (latest := max(progress.latest, progress.reached)) < self.time:
            return
        partition.active, partition.latest = self.elapsed, latest
        if self.lead == NEVER and latest < self.wall - _PACE_MEMORY:
            return  # a first event starts the watermark by itself only if the wall clock agrees
        # A lone event leads only as far as the watermark would have run without it.
        run_on = self.pace[-1].time + self.elapsed - self.pace[-1].elapsed if self.pace else FOREVER
        leading = max(self.lead, min(latest, run_on))
        if len(self.pace) > 1 and self.elapsed - self.pace[-2].elapsed < _PACE_STEP:
            self.pace.pop()
        self.pace.append(_Pace(self.elapsed, leading))
        while len(self.pace) > 1 and self.pace[1].elapsed < self.elapsed - _PACE_MEMORY:
            del self.pace[0]

    def _position(self, partition: _Partition, run_on: int = FOREVER) -> int:
        """How far a partition lets the watermark go. An idle one follows the lead in real time, and passes
        where the lead stood by at most `run_on`.
        """
        at_end, ahead, grace = partition.at_end, FOREVER, self.patience.grace
        for elapsed, leading in reversed(self.pace):
            ahead = min(ahead, leading - elapsed)
            if elapsed <= at_end - grace:
                break
        else:
            return partition.reached
        if partition.active > at_end - grace:  # it is being written to, perhaps far behind the others
            ahead = min(ahead, partition.latest - partition.active)
        return max(partition.reached, min(at_end + ahead, leading + run_on))
