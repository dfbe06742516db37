"""Dead letters by cause, each with its first example."""

from collections.abc import Iterator
from typing import Any

from stopwise.pipeline.views.terminal.text import shorten, wrap
from stopwise.pipeline.views.wording.letters import Letters
from stopwise.pipeline.views.wording.numbers import count


def letter_lines(letters: Letters) -> Iterator[str]:
    yield f"Not counted: {count(letters.counts.total(), 'dead letter')}"
    for heading, example in letters.causes():
        yield from wrap(heading, "  ", "  ")
        if example:
            yield from wrap(letter_text(example), "      ")


def letter_text(letter: dict[str, Any]) -> str:
    return f"{_place(letter['source'])}: {shorten(letter['detail'], 200)}"


def _place(source: dict[str, Any]) -> str:
    name = (
        "standard input"
        if source.get("file") == "-"
        else source.get("file", source.get("topic", source.get("source", "")))
    )
    units = (f"{unit} {source[unit]}" for unit in ("line", "row", "offset", "item") if unit in source)
    return " ".join([shorten(str(name), 60), *units])
