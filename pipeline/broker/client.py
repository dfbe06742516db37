"""What the host needs of a Kafka client.

Membership of a group is kept apart from reading. A `Member` only learns which partitions are ours, and a
`Reader` reads from offsets that it is told, so a rebalance can never happen in the middle of a batch.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain, repeat, starmap
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stopwise.pipeline.columns.spans import Spans
from stopwise.pipeline.config.kafka import KafkaSettings

Headers = Sequence[tuple[str, bytes | None]]

# Kafka's default limit on a record batch.
MAX_MESSAGE_BYTES = 1_048_588
# What we fill a request to. Event Hubs closes the connection at a little over this.
REQUEST_BYTES = 1_000_000
# What a compressed batch may unpack to.
LARGEST_BATCH = 256 << 20
# The most that Kafka adds around a key and a value.
FRAMING_BYTES = 256


class KafkaFailure(Exception):
    """Its message is meant for the user."""


class Unavailable(KafkaFailure):
    """Worth another try with new connections: the broker is away, or we were fenced."""


class Refused(KafkaFailure):
    """Trying again will not help: wrong credentials, missing rights, unusable state."""


class BrokerGone(Unavailable):
    """A writer waits for a broker that has left the cluster. A new writer finds its successor."""

    @classmethod
    def check(cls, known: set[int], present: set[int]) -> None:
        """`present` is empty if Kafka has not said."""
        if present and (gone := known - present):
            raise cls(f"broker {min(gone)} has left the cluster")


class OffsetLost(Unavailable):
    """A reader's offset is not in the log. Whoever starts again finds out what is missing."""


class Partition(NamedTuple):
    topic: str
    partition: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.partition}]"


class Unreadable(Refused):
    """The client cannot unpack the batch at this offset, or the next one after it."""

    def __init__(self, where: Partition, offset: int, cause: str) -> None:
        super().__init__(f"cannot read {where} at offset {offset}: {cause}")
        self.where, self.offset, self.cause = where, offset, cause


class Committed(NamedTuple):
    offset: int
    metadata: str = ""


class Sizes(NamedTuple):
    """The bytes that a group's topics accept at once."""

    batch: int = REQUEST_BYTES  # all of them
    state: int = MAX_MESSAGE_BYTES  # the state topic, since a key's state cannot be cut


USUAL_SIZES = Sizes()


@dataclass(frozen=True, eq=False)
class Assignment:
    """Our partitions in one generation of a group. The broker refuses commits under an older one."""

    partitions: tuple[Partition, ...]
    group_metadata: object  # names the generation and the member, in the form that the client has for it


class PartitionRecords(NamedTuple):
    """Consecutive records of one partition."""

    offsets: NDArray[np.int64]
    timestamps: NDArray[np.int64]
    values: Sequence[bytes | None]
    keys: Sequence[bytes | None]
    headers: Sequence[Headers | None]

    def part(self, span: slice) -> "PartitionRecords":
        return PartitionRecords(*(column[span] for column in self))  # type: ignore[arg-type]


class Messages(ABC):
    """One read, as columns. A tombstone's value is None."""

    values: Sequence[bytes | None]
    offsets: NDArray[np.int64]
    # In order: a partition, and how many records in a row are from it.
    partition_counts: list[tuple[Partition, int]]

    def __len__(self) -> int:
        return len(self.offsets)

    def partitions(self) -> list[Partition]:
        return list(chain.from_iterable(starmap(repeat, self.partition_counts)))

    def next_offsets(self) -> dict[Partition, int]:
        ends = accumulate(length for _, length in self.partition_counts)
        return {
            where: int(self.offsets[end - 1]) + 1
            for (where, _), end in zip(self.partition_counts, ends, strict=True)
        }

    @abstractmethod
    def keys(self) -> list[bytes | None]: ...

    @abstractmethod
    def headers(self) -> list[Headers | None]: ...

    @abstractmethod
    def timestamps(self) -> Sequence[int] | NDArray[np.int64]:
        """Milliseconds since 1970."""

    def split(self, keys: bool, headers: bool) -> Iterator[tuple[Partition, PartitionRecords]]:
        """The records of each partition in turn. They may lack keys and headers that are not asked for."""
        stamps, start = np.asarray(self.timestamps(), np.int64), 0
        whole = PartitionRecords(
            self.offsets, stamps, self.values, self.keys() if keys else [], self.headers() if headers else []
        )
        for where, length in self.partition_counts:
            yield where, whole.part(slice(start, start := start + length))


