"""The keys of one monitor: their states, their records and their stored form."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import compress, islice, repeat
from typing import Any

import msgspec
import numpy as np

from stopwise.operators import Decision, Reading, StateError
from stopwise.operators.core import Fault, Floats, Ints, Label, Table
from stopwise.pipeline.clock import NEVER, iso_if_known
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages import records
from stopwise.pipeline.stages.batch import RESET, Batch, key_indices, renumber
from stopwise.pipeline.stages.changed import Changed
from stopwise.pipeline.stages.checks.clipping import clip
from stopwise.pipeline.stages.checks.survey import Survey
from stopwise.pipeline.stages.checks.verdict import Checks, Findings
from stopwise.pipeline.stages.exposures import Exposures
from stopwise.pipeline.stages.incidents import Incidents
from stopwise.pipeline.stages.keys import require_keys
from stopwise.pipeline.stages.observe import Decided, Observation
from stopwise.pipeline.stages.openings import Openings
from stopwise.pipeline.stages.records import Applied, Record, Refusal
from stopwise.pipeline.stages.tallies import ARMS, NOTHING, RESETS, Tallies

_LOADED_BYTES = 1 << 20  # of states, that are loaded together


class Keys:
    """One monitor's keys in one fold."""

    def __init__(self, monitor: Monitor, census: Counter[str]) -> None:
        self.monitor = monitor
        self.table = Table(monitor.method, monitor.meaning)
        self.rows: dict[str, int] = {}
        arms = _room_for_arms(monitor)
        self.tallies = Tallies(arms, self.table.landmarks([]).shape[1])
        self._checks = Checks(monitor, self.table, arms)
        self._openings = Openings.of(monitor)
        self._exposures = Exposures.of(monitor)
        # Keys that have changed since they were last stored, and last reported.
        self.unsaved, self.unreported = Changed(self.rows), Changed(self.rows)
        # Kept only where keys expire: when each last had an event, and its generation (see `Fold.apply`).
        self._seen: dict[str, float] = {}
        self._generations: dict[str, int] = {}
        # Kept only for keys that have outlived a change of limits or alpha: how many.
        self._adjustments: dict[str, int] = {}
        self._incidents = Incidents(monitor)
        self._rejudged: dict[str, list[Record]] = {}
        self._census = census
        self._survey = Survey(self._checks, self.table, self.tallies, self.rows, self.updates)

    @property
    def bytes_each(self) -> int:
        """About how large a key's state is."""
        return int(self.table.states[0].nbytes)

    def require_fit(self, batch: Batch) -> None:
        columns = self.monitor.method.columns
        batch, blanks = self._without_blanks(batch)
        wide_enough = blanks.shape[1] in (0, len(self.monitor.blankable))
        wide_enough &= batch.values.shape[1] == sum(column.size for column in columns)
        if not (wide_enough and clip(self.monitor, batch)[0].fits(columns)):
            name = self.monitor.name
            raise StateError(f"monitor {name}: a batch is corrupt, or was packed under other settings")

    def _without_blanks(self, batch: Batch) -> tuple[Batch, Floats]:
        """The batch with only the method's values, and any tallies of blanks that followed them."""
        width = sum(column.size for column in self.monitor.method.columns)
        own = batch._replace(values=np.ascontiguousarray(batch.values[:, :width]))
        return own, batch.values[:, width:]

    def apply(self, batch: Batch, now: float, generation: int) -> Applied:
        monitor, refusals = self.monitor, []
        self.require_fit(batch)
        rows = self._admit(batch, generation)
        if rows.min() < 0:
            fault = Fault("too_many_keys", f"the monitor already holds max_keys = {monitor.max_keys:,} keys")
            no_room = rows[key_indices(batch.rows)] < 0
            lost = batch.positions[no_room & batch.observed].tolist()
            refusals = [Refusal(position, monitor.name, fault) for position in lost]
            batch = batch.take(~no_room)
            rows = self._lookup(batch.keys)
        decisions, faults = self._fold(batch, renumber(batch.rows, rows)) if batch.keys else ([], [])
        self._survey.forget(batch.keys)
        self.unsaved.add(batch.keys, rows)
        self.unreported.add(batch.keys, rows)
        if monitor.expire_after:
            self._seen |= dict.fromkeys(batch.keys, now)
        refusals += [Refusal(int(batch.positions[i]), monitor.name, fault) for i, fault in faults]
        return Applied([(int(batch.positions[i]), record) for i, record in decisions], refusals)

    def _fold(self, batch: Batch, rows: Ints) -> tuple[list[tuple[int, Record]], list[tuple[int, Fault]]]:
        """The decisions and the faults, each with the index of its entry."""
        found: Iterable[Decided]
        if batch.flags is not None and batch.flags[0] & RESET:
            found, faults = [self._reset(int(rows[0]))], []
        else:
            batch, blanks = self._without_blanks(batch)
            batch, cut = clip(self.monitor, batch)
            observation = Observation(self.monitor, self.table, self.tallies, self._checks, batch, rows)
            found = observation.decisions(self._openings, self._exposures, cut, blanks)
            faults = observation.faults
        made = [(each.entry, self._decision(batch.keys[batch.rows[each.entry]], each)) for each in found]
        return made, faults

    def _decision(self, key: str, decided: Decided) -> Record:
        update = self._update(key, decided.decision.reading, decided.refused, decided)
        # The count alone could stand for two sets of limits, after a crash of a host without transactions.
        count, method = self._adjustments.get(key), self.monitor.method
        terms = [count, *(getattr(method, name) for name in sorted(method.adjustable))] if count else None
        return records.decision(update, key, decided.decision, self._generations.get(key, 0), terms)

    def _reset(self, row: int) -> Decided:
        self.tallies.cover(row + 1)
        resets, dropped = self.tallies.rows[row, RESETS] + 1, int(self.table.counts([row])[0])
        self.table.roll_back(row, None)
        self.tallies.clear(row)
        self._checks.restart(row)
        self.tallies.rows[row, RESETS] = resets
        return Decided(0, Decision("reset", None, _no_reading(0, dropped=dropped)), 0)

    def _update(self, key: str, reading: Reading, refused: int, decided: Decided | None = None) -> Record:
        row = self.rows[key]
        tally = self.tallies.of(row)
        record = records.update(self.monitor, key, reading, refused, tally)
        decision, state = (decided.decision, decided.state) if decided else (None, None)
        self._checks.review(record, row, tally or NOTHING, decision, state)
        if tally and "time" in record:
            self._add_times(record, row, tally, decided)
        if record.get("incident"):
            self._incidents.identify(record, key, self._generations.get(key, 0), decision)
        return record

    def _add_times(self, record: Record, row: int, tally: list[int], decided: Decided | None) -> None:
        if "arms" in record and self.tallies.arms:
            times = dict(zip(self.table.state(row).labels, tally[ARMS:], strict=False))
            record["arms"] = {
                name: arm | {"time": iso_if_known(times[name])} for name, arm in record["arms"].items()
            }
        if self._exposures:
            self._exposures.add_to(record, row)
        if "change_began" in record:
            began = decided.began if decided else None
            if began is None and record["change_began"] and self.tallies.landmarks:
                began = self.tallies.landmark_time(row, record["change_began"] - 1)
            source = self.monitor.source
            length = 0 if source is None or source.is_units else source.window or 0  # a period bears its end
            record["change_began_at"] = iso_if_known(NEVER if began is None else began - length)

    def _lookup(self, keys: list[str]) -> Ints:
        return np.fromiter(map(self.rows.get, keys, repeat(-1)), np.int64, len(keys))

    def _admit(self, batch: Batch, generation: int) -> Ints:
        """Each key's row, with new keys admitted in order of arrival while there is room, else -1."""
        rows = self._lookup(batch.keys)
        new = np.flatnonzero(rows < 0)
        room = max(self.monitor.max_keys - self._census[self.monitor.name], 0)
        if len(new) and room:
            indices = key_indices(batch.rows)
            used, first = np.unique(indices[(rows < 0).take(indices)], return_index=True)
            new = used[np.argsort(first)][:room]
            keys = list(map(batch.keys.__getitem__, new.tolist()))
            require_keys(self.monitor.key, keys)
            rows[new] = added = self.table.add(len(new))
            self.rows.update(zip(keys, added, strict=True))
            self._checks.cover(max(added) + 1)
            self._census[self.monitor.name] += len(keys)
            if self.monitor.expire_after:
                self._generations |= dict.fromkeys(keys, generation)
        return rows

    def updates(self, key: str) -> list[Record]:
        """The key's current records, one for each component."""
        row = self.rows[key]
        refused = self.table.refused(row)
        updates = [self._update(key, reading, refused) for reading in self.table.read(row)]
        if not updates and (refused or self.monitor.source or self.tallies.of(row)):
            return [self.bare_update(key)]
        return updates

    def moved_back(self, key: str) -> bool:
        """Whether its updates have that warning, which costs less to find than they do."""
        return any(
            "moved_back" in each.details.get("warnings", ()) for each in self.table.read(self.rows[key])
        )

    def bare_update(self, key: str) -> Record:
        """For a key that has no component yet, so that its counts and warnings still show."""
        row = self.rows[key]
        return self._update(key, _no_reading(int(self.table.counts([row])[0])), self.table.refused(row))

    def state_key(self, key: str) -> bytes:
        return msgspec.json.encode((self.monitor.name, self.monitor.revision, key))

    def dump(self, key: str, mark: Any = None) -> bytes:
        """`mark` is the host's account of which events the state holds. `load` returns it."""
        row = self.rows[key]
        findings, watched = self._checks.dump(row)
        note = {
            "seen": self._seen.get(key),
            "life": self._generations.get(key) or None,
            "mark": mark,
            "incident": self._incidents.shared.get(key),
            "adjusted": self._adjustments.get(key),
            "tallies": self.tallies.dump(row),
            "openings": self._openings and self._openings.dump(row),
            "exposures": self._exposures and self._exposures.latest.get(row),
            "findings": findings,
            "watched": watched,
        }
        return self.table.dump(row, {k: v for k, v in note.items() if v is not None} or None)

    def load(self, key: str, data: bytes, now: float) -> Any:
        return self.load_all({key: data}, now)[0]

    def load_all(self, states: Mapping[str, bytes], now: float) -> list[Any]:
        """Returns each key's mark. Many keys at once cost far less than one at a time."""
        self.table.reserve(len(states))
        items, marks = iter(states.items()), []
        while some := dict(islice(items, _LOADED_BYTES // self.table.states[0].nbytes + 1)):
            marks += self._load(list(some), list(some.values()), now)
        return marks

    def _load(self, keys: list[str], states: list[bytes], now: float) -> list[Any]:
        try:
            require_keys(self.monitor.key, keys)
            rows, found, changes = self.table.load_all(states)
            notes = msgspec.convert([note or {} for note in found], list[_Note])
            self._checks.cover(max(rows) + 1)
            for row, note in zip(rows, notes, strict=True):
                self._checks.load(row, note.findings, note.watched)
                if note.tallies:
                    self.tallies.load(row, note.tallies)
                if note.openings and self._openings:
                    self._openings.load(row, note.openings)
                if note.exposures and self._exposures:
                    self._exposures.latest[row] = note.exposures
        except (ValueError, OverflowError, msgspec.ValidationError) as error:
            advice = "To start this monitor afresh, raise its `revision`."
            raise StateError(f"monitor {self.monitor.name}: {error}. {advice}") from None
        for key in filter(self.rows.__contains__, keys):
            self.forget(key)
        self.rows.update(zip(keys, rows, strict=True))
        self._census[self.monitor.name] += len(keys)
        for key, note, changed in zip(keys, notes, changes, strict=True):
            if note.generation:
                self._generations[key] = note.generation
            if self.monitor.expire_after:
                self._seen[key] = now if note.seen is None else note.seen
            if note.incident:
                self._incidents.shared[key] = note.incident
            if note.adjusted or changed:
                self._adjustments[key] = note.adjusted + bool(changed)
            if changed:
                self._rejudge(key, changed)
        adjusted = list(compress(keys, changes))
        self.unsaved.add(adjusted)
        self.unreported.add(adjusted)
        return [note.mark for note in notes]

    def _rejudge(self, key: str, changed: Collection[str]) -> None:
        row = self.rows[key]
        self._checks.rejudge(row, changed)
        self._rejudged[key] = [
            self._decision(key, Decided(0, decision, self.table.refused(row)))
            for decision in self.table.judge_afresh(row, changed)
        ]

    def take_rejudged(self) -> dict[str, list[Record]]:
        """The keys that were stored under other limits or another alpha, with what they decide now."""
        rejudged, self._rejudged = self._rejudged, {}
        return rejudged

    def forget(self, key: str) -> None:
        if key in self.rows:
            self.unsaved.take(key)
            self.unreported.take(key)
            self.table.remove(row := self.rows.pop(key))
            self.tallies.clear(row)
            self._checks.clear(row)
            self._survey.forget([key])
            if self._openings:
                self._openings.forget(row)
            if self._exposures:
                self._exposures.latest.pop(row, None)
            self._census[self.monitor.name] -= 1
            for kept in (
                self._seen,
                self._generations,
                self._adjustments,
                self._incidents.shared,
                self._rejudged,
            ):
                kept.pop(key, None)

    def idle(self, now: float) -> list[str]:
        cutoff = now - (self.monitor.expire_after or 0)
        return [key for key, seen in self._seen.items() if seen <= cutoff]

    def expire(self, key: str) -> list[Record]:
        """Drop a key, giving its final updates."""
        final = [record | {"expired": True} for record in self.updates(key)]
        self.forget(key)
        return final

    def warned(self) -> dict[str, list[str]]:
        """The keys that have each warning, apart from `moved_back`."""
        return self._survey.warnings()[0]

    def withheld(self) -> list[str]:
        """The keys with an untrustworthy result."""
        return self._survey.warnings()[1]

    def rejected(self) -> list[str]:
        """The keys with a rejected component, found without solving for any interval."""
        return self._survey.rejected()


class _Note(msgspec.Struct):
    seen: float | None = None
    generation: int = msgspec.field(default=0, name="life")
    mark: Any = None
    tallies: dict[str, int | list[int]] | None = None
    openings: bytes | None = None
    exposures: dict[str, int] | None = None
    adjusted: int = 0
    incident: str | None = None
    findings: Findings | None = None
    watched: dict[str, bytes] = {}


def _room_for_arms(monitor: Monitor) -> int:
    labels = (c for c in monitor.method.columns if isinstance(c, Label) and c.name == "arm")
    return next((len(label.choices) + label.spare for label in labels), 0)


def compile_fold(monitor: Monitor) -> None:
    """Compile now what folding and reading would compile at their first use."""
    table = Table(monitor.method)
    table.compile()
    Checks(monitor, table, _room_for_arms(monitor)).compile()


def _no_reading(n: int, **details: Any) -> Reading:
    unknown = dict.fromkeys(("estimate", "lower", "upper", "p_value", "log_e_value", "alpha"), math.nan)
    return Reading(component=None, n=n, status="undecided", details=details, **unknown)
