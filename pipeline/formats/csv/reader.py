"""CSV as people save it: any common delimiter, either decimal mark, a title, blank rows."""

import csv
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from inspect import GEN_CLOSED, getgeneratorstate
from itertools import chain, compress, islice, repeat, takewhile
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np

from stopwise.operators.core import Fault, Ints
from stopwise.pipeline.columns.cells import Use, parse_number, uses
from stopwise.pipeline.columns.errors import InputError
from stopwise.pipeline.columns.spans import Spans
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.formats.csv import ending, totals
from stopwise.pipeline.formats.csv.amounts import Currencies
from stopwise.pipeline.formats.csv.events import (
    SET_ENCODING,
    CellEvents,
    decoded,
    rows_as_dicts,
    valid,
    whole,
)
from stopwise.pipeline.formats.csv.scan import LEADING, CellSpans, split_rows
from stopwise.pipeline.formats.files.block import Block
from stopwise.pipeline.formats.files.names import Wanted, find_columns, fold_name
from stopwise.pipeline.formats.files.source import Lines, Unended
from stopwise.pipeline.formats.json.decoder import LARGEST_EVENT, TOO_LARGE

LONGEST_TITLE = 50  # lines above a header

_DELIMITERS = ",;\t|"
_write = msgspec.json.Encoder().encode
_RECENT = 1000  # lines, with which the last ones are compared
_CUT = Fault(
    "broken_csv",
    "the file seems to end in the middle of this row's last cell; if the row is whole, add a line end",
)
_FEWEST_ROWS = 10  # among which one at least would fill the last column


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


class Header:
    """One line taken as the header, split by the delimiter that finds the most of the wanted columns."""

    def __init__(self, line: bytes, config: Config, wanted: Wanted) -> None:
        self.line, self.wanted = decoded(line), wanted
        options = []
        for delimiter in config.input.delimiter or _DELIMITERS:
            names = _cells(self.line, delimiter)
            found = find_columns(wanted.paths, names)
            options.append(((sum(map(bool, found.values())), len(names)), delimiter, names, found))
        self.score, self.delimiter, self.names, self.found = max(options, key=itemgetter(0))
        self.complete = not wanted.lacking(self.found, excuse=False)


