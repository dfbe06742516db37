"""One partition of a shuffle topic, and the state that has been made from it."""

from abc import ABC, abstractmethod

from stopwise.pipeline.broker import Partition
from stopwise.pipeline.hosts.distributed.shuffle.batches import Shuffled
from stopwise.pipeline.hosts.distributed.shuffle.notices import Notice
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import WatermarkUpdate


class Shard(ABC):
    """Its state depends only on the records so far, so what is stored and a replay give it again."""

    def __init__(self, where: Partition, position: int) -> None:
        self.where = where
        self.position = position  # the next offset
        self.reported_to = 0  # the output of the records before it has been sent, perhaps by a former owner

    @abstractmethod
    def apply(self, record: Shuffled) -> None:
        """Take a batch."""

    @abstractmethod
    def advance(self, update: WatermarkUpdate, offset: int) -> None:
        """Take news of event time."""

    @abstractmethod
    def note(self, notice: Notice) -> None:
        """Take news of the definitions."""

    @property
    @abstractmethod
    def edition(self) -> int:
        """That of the latest definitions that it has read."""

    @property
    @abstractmethod
    def needs_from(self) -> int:
        """Where a restore would start to read. The topic may be trimmed up to here."""

    @property
    @abstractmethod
    def crowded(self) -> bool:
        """Whether so much output waits that it should be sent before the next record."""

    @property
    def replaying(self) -> bool:
        return self.position < self.reported_to

    def passed(self, offset: int, size: int) -> None:
        """The record at this offset, of so many bytes, has been dealt with."""
        self.position = offset + 1
