"""Route: select each reader's events, and extract their keys and values as columns."""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stopwise.operators.core import Fault, Ints, Label, Number
from stopwise.pipeline.clock import NEVER, SECOND, SYSTEM_CLOCK, Clock, iso
from stopwise.pipeline.columns.event_times import read_times
from stopwise.pipeline.columns.events import Events
from stopwise.pipeline.config.input import InputSettings
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.config.portfolio import Experiments
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages import entries
from stopwise.pipeline.stages.batch import CLIPPED, Batch, compact
from stopwise.pipeline.stages.fields import Fields
from stopwise.pipeline.stages.link.ids import with_ids
from stopwise.pipeline.stages.lookout import Lookout
from stopwise.pipeline.stages.records import Refusal
from stopwise.pipeline.stages.repeats.marks import Marks
from stopwise.pipeline.stages.selection import Selection, Times

_FURTHEST_AHEAD = 300 * SECOND  # of our wall clock
_FLAG_OFF = "false"


class Routed(NamedTuple):
    batches: list[Batch]
    refusals: list[Refusal]  # in the order of the events


def route(
    monitors: Sequence[Monitor],
    events: Events,
    times: Times | None = None,
    sources: Sequence[Source] = (),
    fallback: Times | None = None,
    lookout: Lookout | None = None,
    marks: Marks | None = None,
    experiments: Experiments | None = None,
) -> Routed:
    """Batches for the monitors on raw events, and for `sources`, which go by `fallback` without `times`.

    Events that come for the first time need the host's `lookout`. Any monitor may then get notices.
    """
    refusals = [Refusal(i, None, fault) for i, fault in events.faults.items()]
    usable = np.ones(events.size, np.bool_)
    usable[[*events.faults, *events.skipped]] = False
    batches: dict[str, Batch] = {}
    passes: dict[str, tuple[Batch, Selection]] = {}  # monitors that read alike share one
    fields = Fields(events)
    readers: list[Monitor | Source] = [*sources, *(monitor for monitor in monitors if not monitor.source)]
    for reader in readers if usable.any() or (lookout and events.faults) else ():
        selection = Selection(fields, usable.copy())
        if isinstance(reader, Monitor):
            if reader.reading not in passes:
                passes[reader.reading] = _observations(reader, selection, times), selection
            batch, selection = passes[reader.reading]
            batch = batch._replace(monitor=reader.name, revision=reader.revision)
        else:
            own = times or fallback or Times(np.zeros(events.size, np.int64), {})
            numeric = _read_as_numbers(reader, monitors, experiments)
            batch = entries.select(reader, selection, own, numeric, _no_arm(reader, monitors))
        if lookout:
            batch = lookout.share_out(reader, batch, usable, selection)
        if isinstance(reader, Source) and reader.links_ids:
            batch = with_ids(reader, batch, events, usable, own.values)
        if isinstance(reader, Source) and not reader.is_units:
            batch = entries.placed(batch)
        if len(batch.rows):
            batches[reader.name] = marks.on(reader, batch, selection.faults) if marks else batch
        refusals += [Refusal(i, reader.name, fault) for i, fault in selection.faults.items()]
    if lookout:
        batches |= {each.monitor: each for each in lookout.notice_repeats(monitors, batches, fields, times)}
    if lookout and experiments:
        batches |= {
            each.monitor: each for each in lookout.notice_exposures(experiments, batches, fields, times)
        }
    return Routed(list(batches.values()), sorted(refusals, key=operator.itemgetter(0)))


def event_times(
    events: Events, settings: InputSettings, lenient: bool = False, clock: Clock = SYSTEM_CLOCK
) -> Times | None:
    """None without `time`. Raises InputError for an ambiguous one, unless `lenient` makes that a fault."""
    return checked_times(events, *read_times(events, settings, not lenient), clock) if settings.time else None


def checked_times(events: Events, values: Ints, faults: dict[int, Fault], clock: Clock) -> Times:
    values = values.copy()
    values[[*faults, *events.faults, *events.skipped]] = NEVER
    for i in np.flatnonzero(values > clock.now() + _FURTHEST_AHEAD).tolist():
        advice = "check the sender's clock, and `timezone` under [input]"
        faults[i], values[i] = Fault("future", f"the time {iso(values[i])} is in the future; {advice}"), NEVER
    return Times(values, faults)


def _observations(monitor: Monitor, selection: Selection, times: Times | None) -> Batch:
    selection.filter(monitor.where)
    for path in monitor.key:
        selection.text(path)
    positions = np.flatnonzero(selection.chosen)
    if times:
        selection.require_times(times)
    values = selection.observations(monitor)
    rows, keys = selection.fields.keys(monitor.key)
    if selection.faults:  # the key still counts its refused values
        rows = np.where(selection.chosen, rows, ~rows)
    if len(positions) < len(rows):
        (rows, keys), values = compact(rows[positions], keys), values.take(positions, axis=0)
    batch = Batch(monitor.name, monitor.revision, keys, rows, values, selection.texts, positions)  # type: ignore[arg-type]
    if selection.clipped.any():
        clipped = (selection.clipped & selection.chosen)[positions]
        batch = batch._replace(flags=clipped * np.uint16(CLIPPED))
    return batch._replace(times=times.values[positions]) if times else batch


def _no_arm(source: Source, monitors: Sequence[Monitor]) -> str | None:
    """A feature flag answers "false" outside its test, and before it has loaded.

    That is no exposure if all readers of the table have declared other arms. Experiments see to it in gather.
    """
    readers = [each for each in monitors if each.source and each.source.name == source.name]
    declared = (
        each.inputs.get("arm") == (source.arm,)
        and any(
            isinstance(c, Label) and not c.spare and _FLAG_OFF not in c.choices for c in each.method.columns
        )
        for each in readers
    )
    return _FLAG_OFF if readers and not source.enrolment and all(declared) else None


def _read_as_numbers(
    source: Source, monitors: Sequence[Monitor], experiments: Experiments | None
) -> set[str]:
    metrics = experiments.metrics.values() if experiments else ()
    of_metrics = {
        path
        for metric in metrics
        for field in metric.inputs.values()
        if metric.source.name == source.name and isinstance(field, str)
        for path in metric.computed.raw([field])
    }
    return of_metrics | {
        path
        for monitor in monitors
        if monitor.source and monitor.source.name == source.name
        for column in monitor.method.columns
        for field in monitor.inputs[column.name]
        if isinstance(column, Number) and isinstance(field, str)
        for path in monitor.computed.raw([field])
    }
