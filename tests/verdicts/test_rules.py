"""Where each rule starts to withhold, and what it leaves alone."""

import random

import pytest

from stopwise.pipeline.hosts.memory.saved import Saved
from stopwise.pipeline.views.wording.numbers import three_figures
from tests.verdicts.cases import (
    CASES,
    CONVERSION,
    MEDIAN,
    RATE,
    REQUESTS,
    SPLIT,
    START,
    TIMED,
    buying,
    latencies,
    play,
    ramped,
    requests,
    sessions,
    shop,
    unlike,
)

WON = REQUESTS + 'value = "won == 1"\n'
BROKEN = b'{"service": "a'


def last(config, events, **options):
    (update,) = play(config, events, **options)[1]
    return update


def standing(update):
    return update["status"], update["warnings"], update["trustworthy"]


def draws(arms, old, new, seed=2):
    chance = random.Random(seed)
    rates = {"old": old, "new": new}
    return [
        {"t": START + i, "arm": arm, "won": int(chance.random() < rates[arm](i))}
        for i, arm in enumerate(arms)
    ]


def flat(rate):
    return lambda i: rate


def test_whoever_writes_clip_is_only_warned():
    config, events, _ = CASES["clipping-turns-a-gain-into-a-loss"]()
    assert standing(last(config + 'out_of_bounds = "clip"', events)) == (
        "rejected",
        ["clipping_decides"],
        True,
    )


@pytest.mark.parametrize(("outlier", "warnings"), [(100, []), (102, ["clipping_decides"])])
def test_clipping_decides_at_half_of_the_gap(outlier, warnings):
    # The estimate is 0.3, and the limit 0.5. So it takes 100 to be cut off these 1,000 values.
    events = [{"x": 0.3}] * 998 + [{"x": outlier}, {"x": -0.4}]
    config = '[monitors.m]\nkind = "mean"\nvalue = "x"\nbounds = [-1, 1]\nreject_above = 0.5'
    assert standing(last(config, events)) == ("cleared", warnings, not warnings)


@pytest.mark.parametrize(("lost", "warnings"), [(50, []), (51, ["many_refused"])])
@pytest.mark.parametrize("event", [BROKEN, {"service": "api", "failed": []}], ids=["unreadable", "refused"])
def test_losses_decide_at_half_of_the_gap(event, lost, warnings):
    events = requests(10_000, 0) + [event] * lost
    assert standing(last(RATE + "reject_above = 0.01", events)) == ("cleared", warnings, not warnings)
    assert last(RATE + "reject_above = 0.01\nmax_refused = 0.02", events)["trustworthy"]


@pytest.mark.parametrize(("greatest", "every", "trusted"), [(100, 10, True), (1000, 100, False)])
def test_without_bounds_the_worst_is_the_most_extreme_value_seen(greatest, every, trusted):
    events = [{"x": 0 if i % every else greatest} for i in range(10_000)] + [BROKEN] * 80
    config = '[monitors.m]\nkind = "mean"\nmethod = "asymptotic"\nvalue = "x"\nreject_above = 20'
    update = last(config, events)
    assert (update["status"], update["trustworthy"]) == ("cleared", trusted)


@pytest.mark.parametrize(("lost", "trusted"), [(5, True), (45, False)])
def test_lost_values_can_move_a_quantile_only_by_their_number(lost, trusted):
    events = [{"ms": 900 if i % 500 == 499 else 50 + i % 50} for i in range(5000)] + [BROKEN] * lost
    update = last(
        '[monitors.m]\nkind = "quantile"\nquantile = 0.99\nvalue = "ms"\nreject_above = 300', events
    )
    assert (update["status"], update["trustworthy"]) == ("cleared", trusted)


def test_an_arm_that_loses_many_is_not_hidden_by_a_large_control():
    events = draws((["old"] * 19 + ["new"]) * 200, flat(0.5), flat(0.5)) + [{"arm": "new"}] * 10
    update = last(WON, events)
    assert standing(update) == ("undecided", ["many_refused"], False)
    assert (update["arms"]["new"]["lost"], "lost" in update["arms"]["old"]) == (10, False)


