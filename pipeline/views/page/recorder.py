"""The keys of one monitor that a report shows, and their charts.

A chart needs readings from the first events on, but reading costs a thousand times what counting does,
and which keys are worth showing is known only later. So batches are held for a while, and then the keys
that matter are played again, in growing slices, on a copy of their state. The run itself is untouched.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from operator import attrgetter

import numpy as np

from stopwise.operators.core import Ints
from stopwise.pipeline.stages import records
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.keys import join_key, key_fields
from stopwise.pipeline.stages.monitor_keys import Keys
from stopwise.pipeline.stages.records import Record
from stopwise.pipeline.views import across
from stopwise.pipeline.views.board.history import History
from stopwise.pipeline.views.board.keys import STATUSES
from stopwise.pipeline.views.observer import LastDecision
from stopwise.pipeline.views.page.scene import Scene
from stopwise.pipeline.views.wording.question import Question, decode_result

SHOWN = 300  # keys of one monitor; fewer where each has many components
_HELD = 4_000_000  # values of one monitor
_READINGS = 10_000  # at most, over a monitor's charts, for each tenfold growth of n
_POINTS = 240
_STATUSES = {"rejection": "rejected", "cleared": "cleared", "leader": "undecided"}


class Recorder:
    """One monitor's part of a report."""

    def __init__(self, keys: Keys) -> None:
        self.keys, self._question = keys, Question(keys.monitor)
        self._scratch = Keys(keys.monitor, Counter())
        self._held: list[Batch] = []
        self._size = 0
        self._marks: dict[str, bool] = {}
        # The state of each key before the held batches; None for one that had none.
        self._starts: dict[str, bytes | None] = {}
        self._histories: dict[str, dict[str | None, History]] = {}
        self._decisions: dict[str, list[bytes]] = defaultdict(list)

    def before(self, batch: Batch) -> None:
        keys = self.keys
        for key in set(batch.keys).difference(self._starts):
            self._starts[key] = keys.dump(key) if key in keys.rows else None

    def after(self, batch: Batch, decisions: list[Record]) -> None:
        for record in decisions:
            key = join_key(list(record["key"].values()))
            self._decisions[key] = [*self._decisions[key][-199:], records.encode(record)]
        self._held.append(batch)
        self._size += batch.values.size + 8 * len(batch.keys) + 200
        if self._size > _HELD:
            self._replay(self._choose(self._all_statuses()))

    def choose(self) -> list[str]:
        """At the end: the keys that are worth showing."""
        self._marks = across.marks_of(self.keys)
        return self._choose(self._all_statuses())

    def finish(self, scene: Scene, chosen: list[str], earlier: Mapping[str, list[LastDecision]]) -> None:
        """Put these keys on the scene's board, and count the others."""
        statuses, monitor = self._all_statuses(), self.keys.monitor
        self._replay(chosen)
        for key in chosen:
            del statuses[key]
            updates = self.keys.updates(key) or [self.keys.bare_update(key)]
            decisions = self._decisions.get(key, [])
            before = _from_earlier_runs(earlier.get(key, []), decisions, updates)
            for raw in (*before, *decisions, *map(records.encode, updates)):
                scene.board.add(raw)
        for entry in scene.board.panels[monitor.name].entries.values():
            histories = self._histories.get(join_key(entry.key), {})
            for component, series in entry.series.items():
                series.history = histories.get(component, series.history)
        scene.left_out[monitor.name] = Counter(statuses.values())
        scene.known_marks[monitor.name] = {
            tuple(key_fields(monitor.key, key).values()): mark for key, mark in self._marks.items()
        }

    def _all_statuses(self) -> dict[str, str]:
        """Every key's status, without the cost of reading its intervals."""
        statuses, flagged = {}, {*self.keys.withheld(), *self.keys.warned().get("no_control", ())}
        for key, row in self.keys.rows.items():
            own = self.keys.table.statuses(row)
            found = {status for name, status in own.items() if name not in self._question.free}
            if key in flagged:
                statuses[key] = "flagged"
            elif "rejected" in found:
                statuses[key] = "rejected"
            else:
                statuses[key] = "cleared" if found == {"cleared"} else "undecided"
        return statuses

    def _choose(self, statuses: dict[str, str]) -> list[str]:
        """Decided keys first, and then those with the most events."""
        rows = self.keys.rows
        counts = dict(zip(rows, self.keys.table.counts(list(rows.values())).tolist(), strict=True))
        most = max(min(SHOWN, 2 * SHOWN // max(len(self._question.declared), 1)), 3)
        return heapq.nsmallest(
            most,
            rows,
            key=lambda key: (STATUSES.index(statuses[key]), not self._marks.get(key), -counts[key]),
        )

    def _replay(self, chosen: list[str]) -> None:
        parts: dict[str, list[tuple[Batch, Ints]]] = {key: [] for key in chosen}
        for batch in self._held:
            if places := [place for place, key in enumerate(batch.keys) if key in parts]:
                wanted = np.flatnonzero(np.isin(batch.rows, places) & batch.observed)
                wanted = wanted[np.argsort(batch.rows[wanted], kind="stable")]
                edges = np.searchsorted(batch.rows[wanted], places[1:])
                for place, indices in zip(places, np.split(wanted, edges), strict=True):
                    parts[batch.keys[place]].append((batch, indices))
        series = len(chosen) * max(len(self._question.declared), 1)
        growth = 10 ** (1 / min(max(_READINGS // max(4 * series, 1), 4), 40))
        self._histories = {key: self._histories.get(key, {}) for key in chosen}
        for key, own in parts.items():
            if own:
                self._play(key, own, growth)
        self._held, self._size, self._starts = [], 0, {}

    def _play(self, key: str, parts: list[tuple[Batch, Ints]], growth: float) -> None:
        scratch, question = self._scratch, self._question
        if start := self._starts[key]:
            scratch.load(key, start, 0.0)
        count = int(scratch.table.counts([scratch.rows[key]])[0]) if start else 0
        stops = self._stops(count, count + sum(len(indices) for _, indices in parts), growth)
        stop = next(stops)
        for batch, indices in parts:
            own, done = batch.take(indices), 0
            while done < len(indices):
                scratch.apply(piece := own.take(slice(done, done + stop - count)), 0.0, 0)
                done, count = done + len(piece.rows), count + len(piece.rows)
                if count < stop:
                    continue
                stop = next(stops, count + 1)
                for result in map(decode_result, map(records.encode, scratch.updates(key))):
                    history = self._histories[key].setdefault(result.component, History(question.alarms))
                    history.add(question.point(result), _POINTS)
        scratch.forget(key)

    def _stops(self, start: int, end: int, growth: float) -> Iterator[int]:
        """The counts at which to read, evenly spaced on the chart's axis."""
        count = start
        while count < end:
            ahead = count + end / (_POINTS / 2) if self._question.alarms else count * growth
            count = min(max(math.ceil(ahead), count + 1), end)
            yield count
        yield end + 1


def _from_earlier_runs(
    known: list[LastDecision], made: list[bytes], updates: list[Record]
) -> Iterator[bytes]:
    """The decisions that a state file remembers, as records. It does not keep their estimates."""
    own = {(each.component, each.type, each.n) for each in map(decode_result, made)}
    latest = {update["component"]: update for update in updates}
    for each in sorted(known, key=attrgetter("n")):
        update, status = latest.get(each.component), _STATUSES.get(each.type)
        if update and status and (each.component, each.type, each.n) not in own:
            record = update | {"type": each.type, "id": f"{each.type} {each.n}", "status": status}
            record |= {"n": each.n, "time": each.time, "direction": each.direction, "estimate": None}
            if status != update["status"]:
                record |= {"change_began": None, "change_began_at": None}
            yield records.encode(record | {"trustworthy": not each.withheld})
