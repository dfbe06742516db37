"""The task that reads the input topics, and keeps its place in them."""

from collections.abc import Mapping, Sequence
from functools import partial

import msgspec

from stopwise.operators.core import Fault
from stopwise.pipeline.broker import Assignment, Committed, Messages, Partition, Refused, Unavailable
from stopwise.pipeline.broker.reading import read_between
from stopwise.pipeline.clock import SECOND
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.meta import POSITIONS
from stopwise.pipeline.hosts.distributed.outbox import Outbox
from stopwise.pipeline.hosts.distributed.route.ends import Ends
from stopwise.pipeline.hosts.distributed.route.merge import Merged, TimestampMerge
from stopwise.pipeline.hosts.distributed.route.pace import MOST_RECORDS, Pace
from stopwise.pipeline.hosts.distributed.route.progress import Position
from stopwise.pipeline.hosts.distributed.route.router import SILENCE_SECONDS, Router
from stopwise.pipeline.hosts.distributed.skipping import blame, skipped
from stopwise.pipeline.hosts.distributed.task import Shared, Stopped, Superseded, log
from stopwise.pipeline.stages.records import Refusal, dead_letter
from stopwise.pipeline.stages.topology import ROUTE

_OUR_NOTE = "stopwise"  # an offset with it says all that its copy in the meta topic does
_LOOKUP_SECONDS = 0.05  # that an idle reader waits, so as to report where the partitions end now


def _delay_of_results(config: Config) -> float:
    """The seconds by which all results follow their events anyway, since they wait for the watermark."""
    waits = config.input.time or len(config.readers) == len(config.sources)
    return config.input.lateness_micros / SECOND if waits else 0.0


