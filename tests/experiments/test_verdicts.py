"""Judge's verdicts on sound data, against a plain transcription of the rules."""

import math
from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest

from stopwise.operators.contrasts import Contrast, observe, shows
from stopwise.pipeline.clock import iso
from stopwise.pipeline.stages.records import encode
from tests.experiments.feed import DAY, SHOP, START, Feed, judge_of, verdicts

ARMS = ["control", "b", "c"]
THREE_ARMS = f"""{SHOP}
visits = {{ source = "visitors", value = "ordered", margin = 0.3 }}
signups = {{ source = "visitors", value = "ordered", margin = 0.3 }}
errors = {{ source = "visitors", value = "crashed", better = "lower" }}

[experiments.test]
split = {{ control = 2, b = 1, c = 1 }}
phases = [{{ start = 2025-03-05, split = {{ control = 1, b = 1, c = 1 }} }}]
goals = ["visits", "signups"]
guardrails = ["crashes", "errors"]
watch = ["conversion"]
segments = ["country"]
"""
# By name: whether it is a goal, the sign of an improvement, and the margin.
METRICS = {
    "visits": (True, 1, 0.3),
    "signups": (True, 1, 0.3),
    "crashes": (False, -1, 0.5),
    "errors": (False, -1, None),
}
PHASES = np.array([[1 / 2, 1 / 4, 1 / 4], [1 / 3, 1 / 3, 1 / 3]])


def users(seed, n=2400):
    """Each arm's effects are drawn at random, differ between the looks, and may turn round half way."""
    rng = np.random.default_rng(seed)
    exposed = START + np.sort(rng.integers(0, 6 * DAY, n))
    shares = PHASES[(exposed >= START + 2 * DAY).astype(int)]
    arms = (rng.random((n, 1)) > shares.cumsum(axis=1)[:, :2]).sum(axis=1)
    values = {}
    for name, (_, good, _) in METRICS.items():
        effects = rng.choice([0, 0.25, -0.3], (2, 3, 1), p=[0.7, 0.2, 0.1]) + rng.choice(
            [0, -0.2], (2, 3, 4), p=[0.95, 0.05]
        )
        effects[:, 0] = 0
        half = (np.arange(n) > n / 2) * rng.integers(2)
        values[name] = (rng.random((n, 4)) < 0.5 + good * effects[half, arms]).astype(float)
    return exposed, shares, arms, values


