"""The short suite. All trials run side by side on a broker of their own; each test reads an outcome."""

import json
import subprocess
import sys
from concurrent.futures import wait
from pathlib import Path

import pytest

from tests.broker import NoBroker
from tests.faults import timed_verifier, verifier
from tests.faults.faults import (
    AddPartition,
    JoinAndLeave,
    KillAllAfterCompaction,
    KillInCommit,
    KillInRestore,
    Pause,
)
from tests.faults.outages import KillBrokers
from tests.faults.sabotaged import AFTER_COMMIT, BEFORE_POSITIONS, REFUSED_DECISION, ZOMBIE
from tests.faults.timed import TimedEvents, TimedTrial
from tests.faults.traffic import BURST
from tests.faults.trial import HOSTS, Plan, new_brokers, start_trials
from tests.kafka.site import STOPWISE
from tests.shared import unavailable

pytestmark = pytest.mark.timeout(900)

TIMED = ("confluent-kafka", "faust")
# Only `make soak` runs these. Each of the two hosts keeps its other trial in `make test`.
LONG = ("confluent-kafka", "faust-timed")


def trials_of(*names):
    marked = [pytest.param(name, marks=[pytest.mark.soak] if name in LONG else []) for name in names]
    return pytest.mark.parametrize("name", marked)


def plans():
    for host in HOSTS:
        if host == "faust-feed":
            yield Plan(host, host, [BEFORE_POSITIONS, JoinAndLeave()], events=5000)
            continue
        if host == "faust":
            in_commit = [BEFORE_POSITIONS, KillInCommit("fold", "rejections", "delivered")]
        else:
            in_commit = [AFTER_COMMIT, KillInCommit("fold", "rejections", "offsets added")]
        faults = [*in_commit, ZOMBIE, REFUSED_DECISION, AddPartition(), JoinAndLeave(), KillInRestore()]
        yield Plan(host, host, [*faults, KillBrokers(), KillAllAfterCompaction()], events=20_000)
    for host in TIMED:
        done = "delivered" if host == "faust" else "committed"
        faults = [KillInCommit("gather", "shuffle", done), KillInCommit("gather", "tables", "delivered")]
        faults += [KillInCommit("route", "gather", "delivered"), Pause("gather", "shuffle", "prepared")]
        faults += [
            KillInRestore("gather"),
            JoinAndLeave(),
            KillInCommit("fold", "rejections", done),
            KillBrokers(),
        ]
        yield Plan(f"{host}-timed", host, faults, events=10_000, workers=3, trial_type=TimedTrial)


@pytest.fixture(scope="module")
def own_broker():
    try:
        broker = new_brokers()
    except NoBroker as error:
        unavailable(str(error))
    with broker:
        yield broker


@pytest.fixture(scope="module")
def trials(request, own_broker, tmp_path_factory):
    """Those that the chosen tests ask for."""
    folder = tmp_path_factory.mktemp("faults")
    tests = (item for item in request.session.items if "trials" in item.fixturenames)
    names = {item.callspec.params["name"] for item in tests}
    with start_trials(
        [plan for plan in plans() if plan.name in names], own_broker, folder, seed=1, seconds=800
    ) as futures:
        wait(futures.values())
    return futures


@trials_of(*HOSTS)
def test_nothing_is_lost_or_counted_twice(trials, name):
    outcome = trials[name].result()
    assert {kind: cases[:3] for kind, cases in outcome.problems.items()} == {}
    expected = outcome.expected
    assert expected.events >= 5000
    assert expected.tombstones
    updates, _, letters = outcome.outputs
    assert any(update.get("expired") for update in updates)
    assert "too_many_keys" in {letter["reason"] for letter in letters}
    assert {kind for _, kind, *_ in expected.decisions} == {"rejection", "cleared"}
    assert {monitor for _, _, monitor, _ in expected.letters} == {None, "verdicts", "urns"}
    if name != "faust-feed":
        assert expected.events >= 20_000
        assert outcome.aborted_inputs
        assert {partition for partition, *_ in expected.letters} == {0, 1, 2, 3}


@trials_of(*(f"{host}-timed" for host in TIMED))
def test_every_unit_and_period_counts_once_and_the_decisions_are_those_of_run(trials, name):
    outcome = trials[name].result()
    assert {kind: cases[:3] for kind, cases in outcome.problems.items()} == {}
    expected = outcome.expected
    assert expected.events >= 10_000
    assert {reader for reader, _ in expected.finals} == {"units", "unit_verdicts", "periods", "verdicts"}
    assert {json.loads(decision)["monitor"] for decision in expected.decisions} == {
        "unit_verdicts",
        "verdicts",
    }
    assert any(crossed for *_, crossed in expected.finals.values())
    assert expected.letters


