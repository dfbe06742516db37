"""How often contrasts show a false claim under continuous looking, and how soon a true one."""

import math
from itertools import product

import numpy as np
import pytest

from stopwise.operators import CompareRandomised
from stopwise.operators.contrasts import CAP_SIZE, Claim, Contrast, Traffic, capped, days_left
from tests.operators.contrasts.folding import first_shown, folded

ALPHA, RUNS, N = 0.1, 150, 4000
TIME = np.linspace(0, 1, N)
RAMP = np.where(TIME < 0.5, 0.05, 0.5)
DAY = 86_400


def climbing(rng, factor):
    return [rng.random(N) < (0.1 + 0.5 * TIME) * factor]


def revenue(rng, factor):
    return [factor * rng.lognormal(0, 2, N)]


def climbing_revenue(rng, factor):
    return [factor * rng.lognormal(2 * TIME, 0.5)]


def debts(rng, factor):
    return [(factor - 2) * rng.lognormal(2 * TIME, 0.5)]


def successes(rng, factor):
    return [rng.random(N) < 0.999 * factor]


def clicks(rng, factor):
    views = rng.poisson(rng.lognormal(1 + TIME, 1))
    return rng.binomial(views, factor * rng.beta(2 + 4 * TIME, 10)), views


def habits(rng, factor):
    before = rng.lognormal(0, 1, N)
    return factor * before * rng.lognormal(TIME, 0.3), 1.0, np.where(rng.random(N) < 0.1, np.nan, before)


BOUNDED, UNBOUNDED = Contrast(bounds=(0, 1)), Contrast()
# The contrast, the chance of the arm, the values, and the true lift.
NULLS = {
    "a ramp under drift": (BOUNDED, RAMP, climbing, 0.0),
    "a ramp at a margin": (BOUNDED, RAMP, climbing, -0.2),
    "an unbounded ramp": (UNBOUNDED, RAMP, climbing_revenue, 0.0),
    "an unbounded ramp at a margin": (UNBOUNDED, RAMP, climbing_revenue, 0.2),
    "a negative mean at a margin": (UNBOUNDED, RAMP, debts, -0.2),
    "lognormal at 90/10": (UNBOUNDED, 0.1, revenue, 0.0),
    "lognormal at 10/90 at a margin": (UNBOUNDED, 0.9, revenue, -0.1),
    "rare failures at a margin": (UNBOUNDED, 0.5, successes, -0.005),
    "a ratio under a ramp": (Contrast(ratio=True), RAMP, clicks, 0.0),
    "a ratio at a margin": (Contrast(ratio=True), 0.1, clicks, -0.1),
    "a covariate": (Contrast(covariate=True), RAMP, habits, 0.1),
    "a quantile at a margin": (Contrast(quantile=0.9), 0.3, revenue, 0.1),
}


def experiments(chance, draw, lift, runs=RUNS):
    rng = np.random.default_rng(0)
    for _ in range(runs):
        arm = rng.random(N) < chance
        yield arm, chance, *draw(rng, 1 + lift * arm)


@pytest.mark.parametrize("case", NULLS)
def test_each_side_errs_within_alpha(case):
    contrast, chance, draw, lift = NULLS[case]
    claims = [(1, lift), (-1, lift)]
    found = [
        first_shown(contrast, claims, ALPHA, *each, every=20) for each in experiments(chance, draw, lift)
    ]
    assert (np.array(found) > 0).mean(axis=0).max() <= ALPHA


@pytest.mark.parametrize("case", [case for case in NULLS if "ramp" in case])
def test_the_ramps_would_fool_pooled_means(case):
    _, chance, draw, lift = NULLS[case]
    for arm, _, values, *denominator in experiments(chance, draw, lift, runs=10):
        weights = denominator[0] if denominator else np.ones(N)
        arms = [values[each].sum() / weights[each].sum() for each in (arm, ~arm)]
        assert arms[0] > 1.1 * (1 + lift) * arms[1]


def test_the_lognormal_values_would_fool_a_mixture_without_guards():
    """It takes each arm's variance at its word, from the same 100 units on."""
    fooled = 0
    for arm, _, values in experiments(0.1, revenue, 0.0):
        n, totals, squares = (
            np.cumsum([arm * x, ~arm * x], axis=1)[:, 1200:] for x in (1, values, values**2)
        )
        means = totals / n
        z = (means[0] - means[1]) / np.sqrt(((squares / n - means**2) / n).sum(axis=0))
        fooled += z.min() < -math.sqrt(2 * (1.5 - math.log(ALPHA)))
    assert fooled / RUNS > 1.5 * ALPHA


