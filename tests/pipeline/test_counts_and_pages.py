"""Rows of counts, SLOs, baselines and the rank test, as a user runs them."""

import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner

from stopwise.operators import Betting, Compare, ErrorBudget
from stopwise.pipeline.cli import main
from stopwise.pipeline.config.load import ConfigError, parse_config
from stopwise.pipeline.stages import records
from stopwise.pipeline.views.board.api import _recent_averages
from stopwise.pipeline.views.terminal.tail import describe
from stopwise.pipeline.views.wording.question import Question, decode_result
from tests.shared import shared_file

START = 1_740_960_000
MINUTES = """
input.time = "time"
[periods.minutes]
every = "1m"
fields.errors = { take = "sum", value = "errors" }
fields.requests = { take = "sum", value = "requests" }
fields.share = { take = "mean", value = "errors > 0" }
"""
ON_MINUTES = MINUTES + '[monitors.m]\nsource = "minutes"\nvalue = "errors"\ncount = "requests"\n'
COUNTS = '[monitors.m]\nvalue = "errors"\ncount = "requests"\n'
COMPARE = COUNTS + 'kind = "compare"\narm = "arm"\ncontrol = "a"\n'


@pytest.fixture
def run(tmp_path):
    def run(config, form="jsonl", file=None, **columns):
        (path := tmp_path / "stopwise.toml").write_text(config)
        lines = [columns, *zip(*columns.values(), strict=True)]
        text = "".join(",".join(map(str, line)) + "\n" for line in lines)
        result = CliRunner().invoke(main, ["run", str(path), str(file or "-"), "--format", form], input=text)
        assert result.exit_code == 0, result.output
        if form == "jsonl":
            return [json.loads(line) for line in result.stdout.splitlines()]
        return " ".join(result.stdout.split())

    return run


def minutes(errors, requests):
    times = START + 60 * np.arange(len(errors))
    return {"time": times, "errors": errors, "requests": np.broadcast_to(requests, len(errors))}


@pytest.mark.parametrize("config", [COUNTS, ON_MINUTES])
def test_busy_minutes_weigh_as_much_as_their_requests(run, config):
    (update,) = run(config + 'kind = "mean"', **minutes([1, 10] * 50 + [0], [50, 5000] * 50 + [0]))
    events = Betting()
    events.update([1] * 550 + [0] * (252_500 - 550))
    assert (update["n"], update["lower"], update["upper"]) == (252_500, *events.interval())


def test_a_lost_row_weighs_as_a_row_and_not_as_one_event(run):
    *_, letter, update = run(COUNTS + 'kind = "mean"', errors=[5] * 9 + [9000], requests=[1000] * 10)
    assert letter["reason"] == "impossible_count"
    assert (update["n"], update["warnings"], update["trustworthy"]) == (9000, ["many_refused"], False)


def test_a_ramp_in_daily_counts_gives_no_false_win(run):
    columns = {"arm": ["a", "b"] * 2, "errors": [900, 100, 1000, 1000], "requests": [9000, 1000, 5000, 5000]}
    *decisions, update = run(COMPARE, **columns)
    assert (update["status"], update["trustworthy"]) == ("rejected", False)
    assert update["warnings"] == ["moving_shares"]
    assert not any(decision["trustworthy"] for decision in decisions)


def test_a_split_on_periods_is_not_broken_by_the_order_of_the_arms(run):
    config = ON_MINUTES.replace('every = "1m"', 'every = "1m"\nkey = "arm"')
    config += 'kind = "compare"\nkey = []\narm = "arm"\ncontrol = "a"\nsplit = { a = 1, b = 1 }'
    columns = minutes([50, 90] * 10, 5000) | {"time": START + 30 * np.arange(20), "arm": ["a", "b"] * 10}
    found = run(config, **columns)
    assert [(each["type"], each["trustworthy"]) for each in found] == [("rejection", True), ("update", True)]
    assert run(config, **columns | {"requests": [5000, 4000] * 10})[-1]["warnings"] == ["broken_split"]


