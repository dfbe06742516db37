"""Some consecutive events of one file, whatever its format."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from stopwise.operators.core import Ints, as_text
from stopwise.pipeline.columns.column import Column, Failed, NestedColumn, descend
from stopwise.pipeline.columns.events import Events
from stopwise.pipeline.columns.nested import flattened
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.config.paths import split_path
from stopwise.pipeline.formats.files.prefixes import PREFIX
from stopwise.pipeline.formats.json.decoder import write_exactly

ROWS = 1 << 16  # of a table, in one block


class Block:
    """Event i is at `places[i]` in the file, counted from 1 in `unit`s."""

    unit = "line"
    paths: Collection[str] | None = None  # of a table, the columns that are read, by their configured names

    def __init__(self, events: Events, places: Ints) -> None:
        self.events, self.places = events, places

    def configured(self, config: Config, source: str | Sequence[str] | None) -> Self:
        self.events.configure(config, source)
        return self

    def original(self, i: int) -> bytes | None:
        raise NotImplementedError

    def source(self, i: int) -> dict[str, Any]:
        """Where event i is, for its dead letter."""
        return {self.unit: int(self.places[i])}

    def names(self) -> list[str]:
        """The fields that the first events have, also those that nothing reads."""
        return field_names(map(self.original, range(min(self.events.size, 100))))

    def last(self) -> int | None:
        """The last place that holds an event that could be decoded."""
        empty = {*self.events.skipped, *self.events.faults}
        return next((i for i in reversed(range(self.events.size)) if i not in empty), None)

    def as_json(self, limit: int | None = None) -> list[bytes]:
        """Each event as a Kafka value that the monitors read as they read this block."""
        skipped, broken = set(self.events.skipped), self.events.faults  # these are refused there too
        places = (i for i in range(self.events.size)[:limit] if i not in skipped)
        return [self.original(i) or b"" if i in broken else self._as_json(i) for i in places]

    def _as_json(self, i: int) -> bytes:
        return self.original(i) or b""

    def include(self, wanted: Callable[[str], bool]) -> None:
        """Have `as_json` give these fields too, as text, if it would leave out those that nothing reads."""


def field_names(originals: Iterable[bytes | None]) -> list[str]:
    names: dict[str, None] = {}
    for original in originals:
        with suppress(ValueError, RecursionError):
            event = json.loads(PREFIX.sub(b"", original or b"{}", count=1))
            names |= dict.fromkeys(name for name, _ in flattened(event))
    return list(names)


class TableEvents(Events):
    """A path that is no column of the table leads into the JSON of one."""

    def _find(self, path: str) -> Column:
        head, rest = split_path(path)
        return NestedColumn(descend(self.own(head).values, rest)) if rest else super()._find(path)


class TableBlock(Block):
    unit = "row"

    def __init__(self, size: int, columns: Mapping[str, Column | None], first: int, names: list[str]) -> None:
        self._names = names
        self._included: dict[str, list[Any]] = {}
        self._columns = {path: column for path, column in columns.items() if column}
        self.paths = list(self._columns)
        super().__init__(TableEvents(size, self._columns), np.arange(first, first + size))

    def names(self) -> list[str]:
        return self._names

    def row(self, i: int) -> dict[str, Any]:
        row = {path: column.values[i] for path, column in self._columns.items()}
        # An empty list is refused wherever it is read, as the failure is.
        return {path: [] if isinstance(value, Failed) else value for path, value in row.items()}

    def original(self, i: int) -> bytes:
        return write_exactly(self.row(i))

    def include(self, wanted: Callable[[str], bool]) -> None:
        self._included = self.events.unread(np.arange(self.events.size), wanted)

    def _as_json(self, i: int) -> bytes:
        others = {name: as_text(values[i]) for name, values in self._included.items()}
        return write_exactly(others | self.row(i))
