"""A gate on an experiment: with several arms, old results and an end."""

import json

import pytest
from werkzeug.test import Client

from stopwise.pipeline.stages import records
from stopwise.pipeline.views.dashboard import App
from stopwise.pipeline.views.gates.judge import judge, parse_gate
from stopwise.pipeline.views.gates.request import InvalidRequest
from tests.cards.made import NOW, at, experiment, metric, record
from tests.dashboard.support import ERRORS, Feed, requests, served


def fed(found, feed=None):
    feed = feed or Feed(now=NOW)
    for each in found:
        feed.board.add(records.encode(each), feed.now)
    return feed


def ask(feed, **more):
    parameters = {"experiment": "checkout"} | more
    return judge(feed.board, parse_gate(feed.board, list(parameters.items())), feed.now)


@pytest.mark.parametrize(
    ("verdicts", "verdict", "arm"),
    [
        ({"b": "ship"}, "promote", "b"),
        ({"b": "stop"}, "rollback", "b"),
        ({"b": "early_harm"}, "rollback", "b"),
        *[({"b": other}, "continue", None) for other in ("continue", "flat", "untrustworthy", "unheard_of")],
        ({"b": "continue", "c": "ship"}, "promote", "c"),
        ({"b": "ship", "c": "stop"}, "rollback", "c"),
        ({"b": "untrustworthy", "c": "early_harm"}, "rollback", "c"),
    ],
)
def test_it_promotes_on_ship_unless_an_arm_does_harm(verdicts, verdict, arm):
    answer = ask(fed(experiment(**verdicts)))
    assert (answer.verdict, answer.arm, answer.final) == (verdict, arm, False)


def test_one_arm_can_be_asked_about_alone():
    feed = fed(experiment(b="ship", c="stop", d="continue"))
    assert [ask(feed, arm=arm).verdict for arm in "bcd"] == ["promote", "rollback", "continue"]
    assert "To roll out b alone, name that arm." in ask(feed).reason
    with pytest.raises(InvalidRequest, match="compares no arm 'a' with its control"):
        ask(feed, arm="a")


def test_a_harmful_arm_that_is_off_holds_no_other_back():
    for start, verdict in ((NOW - 60, "promote"), (NOW + 60, "rollback")):
        cards = experiment(b="ship", c="stop")
        for card in cards:
            card["phases"].append({"start": at(start), "split": {"a": 0.5, "b": 0.5}})
        assert (ask(fed(cards)).verdict, ask(fed(cards), arm="c").verdict) == (verdict, "rollback")
    assert ask(fed([card | {"ended": True} for card in cards])).arm == "b"


def test_of_two_arms_to_ship_it_names_the_greater_gain():
    for better, winner in (("higher", "c"), ("lower", "b")):
        lifts = {"b": 0.1, "c": 0.2} if better == "higher" else {"b": -0.2, "c": -0.1}
        cards = [
            record("ship", arm, "bc", metrics=[metric(lift=x, better=better)]) for arm, x in lifts.items()
        ]
        assert ask(fed(cards)).arm == winner


def test_an_arm_whose_card_has_not_arrived_holds_the_others_back():
    assert ask(fed(experiment(b="ship", c="stop")[:1])).reason == "checkout: There is no result for c yet."


def test_an_old_result_never_promotes_but_still_rolls_back():
    feed = fed(experiment(b="ship", c="early_harm")).wait(3601)
    assert "stale" in ask(feed, arm="b").reason
    assert ask(feed, arm="b", max_age="2h").verdict == "promote"
    assert ask(feed, arm="c").verdict == "rollback"


def test_an_arm_that_gets_no_more_users_is_stale():
    card = record("ship")
    card["arms"]["b"] = card["arms"]["b"] | {"exposed_at": at(NOW - 86_400)}
    assert "latest exposure of b is 24 hours old" in ask(fed([card])).reason


def test_a_silent_input_or_a_lagging_reader_never_promotes():
    silence = {"type": "input_silent", "monitor": None, "key": {}, "incident": "1", "since": at(NOW - 400)}
    assert "has been silent" in ask(fed([record("ship"), silence])).reason
    feed = fed([record("ship")])
    feed.now += 16
    assert (ask(feed).verdict, ask(feed).arm) == ("continue", None)


