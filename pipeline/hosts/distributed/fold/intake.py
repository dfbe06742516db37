"""The way into a shard of fold: repeats are dropped, and batches with times wait for their turn.

Waiting events are not stored. A restore reads the shuffle topic again from before the oldest of them, with
the inbox of that moment. What comes out depends only on the records, so it comes out the same.
"""

from collections import Counter, deque
from collections.abc import Iterable

import msgspec
import numpy as np

from stopwise.pipeline.clock import FOREVER, NEVER
from stopwise.pipeline.config.load import Folded
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.hosts.distributed.shuffle import held_origins
from stopwise.pipeline.hosts.distributed.shuffle.batches import Origin, Shuffled
from stopwise.pipeline.hosts.distributed.shuffle.inbox import Inbox, InboxState
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import (
    ALL_SOURCES,
    ENROLLED_SOURCES,
    Owner,
    WatermarkUpdate,
)
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.order import Order
from stopwise.pipeline.stages.topology import ROUTE

_BLOCK = 500  # offsets

Ready = list[tuple[Batch, list[Origin]]]


class IntakeState(msgspec.Struct):
    """What an intake needs to go on from the shuffle offset that it is stored with, or else from `resume`."""

    inbox: InboxState = msgspec.field(default_factory=InboxState)
    resume: int | None = None


def block_start(offset: int) -> int:
    """Whoever holds an event of this offset resumes no earlier than this, whenever it began to read."""
    return offset - offset % _BLOCK


class Intake:
    def __init__(self, state: IntakeState) -> None:
        self.inbox = Inbox(state.inbox)
        self.late: Counter[str] = Counter()  # by monitor, for whoever takes it
        self._events: dict[Owner, Order] = {}  # from route
        self._rows: dict[Owner, Order] = {}  # from gather
        self._sources: dict[Owner, str] = {}  # of those, as their origins name them
        self._earlier: deque[IntakeState] = deque()  # from before the records that are still held

    @property
    def held(self) -> int:
        return sum(map(len, self._orders()))

    def dump(self) -> IntakeState:
        self._drop_spent()
        return self._earlier[0] if self._earlier else IntakeState(self.inbox.dump())

    def forget(self, owner: Owner) -> None:
        self.inbox.marks.forget(owner)
        self._events.pop(owner, None)
        self._rows.pop(owner, None)

    def take(self, record: Shuffled, reader: Folded) -> Ready:
        """The batches to fold now."""
        if record.batch.times is not None:
            self._note_state(record.offset)
        batch = self.inbox.take(record)
        if not batch.keys:
            return []
        if batch.times is None:  # `time` may have been given up, and then no update would free the rest
            waiting = self._release(self._events.values(), FOREVER) if batch.observed.any() else []
            return [*waiting, (batch, record.origins)]
        orders, watermark = self._rows, NEVER
        if batch.ties is None:
            orders, watermark = self._events, self.inbox.watermark(ROUTE).time
            self.late[batch.monitor] += int(
                np.count_nonzero((batch.times < watermark) & (batch.times > NEVER))
            )
            batch = batch._replace(ties=held_origins.ties(batch.positions, record.origins))
        if (owner := (batch.monitor, batch.revision)) not in orders:
            orders[owner] = Order(*owner, reader.label)
            self._sources[owner] = (
                record.origins[0].topic if isinstance(reader, Monitor) else ENROLLED_SOURCES
            )
        orders[owner].add(self.inbox.to_hold(batch, record), watermark, record.offset)
        return []

    def advance(self, update: WatermarkUpdate) -> Ready:
        self.inbox.update(update)
        watermark = self.inbox.watermark(update.sender)
        if update.sender == ROUTE:
            return self._release(self._events.values(), FOREVER if watermark.quiet else watermark.time)
        ready, least = [], watermark.reached(ALL_SOURCES)
        for owner, order in self._rows.items():
            ready += self._release([order], max(watermark.reached(self._sources[owner]), least))
        return ready

    def _release(self, orders: Iterable[Order], until: int) -> Ready:
        return [(batch, self.inbox.origins.origins) for order in orders for batch in order.release(until)]

    def _orders(self) -> list[Order]:
        return [*self._events.values(), *self._rows.values()]

    def _note_state(self, offset: int) -> None:
        if not self._earlier or block_start(offset) > (self._earlier[-1].resume or 0):
            self._drop_spent()
            self._earlier.append(IntakeState(self.inbox.dump(), offset))

    def _drop_spent(self) -> None:
        tags = [tag for order in self._orders() if (tag := order.oldest_tag) is not None]
        if not tags:
            self._earlier.clear()
        while len(self._earlier) > 1 and (self._earlier[1].resume or 0) <= min(tags):
            self._earlier.popleft()
