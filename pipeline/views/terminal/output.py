"""What a run writes besides its summary: records, dead letters, a report and a progress bar."""

import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import IO, Any

from stopwise.pipeline.formats.files.source import InputFile
from stopwise.pipeline.stages import records
from stopwise.pipeline.stages.records import Record
from stopwise.pipeline.views.observer import Observer, Outcome
from stopwise.pipeline.views.wording.question import Question
from stopwise.pipeline.views.wording.results import nothing_counted


class JsonLines(Observer):
    def __init__(self, file: IO[bytes], only: Collection[str] = ()) -> None:
        """`only` names experiments, whose records are then the only results."""
        self._file, self._only = file, only

    def emitted(self, found: list[Record]) -> None:
        self._write(found)

    def finished(self, outcome: Outcome) -> None:
        self._write(outcome.fold.results())

    def _write(self, found: Iterable[Record]) -> None:
        for record in found:
            if not self._only or record.get("experiment") in self._only or record["type"] == "dead_letter":
                self._file.write(records.encode(record) + b"\n")
        self._file.flush()


class ProgressBar(Observer):
    """On standard error, and gone when the run ends."""

    def __init__(self, sources: Sequence[InputFile]) -> None:
        from rich import progress
        from rich.console import Console

        self._sources = sources
        sizes: list[Any] = [source.size for source in sources]
        columns = progress.BarColumn(), progress.DownloadColumn(), progress.TimeRemainingColumn()
        self._bar = progress.Progress(
            "Reading", *columns, console=Console(file=sys.stderr), transient=True, redirect_stdout=False
        )
        self._task = self._bar.add_task("", total=None if None in sizes else sum(sizes))

    def emitted(self, found: list[Record]) -> None:
        self._bar.update(self._task, completed=sum(source.done for source in self._sources))
        self._bar.start()

    def finished(self, outcome: Outcome) -> None:
        self.close()

    def close(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()


class Unmatched(Observer):
    """Tells of a monitor that counted nothing, which has no record to say so."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say

    def finished(self, outcome: Outcome) -> None:
        for keys in outcome.fold.monitors.values():
            if outcome.events and not keys.rows:
                self._say(f"{keys.monitor.name}: {nothing_counted(Question(keys.monitor))}")
