"""The recipes for Segment and PostHog, on logs with log-ins, second devices and repeats."""

import json

import pandas as pd
import pytest

from tests.files.test_exports import BLOCKS, MONITOR
from tests.people.shop import OLD, arms, delivered, people

ACTS, TRUTH = people(600)
REVENUE = MONITOR.replace("conversion", "revenue").replace('"ordered"', '"spent"\nbounds = [0, 100]')


def segment(event):
    kind, ids = event["event"], {"userId": event["user"], "anonymousId": event["device"]}
    common = ids | {"messageId": event["id"], "timestamp": event["t"]}
    if kind == "login":
        return common | {"type": "identify"}
    if kind == "order":
        return common | {"event": "Order Completed", "properties": {"total": event["total"]}}
    properties = {"experiment_name": "checkout", "variation_name": event["arm"]}
    return common | {"event": "Experiment Viewed", "properties": properties}


def posthog(event):
    """Only a log-in has both ids."""
    name, properties = {
        "login": ("$identify", {"$anon_distinct_id": event["device"]}),
        "order": ("purchase", {"total": event.get("total")}),
        "exposed": (
            "$feature_flag_called",
            {"$feature_flag": "checkout", "$feature_flag_response": event.get("arm")},
        ),
    }[event["event"]]
    who = {"distinct_id": event["user"] or event["device"]}
    return who | {"uuid": event["id"], "timestamp": event["t"], "event": name, "properties": properties}


@pytest.mark.parametrize("suffix", ["jsonl", "csv"])
@pytest.mark.parametrize(("tool", "marker"), [(segment, "anonymousId"), (posthog, "distinct_id")])
def test_each_person_and_each_order_counts_once(cli, tool, marker, suffix):
    (recipe,) = (block for block in BLOCKS if marker in block)
    cli.write(
        "c.toml", recipe + 'fields.spent = { take = "sum", value = "properties.total" }' + MONITOR + REVENUE
    )
    events = list(map(tool, delivered(ACTS, name="id")[0]))
    cli.write("events.jsonl", "\n".join(map(json.dumps, events)))
    rows = (event | {"properties": json.dumps(event.get("properties", {}))} for event in events)
    pd.DataFrame(rows).to_csv("events.csv", index=False)
    records = cli.records(f"events.{suffix}", "--until", OLD + 30 * 86_400)
    conversion, revenue = (each for each in records if each["type"] == "update")
    assert arms(conversion) == {arm: (n, orders) for arm, (n, _, orders) in TRUTH.items()}
    assert arms(revenue) == {arm: (n, spent) for arm, (n, spent, _) in TRUTH.items()}
    assert revenue["trustworthy"]