@pytest.mark.parametrize(
    ("verdict", "answer"),
    [("ship", "promote"), ("stop", "rollback"), ("continue", "continue"), ("flat", "continue")],
)
def test_an_experiment_that_has_ended_keeps_its_answer(verdict, answer):
    found = ask(fed([record(verdict, ended=True)]).wait(10**7))
    assert (found.verdict, found.final) == (answer, answer == "continue")


def test_a_verdict_counts_before_its_scorecard_arrives_and_not_after_a_later_one():
    before, harm = record(time=NOW - 20), record("early_harm", time=NOW - 10, type="verdict", id="1")
    assert ask(fed([before, harm])).verdict == ask(fed([harm, before])).verdict == "rollback"
    assert ask(fed([record(), harm])).verdict == ask(fed([harm, record()])).verdict == "continue"


def test_an_unknown_removed_or_unlisted_experiment_waits():
    feed = fed([record("ship")])
    assert "checkout" in ask(feed, experiment="chekout").reason
    feed.board.forget(records.topic_key(record()))
    assert ask(fed([record("ship", type="verdict", id="1")], feed)).verdict == "continue"
    unlisted = {"type": "unlisted_experiment", "experiment": "checkout"}
    assert "configuration does not" in ask(fed([unlisted])).reason
    assert feed.board.unreadable == 0


@pytest.mark.parametrize(("every", "verdict"), [(0, "promote"), (10, "continue"), (2, "rollback")])
def test_monitors_can_be_asked_with_it(every, verdict):
    feed = fed([record("ship")], Feed(now=NOW).send(requests("v2", 500, every)))
    assert ask(feed, monitor="errors", **{"key.version": "v2"}).verdict == verdict


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ([("arm", "b")], "needs its experiment"),
        ([("experiment", "")], "needs 1 to"),
        ([("experiment", "a"), ("experiment", "b")], "one experiment"),
        ([("experiment", "a"), ("key.version", "v2")], "not a field"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(parameters, message):
    with pytest.raises(InvalidRequest, match=message):
        parse_gate(Feed().board, parameters)


def test_the_command_and_the_hooks_answer_over_http(cli, monkeypatch):
    monkeypatch.setattr("time.time", lambda: NOW)
    app = App(fed([*experiment(b="ship", c="stop"), record(name="old", ended=True)]).board, "title")
    with served(app) as url:
        assert cli("gate", url, "--experiment", "checkout", status=3).stdout.startswith(
            "rollback: checkout: c:"
        )
        answer = json.loads(cli("gate", url, "-e", "checkout", "--arm", "b", "--format", "jsonl").stdout)
        assert (answer["verdict"], answer["arm"]) == ("promote", "b")
        assert "has ended" in cli("gate", url, "-e", "old", status=4).stdout  # without waiting two hours
        assert "--experiment" in cli("gate", url, status=2).stderr
    hook = {"name": "shop", "checksum": "1", "metadata": {"experiment": "checkout", "arm": "b"}}
    statuses = [
        Client(app).post(f"/api/flagger/{x}", json=hook).status_code for x in ("start", "promote", "rollback")
    ]
    assert statuses == [200, 200, 412]


def test_a_group_stands_for_all_its_monitors():
    feed = Feed(ERRORS + ERRORS.replace("errors", "slow").replace("failed", "slow"))
    feed.send(requests("v2", 500, slow=True))
    groups = dict.fromkeys(["release", "errors"], ("errors", "slow"))
    client = Client(App(feed.board, "shop", guardrails=groups))

    def asked(name):
        return client.get(f"/api/gate?monitor={name}&key.version=v2").json

    for name in ("release", "release,errors", "guardrails.errors"):
        assert asked(name)["verdict"] == "rollback"
        assert [check["monitor"] for check in asked(name)["checks"]][-1] == "slow"
    assert {check["monitor"] for check in asked("errors")["checks"]} == {"errors"}
    assert "'release'" in asked("relase")["error"]
