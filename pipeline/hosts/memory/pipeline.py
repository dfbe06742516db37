"""The monitors of a configuration, driven from Python."""

import os
import warnings
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from typing import Any, Self

import msgspec

from stopwise.operators.core import plain
from stopwise.pipeline.config.load import build_config, load_config
from stopwise.pipeline.formats.arrow.frames import read_table
from stopwise.pipeline.formats.files.block import Block
from stopwise.pipeline.hosts.memory.run import Run
from stopwise.pipeline.hosts.memory.saved import Saved
from stopwise.pipeline.hosts.memory.timeline import parse_until
from stopwise.pipeline.stages import records
from stopwise.pipeline.stages.condition_lint import ConditionLint
from stopwise.pipeline.stages.records import Record
from stopwise.pipeline.views.observer import Observer
from stopwise.pipeline.views.verdicts.flat import flat_rows
from stopwise.pipeline.views.verdicts.held import typed

Configuration = str | os.PathLike[str] | Mapping[str, Any]


class _Collector(Observer):
    def __init__(self) -> None:
        self.decisions: list[Record] = []
        self.letters: list[Record] = []

    def emitted(self, found: list[Record]) -> None:
        for record in _as_json(found):
            (self.letters if record["type"] == "dead_letter" else self.decisions).append(record)


class Pipeline:
    """Runs monitors in memory, and gives the records of every other host as dicts.

    `config` is the path of a TOML file, or the same tables as a dict. Raises ConfigError if it cannot work.

    Examples
    --------
    >>> errors = {"kind": "mean", "key": "service", "value": "status >= 500", "reject_above": 0.02}
    >>> pipeline = Pipeline({"monitors": {"errors": errors}})
    >>> (decision,) = pipeline.feed([{"service": "api", "status": status} for status in [200, 500] * 50])
    >>> decision["type"], decision["key"], pipeline.results()[0]["n"]
    ('rejection', {'service': 'api'}, 100)
    """

    def __init__(self, config: Configuration) -> None:
        self._config = (
            build_config(plain(dict(config))) if isinstance(config, Mapping) else load_config(config)
        )
        self._config.require_times("a `Pipeline`")
        self._collector, self._ended = _Collector(), False
        self._unseen = self._config.required if self._config.sources else []
        self._lint = ConditionLint(self._config, self._config.paths if self._config.sources else ())
        self._run = Run(self._config, Saved(), [self._collector])

    def feed(self, events: Any, *, source: str | None = None) -> list[Record]:
        """Take dicts, or a pandas, polars or Arrow table, and return the decisions that they led to.

        `source` is the value of their field `$source`.
        """
        if self._ended:
            self._config.require_windows("more events after `finish`")
        # The exposures and outcomes of a unit may come in different tables.
        optional = self._config.paths if self._config.sources else ()
        for block in read_table(events, self._run.config, optional, source):
            self._unseen = [each for each in self._unseen if not any(_has(block, path) for path in each)]
            self._lint.watch(block.events, block.names)
            self._run.apply(self._run.route(block, None), block.source)
        if self._lint.settled:
            self._warn()
        return self._take_decisions()

    def finish(self, until: str | datetime | date | float | None = None) -> list[Record]:
        """Say that the input has ended, as at the end of a file, and return the last decisions.

        `until` declares it complete up to that time, which closes the windows that end by then.
        """
        self._run.finish(None if until is None else parse_until(until, self._config))
        self._ended = True
        if self._run.events and self._unseen:
            warnings.warn(f"no event has had a field {' or '.join(self._unseen[0])}", stacklevel=2)
        self._warn()
        return self._take_decisions()

    def results(self, *, flat: bool = False) -> list[Record]:
        """The latest update of every key, and the scorecards.

        With `flat` they are rows of a table, as for `pandas.DataFrame`. A scorecard has one for each metric.
        """
        updates = _as_json(self._run.fold.results())
        return [row for update in updates for row in _flat_rows(update)] if flat else updates

    def dead_letters(self) -> list[Record]:
        """The events that were refused since the last call."""
        letters, self._collector.letters = self._collector.letters, []
        return letters

    def to_bytes(self) -> bytes:
        """The state, in the form of `stopwise run --state`, which every later release can load."""
        self._config.require_windows("`to_bytes`")
        return self._run.store().dump()

    @classmethod
    def from_bytes(cls, config: Configuration, data: bytes) -> Self:
        """Resume what `to_bytes` saved. Raises StateError if it is damaged, or has other settings.

        Limits and `alpha` may differ. The next `feed` or `finish` then returns what they decide at once.
        """
        pipeline = cls(config)
        pipeline._run = Run(pipeline._config, Saved.load(data), [pipeline._collector])
        pipeline._run.start()
        pipeline._unseen = []
        return pipeline

    def _warn(self) -> None:
        for remark in self._lint.take():
            warnings.warn(remark, stacklevel=3)

    def _take_decisions(self) -> list[Record]:
        decisions, self._collector.decisions = self._collector.decisions, []
        return decisions


def _flat_rows(record: Record) -> list[Record]:
    if record["type"] != "scorecard":
        return [records.flatten(record)]
    return _as_json(flat_rows(*typed([record]).cards))


def _has(block: Block, path: str) -> bool:
    return path in (block.paths or ()) or not block.events.own(path).absent.all()


def _as_json(found: Iterable[Record]) -> list[Record]:
    """With None for unknown numbers and no types of numpy, as a reader of the other hosts gets them."""
    return msgspec.json.decode(records.encode(list(found)), type=list[Record])
