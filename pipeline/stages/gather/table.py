"""Gather: one source's table of units or periods."""

from collections.abc import Collection, Iterator
from typing import Any

import msgspec
import numpy as np

from stopwise.operators import StateError
from stopwise.operators.core import Fault, Ints
from stopwise.pipeline.clock import FOREVER, NEVER, SECOND, iso
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages import entries
from stopwise.pipeline.stages.batch import CLOSED, LOST, NOTICE, REPEAT, STRAY, Batch
from stopwise.pipeline.stages.compressed import expand, shrink
from stopwise.pipeline.stages.gather import takes
from stopwise.pipeline.stages.gather.changes import Table
from stopwise.pipeline.stages.gather.groups import Groups
from stopwise.pipeline.stages.gather.missed import Missed, with_losses
from stopwise.pipeline.stages.gather.periods import Periods
from stopwise.pipeline.stages.gather.rows import Rows
from stopwise.pipeline.stages.gather.slots import MOST_GROUPS, NO_WINDOW, RING_SUMS
from stopwise.pipeline.stages.gather.translate import Translators
from stopwise.pipeline.stages.gather.units import Units
from stopwise.pipeline.stages.gather.unplaced import Unplaced
from stopwise.pipeline.stages.keyed import KeyedStage, Output
from stopwise.pipeline.stages.records import Refusal
from stopwise.pipeline.stages.repeats.seen import Seen
from stopwise.pipeline.stages.repeats.values import with_values
from stopwise.pipeline.stages.upgrade import add_tallies

_ANOTHER_ERA = 10 * 365 * 86_400 * SECOND
_SPARE_KEYS = 10_000
_LARGEST_ARRAY = 1 << 40  # bytes


class _Stored(msgspec.Struct):
    groups: list[str]
    arrays: list[tuple[list[int], bytes]]  # the shape, and Zstandard of little-endian 64-bit numbers
    changes: int
    late: int
    told: list[tuple[str, int]]
    unplaced: list[int]
    seen: bytes = b""
    missed: bytes | None = None
    missed_numbers: list[int] = []
    since: dict[str, int] = {}
    ended: dict[str, int] = {}
    tallied: bool = True  # whether its open units have tallies of blanks


