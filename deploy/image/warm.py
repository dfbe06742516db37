"""Compile into numba's cache the kernels of every method, and those that these configurations need."""

import dataclasses
import doctest
import sys
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from stopwise.operators import ConfidenceSequence, SettingsError
from stopwise.operators.core import Label, Method, Table, methods
from stopwise.pipeline.broker.kafka_python.record_batch import parse_batches
from stopwise.pipeline.columns.stamps import parse
from stopwise.pipeline.columns.strings import hash_ids, to_strings
from stopwise.pipeline.config.load import load_config
from stopwise.pipeline.hosts.distributed.compiling import compile_transport
from stopwise.pipeline.stages.compiling import compile_stages
from stopwise.pipeline.stages.monitor_keys import compile_fold
from stopwise.pipeline.stages.repeats.seen import SLOT_BYTES, Seen

EVENTS = 1000  # enough to pass the sample sizes below which a method reports nothing


def exercise(operator: Method) -> None:
    rng = np.random.default_rng(0)
    parts, labels = [], []
    for column in operator.columns:
        if isinstance(column, Label):
            labels = [*column.choices, *["another"] * bool(column.spare)]
            parts.append(rng.integers(len(labels), size=(EVENTS, 1)))
        else:
            low, high = np.asarray(column.bounds)
            start = np.clip(0, low, high - np.minimum(high - low, 1))  # near 0 to 1, within the bounds
            values = rng.uniform(start, np.minimum(high, start + 1), (EVENTS, column.size))
            parts.append(values.round() if column.whole else values)
    table = Table(operator)
    (row,) = table.add(1)
    table.fold(np.full(EVENTS, row), np.hstack(parts, dtype=np.float64), labels)
    table.read(row)


def usual(cls: type[Method]) -> Iterator[Method]:
    """The method as its docstring's example makes it, and then without limits and with one."""
    names = {cls.__name__: cls}
    for example in doctest.DocTestParser().get_examples(cls.__doc__ or ""):
        exec(example.source, names)
        if made := [each for each in names.values() if isinstance(each, cls)]:
            yield made[0]
            for limit in (None, 0.5) if isinstance(made[0], ConfidenceSequence) else ():
                with suppress(SettingsError):
                    yield dataclasses.replace(made[0], reject_above=limit, reject_below=None)
            return


if __name__ == "__main__":
    strings = to_strings(["2024-03-03"])
    hash_ids(strings)
    parse(strings, None)
    Seen(bytes([1]) * SLOT_BYTES)
    compile_transport()
    parse_batches([], [])
    for cls in methods():
        print(cls.__name__, flush=True)
        for method in usual(cls):
            exercise(method)
    for path in sys.argv[1:]:
        compile_stages(config := load_config(path))
        for monitor in config.monitors:
            print(f"{path}: {monitor.name}", flush=True)
            exercise(monitor.method)
            compile_fold(monitor)
