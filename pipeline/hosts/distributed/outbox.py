"""All that one step wants written, before it is committed."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Mapping
from functools import cache
from operator import itemgetter

import msgspec

from stopwise.pipeline.broker import Assignment, Committed, Partition, Refused, Sizes, Writer
from stopwise.pipeline.broker.client import FRAMING_BYTES
from stopwise.pipeline.config.kafka import KafkaSettings
from stopwise.pipeline.stages import records
from stopwise.pipeline.stages.records import Record

Message = tuple[str, bytes | None, bytes | None, int]  # topic, value, key and partition


class Outbox(ABC):
    """`log_ids` become the key of each shuffle record: see `Shuffled.log_id`."""

    def __init__(self, settings: KafkaSettings, sizes: Sizes, log_ids: Mapping[str, str] = {}) -> None:
        self._shuffle_key = msgspec.json.encode(log_ids) if log_ids else None
        self.room = sizes.batch - FRAMING_BYTES - len(self._shuffle_key or b"")
        self._state_room = sizes.state - FRAMING_BYTES
        self._counts: defaultdict[str, int] = defaultdict(int)
        self.shards = settings.shards
        self.offsets: dict[Partition, Committed] = {}
        self.notable: list[Record] = []  # decisions and dead letters
        self._topic = cache(settings.topic)
        self._messages: list[Message] = []

    def __bool__(self) -> bool:
        return bool(self._messages or self.offsets)

    def __len__(self) -> int:
        return sum(self._counts.values())

    def count(self, role: str) -> int:
        return self._counts[role]

    def partitions(self) -> set[Partition]:
        """Those that it writes to. The number is -1 where the writer chooses."""
        return set(map(Partition._make, set(map(itemgetter(0, 3), self._messages))))

    def put(self, role: str, value: bytes | None, key: bytes | None = None, partition: int = -1) -> None:
        room = self._state_room if role == "state" else self.room
        if (size := len(value or b"") + len(b"" if key is self._shuffle_key else key or b"")) > room:
            raise Refused(
                f"a record of {size:,} bytes for {self._topic(role)} is past the limit of {room:,}; "
                f"its key is {key!r:.200}. Raise the topic's max.message.bytes, or make the monitor smaller"
            )
        self._counts[role] += 1
        self._messages.append((self._topic(role), value, key, partition))

    def batch(self, role: str, data: bytes, shard: int, stream: Hashable) -> None:
        """The batches of one `stream` must reach a shard in order."""
        self.put(role, data, self._shuffle_key, shard)

    def broadcast(self, role: str, data: bytes) -> None:
        """For every shard, after all the batches."""
        for shard in range(self.shards):
            self.put(role, data, None, shard)

    def herald(self, role: str, data: bytes) -> None:
        """For every shard, before the batches that are put after it."""
        for shard in range(self.shards):
            self.put(role, data, None, shard)

    def update(self, record: Record) -> None:
        self.put("updates", records.encode(record), records.topic_key(record))

    def withdraw(self, finals: list[Record], report: bool = False) -> None:
        """Take a key's updates off the topic. With `report`, these last ones are sent first."""
        for final in finals:
            if report:
                self.update(final)
            self.put("updates", None, records.topic_key(final))

    def decision(self, record: Record) -> None:
        self.notable.append(record)
        self.put("rejections", records.encode(record), records.topic_key(record))

    def dead_letter(self, record: Record) -> None:
        self.notable.append(record)
        self.put("dead-letters", fit_letter(record, self.room))

    @abstractmethod
    def commit(self, writer: Writer, assignment: Assignment | None) -> None:
        """If this raises, the outcome is unknown: forget what is in memory, and go by what Kafka holds."""


def fit_letter(record: Mapping[str, object], room: int) -> bytes:
    """Encode a dead letter, cutting it down if the topic would refuse it. `source` still finds the event."""
    letter = dict(record)
    while len(data := records.encode(letter)) > room and (letter["original"] or letter["detail"]):
        field = "original" if letter["original"] else "detail"
        text = str(letter[field])
        keep = len(text) * room // len(data) * 9 // 10 // 4 * 4  # whole groups of base64
        letter |= {field: text[:keep], "truncated": True}
    return data
