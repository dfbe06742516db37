"""Which changes of definition an experiment's stored state accepts."""

import numpy as np
import pytest

from stopwise.operators import StateError
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.stages.judge.changes import refusals
from stopwise.pipeline.stages.judge.definition import define
from stopwise.pipeline.stages.judge.levels import levels
from tests.experiments.feed import DAY, SHOP, START, Feed, judge_of, verdicts

NOW = START + 3 * DAY + DAY // 2
RAMP = "{ start = 2025-03-04, split = { control = 1, new = 1 } }"
TEST = f"""
[experiments.test]
split = {{ control = 3, new = 1 }}
phases = [{RAMP}]
goals = ["conversion"]
guardrails = ["crashes"]
watch = ["bounded"]
segments = ["country"]
"""
TOML = SHOP + TEST
THIRD_ARM = (RAMP, RAMP + ", { start = 2025-03-12, split = { third = 1, new = 1, control = 1 } }")


def traffic(judge, lift=1.0):
    rng, n = np.random.default_rng(0), 3000
    exposed = START + np.arange(n) * (6 * DAY // n)
    arms = (rng.random(n) < np.where(exposed < START + DAY, 0.25, 0.5)).astype(int)
    ordered = (rng.random(n) < 0.3 * np.where(arms, lift, 1)).astype(float)
    values = {
        "conversion": ordered,
        "crashes": rng.random(n) < 0.2,
        "revenue": 9 * ordered,
        "bounded": ordered,
    }
    segments = [{"country": each, "device": "phone"} for each in ("DE", "US")], np.arange(n) % 2
    return Feed(judge.monitor).users("test", exposed, (["control", "new"], arms), values, segments=segments)


@pytest.fixture(scope="module")
def before():
    judge = judge_of(TOML)
    verdicts(judge, traffic(judge).batch(until=NOW))
    return judge


def changed(*replacements, toml=TOML):
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        assert old in toml
        toml = toml.replace(old, new)
    return toml


def loaded(toml, earlier, **options):
    judge = judge_of(toml, **options)
    judge.load("test", earlier.dump("test"))
    return judge


def refused(before, toml, time=NOW):
    return refusals(before.monitor.listed["test"], judge_of(toml).monitor.listed["test"], time)


def metric_of(judge, name, arm=0):
    return next(each for each in judge.updates("test")[arm]["metrics"] if each["name"] == name)


@pytest.mark.parametrize(
    "change",
    [
        ('["conversion"]', '["revenue", "conversion"]'),
        ('["crashes"]', '["revenue", "crashes"]'),
        ('["bounded"]', '["revenue"]'),
        ('["country"]', '["device", "country"]'),
        ("segments", "end = 2025-04-01\nsegments"),
        ("control = 3, new = 1", "control = 75, new = 25"),
        (
            "[experiments.test]",
            '[experiments.other]\nsplit = ["a", "b"]\ngoals = ["revenue"]\n[experiments.test]',
        ),
        THIRD_ARM,
    ],
    ids=["goal", "guardrail", "watch", "segment", "end", "same split", "experiment", "arm"],
)
def test_an_addition_keeps_all_that_was_counted(before, change):
    assert not refused(before, changed(*change))
    judge, unchanged = loaded(changed(*change), before), loaded(TOML, before)
    for each in (judge, unchanged):
        verdicts(each, traffic(each).batch(since=NOW))
    for name in ("conversion", "crashes"):
        found = metric_of(judge, name)
        found = found | {"segments": [each for each in found["segments"] if each["field"] == "country"]}
        open_ends = {"segments": None} if "revenue" in change[1] or "device" in change[1] else {}
        assert found | open_ends == metric_of(unchanged, name) | open_ends
        assert [each["n"] for each in found["segments"]] == [
            e["n"] for e in metric_of(unchanged, name)["segments"]
        ]
    assert judge.updates("test")[0]["arms"] == unchanged.updates("test")[0]["arms"]
    again = loaded(changed(*change), judge)
    assert (again.dump("test"), again.take_rejudged()) == (judge.dump("test"), {})


def test_added_tests_draw_on_a_reserve_of_alpha(before):
    judge = loaded(changed('["conversion"]', '["conversion", "revenue"]'), before)
    assert metric_of(judge, "revenue")["n"] == 0
    assert metric_of(judge, "revenue")["alpha"] == pytest.approx((0.05 / 2 + 0.05 / 6) / 2 / 2)
    judge = loaded(changed('["conversion"]', '["conversion", "revenue"]', *THIRD_ARM), judge)
    assert metric_of(judge, "conversion")["alpha"] == metric_of(before, "conversion")["alpha"]
    assert metric_of(judge, "conversion", arm=1)["alpha"] == pytest.approx((0.05 / 4 + 0.05 / 12) / 2 / 6)

    definition = define(judge.monitor.listed["test"], judge.monitor.sources)
    spent = [
        (metric.role, *levels(definition, metric, k)) for metric in definition.deciding for k in range(2000)
    ]
    arms = 2
    assert 0.0499 < arms * sum(good for role, good, _ in spent if role == "goal") < 0.05
    assert 0.0499 < arms * sum(2 * harm for _, _, harm in spent) < 0.05  # the early looks have as much again


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("control = 3", "control = 4"), "its first phase has begun, so its `split` cannot change"),
        (("2025-03-04", "2025-03-05"), "phase 1 has begun, so it cannot be moved"),
        ((RAMP, ""), "phase 1 has begun"),
        ((RAMP, f"{RAMP}, {RAMP.replace('-04', '-06')}"), "phase 2 would start at 2025-03-06T00:00:00Z"),
        (("goals", "start = 2025-03-02\ngoals"), "another `start`"),
        (("goals", 'control = "new"\ngoals'), "its `control` was 'control'"),
        (("goals", "alpha = 0.1\ngoals"), "its `alpha` was 0.05"),
        (
            ('value = "ordered"', 'value = "crashed"'),
            "'conversion' has changed its `value` from ordered to crashed",
        ),
        (("[0, 100]", "[0, 200]"), "'bounded' has changed its `bounds`"),
        (('better = "lower", ', ""), "'crashes' has changed its `better`"),
        (('guardrails = ["crashes"]', ""), "the guardrail 'crashes' cannot be dropped"),
        (('["conversion"]', '["conversion", "bounded"]', 'watch = ["bounded"]', ""), "'bounded' was watched"),
    ],
)
def test_a_change_to_the_past_is_refused_by_name(before, change, words):
    toml = changed(*change)
    assert words in refused(before, toml)[0]
    assert not refused(before, toml, NEVER)
    judge = judge_of(toml)
    with pytest.raises(StateError, match=r"^experiments\.test: ") as error:
        judge.load("test", before.dump("test"))
    assert words in str(error.value)
    assert not judge.rows

    afresh = changed("goals", "revision = 1\ngoals", toml=toml)
    assert not refused(before, afresh)
    card, earlier = loaded(afresh, before).updates("test")[0], before.updates("test")[0]
    assert (card["n"], card["arms"]["new"]["open"]) == (0, earlier["arms"]["new"]["open"])
    lenient = loaded(toml, before, strict=False).updates("test")[0]
    assert lenient["n"] == (earlier["n"] if "phase" in words or "start" in words else 0)


