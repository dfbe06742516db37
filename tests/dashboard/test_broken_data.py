"""What the summary, the page's data and the gate say when the data is not what the method assumes."""

import json
import math
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.special import betaln

from stopwise.operators.experiments.from_means import evidence_from_means
from stopwise.pipeline.stages import batch
from stopwise.pipeline.views.board import api
from stopwise.pipeline.views.gates.judge import judge, parse_gate
from tests.dashboard.reported import CASES
from tests.dashboard.support import ERRORS, Feed, edited, labels, requests, shown
from tests.files.conftest import cli  # noqa: F401
from tests.pipeline.driver import as_json

CANARY = """
[monitors.errors]
kind = "compare"
key = ["version"]
arm = "track"
control = "stable"
value = "failed"
bounds = [0, 1]
reject_above = 0.02
"""
DECLARED, SPLIT = CANARY + 'arms = ["canary"]', CANARY + "split = { stable = 1, canary = 1 }\n"


def tracks(count, canary_every=0):
    pairs = zip(
        requests("v2", count, track="stable"),
        requests("v2", count, canary_every, track="canary"),
        strict=True,
    )
    return [event for pair in pairs for event in pair]


def detail(feed):
    return api.detail(feed.board.panels["errors"].entries["v2",])


def on_the_page(feed):
    return shown(feed.board, monitor="errors", key_version="v2")["detail"]


@pytest.mark.parametrize("method", ["", 'method = "asymptotic"'])
@pytest.mark.parametrize(("every", "verdict"), [(1, "rollback"), (0, "continue")])
def test_a_canary_that_loses_its_traffic_is_rolled_back_only_if_it_failed(method, every, verdict):
    feed = Feed(SPLIT + method).send(tracks(150, every)).send(requests("v2", 2000, track="stable"))
    answer = feed.ask()
    assert (answer.verdict, "split is broken" in answer.reason) == (verdict, True)


def test_a_rejection_that_the_arms_do_not_bear_out_is_no_rollback():
    feed = Feed(SPLIT).send(tracks(10) + requests("v2", 200, track="stable"))
    feed.board.add(edited(feed.updates[-1][0], status="rejected", lower=0.15, upper=0.8), feed.now)
    assert feed.ask().verdict == "continue"
    found = on_the_page(feed)
    assert (detail(feed)["status"], labels(found["lines"])) == ("flagged", ["Do not trust: broken split"])
    assert found["components"][0]["standing"] == ""
    assert not found["components"][0]["chart"].get("marks")


def test_the_evidence_from_means_is_the_least_over_the_null_and_holds_its_level():
    def mixture(n, mean, m):
        s = n * mean
        return betaln(s + 0.5, n - s + 0.5) - math.log(math.pi) - s * np.log(m) - (n - s) * np.log1p(-m)

    arm, control = np.meshgrid(*[np.linspace(0.001, 0.999, 999)] * 2)
    least = (mixture(40, 0.6, arm) + mixture(900, 0.1, control))[arm <= control + 0.1 + 1e-9].min()
    assert evidence_from_means((40, 0.6), (900, 0.1), 0.1, 1.0, 1) == pytest.approx(least, abs=0.01)

    rng, looks, wrong = np.random.default_rng(1), np.arange(10, 400, 15), 0
    for _ in range(100):
        arm, control = ((rng.random(400) < rate).cumsum()[looks - 1] / looks for rate in (0.4, 0.3))
        pairs = zip(looks, arm, control, strict=True)
        wrong += any(evidence_from_means((n, a), (n, c), 0.1, 1.0, 1) >= math.log(5) for n, a, c in pairs)
    assert wrong <= 100 / 5


def test_every_arm_must_be_fresh_also_after_compaction():
    feed = Feed(DECLARED).send(tracks(1000))
    assert feed.ask().verdict == "promote"
    feed.wait(301).send(requests("v2", 10, track="stable"))
    for stamped in (feed.updates + feed.decisions, feed.decisions + feed.updates[-1:]):
        answer = feed.reread(stamped).ask()
        assert (answer.verdict, "latest event of canary" in answer.reason) == ("continue", True)
    assert feed.send(tracks(1)).ask().verdict == "promote"


@pytest.mark.parametrize(
    ("ages", "verdict"), [((9, 9), "promote"), ((9, 999), "continue"), ((999, 9), "continue")]
)
def test_with_event_time_old_events_are_not_fresh(ages, verdict):
    feed = Feed(DECLARED, now=1e9).send(tracks(1000))
    record = json.loads(feed.updates[-1][0])
    for arm, age in zip(record["arms"].values(), ages, strict=True):
        arm["time"] = datetime.fromtimestamp(feed.now - age, UTC).isoformat()
    record["time"] = max(arm["time"] for arm in record["arms"].values())
    feed.board.add(json.dumps(record).encode(), feed.now)
    assert feed.ask().verdict == verdict


