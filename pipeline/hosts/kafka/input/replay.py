"""Routing dead letters again, each for the monitor that refused it.

An event that passes goes to the shuffle topic in one transaction with an entry in a ledger, and an event in
the ledger is never sent again. All replays of a group share one transactional id, so one fences another.
"""

import base64
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Annotated, Any, BinaryIO, Literal

import msgspec
import numpy as np

from stopwise.pipeline.broker import Cluster, Partition, Reader, connect, topics
from stopwise.pipeline.broker.reading import find_records, read_between
from stopwise.pipeline.clock import SYSTEM_CLOCK
from stopwise.pipeline.columns.errors import InputError
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.formats.decoder import Decoded, Decoder
from stopwise.pipeline.formats.files.source import as_utf8
from stopwise.pipeline.hosts.distributed.meta import REPLAYED, Meta
from stopwise.pipeline.hosts.distributed.outbox import Outbox
from stopwise.pipeline.hosts.distributed.route.router import record_times, send
from stopwise.pipeline.hosts.distributed.shuffle import batches as shuffle
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import read_update
from stopwise.pipeline.hosts.kafka.transactions.guard import MarkerGuard
from stopwise.pipeline.hosts.kafka.transactions.outbox import TransactionalOutbox
from stopwise.pipeline.hosts.replaying import CANNOT_COUNT, past_counting
from stopwise.pipeline.stages.repeats.marks import mark_events
from stopwise.pipeline.stages.route import event_times, route
from stopwise.pipeline.stages.topology import ROUTE
from stopwise.pipeline.stages.watermark import Watermark

_AT_ONCE = 2000
_COMMIT_SECONDS = 30
_REPORTS_WITHIN = 2000  # offsets
_Whole = Annotated[int, msgspec.Meta(ge=0, lt=2**62)]


class _LetterSource(msgspec.Struct):
    topic: str
    partition: _Whole
    offset: _Whole
    item: Annotated[int, msgspec.Meta(ge=0, lt=2**24)] = 0
    replays: _Whole = 0


class DeadLetter(msgspec.Struct):
    type: Literal["dead_letter"]
    monitor: str | None
    source: _LetterSource
    original: str | None
    encoding: Literal["utf-8", "base64"] = "utf-8"
    truncated: bool = False
    revision: int = 0
    reason: str = ""

    @property
    def place(self) -> tuple[Partition, int]:
        return Partition(self.source.topic, self.source.partition), self.source.offset

    def value(self) -> bytes | None:
        if self.original is None or self.truncated:
            return None
        if self.encoding == "base64":
            return base64.b64decode(self.original, validate=True)
        return self.original.encode()


def read_letters(file: BinaryIO) -> list[DeadLetter]:
    """All of them, so that a mistake in the file stops the replay before it starts."""
    try:
        data = b"".join(as_utf8(iter([file.read()]), None))
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    letters = []
    for number, line in enumerate(data.split(b"\n"), 1):
        try:
            if line.strip():
                letters.append(msgspec.json.decode(line, type=DeadLetter))
                letters[-1].value()
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise InputError(f"{file.name}: line {number} is not a dead letter from Kafka: {error}") from None
    return letters


def replay_letters(
    config: Config, letters: Iterable[DeadLetter] | None, earlier_revisions: bool
) -> Counter[str]:
    """Replay these, or else the whole dead-letter topic. Returns how often each outcome came about."""
    settings, client = config.kafka, connect(config.kafka)
    with Cluster(settings) as cluster, client.reader() as reader, client.reader() as letter_reader:
        meta = Meta(config, cluster, reader)
        meta.require_running(config.monitors)
        # By the workers' tables. Entries that lack a field would make it absent from the open units.
        config = meta.edition.with_tables(config)
        sizes = topics.check_topics(cluster, settings)
        guard = MarkerGuard(config, SYSTEM_CLOCK, settings.topic("replay"), settings.group)
        with client.writer(settings.topic("replay"), _COMMIT_SECONDS, sizes) as writer:
            # The ledger is read only now that any other replay has been fenced.
            replay = _Replay(config, cluster, reader, set(meta.read(REPLAYED)), earlier_revisions)
            if letters is None:
                letters = _on_topic(cluster, letter_reader, settings.topic("dead-letters"), replay.tally)
            remaining = iter(letters)
            while some := list(islice(remaining, _AT_ONCE)):
                outbox = TransactionalOutbox(settings, sizes)
                replay.route(some, outbox)
                if outbox:
                    guard.before_commit(cluster, outbox, _COMMIT_SECONDS)
                    outbox.commit(writer, None)
            return +replay.tally


def _on_topic(cluster: Cluster, reader: Reader, topic: str, tally: Counter[str]) -> Iterator[DeadLetter]:
    partitions = cluster.partitions(topic)
    ends = cluster.ends(partitions)
    for messages in read_between(reader, cluster.starts(partitions), ends):
        for where, offset, value in zip(
            messages.partitions(), messages.offsets, messages.values, strict=True
        ):
            try:
                if offset < ends[where]:  # later ones may be what this very replay has caused
                    yield msgspec.json.decode(value or b"", type=DeadLetter)
            except (msgspec.DecodeError, ValueError):
                tally["skipped: not from a Kafka record"] += 1