def test_the_upworthy_counts_run_as_they_are(run, tmp_path):
    lines = shared_file("data/upworthy_counts.csv").read_text().splitlines()[:300]
    (file := tmp_path / "counts.csv").write_text("\n".join(lines))
    config = """
        [monitors.headlines]
        kind = "compare"
        key = "test_id"
        arm = "rank_by_clicks"
        control = 0
        value = "clicks"
        count = "impressions"
    """
    updates = [record for record in run(config, file=file) if record["type"] == "update"]
    rows = [line.split(",") for line in lines[1:]]
    events = Compare(control="0")
    for _, arm, impressions, clicks in (row for row in rows if row[0] == rows[0][0]):
        events.update(np.arange(int(impressions)) < int(clicks), arm=arm)
    assert (updates[0]["lower"], updates[0]["upper"]) == events.interval("1")
    assert all(update["trustworthy"] for update in updates if not update["refused"])


def test_an_slo_pages_for_a_small_service_within_two_hours_and_dates_the_cause(run):
    errors = np.random.default_rng(1).binomial(10, np.repeat([0, 0.03, 0], [300, 600, 200]))
    config = ON_MINUTES + 'kind = "slo"\nobjective = 0.999'
    page, recovery, update = run(config, **minutes(errors, 10))
    assert 300 < page["n"] < 420
    assert page["change_began_at"] == f"2025-03-03T05:{(errors > 0).argmax() - 300:02}:00Z"
    assert page["burn_rate"] > 10
    assert page["id"] == page["incident"] == recovery["incident"]
    assert update["budget_left"] == pytest.approx(1 - errors.sum() / 10.99)
    text = run(config, "table", **minutes(errors, 10))
    spent = f"the budget for the 18 hours so far is spent {errors.sum() / 10.99:.1f} times over"
    assert f"the last hour burnt the budget at 0.0x; {spent}" in text
    start, end = (each["change_began_at"][:-1].replace("T", " ") for each in (page, recovery))
    assert f"the incident began about {start} UTC the recovery began about {end} UTC" in text
    assert "the average is since then" in text
    assert describe(json.dumps(update).encode()).endswith(f"averaged since the recovery began, {end} UTC")


def test_an_incident_that_gets_worse_keeps_its_start(run):
    errors = np.repeat([0, 5, 1000], [100, 990, 5])
    text = run(ON_MINUTES + 'kind = "slo"\nobjective = 0.999', "table", **minutes(errors, 1000))
    assert "the incident began about 2025-03-03 01:40:00 UTC" in text
    assert "the latest change began about 2025-03-03 18:10:00 UTC" in text


def test_tail_gives_the_lift_where_the_limit_is_on_the_lift():
    update = {"type": "cleared", "monitor": "m", "key": {}, "component": "b", "n": 9, "status": "cleared"}
    update |= {
        "estimate": 3,
        "lower": -21,
        "upper": 27,
        "lift": 0.02,
        "lift_lower": -0.14,
        "lift_upper": 0.18,
    }
    lines = [
        describe(records.encode(update | {"relative": each, "direction": "below"})) for each in (True, False)
    ]
    assert [line.partition("n=9  ")[2] for line in lines] == [
        "lift +2% (-14% to +18%)  below the limit",
        "3 (-21 to 27)  below the limit",
    ]


def test_a_key_says_that_it_is_learning_and_then_alarms_against_its_own_past(run):
    config = ON_MINUTES + 'kind = "change"\nbaseline = "recent"\nreject_above = 1\nfalse_alarm_every = "1y"'
    assert "still learning" in run(config, "table", **minutes([10] * 100, 1000))
    alarm, _ = run(config, **minutes([10] * 1500 + [50] * 60, 1000))
    assert (alarm["baseline"], alarm["estimate"]) == pytest.approx((0.01, 4))
    assert (alarm["learning"], alarm["change_began_at"]) == (False, "2025-03-04T01:00:00Z")


