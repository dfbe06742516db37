"""Rows of totals among a table's rows, as a spreadsheet puts them below each group."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import islice

import numpy as np

from stopwise.pipeline.columns.cells import parse_number
from stopwise.pipeline.formats.csv.amounts import bare_number
from stopwise.pipeline.formats.csv.events import whole
from stopwise.pipeline.formats.csv.scan import CellSpans

_WORD = r"(?:grand |sub-? ?)?totals?|sum|(?:zwischen|gesamt)?summe|gesamt|average"
_LABEL = re.compile(rf"(?:{_WORD}):?|(?:sub-? ?)?total\b.*|.* (?:sub-? ?)?total:?", re.IGNORECASE)
_CERTAIN = re.compile(r"(?:.* )?(?:grand |sub-? ?)total\b.*|zwischensumme:?", re.IGNORECASE)
# Quick tests, which every label passes.
_PARTS = ("total", "sum", "gesamt", "average")
_STARTS, _ENDS = (b"tot", b"sub", b"sum", b"zwi", b"ges", b"ave"), (b"tal", b"als", b"al:", b"al ", b"ls:")
_NEIGHBOURS, _FEWEST_NEIGHBOURS = 20, 2  # rows above, with which its cells are compared
_MOST_NAMES = 10_000


def leading_cells(rows: Sequence[Sequence[str]]) -> list[str]:
    """Each row's first cell that is not empty."""
    return [row[0] or next(filter(None, row), "") for row in rows]


class Totals:
    """A label is not enough, since a firm may be called Total. The row must also look or add up like one.

    `read` has the places of the columns that are read. `apart` says of a place and a label whether such a row
    would be a key of its own, or was asked for by name. It then stays even if it adds up.
    """

    def __init__(self, read: Collection[int], apart: Callable[[int, str], bool]) -> None:
        self._read, self._apart = read, apart
        self._names: set[str] = set()  # labels that an ordinary row has had

    def labelled(self, cells: Sequence[str]) -> list[int]:
        """Which of the rows with these first cells have a label."""
        places: Sequence[int] = range(len(cells))
        if isinstance(cells, CellSpans):
            chosen = np.flatnonzero(cells.with_edge(_STARTS, _ENDS))
            cells, places = cells[chosen], chosen.tolist()
        if not any(map(whole(cells).lower().__contains__, _PARTS)):
            return []
        labels = {cell for cell in set(cells) if self._is_label(cell.strip())}
        return [i for i, cell in zip(places, cells, strict=True) if cell in labels] if labels else []

    def _is_label(self, text: str) -> bool:
        return text not in self._names and bool(_LABEL.fullmatch(text))

    def _place_of_label(self, row: Sequence[str]) -> int | None:
        """That of its first cell that is not blank."""
        place = next((i for i, cell in enumerate(row) if cell.strip()), None)
        return place if place is not None and self._is_label(row[place].strip()) else None

    def is_total(self, row: Sequence[str], above: Iterable[Sequence[str]], whole: bool, decimal: str) -> bool:
        """`above` goes up from the row, and reaches the header if `whole`."""
        if (place := self._place_of_label(row)) is None:
            return False
        label = row[place].strip()
        rows = (each for each in above if len(each) == len(row) and "".join(each).strip())
        nearest = list(islice(rows, _NEIGHBOURS))
        ordinary = [each for each in nearest if self._place_of_label(each) is None]
        if _CERTAIN.fullmatch(label) or _looks_unlike(row, place, ordinary):
            return True
        if not self._apart(place, label) and self._adds_up(row, [*nearest, *rows], whole, decimal):
            return True
        if len(self._names) < _MOST_NAMES:
            self._names.add(label)
        return False

    def _adds_up(self, row: Sequence[str], above: list[Sequence[str]], whole: bool, decimal: str) -> bool:
        """Whether its numbers are the sums or means of the rows since the last total, or of all rows."""
        totals = {i: number for i in self._read if (number := _number(row[i], decimal)) is not None}
        labelled = [self._place_of_label(each) is not None for each in above]
        group = above[: labelled.index(True)] if any(labelled) else above
        everything = [each for each, skip in zip(above, labelled, strict=True) if not skip]
        for rows, more in (group, not (whole or any(labelled))), (everything, not whole):
            parts = {i: [_number(each[i], decimal) or 0.0 for each in rows] for i in totals}
            if rows and any(totals.values()) and all(_sums(totals[i], parts[i], more) for i in totals):
                return True
        return False


def _looks_unlike(row: Sequence[str], place: int, above: list[Sequence[str]]) -> bool:
    """Whether its label stands among dates or numbers, or it lacks a name that all those rows have."""
    if len(above) < _FEWEST_NEIGHBOURS:
        return False
    if all(each[place].strip()[:1].isdigit() for each in above):
        return True
    blanks = (i for i, cell in enumerate(row) if not cell.strip())
    return any(all(each[i].strip() and _number(each[i], ".") is None for each in above) for i in blanks)


def _number(cell: str, decimal: str) -> float | None:
    return parse_number(bare_number(cell.strip()), decimal)


def _sums(total: float, parts: list[float], more: bool) -> bool:
    """If there are `more` parts, which are out of reach, no ordinary value would be as large as these."""
    whole = math.fsum(parts)
    slack = 0.005 * (len(parts) if any(part % 1 for part in parts) else 1)  # each was rounded to cents
    if more:
        return total >= whole - slack > 2 * max(parts)
    return abs(total - whole) <= slack or (len(parts) > 1 and abs(total - whole / len(parts)) <= 0.005)