def _table_watermarks(config: Config, cluster: Cluster, reader: Reader) -> Watermark:
    """How far the tables have come, by those of their reports to fold that are left."""
    ends = cluster.ends([Partition(config.kafka.topic("shuffle"), 0)], stable=True)
    starts = {
        where: max(start, ends[where] - _REPORTS_WITHIN) for where, start in cluster.starts(ends).items()
    }
    watermark = Watermark()
    for messages in read_between(reader, starts, ends):
        for update in filter(None, map(read_update, messages.values)):
            if update.sender != ROUTE:
                watermark.update(update.report)
    return watermark


class _Replay:
    def __init__(
        self, config: Config, cluster: Cluster, reader: Reader, ledger: set[Any], earlier_revisions: bool
    ) -> None:
        self._config, self._cluster, self._reader, self._ledger = config, cluster, reader, ledger
        self._earlier_revisions = earlier_revisions
        self._decoder = Decoder(config)
        self._tables = _table_watermarks(config, cluster, reader) if config.sources else Watermark()
        self.tally: Counter[str] = Counter()

    def route(self, letters: Sequence[DeadLetter], outbox: Outbox) -> None:
        letters, decoded, stamps = self._decode([letter for letter in letters if self._current(letter)])
        if not letters:
            return
        # A letter is about one item of its record, or about the record as a whole.
        own, found = np.array([letter.source.item for letter in letters]), shuffle.items(decoded.records)
        wanted = own[decoded.records]
        meant = (wanted == 0) | (found == 0) | (found == wanted)
        items = np.where(wanted > 0, wanted, found)
        sources = [letter.source for letter in letters]
        origins = [shuffle.Origin(s.topic, s.partition, s.offset, s.replays + 1) for s in sources]
        positions = shuffle.position(decoded.records, items)
        config = self._config
        times = event_times(decoded.events, config.input, lenient=True)
        now, shards = SYSTEM_CLOCK.now(), config.kafka.shards
        marks = mark_events(decoded.events, decoded.records, config, times, now, shards)
        marks = marks and marks.replayed()
        for monitor in config.readers:
            entries = {}
            for i in np.flatnonzero(meant).tolist():
                letter, item = letters[decoded.records[i]], max(int(items[i]), 1)
                if letter.monitor in (None, monitor.name):
                    entries[i] = (
                        *letter.place[0],
                        letter.place[1],
                        item,
                        letter.source.replays,
                        monitor.name,
                    )
            if not entries:
                continue
            if isinstance(monitor, Source):
                own_times = times or record_times(decoded, stamps, SYSTEM_CLOCK)
                readers = config.monitors_on(monitor)
                batches, refusals = route(
                    readers, decoded.events, times, [monitor], own_times, None, marks, config.experiments
                )
                causes = [letters[record].reason for record in decoded.records]
                reached = self._tables.reached(shuffle.output_topic(monitor))
                hopeless = past_counting(monitor, own_times.values, causes, reached)
            else:
                batches, refusals = route([monitor], decoded.events, times, marks=marks)
                hopeless = np.zeros(decoded.events.size, np.bool_)
            reasons = {refusal.position: refusal.fault.reason for refusal in refusals}
            passed = {i for batch in batches for i in batch.positions.tolist()} - reasons.keys()
            chosen = []
            for i, entry in entries.items():
                if entry in self._ledger:
                    outcome = "replayed before"
                elif hopeless[i]:
                    outcome = CANNOT_COUNT
                elif i in passed:
                    outcome = "passed on"
                    chosen.append(i)
                    self._ledger.add(entry)
                    outbox.put("meta", b"true", msgspec.json.encode(entry), REPLAYED)
                else:
                    outcome = f"still refused ({reasons[i]})" if i in reasons else "not selected by `where`"
                self.tally[f"{monitor.name}: {outcome}"] += 1
            for batch in batches if chosen else ():
                batch = batch.take(np.isin(batch.positions, chosen))
                placed = batch._replace(positions=positions[batch.positions])
                send(outbox, monitor, placed, origins)

    def _current(self, letter: DeadLetter) -> bool:
        monitor = next((each for each in self._config.readers if each.name == letter.monitor), None)
        if letter.monitor is not None and not monitor:
            self.tally[f"{letter.monitor}: skipped, as it is not in the configuration"] += 1
        elif monitor and letter.revision != monitor.revision and not self._earlier_revisions:
            self.tally[f"{letter.monitor}: skipped, as from an earlier revision"] += 1
        else:
            return True
        return False

    def _decode(self, letters: list[DeadLetter]) -> tuple[list[DeadLetter], Decoded, list[int]]:
        """Those whose events can still be had. The input topic supplies what a letter does not hold."""
        decoder, untimed = self._decoder, self._config.sources and not self._config.input.time
        outside = decoder.needs_keys or decoder.needs_headers or decoder.needs_timestamps or untimed
        places = [letter.place for letter in letters if outside or letter.value() is None]
        records: dict[tuple[Partition, int], Sequence[Any]] = {}
        for messages, found in find_records(self._cluster, self._reader, places):
            columns: Any = messages.values, messages.keys(), messages.headers(), messages.timestamps()
            records |= {place: [column[index] for column in columns] for index, place in found}
        kept, rows = [], []
        for letter in letters:
            sent, key, headers, stamp = records.get(letter.place, (None, None, None, -1))
            value: Any = letter.value() or sent
            if value is None:
                self.tally["skipped: the event is gone from its topic"] += 1
                continue
            if value != sent:  # it is no longer in the schema that this header names
                headers = [header for header in headers or () if header[0] != "__value_schema_id"]
            kept.append(letter)
            rows.append((value, key, headers, stamp, letter.source.topic))
        columns = [[row[i] for row in rows] for i in range(5)]
        return kept, decoder.decode(*columns), columns[3]
