"""Contrasts against plain transcriptions of their formulas, and against the monitors' methods."""

import math

import numpy as np
import pytest

from stopwise.operators import CompareAsymptotic, CompareQuantile, CompareRandomised
from stopwise.operators.contrasts import CAP_SIZE, Contrast, cap_of, capped, log_evidence, observe, shows
from stopwise.operators.contrasts.intervals import ends, means
from stopwise.operators.core.uncompiled import Interpreter
from tests.operators.contrasts.folding import folded

N = 4000
STAKES = 0.98 * 2.0 ** (-0.75 * np.arange(28))
WEIGHTS = 1 / (1 + (np.arange(28) / 14) ** 4)
WEIGHTS *= 0.88 / WEIGHTS.sum()


def shop(seed=0, n=N, lift=0.5, chances=(0.2, 0.5)):
    """Each unit's arm, chance of it, revenue and orders, while the baseline doubles."""
    rng = np.random.default_rng(seed)
    chance = np.repeat(chances, n // len(chances))
    arm = rng.random(n) < chance
    orders = rng.poisson(np.linspace(0.5, 1, n))
    return arm, chance, np.minimum(orders * rng.lognormal(2, 0.5, n) * (1 + lift * arm), 100), orders


def plain_scores(arm, chance, values):
    """The weights, and for the control and the arm each unit's weighted guess and surprise."""
    weight, found = np.minimum(chance, 1 - chance), []
    before = np.cumsum(values) - values
    pooled = before / np.arange(1, len(values) + 1)
    for got, own_chance in ((~arm, 1 - chance), (arm, chance)):
        count, total = np.cumsum(got) - got, np.cumsum(values * got) - values * got
        guess = (total + 10 * pooled) / (count + 10)
        found.append((weight * guess, got * weight / own_chance * (values - guess)))
    return weight, *found


def normal_mixture(lead, y, arm, chance, sizes, loss):
    """With its guards against skew."""
    own = np.where(arm, chance, 1 - chance)
    in_other_arm = y * own / (1 - own)
    variance = max(np.sum(y**2), np.sum(own * y**2 + (1 - own) * in_other_arm**2))
    f = STAKES / max(4 * variance / sizes, loss)
    gains = f * lead - f**2 * variance / 2 + f**3 * min(np.sum(y**3), 0) / 3
    return np.logaddexp.reduce(gains + np.log(WEIGHTS))


def evidence(contrast, state, side, lift, difference=0.0):
    return log_evidence(contrast.parameters, state, side, lift, difference, -math.inf)


LIMITS = pytest.mark.parametrize(("side", "lift"), [(1, 0.0), (1, 0.2), (1, -0.1), (-1, 0.9)])


@LIMITS
def test_a_bounded_lift_is_bet_on_directly(side, lift):
    arm, chance, values, _ = shop()
    _, (guess0, y0), (guess1, y1) = plain_scores(arm, chance, values / 400)
    r = 1 + lift
    y, predicted = side * (y1 - r * y0) / max(r, 1), side * (guess1 - r * guess0).sum() / max(r, 1)
    # The capital of the stakes above 1, which the first unit rules out, goes on the largest that it allows.
    first = r * 0.25 / max(r, 1) if side > 0 else 1 / max(r, 1)
    large = 0.98 * 2.0 ** (0.75 * np.arange(1, 13))
    spare = 1 / (1 + (np.arange(12) / 5) ** 2)
    stakes, weights = STAKES, WEIGHTS
    if side < 0:  # on the other side the ramp forfeits them
        stakes = np.append(STAKES, np.where(large * first <= 0.98, large, 0.98 / first))
        weights = np.append(WEIGHTS, 0.12 * spare / spare.sum())
    gains = np.log1p(stakes[:, None] * y).sum(axis=1) + stakes * predicted
    expected, contrast = np.logaddexp.reduce(gains + np.log(weights)), Contrast(bounds=(0, 400))
    found = evidence(contrast, folded(contrast, arm, chance, values), side, lift)
    assert expected > 2
    assert 0.99 * expected < found <= expected


@LIMITS
def test_an_unbounded_mean_has_a_normal_mixture(side, lift):
    arm, chance, values, _ = shop()
    weight, control, treated = plain_scores(arm, chance, values)
    r = 1 + lift
    y, lead = side * (treated[1] - r * control[1]), side * (np.sum(treated) - r * np.sum(control))
    loss = max(np.sum(treated), r * np.sum(control)) / weight.sum()
    expected = normal_mixture(lead, y, arm, chance, abs(y).sum(), loss)
    assert expected > 3
    assert evidence(Contrast(), folded(Contrast(), arm, chance, values), side, lift) == pytest.approx(
        expected
    )


@LIMITS
def test_a_ratio_is_linearised_at_its_estimate(side, lift):
    arm, chance, values, orders = shop()
    (weight, *tops), (_, *bottoms) = plain_scores(arm, chance, values), plain_scores(arm, chance, orders)
    ratios, residues, losses = [], [], []
    for top, bottom, factor in zip(tops, bottoms, (1 + lift, 1), strict=True):
        ratio, per_unit = np.sum(top) / np.sum(bottom), np.sum(bottom) / weight.sum()
        ratios.append(factor * ratio)
        residues.append(factor * (top[1] - ratio * bottom[1]) / per_unit)
        losses.append(factor * ratio * 2 * np.sum(bottom[1] ** 2) / abs(bottom[1]).sum() / per_unit)
    sizes = sum(np.sqrt(np.sum(got) * np.sum(e**2)) for got, e in zip((~arm, arm), residues, strict=True))
    lead, y = side * weight.sum() * (ratios[1] - ratios[0]), side * (residues[1] - residues[0])
    expected, contrast = normal_mixture(lead, y, arm, chance, sizes, max(losses)), Contrast(ratio=True)
    state = folded(contrast, arm, chance, values, orders)
    assert expected > 3
    assert evidence(contrast, state, side, lift) == pytest.approx(expected)
    assert contrast.estimates(state).lift == pytest.approx((1 + lift) * ratios[1] / ratios[0] - 1)
    assert contrast.estimates(state).mean == pytest.approx(values[arm].sum() / orders[arm].sum())


@pytest.mark.parametrize("covariate", [False, True])
@pytest.mark.parametrize("share", [0.5, 0.1])
def test_a_bounded_difference_has_the_interval_of_a_randomised_comparison(share, covariate):
    arm, chance, values, orders = shop(chances=[share])
    monitor = CompareRandomised(
        control="0", split={"0": 1 - share, "1": share}, bounds=(-5, 100), covariate=covariate
    )
    monitor.update(values, arm=arm.astype(int).astype(str), **({"covariate": orders} if covariate else {}))
    contrast = Contrast(bounds=(-5, 100), covariate=covariate)
    alpha = 0.05 * 0.95 / 2  # the monitor keeps a twentieth for the control's mean
    found = contrast.figures(folded(contrast, arm, chance, values, covariate=orders), alpha, alpha)
    assert (found.lower, found.upper) == pytest.approx(monitor.interval(), rel=1e-5)
    assert found.difference == pytest.approx(monitor.read()[0].estimate)


@pytest.mark.parametrize("ratio", [False, True])
def test_with_many_units_the_interval_is_about_that_of_the_normal_mixture(ratio):
    arm, chance, values, orders = shop(n=100_000, lift=0.05, chances=[0.3])
    monitor = CompareAsymptotic(control="0", arms=["1"], denominator=ratio, planned_n=100_000)
    monitor.update(values, arm=arm.astype(int).astype(str), **({"denominator": orders} if ratio else {}))
    contrast = Contrast(ratio=ratio)
    found = contrast.figures(folded(contrast, arm, chance, values, orders), 0.025, 0.025)
    lower, upper = monitor.interval()
    assert found.difference == pytest.approx(monitor.read()[0].estimate)
    assert 1 < (found.upper - found.lower) / (upper - lower) < 1.2


def test_under_a_ramp_the_interval_is_about_that_of_the_design_based_sequence():
    """Ham, Bojinov, Lindon and Tingley's, on the weighted scores, with its best tuning in hindsight."""
    arm, chance, values, _ = shop(n=100_000, lift=0.05)
    weight, control, treated = plain_scores(arm, chance, values)
    variance, eta_squared = np.sum((treated[1] - control[1]) ** 2), np.geomspace(1e-9, 1, 200)
    grown = variance * eta_squared + 1
    radius = np.sqrt(grown / eta_squared * np.log(grown / 0.05**2)).min() / weight.sum()
    found = Contrast().figures(folded(Contrast(), arm, chance, values), 0.025, 0.025)
    assert found.difference == pytest.approx((np.sum(treated) - np.sum(control)) / weight.sum())
    assert 1 < (found.upper - found.lower) / (2 * radius) < 1.2


def test_a_quantile_has_the_interval_of_the_monitor():
    arm, chance, values, _ = shop(chances=[0.3])
    monitor = CompareQuantile(control="0", arms=["1"], quantile=0.8, span=(1e-4, 1e11))
    monitor.update(values, arm=arm.astype(int).astype(str))
    contrast = Contrast(quantile=0.8)
    found = contrast.figures(folded(contrast, arm, chance, values), 0.025, 0.025)
    assert (found.lower, found.upper) == pytest.approx(monitor.interval())
    assert found.mean == pytest.approx(np.quantile(values[arm], 0.8), rel=0.02)


def test_quantiles_cover_the_same_times_under_a_ramp():
    rng, contrast = np.random.default_rng(0), Contrast(quantile=0.5)
    chance = np.repeat([0.05, 0.5], 20_000)
    arm, values = rng.random(40_000) < chance, rng.lognormal(np.repeat([3, 4], 20_000), 0.5)
    assert np.median(values[arm]) > 1.5 * np.median(values[~arm])
    assert abs(contrast.estimates(folded(contrast, arm, chance, values)).lift) < 0.03


KINDS = {
    "bounded": (Contrast(bounds=(0, 100)), 1),
    "bounded and negative": (Contrast(bounds=(-100, 50)), -1),
    "unbounded": (Contrast(), 1),
    "negative": (Contrast(), -1),
    "huge": (Contrast(), 1e40),
    "tiny": (Contrast(), 1e-40),
    "covariate": (Contrast(covariate=True), 1),
    "ratio": (Contrast(ratio=True), 1),
    "quantile": (Contrast(quantile=0.8), 1),
    "negative quantile": (Contrast(quantile=0.2), -1),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_intervals_end_where_the_tests_stop_excluding(kind):
    (contrast, factor), (arm, chance, values, orders) = KINDS[kind], shop()
    state = folded(contrast, arm, chance, factor * values, orders, orders)
    found = contrast.figures(state, 0.05, 0.001)
    assert found.lower < found.difference < found.upper
    assert found.lift_lower < math.copysign(0.5, factor) < found.lift_upper
    both = (1, 0.05, found.lower, found.lift_lower), (-1, 0.001, found.upper, found.lift_upper)
    for side, alpha, difference, lift in both:
        for step in (-1e-4, 1e-4):
            limits = (lift + side * step, 0.0), (0.0, difference + side * step * abs(factor))
            for limit in limits:
                assert shows(contrast.parameters, state, side, *limit, -math.log(alpha)) == (step < 0)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "quantile" not in kind])
