"""What the labels of a batch mean, as numbers for the compiled loop."""

import math
from functools import lru_cache
from typing import NamedTuple

import msgspec
import numpy as np

from stopwise.operators import StateError
from stopwise.operators.core import Floats, Ints, kernel
from stopwise.pipeline.config.portfolio import Experiments
from stopwise.pipeline.stages.batch import LOST, Batch
from stopwise.pipeline.stages.judge.definition import LOOKS, table_identity
from stopwise.pipeline.stages.judge.layout import code, codes
from stopwise.pipeline.stages.judge.state import Catalogue
from stopwise.pipeline.stages.judge.units import LAYOUT_COLUMNS, PER_METRIC
from stopwise.pipeline.stages.readings import COLUMNS, LAYOUT, LOOK, SEGMENTS, read_layout, read_segments


class Meanings(NamedTuple):
    """After the flags, each has a row for each label, which is filled in only if the batch uses it so."""

    flags: Ints
    names: Floats
    layouts: Floats
    segments: Floats


@kernel
def _survey(rows: Ints, values: Floats, flags: Ints, uses: Ints) -> bool:
    """Mark the labels that each of the first columns uses. Returns whether all that indexes is in range."""
    for i in range(len(rows)):
        for column in range(SEGMENTS + 1):
            if not 0 <= values[i, column] < uses.shape[1]:
                return False
            uses[column, int(values[i, column])] = 1
        if rows[i] < 0 or not 0 <= values[i, LOOK] < (1 << LOOKS if flags[i] & LOST else LOOKS):
            return False
    return True


class Labels:
    def __init__(self, experiments: Experiments) -> None:
        listed = experiments.listed.values()
        self._metrics = {metric.name: metric for each in listed for metric in each.metrics}
        self._blankable = {name: metric.blankable for name, metric in self._metrics.items()}
        self._lists_at = LAYOUT_COLUMNS + PER_METRIC * len(self._metrics)
        self._size = self._lists_at + sum(map(len, self._blankable.values()))  # of a layout's row
        fields = dict.fromkeys(field for each in listed for field in each.segments)
        self.catalogue = Catalogue(
            *({name: i for i, name in enumerate(each)} for each in (self._metrics, fields))
        )
        self._layout, self._segments = (
            lru_cache(256)(self._read_layout),
            lru_cache(1 << 14)(self._read_segments),
        )

    def meanings(self, batch: Batch) -> Meanings:
        """Raises StateError for a batch that gather could not have made, since the loop indexes unchecked."""
        labels, width = batch.labels, batch.values.shape[1]
        uses = np.zeros((SEGMENTS + 1, len(labels)), np.int64)
        layouts = np.empty((len(labels), self._size))
        segments = np.empty((len(labels), len(self.catalogue.fields)))
        flags = np.zeros_like(batch.rows) if batch.flags is None else batch.flags.astype(np.int64)
        try:
            if width < COLUMNS or not _survey(batch.rows, batch.values, flags, uses):
                raise ValueError("an entry is out of range")
            used = np.flatnonzero(uses[LAYOUT]).tolist()
            layouts[used] = [self._layout(labels[i], width) for i in used] or 0.0
            if self.catalogue.fields and (used := np.flatnonzero(uses[SEGMENTS]).tolist()):
                segments[used] = [self._segments(labels[i]) for i in used]
        except (ValueError, msgspec.DecodeError) as error:
            raise StateError(f"a batch of experiments is corrupt: {error}") from None
        return Meanings(flags, codes(labels), layouts, segments)

    def _read_layout(self, label: str, width: int) -> list[float]:
        if not label:
            return [math.nan, *[0.0] * (self._size - 1)]
        layout = read_layout(label)
        row = [code(table_identity(layout.source, layout.revision))]
        lists: list[int] = []
        for name, metric in self._metrics.items():
            columns = [own.get(name, 0) for own in (layout.values, layout.denominators, layout.covariates)]
            tallies = [layout.tallies.get(field.name, 0) for field in self._blankable[name]]
            if not all(column == 0 or COLUMNS <= column < width for column in (*columns, *tallies)):
                raise ValueError(f"it has no column for {name}")
            # A batch from before a metric was defined anew may have it in another form.
            row += columns if layout.digests.get(name) == metric.digest else [0, 0, 0]
            row.append(self._lists_at + len(lists))
            lists += tallies
        return [*row, *lists]

    def _read_segments(self, label: str) -> list[float]:
        """NaN if the field was not asked, and infinite if the unit has no value."""
        values = read_segments(label) if label else {}
        return [
            math.nan if field not in values else math.inf if (value := values[field]) is None else code(value)
            for field in self.catalogue.fields
        ]
