"""What the tasks that route have in common, whether they read topics or are fed."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import msgspec
import numpy as np

from stopwise.operators.core import Fault, Ints
from stopwise.pipeline.broker import Assignment, Messages
from stopwise.pipeline.clock import NEVER, Clock
from stopwise.pipeline.columns.errors import RegistryUnavailable
from stopwise.pipeline.columns.spans import reuse_buffers
from stopwise.pipeline.config.load import Folded
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.formats.decoder import Decoded, Decoder
from stopwise.pipeline.formats.files.block import field_names
from stopwise.pipeline.hosts.distributed.meta import FACTS
from stopwise.pipeline.hosts.distributed.outbox import Outbox
from stopwise.pipeline.hosts.distributed.route.ends import Lookup
from stopwise.pipeline.hosts.distributed.route.progress import ProgressTracker
from stopwise.pipeline.hosts.distributed.shuffle import batches as shuffle
from stopwise.pipeline.hosts.distributed.shuffle import held_origins
from stopwise.pipeline.hosts.distributed.shuffle.notices import DEFINITIONS, REACH, Reach
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import WatermarkUpdate
from stopwise.pipeline.hosts.distributed.task import Shared, Superseded, Task, log
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.condition_lint import ConditionLint
from stopwise.pipeline.stages.delays import Silence, SilenceWatch
from stopwise.pipeline.stages.entries import without_place
from stopwise.pipeline.stages.lookout import Lookout
from stopwise.pipeline.stages.records import dead_letter
from stopwise.pipeline.stages.repeats.marks import mark_events
from stopwise.pipeline.stages.route import checked_times, event_times, route
from stopwise.pipeline.stages.selection import Times
from stopwise.pipeline.stages.topology import STAGES, stages_of
from stopwise.pipeline.stages.watermark import ProgressReport

SILENCE_SECONDS = 2  # between looks at whether the input has moved
_SILENCE = ("silence",)
_NO_TIMESTAMP = Fault("missing_time", "the record has no timestamp; name a field as `time` under [input]")


class Router(Task):
    def __init__(self, name: str, shared: Shared, topics: tuple[str, ...]) -> None:
        super().__init__(name, shared, topics)
        self._silence = SilenceWatch(shared.config.input)
        self._defined: dict[str, int] = {}  # the edition that each topic has been sent
        reuse_buffers()

    def take_over(self, assignment: Assignment) -> None:
        self.config = config = self.running()
        self._send_definitions()
        self._reach = NEVER
        self._silence.open = msgspec.convert(self.meta.facts.get(_SILENCE), Silence | None)
        self.decoder = Decoder(config, scans=True)
        # Another worker's partitions may have a field that ours lack.
        self._lint = ConditionLint(config, optional=config.paths)
        self._lookout = Lookout()
        self.tracker = ProgressTracker(config, self.former_topics(), self.clock)
        self.needs_timestamps = self.decoder.needs_timestamps or bool(
            config.sources and not config.input.time
        )

    def _send_definitions(self) -> None:
        """To the last stage first, so that none gets batches by definitions that it lacks."""
        definitions = self.meta.edition.definitions
        roles = [*(stage.name for stage in stages_of(*self.config.sources)), "shuffle"]
        for role in reversed(roles) if definitions.sources else ():
            if self._defined.get(role) != self.edition:
                outbox = Task.outbox(self)
                outbox.broadcast(role, DEFINITIONS.dump(definitions))
                self.commit(outbox)
                self._defined[role] = self.edition

    def former_topics(self) -> list[str]:
        """Those that the watermark may still be waiting for, though nobody reads them any more."""
        return []

    def route(self, messages: Messages, outbox: Outbox, turns: Ints | None = None) -> None:
        """`turns` gives the records an order other than that in which they stand."""
        config, decoded = self.config, self._patiently_decode(messages)
        self._lint.watch(decoded.events, lambda: field_names(islice(decoded.originals, 100)))
        for remark in self._lint.take() if self._lint.settled else ():
            log.warning("so far, %s", remark)
        times = event_times(decoded.events, config.input, lenient=True, clock=self.clock)
        fallback = (
            record_times(decoded, messages.timestamps(), self.clock) if config.sources and not times else None
        )
        now, shards = self.clock.now(), self.settings.shards
        marks = mark_events(decoded.events, decoded.records, config, times, now, shards)
        batches, refusals = route(
            config.monitors,
            decoded.events,
            times,
            config.sources,
            fallback,
            self._lookout,
            marks,
            config.experiments,
        )
        origins, positions = shuffle.place(messages, decoded.records)
        dated = origins if times else shuffle.with_timestamps(origins, messages)
        readers = {reader.name: reader for reader in (*config.sources, *config.folded)}
        own = times or fallback
        if own and config.sources and (reach := int(own.values.max(initial=NEVER))) > self._reach:
            outbox.herald(STAGES[-1].name, REACH.dump(Reach(self.edition, reach)))
            self._reach = reach
        for batch in _placed(batches, positions, None if turns is None else turns.take(decoded.records)):
            send(outbox, readers[batch.monitor], batch, dated if batch.times is None else origins)
        for refusal in refusals:
            i, revision = refusal.position, readers[refusal.monitor].revision if refusal.monitor else 0
            outbox.dead_letter(
                dead_letter(
                    refusal, decoded.originals[i], shuffle.source(origins, int(positions[i])), revision
                )
            )
        if own:
            self.tracker.note(messages, decoded.records, own.values)

    def announce(self, report: ProgressReport, outbox: Outbox) -> None:
        """Tell every later stage how far the input has come."""
        config = self.config
        if config.input.time:
            outbox.broadcast("shuffle", WatermarkUpdate(report).pack())
        running = {
            (source.name, source.revision): [(m.name, m.revision) for m in config.monitors_on(source)]
            for source in config.sources
        }
        for stage in stages_of(*config.sources):
            outbox.broadcast(stage.name, WatermarkUpdate(report, sources=running).pack())

    def watch_for_silence(self, lookup: Lookup, outbox: Outbox) -> bool:
        """Whether there is news. An open incident is stored, so that whoever watches next can end it."""
        written = sorted((str(where), end) for where, end in lookup.ends.items() if end)
        if record := self._silence.look([self.group, written] if written else None, lookup.wall):
            outbox.decision(record)
            stored = msgspec.json.encode(self._silence.open) if self._silence.open else None
            outbox.put("meta", stored, msgspec.json.encode(_SILENCE), FACTS)
        return bool(record)

    def decode(self, messages: Messages) -> Decoded:
        return self.decoder.decode(messages.values, *beside_values(self.decoder, messages))

    def _patiently_decode(self, messages: Messages) -> Decoded:
        """Waits out an outage of the schema registry, which is no fault of the events."""
        pause = 0.25
        while True:
            try:
                return self.decode(messages)
            except RegistryUnavailable as error:
                self.waiting_for = f"the schema registry: {error}"
                log.warning("pausing: %s", error)
                self.clock.wait(self.stopping, pause := min(2 * pause, 5))
                self.pulse()
                if self.member.assignment() is not self.assignment:
                    raise Superseded from None


def _placed(batches: list[Batch], places: Ints, turns: Ints | None) -> Iterator[Batch]:
    """With their events' places. Those without times come in the order of their events' turns.

    The same events share a sort, and the same columns share all the work.
    """
    positions = order = np.empty(0, np.int64)
    done: dict[tuple[int, ...], Batch] = {}
    for batch in batches:
        if (columns := tuple(map(id, batch._replace(monitor="", revision=0)))) not in done:
            own = batch
            if turns is not None and batch.times is None:
                if not np.array_equal(batch.positions, positions):
                    positions, order = batch.positions, np.argsort(turns.take(batch.positions), kind="stable")
                own = batch.reordered(order)
            done[columns] = own._replace(positions=places.take(own.positions))
        yield done[columns]._replace(monitor=batch.monitor, revision=batch.revision)


def beside_values(decoder: Decoder, messages: Messages) -> list[Any]:
    """The records' keys, headers, timestamps and topics, each None unless the decoder needs it."""
    return [
        messages.keys() if decoder.needs_keys else None,
        messages.headers() if decoder.needs_headers else None,
        messages.timestamps() if decoder.needs_timestamps else None,
        [where.topic for where in messages.partitions()] if decoder.needs_source else None,
    ]


def record_times(decoded: Decoded, timestamps: Any, clock: Clock) -> Times:
    """Without `time`, units and periods go by the timestamps of the records."""
    stamps = np.asarray(timestamps, np.int64)[decoded.records]
    faults = dict.fromkeys(np.flatnonzero(stamps < 0).tolist(), _NO_TIMESTAMP)
    return checked_times(decoded.events, stamps.clip(0, 2**48) * 1000, faults, clock)


def send(outbox: Outbox, reader: Source | Folded, batch: Batch, origins: list[shuffle.Origin]) -> None:
    if not isinstance(reader, Source):
        shuffle.send(outbox, "shuffle", batch, reader.label, origins)
        return
    if batch.ids is not None and (unplaced := without_place(batch)).any():
        # By its place in the input: each shard must get a fair sample, and the same one from a repeat.
        batch = batch._replace(ids=np.where(unplaced, held_origins.ties(batch.positions, origins), batch.ids))
    shuffle.send(outbox, stages_of(reader)[0].name, batch, None, origins)
