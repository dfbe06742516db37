"""The page as one file, for a run over files."""

from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path

from stopwise.pipeline.clock import FOREVER
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.fold import Fold
from stopwise.pipeline.stages.keys import key_fields
from stopwise.pipeline.stages.monitor_keys import Keys
from stopwise.pipeline.stages.records import Record, encode
from stopwise.pipeline.views.board.board import Board
from stopwise.pipeline.views.observer import Observer, Outcome
from stopwise.pipeline.views.page.document import render
from stopwise.pipeline.views.page.recorder import Recorder
from stopwise.pipeline.views.page.scene import Scene
from stopwise.pipeline.views.page.site import Site
from stopwise.pipeline.views.verdicts.release import release_key
from stopwise.pipeline.views.wording.letters import Letters


class Report(Observer):
    """Writes the page when the run ends. An earlier report stays until the new one is ready."""

    wants_days = True

    def __init__(self, config: Config, path: Path, title: str, say: Callable[[str], None]) -> None:
        existed = path.exists()
        path.open("ab").close()  # fail now, and not after the events are read
        if not existed:
            path.unlink()
        self._config, self._path, self._title, self._say = config, path, title, say
        self._letters, self._board = Letters(), Board(config.monitors)

    def started(self, fold: Fold) -> None:
        self._recorders = {name: Recorder(keys) for (name, _), keys in fold.monitors.items()}

    def folding(self, batch: Batch) -> None:
        self._recorders[batch.monitor].before(batch)

    def folded(self, batch: Batch, decisions: list[Record]) -> None:
        self._recorders[batch.monitor].after(batch, decisions)

    def emitted(self, found: list[Record]) -> None:
        self._letters.add(found)
        self._add_cards(record for record in found if record["type"] == "verdict")

    def days_ended(self, cards: list[Record]) -> None:
        self._add_cards(cards)

    def _add_cards(self, cards: Iterable[Record]) -> None:
        for card in cards:
            self._board.experiments.add(encode(card))

    def finished(self, outcome: Outcome) -> None:
        if judge := outcome.fold.experiments:
            self._add_cards(chain(*map(judge.updates, judge.rows), judge.waiting()))
        clock = outcome.clock / 1e6 if outcome.clock and 0 < outcome.clock < FOREVER else None
        scene = Scene(self._board, self._config.guardrails, letters=self._letters, clock=clock)
        chosen = {name: recorder.choose() for name, recorder in self._recorders.items()}
        for members in self._config.guardrails.values():
            _complete_releases([self._recorders[name].keys for name in members], chosen)
        for name, recorder in self._recorders.items():
            recorder.finish(scene, chosen[name], outcome.decisions.get(name, {}))
        self._path.write_text(render(self._title, Site(scene).embedded()), encoding="utf-8")
        self._say(f"Report: {self._path}")


def _complete_releases(members: list[Keys], chosen: dict[str, list[str]]) -> None:
    """A release's verdict needs all its keys, so one that is chosen brings the others with it."""
    paths = release_key(keys.monitor for keys in members)
    naming = [keys.monitor for keys in members if set(paths) <= set(keys.monitor.key)]
    shown = [key_fields(monitor.key, key) for monitor in naming for key in chosen[monitor.name]]
    for keys in members:
        monitor = keys.monitor
        own = [path for path in paths if path in monitor.key]
        wanted = {tuple(map(fields.get, own)) for fields in shown}
        needed = (key for key in keys.rows if tuple(map(key_fields(monitor.key, key).get, own)) in wanted)
        chosen[monitor.name] = list(dict.fromkeys([*chosen[monitor.name], *needed]))