def test_the_rank_test_says_where_a_canary_is_slower(run):
    rng, config = np.random.default_rng(2), COMPARE.replace('count = "requests"', 'method = "rank"')
    arms = rng.choice(["a", "b"], 3000)
    ms = rng.lognormal(4, 0.5, 3000) + 2000 * (arms == "b") * (rng.random(3000) < 0.03)
    text = run(config + "split = { a = 1, b = 1 }", "table", errors=ms, arm=arms)
    assert "rejected" in text
    assert "strongest for the highest" in text


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (COMPARE + 'propensity = "p"', "propensity: cannot go with `count`"),
        (COMPARE + "quantile = 0.5", "quantile: cannot be used"),
        (COUNTS + 'kind = "mean"\nsquares = "s"', "squares: is not a setting .* but of asymptotic"),
        (COUNTS.replace('"errors"', '"status >= 500"') + 'kind = "mean"', "not a condition"),
        (ON_MINUTES.replace('value = "errors"\n', 'value = "share"\n') + 'kind = "mean"', 'take = "sum"'),
        (COUNTS + 'kind = "slo"\nobjective = 0.999', "source: should name a table of .periods."),
        (
            'units.users = { id = "u", fields.errors.take = "count", fields.requests.take = "count" }\n'
            + COUNTS
            + 'kind = "mean"\nsource = "users"',
            "events of one unit to be independent",
        ),
    ],
)
def test_mistakes_are_named(config, message):
    with pytest.raises(ConfigError, match=message):
        parse_config(config)


COUNTERS = """
input = { time = "time", lateness = "0s" }
periods.minutes = { every = "1m", key = "pod", fields.served = { take = "increase", value = "total" } }
"""


def rises(tmp_path, *files):
    """Of files of (second, pod, total), one run each, by pod."""
    (config := tmp_path / "stopwise.toml").write_text(COUNTERS)
    found = {}
    for k, readings in enumerate(files):
        lines = (f"{START + second},{pod},{total}\n" for second, pod, total in readings)
        (file := tmp_path / f"{k}.csv").write_text("time,pod,total\n" + "".join(lines))
        command = ["run", str(config), str(file), "--rows", "minutes", "--state", str(tmp_path / "state")]
        result = CliRunner().invoke(main, command)
        assert result.exit_code == 0, result.output
        for row in csv.DictReader(result.stdout.splitlines()):
            found.setdefault(row["pod"], []).append(float(row["served"]))
    return found


def test_increase_sums_a_counters_rises_across_periods_gaps_restarts_and_runs(tmp_path):
    first = [(0, "a", 1000), (1, "b", 7), (30, "a", 1010), (70, "a", 1030), (71, "b", 9)]
    second = [(190, "a", 1100), (200, "a", 4), (210, "a", 9), (211, "b", 9), (240, "a", 9)]
    assert rises(tmp_path, first, second) == {"a": [10, 20, 0, 79], "b": [0, 2, 0, 0]}


def test_a_reading_that_is_late_repeated_or_negative_is_no_restart(tmp_path):
    first = [(0, "a", 1000), (30, "a", 1020), (30, "a", 1019), (30, "a", 1020), (40, "a", 1030)]
    assert rises(tmp_path, first, [(35, "a", 1025), (45, "a", -1), (50, "a", 1040), (60, "a", 1040)]) == {
        "a": [40]
    }


def test_the_chart_of_an_slo_shows_each_stretchs_own_share_whatever_its_traffic():
    (monitor,) = parse_config(ON_MINUTES + 'kind = "slo"\nobjective = 0.99').monitors
    slo, points = ErrorBudget(objective=0.99, period=60), []
    for minute, (errors, requests) in enumerate([(1, 1000), (0, 10), (50, 10_000)]):
        slo.update(errors, count=requests, time=START + 60 * minute)
        record = records.update(monitor, "", *slo.read(), refused=0)
        points.append(Question(monitor).point(decode_result(records.encode(record))))
    assert [point[1] for point in _recent_averages(points)] == pytest.approx([0.001, 0, 0.005])
