"""The stored form of one experiment."""

from typing import Any, Literal

import msgspec

from stopwise.pipeline.stages.judge.definition import Definition
from stopwise.pipeline.stages.stored import Format

Verdict = Literal["stop", "untrustworthy", "ship", "early_harm", "flat", "continue"]


class Claim(msgspec.Struct, frozen=True, array_like=True):
    """That at one look a metric's lift lies on this side (1 or -1) of a limit, at a one-sided alpha."""

    metric: str
    look: int
    side: int
    limit: float
    alpha: float


class Decision(msgspec.Struct, array_like=True):
    """A `ship` or `stop` that was sound when it was made."""

    verdict: Verdict
    time: int
    n: int
    lacked_events: bool = False  # some of its units have since turned out to have lost events


class Standing(msgspec.Struct, omit_defaults=True):
    """One arm's verdict, as of the latest review."""

    verdict: Verdict = "continue"
    since: int | None = None
    serial: int = 0  # how often it has changed
    claims: list[Claim] = []  # that it rests on, or that a flaw keeps it from resting on
    warnings: dict[str, list[str]] = {}  # the codes that withhold, with the metrics that each concerns
    trustworthy: bool = True
    decision: Decision | None = None


class Notes(msgspec.Struct, omit_defaults=True):
    """What an experiment keeps besides its numbers."""

    standings: dict[str, Standing] = {}  # by arm
    segments: list[tuple[str, str | None]] = []  # the field and value of each part, in their order
    strangers: dict[str, list[str]] = {}  # by table: the names of arms that are not in the split
    repeated: str | None = None  # the field whose values repeat and keep their arm
    additions: int = 0  # how often arms or deciding metrics have been added
    retired: bytes | None = None  # its stored form when it was taken out of the file
    reported: list[str | None] = []  # the components of its records under earlier definitions


class Stored(msgspec.Struct, omit_defaults=True):
    definition: Definition
    notes: Notes
    numbers: bytes  # its block after the plan, as little-endian floats
    mark: Any = None  # the host's


FORMAT = Format(b"SWex\x01", "an experiment's state", Stored, compressed=True)
