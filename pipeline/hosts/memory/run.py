"""One run: each block goes through the stages, and the observers hear what came of it."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from stopwise.operators.core import Ints
from stopwise.pipeline.clock import FOREVER, NEVER, SYSTEM_CLOCK, Clock
from stopwise.pipeline.columns.column import Mask
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.formats.files.block import Block
from stopwise.pipeline.hosts.memory.originals import Describe, Originals, Placed, Reread
from stopwise.pipeline.hosts.memory.saved import Saved, stored_name
from stopwise.pipeline.hosts.memory.stages import Ready, Stages
from stopwise.pipeline.hosts.memory.timeline import Tail, Timeline
from stopwise.pipeline.stages.batch import Batch, reset
from stopwise.pipeline.stages.delays import SilenceWatch
from stopwise.pipeline.stages.fold import Fold
from stopwise.pipeline.stages.gather.rows import Rows, row_letter
from stopwise.pipeline.stages.keys import join_key
from stopwise.pipeline.stages.lookout import Lookout
from stopwise.pipeline.stages.monitor_keys import Keys
from stopwise.pipeline.stages.records import Record, Refusal
from stopwise.pipeline.stages.repeats.marks import mark_events
from stopwise.pipeline.stages.route import event_times, route
from stopwise.pipeline.stages.selection import Times
from stopwise.pipeline.views.observer import LastDecision, Observer, Outcome


class RoutedBlock(NamedTuple):
    block: Block
    batches: list[Batch]
    refusals: list[Refusal]
    times: Times | None
    new: Mask  # the events that no earlier run has read


class Run:
    """The input is a stream, unless it can be `reread`. It is then sorted: nothing with a time is folded
    until `finish`, and the originals of dead letters are found by reading it again.
    """

    def __init__(
        self,
        config: Config,
        saved: Saved,
        observers: Sequence[Observer] = (),
        reread: Reread | None = None,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        config = config.resuming(saved.compared)
        saved.compared = config.compared
        self.config, self.saved, self.observers = config, saved, observers
        self._readers = {reader.name: reader for reader in (*config.sources, *config.folded)}
        self._streams, self._clock = reread is None, clock
        self.stages = Stages(config, saved, spills=not self._streams)
        self.fold = Fold(config.folded)
        self.restored = sum(self.fold.restore(key, data) for key, data in saved.states.items())
        self.events = self.late = self.wild = 0  # in this run
        self._timeline = Timeline(config, saved.stream, clock)
        self._lookout = Lookout()
        self._silence = SilenceWatch(config.input)
        self._originals = Originals({name: each.revision for name, each in self._readers.items()}, reread)
        self._decisions: list[tuple[int, Record]] = []  # not yet emitted, each with its position
        self.rejudged = [
            record for keys in self.fold.monitors.values() for record in self._judged_afresh(keys)
        ]
        if judge := self.fold.experiments:
            self.rejudged += [record for own in judge.take_rejudged().values() for record in own]

    def _judged_afresh(self, keys: Keys) -> list[Record]:
        """New limits or a new alpha void the verdicts of a key, but not what was found of its split."""
        rejudged = keys.take_rejudged()
        by_key = self.saved.verdicts.get(stored_name(keys.monitor), {})
        for key, decisions in rejudged.items():
            if key in by_key:
                by_key[key] = [old for old in by_key[key] if old.type not in ("rejection", "cleared")]
            for record in decisions:
                self._note(keys.monitor, record)
        return [record for decisions in rejudged.values() for record in decisions]

    def start(self) -> None:
        """Tell the observers of the restored state, and of what it decides under new limits."""
        for observer in self.observers:
            observer.started(self.fold)
        if self.fold.experiments:
            self.fold.experiments.keeps_days = any(observer.wants_days for observer in self.observers)
        if self.rejudged:
            self._tell(self.rejudged)

    def conclude(self) -> None:
        """Tell the observers how things stand at the end."""
        self._tell_days(unfinished=True)
        for observer in self.observers:
            observer.finished(self.outcome())

    def _tell_days(self, unfinished: bool = False) -> None:
        if (judge := self.fold.experiments) and judge.keeps_days and (days := judge.take_days(unfinished)):
            for observer in self.observers:
                observer.days_ended(days)

    def outcome(self) -> Outcome:
        verdicts = {m.name: self.saved.verdicts.get(stored_name(m), {}) for m in self.config.monitors}
        tables = {gather.source: gather.counts() for gather in self.stages.gathers.values()}
        clock = max(map(self.stages.clock, self._readers))
        return Outcome(
            self.fold, verdicts, self.events, self.restored, tables, None if clock == NEVER else clock
        )

    def store(self) -> Saved:
        self.saved.states.update(self.fold.changes())
        self.stages.store()
        self.saved.runs += 1
        return self.saved

    def route(
        self, block: Block, counted: Callable[[str], Mask] | None, replayed: bool = False
    ) -> RoutedBlock:
        """Route the events, but for those that each reader has `counted`. That takes its stored name."""
        config = self.config
        fresh: dict[str | None, Mask] = (
            {each.name: ~counted(stored_name(each)) for each in config.readers} if counted else {}
        )
        new: Mask = np.any([*fresh.values()], axis=0) if fresh else np.ones(block.events.size, np.bool_)
        new[block.events.skipped] = False
        if not new.any():
            return RoutedBlock(block, [], [], None, new)
        times = event_times(block.events, config.input, clock=self._clock)
        lookout = None if replayed else self._lookout
        marks = mark_events(block.events, block.places, config, times, self._clock.now())
        marks = marks.replayed() if marks and replayed else marks
        batches, refusals = route(
            config.monitors, block.events, times, config.sources, None, lookout, marks, config.experiments
        )
        if not all(map(np.all, fresh.values())):
            batches = [batch.take(fresh.get(batch.monitor, new)[batch.positions]) for batch in batches]
            refusals = [each for each in refusals if fresh.get(each.monitor, new)[each.position]]
        return RoutedBlock(block, batches, refusals, times, new)

    def note_seen(self, block: Block, seen: dict[str, int]) -> None:
        """Note the block as seen, short of broken lines at its end: the last may be half written."""
        if (last := block.last()) is not None:
            for name in map(stored_name, self.config.readers):
                seen[name] = max(seen.get(name, 0), int(block.places[last]))

    def apply(self, routed: RoutedBlock, describe: Describe) -> list[Refusal]:
        """Returns the refusals of the block's events that are known by now."""
        block, saved, first = routed.block, self.saved, self.saved.position
        for observer in self.observers:
            observer.read(block.events)
        numbers = saved.events + np.cumsum(routed.new)
        saved.position += block.events.size
        saved.events += int(routed.new.sum())
        self.events += int(routed.new.sum())
        times = np.where(routed.new, routed.times.values if routed.times else NEVER, NEVER)
        progress = None
        if routed.times:
            saved.tail.note(times)
            progress = self._timeline.advance(times) if self._streams else None
        self._originals.keep(Placed(first, block, describe), self._needed_until(times))
        self._originals.refuse([each._replace(position=each.position + first) for each in routed.refusals])

        late = np.zeros(len(times), np.bool_)
        timed = {
            batch.monitor: batch for batch in routed.batches if batch.times is not None and len(batch.rows)
        }
        for batch, order in self.stages.to_hold(timed):
            own, placed = batch.positions, batch._replace(positions=batch.positions + first)
            late[own] |= self.stages.hold(
                placed, order, None if progress is None else progress[own], numbers[own]
            )
        for batch in routed.batches:
            if batch.times is None and len(batch.rows):
                self._fold(batch._replace(positions=batch.positions + first))
        self.late += int(late.sum())
        if self._silence.open:
            self._watch_for_silence()
        if progress is not None:
            self._take(self.stages.advance(self._timeline.watermark, self._timeline.progress))
        return [
            each._replace(position=each.position - first) for each in self._emit() if each.position >= first
        ]

    def idle(self) -> None:
        """A stream has nothing more for now."""
        (timeline := self._timeline).idle()
        self._take(self.stages.advance(timeline.watermark, timeline.progress, timeline.quiet))
        self._emit()
        self._watch_for_silence()

    def _watch_for_silence(self) -> None:
        place = [self.saved.events, self.saved.stream.latest] if self.events else None
        if record := self._silence.look(place, self._clock.now()):
            self._tell([record])

    def finish(self, until: int | None = None, goes_on: bool = False) -> None:
        """The input has ended, though it may be one that `goes_on` later. Or it is complete `until` then."""
        if not self.config.has_clock:
            return
        (end, self.wild), self.saved.tail = self.saved.tail.end(), Tail()
        self.saved.reached = max(self.saved.reached, end)
        if until is None:
            self._take(self.stages.finish(max(end, self._timeline.progress), True, goes_on))
        else:
            self._take(self.stages.finish(until, False, False))
        self._emit()

    def reset(self, monitor: Monitor, key: str) -> Record:
        """Start one key afresh."""
        ((_, record),), _ = self.fold.apply(reset(monitor, key))
        self._note(monitor, record)
        return record

    def _needed_until(self, times: Ints) -> int:
        """The time past which none of these events can still be refused, where they cannot be read again."""
        if not (self._streams and self.config.has_clock):
            return NEVER
        return int(times.max(initial=NEVER)) if self.config.input.time else FOREVER

    def _take(self, outputs: Iterable[Ready]) -> None:
        for each in outputs:
            if isinstance(each, Batch):
                self._fold(each)
            elif isinstance(each, Refusal):
                self._originals.refuse([each])
            elif isinstance(each, Rows):
                for observer in self.observers:
                    observer.gathered(each)
            elif isinstance(each, dict):
                self._tell([each])
            if self._originals.crowded:
                self._tell([letter for _, letter in self._originals.letters()])

    def _fold(self, batch: Batch) -> None:
        if not isinstance(monitor := self._readers[batch.monitor], Monitor):
            self._decisions += self.fold.apply(batch).decisions
            self._tell_days()
            return
        batch = self.stages.flag_repeats(batch)
        for observer in self.observers:
            observer.folding(batch)
        decisions, refusals = self.fold.apply(batch)
        for observer in self.observers:
            observer.folded(batch, [record for _, record in decisions])
        for _, record in decisions:
            self._note(monitor, record)
        self._decisions += decisions
        if not monitor.source:
            self._originals.refuse(refusals)
        elif refusals:
            self._tell([row_letter(monitor, refusal, None) for refusal in refusals])

    def _emit(self) -> list[Refusal]:
        letters = self._originals.letters()
        self._originals.drop(min(self._timeline.watermark, self.stages.slowest))
        found, self._decisions = self._decisions + [(each.position, letter) for each, letter in letters], []
        # By time, then by event, and then by monitor, whatever the blocks were.
        order = {name: i for i, name in enumerate([None, *self._readers])}
        found.sort(
            key=lambda pair: ((pair[1].get("time") or "").rstrip("Z"), pair[0], order[pair[1]["monitor"]])
        )
        self._tell([record for _, record in found])
        return [refusal for refusal, _ in letters]

    def _tell(self, found: list[Record]) -> None:
        for observer in self.observers:
            observer.emitted(found)

    def _note(self, monitor: Monitor, record: Record) -> None:
        by_key = self.saved.verdicts.setdefault(stored_name(monitor), {})
        key = join_key(list(record["key"].values()))
        if record["type"] == "reset":
            by_key.pop(key, None)
            return
        verdicts, new = by_key.setdefault(key, []), LastDecision.of(record)
        for old in verdicts:
            if (old.component, old.type) == (new.component, new.type):
                new.times += old.times
                if new.incident == old.incident:  # a further alarm, since it got worse
                    new.began = old.began
                verdicts.remove(old)
                break
        verdicts.append(new)
