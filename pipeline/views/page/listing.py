"""A list that can be searched, filtered, sorted and paged. Each tab of the page is one."""

import heapq
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

from stopwise.pipeline.views.page.parts import Column, Line, Link, Row, View
from stopwise.pipeline.views.page.scene import Scene

T = TypeVar("T")

PAGE = 50  # rows
_FOREMOST = 4  # rows in the overview


def folded(text: str) -> str:
    """As text is compared in a search."""
    return unicodedata.normalize("NFC", text).casefold()


class Listing(ABC, Generic[T]):
    """It lasts for one request. Only the items that are shown get a row, since wording one is slow."""

    name: ClassVar[str]
    question: ClassVar[str]
    nouns: ClassVar[tuple[str, str]]  # for one item, and for several
    columns: ClassVar[Sequence[Column]]  # the name's, the verdict's, any figure's, and then each cell's
    has_figures: ClassVar[bool] = False

    def __init__(self, scene: Scene) -> None:
        self.scene = scene

    @property
    @abstractmethod
    def present(self) -> bool:
        """Whether there is anything of its kind."""

    @cached_property
    @abstractmethod
    def items(self) -> Sequence[T]: ...

    @abstractmethod
    def order(self, sort: str) -> Callable[[T], Any]:
        """The key for a column's natural order. That of "status" is the default."""

    @abstractmethod
    def text(self, item: T) -> str:
        """What a search looks in, `folded`."""

    @abstractmethod
    def status(self, item: T) -> str:
        """The label by which it can be filtered."""

    def monitor(self, item: T) -> str | None:
        return None

    @abstractmethod
    def row(self, item: T) -> Row: ...

    @abstractmethod
    def answer(self) -> Line:
        """To its question, for all items."""

    def extras(self) -> View:
        """What else its tab shows."""
        return {}

    @property
    def has_one_answer(self) -> bool:
        """Whether its only item's own view says all that it does."""
        return len(self.items) == 1

    def urgent(self) -> int:
        """How many of its items call for action now."""
        return 0

    def open(self, link: Link) -> View | None:
        """All about the item of this link, if there is one."""
        return None

    def brief(self, item: T) -> Row:
        """Its row where there are no columns, and so no cells."""
        return self.row(item)

    def overview(self) -> View:
        """Its part of the overview."""
        return self._summary(self.answer(), self.items)

    def _summary(self, answer: Line, items: Iterable[T]) -> View:
        rows = list(map(self.brief, heapq.nsmallest(_FOREMOST, items, key=self.order("status"))))
        return {"name": self.name, "question": self.question, "answer": answer, "rows": rows}

    def heading(self) -> View:
        return {
            "name": self.name,
            "question": self.question,
            "nouns": self.nouns,
            "answer": self.answer(),
            "columns": self.columns,
            "figures": self.has_figures,
            "size": PAGE,
            **self.extras(),
        }

    def candidates(self, words: Sequence[str]) -> Sequence[T]:
        """The items that have every word."""
        found, text = self.items, self.text
        for word in words:
            found = [item for item in found if word in text(item)]
        return found

    def select(self, address: Mapping[str, str]) -> View:
        """One page of rows. A report does the same in source.js, on what `embedded` gives it."""
        found = self.candidates(list(set(folded(address.get("search", "")).split())))
        if monitor := address.get("in"):
            found = [item for item in found if self.monitor(item) == monitor]
        statuses = Counter(map(self.status, found))
        if status := address.get("status"):
            found = [item for item in found if self.status(item) == status]
        sort, number = address.get("sort", ""), address.get("page", "")
        known = sort.removeprefix("-") in (column.sort for column in self.columns)
        first = heapq.nlargest if known and sort.startswith("-") else heapq.nsmallest
        page = int(number) if number.isascii() and number.isdigit() and len(number) < 10 else 1
        page = max(min(page, -(-len(found) // PAGE)), 1)
        shown = first(page * PAGE, found, key=self.order(sort.removeprefix("-") if known else "status"))
        rows = list(map(self.row, shown[(page - 1) * PAGE :]))
        return {"total": len(found), "page": page, "statuses": statuses, "rows": rows}

    def embedded(self) -> list[View]:
        """Every item, with its place in each column's order."""
        items, places = self.items, range(len(self.items))
        views: list[View] = [
            {
                "row": self.row(item),
                "text": self.text(item),
                "status": self.status(item),
                "in": self.monitor(item),
                "places": {},
            }
            for item in items
        ]
        for column in self.columns:
            keys = list(map(self.order(column.sort), items))
            for place, i in enumerate(sorted(places, key=keys.__getitem__)):
                views[i]["places"][column.sort] = place
        return views