def test_many_refusals_never_promote_and_still_let_a_rollback_through():
    unreadable = [{"version": "v2", "failed": "?"}] * 100
    feed = Feed().send(requests("v2", 500) + unreadable)
    assert (feed.ask().verdict, "100 of 600 values" in feed.ask().reason) == ("continue", True)
    answer = feed.send(requests("v2", 500, 1)).ask()
    assert (answer.verdict, answer.reason.startswith("errors: 100 of 1,100 values")) == ("rollback", True)


@pytest.mark.parametrize("toml", [CANARY, ERRORS.replace('"mean"', '"change"')])
def test_a_key_whose_values_are_all_refused_is_flagged_until_they_are_rare(toml):
    feed = Feed(toml).send([{"version": "v2", "track": "canary", "failed": "?"}] * 5)
    assert labels(on_the_page(feed)["lines"]) == ["Do not trust: many refused"]
    feed.send(tracks(1000))
    for stamped in (feed.updates, feed.updates[::-1] if toml is CANARY else feed.updates):
        found = detail(feed.reread(stamped))
        assert (found["warnings"], len(found["components"])) == ([], 1)


def test_a_reset_key_forgets_its_rejection_in_any_order_of_reading():
    feed = Feed(CANARY).send(tracks(100, 1))
    assert feed.ask().verdict == "rollback"
    ((_, record),), _ = feed.driver.folds[0].apply(batch.reset(feed.driver.config.monitors[0], "v2"))
    feed.wait(1)._publish(feed.decisions, [as_json(record)])
    assert (feed.ask().verdict, "since its reset" in feed.ask().reason) == ("continue", True)
    feed.send(tracks(2000))
    for stamped in (feed.updates + feed.decisions, feed.decisions + feed.updates):
        assert feed.reread(stamped).ask().verdict == "promote"


@pytest.mark.parametrize(
    ("name", "said", "unsaid"),
    [
        ("zero-errors-rollback", ["DO NOT TRUST"], ["rejected"]),
        ("refused-promoted", ["DO NOT TRUST: 400 of 800", "many refused"], ["cleared"]),
        ("blank-means-zero", ["DO NOT TRUST", "coalesce(y, 0)"], ["differs"]),
        ("verdict-contradicts-row", ["DO NOT TRUST: The split is broken"], ["differs"]),
        ("propensity-no-split-check", ["logged `propensity`", "360 in a, 40 in b"], []),
        ("ramp-without-split", ["DO NOT TRUST: The arms' shares have changed"], ["differs"]),
        ("repeated-users", ["share one user_id", "[units.by_user_id]"], []),
        ("control-never-seen", ["The arms seen are A, B", "no control"], []),
        ("clipping-not-shown", ["100 values clipped"], []),
        ("stale-cleared", ["moved back", "at that decision the interval was"], []),
        ("relative-zero-control", ["rejected above"], []),
        ("relative-negative-control", ["a lift has no meaning"], []),
        ("second-outage-silent", ["2 times in all", "recovered at"], ["bursts"]),
    ],
)
def test_the_summary_of_a_reported_case(cli, name, said, unsaid):  # noqa: F811
    config, file, events = CASES[name]
    text = " ".join(cli("run", cli.write("c.toml", config), cli.write(file, events)).output.split())
    assert [part for part in (*said, *unsaid) if part in text] == said


def test_the_settings_that_the_cases_call_for_mend_them(cli):  # noqa: F811
    config, *file = CASES["blank-means-zero"]
    cli.write("c.toml", config.replace('"y"', '"z"') + '\n[fields]\nz = "coalesce(y, 0)"')
    assert [(r["status"], r["warnings"]) for r in cli.records(cli.write(*file))] == [("undecided", [])]
    config, *file = CASES["cold-start-final"]
    cli.write("c.toml", config + "\nwarm_up = 50")
    assert "cleared at n=" in cli.summary(cli.write(*file))
    assert "50 values set aside to warm up" in cli.last.stdout


@pytest.mark.parametrize(
    ("names", "verdicts"),
    [
        (["zero-errors-rollback"], ["continue"]),
        (["refused-promoted"], ["continue"]),
        (["stale-cleared"], ["continue"]),
        (["live-canary", "dead-canary"], ["promote", "continue"]),
    ],
)
def test_the_gate_on_a_reported_case(names, verdicts):
    feed, found = Feed(CASES[names[0]].config), []
    for name in names:
        feed.wait(301).send(CASES[name].text.encode().splitlines())
        found.append(judge(feed.board, parse_gate(feed.board, [("monitor", "errors")]), feed.now).verdict)
    assert found == verdicts
