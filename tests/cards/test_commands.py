"""What the commands other than `run` say of experiments."""

import json

import numpy as np
import pytest

from stopwise.pipeline.stages import records
from stopwise.pipeline.views.terminal.tail import describe
from tests.cards.made import record
from tests.experiments.feed import DAY, SHOP, START, Feed, judge_of

CONFIG = """
[input]
time = "time"

[units.users]
id = "user"
key = ["experiment"]
arm = "arm"
window = "7d"
fields.ordered = { take = "any", where = { event = "order" } }
fields.crashed = { take = "any", where = { event = "crash" } }
fields.spent = { take = "sum", value = "total", where = { event = "order" } }

[metrics]
conversion = { value = "ordered" }
crashes = { value = "crashed", better = "lower", margin = 0.5 }
revenue = { value = "spent", cap = 0.99 }

[experiments.checkout]
split = { a = 9, b = 1 }
goals = ["conversion"]
guardrails = ["crashes"]
watch = ["revenue"]
phases = [{ start = 2025-03-06, split = { a = 1, b = 1 } }]
"""


def test_check_says_what_each_verdict_needs(cli):
    cli.write("c.toml", CONFIG + '[notify.chat]\nwebhook = "URL"\nexperiments = ["checkout"]')
    text = " ".join(cli("check", "c.toml").stdout.split())
    assert text.startswith("c.toml is valid, with 3 metrics and 1 experiment:")
    assert "metrics.revenue: the mean of spent, in units.users; higher is better; capped at the 0.99" in text
    assert "split: a 90%, b 10% from 2025-03-06 00:00 UTC: a 50%, b 50%" in text
    assert "ships an arm that shows conversion better than in a and crashes no more than 50% worse" in text
    assert "stops an arm that shows conversion worse, or crashes over 50% worse" in text
    assert text.endswith("is told the decisions of checkout")


def test_check_warns_of_an_experiment_that_cannot_ship(cli):
    cli.write("c.toml", CONFIG + "start = 2025-03-03\nend = 2025-03-10")
    assert "WARNING: it ends before any user's window does" in cli("check", "c.toml").stdout
    cli.write("c.toml", CONFIG.replace('goals = ["conversion"]', ""))
    assert "has no goal, so it never says to ship" in cli("check", "c.toml").stdout


@pytest.mark.parametrize("naming", [("-e", "checkout"), ("-m", "checkout"), ("-m", "experiments")])
def test_reset_says_how_to_try_an_experiment_again(cli, naming):
    cli.write("c.toml", CONFIG)
    assert "under a new name" in cli("reset", "c.toml", *naming, "--state", "s", status=2).stderr


def plan(cli, *arguments):
    lines = cli("plan", "--lift", 0.6, "--format", "jsonl", *arguments).stdout.splitlines()
    return {row["method"]: row for row in map(json.loads, lines)}


@pytest.mark.parametrize(("metric", "size"), [("conversion", [0.2]), ("revenue", [7.9, "--sd", 22])])
def test_plans_days_are_those_of_simulated_experiments(cli, metric, size):
    forecast = plan(cli, "--baseline", *size, "--per-day", 100, "--window", "1d")["experiment"]["days"]
    rng, users, days = np.random.default_rng(0), 5000, []
    for _ in range(40):
        judge, arms = (
            judge_of(f'{SHOP}[experiments.e]\nsplit = ["a", "b"]\ngoals = ["{metric}"]'),
            rng.integers(2, size=users),
        )
        values = (rng.random(users) < 0.2 + 0.12 * arms) * (
            rng.lognormal(3.5, 0.6, users) if size[1:] else 1.0
        )
        exposed = START + np.arange(users) * DAY // 100
        batch = Feed(judge.monitor).users("e", exposed, (["a", "b"], arms), {metric: values}).batch()
        days.append(
            next(1 + each["n"] / 100 for _, each in judge.apply(batch).decisions if each["verdict"] == "ship")
        )
    assert np.quantile(days, [0.5, 0.8]) == pytest.approx([forecast["0.5"], forecast["0.8"]], rel=0.25)


def test_plan_shares_alpha_among_goals(cli):
    assert plan(cli, "--baseline", 0.2, "--goals", 2) == plan(cli, "--baseline", 0.2, "--alpha", 0.025)
    assert "--per-day" in cli("plan", "--baseline", 0.1, "--lift", 0.2, "--window", "7d", status=2).stderr


def test_tail_gives_each_record_a_line():
    unlisted = {
        "type": "unlisted_experiment",
        "experiment": "\x1b",
        "arms": {"on": {"n": 2}, "off": {"n": 3}},
    }
    assert [
        describe(records.encode(each)) for each in (record(), record("ship", type="verdict"), unlisted)
    ] == [
        "scorecard    checkout b  users=10,000  keep running  conversion +12% (+4% to +20%)  "
        "at 2025-03-17 12:00:00 UTC",
        "VERDICT      checkout b  users=10,000  SHIP  Because of ship.",
        "unlisted     \\x1b  5 users, in off (3) and on (2); the configuration lacks it",
    ]
