"""Whether the exposures of an experiment hang together, as when accounts were randomised and not users."""

import numpy as np

from stopwise.pipeline.config.portfolio import Experiments
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages import readings
from stopwise.pipeline.stages.batch import NOTICE, OPENED, REPEATED, UNPLACED, Batch
from stopwise.pipeline.stages.fields import Fields
from stopwise.pipeline.stages.lookout.repeated import Draws, Repeated
from stopwise.pipeline.stages.selection import Times

Found = list[tuple[int, str, str]]  # an event's position, an experiment, and the field that repeats


class Exposures:
    """For the experiments on one table."""

    def __init__(self, source: Source, experiments: Experiments) -> None:
        self._source = source
        self._arms = {each.name: each.arms for each in experiments.using(source) if not each.independent}
        self._repeated = Repeated(source.computed.raw([*source.key, source.arm or "", *source.id]))

    def watch(self, batch: Batch, fields: Fields) -> Found:
        """`batch` has the table's entries of these events."""
        if not self._arms or batch.flags is None or batch.ids is None:
            return []
        chosen = np.flatnonzero(batch.flags & (OPENED | UNPLACED) == OPENED)
        at, keys, arms = (
            batch.positions[chosen],
            fields.keys(self._source.key),
            fields.keys((self._source.arm or "",)),
        )
        names = keys.distinct if self._source.key else list(self._arms)
        # An answer such as "not loaded yet" is no draw, and neither is an exposure to any other experiment.
        groups, first = np.unique(batch.rows[chosen], return_index=True)
        pairs = zip(keys.codes[at[first]].tolist(), arms.codes[at[first]].tolist(), strict=True)
        drawn = np.zeros(len(batch.keys), np.bool_)
        drawn[groups] = [arms.distinct[arm] in self._arms.get(names[key] or "", ()) for key, arm in pairs]
        at = batch.positions[chosen := chosen[drawn[batch.rows[chosen]]]]
        draws = Draws(at, keys.codes[at], names, arms.codes[at], arms.distinct, batch.ids[chosen])
        return list(self._repeated.watch(draws, fields.events))


def notices(experiments: Experiments, found: Found, times: Times | None) -> Batch:
    """They go straight to fold, in the form of readings.py."""
    positions, keys, names = zip(*sorted(found), strict=True)
    values, places = np.zeros((len(found), readings.COLUMNS)), np.array(positions)
    values[:, readings.ARM] = np.arange(len(found)) + 1
    distinct = list(dict.fromkeys(keys))
    rows, flags = np.array(list(map(distinct.index, keys))), np.full(len(found), NOTICE | REPEATED, np.uint16)
    batch = Batch(experiments.name, experiments.revision, distinct, rows, values, ["", *names], places)
    return batch._replace(times=times.values[places] if times else None, flags=flags)