@pytest.mark.parametrize(("arm", "trusted"), [("old", True), ("new", False), (None, False)])
def test_a_loss_hurts_only_in_its_own_arm_if_that_is_known(arm, trusted):
    events = draws(["old", "new"] * 5000, flat(0), flat(0)) + [{"arm": arm}] * 40
    update = last(WON + "reject_above = 0.01", events)
    assert (update["status"], update["trustworthy"]) == ("cleared", trusted)


@pytest.mark.parametrize("size", [13, 10_000])
def test_unreadable_lines_are_shared_out_by_the_traffic_of_their_time(size):
    events = [{"service": "gone", "failed": 0}] * 100
    events += [{"service": "large" if i % 4 else "small", "failed": 0} for i in range(400)] + [BROKEN] * 640
    _, updates = play(RATE, events, size=size)
    assert {each["key"]["service"]: each.get("lost", 0) for each in updates} == {
        "gone": 0,
        "small": 160,
        "large": 480,
    }


def test_unreadable_lines_before_the_first_event_count():
    assert last(RATE, [BROKEN] * 50 + requests(100, 0), size=10)["lost"] == 50


def test_a_monitor_of_few_events_takes_only_its_share_of_the_unreadable_ones():
    events = [
        BROKEN if i % 200 == 199 else {"service": "api", "failed": 0, "kind": i % 20} for i in range(40_000)
    ]
    assert last(RATE + "where = { kind = 0 }", events)["trustworthy"]


def test_a_decision_that_a_flaw_made_does_not_turn_sound_as_the_flaw_thins_out():
    events = [{"x": 0.4}] * 5 + [{"x": -9}] + [{"x": 1}] * 20 + [{"x": i % 2} for i in range(30_000)]
    config = '[monitors.m]\nkind = "mean"\nvalue = "x"\nbounds = [0, 1]\nreject_above = 0.5'
    assert standing(last(config, events)) == ("rejected", ["clipping_decides"], False)


def test_events_that_come_after_their_window_are_lost_to_their_arm():
    events = shop(600, buying(0.3, 0.3))
    events += events[-1:] * 100  # enough to move the clock of a stream
    late = [each for each in events if each.get("in") == "old"]
    update = last(CONVERSION + SPLIT, [each for each in events if each not in late] + late)
    assert (update["warnings"], update["arms"]["old"]["lost"]) == (["many_refused"], len(late))


def test_a_few_lost_events_leave_periods_alone():
    config, _, _ = CASES["periods-that-lose-their-errors"]()
    events = [each | {"t": START + i / 10} for i, each in enumerate(requests(12_000, 0.01))]
    events[500::500] = [BROKEN, {"service": "api", "failed": [], "t": START + 100}] * 11 + [BROKEN]
    assert last(config, events)["trustworthy"]


def test_a_true_effect_stands_through_a_ramp_and_a_drift():
    chance = random.Random(1)
    events = draws(
        [ramped(chance, i) for i in range(4000)], lambda i: 0.1 + i / 20_000, lambda i: 0.3 + i / 20_000
    )
    assert standing(last(WON, events)) == ("rejected", [], True)
    assert standing(last(MEDIAN, latencies(1.3, 2))) == ("rejected", [], True)
    assert standing(last(MEDIAN, latencies(0.9, 1))) == ("cleared", [], True)


def test_a_ramp_only_warns_while_nothing_is_decided():
    chance = random.Random(1)
    events = draws([ramped(chance, i) for i in range(4000)], flat(0.2), flat(0.2))
    assert standing(last(WON, events)) == ("undecided", ["moving_shares"], True)


