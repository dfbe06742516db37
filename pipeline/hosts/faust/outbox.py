"""Delivery in order, in place of a transaction."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping

from stopwise.pipeline.broker import Assignment, Sizes, Writer
from stopwise.pipeline.config.kafka import KafkaSettings
from stopwise.pipeline.hosts.distributed.outbox import Message, Outbox

_FIRST, _LAST = -1, 2**31


class OrderedOutbox(Outbox):
    """A producer can lose one record and deliver the next, so what must come later waits for a later wave."""

    def __init__(self, settings: KafkaSettings, sizes: Sizes, log_ids: Mapping[str, str] = {}) -> None:
        super().__init__(settings, sizes, log_ids)
        self._waves: defaultdict[int, list[Message]] = defaultdict(list)
        self._sent: Counter[Hashable] = Counter()
        self._wave = 0  # of what is being put

    def __bool__(self) -> bool:
        return bool(self._waves)

    def put(self, role: str, value: bytes | None, key: bytes | None = None, partition: int = -1) -> None:
        super().put(role, value, key, partition)
        self._waves[_LAST if role == "meta" else self._wave].append(self._messages.pop())

    def batch(self, role: str, data: bytes, shard: int, stream: Hashable) -> None:
        self._wave = self._sent[role, shard, stream]
        self._sent[role, shard, stream] += 1
        super().batch(role, data, shard, stream)
        self._wave = 0

    def broadcast(self, role: str, data: bytes) -> None:
        self._wave = _LAST
        super().broadcast(role, data)
        self._wave = 0

    def herald(self, role: str, data: bytes) -> None:
        self._wave = _FIRST
        super().herald(role, data)
        self._wave = 0

    def commit(self, writer: Writer, assignment: Assignment | None) -> None:
        """Watermarks and positions go last. If this raises, any first part may have arrived."""
        for _, wave in sorted(self._waves.items()):
            for message in wave:
                writer.send(*message)
            writer.flush()
