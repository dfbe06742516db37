"""A `[guardrails]` group has one verdict, which is the gate's, and says what broke first."""

import random

import pytest

from stopwise.pipeline.views.board.readings import readings
from stopwise.pipeline.views.verdicts.release import releases
from stopwise.pipeline.views.wording.numbers import three_figures
from tests.dashboard.support import ERRORS, Feed, requests
from tests.files.samples import jsonl

SLOW = ERRORS.replace("errors", "slow").replace("failed", "slow")
GROUP = '[guardrails.release]\nmonitors = ["errors", "slow"]\n'
TIMED = '[input]\ntime = "time"\n'
NINE = 1_740_992_400  # 2025-03-03 09:00 UTC


def on_the_board(feed, now=None):
    entries = [entry for panel in feed.board.panels.values() for entry in panel.entries.values()]
    found = [reading for entry in entries for reading in readings(entry, now, 300)]
    return releases("release", feed.board.monitors, found)


def verdicts(text):
    return " ".join(text.split("guardrails.release: errors and slow\n")[1].split("\n\n")[0].split())


@pytest.mark.parametrize(
    ("every", "verdict", "headline"),
    [
        (10**6, "promote", "errors and slow are within their limits."),
        (10, "continue", "Not shown safe so far: slow (undecided)."),
        (2, "rollback", "slow broke its limit, after"),
    ],
)
def test_the_terminal_the_page_and_the_gate_agree(cli, every, verdict, headline):
    events = [event | {"slow": (i + 1) % every == 0} for i, event in enumerate(requests("v2", 500))]
    feed = Feed(ERRORS + SLOW + GROUP).send(events)
    (release,) = on_the_board(feed)
    assert (release.key, release.verdict) == ({"version": "v2"}, verdict)
    assert release.headline.startswith(headline)
    assert feed.ask("errors,slow").verdict == verdict
    cli.write("c.toml", ERRORS + SLOW + GROUP)
    assert verdicts(cli.summary(stdin=jsonl(events))) == f"{release.label.upper()} v2: {release.headline}"


def test_it_names_what_broke_first_and_when(cli):
    events = [{"time": NINE + i, "version": "v2", "slow": True, "failed": i > 60} for i in range(600)]
    cli.write("c.toml", TIMED + ERRORS + SLOW + GROUP)
    first = cli.records(cli.write("e.jsonl", jsonl(events)))[0]
    assert (first["monitor"], first["type"]) == ("slow", "rejection")
    assert verdicts(cli.summary("e.jsonl")) == (
        f"ROLL BACK v2: slow broke its limit first, on 2025-03-03 {first['time'][11:19]} UTC. "
        "Then errors did."
    )


def test_a_monitor_with_no_result_or_an_old_one_holds_the_release_back():
    feed = Feed(ERRORS + SLOW + 'where = { kind = "page" }\n' + GROUP).send(requests("v2", 500))
    assert on_the_board(feed)[0].headline == "Not shown safe so far: slow (waiting)."
    feed.send(requests("v2", 500, kind="page", slow=False))
    assert on_the_board(feed, feed.now)[0].verdict == "promote"
    assert on_the_board(feed, feed.now + 301)[0].headline.endswith("errors and slow (not fresh).")


def test_a_monitor_with_a_shorter_key_counts_for_each_release_that_it_matches():
    by_region = SLOW.replace('["version"]', '["region", "version"]')
    events = [
        event | {"region": region, "slow": (version, region) == ("v3", "us")}
        for version in ("v2", "v3")
        for region in ("eu", "us")
        for event in requests(version, 300)
    ]
    found = on_the_board(Feed(ERRORS + by_region + GROUP).send(events))
    assert [(*each.key.values(), each.verdict) for each in found] == [
        ("us", "v3", "rollback"),
        ("eu", "v2", "promote"),
        ("eu", "v3", "promote"),
        ("us", "v2", "promote"),
    ]
    (alone,) = on_the_board(Feed(ERRORS + by_region + GROUP).send(requests("v4", 50, 1)))
    assert (alone.key, alone.verdict) == ({"version": "v4"}, "rollback")
    found = on_the_board(Feed(ERRORS + SLOW.replace('key = ["version"]', "") + GROUP).send(events))
    assert [each.verdict for each in found] == ["rollback", "rollback"]


def test_of_very_many_releases_the_rejected_one_is_shown(cli):
    cli.write("c.toml", ERRORS + SLOW + GROUP)
    rows = "".join(f"v{i},0,0\n" for i in range(5000)) + "bad,0,1\n" * 9
    text = verdicts(cli.summary(stdin=f"version,failed,slow\n{rows}"))
    assert text.startswith("ROLL BACK bad: slow broke")
    assert text.endswith("Showing 10 of 5,001 releases, the rejected ones first.")


def test_a_rejection_stays_on_show_after_the_split_breaks():
    compare = ERRORS.replace('"mean"', '"compare"') + 'arm = "arm"\ncontrol = "a"\nsplit = { a = 1, b = 1 }\n'
    arms = random.Random(1).choices("ab", k=600)
    feed = Feed(compare).send([{"version": "v2", "arm": arm, "failed": arm == "b"} for arm in arms])
    (before,) = on_the_board(feed)[0].findings
    (after,) = on_the_board(feed.send(requests("v2", 3000, arm="a")))[0].findings
    assert (after.label, after.broke, after.n) == ("Broken split", True, before.n)
    assert f"Before the warning: {before.reason}" in after.reason


@pytest.mark.parametrize(
    ("figures", "unit", "shown"),
    [
        ((0.5, 0, 15), "plain", ("0.5", "0", "15")),
        ((0.0002, 0, 0.15), "share", ("0.02%", "0%", "15%")),
        ((0.004, -0.1, 0.12), "lift", ("+0.4%", "\N{MINUS SIGN}10%", "+12%")),
        ((2e-16, -0.1, 0.12), "lift", ("+0%", "\N{MINUS SIGN}10%", "+12%")),
        ((7.3, 0, 15), "plain", ("7", "0", "15")),
    ],
)
def test_an_estimate_keeps_its_first_digit_beside_a_wide_interval(figures, unit, shown):
    assert three_figures(*figures, unit) == shown