@trials_of("confluent-kafka-timed")
def test_the_verifier_catches_one_lost_or_doubled_event_of_a_unit_or_period(trials, own_broker, name):
    outcome = trials[name].result()
    records = list(verifier.read(own_broker.bootstrap, f"{name}-events"))
    decisions = list(map(json.loads, outcome.expected.decisions))
    exposures = [each for each in records if b"exposed" in each[-1] and b"null" not in each[-1]]
    first = min(exposures, key=lambda each: json.loads(each[-1])["t"])

    def wrong(records):
        problems = timed_verifier.judge(timed_verifier.Expected(records, decisions), *outcome.outputs, True)
        return {case.split("'")[1] for cases in problems.values() for case in cases}

    assert not wrong(records)
    assert wrong([each for each in records if each is not first]) >= {"units", "periods"}
    assert wrong([*records, first]) == {"units", "periods"}


@trials_of("faust")
def test_the_faults_make_faust_repeat_a_decision(trials, name):
    _, decisions, _ = trials[name].result().outputs
    assert len(decisions) > len({decision["id"] for decision in decisions})


@pytest.fixture
def evidence(trials, own_broker, name):
    """The input and the output of a trial that has passed."""
    outcome = trials[name].result()
    assert not outcome.problems
    return list(verifier.read(own_broker.bootstrap, f"{name}-events")), outcome


@trials_of("auto")
def test_the_verifier_catches_one_lost_or_doubled_event(evidence):
    records, outcome = evidence
    partition, offset, key, value = last = records[-1]  # of the roll call, so the last of its key
    other = (partition, offset, key, value.replace(b'"stamp":', b'"stamp":1'))

    def problems(records):
        return verifier.judge(verifier.Expected(records), *outcome.outputs, exactly_once=True)

    assert not problems(records)
    assert "extra events" in problems(records[:-1])
    assert "missing events" in problems([*records, last])
    assert "wrong sum" in problems([*records[:-1], other])  # one lost and its like doubled


@trials_of("auto")
@pytest.mark.parametrize("exactly_once", [True, False])
def test_the_verifier_catches_one_wrong_decision_or_dead_letter(evidence, exactly_once):
    outcome = evidence[1]
    updates, (decision, *decisions), letters = outcome.outputs
    letter, *letters = sorted(letters, key=lambda each: each["monitor"] == "scarce")

    def problems(own_decisions=(decision,), own_letters=(letter,)):
        found = updates, [*own_decisions, *decisions], [*own_letters, *letters]
        return set(verifier.judge(outcome.expected, *found, exactly_once))

    assert problems(own_decisions=[]) == {"missing decision"}
    assert problems(own_decisions=[decision] * 2) == ({"repeated decision"} if exactly_once else set())
    assert "wrong id" in problems(own_decisions=[decision, decision | {"id": "another"}])
    late = decision | {"n": decision["n"] + 1}
    assert problems(own_decisions=[late]) == {"missing decision", "false decision"}
    assert problems(own_letters=[]) == {"missing dead letter"}
    assert problems(own_letters=[letter] * 2) == ({"repeated dead letter"} if exactly_once else set())
    assert "false dead letter" in problems(own_letters=[letter | {"original": "{}"}])


@trials_of("auto")
def test_the_verifier_catches_a_lost_or_doubled_event_of_a_key_that_expires(evidence):
    outcome = evidence[1]
    updates, decisions, letters = outcome.outputs
    final = next(update for update in updates if update.get("expired"))
    letter = next(letter for letter in letters if letter["reason"] == "too_many_keys")

    def problems(own_updates, own_letters):
        return set(verifier.judge(outcome.expected, own_updates, decisions, own_letters, exactly_once=True))

    assert problems([final, *updates], letters) == {"extra events"}
    assert problems(updates, [each for each in letters if each is not letter]) == {"missing events"}
    assert problems(updates, [letter, *letters]) == {"repeated dead letter"}


def test_the_verifier_takes_a_delay_for_no_count():
    delay = {"type": "delay", "monitor": "units.users", "key": {"shard": "0"}, "waiting_for": ["events[6]"]}
    assert timed_verifier.judge(timed_verifier.Expected([], []), [delay], [], [], True) == {}


def test_a_first_burst_that_piles_onto_one_user_is_summed_whole(tmp_path):
    events = TimedEvents(0)
    values = [value.encode() for _, value in events.take(BURST) + events.last() if "null" not in value]
    (config := tmp_path / "stopwise.toml").write_text(timed_verifier.MONITORS)
    (file := tmp_path / "events.jsonl").write_bytes(b"\n".join(values))
    output = subprocess.check_output([STOPWISE, "run", config, file, "--format", "jsonl"])
    records = list(map(json.loads, output.splitlines()))
    updates, decisions = ([each for each in records if each["type"] == t] for t in ("update", "rejection"))
    expected = timed_verifier.Expected([(0, i, None, value) for i, value in enumerate(values)], decisions)
    assert expected.finals["units", "0"][1] > 1000 * verifier.STAMPS
    assert timed_verifier.judge(expected, updates, decisions, [], True) == {}


def test_the_verifiers_load_nothing_of_the_product():
    script = "import sys, tests.faults.timed_verifier; sys.exit('stopwise' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)