@pytest.mark.parametrize("n", [2, 400])
def test_the_kernels_give_the_same_uncompiled(kind, n):
    (contrast, factor), (arm, chance, values, orders) = KINDS[kind], shop(n=n)
    plain, p, state = Interpreter(("stopwise",)).evaluate, contrast.parameters, np.zeros(contrast.size)
    for unit in zip(arm, chance, factor * values, 1.0 * orders, 1.0 * orders, strict=True):
        plain(observe, p, state, *unit)
    assert state.tolist() == folded(contrast, arm, chance, factor * values, orders, orders).tolist()
    for side in (1, -1):
        question = p, state, side, 3.0, means(p, state, 1)[1], means(p, state, 0)[1], np.array([0.1])
        assert plain(ends, *question) == ends(*question)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("value", [0.0, 0.7])
def test_equal_values_never_differ_in_whatever_order_the_arms_come(kind, value):
    contrast, factor = KINDS[kind]
    state = folded(contrast, np.arange(600) >= 300, 0.5, factor * value)
    found = contrast.figures(state, 0.3, 0.3)
    assert found.lower <= 0 <= found.upper
    assert found.lift_lower <= 0 <= found.lift_upper


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("arms", "chance"), [([], 0.5), ([1, 1], 0.5), ([0, 1, 0], 1.0)])
def test_with_nothing_to_compare_the_units_are_counted_and_nothing_is_shown(kind, arms, chance):
    contrast, factor = KINDS[kind]
    state = folded(contrast, arms, chance, factor * (1 + np.array(arms)))
    found = contrast.figures(state, 0.05, 0.05)
    assert (found.n, found.control_n) == (arms.count(1), arms.count(0))
    assert math.isnan(found.difference)
    assert found.lower < 0 < found.upper


