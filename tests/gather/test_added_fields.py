"""A stored table takes further fields, and its first experiment, and loses nothing."""

import json
import random
import tomllib

import pytest

from stopwise.operators import StateError
from stopwise.pipeline import Pipeline
from tests.releases import samples

T0 = 1_700_000_000
OLD = """
[input]
time = "t"
lateness = "20s"

[units.users]
id = "user"
exposure = { event = "exposed" }
arm = "arm"
keep = ["plan"]
window = "64s"
fields.revenue = { take = "sum", value = "total" }
fields.usual = { take = "mean", value = "total", before = true, default = 0 }

[periods.slots]
every = "10s"
fields.total = { take = "mean", value = "total", default = 0 }

[monitors.revenue]
source = "users"
key = "plan"
kind = "compare"
control = "a"
value = "revenue"
bounds = [0, 50]

[monitors]
usual = { source = "users", kind = "mean", value = "usual", bounds = [0, 50] }
slots = { source = "slots", kind = "mean", value = "total", bounds = [0, 50] }
"""


def old(ids="user"):
    config = tomllib.loads(OLD)
    config["units"]["users"]["id"] = ids
    return config


def new(ids="user"):
    """The names sort before the old ones, so that every column moves."""
    config = old(ids) | {"fields": {"is_crash": "event = 'crash'"}}
    users, crashes = config["units"]["users"], {"take": "count", "where": {"event": "crash"}}
    users["keep"].insert(0, "country")
    users["fields"] |= {
        "crashed": {"take": "any", "value": "is_crash"},
        "earlier": crashes | {"before": True},
    }
    config["periods"]["slots"]["fields"]["crashes"] = crashes
    config["monitors"]["crashed"] = {"source": "users", "key": "country", "kind": "mean", "value": "crashed"}
    config["monitors"]["crashes"] = {"source": "slots", "kind": "mean", "value": "crashes", "bounds": [0, 99]}
    config["metrics"] = {name: {"value": name} for name in ("crashed", "revenue")}
    test = {"split": ["a", "b"], "goals": ["revenue"], "guardrails": ["crashed"], "segments": ["country"]}
    return config | {"experiments": {"test": test}}


def log():
    """A user a second, each of whom crashes 5 s later."""
    chance, events = random.Random(0), []
    for user in range(300):
        exposure = {"event": "exposed", "arm": "ab"[user % 2], "plan": chance.choice("xy"), "country": "de"}
        own = [(0, exposure), (5, {"event": "crash"})]
        own += [(age, {"event": "order", "total": chance.randrange(20)}) for age in (-3, 7, 30)]
        events += [{"t": T0 + user + age, "user": user, "account": f"a{user}", **each} for age, each in own]
    return sorted(events, key=lambda event: event["t"])


def by_monitor(results):
    found = {}
    for each in results:
        found.setdefault(each["monitor"], []).append(each)
    return found


def require_absent_from_earlier_users(found, whole):
    """The definition changed after second 150, when users 0 to 150 had been exposed."""
    assert {name: found[name] for name in whole} == whole
    (crashed,), (crashes,), (card,) = found["crashed"], found["crashes"], found["experiments"]
    assert (crashed["key"], crashed["n"], crashed["estimate"]) == ({"country": "de"}, 149, 1)
    assert (crashes["n"], crashes["estimate"]) == (24, pytest.approx(145 / 24))
    assert not any(each.get("absent") or each["warnings"] for each in (crashed, crashes, card))
    revenue, guardrail = card["metrics"]
    assert [guardrail[name] for name in ("n", "control_n", "mean", "control_mean", "lost")] == [
        75,
        74,
        1,
        1,
        0,
    ]
    assert [(each["value"], each["n"]) for each in revenue["segments"]] == [("de", 75)]
    assert revenue["n"] + revenue["control_n"] > 149 + 60  # with the users who were open then
    assert [arm["open"] for arm in card["arms"].values()] == [0, 0]


def whole(ids="user"):
    pipeline = Pipeline(old(ids))
    pipeline.feed(log())
    pipeline.finish(T0 + 400)
    return by_monitor(pipeline.results())


@pytest.mark.parametrize("ids", ["user", ["account", "user"]])
def test_a_new_field_is_absent_from_the_units_that_could_lack_events(ids):
    pipeline = Pipeline(old(ids))
    pipeline.feed([event for event in log() if event["t"] <= T0 + 150])
    pipeline = Pipeline.from_bytes(new(ids), pipeline.to_bytes())
    pipeline.feed([event for event in log() if T0 + 150 < event["t"] <= T0 + 170])
    pipeline = Pipeline.from_bytes(new(ids), pipeline.to_bytes())
    pipeline.feed([event for event in log() if event["t"] > T0 + 170])
    pipeline.finish(T0 + 400)
    require_absent_from_earlier_users(by_monitor(pipeline.results()), whole(ids))
    assert not pipeline.dead_letters()


def test_so_it_is_where_a_file_was_read_further_than_it_was_counted(cli):
    for name, is_late in (("a.jsonl", False), ("b.jsonl", True)):
        cli.write(name, "".join(f"{json.dumps(e)}\n" for e in log() if (e["t"] > T0 + 150) == is_late))
    cli.write("c.toml", OLD)
    cli.records("a.jsonl", "--state", "state", "--until", T0 + 100)
    cli.write("c.toml", "\n".join(f"{name} = {_inline(table)}" for name, table in new().items()))
    found = cli.records("b.jsonl", "--state", "state", "--until", T0 + 400)
    require_absent_from_earlier_users(by_monitor(each for each in found if "id" not in each), whole())
    assert "The experiments start now, without the 37 closed rows of units.users" in cli.last.stderr


def _inline(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {_inline(each)}" for name, each in value.items()) + " }"
    return json.dumps(value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c["units"]["users"]["fields"]["revenue"].update(within="9s"), "field revenue was"),
        (
            lambda c: c["units"]["users"]["fields"].pop("usual") and c["monitors"].pop("usual"),
            "field usual was",
        ),
        (lambda c: c["fields"].update(total="total * 2"), "fields.total was unset"),
    ],
)
def test_any_other_change_is_still_refused_by_name(change, message):
    config, pipeline = new(), Pipeline(old())
    pipeline.feed(log()[:100])
    change(config)
    with pytest.raises(StateError, match=f"units.users: .*{message}"):
        Pipeline.from_bytes(config, pipeline.to_bytes())


def test_a_table_of_the_last_release_takes_a_field_and_an_experiment():
    ((_, data),) = samples.read(samples.FILES[0])["run"]
    config = tomllib.loads(samples.JOB)
    config["units"]["users"]["fields"]["events"] = {"take": "count"}
    config["metrics"] = {name: {"source": "users", "value": name} for name in ("spent", "events")}
    config["experiments"] = {"t": {"split": ["a", "b"], "goals": ["spent", "events"]}}
    pipeline = Pipeline.from_bytes(config, data)
    closed = pipeline.results()[0]["n"]
    pipeline.feed(samples.EVENTS[samples.HALF :])
    pipeline.finish(until=samples.START + 60)
    found = by_monitor(pipeline.results())
    assert (found["users"][0]["n"], found["users"][0]["estimate"]) == (10, pytest.approx(19))
    counts = [metric["n"] + metric["control_n"] for metric in found["experiments"][0]["metrics"]]
    assert (closed, counts) == (4, [6, 0])
