"""Records that would hold a partition for ever. The worker stops, and says how `skip_records` gets past."""

from collections.abc import Callable, Iterator

import numpy as np
from prometheus_client import CollectorRegistry, Counter

from stopwise.pipeline.broker import Messages, Partition, Refused, Unavailable
from stopwise.pipeline.config.kafka import KafkaSettings


class LostOffsets:
    """Counts the places at which input was skipped."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self._places: set[tuple[Partition, int]] = set()
        self._counter = Counter("stopwise_lost_offsets", "Times that input was skipped.", registry=registry)

    def note(self, where: Partition, offset: int) -> None:
        """A task that starts over comes by the same place again, which loses nothing more."""
        if (where, offset) not in self._places:
            self._places.add((where, offset))
            self._counter.inc()


def stopped_by(where: Partition, offset: int, problem: object, skipping: str = "it") -> Refused:
    advice = f'To go on without {skipping}, add "{where}@{offset}" to `skip_records` in [kafka]'
    return Refused(f"{where} at offset {offset}: {str(problem).rstrip('.')}. {advice}")


def skipped(settings: KafkaSettings, messages: Messages) -> Iterator[tuple[int, Partition]]:
    """The index and partition of each record of a read that `skip_records` names."""
    start = 0
    for where, length in messages.partition_counts if settings.skip_records else ():
        named = np.isin(messages.offsets[start : start + length], list(settings.skipped(*where)))
        yield from ((start + i, where) for i in np.flatnonzero(named).tolist())
        start += length


def blame(messages: Messages, attempt: Callable[[Messages], None], error: Exception) -> Exception:
    """What to raise when `attempt` has failed on a read: it names the first record that makes it fail."""
    values = list(messages.values)

    def fails(count: int) -> bool:
        messages.values = [*values[:count], *[None] * (len(values) - count)]
        try:
            attempt(messages)
        except Unavailable:
            raise
        except Exception:
            return True
        return False

    good, bad = 0, len(values)
    if fails(good) or not fails(bad):  # no record is the cause
        return error
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (good, middle) if fails(middle) else (middle, bad)
    problem = error if isinstance(error, Refused | ValueError) else f"routing it raised {error!r:.300}"
    return stopped_by(messages.partitions()[good], int(messages.offsets[good]), problem)
