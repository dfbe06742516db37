"""The keyed stage of a table of units that has a list of ids."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from stopwise.operators import StateError
from stopwise.operators.core import Fault, Ints
from stopwise.pipeline.clock import FOREVER
from stopwise.pipeline.columns.column import Mask
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages import entries, sorting
from stopwise.pipeline.stages.batch import NOTICE, OPENED, UNPLACED, Batch
from stopwise.pipeline.stages.compressed import expand, shrink
from stopwise.pipeline.stages.gather.table import Gather
from stopwise.pipeline.stages.keyed import KeyedStage, Output
from stopwise.pipeline.stages.link.table import Links
from stopwise.pipeline.stages.records import Refusal

_LARGEST_ARRAY = 1 << 40  # bytes


class Link(KeyedStage):
    """`shards` tables share the source's limit."""

    name, snapshots = "link", "links"

    def __init__(self, source: Source, shards: int = 1, spills: bool = False) -> None:
        super().__init__(source, shards, spills)
        # A link must outlast the units that it leads to, which are never forgotten while they are open.
        forget = source.forget_after and source.forget_after + (source.window or 0)
        self._links = Links(-(-source.most_links // shards), forget)
        self._follow(_no_entries(source))  # compiles the loop

    @property
    def _width(self) -> int:
        return entries.width(self.source)

    @staticmethod
    def takes(source: Source) -> bool:
        return source.links_ids

    def counts(self) -> dict[str, int]:
        size = sum(array.nbytes for array in self._links.arrays())
        return super().counts() | {"links": len(self._links), "bytes": size}

    def inherit(self, last: KeyedStage) -> None:
        """Its units were opened under their first ids, so that is where those people stay."""
        if isinstance(last, Gather):
            now = self.lateness.raise_to(last.now)
            deque(last.advance(FOREVER), maxlen=0)  # for the exposures that it still holds
            self._links.stay(last.unit_ids(), now)

    def hold(self, batch: Batch, watermark: int | Ints) -> None:
        """Of one moment, the events that join two ids come first."""
        if batch.values.shape[1] != self._width + len(self.source.id) or batch.ids is None:
            raise StateError(f"{self.source.name}: a batch is corrupt: its entries have another form")
        joins = np.count_nonzero(batch.values[:, self._width + 1 :].view(np.int64), axis=1) > 0
        tied = batch if batch.ties is not None else entries.with_ties(batch, self.source)
        super().hold(_ranked(tied, joins), watermark)

    def _release(self, watermark: int) -> Iterator[Output]:
        for output in super()._release(watermark):
            if isinstance(output, Batch):
                output = _ranked(output, entries.opens(output))
                yield output._replace(values=output.values[:, : self._width].copy())
            else:
                yield output

    def process(self, batch: Batch) -> Iterator[Output]:
        passed, no_room = self._follow(batch)
        if len(passed.rows):
            yield passed
        if no_room.any():
            assert batch.flags is not None
            # Like an event without an id, it counts against trust. A log-in does so as an exposure would.
            flags = np.where(batch.flags & NOTICE, OPENED, batch.flags) | UNPLACED
            yield batch._replace(flags=flags.astype(np.uint16)).take(no_room)
            detail = f"the table already holds max_links = {self.source.most_links:,} links between ids"
            for position in dict.fromkeys(batch.positions[no_room].tolist()):
                yield Refusal(position, self.source.name, Fault("too_many_links", detail))

    def _follow(self, batch: Batch) -> tuple[Batch, Mask]:
        assert batch.ids is not None
        assert batch.times is not None
        carried = batch.values[:, self._width :].copy().view(np.int64)
        targets = self._links.follow(batch.ids, carried, batch.flags, batch.times)
        return batch.take(targets.entries)._replace(ids=targets.ids), targets.no_room

    def save(self) -> list[bytes]:
        return [shrink(array.astype("<i8", copy=False).ravel().data) for array in self._links.arrays()]

    def restore(self, state: Any) -> None:
        arrays = (
            expand(each, largest=_LARGEST_ARRAY) for each in msgspec.convert(state, tuple[bytes, bytes])
        )
        self._links.restore(*(np.frombuffer(each, "<i8").astype(np.int64) for each in arrays))


def _ranked(batch: Batch, first: Mask) -> Batch:
    """Among the entries of one moment, these come first. The order is otherwise the same."""
    assert batch.ties is not None
    return batch._replace(ties=batch.ties % sorting.OPENING | np.where(first, sorting.OPENING, sorting.EVENT))


def _no_entries(source: Source) -> Batch:
    none, values = np.zeros(0, np.int64), np.zeros((0, entries.width(source) + len(source.id)))
    return Batch(source.name, 0, [], none, values, [], none, none, np.zeros(0, np.uint16), ids=none)
