"""The recipes for analytics tools, on files in the shape that each tool exports."""

import json
import random
import re
from datetime import datetime, timedelta

import pandas as pd
import pytest

from tests.shared import ROOT

BLOCKS = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/guides/analytics-tools.md").read_text(), re.DOTALL)
MONITOR = """
[monitors.conversion]
source = "visitors"
kind = "compare"
control = "control"
split = { control = 1, one-page = 1 }
value = "ordered"
"""
START = datetime(2025, 3, 3)
CHANCE = random.Random(1)
USERS = [(user, CHANCE.choice(["control", "one-page"]), CHANCE.random() < 0.3) for user in range(200)]
# An event's user and time, and its arm if it is an exposure and not an order.
LOG = [(user, START + timedelta(minutes=user), arm) for user, arm, _ in USERS]
LOG += [(user, START + timedelta(days=1), None) for user, _, ordered in USERS if ordered]


def posthog(user, time, arm):
    properties = {"$feature_flag": "checkout", "$feature_flag_response": arm} if arm else {"total": 5}
    name = "$feature_flag_called" if arm else "purchase"
    yield {
        "event": name,
        "distinct_id": f"u{user}",
        "timestamp": f"{time}Z",
        "properties": json.dumps(properties),
    }


def amplitude(user, time, arm):
    properties = {"[Experiment] Flag Key": "checkout", "[Experiment] Variant": arm} if arm else {}
    yield {
        "amplitude_id": 10**11 + user,
        "event_time": f"{time}.123000",
        "event_type": "[Experiment] Exposure" if arm else "Purchase",
        "event_properties": json.dumps(properties),
    }


def ga4(user, time, arm):
    def event(name, **texts):
        parameters = [
            {"key": key, "value": {"string_value": text, "int_value": None}} for key, text in texts.items()
        ]
        return {
            "event_timestamp": str((time - datetime(1970, 1, 1)) // timedelta(microseconds=1)),
            "event_name": name,
            "event_params": [
                {"key": "ga_session_id", "value": {"string_value": None, "int_value": 7}},
                *parameters,
            ],
            "user_pseudo_id": f"{1234567890 + user}.1740960000",
        }

    yield event("experience_impression", exp_variant_string="ABC-banner-red")
    yield (
        event("experience_impression", exp_variant_string=f"ABC-checkout-{arm}") if arm else event("purchase")
    )


def snowplow(user, time, arm):
    exposure = json.dumps({"experiment": "checkout", "variant": arm}, indent=2) if arm else None
    yield {
        "EVENT_NAME": "exposure" if arm else "order",
        "DOMAIN_USERID": f"c6ef3124-{user}",
        "DERIVED_TSTAMP": f"{time}.000",
        "UNSTRUCT_EVENT_COM_ACME_EXPOSURE_1": exposure,
    }


@pytest.mark.parametrize(
    ("tool", "marker", "suffix"),
    [
        *((posthog, "distinct_id", suffix) for suffix in ("parquet", "csv")),
        *((amplitude, "amplitude_id", suffix) for suffix in ("csv", "jsonl")),
        *((ga4, "user_pseudo_id", suffix) for suffix in ("jsonl", "parquet")),
        *((snowplow, "domain_userid", suffix) for suffix in ("csv", "parquet")),
    ],
)
def test_a_recipe_finds_each_users_arm_and_order(cli, tool, marker, suffix):
    cli.write("c.toml", next(block for block in BLOCKS if marker in block) + MONITOR)
    table = pd.DataFrame([row for event in LOG for row in tool(*event)])
    if suffix == "jsonl":
        table.to_json("e.jsonl", orient="records", lines=True)
    else:
        getattr(table, f"to_{suffix}")(f"e.{suffix}", index=False)
    (update,) = cli.records(f"e.{suffix}", "--until", "2025-04-01")
    for arm, found in update["arms"].items():
        ordered = [ordered for _, own, ordered in USERS if own == arm]
        assert (found["n"], found["mean"]) == (len(ordered), pytest.approx(sum(ordered) / len(ordered)))
    assert (len(update["arms"]), cli.last.stderr) == (2, "")
