"""How to take out each protection, and the runs in which it is then missed most."""

from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages.checks import blanks, clipping, verdict
from stopwise.pipeline.stages.checks.blocks import Pair
from stopwise.pipeline.stages.checks.bursts import Bursts
from stopwise.pipeline.stages.checks.gap import Gap
from stopwise.pipeline.stages.checks.losses import Losses
from stopwise.pipeline.stages.lookout import Lookout
from stopwise.pipeline.stages.lookout.grouped import Grouped
from stopwise.pipeline.stages.lookout.repeated import Repeated
from tests.spoilt.trial import spoilt_run


class Protection(NamedTuple):
    taken_out: Callable
    flaw: str
    scenario: str
    least_strength: float
    arm: int | None = None
    runs: int = 30


def returning(owner, name, value):
    return lambda: patch.object(owner, name, lambda *_: value)


def _refusing():
    return patch.object(Monitor, "clips", property(lambda monitor: monitor.out_of_bounds == "clip"))


def _whole_denominators():
    return patch.object(clipping, "shrinkage", lambda given, kept: np.ones_like(kept))


def _no_strays():
    return patch.object(Lookout, "share_out", lambda self, reader, batch, *_: batch)


PROTECTIONS = {
    "clipping by default": Protection(_refusing, "outliers", "shop", 0.4),
    "a denominator shrinks with its value": Protection(_whole_denominators, "outliers", "shop", 0.4),
    "`clipping_decides`": Protection(
        returning(Gap, "clipping_decides", None), "outliers", "shop", 0.8, 1, runs=60
    ),
    "sharing out events without a key": Protection(_no_strays, "cut_lines", "error rate", 0.8),
    "the worst case of lost events": Protection(
        returning(Gap, "losses_decide", None), "cut_lines", "random service", 0.9, 1
    ),
    "counting late events as lost": Protection(
        returning(Losses, "lose", None), "late_uploads", "shop", 0.9, 1
    ),
    "counting an arm's excess of blanks as lost": Protection(
        returning(blanks, "statistic", 0.0), "missing_amounts", "shop", 0.6, 1
    ),
    "`moving_shares`": Protection(
        returning(Pair, "supports", True), "ramp_with_drift", "random service", 0.8
    ),
    "keeping what the blocks support": Protection(
        returning(Pair, "supports", False), "ramp", "random service", 0
    ),
    "`not_independent`, for ids": Protection(
        returning(Repeated, "watch", ()), "sticky_users", "random service", 0.8, runs=90
    ),
    "`not_independent`, for values that are alike": Protection(
        returning(Grouped, "watch", ()), "sessions", "error rate", 0.8, runs=200
    ),
    "`not_independent`, for bursts": Protection(
        returning(Bursts, "factor", None), "bursts", "error rate", 0.8, runs=200
    ),
    "`contradicted`": Protection(
        returning(verdict.Checks, "_contradicted", False), "sorted_file", "error rate", 0
    ),
}


def run_without(name, seed, alone=False):
    taken_out, *aim, _ = PROTECTIONS[name]
    return spoilt_run(seed, *aim, taken_out, alone)
