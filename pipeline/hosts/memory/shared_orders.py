"""The entries that wait for the monitors on raw events. Monitors with the same ones hold one copy."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stopwise.operators import StateError
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.order import Held, Order

_ROOMY = 4  # orders that may each fill their usual memory before they spill. More of them divide that


class _Sharing(NamedTuple):
    monitors: list[Monitor]
    order: Order


class SharedOrders:
    """Monitors start together if their held entries and `clock` agree, and part once their batches differ."""

    def __init__(
        self,
        monitors: Sequence[Monitor],
        held: Mapping[str, Held | None],
        clock: Callable[[str], int],
        spills: bool,
    ) -> None:
        self._sharings: list[_Sharing] = []
        for alike in _grouped(monitors, lambda m: (m.label, clock(m.name), held[m.name])):
            first = alike[0]
            self._sharings.append(
                _Sharing(alike, order := Order(first.name, first.revision, first.label, spills))
            )
            try:
                if stored := held[first.name]:
                    order.load(stored)
            except ValueError as error:
                raise StateError(f"monitor {first.name}: its held events are corrupt: {error}") from None

    def part(self, batches: Mapping[str, Batch]) -> list[tuple[Batch, Order]]:
        """Each distinct one of a block's batches, with the order that is to take it."""
        parted = []
        for monitors, order in self._sharings:
            first, *others = _grouped(monitors, lambda m: _contents(batches.get(m.name)))
            parted += [_Sharing(first, order), *(_Sharing(each, order.fork()) for each in others)]
        self._sharings = parted
        found = [(batches[own[0].name], order) for own, order in parted if own[0].name in batches]
        for _, order in found:
            order.share_of_memory = min(_ROOMY / len(parted), 1.0)
        return found

    def release(self, clock: Callable[[str], int]) -> Iterator[Batch]:
        for monitors, order in self._sharings:
            for batch in order.release(clock(monitors[0].name)):
                yield from (batch._replace(monitor=m.name, revision=m.revision) for m in monitors)

    def dump(self) -> dict[str, Held | None]:
        found: dict[str, Held | None] = {}
        for monitors, order in self._sharings:
            found |= dict.fromkeys((monitor.name for monitor in monitors), order.dump())
        return found


def _contents(batch: Batch | None) -> Sequence[Any]:
    return batch._replace(monitor="", revision=0) if batch else ()


def _grouped(monitors: Sequence[Monitor], traits: Callable[[Monitor], Sequence[Any]]) -> list[list[Monitor]]:
    groups: list[tuple[Sequence[Any], list[Monitor]]] = []
    for monitor in monitors:
        own = traits(monitor)
        for theirs, members in groups:
            if len(own) == len(theirs) and all(map(_same, own, theirs)):
                members.append(monitor)
                break
        else:
            groups.append((own, [monitor]))
    return [members for _, members in groups]


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return one is other or (
            np.shape(one) == np.shape(other) and np.array_equal(one, other, equal_nan=True)
        )
    return one is other or bool(one == other)
