"""The SLO monitor: its bucket, its two guarantees, and its incidents."""

import numpy as np
import pytest

from benchmarks import slo as benchmark
from stopwise.operators import ErrorBudget, SettingsError

DAY = 1440


def run(errors, requests, **settings):
    monitor = ErrorBudget(**{"objective": 0.999, "period": 60} | settings)
    time = monitor.period * np.arange(1, len(errors) + 1)
    return monitor, monitor.update(errors, count=requests, time=time)


def play(load, *spells, seed=1):
    rng = np.random.default_rng(seed)
    rates = np.concatenate([np.full(minutes, rate) for rate, minutes in spells])
    requests = rng.poisson(load, len(rates))
    return run(rng.binomial(requests, rates), requests)[1]


@pytest.mark.parametrize(("load", "depth"), [(1000, 950), (10, np.log(525_600) / np.log(3.5128))])
def test_it_pages_when_some_stretch_has_first_exceeded_twice_the_budget_by_the_depth(load, depth):
    errors = np.random.default_rng(2).binomial(load, np.repeat([0.0005, 0.01], 500))
    excess = np.append(0, (errors - 0.002 * load).cumsum())
    worst = excess - np.minimum.accumulate(excess)
    page = run(errors, load)[1][0].reading
    assert page.n == np.argmax(worst >= depth) > 500
    assert page.estimate == pytest.approx(errors[page.details["change_began"] - 1 : page.n].mean() / load)


def test_the_run_length_holds_with_errors_right_on_the_budget():
    errors = np.random.default_rng(3).poisson(0.3, 200_000)
    _, found = run(errors, 300, period=86_400, false_alarm_every=100)
    assert 20 < sum(each.type == "rejection" for each in found) <= 200_000 / 100


@pytest.mark.parametrize(("load", "soon", "resolved"), [(1000, 1, 35), (10, 2, 60)])
@pytest.mark.parametrize("bursty", [True, False])
def test_an_outage_pages_once_at_once_and_resolves_soon(load, soon, resolved, bursty):
    runs = [benchmark.incident(benchmark.ours, seed, load, bursty, 1.0, 10) for seed in range(15)]
    delays, ends, pages = np.array(runs).T
    assert np.median(delays) <= soon
    assert np.median(ends) <= resolved
    assert pages.max() == 1


@pytest.mark.parametrize(("load", "rate"), [(1, 0.03), (10, 0.03), (10, 0.01), (1000, 0.003), (1000, 0.5)])
def test_a_steady_fault_is_one_incident(load, rate):
    for seed in range(10):
        assert [each.type for each in play(load, (0.0003, DAY), (rate, 6 * DAY), seed=seed)] == ["rejection"]


def test_an_outage_during_a_slow_burn_pages_again_in_the_same_incident():
    found = play(1000, (0.005, 990), (1, 10), (0.005, 500), (0, 100))
    assert [(each.type, each.reading.details["incident"]) for each in found] == [
        ("rejection", 1),
        ("rejection", 1),
        ("cleared", 1),
    ]
    assert found[1].reading.details["change_began"] == 991


def test_a_fault_that_keeps_coming_back_soon_stops_flapping():
    found = play(1000, *[(1, 2), (0, 30)] * 12)
    assert [each.type for each in found] == ["rejection", "cleared", "rejection"]


def test_burn_rate_is_of_the_last_hour_and_the_budget_of_the_last_30_days():
    errors = np.concatenate([np.full(DAY, 100), np.zeros(29 * DAY), np.full(DAY, 3)])
    after = {days: run(errors[: days * DAY], 1000)[0].read()[0].details for days in (30, 31)}
    assert after[30]["budget_left"] == pytest.approx(1 - 100 / 30)
    assert (after[31]["burn_rate"], after[31]["budget_left"]) == pytest.approx((3, 0.9))


@pytest.mark.parametrize(
    ("period", "periods", "in_the_hour"),
    [(60, 300, 60), (60, 25, 25), (10, 600, 360), (420, 50, 9), (7200, 400, 1)],
)
def test_burn_rate_is_the_plain_share_of_its_span_and_forgets_an_earlier_outage(period, periods, in_the_hour):
    errors = np.random.default_rng(4).poisson(0.5, periods)
    errors[: periods - in_the_hour] = 500
    details = run(errors, 1000, period=period)[0].read()[0].details
    assert details["burn_rate"] == pytest.approx(errors[-in_the_hour:].mean())
    assert details["burn_seconds"] == in_the_hour * period
    assert details["budget_seconds"] == min(periods * period, 30 * 86_400)


def test_the_length_of_the_periods_hardly_changes_when_it_pages():
    minutes = [run(np.full(2000, 10 * k), 1000 * k, period=60 * k)[1][0].reading.n * k for k in (0.25, 1, 5)]
    assert minutes == pytest.approx([119] * 3, abs=1)


def test_a_row_for_each_host_gives_the_pages_of_their_sum():
    errors, hosts = np.repeat([0, 10, 0], [300, 300, 100]), ErrorBudget(objective=0.999, period=60)
    found = hosts.update(np.repeat(errors / 10, 10), count=100, time=np.repeat(60 * np.arange(1, 701), 10))
    expected = [each.reading.n for each in run(errors, 1000)[1]]
    assert [each.reading.n / 10 for each in found] == pytest.approx(expected, abs=1)


def test_an_objective_given_in_percent_is_refused():
    with pytest.raises(SettingsError, match=r"such as 0\.999"):
        ErrorBudget(objective=99.9, period=60)
