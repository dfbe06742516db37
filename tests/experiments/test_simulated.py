"""A quick version of `python -m benchmarks.audit experiments`."""

from dataclasses import replace

import numpy as np
import pytest

from tests.experiments import simulated


@pytest.mark.parametrize("case", simulated.NULLS)
def test_verdicts_are_seldom_false_and_a_true_gain_ships(case):
    shop, gain = simulated.NULLS[case]
    runs = 4 if shop.by_hash else 10
    assert simulated.shares(shop, runs).max() * runs <= 1
    assert simulated.shares(replace(shop, **gain), 3)[0] > 0.5


@pytest.mark.parametrize("metric", ["bounded", "revenue"])
def test_a_fall_in_buyers_shows_in_revenue_by_the_second_day(metric):
    histories = simulated.histories(simulated.busy_shop(metric, 0.3), 7)
    assert np.median([simulated.first_day(each, "early_harm") for each in histories]) <= 2


def test_the_forecast_is_within_a_factor_of_two():
    shop = replace(simulated.EFFECTS["Conversion up 10%"], days=30, buyers=0.15)
    ratios = np.concatenate(list(simulated.forecasts(shop, 10)))
    assert np.isnan(ratios).mean() < 0.5
    assert 0.5 <= np.nanmedian(ratios) <= 2
