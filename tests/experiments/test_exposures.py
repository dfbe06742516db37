"""Which exposures count, what an early look holds, and the mishaps of real rollouts."""

import random
import tomllib

import pytest

from stopwise.pipeline import Pipeline
from tests.gather.test_units import GLOBOX, GLOBOX_IN_ALL, GLOBOX_IN_THREE_DAYS
from tests.shared import shared_file

pytestmark = pytest.mark.filterwarnings("ignore:no event has had a field")

T0, DAY = 1_740_787_200, 86_400  # 1 March 2025
SHOP = """
[input]
time = "t"
lateness = "0s"

[units.visitors]
id = "user"
exposure = { event = "exposed" }
arm = "arm"
window = "3d"
fields.ordered = { take = "any", where = { event = "order" } }
fields.revenue = { take = "sum", value = "total" }

[metrics.conversion]
value = "ordered"

[experiments.checkout]
split = ["control", "new"]
goals = ["conversion"]
"""


def shop(window="3d", metrics=None, **experiment):
    config = tomllib.loads(SHOP)
    config["units"]["visitors"]["window"] = window
    config["experiments"]["checkout"] |= experiment
    config["metrics"] |= metrics or {}
    return config


def exposed(t, user, arm="new", **more):
    return {"t": T0 + t, "user": user, "event": "exposed", "arm": arm, **more}


def order(t, user, total=10):
    return {"t": T0 + t, "user": user, "event": "order", "total": total}


def ticks(t):
    return [{"t": T0 + t}] * 110


def card(config, events, until=None, in_order=True):
    pipeline = Pipeline(config)
    pipeline.feed(sorted(events, key=lambda event: event["t"]) if in_order else events)
    pipeline.finish(until and T0 + until)
    (found,) = pipeline.results()
    return found


def looks(found):
    """The arm's count and mean at each early look, and at the end."""
    metric = found["metrics"][0]
    return [(each["n"], each["mean"]) for each in (*metric["early"], metric)]


def test_shipping_the_winner_does_not_spoil_its_result():
    chance, events = random.Random(0), []
    for user in range(6000):
        arm = chance.choice(["control", "new"]) if (t := user * 180) < 10 * DAY else "new"
        events += [
            exposed(t, user, arm),
            *[order(t + 600, user)] * (chance.random() < (0.2 if arm == "new" else 0.1)),
        ]
    ended, running = card(shop(end="2025-03-11"), events), card(shop(), events)
    assert (ended["verdict"], ended["ended"], ended["n"], ended["warnings"]) == ("ship", True, 3361, [])
    assert (running["verdict"], running["warnings"]) == ("untrustworthy", ["broken_split"])
    assert running["decision"] == ended["decision"] is not None


