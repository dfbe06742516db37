"""Fold: apply batches to the state of each key, and say what to emit and what to store."""

from collections import Counter
from collections.abc import Iterator, Sequence

import msgspec

from stopwise.operators import StateError
from stopwise.pipeline.config.load import Folded
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.judge.judge import Judge
from stopwise.pipeline.stages.monitor_keys import Keys
from stopwise.pipeline.stages.records import Applied, Record

_decode_state_key = msgspec.json.Decoder(tuple[str, int, str]).decode


def parse_state_key(state_key: bytes) -> tuple[str, int, str]:
    """The monitor, its revision and the key."""
    try:
        return _decode_state_key(state_key)
    except (msgspec.DecodeError, ValueError, TypeError):
        raise StateError(f"{state_key!r:.80} is not the key of a stopwise state") from None


Kept = Keys | Judge  # the keys of one reader


class Fold:
    """The keys of one shard, or all the keys where there are no shards.

    Folds that share a `census` share each monitor's `max_keys`.
    """

    def __init__(self, readers: Sequence[Folded], census: Counter[str] | None = None) -> None:
        self._census: Counter[str] = Counter() if census is None else census
        monitors = (each for each in readers if isinstance(each, Monitor))
        self.monitors = {(m.name, m.revision): Keys(m, self._census) for m in monitors}
        judges = (Judge(each, self._census) for each in readers if not isinstance(each, Monitor))
        self.experiments = next(judges, None)

    @property
    def all(self) -> dict[tuple[str, int], Kept]:
        """By name and revision."""
        judge = self.experiments
        return {**self.monitors, **({(judge.monitor.name, judge.monitor.revision): judge} if judge else {})}

    def _of(self, name: str, revision: int) -> Kept | None:
        return self.monitors.get((name, revision)) or self.all.get((name, revision))

    def apply(self, batch: Batch, now: float = 0.0, generation: int = 0) -> Applied:
        """`now` and `generation` matter only where keys expire. The latter goes into the ids of a new key's
        decisions, so it must be the same on a replay and differ when an expired key comes back.
        """
        keys = self._of(batch.monitor, batch.revision)
        assert keys
        return keys.apply(batch, now, generation)

    def results(self) -> Iterator[Record]:
        """The latest update of every key, and then the scorecards of the experiments by name."""
        for keys in self.monitors.values():
            for key in keys.rows:
                yield from keys.updates(key)
        if judge := self.experiments:
            cards = [*(card for key in judge.rows for card in judge.updates(key)), *judge.waiting()]
            yield from sorted(cards, key=lambda card: card["experiment"])

    def changes(self) -> Iterator[tuple[bytes, bytes]]:
        """(state key, stored form) for each key that has changed since the last call."""
        for keys in self.all.values():
            for key in keys.unsaved.oldest_first():
                keys.unsaved.take(key)
                yield keys.state_key(key), keys.dump(key)

    def restore(self, state_key: bytes, data: bytes | None, now: float = 0.0) -> bool:
        """Load one stored key, or drop it on None. False if it belongs to no monitor of this fold."""
        name, revision, key = parse_state_key(state_key)
        keys = self._of(name, revision)
        if keys and data is None:
            keys.forget(key)
        elif keys and data is not None:
            keys.load(key, data, now)
        return keys is not None

    def close(self) -> None:
        """Give this fold's share of `max_keys` back."""
        for keys in self.monitors.values():
            self._census[keys.monitor.name] -= len(keys.rows)
        if self.experiments:
            self.experiments.close()
        self.monitors, self.experiments = {}, None
