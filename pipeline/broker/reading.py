"""Reading a part of a log: between offsets, the latest value of each key, or single records."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from stopwise.pipeline.broker.client import Messages, Partition, Reader, Unavailable
from stopwise.pipeline.broker.cluster import Cluster

_READ_SECONDS = 0.02
_MOST_FRUITLESS = 90 / _READ_SECONDS  # reads in a row: longer than any transaction of ours stays open
_WORTH_A_SEEK = 20_000  # records


def read_between(
    reader: Reader, starts: Mapping[Partition, int], ends: Mapping[Partition, int]
) -> Iterator[Messages]:
    """Read up to `ends`, and perhaps beyond. Yields often, also while an open transaction holds it up."""
    reader.assign(starts)
    positions, fruitless = reader.positions(), 0
    while not reader.reached(ends):
        yield reader.read(10_000, _READ_SECONDS)
        fruitless = fruitless + 1 if positions == (positions := reader.positions()) else 0
        if fruitless > _MOST_FRUITLESS:
            stuck = ", ".join(f"{p} at offset {at}" for p, at in positions.items() if at < ends[p])
            raise Unavailable(f"cannot read past {stuck}: its broker is away, or a transaction hangs there")
    reader.assign({})


def read_latest(
    cluster: Cluster, reader: Reader, partitions: list[Partition], pulse: Callable[[], None]
) -> list[dict[bytes, bytes]]:
    """What compaction would leave of each partition. `pulse` is called often, also during a wait."""
    latest: dict[Partition, dict[bytes, bytes]] = {where: {} for where in partitions}
    for messages in read_between(reader, cluster.starts(partitions), cluster.ends(partitions)):
        pulse()
        for where, key, value in zip(messages.partitions(), messages.keys(), messages.values, strict=True):
            if value is None:
                latest[where].pop(key or b"", None)
            else:
                latest[where][key or b""] = value
    return list(latest.values())


def find_records(
    cluster: Cluster,
    reader: Reader,
    places: Iterable[tuple[Partition, int]],
    pulse: Callable[[], None] = lambda: None,
) -> Iterator[tuple[Messages, list[tuple[int, tuple[Partition, int]]]]]:
    """Reads, each with the index and place of the wanted records in it. Some may be gone from the log."""
    wanted = defaultdict(set)
    for where, offset in places:
        wanted[where].add(offset)
    existing = {where for topic in {where.topic for where in wanted} for where in cluster.partitions(topic)}
    existing &= set(wanted)
    starts, ends = cluster.starts(existing), cluster.ends(existing)
    stretches = {}
    for where in sorted(existing):  # not in the order of a set, which differs from one process to the next
        if offsets := sorted(offset for offset in wanted[where] if starts[where] <= offset < ends[where]):
            stretches[where] = np.split(offsets, np.flatnonzero(np.diff(offsets) > _WORTH_A_SEEK) + 1)
    for where, own in stretches.items():
        for stretch in own:
            for messages in read_between(reader, {where: int(stretch[0])}, {where: int(stretch[-1]) + 1}):
                pulse()
                found = np.flatnonzero(np.isin(messages.offsets, stretch)).tolist()
                if found:
                    yield messages, [(i, (where, int(messages.offsets[i]))) for i in found]