class CsvReader:
    """Reads the lines below one header."""

    def __init__(self, header: Header, config: Config, decimal: str | None = None) -> None:
        if not header.complete and valid(header.line) != header.line and not "".join(config.paths).isascii():
            raise InputError(f"its header is not UTF-8 text. {SET_ENCODING}")
        self.header = header
        self.columns = header.wanted.require(header.found, header.names)
        read = set(self.columns.values())
        self.unread = [
            (i, valid(name.strip())) for i, name in enumerate(header.names) if name.strip() and i not in read
        ]
        self.uses = defaultdict(Use, uses(config))
        self.decimal: str | None = config.input.decimal or decimal
        self._folded = list(map(fold_name, header.names))
        # Some programs leave out empty cells at the end of a row, which is harmless past our columns.
        self._needed = [i for path, i in self.columns.items() if path not in header.wanted.spare]
        self._least = max(self._needed, default=0) + 1
        self._named = max((i + 1 for i, name in enumerate(self._folded) if name), default=1)
        self._widest, self._rows = 0, 0  # so far
        self._recent: deque[bytes] = deque(maxlen=_RECENT)
        self.currencies = Currencies()
        self._lines = 0  # so far
        self._keys = {path for path in self.columns if all(path in reader.key for reader in config.readers)}
        self._totals = totals.Totals(set(self.columns.values()), self._stands_apart)

    def _stands_apart(self, place: int, label: str) -> bool:
        paths = (path for path, i in self.columns.items() if i == place)
        return any(path in self._keys or label in self.uses[path].constants for path in paths)

    def blocks(self, groups: Lines, first: int, whole_file: bool) -> Iterator["CsvBlock"]:
        """`first` is the number of the first line. An error at a stream's end would lose its events."""
        held: Sequence[bytes] = []
        unended = False
        for group in groups:
            held = [*held, *group] if held else group
            if unended := isinstance(group, Unended):
                self._least = self._named
            elif body := ending.footer_start(held, self.header.delimiter):  # totals wait for what follows
                block, used = self._block(held[:body], first)
                self._recent.extend(held[max(0, used - _RECENT) : used])
                held, first, self._lines = held[used:], first + used, self._lines + used
                if used:
                    yield block
        if held:
            yield self._last_block(list(held), first, unended)
        if whole_file and self._rows >= _FEWEST_ROWS and 0 < self._widest < self._named:
            raise InputError(
                f"its header has {self._named} names, but no row has more than {self._widest} cells, so the "
                f"columns may be shifted. Mend the header, {valid(self.header.line)[:200]!r}"
            )

    def _block(self, lines: Sequence[bytes], first: int) -> tuple["CsvBlock", int]:
        """Also gives the number of lines used: a row whose quote is still open waits for more."""
        width = len(self.header.names)
        if isinstance(lines, Spans) and (
            cells := split_rows(lines, self.header.delimiter, width, {*self.columns.values()} or {0})
        ):
            self._widest = width
            events = CsvEvents(self, _Rows(lines, self.header.delimiter), {}, cells)
            return self._checked(CsvBlock(events, lines, np.arange(len(lines) + 1), first)), len(lines)
        texts = decoded(b"\n".join(lines)).split("\n")
        rows: list[list[str]] = []
        with suppress(csv.Error):
            rows = list(self._reader(texts))
        faults: dict[int, Fault] = {}
        if len(rows) == len(lines) and set(map(len, rows)) == {width}:
            starts = np.arange(len(lines) + 1)
            self._widest = width
        else:
            rows, starts = self._rows_one_by_one(texts, False, faults)
        return self._checked(CsvBlock(CsvEvents(self, rows, faults), lines, starts, first)), int(starts[-1])

    def _last_block(self, lines: list[bytes], first: int, unended: bool) -> "CsvBlock":
        """A footer becomes blank rows, unless other rows have its label too, as for a firm called Total."""
        faults: dict[int, Fault] = {}
        rows, starts = self._rows_one_by_one(list(map(decoded, lines)), True, faults)
        footer = ending.footer_start(lines, self.header.delimiter)
        labels = Counter(map(ending.totals_label, [*self._recent, *lines]))
        repeated = any(labels[label] > 1 for label in map(ending.totals_label, lines[footer:]) if label)
        end = len(rows) if repeated else int(np.searchsorted(starts, footer))
        if unended and end == len(rows) and end - 1 not in faults and self._is_cut(lines[-1], rows[-1]):
            faults[end - 1], rows[-1] = _CUT, [""] * len(rows[-1])
        rows[end:] = [[""] * len(row) for row in rows[end:]]
        faults = {i: fault for i, fault in faults.items() if i < end}
        block = CsvBlock(CsvEvents(self, rows, faults), lines, starts, first)
        block.footer = int(block.places[end]) if end < len(rows) else None
        return self._checked(block)

    def _is_cut(self, line: bytes, row: list[str]) -> bool:
        """A cut matters only if the last column is read, and a closing quote shows that there is none."""
        last = len(row) - 1
        if last not in self._needed or line.rstrip().endswith(b'"') or not "".join(row).strip():
            return False
        above = (_cells(decoded(each), self.header.delimiter) for each in self._recent)
        cells = [each[last].strip() for each in above if len(each) == len(row) and each != self.header.names]
        return ending.looks_cut(row[last].strip(), cells)

    def separate_rows(self, lines: list[bytes]) -> "CsvBlock":
        """Rows that were not neighbours, numbered from 0. Each may have line breaks in it."""
        rows, faults = [], dict[int, Fault]()
        for i, line in enumerate(lines):
            own: dict[int, Fault] = {}
            rows.append(self._rows_one_by_one([decoded(line)], True, own)[0][0])
            if 0 in own:
                faults[i] = own[0]
        block = CsvBlock(CsvEvents(self, rows, faults), lines, np.arange(len(lines) + 1), 0)
        return self._checked(block, in_order=False)

    def _checked(self, block: "CsvBlock", in_order: bool = True) -> "CsvBlock":
        events = block.table
        events.skipped = [i for i in self._empty(events) if i not in events.faults]
        if in_order and (found := self._rows_of_totals(block)):
            events.skipped, block.totals = sorted({*events.skipped, *found}), block.places[found].tolist()
        for path in self.columns:
            use = self.uses[path]
            if use.number or any(type(constant) in (int, float) for constant in use.constants):
                events.cells[path] = self.currencies.plain(path, events.cells[path], block.places)
        self._settle_decimal(block)
        events.decimal = self.decimal or "."
        return block

    def _rows_of_totals(self, block: "CsvBlock") -> list[int]:
        rows, found = block.table.rows, []
        leading = block.table.by_place.get(LEADING) or totals.leading_cells(rows)
        for i in self._totals.labelled(leading):
            earlier = (_cells(decoded(line), self.header.delimiter) for line in reversed(self._recent))
            above = islice(chain(map(rows.__getitem__, range(i - 1, -1, -1)), earlier), _RECENT)
            below_header = takewhile(lambda row: list(map(fold_name, row)) != self._folded, above)
            if self._totals.is_total(rows[i], below_header, self._lines + i <= _RECENT, self.decimal or "."):
                found.append(i)
        return found

    def _reader(self, texts: Any) -> Any:
        return csv.reader(texts, delimiter=self.header.delimiter, skipinitialspace=True, strict=True)

    def _rows_one_by_one(
        self, texts: list[str], last: bool, faults: dict[int, Fault]
    ) -> tuple[list[list[str]], Ints]:
        """A broken row costs its first line only, so that a stray quote cannot swallow the rows below."""
        rows: list[list[str]] = []
        starts, width = [0], len(self.header.names)
        while (start := starts[-1]) < len(texts):
            rest = (texts[i] + "\n" for i in range(start, len(texts)))
            reader = self._reader(rest)
            problem = None
            try:
                row = next(reader)
            except csv.Error:
                if not last and getgeneratorstate(rest) == GEN_CLOSED:  # it ran out of lines inside a quote
                    break
                row = _cells(texts[start], self.header.delimiter)
                if row == [texts[start]] and len(texts[start]) > csv.field_size_limit():
                    problem = f"a cell is over the limit of {csv.field_size_limit():,} characters"
                elif reader.line_num > 1 or texts[start].count('"') % 2:
                    problem = "a quote is not closed"
            if not problem and "".join(row[width:] if len(row) >= self._least else row).strip():
                problem = (
                    f"the row has {len(row)} {'cell' if len(row) == 1 else 'cells'}, and the header {width}"
                )
            if problem:
                faults[len(rows)], row = Fault("broken_csv", problem), []
            elif any(row):
                self._widest, self._rows = max(self._widest, len(row)), self._rows + 1
            rows.append(row[:width] + [""] * (width - len(row)))
            starts.append(start + (1 if problem else reader.line_num))
        return rows, np.array(starts)

    def _empty(self, events: "CsvEvents") -> list[int]:
        """Blank rows, and the header again where files were joined."""
        column = next(iter(self.columns.values()), 0)
        cells, name = events.by_place[column], self.header.names[column]
        places: Sequence[int] = range(len(cells))
        if isinstance(cells, CellSpans):
            chosen = np.flatnonzero(cells.resembling([name.strip()]))
            cells, places = cells[chosen], chosen.tolist()
        distinct = set(cells)
        bare = map(str.strip, map(str.strip, distinct), repeat('\ufeff"'))
        suspects = set(compress(distinct, map({"", name.strip()}.__contains__, bare)))
        found = [i for i, cell in zip(places, cells, strict=True) if cell in suspects] if suspects else []
        rows = ((i, events.rows[i]) for i in found)
        return [i for i, row in rows if not "".join(row).strip() or list(map(fold_name, row)) == self._folded]

    def _settle_decimal(self, block: "CsvBlock") -> None:
        """The first number that can be read in only one way gives the file's decimal mark."""
        if self.decimal:
            return
        doubtful = None
        paths = [path for path in self.columns if self.uses[path].number]
        marked = [path for path in paths if any(map(whole(block.table.cells[path]).__contains__, ".,"))]
        cells = ((path, i, cell.strip()) for path in marked for i, cell in enumerate(block.table.cells[path]))
        for path, i, cell in cells:
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if (point is None) != (comma is None):
                self.decimal = "," if point is None else "."
                return
            # 1.234 may be a thousand and more among semicolons, or as a sum of money.
            if point != comma and ("," in cell or self.header.delimiter == ";" or path in self.currencies):
                doubtful = doubtful or (
                    f"line {block.places[i]}: {path} is {cell!r}, which could be {point:g} or {comma:g}. "
                    'Name the decimal mark under [input]: decimal = "." or decimal = ","'
                )
            elif point != comma:
                self.decimal = "."
                return
        if doubtful:
            raise InputError(doubtful)


