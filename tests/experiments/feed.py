"""Batches for judge, straight from arrays, with no events to parse or gather."""

import numpy as np

from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.stages import readings
from stopwise.pipeline.stages.batch import CLOSED, CROSSED, LOST, NOTICE, OPENED, Batch
from stopwise.pipeline.stages.judge.judge import Judge

HOUR, DAY = 3_600_000_000, 86_400_000_000
START = 1_740_960_000_000_000  # 2025-03-03

SHOP = """
[input]
time = "ts"

[units.visitors]
id = "user"
key = "experiment"
arm = "variant"
keep = ["country", "device"]
window = "1d"
fields.ordered = { take = "any", where = { event = "order" } }
fields.crashed = { take = "any", where = { event = "crash" } }
fields.orders = { take = "count", where = { event = "order" } }
fields.revenue = { take = "sum", value = "total", where = { event = "order" } }

[metrics]
conversion = { source = "visitors", value = "ordered" }
crashes = { source = "visitors", value = "crashed", better = "lower", margin = 0.5 }
revenue = { source = "visitors", value = "revenue" }
bounded = { source = "visitors", value = "revenue", bounds = [0, 100] }
"""


def judge_of(toml, **options):
    return Judge(parse_config(toml).experiments, **options)


class Feed:
    """The entries that gather would make of one table's units. Times are in microseconds."""

    def __init__(self, experiments, source=None):
        self.source = source or experiments.sources[0]
        metrics = [each for each in experiments.metrics.values() if each.source.name == self.source.name]
        columns = iter(range(readings.COLUMNS, 1000))
        self.layout = readings.Layout(
            self.source.name,
            self.source.revision,
            {each.name: next(columns) for each in metrics},
            {each.name: next(columns) for each in metrics if each.denominator},
            {each.name: next(columns) for each in metrics if each.covariate},
            {each.name: each.digest for each in metrics},
        )
        self._width = next(columns)
        self._keys, self._labels, self._parts = {}, {"": 0, self.layout.label: 1}, []

    def users(
        self, experiment, exposed, arms, values, denominators=(), covariates=(), segments=None, changed=None
    ):
        """`arms` is a pair: their names, and each user's index among those. So is `segments`, with dicts.

        The others have an array for each metric: a number for each user, or a row with one for each look.
        `changed` marks the users who change arm across a phase.
        """
        exposed, window = np.asarray(exposed, np.int64), self.source.window or 0
        places = self._places(*arms)
        self._add(experiment, exposed, OPENED | NOTICE, places)
        if changed is not None:
            self._add(experiment, exposed[changed] + 1, CROSSED | NOTICE, places[changed], look=1, age=1)
        given = [(self.layout.values, values), (self.layout.denominators, denominators)]
        given.append((self.layout.covariates, covariates))
        for look, divisor in enumerate((1, *readings.EARLY_LOOKS) if window else (1,)):
            flags = CLOSED if look or changed is None else CLOSED | CROSSED * changed
            rows = self._add(experiment, exposed + window // divisor, flags, places, look, window // divisor)
            rows[:, readings.COLUMNS :] = readings.NOT_ASKED
            for columns, arrays in given:
                for name, array in dict(arrays).items():
                    rows[:, columns[name]] = array if np.ndim(array) < 2 else array[:, look]
            if segments and not look:
                rows[:, readings.SEGMENTS] = self._places(
                    map(readings.segments_label, segments[0]), segments[1]
                )
        return self

    def notices(self, experiment, times, flags, arm=""):
        self._add(experiment, np.asarray(times, np.int64), flags | NOTICE, self._places([arm], 0))
        return self

    def lost(self, experiment, times, arm, metrics, flags=0, looks=readings.ALL_LOOKS, age=0):
        rows = self._add(
            experiment, np.asarray(times, np.int64), LOST | NOTICE | flags, self._places([arm], 0), looks, age
        )
        rows[:, [self.layout.values[name] for name in metrics]] = 1.0
        return self

    def batch(self, since=None, until=None, timed=True):
        """In order of time, with rows before openings."""
        keys, times, flags, values = map(np.concatenate, zip(*self._parts, strict=True))
        order = np.lexsort((flags & CLOSED == 0 if self.source.window else flags & CLOSED, times))
        order = order[
            slice(*(None if t is None else np.searchsorted(times[order], t) for t in (since, until)))
        ]
        batch = Batch(
            "experiments", 0, list(self._keys), keys[order], values[order], list(self._labels), order
        )
        return batch._replace(times=times[order] if timed else None, flags=flags[order])

    def _places(self, names, indices):
        return np.array([self._labels.setdefault(name, len(self._labels)) for name in names])[indices]

    def _add(self, experiment, times, flags, arms, look=0, age=0):
        rows = np.zeros((len(times), self._width))
        rows[:, readings.LAYOUT], rows[:, readings.ARM] = 1, arms
        rows[:, readings.LOOK], rows[:, readings.AGE] = look, age
        key = self._keys.setdefault(experiment, len(self._keys))
        self._parts.append((np.full(len(times), key), times, np.full(len(times), flags, np.uint16), rows))
        return rows


def verdicts(judge, batch):
    return [record for _, record in judge.apply(batch).decisions]