def test_the_means_are_plain_and_the_difference_is_not_fooled_by_a_ramp():
    arm, chance, values, _ = shop(n=100_000, lift=0, chances=(0.05, 0.5))
    found = Contrast().estimates(folded(Contrast(), arm, chance, values))
    assert (found.mean, found.control_mean) == pytest.approx((values[arm].mean(), values[~arm].mean()))
    assert found.mean > 1.15 * found.control_mean
    assert found.adjusted
    assert abs(found.lift) < 0.03


@pytest.mark.parametrize("contrast", [Contrast(bounds=(0, 1)), Contrast(), Contrast(ratio=True)])
def test_an_arm_that_loses_everything_in_a_ramp_loses_no_more(contrast):
    for seed in range(10):
        arm, chance, *_ = shop(seed, n=1000)
        found = contrast.figures(folded(contrast, arm, chance, ~arm), 0.05, 0.05)
        assert -1 == found.lift_lower <= found.lift < found.lift_upper < -0.5


def test_where_the_control_may_be_negative_the_evidence_does_not_jump_at_no_lift():
    (arm, chance, values, _), contrast = shop(), Contrast(bounds=(-100, 100))
    state = folded(contrast, arm, chance, values)
    found = [evidence(contrast, state, 1, lift) for lift in (-1e-6, 0.0, 1e-6)]
    assert found == pytest.approx([found[1]] * 3, abs=1e-3)


