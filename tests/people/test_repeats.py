"""An event that is delivered again counts once."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

from stopwise.pipeline import ConfigError, Pipeline
from stopwise.pipeline.formats.files import source
from stopwise.pipeline.stages.batch import REPEAT, Batch, Memory
from stopwise.pipeline.stages.repeats.seen import Seen
from tests.event_time.site import OLD
from tests.people.shop import ORDERS, arms, delivered, people, spending

ACTS, TRUTH = people(600)
EVENTS, REPEATS = delivered(ACTS)
END = OLD + 9000
MEAN = {"kind": "mean", "value": "x", "bounds": [0, 10], "out_of_bounds": "refuse"}


def counts(events, /, **settings):
    (pipeline := Pipeline({"input": settings, "monitors": {"m": MEAN}})).feed(events)
    pipeline.finish()
    (update,) = pipeline.results()
    return update["n"], update["repeats"]


def check(updates):
    found = {each["monitor"]: each for each in updates if each["type"] == "update"}
    assert arms(found["spent"]) == spending(TRUTH)
    assert found["spent"]["repeats"] == sum(REPEATS.values()) > 200
    orders, spent = (sum(own[k] for own in TRUTH.values()) for k in (2, 1))
    again = sum(event["event"] == "order" for event in EVENTS) - orders
    assert (found["orders"]["n"], found["orders"]["repeats"]) == (orders, again)
    for name in ("orders", "takings"):
        assert found[name]["estimate"] * found[name]["n"] == pytest.approx(spent)
    assert found["takings"]["repeats"] == again
    assert all(each["trustworthy"] for each in found.values())


@pytest.mark.parametrize("kind", [list, pd.DataFrame])
def test_units_periods_and_raw_events_in_a_pipeline_that_is_saved(kind):
    pipeline = Pipeline(tables := tomllib.loads(ORDERS))
    for start in range(0, len(EVENTS), 500):
        pipeline.feed(kind(EVENTS[start : start + 500]))
        pipeline = Pipeline.from_bytes(tables, pipeline.to_bytes())
    pipeline.finish(until=END)
    check(pipeline.results())


@pytest.mark.parametrize("suffix", ["jsonl", "csv", "parquet", "large.jsonl", "large.csv"])
def test_on_files(cli, suffix, monkeypatch):
    if "large" in suffix:
        monkeypatch.setattr(source, "LARGE", 0)
        monkeypatch.setattr(source, "CHUNK", 20_000)
    cli.write("c.toml", ORDERS)
    frame, file = pd.DataFrame(EVENTS).sample(frac=1, random_state=1), f"events.{suffix}"
    if suffix.endswith("jsonl"):
        frame.to_json(file, orient="records", lines=True)
    else:
        frame.to_csv(file, index=False) if suffix.endswith("csv") else frame.to_parquet(file)
    check(cli.records(file, "--until", END))


@pytest.mark.parametrize("name", ["messageId", "event_id", "eventId", "insert_id", "$insert_id", "uuid"])
def test_a_usual_id_makes_a_repeat_only_with_the_same_time_and_values(name):
    first = {name: "a", "t": OLD, "x": 1}
    events = [first, first | {"unread": 1}, first | {"t": OLD + 1}, first | {"x": 2}, first | {name: "b"}]
    assert counts(events, time="t") == (4, 1)
    assert counts(events, time="t", repeats_within=0) == (5, 0)


def test_a_field_that_only_another_monitor_reads_tells_events_apart():
    pipeline = Pipeline({"input": {"time": "t"}, "monitors": {"m": MEAN, "y": MEAN | {"value": "y"}}})
    pipeline.feed([{"eventId": 100, "t": OLD, "x": 1, "y": y} for y in (1, 2, 2)])
    pipeline.finish()
    assert [(each["n"], each["repeats"]) for each in pipeline.results()] == [(2, 1)] * 2


SMALL = """
[input]
time = "t"
[monitors.m]
kind = "mean"
value = "x"
bounds = [0, 10]
[monitors.sums]
source = "p"
kind = "mean"
value = "x"
bounds = [0, 1000]
[periods.p]
every = "1m"
fields.x = { take = "sum", value = "x" }
"""
MONITOR = '[monitors.y]\nkind = "mean"\nvalue = "more.y"\nbounds = [0, 10]\n'
FIELD = 'fields.z = { take = "sum", value = "z" }\n'
CHANGES = {"monitor added": ("", MONITOR), "monitor removed": (MONITOR, ""), "field added": ("", FIELD)}
TWENTY = [{"uuid": f"e{i}", "t": OLD + i, "x": 1, "more": {"y": 1.5}, "z": 2} for i in range(20)]


def check_twenty(updates):
    found = {each["monitor"]: each for each in updates if each["type"] == "update"}
    assert (found["m"]["n"], found["m"]["repeats"]) == (20, 5)
    assert (found["sums"]["n"] * found["sums"]["estimate"], found["sums"]["repeats"]) == (20, 5)


@pytest.mark.parametrize("change", CHANGES)
def test_a_repeat_is_caught_across_a_change_of_a_pipeline(change):
    before, after = (tomllib.loads(SMALL + more) for more in CHANGES[change])
    (pipeline := Pipeline(before)).feed(TWENTY[:10])
    (pipeline := Pipeline.from_bytes(after, pipeline.to_bytes())).feed(TWENTY[5:])
    pipeline.finish(until=OLD + 100)
    check_twenty(pipeline.results())


@pytest.mark.parametrize("suffix", ["jsonl", "csv"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_repeat_is_caught_across_a_change_between_runs(cli, change, suffix):
    for i, events in enumerate((TWENTY[:10], TWENTY[5:])):
        cli.write("c.toml", SMALL + CHANGES[change][i])
        table = pd.json_normalize(events).to_csv(index=False, float_format="%.2f")
        file = cli.write(f"{i}.{suffix}", table if suffix == "csv" else "\n".join(map(json.dumps, events)))
        updates = cli.records(file, "--state", "s", *(["--until", OLD + 100] if i else []))
    check_twenty(updates)


@pytest.mark.parametrize("before", [0, 10])
@pytest.mark.parametrize("event_id", [{}, {"event_id": "uuid"}], ids=["usual id", "named id"])
def test_a_field_that_a_table_gains_tells_events_apart_unless_the_id_is_named(before, event_id):
    old, new = (tomllib.loads(SMALL + more) for more in CHANGES["field added"])
    old["input"] |= event_id
    new["input"] |= event_id
    (pipeline := Pipeline(old)).feed(TWENTY[:before])
    pipeline = Pipeline.from_bytes(new, pipeline.to_bytes())
    pipeline.feed([{"uuid": "a", "t": OLD + 15, "x": 1, "z": z} for z in (1, 2, 2, None)])
    pipeline.finish(until=OLD + 100)
    sums = next(each for each in pipeline.results() if each["monitor"] == "sums")
    assert (sums["n"] * sums["estimate"] - before, sums["repeats"]) == ((1, 3) if event_id else (3, 1))


def test_a_monitor_that_is_corrected_before_it_has_a_key_compares_its_new_fields():
    (pipeline := Pipeline({"monitors": {"m": MEAN | {"value": "typo"}}})).feed([])
    pipeline = Pipeline.from_bytes({"monitors": {"m": MEAN}}, pipeline.to_bytes())
    pipeline.feed([{"messageId": "a", "x": x} for x in (1, 2, 2)])
    assert [(each["n"], each["repeats"]) for each in pipeline.results()] == [(2, 1)]


def test_a_file_may_lack_a_field_that_is_only_compared(cli):
    cli.write("c.toml", SMALL + MONITOR)
    cli.records(cli.write("a.jsonl", json.dumps(TWENTY[0])), "--state", "s")
    cli.write("c.toml", SMALL)
    assert cli.counts(cli.write("b.csv", f"uuid,t,x\nb,{OLD + 1},1\n"), "--state", "s")["m"] == 2
    assert cli.counts(cli.write("c.jsonl", f'{{"t": {OLD + 2}, "x": 1}}'), "--state", "s")["m"] == 3


def test_events_without_an_id_are_never_dropped():
    events = [{"t": OLD, "x": 1, "uuid": each} for each in (None, "", "null", "a")] * 2
    assert counts(events + [{"t": OLD, "x": 1}] * 2, time="t") == (9, 1)


def test_without_times_a_field_that_may_name_something_else_is_not_trusted():
    assert counts([{"event_id": 4625, "x": 1}] * 3) == (3, 0)
    assert counts([{"event_id": 4625, "x": 1}] * 3, event_id="event_id") == (1, 2)
    assert counts([{"messageId": "a", "x": 1}] * 3) == (1, 2)


def test_a_named_id_counts_once_within_its_time():
    events = [
        {"order": {"n": 7}, "t": OLD + 60 * minute, "x": minute / 100} for minute in (0, 30, 61, 90, 200)
    ]
    assert counts(events, time="t", event_id="order.n") == (3, 2)
    assert counts(events, time="t", event_id="order.n", repeats_within="1d") == (1, 4)


def test_a_repeat_that_comes_behind_the_clock_is_no_late_event():
    events = [{"uuid": i, "t": OLD + i, "x": 1} for i in range(1000)]
    tables = {"periods": {"p": {"every": "1m", "fields": {"x": {"take": "mean", "value": "x"}}}}}
    pipeline = Pipeline(
        tables | {"input": {"time": "t"}, "monitors": {"m": MEAN, "p": MEAN | {"source": "p"}}}
    )
    pipeline.feed(events + events[:500])
    pipeline.finish(until=END)
    assert [(each["repeats"], each["late"]) for each in pipeline.results()] == [(500, 0)] * 2
    assert pipeline.dead_letters() == []


def test_equal_items_of_one_record_are_no_repeats():
    order = {"messageId": "a", "t": OLD, "products": [{"x": 1}, {"x": 1}]}
    assert counts([order, order], time="t", events="products") == (2, 2)


def test_an_id_is_found_when_only_later_events_have_one(cli, monkeypatch):
    monkeypatch.setattr(source, "CHUNK", 100)
    cli.write("c.toml", '[monitors.m]\nkind = "mean"\nvalue = "x"\nbounds = [0, 1]')
    lines = ['{"x": 1}'] * 50 + ['{"x": 1, "$insert_id": "a", "y": NaN}', '{"x": 1, "$insert_id": "a"}']
    assert cli.counts(cli.write("a.jsonl", "\n".join(lines))) == {"m": 51}
    assert cli.counts(cli.write("a.csv", "x,Message ID\n1,a\n1\n1,a\n1\n")) == {"m": 3}


def test_a_refused_event_counts_once_when_it_is_mended(cli):
    job = '[input]\nevent_id = "id"\n[monitors.m]\nkind = "mean"\nkey = "k"\nvalue = "x"\nbounds = [0, 1]\n'
    cli.write("c.toml", job + "max_keys = 1")
    rows = [("a", 1, "?"), ("a", 1, 1), ("b", 2, 1), ("b", 2, 1), ("a", 3, "?"), ("a", 3, "?")]
    cli.write("a.jsonl", "\n".join(json.dumps({"k": k, "id": i, "x": x}) for k, i, x in rows))
    assert cli.counts("a.jsonl", "--state", "s", "--dead-letters", "d") == {"m/a": 1}
    cli.write("c.toml", job)
    cli.write("d", cli.read("d").partition(b"\n")[2].replace(rb"\"?\"", b"1"))
    assert cli.counts("d", "--state", "s", "--replay") == {"m/a": 2, "m/b": 1}


def test_at_the_limit_the_oldest_are_forgotten_with_a_warning(caplog):
    events = [{"uuid": i, "t": OLD + i, "x": 1} for i in range(2000)]
    pipeline = Pipeline({"input": {"time": "t", "max_event_ids": 200}, "monitors": {"m": MEAN}})
    pipeline.feed(events)
    pipeline.feed(events[-200:] + events[:10])
    pipeline.finish()
    assert [(each["n"], each["repeats"]) for each in pipeline.results()] == [(2010, 200)]
    assert caplog.text.count("than `max_event_ids`") == 1


def test_an_event_takes_at_most_24_bytes_and_only_for_its_hour():
    seen, chance, none = Seen(), np.random.default_rng(1), np.zeros(3000, np.int64)
    for step in range(1, 121):
        times = none + (OLD + 60 * step) * 10**6
        batch = Batch("m", 0, [""], none, none, [], none, times, marks=2 * chance.integers(1, 2**60, 3000))
        batch = batch._replace(memory=Memory(3600, 10**7, 0))
        assert seen.flag_repeats(batch).flags is None
        assert seen.nbytes <= 24 * 3000 * min(step, 61)
    assert (Seen(seen.dump()).flag_repeats(batch).flags & REPEAT).all()


@pytest.mark.parametrize("settings", [{"event_id": ""}, {"repeats_within": "soon"}, {"max_event_ids": 0}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ConfigError, match=next(iter(settings))):
        counts([], **settings)
