"""Readings from inside a batch, so that a chart has its shape even if a backlog is folded in a moment."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from stopwise.operators.core import Ints
from stopwise.pipeline.clock import Clock
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.monitor_keys import Keys
from stopwise.pipeline.stages.records import Applied, Record

_MOST_KEYS = 32  # in a batch that is traced
_LOG_STOPS = np.unique(np.ceil(10 ** (np.arange(12, 180) / 12)).astype(np.int64))
_EVEN_STOPS = 32  # at least, and under twice as many, over a key's whole history
_BURST_SECONDS, _SHARE = 1.0, 0.01


class Allowance:
    """Time for tracing: a second to begin with, and then a hundredth of the time that passes."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self._empty_at = -float("inf")  # when it was last used up, or would have been

    def __bool__(self) -> bool:
        return self.clock.monotonic() > self._empty_at

    def spend(self, seconds: float) -> None:
        self._empty_at = (
            max(self._empty_at, self.clock.monotonic() - _BURST_SECONDS / _SHARE) + seconds / _SHARE
        )


class Trail:
    """Folds batches for one monitor, and keeps each key's updates from along the way until they are taken."""

    def __init__(self, keys: Keys, allowance: Allowance) -> None:
        self._keys, self.allowance = keys, allowance
        self._even = keys.monitor.method.describe().false_alarm_every is not None
        self._passed: dict[str, list[Record]] = defaultdict(list)

    def apply(self, batch: Batch, now: float, generation: int) -> Applied:
        keys, start, applied = self._keys, 0, Applied([], [])
        cuts = sorted(self._cuts(batch)) if len(batch.keys) <= _MOST_KEYS and self.allowance else []
        if not cuts:
            return keys.apply(batch, now, generation)
        for end, key in [*cuts, (len(batch.rows), None)]:
            if start == end or (key is not None and not self.allowance):
                continue
            began = self.allowance.clock.cpu_time()
            part = keys.apply(batch.take(slice(start, end)), now, generation)
            applied.decisions.extend(part.decisions)
            applied.refusals.extend(part.refusals)
            start = end
            if key is not None and key in keys.rows:
                self._passed[key] += [
                    u for u in keys.updates(key) if u["component"] is not None or keys.monitor.label is None
                ]
                self.allowance.spend(self.allowance.clock.cpu_time() - began)
        return applied

    def take(self, key: str, latest: list[Record]) -> list[Record]:
        """The updates that lead up to `latest`. Any from before a reset are dropped."""
        passed = self._passed.pop(key, ()) if latest else ()
        return [u for u in passed if u["n"] < latest[0]["n"] and u.get("resets") == latest[0].get("resets")]

    def _cuts(self, batch: Batch) -> Iterator[tuple[int, str]]:
        """Where to stop, and for which key."""
        keys, observed = self._keys, batch.observed
        sizes = np.bincount(batch.rows[observed], minlength=len(batch.keys)).tolist()
        for k, (key, size) in enumerate(zip(batch.keys, sizes, strict=True)):
            before = int(keys.table.counts([keys.rows[key]])[0]) if key in keys.rows else 0
            if len(stops := self._stops(before, before + size)):
                entries = np.flatnonzero(observed & (batch.rows == k))[stops - before - 1]
                yield from ((entry + 1, key) for entry in entries.tolist())

    def _stops(self, before: int, after: int) -> Ints:
        """The counts to read at, evenly spaced on the axis of the key's chart."""
        if not self._even:
            return _LOG_STOPS[slice(*np.searchsorted(_LOG_STOPS, [before, after], "right"))]
        step = 1 << max((after // _EVEN_STOPS).bit_length() - 1, 0 if self._keys.monitor.source else 6)
        return np.arange(before // step + 1, after // step + 1) * step
