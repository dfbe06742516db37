"""A few runs of the trial. `python -m benchmarks.audit spoilt` makes thousands."""

import pytest

from tests.spoilt import experiments, trial
from tests.spoilt.flaws import SEEN_IN_HINDSIGHT
from tests.spoilt.protections import PROTECTIONS, run_without

# For each protection, a run that goes wrong without it.
SEEDS = {
    "clipping by default": 1,
    "a denominator shrinks with its value": 1,
    "`clipping_decides`": 31,
    "sharing out events without a key": 1,
    "the worst case of lost events": 1,
    "counting late events as lost": 4,
    "counting an arm's excess of blanks as lost": 1,
    "`moving_shares`": 3,
    "keeping what the blocks support": 1,
    "`not_independent`, for ids": 1,
    "`not_independent`, for values that are alike": 24,
    "`not_independent`, for bursts": 0,
    "`contradicted`": 0,
}


def fails(outcome):
    on_the_way = outcome.wrong_on_the_way and SEEN_IN_HINDSIGHT.isdisjoint(outcome.flaws)
    return outcome.wrong or on_the_way or (outcome.harmless and outcome.withheld)


def test_two_runs_of_each_flaw_are_right_or_rightly_withheld():
    outcomes = [trial.spoilt_run(seed) for seed in range(2 * len(trial.FLAWS))]
    assert trial.by_flaw(outcomes).keys() == {"all", *trial.FLAWS}
    assert sum(map(fails, outcomes)) <= trial.ALPHA * len(outcomes)


def test_an_experiment_is_right_or_rightly_withheld_under_each_flaw():
    outcomes = [experiments.spoilt_run(seed) for seed in range(len(experiments.FLAWS))]
    assert not any(map(fails, outcomes))
    assert {each.withheld for each in outcomes} == {True, False}


@pytest.mark.parametrize("name", PROTECTIONS)
def test_a_run_fails_when_a_protection_is_taken_out(name):
    _, *aim, _ = PROTECTIONS[name]
    assert not fails(trial.spoilt_run(SEEDS[name], *aim, alone=True))
    assert fails(run_without(name, SEEDS[name], alone=True))
