"""What a shard of a keyed stage has given out since its last commit."""

from collections import defaultdict

from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import Owner
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.delays import Delay
from stopwise.pipeline.stages.keyed import Changes
from stopwise.pipeline.stages.records import Refusal

_MOST_JOINED = 4096  # changes that are sent as one batch


class Pending:
    """Small outputs are joined: a step may have hundreds, and the Faust host waits for each to arrive."""

    def __init__(self) -> None:
        self.receivers: set[str] = set()  # the stages that are due an update of the watermark
        self.entries: dict[Source, tuple[int, list[Batch]]] = {}  # with the number of the first
        self.changes: dict[Source, list[tuple[Changes, list[Owner]]]] = defaultdict(list)  # with its readers
        self.refusals: list[tuple[Source, Refusal]] = []
        self.delays: dict[Source, Delay] = {}
        self.size = 0

    def relay(self, source: Source, batch: Batch, first: int) -> None:
        if len(batch.rows):
            self.entries.setdefault(source, (first, []))[1].append(batch)
            self.size += len(batch.rows)

    def add(self, source: Source, output: Changes | Refusal, readers: list[Owner]) -> None:
        if isinstance(output, Refusal):
            self.refusals.append((source, output))
            self.size += 1
            return
        own = self.changes[source]
        self.size += len(output.times)
        if own and own[-1][1] == readers and (both := own[-1][0].joined(output, _MOST_JOINED)):
            own[-1] = both, readers
        else:
            own.append((output, readers))