def test_a_rise_from_nothing_has_a_lower_end_to_its_lift():
    arm = np.arange(2000) % 2 == 1
    for contrast in (Contrast(bounds=(0, 1)), Contrast()):
        found = contrast.figures(folded(contrast, arm, 0.5, np.arange(2000) % 4 == 1), 0.05, 0.05)
        assert found.lift_lower > 5
        assert found.lift_upper == math.inf


@pytest.mark.parametrize("quantile", [0.5, 0.99])
def test_the_cap_is_the_quantile_of_the_earlier_non_zero_values(quantile):
    rng, state = np.random.default_rng(0), np.zeros(CAP_SIZE)
    values = rng.lognormal(np.repeat([3, 6, 0], 500), 1) * (rng.random(1500) < 0.7)
    for i, value in enumerate(values):
        earlier, cap = values[:i][values[:i] > 0], cap_of(state)
        if len(earlier) < 20:
            assert cap == math.inf
        else:
            assert 1 <= cap / np.quantile(earlier, quantile, method="inverted_cdf") <= 1.125
        kept = min(value, cap)
        assert capped(state, quantile, value, 2.0) == pytest.approx((kept, 2 * kept / value if value else 2))


def test_a_tolerance_widens_the_interval_as_for_a_monitor():
    arm, chance, values, _ = shop(chances=[0.5])
    monitor = CompareRandomised(control="0", split={"0": 1, "1": 1}, bounds=(0, 100), split_tolerance=0.05)
    monitor.update(values, arm=arm.astype(int).astype(str))
    contrast, alpha = Contrast(bounds=(0, 100), split_tolerance=0.05), 0.05 * 0.95 / 2
    found = contrast.figures(folded(contrast, arm, chance, values), alpha, alpha)
    assert (found.lower, found.upper) == pytest.approx(monitor.interval(), rel=1e-5)
