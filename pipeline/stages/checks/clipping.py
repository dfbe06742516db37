"""Values outside `bounds` count at the nearer bound. Route marks them, and fold cuts them."""

import numpy as np

from stopwise.operators.core import LARGEST, Floats, Number
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages.batch import CLIPPED, Batch

CLIPPED_INPUTS = ("value", "prediction")


def within_bounds(column: Number, values: Floats) -> Floats:
    """An infinite value stays, to be refused."""
    return np.where(np.isinf(values), values, values.clip(*column.bounds))


def clip(monitor: Monitor, batch: Batch) -> tuple[Batch, Floats | None]:
    """The batch within its bounds, and what was cut off each of its values, or None if nothing was."""
    if batch.flags is None or not len(marked := np.flatnonzero((batch.flags & CLIPPED > 0) & batch.observed)):
        return batch, None
    given = batch.values[marked]
    kept, start = given.copy(), 0
    for column in monitor.method.columns:
        own, start = slice(start, start + column.size), start + column.size
        if isinstance(column, Number) and column.name in CLIPPED_INPUTS:
            kept[:, own] = within_bounds(column, given[:, own])
        elif column.name == "denominator":
            kept[:, own] *= shrinkage(given[:, :1], kept[:, :1])
    values, cut = batch.values.copy(), np.zeros_like(batch.values)
    values[marked], cut[marked] = kept, np.nan_to_num(given - kept).clip(-LARGEST, LARGEST)
    return batch._replace(values=values), cut


def shrinkage(given: Floats, kept: Floats) -> Floats:
    """A denominator shrinks with its value, so that the unit keeps its own ratio."""
    smaller = (np.abs(kept) < np.abs(given)) & (np.sign(kept) == np.sign(given))
    return np.divide(kept, given, out=np.ones_like(kept), where=smaller)