def test_anything_may_change_before_the_first_user():
    planned = judge_of(changed("goals", "start = 2025-03-03\ngoals"))
    planned.open(["test"])
    toml = changed("control = 3", "control = 4", "goals", "alpha = 0.1\ngoals")
    assert refused(planned, toml, START)
    assert not refused(planned, toml, START - 1)
    assert loaded(toml, planned).updates("test")[0]["alpha"] == 0.1


def test_an_end_in_the_past_freezes_the_card_for_good(before):
    toml = changed("goals", "end = 2025-03-06\ngoals")
    assert not refused(before, toml)
    judge = loaded(toml, before)
    assert (list(judge.take_rejudged()), "test" in judge.unsaved, "test" in judge.unreported) == (
        ["test"],
        True,
        True,
    )
    verdicts(judge, traffic(judge).batch(since=NOW))
    card = judge.updates("test")[0]
    assert (card["ended"], card["n"]) == (True, before.updates("test")[0]["n"])
    with pytest.raises(StateError, match="it ended at 2025-03-06"):
        loaded(TOML, judge)


def test_a_wider_margin_is_judged_at_once():
    narrow = judge_of(changed("margin = 0.5", "margin = 0.01"))
    assert not verdicts(narrow, traffic(narrow, lift=2).batch())
    assert "but crashes could still be over 1% worse" in narrow.updates("test")[0]["reason"]
    assert [each["verdict"] for each in loaded(TOML, narrow).take_rejudged()["test"]] == ["ship"]


def test_one_of_several_guardrails_cannot_be_let_off():
    two = changed(
        '["crashes"]', '["crashes", "revenue"]', 'value = "revenue" }', 'value = "revenue", margin = 0.1 }'
    )
    assert not refused(judge_of(two), changed("0.5", "0.4", toml=two))
    assert "'crashes' is one of several" in refused(judge_of(two), changed("0.5", "0.6", toml=two))[0]


def test_an_experiment_that_is_listed_later_counts_the_users_that_are_still_open(before):
    unlisted = judge_of(SHOP)
    verdicts(unlisted, traffic(unlisted).batch(until=NOW))
    judge = loaded(TOML, unlisted)
    assert [each["component"] for each in judge.withdrawn("test")] == [None]
    unchanged, later = loaded(TOML, before), NOW + DAY // 2
    for each in (judge, unchanged):
        verdicts(each, traffic(each).batch(NOW, later))
    card, whole, earlier = (each.updates("test")[0] for each in (judge, unchanged, before))
    assert (card["n"], card["warnings"]) == (whole["n"] - earlier["n"], [])
    assert card["arms"]["new"]["open"] == whole["arms"]["new"]["open"]


def test_an_experiment_that_leaves_the_file_can_come_back(before):
    gone = loaded(SHOP, before)
    assert (gone.updates("test"), [each["component"] for each in gone.withdrawn("test")]) == (
        [],
        ["new"],
    )
    assert loaded(TOML, gone).updates("test") == before.updates("test")
    assert loaded(changed("goals", "alpha = 0.1\ngoals"), gone).updates("test")[0]["n"] == 0


def test_damaged_state_is_refused(before):
    data = before.dump("test")
    for damaged in (data[:-1], data[:40] + b"x" + data[41:], b"SWex\x09" + data[5:], b""):
        with pytest.raises(StateError, match=r"experiments\.test"):
            judge_of(TOML).load("test", damaged)
