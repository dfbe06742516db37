"""Compiling the kernels of event time and the keyed stages, since their first use would take seconds."""

from functools import cache

import msgspec
import numpy as np

from stopwise.pipeline.clock import NEVER, SECOND
from stopwise.pipeline.columns.column import ListColumn
from stopwise.pipeline.columns.event_times import read_times
from stopwise.pipeline.columns.events import Events
from stopwise.pipeline.config.load import Config, parse_config
from stopwise.pipeline.stages.gather import slots
from stopwise.pipeline.stages.gather.table import Gather
from stopwise.pipeline.stages.judge.judge import Judge
from stopwise.pipeline.stages.keyed import Changes
from stopwise.pipeline.stages.lateness import Lateness
from stopwise.pipeline.stages.progress import Progress
from stopwise.pipeline.stages.repeats.seen import SLOT_BYTES, Seen
from stopwise.pipeline.stages.route import route
from stopwise.pipeline.stages.selection import Times
from stopwise.pipeline.stages.topology import stages_of
from stopwise.pipeline.stages.watermark import Patience

_SAMPLE = """
[units.users]
id = "user"
arm = "arm"
window = "1s"
fields.x = { take = "sum", value = "x" }

[metrics.x]
value = "x"
cap = 0.99

[experiments.sample]
split = { a = 1, b = 1 }
goals = ["x"]
"""


def compile_stages(config: Config) -> None:
    events = Events(1, {"sample": ListColumn(["2024-01-01"])})
    times = np.zeros(1, np.int64)
    if config.has_clock:
        Progress().note(times, 0)
    if config.input.time:
        read_times(events, msgspec.structs.replace(config.input, time="sample"), strict=False)
    if config.input.repeats_seconds:
        events.hashes("sample")
        Seen(bytes([1]) * SLOT_BYTES)
    for source in config.sources:
        for stage in stages_of(source):
            list(stage(source).advance(0))
        Lateness(source).arrive(times, 0, Patience())
        if source.is_units:
            events.hashes("sample")
            no_slots = np.zeros((0, 2), np.int64)
            slots.insert(no_slots, np.zeros(0, np.bool_), no_slots)  # which a table first needs when it grows
    if config.experiments:
        _compile_experiments()


@cache
def _compile_experiments() -> None:
    """All experiments share their kernels, so any will do."""
    config, users = parse_config(_SAMPLE), range(64)
    columns = {"user": users, "arm": ["ab"[user % 2] for user in users], "x": [user % 3 for user in users]}
    events = Events(len(users), {name: ListColumn(list(values)) for name, values in columns.items()})
    assert config.experiments
    gather, judge = Gather(config.sources[0]), Judge(config.experiments)
    (entries,) = route((), events, Times(np.arange(len(users)), {}), config.sources).batches
    gather.add(entries, NEVER)
    for output in gather.advance(SECOND * 60):
        for batch in (
            output.route([config.experiments], config.input)[0] if isinstance(output, Changes) else ()
        ):
            judge.apply(batch)
    judge.updates("sample")