class RouteTask(Router):
    def __init__(self, shared: Shared) -> None:
        super().__init__(ROUTE, shared, shared.config.kafka.topics)
        self._pace = Pace(self.settings.update_seconds, _delay_of_results(shared.config))

    def take_over(self, assignment: Assignment) -> None:
        super().take_over(assignment)
        config, partitions = self.config, assignment.partitions
        self._topic_ids = {}
        self._truncations: dict[Partition, int] = {}  # how often a partition's offsets have gone back
        for topic in self.settings.topics:
            if not (found := self.cluster.describe(topic)):
                raise Unavailable(f"the input topic {topic} does not exist")
            self._topic_ids[topic] = found.id
        self.positions = self._resume_at(partitions)
        self._routed = dict(self.positions)  # short of `positions` by the records that wait for their turn
        self._merge = None
        if len(partitions) > 1 and not config.input.time and len(config.readers) > len(config.sources):
            ends = Ends(partial(self.cluster.ends, partitions, stable=True), self.clock)
            self._merge = TimestampMerge(
                partitions, ends, self.decoder.needs_keys, self.decoder.needs_headers, self.clock
            )
        if config.has_clock:
            self._follow_peers()
            self._routed = {}  # so that the first commit tells them where all of ours stand
        self._watched = None  # one worker watches the whole input for silence
        if Partition(min(self.settings.topics), 0) in partitions:
            self._watched = Ends(self._input_ends, self.clock, SILENCE_SECONDS)
        self.reader.assign(self.positions)
        log.info("reading %s", ", ".join(map(str, partitions)) or "no input partitions")

    def former_topics(self) -> list[str]:
        known = (
            key[1] for key in self.meta.facts if key[0] == "start" and ("fed", key[1]) not in self.meta.facts
        )
        return [topic for topic in known if topic not in self.settings.topics]

    def outbox(self, log_ids: Mapping[str, str] = {}) -> Outbox:
        own = {str(p): f"{self._topic_ids[p.topic]}+{n}" for p, n in self._truncations.items() if n}
        return super().outbox(self._topic_ids | own)

    def step(self) -> None:
        decoder, merge, clocked = self.decoder, self._merge, self.config.has_clock
        values_only = not (decoder.needs_keys or decoder.needs_headers or self.needs_timestamps)
        messages = self.reader.read(MOST_RECORDS, self._pace.wait, values_only, self._may_sleep())
        self._pace.note(len(messages), self.clock.monotonic())
        fetched = routed = self.reader.positions()
        if merge:
            messages = merge.take(messages, fetched)
            routed = merge.positions(fetched)
            for where, reached in merge.waiting_at().items() if clocked else ():
                self.tracker.raise_to(where, reached)
        outbox = self.outbox()
        if messages:
            self._skip(messages, outbox)
            try:
                self.route(messages, outbox, messages.turns if isinstance(messages, Merged) else None)
            except (Unavailable, Superseded, Stopped):
                raise
            except Exception as error:
                raise blame(messages, lambda some: self.route(some, self.outbox()), error) from error
        for where, offset in routed.items():
            if offset != self._routed.get(where):
                self._note_position(where, offset, outbox)
        has_news = bool(self._watched and self.watch_for_silence(self._watched.latest(), outbox))
        if clocked and routed and (self.tracker.due((routed, dict(self._peers))) or messages):
            ends = self._ends.latest(wait=0 if messages else _LOOKUP_SECONDS)
            self.announce(self.tracker.report(routed, ends), outbox)
            has_news = True
        if has_news:  # with offsets, the broker can refuse it from a worker that has been replaced
            outbox.offsets = {where: self._offset(where, offset) for where, offset in routed.items()}
        if outbox:
            self.commit(outbox)
            self.shared.metrics.events.inc(len(messages))
        self.positions, self._routed = fetched, routed
        self.reader.pause((merge.full() if merge else set()) | (self._too_far_ahead() if clocked else set()))

    def _may_sleep(self) -> float:
        """Steady traffic is read with one fetch a step, where waking up would take a second one."""
        holds_back = self.reader.paused or (self._routed and self._routed != self.positions)
        if self._pace.steady or holds_back:
            return 0.0
        if self.config.has_clock and self.positions:
            return min(self.idle_seconds, self.tracker.schedule.due_in)
        return self.idle_seconds

    def _offset(self, where: Partition, offset: int) -> Committed:
        return Committed(offset, "" if self._truncations[where] else _OUR_NOTE)

    def _note_position(self, where: Partition, offset: int, outbox: Outbox) -> None:
        copy = {"offset": offset, "topic_id": self._topic_ids[where.topic]}
        if truncations := self._truncations[where]:
            copy["truncations"] = truncations
        if self.config.has_clock:
            copy["reached"] = self.tracker.reached(where)
        outbox.offsets[where] = self._offset(where, offset)
        outbox.put("meta", msgspec.json.encode(copy), msgspec.json.encode(where), POSITIONS)

    def _input_ends(self) -> dict[Partition, int]:
        cluster = self.cluster
        return cluster.ends(where for topic in self.settings.topics for where in cluster.partitions(topic))

    def _follow_peers(self) -> None:
        """Routers learn each other's progress from the copies of their positions."""
        cluster, self._ends = self.cluster, Ends(self._input_ends, self.clock)
        self._peers: dict[Partition, Position] = {}
        copies = [Partition(self.meta.topic, POSITIONS)]
        ends = cluster.ends(copies, stable=True)
        for messages in read_between(self.side_reader, cluster.starts(copies), ends):
            self.pulse()
            self._hear(messages)
        self.side_reader.assign(ends)
        for where in self.positions:
            self.tracker.raise_to(where, self._peers.get(where, Position()).reached)

    def _hear(self, messages: Messages) -> None:
        for key, value in dict(zip(messages.keys(), messages.values, strict=True)).items():
            if key and value:
                self._peers[msgspec.json.decode(key, type=Partition)] = msgspec.json.decode(
                    value, type=Position
                )

    def _too_far_ahead(self) -> set[Partition]:
        ends = (self._ends.known if self.tracker.schedule.resting else self._ends.latest()).ends
        if ends.keys() - self._routed.keys():  # a router that has every partition has no peer to hear
            self._hear(self.side_reader.read(10_000, 0.001))
        own = {where: Position(offset, self.tracker.reached(where)) for where, offset in self._routed.items()}
        return self.tracker.too_far_ahead(self._peers | own, ends)

    def _skip(self, messages: Messages, outbox: Outbox) -> None:
        """Make dead letters of the records that `skip_records` names, and leave tombstones in their place."""
        named = dict(skipped(self.settings, messages))
        for i, where in named.items():
            refusal = Refusal(i, None, Fault("skipped", "`skip_records` names this record"))
            source = {"topic": where.topic, "partition": where.partition, "offset": int(messages.offsets[i])}
            outbox.dead_letter(dead_letter(refusal, messages.values[i], source))
        if named:
            messages.values = [None if i in named else value for i, value in enumerate(messages.values)]

    def _resume_at(self, partitions: Sequence[Partition]) -> dict[Partition, int]:
        # In this order, an offset outside [start, end] is truly so, whatever moves meanwhile.
        starts = self.cluster.starts(partitions)
        committed = self.member.committed(partitions)
        trusted = all(where in committed and committed[where].metadata == _OUR_NOTE for where in partitions)
        copies = {} if trusted else self.meta.read(POSITIONS)
        ends = self.cluster.ends(partitions)
        offsets = {}
        for where in partitions:
            first = dict(enumerate(self.meta.facts.get(("start", where.topic), []))).get(where.partition, 0)
            offset = committed[where].offset if where in committed else max(starts[where], first)
            problem = None
            self._truncations[where] = copies.get(where, {}).get("truncations", 0)
            if copy := copies.get(where):
                if where in committed and offset < copy["offset"]:
                    log.warning("ignoring the rewind of %s: its events have been counted already", where)
                offset = max(offset, copy["offset"]) if where in committed else copy["offset"]
                if copy["topic_id"] != self._topic_ids[where.topic]:
                    problem = "the topic was deleted and created again"
            if not problem and offset < starts[where]:
                problem = f"offsets {offset} to {starts[where] - 1} were deleted before they were read"
            if not problem and offset > ends[where]:
                problem = f"it ends at offset {ends[where]}, but was read up to {offset}"
            if problem:
                self._lost(where, offset, problem)
                if offset > ends[where]:  # or fold would take the new events for repeats
                    self._truncations[where] += 1
                same_topic = not copy or copy["topic_id"] == self._topic_ids[where.topic]
                offset = min(max(offset, starts[where]), ends[where]) if same_topic else starts[where]
            offsets[where] = offset
        return offsets

    def _lost(self, where: Partition, offset: int, problem: str) -> None:
        if self.settings.lost_offsets == "stop":
            raise Refused(f'{where}: {problem}. To go on without those events, set `lost_offsets = "skip"`')
        log.warning("%s: %s; going on without those events", where, problem)
        self.shared.lost_offsets.note(where, offset)
