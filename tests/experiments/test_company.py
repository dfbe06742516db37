"""Many experiments in one log: against an SQL query, and the same in each way of running on one machine."""

import json
import random
import tomllib

import pytest

from stopwise.pipeline import Pipeline
from tests.experiments.company import DAY, START, Company, figures

UNTIL = START + 15 * DAY


def lines(events):
    return "".join(f"{json.dumps(event)}\n" for event in events)


def test_fifty_experiments_agree_with_sql(cli):
    company = Company(50)
    assert max(table.count("\n") for table in company.tables()) < 10
    events = company.events(4000)
    cli.write("c.toml", company.config)
    found = cli.records(
        cli.write("log.jsonl", lines(random.Random(0).sample(events, len(events)))), "--until", UNTIL
    )

    expected = company.by_sql(cli.folder / "log.jsonl", UNTIL)
    assert len(expected) == sum(len(phases[0][1]) for phases in company.phases.values()) == 173
    assert figures(found) == expected
    cards = {(each["experiment"], each["arm"]): each for each in found if each["type"] == "scorecard"}
    assert cards["test-0", "b"]["verdict"] == "ship"
    assert {name for (name, _), card in cards.items() if card["ended"]} == set(company.ends)
    assert not [card["warnings"] for card in cards.values() if card["warnings"]]
    ramped = {name for name, phases in company.phases.items() if len(phases) > 1}
    assert ramped >= {name for (name, _), card in cards.items() if card["changed_arm"]} != set()
    (unlisted,) = (each for each in found if each["type"] == "unlisted_experiment")
    assert unlisted["experiment"] == "forgotten"


@pytest.fixture(scope="module")
def small():
    """A configuration, its events, and the verdicts and scorecards of one sorted pass."""
    company = Company(6)
    events = [event for event in company.events(1200) if event["t"] < UNTIL]
    config = tomllib.loads(company.config)
    pipeline = Pipeline(config | {"input": {"time": "t", "lateness": "100d"}})
    verdicts = pipeline.feed(events[::-1]) + pipeline.finish(UNTIL)
    assert verdicts
    return company.config, events, verdicts, pipeline.results()


def test_a_pipeline_that_is_saved_after_each_piece_gives_the_same(small):
    text, events, verdicts, cards = small
    config, found = tomllib.loads(text), []
    pipeline = Pipeline(config)
    for start in range(0, len(events), 997):
        found += pipeline.feed(events[start : start + 997])
        pipeline = Pipeline.from_bytes(config, pipeline.to_bytes())
    assert found + pipeline.finish(UNTIL) == verdicts
    assert pipeline.results() == cards


def test_daily_files_with_a_state_give_the_same(cli, small):
    text, events, verdicts, cards = small
    cli.write("c.toml", text)
    found = []
    for first in range(-1, 15, 4):
        own = (event for event in events if first <= (event["t"] - START) // DAY < first + 4)
        until = ["--until", UNTIL] if first == 11 else []
        found += (last := cli.records(cli.write(f"day{first}.jsonl", lines(own)), "--state", "state", *until))
    assert [each for each in found if each["type"] == "verdict"] == verdicts
    assert [each for each in last if each["type"] != "verdict"] == cards


def test_a_monitor_on_the_same_table_goes_on_as_it_was(small):
    """For a monitor, an answer of `false` opens a unit, as does an exposure before the start."""
    text, events, _, cards = small
    config = tomllib.loads(text)
    monitor = {"source": "visitors", "kind": "compare", "control": "control", "value": "ordered"}
    alone = {name: config[name] for name in ("input", "units")} | {"monitors": {"old": monitor}}

    def results(config):
        pipeline = Pipeline(config)
        decisions = pipeline.feed(events) + pipeline.finish(UNTIL)
        return [each for each in decisions if each["monitor"] == "old"] + pipeline.results()

    updates = results(alone)
    assert any(update["component"] == "false" and update["crossed"] for update in updates)
    assert results(config | alone) == updates + cards
