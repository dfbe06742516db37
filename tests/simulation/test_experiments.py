"""Experiments under simulated faults, and proof that the trial can fail."""

import pytest

from tests.simulation.experiments import ExperimentsTrial
from tests.simulation.test_simulation import no_high_water_marks


@pytest.mark.parametrize("host", ["serve", "faust"])
def test_workers_give_the_scorecards_and_verdicts_of_a_file(host):
    outcome = ExperimentsTrial(host, seed=1, faults=15).run()
    assert (outcome.problems, outcome.decisions > 0) == ({}, True)


def test_it_notices_rows_that_count_twice(monkeypatch):
    no_high_water_marks(monkeypatch.setattr)
    assert any("wrong scorecard" in ExperimentsTrial("faust", seed, 15).run().problems for seed in range(5))
