"""All the experiments of one fold. Hosts use it as they use one monitor's keys."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import repeat
from typing import Any

import msgspec
import numpy as np

from stopwise.operators import StateError
from stopwise.operators.core import Ints
from stopwise.pipeline.clock import NEVER, iso
from stopwise.pipeline.config.portfolio import Experiments
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.changed import Changed
from stopwise.pipeline.stages.judge import cards, loop
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.carry import carried, retired_state
from stopwise.pipeline.stages.judge.definition import LOOKS, Definition, define, table_identity
from stopwise.pipeline.stages.judge.labels import Labels
from stopwise.pipeline.stages.judge.looks import take_look
from stopwise.pipeline.stages.judge.pool import Pool
from stopwise.pipeline.stages.judge.state import State
from stopwise.pipeline.stages.judge.stored import FORMAT
from stopwise.pipeline.stages.judge.verdict import review
from stopwise.pipeline.stages.readings import ARM, LAYOUT, SEGMENTS, read_layout, read_segments
from stopwise.pipeline.stages.records import Applied, Record

MOST_UNLISTED = 1_000  # a wrong `key` can have a value for each user
_MOST_QUIET_DAYS = 366  # in a row, for which the history repeats a card


class Judge:
    """Folds that share a `census` share the limit on unlisted experiments.

    Unless it is `strict`, a stored state never refuses a new definition: see `carried`. Set `keeps_days` to
    have `take_days` give the history.
    """

    def __init__(
        self, experiments: Experiments, census: Counter[str] | None = None, strict: bool = True
    ) -> None:
        self.monitor, self._strict = experiments, strict
        self._census: Counter[str] = Counter() if census is None else census
        self._labels, self._pool = Labels(experiments), Pool()
        self._states: dict[str, State] = {}
        self.rows: dict[str, int] = {}
        # Experiments that have changed since they were last stored, and last reported.
        self.unsaved, self.unreported = Changed(self.rows), Changed(self.rows)
        self.keeps_days = False
        self._days: list[Record] = []
        self._read: dict[str, list[Record]] = {}  # the latest cards, until their experiment changes
        self._empty: dict[str, list[Record]] = {}
        self._rejudged: dict[str, list[Record]] = {}

    @property
    def bytes_each(self) -> int:
        """About how large an experiment's state is."""
        return self._pool.numbers.nbytes // max(len(self.rows), 1)

    def redefine(self, experiments: Experiments) -> None:
        """Go on under other definitions, just as a new judge would from the stored states."""
        states = {key: self.dump(key) for key in self.rows}
        unsaved, unreported = self.unsaved.oldest_first(), self.unreported.oldest_first()
        self.close()
        self.monitor, self._labels, self._pool = experiments, Labels(experiments), Pool()
        self._empty = {}
        self.load_all(states)
        self.unsaved.add(unsaved)
        self.unreported.add(unreported)

    def open(self, keys: list[str]) -> None:
        """Give these experiments an empty state if they have none, so that their cards are reported."""
        for key in (new := [key for key in keys if key not in self.rows]):
            self._add(State(key, self._definition(key)))
        self._note_change(new)

    def require_fit(self, batch: Batch) -> None:
        self._labels.meanings(batch)

    def apply(self, batch: Batch, now: float = 0.0, generation: int = 0) -> Applied:
        """Experiments never expire, so `now` and `generation` do not matter."""
        meanings, rows, pool = self._labels.meanings(batch), self._admit(batch), self._pool
        times = np.full(len(batch.rows), NEVER) if batch.times is None else batch.times
        columns = batch.values, times, *meanings, rows[batch.rows]
        verdicts, i = list[tuple[int, Record]](), 0
        while True:
            i, why = loop.fold(pool.numbers, pool.starts, *columns, self.keeps_days, i)
            if why == loop.DONE:
                break
            state = self._states[batch.keys[batch.rows[i]]]
            verdicts += [(int(batch.positions[i]), each) for each in self._attend(state, why, batch, i)]
            i += why in (loop.REVIEW, loop.NOT_INDEPENDENT)
        keys = batch.keys if rows.min(initial=0) >= 0 else [key for key in batch.keys if key in self.rows]
        self._note_change(keys, rows[rows >= 0])
        return Applied(verdicts, [])

    def _admit(self, batch: Batch) -> Ints:
        """Each key's row, or -1 for an unlisted experiment past the limit."""
        rows = np.fromiter(map(self.rows.get, batch.keys, repeat(-1)), np.int64, len(batch.keys))
        if rows.min(initial=0) < 0:
            for key in dict.fromkeys(map(batch.keys.__getitem__, batch.rows[rows[batch.rows] < 0].tolist())):
                if key in self.monitor.listed or self._census[self.monitor.name] < MOST_UNLISTED:
                    self._add(State(key, self._definition(key)))
            rows = np.fromiter(map(self.rows.get, batch.keys, repeat(-1)), np.int64, len(batch.keys))
        return rows

    def _definition(self, key: str, earlier: State | None = None) -> Definition:
        order = (retired_state(earlier) or earlier).definition.arms if earlier else ()
        return define(self.monitor.listed.get(key), self.monitor.sources, order)

    def _add(self, state: State) -> None:
        state.join(self._pool, self._labels.catalogue)
        self._states[state.name], self.rows[state.name] = state, state.row
        self._census[self.monitor.name] += not state.definition.listed

    def _attend(self, state: State, why: int, batch: Batch, i: int) -> list[Record]:
        """Do what the loop has stopped for at entry i. Returns the changes of verdict."""
        layout, arm, segments = (batch.labels[int(batch.values[i, each])] for each in (LAYOUT, ARM, SEGMENTS))
        if why == loop.NEW_STRANGER:
            state.add_stranger(table_identity(*read_layout(layout)[:2]), arm)
        elif why == loop.NEW_SEGMENT:
            for field, value in read_segments(segments).items():
                if field in state.definition.segments and state.has_room(field, value):
                    state.add_segment(field, value)
        elif why == loop.DAY_OVER:
            assert batch.times is not None
            self._end_days(state, min(int(batch.times[i]), int(min(state.block[at.END], -NEVER))))
        elif why == loop.END_REACHED:
            state.whole[at.ENDED] = 1.0
            return _look_afresh(state)
        else:
            if why == loop.NOT_INDEPENDENT:
                state.notes.repeated, state.whole[at.FLAWED] = state.notes.repeated or arm, 1.0
            return _verdicts(state)
        return []

    def _end_days(self, state: State, now: int) -> None:
        own, first = _cards(state) if state.definition.listed else [], int(state.whole[at.DAY_ENDS])
        for end in range(first, now + 1, loop.DAY)[:_MOST_QUIET_DAYS]:
            self._days += _dated(own, end - 1)
        state.whole[at.DAY_ENDS] = (now // loop.DAY + 1) * loop.DAY

    def take_days(self, unfinished: bool = False) -> list[Record]:
        """The cards as of each day's end, in UTC, since the last call. Those of the `unfinished` day too."""
        days, self._days = self._days, []
        for key, state in self._states.items() if unfinished else ():
            if state.definition.listed and state.time > NEVER:
                days += _dated(self.updates(key), state.time)
        return days

    def _note_change(self, keys: list[str], rows: Ints | None = None) -> None:
        for key in self._read.keys() & keys if self._read else ():
            del self._read[key]
        self.unsaved.add(keys, rows)
        self.unreported.add(keys, rows)

    def updates(self, key: str) -> list[Record]:
        """An experiment's scorecards, or the record that says it is unlisted."""
        if key not in self._read:
            self._read[key] = _cards(self._states[key])
        return self._read[key]

    def waiting(self) -> Iterator[Record]:
        """The empty cards of the experiments that are in the file, and have had no event here."""
        for key in self.monitor.listed:
            if key not in self.rows:
                if key not in self._empty:
                    self._empty[key] = _cards(State(key, self._definition(key)))
                yield from self._empty[key]

    def withdrawn(self, key: str) -> list[Record]:
        """The headings of records that it may have had under an earlier definition, and has no longer."""
        state = self._states[key]
        arms = [arm for arm in state.notes.reported if arm not in state.definition.arms[1:]]
        current = any(record["component"] is None for record in self.updates(key))
        return [cards.heading("scorecard", key, arm) for arm in arms if arm is not None or not current]

    def bare_update(self, key: str) -> Record:
        return cards.unlisted(self._states[key])

    def state_key(self, key: str) -> bytes:
        return msgspec.json.encode((self.monitor.name, self.monitor.revision, key))

    def dump(self, key: str, mark: Any = None) -> bytes:
        """`mark` is the host's account of which events the state holds. `load` returns it."""
        return self._states[key].dump(mark)

    def load(self, key: str, data: bytes, now: float = 0.0) -> Any:
        return self.load_all({key: data}, now)[0]

    def load_all(self, states: Mapping[str, bytes], now: float = 0.0) -> list[Any]:
        """Returns each key's mark. If one state cannot be taken, none is."""
        loaded = [self._loaded(key, data) for key, data in states.items()]
        for state, _, changed in loaded:
            self.forget(state.name)
            self._add(state)
            if changed:
                self._rejudged[state.name] = _rejudge(state)
                self._note_change([state.name])
        return [mark for _, mark, _ in loaded]

    def _loaded(self, key: str, data: bytes) -> tuple[State, Any, bool]:
        """Under today's definition, with its mark, and whether it was stored under another."""
        try:
            stored = FORMAT.load(data)
            old = State.restored(key, stored)
        except StateError as error:
            raise StateError(f"experiments.{key}: {error}") from None
        if (definition := self._definition(key, old)) == old.definition:
            return old, stored.mark, False
        state = carried(old, definition, self._strict)
        reported = old.definition.arms[1:] or [None]
        state.notes.reported = list(dict.fromkeys([*old.notes.reported, *reported]))
        return state, stored.mark, True

    def take_rejudged(self) -> dict[str, list[Record]]:
        """The experiments that were stored under another definition, with any changes of verdict."""
        rejudged, self._rejudged = self._rejudged, {}
        return rejudged

    def forget(self, key: str) -> None:
        if state := self._states.pop(key, None):
            self.unsaved.take(key)
            self.unreported.take(key)
            self._pool.remove(self.rows.pop(key))
            self._census[self.monitor.name] -= not state.definition.listed
            self._read.pop(key, None)
            self._rejudged.pop(key, None)

    def close(self) -> None:
        """Give this fold's share of the limit on unlisted experiments back."""
        for key in list(self.rows):
            self.forget(key)


def _cards(state: State) -> list[Record]:
    if state.definition.listed:
        return [cards.scorecard(state, arm) for arm in range(1, len(state.definition.arms))]
    return [record] if (record := cards.unlisted(state))["n"] else []


def _dated(own: list[Record], time: int) -> list[Record]:
    return [card | {"day": iso(time)[:10]} for card in own]


def _verdicts(state: State) -> list[Record]:
    return [cards.verdict_record(state, arm, previous) for arm, previous in review(state)]


def _look_afresh(state: State) -> list[Record]:
    for table in range(len(state.definition.tables)):
        for look in range(LOOKS):
            take_look(state.block, table, look)
    return _verdicts(state)


def _rejudge(state: State) -> list[Record]:
    """Its margins may have changed, or it may have an `end` that has passed."""
    end = state.definition.end
    state.whole[at.ENDED] = state.time >= (math.inf if end is None else end)
    return _look_afresh(state) if state.definition.listed else []
