"""A verdict is right, or withheld with its cause. A flaw that cannot change it leaves it alone."""

import re
import tomllib

import numpy as np
import pytest

from stopwise.pipeline import Pipeline
from stopwise.pipeline.stages.batch import ABSENT, CROSSED, LATE, REPEATED, STRAY, UNPLACED
from stopwise.pipeline.stages.records import encode
from stopwise.pipeline.views.verdicts.scorecard import decode_scorecard
from tests.experiments.feed import DAY, HOUR, SHOP, START, Feed, judge_of, verdicts

ARMS = ["control", "new"]


class Shop:
    """One experiment, with 2,000 users a day."""

    def __init__(self, settings='goals = ["conversion"]', metrics=""):
        self.judge = judge_of(
            f"{SHOP}{metrics}\n[experiments.test]\nsplit = {{ control = 1, new = 1 }}\n{settings}"
        )
        self.feed, self.rng = Feed(self.judge.monitor), np.random.default_rng(0)

    def users(self, rates, days=(0, 3), share=0.5, totals=(20, 20), early=None, changed=0.0):
        """By default nobody has ordered by the early looks."""
        n = round(2000 * (days[1] - days[0]))
        exposed = np.linspace(START + days[0] * DAY, START + days[1] * DAY, n, endpoint=False).astype(
            np.int64
        )
        arms = (self.rng.random(n) < share).astype(int)
        chances = np.array([rates, *[early or (0, 0)] * 3]).T[arms]
        ordered = (self.rng.random((n, 4)) < chances).astype(float)
        revenue = ordered * np.array(totals)[arms, None]
        values = dict.fromkeys(self.feed.layout.values, revenue) | {"conversion": ordered, "crashes": ordered}
        moved = (self.rng.random(n) < changed) & (arms == 0) if changed else None
        self.feed.users("test", exposed, (ARMS, arms), values, changed=moved)
        return self

    def lose(self, count, arm, days=(0, 1), flags=0, metric="conversion", looks=1, age=0):
        self.feed.lost("test", self.times(count, days), arm, [metric], flags, looks, age)
        return self

    def times(self, count, days=(0, 1)):
        return np.linspace(START + days[0] * DAY, START + days[1] * DAY, count)

    def play(self, **options):
        """The verdicts in turn, and the last card."""
        self.records = verdicts(self.judge, self.feed.batch(**options))
        return [each["verdict"] for each in self.records], self.judge.updates("test")[0]

    def afresh(self):
        self.feed = Feed(self.judge.monitor)
        return self


