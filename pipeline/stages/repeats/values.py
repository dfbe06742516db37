"""A table's repeats must also agree in what they add to its fields.

Route's marks cover the fields that were read when the table began. It may have gained others since.
"""

import zlib
from collections.abc import Mapping

import numpy as np

from stopwise.operators.core import Ints
from stopwise.pipeline.clock import FOREVER, NEVER, SECOND
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages.batch import Batch
from stopwise.pipeline.stages.entries import opens
from stopwise.pipeline.stages.repeats.marks import SECOND_ENTRY
from stopwise.pipeline.stages.repeats.seen import Seen
from stopwise.pipeline.stages.sorting import mixed


def with_values(batch: Batch, source: Source, since: Mapping[str, int], seen: Seen) -> Batch:
    """With its values in its marks. A field is left out up to its time in `since`: entries may lack it."""
    if batch.marks is None or batch.times is None or not (batch.memory and batch.memory.by_values):
        return batch
    routed, mixes = batch.marks, (batch.marks != 0) & ~opens(batch)

    def marks_at(times: int | Ints) -> Ints:
        total = np.zeros(len(routed), np.uint64)  # a sum, since the fields' order may change
        for name, column in zip(source.fields, batch.values.T, strict=False):
            bits = np.where(np.isnan(column), np.nan, column).view(np.uint64)  # a BLANK is no value
            total += mixed(bits + np.uint64(zlib.crc32(name.encode()))) * (times > since.get(name, NEVER))
        return np.where(mixes, routed ^ (total.view(np.int64) & ~SECOND_ENTRY), routed)

    marks = marks_at(batch.times)
    # The first delivery may have been marked on the other side of a change.
    earliest = int(batch.times.min(initial=FOREVER)) - batch.memory.within * SECOND
    if changes := {moment for moment in since.values() if moment >= earliest}:
        for other in map(marks_at, sorted({*changes, FOREVER})):
            marks = np.where(seen.knows(batch._replace(marks=other), source.is_units), other, marks)
    return batch._replace(marks=marks)
