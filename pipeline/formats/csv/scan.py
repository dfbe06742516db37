"""The cells of a table as spans of its text, found in compiled code."""

import csv
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from stopwise.operators.core import Ints, kernel
from stopwise.pipeline.columns.column import Mask
from stopwise.pipeline.columns.spans import Bytes, Spans

_QUOTE, _SPACE, _DELETE = b'" \x7f'
_LOWER = 32  # the bit that makes a letter small
LEADING = -1  # the place of a further column, which has each row's first cell that is not empty


class CellSpans(Sequence[str]):
    """None of them holds a line break. Bytes that are not UTF-8 are kept, as surrogates."""

    def __init__(self, spans: Spans) -> None:
        self.spans = spans

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, chosen: Any) -> Any:
        found = self.spans[chosen]
        return CellSpans(found) if isinstance(found, Spans) else found.decode(errors="surrogateescape")

    def __iter__(self) -> Iterator[str]:
        return iter(self.text.split("\n") if self.spans else ())

    @cached_property
    def text(self) -> str:
        """One on each line."""
        return self.spans.joined(b"\n").decode(errors="surrogateescape")

    def factorise(self) -> tuple[Ints, "CellSpans"]:
        codes, distinct = self.spans.factorise()
        return codes, CellSpans(distinct)

    @cached_property
    def bare(self) -> Mask:
        """The cells that surely have nothing to strip, since they start and end in visible ASCII."""
        data, starts, ends = self.spans.arrays
        bare: Mask = starts < ends
        for edge in data.take(starts, mode="clip"), data.take(ends - 1, mode="clip"):
            bare &= (edge > _SPACE) & (edge < _DELETE) & (edge != _QUOTE)
        return bare

    def resembling(self, words: Collection[str]) -> Mask:
        """The cells that may be empty or one of these words, but for spaces and case."""
        firsts, found = self.spans.arrays[0].take(self.spans.starts, mode="clip") | _LOWER, ~self.bare
        for word in filter(None, (word.encode(errors="surrogateescape") for word in words)):
            found |= (self.spans.lengths == len(word)) & (firsts == word[0] | _LOWER)
        return found

    def with_edge(self, starts: Collection[bytes], ends: Collection[bytes]) -> Mask:
        """The cells that may start or end in one of these sets of three letters, in any case."""
        data, firsts, lasts = self.spans.arrays
        found = np.zeros(len(firsts), np.bool_)
        for places, words in (firsts, starts), (lasts - 3, ends):
            letters = np.zeros(256, np.bool_)
            letters[[word[0] for word in words]] = True
            near = np.flatnonzero(letters.take(data.take(places, mode="clip") | _LOWER))
            a, b, c = (data.take(places[near] + k, mode="clip") | _LOWER for k in range(3))
            for x, y, z in words:
                found[near[(a == x) & (b == y) & (c == z)]] = True
        return found


def split_rows(
    lines: Spans, delimiter: str, width: int, places: Collection[int]
) -> dict[int, CellSpans] | None:
    """The columns at these places, and LEADING. None unless each line is plainly a row of `width` cells."""
    if not delimiter.isascii() or delimiter in ' "' or lines.lengths.max() > csv.field_size_limit():
        return None
    slots = np.full(width, -1)
    slots[list(places)] = range(len(places))
    starts, ends = np.empty((2, len(places) + 1, len(lines)), np.int64)
    if not _split(*lines.arrays, ord(delimiter), slots, starts, ends):
        return None
    columns = (CellSpans(Spans(lines.data, *edges)) for edges in zip(starts, ends, strict=True))
    return dict(zip([*places, LEADING], columns, strict=True))


@kernel
def _split(data: Bytes, firsts: Ints, lasts: Ints, mark: int, slots: Ints, starts: Ints, ends: Ints) -> bool:
    """As Python's strict reader does when it skips initial spaces. No byte at or past `last` is read."""
    for i in range(len(firsts)):
        at, last, leads = firsts[i], lasts[i], True
        if at >= last:
            return False
        for place in range(len(slots)):
            slot = slots[place]
            if at > last:
                return False
            while at < last and data[np.uint64(at)] == _SPACE:
                at += 1
            if at < last and data[np.uint64(at)] == _QUOTE:
                start = at = at + 1
                while True:
                    while at < last and data[np.uint64(at)] != _QUOTE:
                        at += 1
                    if slot >= 0 or at + 1 >= last or data[at + 1] != _QUOTE:
                        break
                    at += 2  # a doubled quote, which no span could make single
                end, at = at, at + 1
                if at > last or (at < last and data[np.uint64(at)] != mark):
                    return False
            else:
                start = at
                while at < last and data[np.uint64(at)] != mark:
                    at += 1
                end = at
            if slot >= 0:
                starts[slot, i], ends[slot, i] = start, end
            if leads:
                starts[len(starts) - 1, i], ends[len(ends) - 1, i], leads = start, end, start == end
            at += 1
        if at <= last:
            return False
    return True
