"""Whether a key's state fits a record of the state topic."""

from collections.abc import Sequence

from stopwise.operators.core import Label, Table
from stopwise.pipeline.broker import Refused
from stopwise.pipeline.broker.client import FRAMING_BYTES
from stopwise.pipeline.broker.topics import LARGEST_STATE_RECORD
from stopwise.pipeline.config.experiments import Experiment
from stopwise.pipeline.config.load import Folded
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.config.portfolio import Experiments
from stopwise.pipeline.stages.judge.definition import define
from stopwise.pipeline.stages.judge.layout import MOST_SEGMENTS, layout_of
from stopwise.pipeline.stages.keys import LONGEST_KEY

_LONGEST_TEXT = 6 * LONGEST_KEY  # bytes of a key's field or a label, escaped
_NOTE_BYTES = 2048


def record_bytes(readers: Sequence[Folded]) -> dict[str, int]:
    """The most that one key can take, by whose it is. A full state may not compress at all."""
    sizes = {}
    for reader in readers:
        if isinstance(reader, Monitor):
            sizes[f"monitor {reader.name}: a key's state"] = _of_monitor(reader)
        else:
            for name, experiment in reader.listed.items():
                sizes[f"experiments.{name}: its state"] = _of_experiment(experiment, reader)
    return sizes


def _of_monitor(monitor: Monitor) -> int:
    table = Table(monitor.method, monitor.meaning)
    texts = len(monitor.key) + sum(c.spare for c in monitor.method.columns if isinstance(c, Label))
    return len(table.dump(*table.add(1))) + texts * _LONGEST_TEXT + _NOTE_BYTES + FRAMING_BYTES


def _of_experiment(experiment: Experiment, experiments: Experiments) -> int:
    layout, segments = (
        layout_of(define(experiment, experiments.sources)),
        (MOST_SEGMENTS + 1) * len(experiment.segments),
    )
    numbers = layout.regions.size + segments * layout.segment.size
    return 8 * numbers + (segments + len(experiment.arms)) * _NOTE_BYTES + FRAMING_BYTES


def require_room(
    readers: Sequence[Folded], topic: str | None = None, limit: int = LARGEST_STATE_RECORD
) -> None:
    """With a `topic`, `limit` is what that takes now."""
    for state, needed in record_bytes(readers).items():
        if needed > limit:
            smaller = (
                "a coarser `resolution`" if state.startswith("monitor") else "fewer `segments` or quantiles,"
            )
            advice = f"Make it smaller, as with {smaller} or fewer arms"
            if topic and needed <= LARGEST_STATE_RECORD:
                advice += f", or set max.message.bytes={needed} on topic {topic}"
            raise Refused(
                f"{state} takes up to {needed:,} bytes, and a record on Kafka holds {limit:,}. {advice}"
            )
