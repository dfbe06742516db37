"""What a stage between route and fold must be. The hosts run any such stage, and know nothing else of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Self

import msgspec

from stopwise.operators import StateError
from stopwise.operators.core import Ints
from stopwise.pipeline.clock import FOREVER, NEVER
from stopwise.pipeline.config.input import InputSettings
from stopwise.pipeline.config.load import Folded
from stopwise.pipeline.config.sources import Source, earlier_definition
from stopwise.pipeline.stages import entries
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.lateness import Lateness, Learnt
from stopwise.pipeline.stages.order import Held, Order
from stopwise.pipeline.stages.records import Record, Refusal
from stopwise.pipeline.stages.stored import Format
from stopwise.pipeline.stages.watermark import Patience

MOST_HELD = 20_000_000  # entries of one source, which take about a gigabyte


class Changes(ABC):
    """What the last stage gives to the monitors on its source, in the order of `times`."""

    source: Source
    times: Ints

    @abstractmethod
    def route(self, readers: Sequence[Folded], settings: InputSettings) -> tuple[list[Batch], list[Record]]:
        """A batch for each reader, and the dead letters of the rows that they refuse."""

    @abstractmethod
    def joined(self, later: Self, most: int) -> Self | None:
        """Both as one, if `later` goes on from here and they are no more than `most`."""


# Entries for the next stage, changes for the monitors, or an event that cannot be counted.
Output = Batch | Changes | Refusal


class _Stored(msgspec.Struct):
    meaning: dict[str, Any]
    held: Held | None
    state: Any
    lateness: Learnt | None = None
    first_columns: entries.Columns | None = None


_FORMAT = Format(b"SWgt\x02", "a table", _Stored)


class KeyedStage(ABC):
    """One stage's state for one source, in one of `shards` shards. All entries of an id reach the same shard.

    What it gives out must depend only on what it was given, since a host recovers by giving it that again.
    A subclass supplies `process`, `save` and `restore`, and is listed in topology.py.
    """

    name: ClassVar[str]  # on Kafka, its input is the topic GROUP.NAME
    snapshots: ClassVar[str]  # and its state is in the topic GROUP.SNAPSHOTS

    def __init__(self, source: Source, shards: int = 1, spills: bool = False) -> None:
        self.source = source
        self._most_held = math.inf if spills else MOST_HELD // shards
        self.patience = Patience()  # the rules of the latest report
        self.late = 0  # events that came too late for it
        self.lateness = Lateness(source)  # used by a source's first stage alone
        self._order = Order(source.name, source.revision, None, spills)
        self._first_columns = entries.columns(source)  # of batches that do not name theirs

    @staticmethod
    def takes(source: Source) -> bool:
        """Whether this source's entries go through the stage."""
        return True

    @abstractmethod
    def process(self, batch: Batch) -> Iterable[Output]:
        """Take the next entries, which come in the order of event time. entries.py says what they hold."""

    @abstractmethod
    def save(self) -> Any:
        """The state, as anything that MessagePack can hold."""

    @abstractmethod
    def restore(self, state: Any) -> None:
        """Take back what `save` gave, as plain lists and dicts. Raises ValueError if it is damaged.

        `source` is then the definition under which it was saved.
        """

    def introduce(self, monitor: str, revision: int) -> Iterable[Changes]:
        """What a monitor must learn of the state, if it was added after the source."""
        return ()

    def extend(self, old: Source) -> None:  # noqa: B027
        """`source` has just replaced this definition. It may have more fields, or other experiments."""

    def routed_without(self, fields: Collection[str], until: int) -> None:  # noqa: B027
        """Events up to this time were routed by a definition that lacked these fields."""

    def redefine(self, source: Source) -> None:
        """Go on under a later definition. Raises StateError, and changes nothing, unless it only adds."""
        old = self.source
        earlier_definition(old.meaning, source)
        self.source = source
        if source.table != old.table or entries.columns(source) != entries.columns(old):
            self.extend(old)
        if entries.columns(source) != entries.columns(old):
            self._order.convert(lambda batch: entries.conformed(batch, entries.columns(old), source))

    def inherit(self, last: "KeyedStage") -> None:  # noqa: B027
        """Start before a last stage that has run without this one. `last` is a copy, and may be used up."""

    def counts(self) -> dict[str, int]:
        """For the metrics and the summary."""
        return {"late": self.late, "held": len(self._order)}

    def watermark(self, progress: int, hurried: int, patience: Patience) -> int:
        """For a source's first stage. Past a limit on memory it stops waiting, and goes by `hurried`."""
        if len(self._order) > self._most_held:
            self.lateness.raise_to(hurried - patience.lateness)
        return self.lateness.advance(progress, patience)

    def add(self, batch: Batch, watermark: int | Ints) -> None:
        """Hold entries until `advance` passes them. Those before the `watermark` are late."""
        self.hold(self._conformed(batch)._replace(labels=[]), watermark)

    def hold(self, batch: Batch, watermark: int | Ints) -> None:
        """As `add`, for a batch that has this definition's columns."""
        self._order.add(batch if batch.ties is not None else entries.with_ties(batch, self.source), watermark)

    def _conformed(self, batch: Batch) -> Batch:
        try:
            given = entries.read_columns(batch.labels[0]) if batch.labels else self._first_columns
            if given == (own := entries.columns(self.source)):
                return batch
            assert batch.times is not None
            lacking = {*own.fields, *own.keep} - {*given.fields, *given.keep}
            self.routed_without(lacking, int(batch.times.max(initial=NEVER)))
            return entries.conformed(batch, given, self.source)
        except (ValueError, IndexError, msgspec.DecodeError) as error:
            raise StateError(f"{self.source.name}: a batch is corrupt: {error}") from None

    def advance(self, watermark: int) -> Iterator[Output]:
        """No more entries from before this time are expected."""
        return self._release(watermark)

    def finish(self, end: int) -> Iterator[Output]:
        """The input has ended, and is complete up to and including `end`, which may be FOREVER."""
        return self._release(min(end + 1, FOREVER))

    def _release(self, watermark: int) -> Iterator[Output]:
        for held in self._order.release(watermark):
            batch = held._replace(labels=entries.columns(self.source).labels)
            if (unplaced := entries.without_place(batch)).any():
                yield batch.take(unplaced)  # they have no id or time, and gather only counts them
                batch = batch.take(~unplaced)
            yield from self.process(batch)

    def dump(self) -> bytes:
        parts = self._order.dump(), self.save(), self.lateness.dump(), self._first_columns
        return _FORMAT.dump(_Stored(self.source.meaning, *parts))

    def load(self, data: bytes) -> set[str]:
        """Returns the fields that the source has gained since.

        Raises StateError if it is damaged, or if the source has changed in any other way.
        """
        source = self.source
        try:
            stored = _FORMAT.load(data)
            old = self.source = earlier_definition(stored.meaning, source)
            self._first_columns = stored.first_columns or entries.columns(old)
            self.restore(stored.state)
            if stored.lateness:
                self.lateness.load(stored.lateness)
            if stored.held:
                self._order.load(stored.held)
            self.redefine(source)
            return set(source.row_paths) - set(old.row_paths)
        except (ValueError, IndexError, msgspec.DecodeError) as error:
            cause = error if isinstance(error, StateError) else _FORMAT.corrupt(error)
            advice = "To start it afresh, with the monitors on it, raise its `revision`."
            raise StateError(f"{self.source.name}: {cause}. {advice}") from None
