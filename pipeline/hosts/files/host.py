"""`stopwise run` from start to end: what is read, in which order things happen, and when state is saved."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from stopwise.operators import StateError
from stopwise.pipeline.config.fields import path_of
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.formats.csv.amounts import Currencies
from stopwise.pipeline.formats.csv.reader import CsvBlock
from stopwise.pipeline.formats.files.block import Block
from stopwise.pipeline.formats.files.source import InputFile
from stopwise.pipeline.formats.read import found_in, read_blocks
from stopwise.pipeline.hosts.files.ledger import recognise
from stopwise.pipeline.hosts.files.remarks import Remarks
from stopwise.pipeline.hosts.files.replay import Replay
from stopwise.pipeline.hosts.files.state import StateFile
from stopwise.pipeline.hosts.files.stop import Stop
from stopwise.pipeline.hosts.files.streams import Recorded, Watched
from stopwise.pipeline.hosts.files.time_remarks import time_remarks
from stopwise.pipeline.hosts.memory import Describe, Placed, Run, Saved, stored_name
from stopwise.pipeline.views.observer import Observer
from stopwise.pipeline.views.wording.numbers import count


@dataclass(kw_only=True)
class Host:
    config: Config
    sources: Sequence[InputFile]
    observers: Sequence[Observer]
    say: Callable[[str], None]  # a remark for the user, apart from the results
    state: StateFile | None = None
    recount: bool = False
    replay: bool = False  # whether the files hold dead letters
    until: int | None = None  # up to when the input is declared complete
    sample: int | None = None  # stop reading a file after about this many events

    def __post_init__(self) -> None:
        self._stop, config = Stop(), self.config
        config.require_times("`stopwise run`")
        if self.state:
            config.require_windows("--state")
        streams = bool(config.input.time) and [each.is_stream for each in self.sources] == [True]
        self._sorts = config.has_clock and not (streams or self.replay)
        self._read_before: list[tuple[InputFile, int, int]] = []  # each with the span of its positions
        self._first_runs: dict[InputFile, int] = {}
        self._files = list(self.sources)
        if streams and not self.replay:
            self._files = [Watched(self.sources[0].path, self._idle)]
        elif self._sorts:
            self._files = [Recorded(each.path) if each.is_stream else each for each in self.sources]
            if (
                config.input.time
            ):  # so that events of one moment come out the same, however the files are named
                self._files.sort(key=lambda each: each.path)
        self._optional = set() if self.replay else found_in(self.sources, self.config)

    def run(self) -> int:
        """Returns the number of the signal that cut the input short, or 0."""
        with ExitStack() as stack:
            if self.state:
                stack.enter_context(self.state.locked(self.say))
            self._run = run = self._restore()
            clock = run.outcome().clock
            run.start()
            stack.enter_context(self._stop.listening())
            try:
                for source in self._files:
                    (self._replay if self.replay else self._read)(run, source)
                self._finish(run, clock)
            except BrokenPipeError:
                # Records went unseen. Files can be read again, but a stream's events would be lost.
                if self.state and any(source.size is None and source.done for source in self._files):
                    self.state.save(run.store())
                elif self.state:
                    self.say(f"The output was closed early, so {self.state.name} is unchanged")
                raise
            if self.state:
                self.state.save(run.store())
        if self._stop.signal:
            self.say("Stopped early; the results are those of the events so far")
        run.conclude()
        return self._stop.signal

    def _restore(self) -> Run:
        reread = self._reread if self._sorts else None
        if not self.state:
            return Run(self.config, Saved(), self.observers, reread)
        saved = self.state.load()
        try:
            return Run(self.config, saved, self.observers, reread)
        except StateError as error:
            raise StateError(f"{self.state.name}: {error}") from None

    def _read(self, run: Run, source: InputFile) -> None:
        known, repeated = None, 0
        if (self.state or len(self._files) > 1) and source.size and not self._stop.signal:
            known = recognise(source, self.config, run.saved.files, self.recount, self.say)
            self._first_runs[source] = known.entry.run = known.entry.run or run.saved.runs + 1
        remarks, first = Remarks(source, self.config, self.say, self._optional), run.saved.position
        for block in self._stop.until(read_blocks(source, run.config, self._optional)):
            if isinstance(block, CsvBlock):
                self._note_currencies(run.saved, block, source)
            routed = run.route(block, partial(known.counted, block) if known else None)
            remarks.check(block, routed.refusals)
            repeated += block.events.size - len(block.events.skipped) - int(routed.new.sum())
            run.apply(routed, self._describe(source, block))
            if known:
                run.note_seen(block, known.entry.places)
            if self.sample and run.saved.position - first >= self.sample:
                break
        self._read_before.append((source, first, run.saved.position))
        remarks.finish()
        if known and repeated:
            causes = "".join(f"; {each}" for each in known.overlaps)
            counter = "state" if self.state else "run"
            self.say(
                f"{source.name}: skipped {count(repeated, 'event')} that this {counter} has counted "
                f"already{causes} (--recount counts them again)"
            )

    def _note_currencies(self, saved: Saved, block: CsvBlock, source: InputFile) -> None:
        """Raises InputError if an earlier file, of this run or the state's, had another currency."""
        for reader in self.config.readers if (found := block.table.reader.currencies) else ():
            paths = reader.paths if isinstance(reader, Monitor) else map(path_of, reader.reads)
            known = Currencies(saved.currencies.get(stored_name(reader), {}))
            for path in found.keys() & reader.computed.raw(paths):
                known.note(path, found[path], source.name)
            saved.currencies[stored_name(reader)] = dict(known)

    def _describe(self, source: InputFile, block: Block) -> Describe:
        origin = {"file": source.path.encode(errors="replace").decode()}
        # The number of the run tells apart the dead letters of two files of one name.
        stamp = {"run": self._first_runs.get(source, self._run.saved.runs + 1)} if self.state else {}
        return lambda i: origin | block.source(i) | stamp

    def _reread(self) -> Iterator[Placed]:
        for source, first, end in self._read_before:
            for block in read_blocks(source, self._run.config, self._optional) if first < end else ():
                yield Placed(first, block, self._describe(source, block))
                if (first := first + block.events.size) >= end:
                    break

    def _idle(self) -> None:
        with self._stop.working():
            self._run.idle()

    def _finish(self, run: Run, clock: int | None) -> None:
        """`clock` is where the saved state stood."""
        # Files that were cut short are not complete up to any time, so with a state they wait for the rest.
        if not (self._stop.signal and self._sorts and self.state):
            run.finish(None if self._stop.signal else self.until, goes_on=bool(self.state))
        until = None if self._stop.signal else self.until
        for remark in time_remarks(run, clock if self._sorts else None, until):
            self.say(remark)

    def _replay(self, run: Run, source: InputFile) -> None:
        replay = Replay(run)
        for block, letters in self._stop.until(replay.blocks(source)):
            replay.apply(block, letters)
        outcomes = ", ".join(f"{number:,} {outcome}" for outcome, number in replay.tally.items() if number)
        self.say(f"Dead letters in {source.name}: {outcomes or 'none'}")
