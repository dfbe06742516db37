"""The right verdict or none, in every host, however the events are cut into batches."""

import json
import random
import re
import tomllib

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

from stopwise.pipeline import Pipeline
from stopwise.pipeline.cli import main
from stopwise.pipeline.hosts.memory.saved import Saved
from tests.kafka.site import toml, until
from tests.verdicts.cases import CASES, MEDIAN, START, TIMED, encoded, latencies, play, sessions, unlike


def write(cli, config, events):
    cli.write("c.toml", config)
    return cli.write("e.jsonl", b"".join(encoded(event) + b"\n" for event in events))


@pytest.mark.parametrize("case", CASES)
def test_on_a_file(cli, case):
    config, events, check = CASES[case]()
    check(cli.records(write(cli, config, events))[-1])


@pytest.mark.parametrize("case", CASES)
def test_on_a_stream_in_any_batches_and_from_stored_state(case):
    config, events, check = CASES[case]()
    decisions, (update,) = play(config, events, saved=(saved := Saved()))
    check(update)
    assert play(config, events, size=97) == (decisions, [update])
    assert play(config, [], saved=Saved.load(saved.dump())) == ([], [update])


@pytest.mark.parametrize("timed", [True, False], ids=["with time", "without"])
def test_on_kafka(site, timed):
    """One worker runs all the cases, each under its own names and on its own events."""
    tables, lines, checks = {"input": {"time": "t"}} if timed else {}, [], {}
    for name, make in CASES.items():
        config, events, check = make()
        own = tomllib.loads(config)
        # An unreadable line would count against every case.
        if ("input" in own) != timed or name == "cut-lines":
            continue
        monitor, checks[name] = own["monitors"]["m"], check
        reader = monitor
        for kind in own.keys() & {"units", "periods"}:
            (reader,) = own[kind].values()
            tables.setdefault(kind, {})[name], monitor["source"] = reader, name
        reader["where"] = {"case": name}
        tables.setdefault("monitors", {})[name] = monitor
        lines += [
            (event.get("t", events[i - 1].get("t", 0)), event | {"case": name})
            for i, event in enumerate(events)
        ]
    lines = sorted(lines, key=lambda line: line[0]) if timed else lines
    site.produce([event for _, event in lines] + [{"t": START + 9000}] * 3)
    worker = site.start(_as_toml(tables))

    def passes():
        worker.check()
        updates = {each["monitor"]: each for each in site.records("updates")}
        return all(_passes(check, updates.get(name)) for name, check in checks.items())

    until(passes)


def test_cut_lines_on_kafka_from_a_file_that_is_out_of_order(site, cli):
    config, events, check = CASES["cut-lines"]()
    events += events[-1:] * 100  # enough to move the clock of a stream
    expected = cli.records(write(cli, config, events))[-1]
    write(cli, config, events[2000:] + events[:2000])
    assert CliRunner().invoke(main, ["send", site.file(config), "e.jsonl"]).exit_code == 0
    site.start(config)
    (update,) = site.await_total(3000, "m").values()
    check(update)
    assert (update["arms"], update["late"]) == (expected["arms"], 0)


def _as_toml(tables):
    return "".join(
        f"[{kind}]\n" + "".join(f"{name} = {toml(each)}\n" for name, each in own.items())
        for kind, own in tables.items()
    )


def _passes(check, update):
    try:
        check(update)
    except (AssertionError, TypeError, KeyError):
        return False
    return True


def _with_the_table_pasted(cli, config, events):
    """The results after doing as the summary says."""
    text = cli.summary(write(cli, config, events)).partition("= true`.\n")[2].partition("\n\n  ")
    pasted = tomllib.loads("\n".join(re.findall(r"^      (\[.*|[\w.]+ = .*)", "".join(text), re.MULTILINE)))
    tables = tomllib.loads(config) | {kind: own for kind, own in pasted.items() if kind != "monitors"}
    tables["monitors"]["m"] |= pasted.get("monitors", {}).get("m", {})
    pipeline = Pipeline(tables | (tomllib.loads(TIMED) if "periods" in pasted else {}))
    pipeline.feed(events)
    pipeline.finish()
    return {(each["trustworthy"], each["n"]) for each in pipeline.results()}


@pytest.mark.parametrize(("case", "n"), [("accounts-randomised", 40), ("repeated-users", 30), ("bursts", 66)])
def test_the_table_to_paste_works(cli, case, n):
    config, events, _ = CASES[case]()
    assert _with_the_table_pasted(cli, config, events) == {(True, n)}


@pytest.mark.parametrize(
    "settings",
    [
        'kind = "mean"\nvalue = "failed == 1"',
        'kind = "mean"\nmethod = "bernoulli"\nvalue = "failed == 1"',
        'kind = "categorical"\nvalue = "failed"\ncategories = ["0", "1"]',
    ],
    ids=["mean", "whole values", "categories"],
)
def test_the_table_to_paste_works_without_arms(cli, settings):
    assert _with_the_table_pasted(cli, "[monitors.m]\n" + settings, sessions(60, unlike)) == {(True, 60)}


def test_send_gives_route_the_ids_of_a_parquet_file(site, cli):
    config, events, check = CASES["repeated-users"]()
    pq.write_table(pa.Table.from_pylist(events), "e.parquet")
    assert CliRunner().invoke(main, ["send", site.file(config), "e.parquet"]).exit_code == 0
    site.start(config)
    (update,) = site.await_total(len(events), "m").values()
    check(update)


def test_the_advice_for_a_ramp_of_a_median_works(cli):
    assert "For a ramp, put its stage in `key`." in cli.summary(write(cli, MEDIAN, latencies(1, 2)))
    _, updates = play(MEDIAN + 'key = "stage"', latencies(1, 2))
    assert [(each["trustworthy"], each["status"] != "rejected") for each in updates] == [(True, True)] * 2


def test_a_sound_decision_stays_on_show_beside_a_later_warning(cli):
    chance = random.Random(1)
    arms = [chance.choice(["old", "new"]) if i < 1000 else "new" for i in range(1300)]
    events = [
        {"t": START + i, "arm": arm, "won": int(chance.random() < (0.5 if arm == "new" else 0.2))}
        for i, arm in enumerate(arms)
    ]
    config = TIMED + '[monitors.m]\nkind = "compare"\narm = "arm"\ncontrol = "old"\nvalue = "won == 1"\n'
    file = write(cli, config + "split = { old = 1, new = 1 }", events)
    text = " ".join(cli.summary(file, "--report", "r.html").split())
    assert re.search(
        r"broken split before the warning: differs \(higher\) at n=\d+, on 2025-03-01 00:0", text
    )
    assert b'is higher in new than in old.","note":"Decided on 2025-03-01' in cli.read("r.html")
    assert ",untrustworthy,broken_split," in cli.summary(file, "--format", "csv")
    assert "decided_time" in cli.last.stdout


def test_a_decision_that_was_withheld_from_the_start_is_not_shown(cli):
    config, events, _ = CASES["ramp-false-win"]()
    assert "differs" not in cli.summary(write(cli, config, events))


def test_the_report_lists_what_was_not_counted(cli):
    config, events, _ = CASES["cut-lines"]()
    cli.summary(write(cli, config, events), "--report", "r.html")
    broken = sum(isinstance(each, bytes) for each in events)
    assert json.dumps(f"{broken} broken_json in all monitors").encode() in cli.read("r.html")
