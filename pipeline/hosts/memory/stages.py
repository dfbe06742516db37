"""The stages between route and fold, joined in one process. What leaves them is ready to be folded."""

from collections.abc import Callable, Iterable, Iterator
from operator import methodcaller

import numpy as np

from stopwise.operators import StateError
from stopwise.operators.core import Ints
from stopwise.pipeline.clock import FOREVER, NEVER
from stopwise.pipeline.columns.column import Mask
from stopwise.pipeline.config.input import LEAST_LATENESS
from stopwise.pipeline.config.load import Config, Folded
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.hosts.memory.saved import Saved, stored_name
from stopwise.pipeline.hosts.memory.shared_orders import SharedOrders
from stopwise.pipeline.stages import entries, sorting
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.gather.table import Gather
from stopwise.pipeline.stages.keyed import Changes, KeyedStage, Output
from stopwise.pipeline.stages.order import Order
from stopwise.pipeline.stages.records import Record, Refusal
from stopwise.pipeline.stages.repeats.seen import Seen
from stopwise.pipeline.stages.topology import stages_of
from stopwise.pipeline.stages.watermark import Patience

# A batch to fold, a table's changes for those who watch them, a refused event, or a refused row's letter.
Ready = Batch | Changes | Refusal | Record


class Stages:
    """Each reader has its own clock in `saved`, so that one added later can start on old files."""

    def __init__(self, config: Config, saved: Saved, spills: bool) -> None:
        self._config, self._saved, self._timed = config, saved, bool(config.input.time)
        self._patience = Patience.of(config.input)
        self._stored = {reader.name: stored_name(reader) for reader in (*config.sources, *config.folded)}
        self._chains = {
            source.name: [stage(source, spills=spills) for stage in stages_of(source)]
            for source in config.sources
        }
        raw = [monitor for monitor in config.monitors if not monitor.source]
        self._orders = {
            m.name: Order(m.name, m.revision, m.label, spills) for m in config.folded if m not in raw
        }
        for name, chain in self._chains.items():
            states = [saved.stages.get(stage.name, {}).get(self._stored[name]) for stage in chain]
            for stage, data in zip(chain, states, strict=True):
                if data:
                    routed = max(self.clock(name), saved.reached, saved.tail.end()[0])
                    stage.routed_without(stage.load(data), routed)
                elif states[-1]:
                    (last := type(chain[-1])(stage.source)).load(states[-1])
                    stage.inherit(last)
        self.gathers = {
            name: s for name, chain in self._chains.items() for s in chain if isinstance(s, Gather)
        }
        # By reader and source, the rows that the source gave out before it was added.
        self.missed = {
            (monitor.name, gather.source.name): gather.counts()["closed"]
            for gather in self.gathers.values()
            for monitor in config.folded_on(gather.source)
            if (monitor.name, monitor.revision) not in gather.told
        }
        self._seen: dict[str, Seen] = {}
        held = {name: saved.held.get(stored) for name, stored in self._stored.items()}
        self._raw = SharedOrders(raw, held, self.clock, spills)
        for name in (*self._orders, *(monitor.name for monitor in raw)):
            try:
                self._seen[name] = Seen(saved.seen.get(self._stored[name], b""))
                if name in self._orders and (own := held[name]):
                    self._orders[name].load(own)
            except ValueError as error:
                raise StateError(f"monitor {name}: its held events are corrupt: {error}") from None

    def clock(self, reader: str) -> int:
        return self._saved.clocks.get(self._stored[reader], NEVER)

    def flag_repeats(self, batch: Batch) -> Batch:
        """Of a batch that is about to be folded."""
        return self._seen[batch.monitor].flag_repeats(batch)

    def store(self) -> None:
        saved = self._saved
        for name, chain in self._chains.items():
            for stage in chain:
                saved.stages.setdefault(stage.name, {})[self._stored[name]] = stage.dump()
        for name, held in (self._raw.dump() | {name: o.dump() for name, o in self._orders.items()}).items():
            if seen := self._seen[name].dump():
                saved.seen[self._stored[name]] = seen
            saved.held.pop(self._stored[name], None)
            if held:
                saved.held[self._stored[name]] = held

    def to_hold(self, batches: dict[str, Batch]) -> list[tuple[Batch, Order | None]]:
        """Those of a block's batches, by reader, that `hold` must get. One may stand for several monitors."""
        # A monitor on a table may be sent notices, which wait among its rows.
        own = (name for name in batches if name in self._chains or name in self._orders)
        return [*((batches[name], self._orders.get(name)) for name in own), *self._raw.part(batches)]

    def hold(self, batch: Batch, order: Order | None, progress: Ints | None, numbers: Ints) -> Mask:
        """Returns which entries are late. A stream has its `progress` at the arrival of each.

        `numbers` count the events. Ties go by them, so blank lines and a file's format do not matter.
        """
        assert batch.times is not None
        times, stored, patience = batch.times, self.clock(batch.monitor), self._patience
        watermark: int | Ints = stored
        if order is not None:
            watermark = stored if progress is None else np.maximum(progress - patience.lateness, stored)
            order.add(batch._replace(ties=sorting.ties(sorting.EVENT, numbers)), watermark)
        else:
            first = self._chains[batch.monitor][0]
            watermark = first.lateness.watermark
            if progress is not None:
                watermark = first.lateness.arrive(times, progress.clip(min=stored), patience)
            elif stored > NEVER:
                first.lateness.arrive(times, stored, patience)
            if not self._timed:  # the events then count in the order of the input
                ranks = np.where(entries.opens(batch), sorting.OPENING, sorting.EVENT)
                batch = batch._replace(ties=ranks | numbers)
            first.add(batch, watermark)
        return (times < watermark) & (times > NEVER)

    def advance(self, watermark: int, progress: int, flush: bool = False) -> Iterator[Ready]:
        """Raw events go by the first, and tables by the second. With `flush`, no raw event is held back."""
        for source in self._config.sources:
            yield from self._advance(source, progress)
        for monitor in self._config.monitors:
            if not monitor.source:
                self._move(monitor.name, watermark)
        yield from self._raw.release((lambda _: FOREVER) if flush else self.clock)

    def finish(self, end: int, whole: bool, goes_on: bool) -> Iterator[Ready]:
        """The input has ended at `end`. Units without a window take all of it if it is `whole`.

        If it `goes_on` in a later run, the tables still wait for their stragglers.
        """
        for source in self._config.sources:
            if goes_on and self._expects_stragglers(source):
                yield from self._advance(source, end)
                continue
            last = self._move(source.name, end) if source.window else FOREVER if whole else end
            self._chains[source.name][0].lateness.raise_to(self.clock(source.name))
            yield from self._run_chain(source, methodcaller("finish", last))
        for monitor in self._config.folded:
            self._move(monitor.name, end)
            if monitor.name in self._orders:
                yield from self._release(monitor, FOREVER)
        yield from self._raw.release(lambda _: FOREVER)

    def _expects_stragglers(self, source: Source) -> bool:
        """Seconds matter little to a unit, so its table counts whole files until events come late."""
        learnt = self._chains[source.name][0].lateness.learnt
        return not (source.is_units and self._patience.learns and learnt == LEAST_LATENESS)

    @property
    def slowest(self) -> int:
        """The earliest watermark of any table."""
        return min((chain[0].lateness.watermark for chain in self._chains.values()), default=FOREVER)

    def _advance(self, source: Source, progress: int) -> Iterator[Ready]:
        progress = self._move(source.name, progress)
        watermark = self._chains[source.name][0].watermark(progress, progress, self._patience)
        return self._run_chain(source, methodcaller("advance", watermark))

    def _move(self, reader: str, clock: int) -> int:
        if clock > self.clock(reader):
            self._saved.clocks[self._stored[reader]] = clock
        return self.clock(reader)

    def _run_chain(self, source: Source, run: Callable[[KeyedStage], Iterable[Output]]) -> Iterator[Ready]:
        """Run each of a source's stages in turn, and pass on what it gives out."""
        chain, monitors = self._chains[source.name], self._config.folded_on(source)
        for stage in chain:
            for monitor in monitors:
                for changes in stage.introduce(monitor.name, monitor.revision):
                    yield from self._deliver(changes, [monitor])
        for place, stage in enumerate(chain):
            yield from self._pass_on(run(stage), chain[place + 1 :], monitors)
        for monitor in monitors:
            yield from self._release_rows(monitor, self.gathers[source.name].now)

    def _pass_on(
        self, outputs: Iterable[Output], later: list[KeyedStage], monitors: list[Folded]
    ) -> Iterator[Ready]:
        for output in outputs:
            if isinstance(output, Batch):
                later[0].add(output, NEVER if output.turns is None else output.turns)
                # They come in order, so the next stage need not hold a whole file's entries again.
                if output.turns is not None and len(output.turns) and not entries.without_place(output).any():
                    yield from self._pass_on(later[0].advance(int(output.turns[-1])), later[1:], monitors)
                continue
            yield output
            if isinstance(output, Changes):
                yield from self._deliver(output, monitors)
                for monitor in monitors:  # more changes may follow at the time of the last
                    yield from self._release_rows(monitor, int(output.times[-1]) - 1)

    def _deliver(self, changes: Changes, monitors: list[Folded]) -> Iterator[Ready]:
        batches, letters = changes.route(monitors, self._config.input)
        for batch in batches:
            self._orders[batch.monitor].add(batch)
        yield from letters

    def _release_rows(self, reader: Folded, clock: int) -> Iterator[Batch]:
        """The experiments wait for all their tables. One without a window gives its rows only at the end."""
        if not isinstance(reader, Monitor):
            clock = min(clock, *(self.gathers[s.name].now if s.window else NEVER for s in reader.sources))
        return self._release(reader, clock)

    def _release(self, monitor: Folded, clock: int) -> Iterator[Batch]:
        for batch in self._orders[monitor.name].release(clock):
            yield batch if self._timed else batch._replace(times=None)
