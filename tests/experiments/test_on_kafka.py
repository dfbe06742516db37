"""Workers on real Kafka give the scorecards and verdicts of `stopwise run`."""

import json

import pytest

from tests.experiments.company import DAY, START, Company
from tests.kafka.site import timeless

_PARTITIONS = 3


def by_place(records):
    return {(each["experiment"], each["component"]): each for each in records if "id" not in each}


@pytest.mark.parametrize(("host", "experiments"), [("confluent-kafka", 50), ("faust", 6)])
def test_workers_agree_with_run_across_a_restart(cli, site, host, experiments):
    company = Company(experiments)
    # No event falls on the last moment that the workers' clock passes, 10 s before these last ones.
    events = [event for event in company.events(1500) if event["t"] < START + 15 * DAY]
    last = [{"t": START + 15 * DAY + 15}] * 101 * _PARTITIONS
    config = company.config.replace('time = "t"', 'time = "t"\nlateness = "10s"')
    cli.write("c.toml", config)
    found = cli.records(
        cli.write("log.jsonl", "\n".join(map(json.dumps, events))), "--until", START + 15 * DAY + 5
    )
    verdicts = {each["id"]: each for each in found if "id" in each}
    assert verdicts

    def latest():
        kept = {key: value for _, key, value in site.raw("updates")}
        return by_place(each for each in map(timeless, filter(None, kept.values())) if "experiment" in each)

    site.create(_PARTITIONS)
    site.send(events[: len(events) // 2], lambda i: i % _PARTITIONS)
    worker = site.run(host, config)
    site.wait_for(lambda: any(card["n"] for card in latest().values()))
    worker.stop()
    site.send(events[len(events) // 2 :] + last, lambda i: i % _PARTITIONS)
    site.run(host, config)
    try:
        site.wait_for(lambda: latest() == by_place(found), 40)
    except AssertionError:
        assert latest() == by_place(found)
    assert {each["id"]: each for each in site.records("rejections") if "experiment" in each} == verdicts
