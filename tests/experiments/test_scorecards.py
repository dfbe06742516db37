"""What judge's records hold."""

import numpy as np
import pytest

from stopwise.operators import StateError
from stopwise.pipeline.stages import readings
from stopwise.pipeline.stages.judge import judge as judge_module
from stopwise.pipeline.stages.judge.layout import MOST_SEGMENTS
from stopwise.pipeline.stages.records import encode
from stopwise.pipeline.views.verdicts.scorecard import decode_scorecard, decode_unlisted
from tests.experiments.feed import DAY, SHOP, START, Feed, judge_of, verdicts

ARMS = ["control", "b", "c"]
METRICS = """
order_value = { source = "visitors", value = "revenue", denominator = "orders" }
median = { source = "visitors", value = "orders", quantile = 0.5 }
capped = { source = "visitors", value = "revenue", cap = 0.9 }
"""


def shop(settings, n=6000, lift=1.0, names=("test",), seed=0, countries=3):
    """Arm b has the lift in the first country alone."""
    tables = (
        f"[experiments.{name}]\nsplit = {{ control = 1, b = 1, c = 1 }}\n{settings}\n" for name in names
    )
    judge, rng = judge_of(SHOP + METRICS + "".join(tables)), np.random.default_rng(seed)
    feed = Feed(judge.monitor)
    for name in names:
        exposed, arms, places = (
            START + np.arange(n) * (6 * DAY // n),
            rng.integers(3, size=n),
            np.arange(n) % countries,
        )
        orders = rng.poisson(0.4 * np.where((arms == 1) & (places == 0), lift, 1)).astype(float)
        revenue = orders * rng.lognormal(3, 0.5, n)
        values = dict.fromkeys(("revenue", "order_value", "capped"), revenue)
        values |= {"conversion": np.minimum(orders, 1), "median": orders + 1, "crashes": rng.random(n) < 0.3}
        segments = [{"country": f"c{i}"} for i in range(countries)], places
        feed.users(name, exposed, (ARMS, arms), values, {"order_value": orders}, segments=segments)
    return judge, feed, {"exposed": exposed, "arms": arms, "places": places, "orders": orders, **values}


def test_counts_and_means_are_those_of_the_closed_users():
    judge, feed, users = shop(
        'goals = ["conversion"]\nwatch = ["revenue", "order_value", "median", "capped"]'
    )
    now = START + 5 * DAY + 1
    verdicts(judge, feed.batch(until=now))
    for arm, card in enumerate(judge.updates("test"), 1):
        decode_scorecard(encode(card))
        metrics = {each["name"]: each for each in card["metrics"]}
        for place, prefix in ((0, "control_"), (arm, "")):
            own = users["arms"] == place
            closed = own & (users["exposed"] + DAY < now)
            counts = card["arms"][ARMS[place]]
            assert (counts["n"], counts["open"]) == (
                closed.sum(),
                (own & ~closed & (users["exposed"] < now)).sum(),
            )
            revenue, cap = users["revenue"][closed], metrics["capped"]["cap"]
            assert {name: each[prefix + "mean"] for name, each in metrics.items()} == {
                "conversion": pytest.approx(users["conversion"][closed].mean()),
                "revenue": pytest.approx(revenue.mean()),
                "order_value": pytest.approx(revenue.sum() / users["orders"][closed].sum()),
                "median": pytest.approx(1, rel=0.02),
                "capped": pytest.approx(np.minimum(revenue, cap).mean(), rel=0.02),
            }
            assert cap == pytest.approx(np.quantile(revenue[revenue > 0], 0.9), rel=0.2)
            looks = metrics["conversion"]["early"]
            assert [each["after"] for each in looks] == [1350, 5400, 21600]
            waited = [(own & (users["exposed"] + each["after"] * 1e6 < now)).sum() for each in looks]
            assert [each[prefix + "n"] for each in looks] == waited


def test_a_decision_and_its_intervals_agree():
    judge, feed, _ = shop('goals = ["conversion"]\nguardrails = ["crashes"]', lift=3.0)
    ship = next(each for each in verdicts(judge, feed.batch()) if each["verdict"] == "ship")
    goal, guardrail = ship["metrics"]
    assert (goal["finding"], guardrail["finding"]) == ("better", "within_margin")
    assert (goal["lift_lower"] > 0, guardrail["lift_upper"] < 0.5) == (True, True)
    assert (goal["alpha"], guardrail["alpha"]) == pytest.approx([(0.05 / 2 + 0.05 / 8) / 2] * 2)
    assert (
        ship["reason"] == f"conversion is {goal['lift']:.0%} higher, and crashes is no more than 50% worse."
    )
    assert (ship["type"], ship["previous"], ship["decided_at"]) == ("verdict", "continue", ship["time"])


def test_the_card_freezes_at_the_end():
    judge, feed, users = shop('goals = ["conversion"]\nend = 2025-03-07', lift=1.2)
    verdicts(judge, feed.batch(until=START + 4 * DAY))
    assert not judge.updates("test")[0]["ended"]
    verdicts(judge, feed.batch(since=START + 4 * DAY, until=START + 4 * DAY + 1))
    frozen = judge.updates("test")
    assert (frozen[0]["ended"], frozen[0]["time"], frozen[0]["days_left"]) == (
        True,
        "2025-03-07T00:00:00Z",
        None,
    )
    assert frozen[0]["n"] == ((users["arms"] < 2) & (users["exposed"] <= START + 3 * DAY)).sum()
    assert not verdicts(judge, feed.batch(since=START + 4 * DAY + 1))
    assert judge.updates("test") == frozen


def test_days_left_is_near_the_wait():
    judge, feed, _ = shop('goals = ["conversion"]', 24_000, 1.4, [f"e{i}" for i in range(15)])
    judge.keeps_days = True
    ships = {e["experiment"]: e["time"] for e in verdicts(judge, feed.batch()) if e["verdict"] == "ship"}
    ratios = []
    for card in judge.take_days():
        if card["verdict"] == "ship":
            assert card["days_left"] is None
        elif card["arm"] == "b" and card["days_left"] and (shipped := ships.get(card["experiment"])):
            wait = np.datetime64(shipped[:-1]) - np.datetime64(card["time"][:-1])
            ratios.append(card["days_left"] / (wait / np.timedelta64(1, "D")))
    assert len(ratios) > 15
    assert 0.5 < np.median(ratios) < 2


def test_history_has_each_days_cards():
    judge, feed, _ = shop('goals = ["conversion"]', n=600)
    feed.users("test", [START + 9 * DAY + 5], (ARMS, [0]), {})
    judge.keeps_days = True
    verdicts(judge, feed.batch())
    days = judge.take_days(unfinished=True)
    assert [card["day"] for card in days[::2]] == [f"2025-03-{day:02}" for day in range(3, 14)]
    for day in (1, 4, 8):
        then, _, _ = shop('goals = ["conversion"]', n=1)
        verdicts(then, feed.batch(until=START + (day + 1) * DAY))
        assert [card | {"day": days[2 * day]["day"]} for card in then.updates("test")] == days[2 * day :][:2]
    assert not judge.take_days()


def segments_of(judge, name="test"):
    return [
        [each for metric in card["metrics"] for each in metric["segments"]] for card in judge.updates(name)
    ]


def test_a_segment_is_found_where_the_effect_is():
    judge, feed, users = shop('goals = ["conversion"]\nsegments = ["country"]', lift=2.0)
    verdicts(judge, feed.batch())
    b, c = segments_of(judge)
    assert {each["value"]: each["finding"] for each in b} == {
        "c0": "better",
        "c1": "undecided",
        "c2": "undecided",
    }
    assert all((each["lower"] > 0) == (each["finding"] == "better") for each in b + c)
    for each in b:
        own = users["conversion"][(users["arms"] == 1) & (users["places"] == int(each["value"][1:]))]
        assert (each["n"], each["mean"]) == (len(own), pytest.approx(own.mean()))


def test_many_segments_give_few_false_discoveries():
    """Each at 5% by itself, the 2,000 segments would give several."""
    names = [f"e{i}" for i in range(25)]
    judge, feed, _ = shop(
        'goals = ["conversion"]\nsegments = ["country"]\nalpha = 0.5', names=names, countries=40
    )
    verdicts(judge, feed.batch())
    families = [family for name in names for family in segments_of(judge, name)]
    assert sum(any(each["finding"] != "undecided" for each in family) for family in families) <= 2


def test_segments_past_the_limit_are_counted_together():
    sizes = []
    for countries in (100, 1000):
        judge, feed, _ = shop('goals = ["conversion"]\nsegments = ["country"]', n=3000, countries=countries)
        verdicts(judge, feed.batch())
        segments, card = segments_of(judge)[0], judge.updates("test")[0]
        assert {each["value"] for each in segments} <= {None, *(f"c{i}" for i in range(MOST_SEGMENTS))}
        assert segments[-1]["value"] is None
        assert sum(each["n"] + each["control_n"] for each in segments) == card["n"]
        sizes.append(len(judge.dump("test")))
    assert sizes[1] < 1.2 * sizes[0]


def test_experiments_in_one_batch_are_judged_as_if_alone():
    judge, feed, _ = shop('goals = ["conversion"]\nsegments = ["country"]', 900, 4.0, ["x", "y", "z"])
    batch = feed.batch()
    together = verdicts(judge, batch)
    assert together
    for row, name in enumerate(batch.keys):
        alone = shop('goals = ["conversion"]\nsegments = ["country"]', 1, names=[name])[0]
        assert verdicts(alone, batch.take(batch.rows == row)) == [
            e for e in together if e["experiment"] == name
        ]
        assert alone.updates(name) == judge.updates(name)


def test_a_goal_and_a_guardrail_from_two_tables():
    judge = judge_of(f"""{SHOP}
        stalls = {{ source = "sessions", value = "stalled", better = "lower", margin = 0.5 }}
        [units.sessions]
        id = "user"
        key = "experiment"
        arm = "variant"
        window = "3d"
        fields.stalled = {{ take = "any", where = {{ event = "stall" }} }}
        [experiments.test]
        split = ["control", "b"]
        goals = ["conversion"]
        guardrails = ["stalls"]
        """)
    i = np.arange(1000)
    values = {"conversion": i % 4 != 0, "stalls": i % 3 == 0}
    turns = []
    for metric in judge.monitor.listed["test"].deciding:
        feed = Feed(judge.monitor, metric.source)
        feed.users("test", START + i, (ARMS, i % 2), {metric.name: values[metric.name]})
        turns.append([each["verdict"] for each in verdicts(judge, feed.batch())])
    assert turns == [[], ["ship"]]
    (card,) = judge.updates("test")
    assert (card["n"], [each["early"][-1]["after"] for each in card["metrics"]]) == (1000, [21600, 64800])


def test_experiments_that_the_file_lacks_or_the_log_lacks(monkeypatch):
    monkeypatch.setattr(judge_module, "MOST_UNLISTED", 2)
    judge = shop('goals = ["conversion"]', n=1, names=["quiet"])[0]
    feed = Feed(judge.monitor)
    for name in ("first", "second", "third"):
        feed.users(name, START + np.arange(5), (["off", "on"], [0, 1, 1, 0, 1]), {})
    assert not verdicts(judge, feed.batch())
    assert list(judge.rows) == judge.unreported.oldest_first() == ["first", "second"]
    (record,) = judge.updates("first")
    assert (decode_unlisted(encode(record)).n, record["arms"]) == (5, {"on": {"n": 3}, "off": {"n": 2}})
    assert [(card["arm"], card["n"], card["reason"]) for card in judge.waiting()] == [
        (arm, 0, "No users yet.") for arm in "bc"
    ]


@pytest.mark.parametrize(
    ("column", "value"),
    [(readings.ARM, 99), (readings.LAYOUT, 2), (readings.SEGMENTS, np.nan), (readings.LOOK, 4)],
)
def test_a_corrupt_batch_is_refused(column, value):
    judge, feed, _ = shop('goals = ["conversion"]', n=3)
    batch = feed.batch()
    with pytest.raises(StateError, match="no column"):
        judge.apply(batch._replace(values=batch.values[:, : readings.COLUMNS].copy()))
    batch.values[-1, column] = value
    with pytest.raises(StateError, match="corrupt"):
        judge.apply(batch)
    assert not judge.rows
