"""The checks that route makes, and the little that they remember from one batch to the next."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from stopwise.pipeline.columns.column import Mask
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.config.portfolio import Experiments
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages.batch import NOTICE, OPENED, REPEATED, UNPLACED, Batch, inserted
from stopwise.pipeline.stages.fields import Fields, without_text
from stopwise.pipeline.stages.lookout import exposures
from stopwise.pipeline.stages.lookout.grouped import Grouped
from stopwise.pipeline.stages.lookout.repeated import Draws, Repeated
from stopwise.pipeline.stages.lookout.strays import Strays
from stopwise.pipeline.stages.selection import Selection, Times


class Lookout:
    """A host has one for as long as it routes. It is not stored: a new one soon knows as much."""

    def __init__(self) -> None:
        self._strays: dict[str, Strays] = defaultdict(Strays)  # by reader
        self._repeated: dict[Any, Repeated] = {}  # by what makes a comparison's draws
        self._grouped: dict[Any, Grouped] = {}  # by what makes any other monitor's
        self._kinds: dict[tuple[str, int], Any] = {}  # the same, by monitor and revision
        self._exposures: dict[str, exposures.Exposures] = {}  # by source

    def share_out(
        self, reader: Monitor | Source, batch: Batch, readable: Mask, selection: Selection
    ) -> Batch:
        """The reader's batch, with its share of the lost events that have no place of their own."""
        strays = self._strays[reader.name]
        add = strays.for_monitor if isinstance(reader, Monitor) else strays.for_source
        return add(batch, readable, list(selection.fields.events.faults), list(selection.faults))

    def notice_repeats(
        self, monitors: Sequence[Monitor], batches: dict[str, Batch], fields: Fields, times: Times | None
    ) -> Iterator[Batch]:
        """For each monitor whose draws hang together: its batch, or a new one, with notices of that."""
        found: dict[Any, list[tuple[int, str, str]]] = {}
        for monitor in monitors:
            source = monitor.source
            if not monitor.compares and (batch := batches.get(monitor.name)):
                if groupings := self._groupings(monitor, batch, fields, found):
                    yield _with_notices(monitor, batch, groupings, times)
                continue
            if not (_has_draws(monitor) and (batch := batches.get(source.name if source else monitor.name))):
                continue
            kind = source and source.name, monitor.key, repr(monitor.where), monitor.inputs["arm"]
            if kind not in found:
                if kind not in self._repeated:
                    own = [*monitor.key, *map(str, monitor.inputs["arm"]), *(source.id if source else ())]
                    self._repeated[kind] = Repeated(monitor.computed.raw(own))
                found[kind] = list(self._repeated[kind].watch(_draws(monitor, batch, fields), fields.events))
            if found[kind]:
                yield _with_notices(monitor, None if source else batch, found[kind], times)

    def notice_exposures(
        self, experiments: Experiments, batches: dict[str, Batch], fields: Fields, times: Times | None
    ) -> Iterator[Batch]:
        """The same for the experiments."""
        found = []
        for source in filter(lambda source: source.name in batches, experiments.sources):
            if source.name not in self._exposures:
                self._exposures[source.name] = exposures.Exposures(source, experiments)
            found += self._exposures[source.name].watch(batches[source.name], fields)
        if found:
            yield exposures.notices(experiments, found, times)

    def _groupings(
        self, monitor: Monitor, batch: Batch, fields: Fields, found: dict[Any, list[tuple[int, str, str]]]
    ) -> list[tuple[int, str, str]]:
        """`found` has what these events have shown to other monitors."""
        if (name := (monitor.name, monitor.revision)) not in self._kinds:
            suits = Grouped.suits(monitor)
            self._kinds[name] = (monitor.reading, monitor.table.get("quantile")) if suits else None
        if (kind := self._kinds[name]) and kind not in found:
            if kind not in self._grouped:
                self._grouped[kind] = Grouped(monitor)
            findings = self._grouped[kind].watch(batch, fields.events)
            found[kind] = [(at, key, msgspec.json.encode(each).decode()) for at, key, each in findings]
        return found.get(kind, [])


def _has_draws(monitor: Monitor) -> bool:
    """Whether route knows the key and the arm of each of a comparison's observations."""
    if not monitor.compares or monitor.independent or not (source := monitor.source):
        return monitor.compares and not monitor.independent
    paths = monitor.computed.raw([*monitor.key, *map(str, monitor.inputs["arm"])])
    return source.is_units and set(paths) <= set(source.opening_paths)


def _draws(monitor: Monitor, batch: Batch, fields: Fields) -> Draws:
    if not monitor.source:
        batch = batch if (observed := batch.observed).all() else batch.take(observed)
        arms = batch.values[:, monitor.label].astype(np.int64)
        events = batch.marks if batch.marks is not None and batch.marks.all() else None  # a repeat is no draw
        return Draws(batch.positions, batch.rows, batch.keys, arms, batch.labels, events)
    assert batch.ids is not None
    keys, arm_texts = fields.keys(monitor.key), fields.keys((str(monitor.inputs["arm"][0]),))
    concerned, opening = Selection(fields, ~without_text(keys)), set(monitor.source.opening_paths)
    concerned.filter(
        [test for test in monitor.where if opening.issuperset(monitor.computed.raw([test.path]))]
    )
    exposed = False if batch.flags is None else batch.flags & (OPENED | UNPLACED) == OPENED
    chosen = np.flatnonzero(exposed & concerned.chosen[batch.positions])
    at = batch.positions[chosen]
    return Draws(
        at, keys.codes[at], keys.distinct, arm_texts.codes[at], arm_texts.distinct, batch.ids[chosen]
    )


def _with_notices(
    monitor: Monitor, batch: Batch | None, found: list[tuple[int, str, str]], times: Times | None
) -> Batch:
    """A notice has its text in place of a label, or else of its first value."""
    positions, keys, names = zip(*found, strict=True)
    values = np.zeros((len(found), sum(column.size for column in monitor.method.columns)))
    if batch is None:
        none = np.zeros(0, np.int64)
        batch = Batch(monitor.name, monitor.revision, [], none, values[:0], [], none, none if times else None)
    labels = list(dict.fromkeys([*batch.labels, *names]))
    values[:, monitor.label or 0] = list(map(labels.index, names))
    moments = times.values[list(positions)].tolist() if times else ()
    return inserted(
        batch._replace(labels=labels), positions, keys, [NOTICE | REPEATED] * len(found), values, moments
    )
