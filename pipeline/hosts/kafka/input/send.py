"""Files to the input topic."""

import os
import time
from collections.abc import Iterable, Iterator, Sequence
from tempfile import TemporaryFile

import numpy as np

from stopwise.pipeline.broker import Cluster, Refused, connect
from stopwise.pipeline.broker.client import FRAMING_BYTES, MAX_MESSAGE_BYTES
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.config.input import InputSettings
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.config.paths import TIMESTAMP
from stopwise.pipeline.formats.files.block import Block
from stopwise.pipeline.formats.files.folders import expand
from stopwise.pipeline.formats.files.source import InputFile
from stopwise.pipeline.formats.read import found_in, read_blocks
from stopwise.pipeline.stages.lookout.ids import names_an_id
from stopwise.pipeline.stages.route import event_times

_ROOM = MAX_MESSAGE_BYTES - FRAMING_BYTES
_AT_ONCE = 20_000


class Sender:
    def __init__(self, config: Config, topic: str, rate: float | None, spread: bool) -> None:
        self._config, self._rate, self._spread = config, rate, spread
        self.topic = topic
        self.sent = 0  # and acknowledged

    def send(self, paths: Sequence[str]) -> None:
        settings = self._config.kafka
        sources = [InputFile(path) for path in expand(paths)]
        optional = {TIMESTAMP, *found_in(sources, self._config)}  # the broker stamps each record
        blocks = _read(sources, self._config, optional)
        groups: Iterable[list[bytes]] = (values for _, values in blocks)
        # Out of order, events would be late for their windows. A lone stream may never end.
        if self._config.input.time and [source.is_stream for source in sources] != [True]:
            groups = _sorted(blocks, self._config.input)
        with Cluster(settings) as cluster, connect(settings).writer() as writer:
            cluster.ensure({self.topic: (settings.shards, {})})
            partitions = len(cluster.partitions(self.topic)) if self._spread else 1
            at_once = max(1, int(min(self._rate / 20, _AT_ONCE))) if self._rate else _AT_ONCE
            due = time.monotonic()
            for values in groups:
                for start in range(0, len(values), at_once):
                    time.sleep(max(0, due - time.monotonic()))
                    part = values[start : start + at_once]
                    due = time.monotonic() + len(part) / self._rate if self._rate else 0
                    for number, value in enumerate(part, self.sent):
                        writer.send(self.topic, value, None, number % partitions)
                    writer.flush()
                    self.sent += len(part)


def _read(
    sources: Sequence[InputFile], config: Config, optional: set[str]
) -> Iterator[tuple[Block, list[bytes]]]:
    for source in sources:
        for block in read_blocks(source, config, optional):
            block.include(names_an_id)  # route looks in them for draws that hang together
            values = block.as_json()
            if (largest := max(map(len, values), default=0)) > _ROOM:
                raise Refused(f"{source.name}: an event has {largest:,} bytes; Kafka takes {_ROOM:,}")
            yield block, values


def _sorted(blocks: Iterable[tuple[Block, list[bytes]]], settings: InputSettings) -> Iterator[list[bytes]]:
    """By event time. The events wait on disk, and one without a time stays behind the event before it."""
    times, sizes = [np.array([NEVER])], [np.zeros(1, np.int64)]
    with TemporaryFile() as spool:
        for block, values in blocks:
            own = event_times(block.events, settings, lenient=True)
            assert own
            times.append(np.delete(own.values, block.events.skipped))
            sizes.append(np.fromiter(map(len, values), np.int64, len(values)))
            spool.writelines(values)
        spool.flush()
        known, ends = np.concatenate(times), np.concatenate(sizes).cumsum()
        latest = np.maximum.accumulate(np.where(known > NEVER, np.arange(len(known)), 0))
        order = np.argsort(known[latest[1:]], kind="stable")
        for start in range(0, len(order), _AT_ONCE):
            part = order[start : start + _AT_ONCE]
            spans = zip(ends[part].tolist(), ends[part + 1].tolist(), strict=True)
            yield [os.pread(spool.fileno(), end - begin, begin) for begin, end in spans]
