"""The fields that name a user or an account, which route can read even where no monitor does."""

import re
from collections import defaultdict
from functools import cached_property, lru_cache

from stopwise.operators.core import Ints, as_text
from stopwise.pipeline.columns.events import Events

_WHO = (
    "user|visitor|customer|client|session|device|account|member|player|anonymous|distinct|cookie"
    "|org|organi[sz]ation|tenant|team|company|workspace|household"
)
_ID = re.compile(rf"(.*[_. $-])?(({_WHO})([_. -]?(id|uuid|key|ip))?|uid|ip)", re.IGNORECASE)
_LONGEST = 200  # characters of a field's name, and of an id
MOST_FIELDS = 6
_SHORTEST_PAUSE, _LONGEST_PAUSE = 5000, 1_000_000  # draws


@lru_cache(4096)
def names_an_id(name: str) -> bool:
    return len(name) <= _LONGEST and name.isprintable() and bool(_ID.fullmatch(name))


def next_look(draws: int) -> int:
    """Reading whole events is slow, so ids are sought again only when the draws have grown by half."""
    return draws + min(max(draws // 2, _SHORTEST_PAUSE), _LONGEST_PAUSE)


class Ids:
    """The ids of the events at some positions, which are read together once any is needed."""

    def __init__(self, events: Events, positions: Ints) -> None:
        self._events, self._positions = events, positions

    @cached_property
    def _by_position(self) -> dict[int, list[tuple[str, str]]]:
        found = defaultdict(list)
        for name, values in sorted(self._events.unread(self._positions, names_an_id).items()):
            for position, value in zip(self._positions.tolist(), values, strict=True):
                if text := (as_text(value) or "").strip():
                    found[position].append((name, text[:_LONGEST]))
        return found

    def at(self, position: int) -> list[tuple[str, str]]:
        """Each as its field and its text."""
        return self._by_position[position]