def test_users_whom_a_rollout_by_hash_moves_are_not_crossed():
    chance, events, moved, users = random.Random(0), [], set(), 6000
    for user in range(users):
        place, t = chance.random(), user * 216
        first = t, place < [0.01, 0.1, 0.5][t // (5 * DAY)]
        while t < 15 * DAY:
            is_new = place < [0.01, 0.1, 0.5][t // (5 * DAY)]
            events += [
                exposed(t, user, "new" if is_new else "control"),
                *[order(t + 9, user)] * (chance.random() < 0.05),
            ]
            moved |= {user} if is_new != first[1] and t < first[0] + 3 * DAY else set()
            t += chance.randrange(1, 30 * DAY if chance.random() < 0.5 else 3 * DAY)
    phases = [
        {"start": f"2025-03-{day:02}", "split": {"control": n, "new": 1}} for day, n in ((6, 9), (11, 1))
    ]
    found = card(shop(split={"control": 99, "new": 1}, phases=phases), events, until=20 * DAY)
    assert (found["verdict"], found["warnings"], found["n"]) == ("continue", [], users)
    assert found["changed_arm"] == pytest.approx(len(moved) / users) != 0


def test_users_who_change_arm_within_a_phase_are_crossed():
    events = [exposed(user, user, ["control", "new"][user % 2]) for user in range(400)]
    events += [exposed(5 * DAY * (user % 4 == 0) + 500, user) for user in range(0, 100, 2)]  # open, or closed
    found = card(shop(), events, until=6 * DAY)
    assert (found["arms"]["control"]["crossed"], found["changed_arm"]) == (50, 0)
    assert found["warnings"] == ["crossed_arms"]


def test_a_flag_that_answers_false_exposes_nobody():
    events = [exposed(0, 1, False), order(1, 1), exposed(2, 1), exposed(3, 1, False)]
    events += [exposed(0, 2, False), exposed(5, 3, "control"), order(6, 3)]
    found = card(shop(), events, until=4 * DAY)
    assert (found["n"], found["not_in_split"], found["warnings"]) == (2, {"false": 3}, [])
    assert (found["metrics"][0]["mean"], found["metrics"][0]["control_mean"]) == (0, 1)


def test_a_user_who_was_exposed_before_the_start_enters_at_the_next_exposure():
    events = [exposed(-5, 1, "control"), order(-1, 1), exposed(0, 1), exposed(-5, 2), order(1, 2)]
    found = card(shop(start="2025-03-01"), events, until=4 * DAY)
    assert (found["n"], looks(found)[-1], found["arms"]["new"]["crossed"]) == (1, (1, 0), 0)


def test_an_arm_that_a_phase_drops_keeps_its_users_and_takes_no_more():
    config = shop(phases=[{"start": "2025-03-02", "split": {"control": 1, "new": 0}}])
    found = card(config, [exposed(0, 1), exposed(DAY, 1), exposed(DAY, 2)], until=5 * DAY)
    assert (found["n"], found["not_in_split"]) == (1, {"new": 1})


def test_an_experiment_ends_without_further_events_of_its_own():
    assert [card(shop(end="2025-03-02"), [exposed(0, 1)], until)["ended"] for until in (DAY - 1, DAY)] == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("age", "means"), [(9, [1, 1, 1, 1]), (10, [0, 1, 1, 1]), (159, [0, 0, 1, 1]), (160, [0, 0, 0, 1])]
)
def test_each_look_holds_the_events_before_it(age, means):
    assert looks(card(shop("640s"), [exposed(0, 1), order(age, 1)], until=640)) == [
        (1, mean) for mean in means
    ]


def test_a_late_exposure_has_waited_no_longer_at_its_looks():
    """It comes behind a younger unit, together with an order that is too old for the first look."""
    events = [exposed(29, 2, "control"), *ticks(30), exposed(0, 1), order(20, 1), *ticks(31)]
    assert looks(card(shop("640s"), events, 700, in_order=False)) == [(1, 0), (1, 1), (1, 1), (1, 1)]


@pytest.mark.parametrize(("delay", "verdict"), [(0, "early_harm"), (100, "untrustworthy")])
def test_orders_that_come_too_late_for_a_look_raise_no_alarm(delay, verdict):
    """Either the new arm's users order later, or its orders are only uploaded later."""
    arrivals = []
    for user in range(600):
        t, arm = user / 10, ["control", "new"][user % 2]
        arrivals += [(t, exposed(t, user, arm))]
        if user % 4 < 2:
            placed = t + 1 + (100 - delay) * (arm == "new")
            arrivals += [(placed + delay * (arm == "new"), order(placed, user))]
    arrivals += [(t / 10, {"t": T0 + t / 10}) for t in range(600, 1700)]
    events = [event for _, event in sorted(arrivals, key=lambda pair: pair[0])]
    pipeline = Pipeline(shop("640s"))
    pipeline.feed(events)
    (found,) = pipeline.results()
    assert [mean for _, mean in looks(found)[:2]] == [0, 0]
    assert found["verdict"] == verdict
    pipeline.finish(T0 + 800)
    (found,) = pipeline.results()
    assert (looks(found)[-1], found["metrics"][0]["lost"]) == ((300, 0.5), 0)


def test_orders_that_cannot_be_read_in_one_arm_withhold_the_verdict():
    events = [exposed(user, user, ["control", "new"][user % 2]) for user in range(2000)]
    events += [order(user + 1, user, "n/a" if user % 8 == 0 else 10) for user in range(2000) if user % 4 < 2]
    config = shop(metrics={"revenue": {"value": "revenue", "bounds": [0, 20]}}, goals=["revenue"])
    found = card(config, events, until=4 * DAY)
    assert (found["verdict"], found["warnings"]) == ("untrustworthy", ["many_refused"])
    assert (found["metrics"][0]["control_lost"], found["metrics"][0]["lost"]) == (250, 0)


@pytest.mark.parametrize(("independent", "warnings"), [(False, ["not_independent"]), (True, [])])
def test_users_who_share_the_arm_of_their_account_are_no_fresh_draws(independent, warnings):
    chance = random.Random(0)
    accounts = [chance.randrange(40) for _ in range(600)]
    events = [exposed(i, i, ["control", "new"][each % 2], account_id=each) for i, each in enumerate(accounts)]
    assert card(shop(independent=independent), events)["warnings"] == warnings


def test_flat_results_have_a_row_for_each_arm_and_metric():
    pipeline = Pipeline(shop(metrics={"revenue": {"value": "revenue"}}, watch=["revenue"]))
    pipeline.feed([exposed(0, 1), order(1, 1)])
    pipeline.finish(T0 + 3 * DAY)
    rows = [(row["arm"], row["metric"], row["mean"]) for row in pipeline.results(flat=True)]
    assert rows == [("new", "conversion", 1), ("new", "revenue", 10)]


def test_metrics_may_be_worked_out_from_a_row_and_segments_may_be_numbers():
    metrics = {"large": {"value": "revenue > 15"}, "each": {"value": "per_seat"}}
    metrics["adjusted"] = {"value": "revenue", "covariate": "size"}
    config = shop(metrics=metrics, goals=list(metrics), segments=["size"])
    config["units"]["visitors"]["keep"] = ["size"]
    config["fields"] = {"per_seat": "revenue / size"}
    events = [exposed(0, 1, size=2), order(1, 1, 20), exposed(0, 2, size=5), order(1, 2, 10)]
    found = card(config, [*events, exposed(0, 3, "control", size=2)], until=4 * DAY)["metrics"]
    assert [metric["mean"] for metric in found] == [0.5, 6, 15]
    assert {each["value"]: (each["n"], each["control_n"]) for each in found[0]["segments"]} == {
        "2": (1, 1),
        "5": (1, 0),
    }


@pytest.mark.parametrize(("arms", "cells"), [("[false, true]", ["FALSE", "True"]), ("[0, 1]", ["0.0", "1"])])
def test_arms_in_a_spreadsheet_match_booleans_and_numbers(cli, arms, cells):
    cli.write("c.toml", SHOP.replace('["control", "new"]', arms))
    rows = "".join(f"{T0},{user},exposed,{cells[user % 2]},\n" for user in range(6))
    (found,) = cli.records(cli.write("a.csv", f"t,user,event,arm,total\n{rows}"))
    assert ([arm["open"] for arm in found["arms"].values()], found["not_in_split"]) == ([3, 3], {})


def test_finished_data_without_a_window_is_followed_until_the_end():
    config = shop(end="2025-03-02")
    del config["units"]["visitors"]["window"]
    events = [exposed(0, 1), order(DAY - 1, 1), exposed(1, 2), order(DAY, 2), exposed(DAY, 3)]
    found = card(config, events)
    assert (looks(found), found["ended"], found["arms"]["new"]["open"]) == ([(2, 0.5)], True, 0)


@pytest.mark.parametrize(
    ("without", "options", "expected"),
    [
        ([], ["--until", "2023-02-06"], GLOBOX_IN_THREE_DAYS),
        (['window = "3d"'], [], GLOBOX_IN_ALL),
        (['window = "3d"', 'time = ["join_dt", "dt"]'], [], GLOBOX_IN_ALL),
    ],
    ids=["window", "no window", "no time"],
)
def test_globox_gives_its_known_figures(cli, without, options, expected):
    table = "\n".join(line for line in GLOBOX.partition("[monitors")[0].splitlines() if line not in without)
    metrics = '[metrics]\nbought = { value = "bought" }\nspend = { value = "spend" }'
    cli.write(
        "c.toml",
        f'{table}\n{metrics}\n[experiments.banner]\nsplit = ["A", "B"]\ngoals = "bought"\nwatch = "spend"',
    )
    found = cli.records(
        *(shared_file(f"data/globox_{name}.csv") for name in ("groups", "activity")), *options
    )[-1]
    figures = {m["name"]: [m["control_n"], m["control_mean"], m["n"], m["mean"]] for m in found["metrics"]}
    assert figures == {name: pytest.approx(own, abs=1e-6) for name, own in expected.items()}
    assert (found["warnings"], found["metrics"][1]["finding"]) == ([], "undecided")