def table_of_verdicts(exposed, shares, arms, values, alpha=0.05):
    """Each change, as (time, arm, verdict). Each end of an interval has half of its share of alpha."""
    contrast = Contrast(bounds=(0, 1))
    states = defaultdict(lambda: np.zeros(contrast.size))
    shown = defaultdict(bool)
    standing, changes = {1: "continue", 2: "continue"}, []
    read, next_look = [0] * 4, [0] * 4
    readings = sorted(
        (time + DAY // divisor, look, i)
        for look, divisor in enumerate((1, 64, 16, 4))
        for i, time in enumerate(exposed)
    )
    for time, look, i in readings:
        for arm in [arms[i]] if arms[i] else [1, 2]:
            for name in METRICS:
                chance = shares[i, arm] / (shares[i, arm] + shares[i, 0])
                state = states[arm, name, look]
                observe(
                    contrast.parameters, state, bool(arms[i]), chance, values[name][i, look], 1.0, math.nan
                )
        read[look] += 1
        if read[look] < next_look[look]:
            continue
        next_look[look] = read[look] + max(10, read[look] / 100)
        for arm in (1, 2):
            for name, (goal, good, margin) in METRICS.items():
                for_ship = alpha / (2 * 2) if goal else alpha / 2
                for_harm = alpha / (2 * 2 * 4) / (3 if look else 1)
                tests = {"worse": (-1, 0 if goal else -(margin or 0), for_harm), "better": (1, 0, for_ship)}
                tests |= (
                    {"within": (1, -margin, for_ship), "no gain": (-1, margin, for_harm)} if margin else {}
                )
                # Early harm and flatness, once shown, need only half of the log evidence to stand.
                was_flat = goal and shown[arm, name, look, "within"] and shown[arm, name, look, "no gain"]
                for finding, (side, limit, level) in tests.items():
                    stands = (
                        shown[arm, name, look, finding]
                        if look
                        else was_flat and finding in ("within", "no gain")
                    )
                    claim = good * side, good * float(limit), 0.0, math.log(2 / level) / (2 if stands else 1)
                    shown[arm, name, look, finding] = shows(
                        contrast.parameters, states[arm, name, look], *claim
                    )
            verdict = first_row(standing[arm], lambda *which, arm=arm: shown[arm, *which])
            if verdict != standing[arm]:
                standing[arm] = verdict
                changes.append((iso(time), ARMS[arm], verdict))
    return changes


def first_row(standing, shown):
    goals, guardrails = ["visits", "signups"], ["crashes", "errors"]
    early = [name for name in METRICS for look in (1, 2, 3) if shown(name, look, "worse")]
    if standing == "stop" or any(shown(name, 0, "worse") for name in METRICS):
        return "stop"
    safe = shown("crashes", 0, "within") and not set(early) & set(guardrails)
    if standing == "ship" or (safe and any(shown(name, 0, "better") for name in goals)):
        return "ship"
    if early:
        return "early_harm"
    if all(shown(name, 0, "within") and shown(name, 0, "no gain") for name in goals):
        return "flat"
    return "continue"


def batch_of(judge, exposed, arms, values):
    countries = [{"country": each} for each in ("DE", "US", None)], np.arange(len(arms)) % 3
    values = values | {"conversion": values["visits"]}
    return Feed(judge.monitor).users("test", exposed, (ARMS, arms), values, segments=countries).batch()


def test_verdicts_are_those_of_the_table():
    turns = set()
    for seed in range(16):
        exposed, shares, arms, values = users(seed)
        judge = judge_of(THREE_ARMS)
        found = verdicts(judge, batch_of(judge, exposed, arms, values))
        expected = table_of_verdicts(exposed, shares, arms, values)
        assert [(each["time"], each["arm"], each["verdict"]) for each in found] == expected, seed
        assert len({each["id"] for each in found}) == len(found)
        turns |= {(each["previous"], each["verdict"]) for each in found}
    assert {verdict for _, verdict in turns} == {"stop", "ship", "early_harm", "flat", "continue"}
    assert {("ship", "stop"), ("early_harm", "continue"), ("early_harm", "stop")} <= turns


@pytest.mark.parametrize("seed", range(3))
def test_records_depend_neither_on_the_batches_nor_on_restores(seed):
    exposed, _, arms, values = users(seed)
    whole = judge_of(THREE_ARMS)
    batch = batch_of(whole, exposed, arms, values)
    whole.keeps_days = True
    expected = verdicts(whole, batch)
    assert expected

    cuts = [
        0,
        *sorted(np.random.default_rng(seed).choice(len(batch.rows), 30, replace=False)),
        len(batch.rows),
    ]
    found, days, stored = [], [], None
    for start, end in pairwise(cuts):
        judge = judge_of(THREE_ARMS)
        judge.keeps_days = True
        if stored:
            assert judge.load("test", stored) == ["mark", start]
            assert judge.dump("test", ["mark", int(start)]) == stored
            assert not judge.unsaved
        found += verdicts(judge, batch.take(slice(start, end)))
        judge.updates("test")  # reading changes nothing
        days += judge.take_days()
        stored = judge.dump("test", ["mark", int(end)])
    assert encode(found) == encode(expected)
    assert encode(days) == encode(whole.take_days())
    assert encode(judge.updates("test")) == encode(whole.updates("test"))


def test_early_harm_does_not_come_and_go():
    names, rng = [f"e{i}" for i in range(30)], np.random.default_rng(0)
    judge = judge_of(
        SHOP + "".join(f'[experiments.{e}]\nsplit = {ARMS[:2]}\ngoals = ["conversion"]\n' for e in names)
    )
    feed = Feed(judge.monitor)
    for name in names:
        arms = rng.integers(2, size=3000)
        feed.users(
            name, START + np.arange(3000), (ARMS, arms), {"conversion": rng.random(3000) < 0.1 - 0.05 * arms}
        )
    turns = [each["verdict"] for each in verdicts(judge, feed.batch(until=START + DAY))]
    assert 25 <= turns.count("early_harm") <= 33
    assert turns.count("continue") <= 3
