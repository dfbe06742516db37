"""Rows of figures with names and notes, fitted to a width."""

from collections.abc import Iterator
from typing import NamedTuple

from rich.cells import cell_len, chop_cells

from stopwise.pipeline.views.terminal.text import wrap


class Row(NamedTuple):
    name: str
    numbers: list[str]
    interval: str = ""
    status: str = ""
    when: str = ""  # the rest of the status, such as " above at n=40"
    notes: tuple[str, ...] = ()
    date: str = ""  # of the decision that the status names
    closing: tuple[str, ...] = ()  # notes on the whole key, after the last of its several rows


def lay_out(head: Row, rows: list[Row], width: int) -> Iterator[str]:
    """Numbers are never cut. To make room, the rest of a status moves below its row, and then names above."""
    rows = [head, *rows]
    sizes = [max(map(len, column)) for column in zip(*(row.numbers for row in rows), strict=True)]
    interval_size, status_size = max(len(r.interval) for r in rows), max(cell_len(r.status) for r in rows)
    figures = ["".join(f"  {x:>{size}}" for x, size in zip(row.numbers, sizes, strict=True)) for row in rows]
    if interval_size:
        figures = [
            f"{text}  {row.interval:<{interval_size}}" for text, row in zip(figures, rows, strict=True)
        ]
    longest = max(cell_len(row.name) for row in rows)
    room = width - 2 - len(figures[0]) - 2 - status_size
    inline = room >= 0  # whether the status fits at all
    whole = longest + max(cell_len(row.status + row.when) for row in rows) - status_size <= room
    room = min(longest, max(room if inline else room + status_size + 2, 0))
    apart = sum(cell_len(row.name) > room for row in rows) * 4 > len(rows)  # a mix of both is hard to read
    if apart:
        room = min(room, cell_len(head.name))
    for row, text in zip(rows, figures, strict=True):
        fits = cell_len(row.name) <= room and (row is head or not apart)
        if not fits:
            yield from (f"  {piece}" for piece in chop_cells(row.name, width - 2))
        name = row.name + " " * (room - cell_len(row.name)) if fits else " " * room
        status = f"  {row.status}{row.when if whole else ''}" if inline else ""
        yield f"  {name}{text}{status}".rstrip()
        decision = [f"decided on {row.date}"] if row.date else []
        if row is not head and row.status and not whole and (row.when or not inline):
            decision = [row.status + row.when + (f", on {row.date}" if row.date else "")]
        for note in (*decision, *row.notes):
            yield from wrap(note, "      ", "  ")
        for note in row.closing:
            yield from wrap(note, "  ", "    ")