class _Rows(Sequence[list[str]]):
    """Sound lines, each split only when it is asked for."""

    def __init__(self, lines: Spans, delimiter: str) -> None:
        self._lines, self._delimiter = lines, delimiter

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, chosen: Any) -> Any:
        if isinstance(chosen, slice):
            return _Rows(self._lines[chosen], self._delimiter)
        return _cells(decoded(self._lines[chosen]), self._delimiter)


class CsvEvents(CellEvents):
    """`by_place` has the columns that are read, or else the first."""

    def __init__(
        self,
        reader: CsvReader,
        rows: Sequence[list[str]],
        faults: dict[int, Fault],
        by_place: Mapping[int, Sequence[str]] | None = None,
    ) -> None:
        self.by_place = by_place or {
            i: list(map(itemgetter(i), rows)) for i in reader.columns.values() or [0]
        }
        cells = {path: self.by_place[i] for path, i in reader.columns.items()}
        super().__init__(len(rows), cells, reader.uses, ".")
        self.reader, self.rows, self.faults = reader, rows, faults
        self.reread = rows_as_dicts(reader.header.names, rows)


class CsvBlock(Block):
    footer: int | None = None  # the line of a row of totals, from which on the file is left out
    totals: Sequence[int] = ()  # the lines of such rows among the others

    def __init__(self, table: CsvEvents, lines: Sequence[bytes], starts: Ints, first: int) -> None:
        super().__init__(table, starts[: table.size] + first)
        self.table, self._lines, self._starts = table, lines, starts
        self.paths = table.reader.columns
        if (lines.lengths.max() if isinstance(lines, Spans) else max(map(len, lines))) > LARGEST_EVENT:
            table.faults |= {
                i: TOO_LARGE for i, at in enumerate(starts[:-1]) if len(lines[at]) > LARGEST_EVENT
            }

    def original(self, i: int) -> bytes:
        return b"\n".join(self._lines[self._starts[i] : self._starts[i + 1]])

    def names(self) -> list[str]:
        return [name.strip() for name in self.table.reader.header.names]

    def source(self, i: int) -> dict[str, Any]:
        """With what it takes to read the row again."""
        reader = self.table.reader
        marks = {"decimal": ","} if reader.decimal == "," else {}
        return super().source(i) | {"header": valid(reader.header.line)} | marks

    def _as_json(self, i: int) -> bytes:
        """Columns that no monitor reads stay text."""
        reader, row = self.table.reader, self.table.rows[i]
        others: dict[str, Any] = {name: valid(row[k]) for k, name in reader.unread}
        try:
            return _write(others | self.table.row(i))
        except UnicodeError:
            return self.original(i)
