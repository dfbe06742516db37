"""The state of a run: the file of `run --state`, and the bytes of a `Pipeline`."""

import msgspec

from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.config.load import Compared, Folded
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.hosts.memory.timeline import Tail
from stopwise.pipeline.stages.order import Held
from stopwise.pipeline.stages.progress import Progress
from stopwise.pipeline.stages.stored import Format
from stopwise.pipeline.views.observer import LastDecision

MAGIC = b"SWrn"


class Sample(msgspec.Struct):
    """Enough of a file's lines to tell where another repeats them. See files/overlap.py."""

    lines: int
    first_line: int
    step: int
    windows: bytes


class Counted(msgspec.Struct):
    """A file that has been read: its unzipped content, and the last place that each monitor has seen."""

    path: str
    size: int
    digest: bytes
    opening: bytes | None  # a digest of its start, if that is too varied to recur by chance
    places: dict[str, int] = {}
    sample: Sample | None = None
    run: int = 0  # the number of the first run that read it, which its dead letters bear


class Saved(msgspec.Struct):
    """A monitor or source goes by `stored_name` here. What the configuration lacks is left alone."""

    runs: int = 0
    states: dict[bytes, bytes] = {}  # as the fold stores them
    verdicts: dict[str, dict[str, list[LastDecision]]] = {}  # by monitor and key
    files: list[Counted] = []
    replayed: set[bytes] = set()  # a digest of each dead letter and monitor that has since counted it
    stages: dict[str, dict[str, bytes]] = {}  # by keyed stage and source
    held: dict[str, Held] = {}  # by monitor: events that a stream's clock has not passed yet
    seen: dict[str, bytes] = {}  # by monitor on raw events: those that it remembers, to know their repeats
    compared: Compared = {}
    clocks: dict[str, int] = {}  # a monitor's watermark, or the input's progress for a source
    stream: Progress = msgspec.field(default_factory=Progress)
    tail: Tail = msgspec.field(default_factory=Tail)
    currencies: dict[str, dict[str, str]] = {}  # by monitor or source, and by column
    reached: int = NEVER  # where the input last ended, which `until` may keep the clocks from
    events: int = 0
    position: int = 0  # which also counts the places that hold no event

    def dump(self) -> bytes:
        return _FORMAT.dump(self)

    @staticmethod
    def load(data: bytes) -> "Saved":
        return _FORMAT.load(data)


_FORMAT = Format(MAGIC + b"\x03", "a state file of `stopwise run`", Saved)


def stored_name(reader: Folded | Source) -> str:
    return f"{reader.revision}:{reader.name}"
