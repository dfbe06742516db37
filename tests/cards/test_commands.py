"""What the commands other than `run` say of experiments."""

import json

import pytest

from stopwise.pipeline.stages import records
from stopwise.pipeline.views.terminal.tail import describe
from tests.cards.made import record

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


def test_plan_gives_days_and_shares_alpha_among_goals(cli):
    def forecast(*more):
        lines = cli("plan", "--baseline", 0.1, "--lift", 0.2, "--format", "jsonl", *more).stdout.splitlines()
        return next(row for row in map(json.loads, lines) if row["method"] == "betting, with split")

    one = forecast("--per-day", 1000, "--window", "7d")
    assert one["days"] == {chance: 7 + n / 1000 for chance, n in one["events"].items()}
    assert forecast("--goals", 2) == forecast("--alpha", 0.025)
    text = cli("plan", "--baseline", 0.1, "--lift", 0.2, "--per-day", 1000, "--window", "7d").stdout
    assert f"by day {-int(-one['days']['0.8'] // 1)} with a chance of 80%" in text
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