def test_a_broken_split_shows_before_any_window_closes():
    turns, card = Shop().users((0.1, 0.1), share=0.4).play(until=START + DAY // 2)
    assert (turns, card["n"], card["trustworthy"]) == (["untrustworthy"], 0, False)
    assert (
        [code for code, passed in card["checks"].items() if not passed]
        == card["warnings"]
        == ["broken_split"]
    )
    counts = card["broken_split"]["counts"]
    assert counts == {name: arm["open"] for name, arm in card["arms"].items()}
    assert (
        f"(new has {counts['new'] / sum(counts.values()):.1%} of them, and should have 50%)" in card["reason"]
    )


@pytest.mark.parametrize(("share", "broken"), [(0.9, None), (0.5, 1)])
def test_each_phase_has_its_own_split(share, broken):
    shop = Shop('goals = ["conversion"]\nphases = [{ start = 2025-03-05, split = { control = 1, new = 9 } }]')
    _, card = shop.users((0.1, 0.1), (0, 2)).users((0.1, 0.1), (2, 3), share).play()
    assert card.get("broken_split", {}).get("phase") == broken


@pytest.mark.parametrize(("end", "last"), [("", ["untrustworthy"]), ("end = 2025-03-06", [])])
def test_a_winner_that_is_shipped_keeps_its_decision(end, last):
    shop = Shop(f'goals = ["conversion"]\n{end}')
    turns, card = shop.users((0.1, 0.2)).users((0.1, 0.2), (3, 5), share=1).play()
    assert turns == ["ship", *last]
    ship = shop.records[0]
    assert card["decision"] == {"verdict": "ship", "time": ship["time"], "n": ship["n"]}
    assert card["ended"] == card["trustworthy"] == bool(end)
    assert end or "On 2025-03-04, before that was known, the verdict was to ship." in card["reason"]


@pytest.mark.parametrize(("rates", "verdict"), [((0.8, 0.2), "stop"), ((0.3, 0.2), "untrustworthy")])
def test_harm_must_survive_the_users_that_a_broken_split_lacks(rates, verdict):
    turns, card = Shop().users(rates, share=0.42).play()
    assert turns == list(dict.fromkeys(["untrustworthy", verdict]))
    assert (card["warnings"], card["trustworthy"]) == (["broken_split"], verdict == "stop")


def test_stop_outlasts_turning_the_arm_off():
    turns, card = Shop().users((0.3, 0.2)).users((0.3, 0.2), (3, 9), share=0).play()
    assert (turns, card["warnings"]) == (["stop"], ["broken_split"])


@pytest.mark.parametrize(("crossed", "verdict"), [(25, "ship"), (200, "untrustworthy")])
def test_crossed_arms(crossed, verdict):
    shop = Shop().users((0.1, 0.2))
    shop.feed.notices("test", shop.times(crossed, (0, 3)), CROSSED, "control")
    turns, card = shop.play()
    assert (turns, card["arms"]["control"]["crossed"]) == ([verdict], crossed)


@pytest.mark.parametrize(("changed", "verdict"), [(0.0, "flat"), (0.9, "continue")])
def test_users_who_change_arm_shrink_the_margin(changed, verdict):
    shop = Shop('goals = ["crashes"]').users((0.3, 0.3), changed=changed)
    _, card = shop.play()
    assert (card["verdict"], card["warnings"]) == (verdict, [])
    assert card["changed_arm"] == pytest.approx(changed / 2, abs=0.02)


@pytest.mark.parametrize(
    ("arm", "flags", "verdict"),
    [
        ("control", 0, "untrustworthy"),
        ("", 0, "untrustworthy"),
        ("new", STRAY, "untrustworthy"),
        ("", STRAY, "ship"),
    ],
)
def test_lost_orders_that_could_have_made_a_win(arm, flags, verdict):
    """They are under 1% of the users. Half of the control's orders are lost, or else just one."""
    count = 1 if verdict == "ship" else 120
    _, card = Shop().users((0.008, 0.016), (0, 15)).lose(count, arm, (0, 15), flags).play()
    assert card["verdict"] == verdict
    if verdict != "ship":
        assert (card["warnings"], card["lost"], card["decision"]) == (["many_refused"], 120, None)
        assert card["metrics"][0]["worst_case"] < card["metrics"][0]["lift"] / 2
        assert card["reason"] == "120 events could not be counted, which could change conversion."


def test_many_losses_in_one_arm_withhold_an_undecided_result():
    assert Shop().users((0.1, 0.1)).lose(50, "new", (0, 3)).play()[1]["warnings"] == ["many_refused"]
    assert Shop().users((0.1, 0.1)).lose(20, "new", (0, 3)).play()[0] == []
    harmless = Shop('goals = ["conversion"]\nmax_refused = 0.1')
    assert harmless.users((0.1, 0.1)).lose(50, "new", (0, 3)).play()[0] == []


@pytest.mark.parametrize(("shards", "turns"), [(1, []), (5, ["untrustworthy"]), (8, ["untrustworthy"])])
def test_a_table_that_cannot_place_many_events_in_some_of_its_shards(shards, turns):
    shop = Shop().users((0.1, 0.1))
    batch = shop.feed.batch()
    batch.flags[shop.rng.integers(8, size=len(batch.flags)) < shards] |= UNPLACED
    assert [each["verdict"] for each in verdicts(shop.judge, batch)] == turns


@pytest.mark.parametrize(("rates", "verdict"), [((0.5, 0.1), "stop"), ((0.2, 0.1), "untrustworthy")])
def test_harm_must_survive_lost_events(rates, verdict):
    turns, _ = Shop().users(rates).lose(300, "new", (0, 3)).play()
    assert turns == list(dict.fromkeys(["untrustworthy", verdict]))


def test_a_stop_that_lacked_late_events_is_withdrawn():
    shop = Shop().users((0.2, 0.1))
    assert shop.play()[0] == ["stop"]
    turns, card = shop.afresh().lose(300, "new", (4, 7), LATE, age=4 * DAY).play()
    assert (turns, card["decision"]) == (["untrustworthy"], None)


@pytest.mark.parametrize(("delay", "verdict"), [(HOUR, "ship"), (2 * DAY, "untrustworthy")])
def test_a_few_very_late_events_tell_of_more(delay, verdict):
    shop = Shop().users((0.01, 0.03))
    assert shop.play()[0] == ["ship"]
    assert shop.afresh().lose(10, "control", (3.9, 4), LATE, age=DAY + delay).play()[1]["verdict"] == verdict


def test_events_lost_after_a_stop_leave_it():
    turns, card = Shop().users((0.2, 0.1)).lose(300, "new", (4, 5), LATE, age=2 * DAY).play()
    assert (turns, card["warnings"], card["trustworthy"]) == (["stop"], ["many_refused"], False)


@pytest.mark.parametrize(("lost", "verdict"), [(0, "early_harm"), (150, "untrustworthy")])
def test_events_that_missed_only_the_early_looks(lost, verdict):
    shop = Shop().users((0.1, 0.1), early=(0.1, 0.05)).lose(lost, "new", (0, 3), LATE, looks=0b1110)
    turns, card = shop.play()
    assert (card["verdict"], card["metrics"][0]["lost"]) == (verdict, 0)
    assert not lost or "early_harm" not in turns


def test_a_watched_metric_is_withheld_alone():
    shop = Shop('goals = ["conversion"]\nwatch = ["revenue"]').users((0.1, 0.2))
    turns, card = shop.lose(300, "new", metric="revenue").play()
    assert (turns, card["warnings"]) == (["ship"], [])
    assert [(each["trustworthy"], each["warnings"]) for each in card["metrics"]] == [
        (True, []),
        (False, ["many_refused"]),
    ]


def test_absent_values_are_lost_and_those_not_asked_are_not():
    for value, verdict in ((np.nan, "untrustworthy"), (np.inf, "continue")):
        shop = Shop('goals = ["revenue"]')
        values = {"revenue": np.where(np.arange(400) < 200, value, 1.0)}
        shop.feed.users("test", shop.times(400), (ARMS, np.arange(400) % 2), values)
        _, card = shop.play()
        assert (card["verdict"], card["n"], card["metrics"][0]["n"]) == (verdict, 400, 100)


@pytest.mark.parametrize(
    ("goal", "totals", "verdict", "warnings"),
    [
        ("bounded", (100, 400), "untrustworthy", ["clipping_decides"]),
        ("clipped", (100, 400), "stop", ["clipping_decides"]),
        ("bounded", (100, 105), "stop", []),
        ("bounded", (400, 100), "stop", []),
    ],
)
def test_fewer_but_larger_orders(goal, totals, verdict, warnings):
    clipped = (
        'clipped = { source = "visitors", value = "revenue", bounds = [0, 100], out_of_bounds = "clip" }'
    )
    turns, card = Shop(f'goals = ["{goal}"]', clipped).users((0.2, 0.1), totals=totals).play()
    assert (turns, card["warnings"], card["trustworthy"]) == ([verdict], warnings, verdict == "stop")
    assert not warnings or card["metrics"][0]["unclipped"] == pytest.approx(1, abs=0.3)


def test_a_win_waits_until_it_outweighs_what_was_cut_off():
    sound, cut = (Shop('goals = ["bounded"]').users((0.1, 0.15), totals=(total, 100)) for total in (100, 115))
    assert sound.play()[0] == cut.play()[0] == ["ship"]
    assert sound.records[0]["n"] < cut.records[0]["n"]
    assert cut.records[0]["metrics"][0]["lower"] > 0.1 * 15 * 0.8


@pytest.mark.parametrize("after", [HOUR, 3 * DAY])
@pytest.mark.parametrize(("setting", "verdict"), [("", "untrustworthy"), ("independent = true", "stop")])
def test_draws_that_hang_together_void_even_a_stop(after, setting, verdict):
    shop = Shop(f'goals = ["conversion"]\n{setting}').users((0.3, 0.1))
    shop.feed.notices("test", [START + after], REPEATED, "account_id")
    _, card = shop.play()
    assert (card["verdict"], card.get("repeated")) == (verdict, None if setting else "account_id")


@pytest.mark.parametrize("first", [(0.1, 0.5), (0.5, 0.1)])
def test_a_sorted_file_contradicts_itself(first):
    shop = Shop().users(first, (0, 0.5)).users(first[::-1], (0.5, 3))
    batch = shop.feed.batch(timed=False)
    batch.values[:, 4] = 0  # no age without times
    verdicts(shop.judge, batch)
    card = shop.judge.updates("test")[0]
    assert (card["verdict"], card["warnings"], card["time"]) == ("untrustworthy", ["contradicted"], None)


def test_arms_that_the_split_lacks_are_counted_and_named():
    shop = Shop()
    for name in ["A"] * 3 + ["B"] * 2 + [f"x{i}" for i in range(30)]:
        shop.feed.notices("test", [START], ABSENT, name)
    turns, card = shop.play()
    assert (turns, len(card["not_in_split"]), sum(card["not_in_split"].values())) == ([], 21, 35)
    assert card["reason"].startswith("No users yet. The events name")
    assert '"A" and "B", which the split lacks' in card["reason"]


def test_orders_that_one_arm_uploads_days_late_leave_no_false_verdict():
    """From events, since it rests on what gather says of a late one."""
    rng, arrivals = np.random.default_rng(0), []
    for user in range(6000):
        time, arm = START // 1_000_000 + 100 * user, ARMS[rng.integers(2)]
        arrivals.append((time, {"ts": time, "user": user, "experiment": "test", "variant": arm}))
        if rng.random() < 0.3:
            delay = 2 * 86_400 * (arm == "new" and rng.random() < 0.6)
            arrivals.append((time + 60 + delay, {"ts": time + 60, "user": user, "event": "order"}))
    events = [event for _, event in sorted(arrivals, key=lambda each: each[0])]
    pipeline = Pipeline(tomllib.loads(f'{SHOP}[experiments.test]\nsplit = {ARMS}\ngoals = ["conversion"]'))
    records = [record for i in range(0, len(events), 200) for record in pipeline.feed(events[i : i + 200])]
    turns = [each["verdict"] for each in records if each["type"] == "verdict"]
    (card,) = pipeline.results()
    assert turns[turns.index("stop") + 1] == "untrustworthy"
    assert (card["verdict"] in ("continue", "untrustworthy"), card["decision"]) == (True, None)


KINDS = """
ratio = { source = "visitors", value = "revenue", denominator = "orders", bounds = [0, 50], margin = 0.5 }
median = { source = "visitors", value = "revenue", quantile = 0.5, bounds = [0, 50], margin = 0.5 }
orders = { source = "visitors", value = "orders", better = "lower", margin = 1 }
capped = { source = "visitors", value = "revenue", cap = 0.9, covariate = "orders", margin = 0 }
"""


@pytest.mark.parametrize("seed", range(24))
def test_any_flaws_in_any_metric_give_the_same_readable_records_in_any_batches(seed):
    rng, n = np.random.default_rng(seed), 1500
    goal, guardrail, watched = rng.permutation(["ratio", "median", "orders", "capped", "bounded"])[:3]
    settings = f'goals = ["{goal}"]\nguardrails = ["{guardrail}"]\nwatch = ["{watched}"]\nend = 2025-03-06'
    shop, cut = Shop(settings, KINDS), Shop(settings, KINDS).judge
    arms = (rng.random(n) < rng.choice([0.5, 0.5, 0.4, 1.0])).astype(int)
    amounts = rng.lognormal(rng.choice([0, 3]) + rng.choice([-2, 0, 2]) * arms, 1) * rng.choice(
        [0, 1, 1, 1, -1]
    )
    amounts[rng.random(n) < rng.choice([0, 0.003])] = rng.choice([np.nan, 1e40, -1e300])
    values, denominators = dict.fromkeys(shop.feed.layout.values, amounts), {"ratio": rng.integers(3, size=n)}
    shop.feed.users("test", shop.times(n, (0, 3)), (ARMS, arms), values, denominators, {"capped": amounts})
    for metric in (goal, guardrail, watched):
        arm, flags = rng.choice([*ARMS, ""]), rng.choice([0, STRAY])
        shop.lose(rng.choice([0, 2, 40]), arm, (1, 4), flags, metric, 15, rng.choice([0, 2 * DAY]))
    shop.feed.notices("test", shop.times(rng.choice([0, 60])), CROSSED, "new")
    _, card = shop.play()

    batch = shop.feed.batch()
    found = []
    for start in range(0, len(batch.rows), 1000):
        found += verdicts(cut, batch.take(slice(start, start + 1000)))
        cut.load("test", cut.dump("test"))
    assert encode([*found, *cut.updates("test")]) == encode([*shop.records, card])
    for record in map(decode_scorecard, map(encode, [*found, card])):
        assert record.trustworthy == (record.verdict != "untrustworthy") or record.verdict == "stop"
        assert record.trustworthy or record.warnings
        assert not re.search(r"\b(nan|inf|None)\b|  | \.", record.reason), record.reason
