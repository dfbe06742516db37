"""What the page is given to show, where a browser would add nothing."""

import json

import pytest

from stopwise.pipeline.views.board.letters import RecentLetters
from stopwise.pipeline.views.page.health import health
from stopwise.pipeline.views.page.scene import Scene
from tests.cards import made
from tests.dashboard.support import ERRORS, Feed, edited, labels, requests, shown

CHANGE = ERRORS.replace('"mean"', '"change"')


def incidents(feed, now=None):
    found = shown(feed.board, now=now, view="incidents")["list"]
    return found["answer"]["badge"]["label"], [(row["name"], *labels(row["lines"])) for row in found["rows"]]


def test_incidents_are_the_same_in_whatever_order_the_topics_are_read():
    feed = Feed(CHANGE)
    for count, every in ((50, 1), (3000, 0), (50, 1)):
        feed.send(requests("v2", count, every))
    expected = "1 incident is firing", [("v2", "Firing"), ("v2", "Resolved")]
    assert incidents(feed) == expected
    for stamped in (feed.decisions * 2 + feed.updates, feed.updates + feed.decisions):
        assert incidents(feed.reread(stamped)) == expected
    assert incidents(feed.reread(feed.updates)) == (expected[0], [("v2", "Firing")])
    assert incidents(feed.reread(feed.decisions + feed.updates).expire())[1][0] == ("v2", "Expired")


def test_keys_that_share_an_incident_are_one_row():
    feed = Feed(CHANGE).send(requests("k0", 50, 1))
    for key in range(1, 50):
        feed.board.add(edited(feed.decisions[0][0], key={"version": f"k{key}"}), feed.now)
    assert incidents(feed) == ("1 incident is firing", [("k0 and 49 more keys", "Firing")])
    assert shown(feed.board, view="incidents", search="k37")["list"]["total"] == 1


def test_calm_is_claimed_only_on_fresh_and_sound_results():
    feed = Feed(CHANGE)
    assert incidents(feed, feed.now)[0] == "Not known yet"
    feed.send(requests("v2", 50))
    assert incidents(feed, feed.now)[0] == "Nothing is on fire"
    assert incidents(feed, feed.wait(301).now)[0] == "Not known"
    feed.send(requests("v2", 50, failed="?"))
    assert incidents(feed)[0] == "No alarm is open"
    assert incidents(feed.send(requests("v2", 50, 1)))[0] == "1 incident is firing"


@pytest.mark.parametrize("other_key", ["[]", '["region"]', '["version", "region"]', '["host"]'])
def test_a_release_has_the_gates_verdict_however_its_monitors_are_keyed(other_key):
    slow = ERRORS.replace("errors", "slow").replace("failed", "slow").replace('["version"]', other_key)
    feed = Feed(ERRORS.replace('["version"]', '["region", "version"]') + slow)
    group, place = {"deploy": ("errors", "slow")}, {"region": "eu", "host": "h1", "slow": False}
    feed.send(requests("bad", 500, 2, **place) + requests("good", 500, **place) + requests("new", 1, **place))

    def verdicts():
        rows = shown(feed.board, group, feed.now, view="releases")["list"]["rows"]
        return {row["link"]["key.version"]: labels(row["lines"])[0] for row in rows}

    def gates():
        fields = {"key.region": "eu"} | ({"key.host": "h1"} if "host" in other_key else {})
        words = {"rollback": "Roll back", "promote": "Promote", "continue": "Wait"}
        return {
            name: words[feed.ask("errors,slow", name, **fields).verdict] for name in ("bad", "good", "new")
        }

    assert verdicts() == gates() == {"bad": "Roll back", "good": "Promote", "new": "Wait"}
    feed.wait(301)
    assert verdicts() == gates() == {"bad": "Roll back", "good": "Wait", "new": "Wait"}


def test_of_very_many_releases_a_search_finds_an_old_one():
    feed, group = Feed().send(requests("v0", 500)), {"deploy": ("errors",)}
    for key in range(1, 200):
        feed.board.add(edited(feed.updates[0][0], key={"version": f"v{key}"}), feed.wait(1).now)
    listed = shown(feed.board, group, feed.now, view="releases")["list"]
    assert (listed["total"], "latest of 200 releases" in listed["answer"]["text"]) == (50, True)
    found = shown(feed.board, group, feed.now, view="releases", search="v0")["list"]
    assert [row["name"] for row in found["rows"]] == ["v0"]


def test_an_experiment_appears_without_a_restart_and_goes_stale_unless_it_has_ended():
    feed = Feed(now=made.NOW)
    for name, ended in (("old", True), ("new", False)):
        feed.board.add(json.dumps(made.record("ship", name=name, ended=ended)).encode(), feed.now)
    found = shown(feed.board, now=feed.wait(3601).now, view="experiments")
    assert {row["name"]: "stale" in row for row in found["list"]["rows"]} == {"new": True, "old": False}
    assert found["frame"]["state"]["label"] == "Stale"


def test_a_dead_worker_shows_in_minutes_though_an_experiments_own_result_lasts_an_hour():
    feed = Feed(CHANGE, now=made.NOW - 1).send(requests("v2", 50, 1))
    feed.board.add(json.dumps(made.record("ship")).encode(), feed.now)
    for seconds, state in ((299, "Live"), (2, "Stale")):
        found = shown(feed.board, now=feed.wait(seconds).now, view="overview")
        assert found["frame"]["state"]["label"] == state
    assert [tab["name"] for tab in found["overview"]] == ["incidents", "experiments"]


def test_a_scorecard_shows_the_early_looks_that_are_news():
    looks = [
        made.metric(finding=each) | {"after": 3600 * 4**i} for i, each in enumerate(["worse", "undecided"])
    ]
    empty = {"after": 86_400, "n": 0, "control_n": 0}
    metrics = [
        made.metric("harmed", early=looks),
        made.metric("young", n=0, control_n=0, early=[looks[1], empty]),
        made.metric("mature", early=looks[1:]),
    ]
    board = Feed().board
    board.add(json.dumps(made.record("early_harm", metrics=metrics)).encode())
    (arm,) = shown(board, experiment="checkout")["detail"]["arms"]
    assert [labels(each["early_news"]) for each in arm["metrics"]] == [["Worse"], ["Undecided"], []]


def test_dead_letters_are_counted_for_a_day_and_their_events_are_not_kept():
    letters, now = RecentLetters(), 1e6
    letter = b'{"monitor": null, "reason": "broken_json", "detail": "secret", "original": "secret"}'
    for raw, age in ((letter, 2 * 86_400), (letter, 3600), (letter, 0), (b"[]", 0)):
        letters.add(raw, now - age)
    board = Feed(now=now).board
    (notice,) = health(Scene(board, now=now, letters=letters.as_of(now)))["notices"]
    assert [item.text for item in notice.items] == ["2 broken_json in all monitors"]
    assert "secret" not in repr(notice)
    letters.refused = True
    (notice,) = health(Scene(board, now=now, letters=letters.as_of(now)))["notices"]
    assert "may not read" in notice.text