@pytest.mark.parametrize(
    "case", [case for case in NULLS if "lognormal" not in case and "quantile" not in case]
)
def test_a_true_claim_is_shown(case):
    contrast, chance, draw, lift = NULLS[case]
    claims = [(1, lift - 0.35), (-1, lift + 0.5)]
    found = [first_shown(contrast, claims, ALPHA, *each) for each in experiments(chance, draw, lift, runs=10)]
    assert (np.array(found) > 0).mean() >= 0.9


def test_a_tolerance_covers_a_split_that_leans_on_the_values():
    rng, shown = np.random.default_rng(0), []
    values = rng.random(100_000) < 0.5
    arm = rng.random(100_000) < np.where(values, 0.525, 0.475)
    for bounds in ((0, 1), None):
        for tolerance in (0.0, 0.05):
            contrast = Contrast(bounds, split_tolerance=tolerance)
            shown += [first_shown(contrast, [(1, 0.0)], 0.05, arm, 0.5, values, every=100)[0] > 0]
    assert shown == [True, False, True, False]


def test_the_lift_of_a_rare_event_is_narrower_than_the_monitors():
    arm, chance, values = next(experiments(0.5, lambda rng, factor: [rng.random(N) < 0.04], 0.0))
    monitor = CompareRandomised(control="0", split={"0": 1, "1": 1}, relative=True)
    monitor.update(values, arm=arm.astype(int).astype(str))
    (reading,) = monitor.read()
    lower, upper = reading.details["lift_lower"], reading.details["lift_upper"]
    found = BOUNDED.figures(folded(BOUNDED, arm, chance, values), 0.025, 0.025)
    assert lower < found.lift_lower < 0 < found.lift_upper < upper


def test_a_cap_saves_the_effect_from_one_huge_value():
    arm, chance, values = next(experiments(0.5, climbing_revenue, 0.3))
    values[100], state = 1e6, np.zeros(CAP_SIZE)
    kept = [capped(state, 0.99, value, 1.0)[0] for value in values]
    shown = [first_shown(UNBOUNDED, [(1, 0.0)], 0.05, arm, chance, each)[0] > 0 for each in (values, kept)]
    assert shown == [False, True]


def forecast(contrast, state, closed, window=0.0, entered=None, chance=0.5, remaining=math.inf, lift=0.0):
    """With 1,000 units a day."""
    entered = closed if entered is None else entered
    traffic = Traffic(entered, entered / 1000 * DAY, 1000 / DAY, chance, remaining)
    return days_left([[Claim(contrast, state, 1, lift, 0.025, window, closed)]], traffic)


MEANS = Contrast(bounds=(0, 30)), UNBOUNDED, Contrast(ratio=True)


@pytest.mark.parametrize(
    ("contrast", "first_chance"), [*product(MEANS, (0.5, 0.05)), (Contrast(quantile=0.5), 0.5)]
)
def test_the_forecast_is_near_the_real_wait(contrast, first_chance):
    rng, ratios, seen = np.random.default_rng(0), [], 1500
    chance = np.where(np.arange(12_000) < seen, first_chance, 0.5)
    for _ in range(30):
        arm, visits = rng.random(12_000) < chance, rng.integers(2, 4, 12_000)
        values = visits * rng.gamma(2, 1, 12_000) * (1 + 0.1 * arm)
        real = first_shown(contrast, [(1, 0.0)], 0.025, arm, chance, values, visits, every=100)[0] or math.inf
        state = folded(contrast, arm[:seen], chance[:seen], values[:seen], visits[:seen])
        if real > seen and (days := forecast(contrast, state, seen)):
            ratios.append(days / ((real - seen) / 1000))
    assert len(ratios) >= 10
    assert 0.5 < np.median(ratios) < 2


def test_the_forecast_allows_for_the_window_and_the_end():
    arm = np.arange(2000) % 2 == 1
    state = folded(BOUNDED, arm, 0.5, np.arange(2000) // 2 % 50 < 10 + 2 * arm)
    at_once = forecast(BOUNDED, state, 2000)
    assert 1.5 < at_once < 7
    # Open units close at the pace at which they came, but none before its window has passed.
    assert forecast(BOUNDED, state, 2000, window=7 * DAY, entered=9000) == pytest.approx(at_once)
    assert forecast(BOUNDED, state, 2000, window=DAY, entered=3000) == pytest.approx(at_once)
    assert forecast(BOUNDED, state, 0, window=7 * DAY, entered=3000) == pytest.approx(4 + 2 + at_once)
    assert forecast(BOUNDED, state, 2000, remaining=DAY) is None
    assert forecast(BOUNDED, state, 2000, lift=0.15) is None  # the estimate of 20% cannot be told from it
    assert forecast(BOUNDED, state, 2000, lift=-0.5) == 0
    assert forecast(BOUNDED, np.zeros(BOUNDED.size), 0) is None
