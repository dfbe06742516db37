"""The records of experiments, with the fields that the views read. Lifts and margins are fractions."""

from datetime import datetime
from typing import Literal

import msgspec

from stopwise.pipeline.views.wording.blanks import Blanks


class Figures(msgspec.Struct, kw_only=True, gc=False):
    """An arm against the control, on some of their users."""

    n: int = 0
    control_n: int = 0
    mean: float | None = None
    control_mean: float | None = None
    difference: float | None = None
    lower: float | None = None
    upper: float | None = None
    lift: float | None = None
    lift_lower: float | None = None
    lift_upper: float | None = None
    finding: str = "undecided"


class EarlyLook(Figures, kw_only=True):
    after: float  # seconds since each user's exposure


class Segment(Figures, kw_only=True):
    field: str
    value: str | None


class MetricResult(Figures, kw_only=True):
    name: str
    role: str
    better: str = "higher"
    margin: float | None = None
    share: bool = False
    quantile: float | None = None
    ratio: bool = False
    adjusted: bool = False
    cap: float | None = None
    guarantee: str = "finite-sample"
    alpha: float | None = None
    clipped: int = 0
    lost: int = 0
    control_lost: int = 0
    blanks: dict[str, Blanks] = {}
    worst_case: float | None = None
    unclipped: float | None = None
    warnings: tuple[str, ...] = ()
    trustworthy: bool = True
    early: tuple[EarlyLook, ...] = ()
    segments: tuple[Segment, ...] = ()


class ArmCounts(msgspec.Struct, gc=False):
    n: int = 0
    open: int = 0
    crossed: int = 0
    lost: int = 0
    exposed_at: datetime | None = None


class Phase(msgspec.Struct, gc=False):
    split: dict[str, float]
    start: datetime | None = None


class BrokenSplit(msgspec.Struct, gc=False):
    counts: dict[str, int]
    split: dict[str, float]
    phase: int = 0
    time: datetime | None = None


class Decision(msgspec.Struct, gc=False):
    verdict: str
    n: int
    time: datetime | None = None


class Scorecard(msgspec.Struct, kw_only=True, gc=False):
    """One arm of one experiment, against its control."""

    type: Literal["scorecard", "verdict"]
    experiment: str
    arm: str
    control: str
    verdict: str
    reason: str
    n: int
    id: str = ""
    previous: str | None = None
    decided_at: datetime | None = None
    decision: Decision | None = None  # the latest that was sound, which outlasts a later warning
    time: datetime | None = None
    day: str | None = None
    started_at: datetime | None = None
    end: datetime | None = None
    ended: bool = False
    window: float | None = None
    days_left: float | None = None
    alpha: float = 0.05
    warnings: tuple[str, ...] = ()
    trustworthy: bool = True
    checks: dict[str, bool] = {}
    arms: dict[str, ArmCounts] = {}
    phases: tuple[Phase, ...] = ()
    changed_arm: float = 0.0
    not_in_split: dict[str, int] = {}
    broken_split: BrokenSplit | None = None
    lost: int = 0
    repeated: str | None = None
    metrics: tuple[MetricResult, ...] = ()

    @property
    def has_users(self) -> bool:
        return any(arm.n or arm.open for arm in self.arms.values())

    @property
    def share(self) -> float:
        """The arm's share of new users: none once a phase has turned it off, or the experiment has ended."""
        begun = [each for each in self.phases[1:] if each.start and self.time and each.start <= self.time]
        if self.ended or not self.phases:
            return float(not self.ended)
        return (begun[-1] if begun else self.phases[0]).split.get(self.arm, 0.0)

    @property
    def declared(self) -> list[str]:
        """All the experiment's arms but the control, in the order of its splits."""
        names = dict.fromkeys([*(name for phase in self.phases for name in phase.split), self.arm])
        return [name for name in names if name != self.control]


class Unlisted(msgspec.Struct, kw_only=True, gc=False):
    """An experiment that the log has and the configuration lacks."""

    type: Literal["unlisted_experiment"]
    experiment: str
    n: int = 0
    arms: dict[str, ArmCounts] = {}
    time: datetime | None = None
    started_at: datetime | None = None


decode_scorecard = msgspec.json.Decoder(Scorecard).decode
decode_unlisted = msgspec.json.Decoder(Unlisted).decode


def read_experiment_record(raw: bytes) -> Scorecard | Unlisted | None:
    """None for any other record."""
    for decode in (decode_scorecard, decode_unlisted):
        try:
            return decode(raw)
        except (ValueError, msgspec.DecodeError, RecursionError):
            continue
    return None