@pytest.mark.parametrize("timed", ["", TIMED], ids=["untimed", "timed"])
@pytest.mark.parametrize("run", [2000, 250])
def test_arms_that_merely_arrive_apart_keep_their_verdict(timed, run):
    arms = (["old"] * run + ["new"] * run) * (2000 // run)
    assert standing(last(timed + WON, draws(arms, flat(0.2), flat(0.3)))) == ("rejected", [], True)


def test_one_arm_after_the_other_loses_it_if_the_baseline_drifts():
    events = draws(["old"] * 2000 + ["new"] * 2000, *[lambda i: 0.1 + i / 8000] * 2)
    assert standing(last(TIMED + WON, events)) == ("rejected", ["moving_shares"], False)


@pytest.mark.parametrize(
    "case", ["accounts-randomised", "repeated-users", "a-mean-of-users-with-many-events", "bursts"]
)
def test_independent_lifts_the_warning_also_from_stored_state(case):
    config, events, _ = CASES[case]()
    play(config, events, saved=(saved := Saved()))
    assert last(config + "\nindependent = true", [], saved=saved)["trustworthy"]


@pytest.mark.parametrize(
    "ids",
    [
        lambda i, arm: {"user_id": i - 2 * (i % 50 == 49)},
        lambda i, arm: {"client": f"app-{arm}"},
        lambda i, arm: {"user_id": i % 7},
    ],
    ids=["a few repeat", "another name for the arm", "drawn afresh"],
)
def test_ids_that_cannot_matter_are_left_alone(ids):
    events = draws(["old", "new"] * 3000, flat(0.2), flat(0.3))
    assert last(WON, [each | ids(i, each["arm"]) for i, each in enumerate(events)])["trustworthy"]


def test_users_who_stick_show_in_a_long_file_that_is_sorted_by_arm():
    events = draws(["old"] * 12_000 + ["new"] * 500, flat(0.2), flat(0.2))
    assert (
        last(WON, [each | {"user": f"{each['arm']}{i % 50}"} for i, each in enumerate(events)])["repeated"]
        == "user"
    )


def test_only_the_key_whose_users_stick_is_withheld():
    events = draws(["old", "new"] * 500, flat(0.2), flat(0.2))
    events = [each | {"k": k, "user": i % k} for i, each in enumerate(events) for k in (20, 21)]
    assert [each["trustworthy"] for each in play(WON + 'key = "k"', events)[1]] == [False, True]


@pytest.mark.parametrize("size", [700, 100_000])
def test_repeats_that_begin_late_are_found(size):
    events = draws(["old", "new"] * 9000, flat(0.2), flat(0.2))
    events = [each | {"user": i if i < 12_000 else i % 200} for i, each in enumerate(events)]
    assert last(WON, events, size=size)["repeated"] == "user"
    events = sessions(6000, flat(0.5), each=1) + sessions(150, unlike)
    assert last(RATE, events, size=size)["repeated"] == "user_id"


@pytest.mark.parametrize(("limit", "trusted"), [(0.95, True), (0.7, False)])
def test_users_whose_values_are_alike_leave_a_verdict_that_is_far_from_its_limit(limit, trusted):
    update = last(RATE + f"reject_above = {limit}", sessions(60, unlike))
    assert (update["status"], update["trustworthy"]) == ("cleared", trusted)


def test_users_with_many_events_are_no_flaw_in_themselves_even_in_an_outage():
    events = sessions(100, flat(0.1))
    assert last(RATE, events)["trustworthy"]
    events[1500:2500] = [each | {"failed": 1} for each in events[1500:2500]]
    assert last(RATE, events)["trustworthy"]


def test_an_event_that_is_delivered_again_is_not_taken_for_its_users_next():
    events = [each | {"messageId": i} for i, each in enumerate(sessions(1000, flat(0.5), each=1))]
    assert last(RATE, [each for each in events for _ in range(3)])["trustworthy"]


def test_a_few_keys_stand_for_the_many_whose_values_are_alike():
    events = [each | {"service": each["user_id"] % 40} for each in sessions(400, unlike, each=10)]
    assert [each.get("repeated") for each in play(RATE, events)[1]] == ["user_id"] * 40


@pytest.mark.parametrize(("lost", "trusted"), [(3, True), (40, False)])
def test_losses_can_hide_an_alarm_only_if_they_would_take_it_clearly_past_its_limit(lost, trusted):
    config = RATE.replace("mean", "change") + "reject_above = 0.001"
    for flawed in (BROKEN, {"service": "api", "failed": []}):
        assert last(config, requests(5000, 0) + [flawed] * lost)["trustworthy"] == trusted
        assert last(config, requests(5000, 0.1) + [flawed] * lost)["trustworthy"]  # the page goes out


@pytest.mark.parametrize(("lost", "trusted"), [(100, True), (700, False)])
def test_losses_can_overturn_a_leader(lost, trusted):
    events = [b'{"c":"a"}'] * 1000 + [b'{"c":"a"}', b'{"c":"b"}'] * 36_000 + [b'{"c":[]}'] * lost
    _, (a, b) = play('[monitors.m]\nkind = "categorical"\nvalue = "c"\ncategories = ["a", "b"]', events)
    assert (a["leads"], a["trustworthy"], b["trustworthy"]) == (True, trusted, True)


@pytest.mark.parametrize(("lost", "trusted"), [(5, True), (90, False)])
@pytest.mark.parametrize(
    "settings",
    [
        'kind = "variance"\nvalue = "x"\nreject_above = 1.12',
        'kind = "covariance"\ncoordinates = ["x"]\nvalue = ["x"]\nmean = [0]\nmax_norm = 5\n'
        "reject_above = 1.4",
        'kind = "prediction-powered"\nmethod = "linear"\nvalue = "y"\nprediction = "y"\nfeatures = ["x"]\n'
        "reject_above = 2.2",
    ],
    ids=["variance", "covariance", "regression"],
)
def test_losses_have_a_worst_case_where_the_estimate_is_no_mean(settings, lost, trusted):
    chance = random.Random(1)
    events = [{"x": (x := chance.gauss(0, 1)), "y": 2 * x + chance.gauss(0, 1)} for _ in range(10_000)]
    updates = play("[monitors.m]\n" + settings, events + [BROKEN] * lost)[1]
    assert [each["trustworthy"] for each in updates if each["status"] == "cleared"] == [trusted]


def test_bursts_of_failures_show_in_a_rate_of_success():
    _, events, _ = CASES["bursts"]()
    assert not last(RATE.replace("== 1", "== 0") + "reject_below = 0.95", events)["trustworthy"]


def test_with_event_time_a_rejection_that_has_passed_stands():
    events = [{"t": START + i, "service": "api", "failed": int(i < 490)} for i in range(5000)]
    assert standing(last(TIMED + RATE + "reject_above = 0.2", events)) == ("rejected", [], True)


@pytest.mark.parametrize(("every", "warnings"), [(1, ["contradicted"]), (2, [])])
def test_an_interval_that_covers_the_limit_contradicts_only_in_a_sorted_file(every, warnings):
    events = [{"service": "api", "failed": int(i < 490 * every and not i % every)} for i in range(5000)]
    assert standing(last(RATE + "reject_above = 0.1", events)) == ("rejected", warnings, not warnings)


def test_a_difference_is_contradicted_by_its_opposite():
    events = draws(["old", "new"] * 2000, lambda i: 0.5 * (i > 200), lambda i: 1.0 * (i < 200))
    play(WON, events[:1000], saved=(saved := Saved()))
    assert standing(last(WON, events[1000:], saved=saved)) == ("rejected", ["contradicted"], False)


def test_an_end_that_is_a_rounding_error_from_its_limit_prints_as_the_limit():
    assert three_figures(0.17, 2.2e-16, 0.47, "lift", (0.05,)) == ("+17%", "+0%", "+47%")
    assert three_figures(25.56, 2.8e-14, 68.0, "plain", (0.0,)) == ("26", "0", "68")
