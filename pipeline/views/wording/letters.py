"""Dead letters, counted by cause."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from stopwise.pipeline.stages.records import Record
from stopwise.pipeline.views.wording.numbers import count

_MOST_CAUSES = 12


class Cause(NamedTuple):
    heading: str
    example: Record | None  # its first letter


class Letters:
    def __init__(self) -> None:
        self.counts: Counter[tuple[str | None, str]] = Counter()  # by monitor and reason
        self._examples: dict[tuple[str | None, str], Record] = {}

    def add(self, found: list[Record]) -> None:
        for record in found:
            if record["type"] == "dead_letter":
                cause = record["monitor"], record["reason"]
                self.counts[cause] += 1
                self._examples.setdefault(cause, record)

    def causes(self) -> Iterator[Cause]:
        """The commonest first."""
        for (monitor, reason), number in self.counts.most_common(_MOST_CAUSES):
            yield Cause(
                f"{number:,} {reason} in {monitor or 'all monitors'}", self._examples.get((monitor, reason))
            )
        if len(self.counts) > _MOST_CAUSES:
            yield Cause(f"and {count(len(self.counts) - _MOST_CAUSES, 'rarer cause')}", None)