class PartitionedMessages(Messages):
    """A read that is kept as the records of each partition."""

    def __init__(self, parts: Sequence[tuple[Partition, PartitionRecords]]) -> None:
        self._parts = parts
        self.partition_counts = [(where, len(part.offsets)) for where, part in parts]
        self.offsets = np.concatenate([np.empty(0, np.int64), *(part.offsets for _, part in parts)])

    @cached_property
    def values(self) -> Sequence[bytes | None]:  # type: ignore[override]
        values: list[Any] = [part.values for _, part in self._parts]
        if values and all(isinstance(each, Spans) for each in values):
            return Spans.concatenate(values)
        return list(chain.from_iterable(values))

    def keys(self) -> list[bytes | None]:
        return list(chain.from_iterable(part.keys for _, part in self._parts))

    def headers(self) -> list[Headers | None]:
        return list(chain.from_iterable(part.headers for _, part in self._parts))

    def timestamps(self) -> NDArray[np.int64]:
        return np.concatenate([np.empty(0, np.int64), *(part.timestamps for _, part in self._parts)])

    def split(self, keys: bool, headers: bool) -> Iterator[tuple[Partition, PartitionRecords]]:
        return iter(self._parts)


class Closing(ABC):
    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Reader(Closing):
    """Reads committed records only."""

    paused: frozenset[Partition] = frozenset()

    @abstractmethod
    def assign(self, offsets: Mapping[Partition, int]) -> None:
        """Read these partitions from these offsets, and no others. None is paused."""

    @abstractmethod
    def pause(self, partitions: Iterable[Partition]) -> None:
        """Pause exactly these of the assigned partitions. The others go on from their positions."""

    @abstractmethod
    def read(self, limit: int, wait: float, values_only: bool = False, idle: float = 0.0) -> Messages:
        """Gather records until there are `limit` or `wait` seconds have passed.

        With `idle`, it sleeps for up to that long until there is a record, and `wait` counts from then.
        With `values_only`, which is quicker, do not ask for their keys or headers, and expect
        their timestamps to be right only to a tenth of a second.
        """

    @abstractmethod
    def positions(self) -> dict[Partition, int]:
        """The next offset of each partition. It moves past transaction markers and aborted records."""

    def reached(self, ends: Mapping[Partition, int]) -> bool:
        positions = self.positions()
        return all(positions[partition] >= end for partition, end in ends.items())


class Member(Closing):
    """Membership of a consumer group. Every rebalance ends the assignment and hands out a new one."""

    @abstractmethod
    def assignment(self) -> Assignment | None:
        """Take part in the group; call it often. During a rebalance it waits, and may return None."""

    @abstractmethod
    def committed(self, partitions: Sequence[Partition]) -> dict[Partition, Committed]:
        """The group's offsets, once no transaction holds any of them open."""


class Writer(Closing):
    """An idempotent producer. After any failure, close it and open another."""

    @abstractmethod
    def send(self, topic: str, value: bytes | None, key: bytes | None = None, partition: int = -1) -> None:
        """With no partition, the key chooses it as in the Java client."""

    @abstractmethod
    def flush(self) -> None:
        """Wait until the broker has every record, or raise."""

    def poll(self) -> None:
        """Call it often while there is nothing to send, or its OAuth token may expire."""

    @abstractmethod
    def begin(self) -> None: ...

    @abstractmethod
    def commit(self, offsets: Mapping[Partition, Committed], assignment: Assignment | None) -> None:
        """Flush, then add the offsets, then commit.

        In that order, a transaction that gets past the group's check has all its records in the log already,
        so the next owner of a partition cannot read to its end without waiting for the outcome.
        """


class Client(ABC):
    name: str

    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings

    @abstractmethod
    def reader(self) -> Reader: ...

    @abstractmethod
    def member(self, group: str, topics: Sequence[str], client_id: str = "stopwise") -> Member: ...

    @abstractmethod
    def writer(
        self,
        transactional_id: str | None = None,
        timeout: float = 30,
        sizes: Sizes = USUAL_SIZES,
        gzip: bool = False,
    ) -> Writer:
        """`timeout` bounds a transaction and a delivery. Of all codecs, every consumer can read `gzip`."""
