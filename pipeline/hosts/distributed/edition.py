"""An edition: the tables, monitors, metrics and experiments that a group runs.

`stopwise apply` makes the next one, and so does a worker that starts with a file which is new to the group.
It holds nothing of [kafka], [http] or [notify], and of [input] only digests.
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import msgspec

from stopwise.operators import SettingsError
from stopwise.pipeline.broker import Refused
from stopwise.pipeline.config.input import InputSettings
from stopwise.pipeline.config.load import Compared, Config
from stopwise.pipeline.config.monitor import Monitor, parse_monitor
from stopwise.pipeline.config.portfolio import EXPERIMENTS, Experiments, parse_experiments
from stopwise.pipeline.config.sources import Source, parse_source
from stopwise.pipeline.hosts.distributed.shuffle.notices import Definitions, Table
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import Owner
from stopwise.pipeline.stages.stored import Format

T = TypeVar("T")

# These say how to open a file or reach the registry, and may differ from one machine to the next.
_LOCAL_INPUT = ("encoding", "delimiter", "decimal", "sheet", "registry")


class Edition(msgspec.Struct, dict=True):
    definitions: Definitions = msgspec.field(default_factory=Definitions)
    monitor_tables: dict[Owner, Table] = {}  # every revision that an edition has had
    compared: Compared = {}
    sources_in_force: list[Owner] = []
    monitors_in_force: list[Owner] = []
    applied: list[str] | None = None  # the headings of what the last `apply` left in force
    files: list[str] = []  # the digests of those that the group has taken
    input: dict[str, str] = {}  # a digest of each setting, as the last worker to start had it
    methods: list[str] = []  # those that this worker had installed
    writers: list[str] = []  # a token for each of the latest editions, this one last

    @property
    def number(self) -> int:
        return self.definitions.edition

    @cached_property
    def monitors(self) -> list[Monitor]:
        return [stored_monitor(owner[0], self.monitor_tables[owner]) for owner in self.monitors_in_force]

    @cached_property
    def experiments(self) -> Experiments | None:
        found = stored_experiments(self.definitions.experiments)
        return found if found and found.sources else None

    def source(self, owner: Owner) -> Source | None:
        table = self.definitions.sources.get(owner)
        return None if table is None else stored_source(owner[0], table)

    def binds(self, monitor: Monitor) -> bool:
        """Whether the edition alone decides if it runs, whatever the live workers' files say."""
        shares_table = monitor.source and self.experiments and self.experiments.reads(monitor.source)
        return self.applied is not None or bool(shares_table)

    def with_tables(self, own: Config) -> Config:
        """A file's monitors, with the group's tables. Before the first edition, just the file."""
        return self.config(own, own.monitors) if self.number else own

    def config(self, own: Config, monitors: Iterable[Monitor] | None = None) -> Config:
        """With a worker's `own` settings, and perhaps with other monitors than the edition's."""
        monitors = tuple(self.monitors if monitors is None else monitors)
        read = {(m.source.name, m.source.revision): m.source for m in monitors if m.source}
        revisions = dict(self.sources_in_force) | dict(sorted(read))
        sources = tuple(self.source(owner) or read[owner] for owner in revisions.items())
        config = replace(own, monitors=monitors, sources=sources, experiments=self.experiments)
        fields = own.fields.used_by(filter(None, [*own.input.time_paths, own.input.event_id])).definitions
        # Where two readers mean different things by one name, that of this edition comes first.
        in_force = {*self.sources_in_force, *self.monitors_in_force}
        for reader in sorted(config.readers, key=lambda each: (each.name, each.revision) not in in_force):
            fields |= {name: each for name, each in reader.computed.definitions.items() if name not in fields}
        return replace(config, fields=replace(own.fields, definitions=fields), compared=self.compared)


EDITION = Format(b"SWed\x01", "an edition", Edition, compressed=True)


def _parsed(what: str, parse: Callable[[], T]) -> T:
    try:
        return parse()
    except SettingsError as error:
        raise Refused(f"{what} was stored by a newer stopwise, or is damaged: {error}") from None


def stored_monitor(name: str, table: Table) -> Monitor:
    return _parsed(f"monitor {name}", partial(parse_monitor, name, table))


def stored_source(name: str, table: Table) -> Source:
    return _parsed(name, partial(parse_source, name, table))


def stored_experiments(table: Table | None) -> Experiments | None:
    return None if table is None else _parsed(f"the list of {EXPERIMENTS}", partial(parse_experiments, table))


def digest(value: Any) -> str:
    return hashlib.sha256(msgspec.json.encode(value, order="sorted")).hexdigest()[:16]


def file_digest(config: Config) -> str:
    """Of what a file defines, so that its comments and its [kafka] do not make it new."""
    return digest({each.name: each.table for each in (*config.sources, *config.folded)})


def input_digests(settings: InputSettings) -> dict[str, str]:
    """For the settings that are not at their defaults."""
    given, defaults = msgspec.to_builtins(settings), msgspec.to_builtins(InputSettings())
    return {
        name: digest(value)
        for name, value in given.items()
        if value != defaults[name] and not name.startswith(_LOCAL_INPUT)
    }