class Gather(KeyedStage):
    """`shards` tables share the source's limit."""

    name, snapshots = "gather", "tables"

    def __init__(self, source: Source, shards: int = 1, spills: bool = False) -> None:
        super().__init__(source, shards, spills)
        self._shards = shards
        self._begin()
        # For each field that was added later, the last moment of which it may lack events. It is replaced,
        # never changed, since rows that wait to be sent refer to it.
        self._since: dict[str, int] = {}
        self._ended: dict[str, int] = {}  # the experiments that have been told of their end
        self._seen = Seen()
        self._changes = 0
        self.told: set[tuple[str, int]] = set()  # the monitors and revisions that know of the open units

    def _begin(self) -> None:
        source, shards = self.source, self._shards
        self._table, self._unplaced = _new_table(source, shards), Unplaced(source)
        self._missed = Missed(len(source.fields), shards) if source.is_units and source.window else None
        self._use([])

    def _use(self, groups: list[str]) -> None:
        self._groups = Groups(self.source, groups)
        self._translators = Translators(Table(self.source, self._table.plan, self._groups, self._unplaced))

    def extend(self, old: Source) -> None:
        source, table = self.source, _new_table(self.source, self._shards)
        table.restore(self._table.arrays_for(source), len(self._groups.texts))
        self._table, self._unplaced = table, self._unplaced.widened(source)
        self._use(entries.regrouped(self._groups.texts, entries.columns(old), source))
        if self._missed:
            numbers = dict(zip(old.fields, self._missed.numbers, strict=True))
            self._missed.numbers = [numbers.setdefault(name, len(numbers)) for name in source.fields]
        self.routed_without(set(source.row_paths) - set(old.row_paths), self.now)

    def routed_without(self, fields: Collection[str], until: int) -> None:
        known = sorted(name for name in fields if name in self.source.row_paths and until > NEVER)
        if later := {name: until for name in known if until > self._since.get(name, NEVER)}:
            self._since = self._since | later

    @property
    def now(self) -> int:
        """All rows up to this time have been given out."""
        return self._table.now

    def counts(self) -> dict[str, int]:
        """Rows that are open, closed, crossed and refused; events that were late or are held; and bytes."""
        size = sum(array.nbytes for array in self._table.arrays()) + self._seen.nbytes
        return self._table.counts() | super().counts() | {"bytes": size}

    def unit_ids(self) -> Ints:
        """Of the units that it holds, open or closed."""
        assert isinstance(self._table, Units)
        return self._table.ids()

    def hold(self, batch: Batch, watermark: int | Ints) -> None:
        if self.source.is_units and (placed := self._unplaced.count(batch)) is not None:
            batch = batch.take(placed)
            watermark = watermark[placed] if isinstance(watermark, np.ndarray) else watermark
        super().hold(batch, watermark)

    def process(self, batch: Batch) -> Iterator[Output]:
        batch = with_values(batch, self.source, self._since, self._seen)
        batch = self._seen.flag_repeats(batch, self.source.is_units)
        return self._run(batch if len(batch.rows) else None, NEVER)

    def advance(self, watermark: int) -> Iterator[Output]:
        return self._advance(watermark, self._order.release(watermark))

    def finish(self, end: int) -> Iterator[Output]:
        if self.source.window:
            yield from self._advance(end, self._order.release(end + 1))
        else:  # units without a window all close now
            yield from super().finish(end)
            yield from self._tell_of_ends()
            yield from self._run(None, FOREVER)

    def _advance(self, watermark: int, due: Iterator[Batch]) -> Iterator[Output]:
        for batch in due:
            if not (self._changes or self._table.counts()["open"]):
                yield from self._run(None, _first_moment(batch, watermark, len(self._order)))
            yield from self.process(batch)
        yield from self._run(None, watermark)
        yield from self._tell_of_ends()
        if (
            isinstance(self._table, Periods)
            and len(self._groups.texts) > 2 * self.counts()["open"] + _SPARE_KEYS
        ):
            self._use([self._groups.texts[i] for i in self._table.forget().tolist()])

    def _tell_of_ends(self) -> Iterator[Rows]:
        """So that an experiment shows as ended even if no more of its events come."""
        source, now = self.source, self.now
        rules = source.enrolment.rules.items() if source.enrolment else ()
        due = sorted((rule.end, name) for name, rule in rules if rule.end is not None and rule.end <= now)
        if due := [(end, name) for end, name in due if self._ended.get(name) != end]:
            self._ended |= {name: end for end, name in due}
            unknown = [None] * (1 + len(source.keep))
            texts = [entries.group_text([name] * len(source.key) + unknown) for _, name in due]
            changes = np.zeros((len(due), self._table.width), np.int64)
            changes[:, takes.TIME] = changes[:, takes.START] = [end for end, _ in due]
            changes[:, takes.KIND], changes[:, takes.GROUP] = NOTICE, self._groups.numbers(texts)
            changes[:, takes.SCOPE], changes[:, takes.SUMS :] = takes.NOT_FOR_MONITORS | takes.AT_THE_END, -1
            yield self._rows(changes)

    def introduce(self, monitor: str, revision: int) -> Iterator[Rows]:
        if (monitor, revision) not in self.told:
            self.told.add((monitor, revision))
            if isinstance(self._table, Units):
                yield from map(self._rows, filter(len, self._table.open_units()))

    def _run(self, batch: Batch | None, watermark: int) -> Iterator[Output]:
        size = len(batch.rows) if batch else 0
        columns, faults = np.zeros((size, 5), np.int64), np.zeros(size, np.uint8)
        values, missed = np.zeros((0, entries.width(self.source))), {}
        if batch:
            assert batch.times is not None
            columns[:, 0] = batch.times if batch.turns is None else batch.turns
            columns[:, 1], columns[:, 2] = batch.times, 0 if batch.ids is None else batch.ids
            columns[:, 3], values = self._numbers(batch)[batch.rows], batch.values
            columns[:, 4] = 0 if batch.flags is None else batch.flags & (LOST | STRAY | REPEAT)
            late = (columns[:, 1] < columns[:, 0].clip(min=self.now)) & (columns[:, 4] == 0)
            self.late += len(np.unique(batch.positions[late]))
            if self._missed:
                outcomes = np.flatnonzero((columns[:, 3] < 0) & (columns[:, 4] == 0))
                exposures = np.flatnonzero(late & (columns[:, 3] >= 0))
                missed = self._missed.take(batch.times, columns[:, 2], values, outcomes, exposures)
        for changes in self._table.take(columns, values, self._groups, watermark, faults):
            if self.patience.notes_late_exposures:
                yield self._rows(with_losses(changes, missed) if missed else changes)
            elif len(changes := changes[changes[:, takes.KIND] != NOTICE | LOST]):
                yield self._rows(changes)
        if batch and faults.any():
            bad = np.flatnonzero(faults)
            found = zip(
                batch.positions[bad].tolist(), faults[bad].tolist(), columns[bad, 1].tolist(), strict=True
            )
            refused = {position: self._fault(code, time) for position, code, time in found}
            yield from (Refusal(position, self.source.name, fault) for position, fault in refused.items())

    def _numbers(self, batch: Batch) -> Ints:
        try:
            if batch.values.shape[1] != entries.width(self.source) or batch.rows.min() < 0:
                raise ValueError("its entries have another form")
            numbers = self._groups.numbers(batch.keys)
        except (ValueError, msgspec.DecodeError) as error:
            raise StateError(f"{self.source.name}: a batch is corrupt: {error}") from None
        if len(self._groups.texts) > MOST_GROUPS:
            raise StateError(
                f"{self.source.name}: `key`, `arm` and `keep` have over {MOST_GROUPS:,} combinations"
            )
        return numbers

    def _fault(self, code: int, time: int) -> Fault:
        source = self.source
        if code == takes.TOO_LATE:
            what = "window" if source.is_units else "period"
            return Fault("late", f"the event is from {iso(time)}, and its {what} has closed; see `lateness`")
        if source.is_units:
            return Fault("too_many_units", f"the table already holds max_units = {source.most:,} units")
        return Fault("too_many_keys", f"the table already holds max_keys = {source.most:,} keys")

    def _rows(self, changes: Ints) -> Rows:
        if self.source.window is None:  # such a row bears the time of its exposure
            changes[changes[:, takes.KIND] == CLOSED, takes.TIME] -= NO_WINDOW
        self._changes += len(changes)
        return Rows(self._translators, changes, self._changes - len(changes) + 1, self._since)

    def save(self) -> _Stored:
        arrays = [
            (list(a.shape), shrink(a.view(np.int64).astype("<i8", copy=False).ravel().data))
            for a in self._table.arrays()
        ]
        unplaced = self._unplaced.counts.ravel().tolist()
        missed, numbers = (self._missed.dump(), self._missed.numbers) if self._missed else (None, [])
        counts = self._changes, self.late, sorted(self.told), unplaced
        return _Stored(
            self._groups.texts, arrays, *counts, self._seen.dump(), missed, numbers, self._since, self._ended
        )

    def restore(self, state: Any) -> None:
        stored, arrays = msgspec.convert(state, _Stored), []
        self._begin()
        plan = self._table.plan
        if plan.tallies and not stored.tallied:
            add_tallies(stored.arrays, RING_SUMS + plan.size - len(plan.tallies), len(plan.tallies))
        for (shape, packed), blank in zip(stored.arrays, self._table.arrays(), strict=True):
            numbers = np.frombuffer(expand(packed, largest=_LARGEST_ARRAY), "<i8").astype(np.int64)
            arrays.append(numbers.reshape(shape[0], *blank.shape[1:]).view(blank.dtype))
        self._use(stored.groups)
        self._seen, self._since, self._ended = Seen(stored.seen), stored.since, stored.ended
        self._table.restore(arrays, len(stored.groups))
        self._unplaced.counts[:] = np.reshape(stored.unplaced, (2, -1))
        if self._missed and stored.missed:
            self._missed.load(stored.missed, stored.missed_numbers)
        self._changes, self.late, self.told = stored.changes, stored.late, set(stored.told)


def _new_table(source: Source, shards: int) -> Units | Periods:
    table: Units | Periods = (Units if source.is_units else Periods)(source, -(-source.most // shards))
    return table


def _first_moment(batch: Batch, watermark: int, held: int) -> int:
    """Where a new table starts. A few stamps long before the rest, as from an unset clock, are late."""
    assert batch.times is not None
    times = np.append(batch.times, watermark) if watermark < FOREVER else batch.times
    gaps = np.flatnonzero(np.diff(times[: (len(times) + held) // 10 + 2]) > _ANOTHER_ERA)
    return int(times[gaps[-1] + 1 if len(gaps) else 0])
