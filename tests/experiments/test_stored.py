"""Sample bytes of an experiment's state, stored halfway through a job.

After its version is raised, `python -m tests.experiments.test_stored` adds a file. The old ones stay.
"""

import base64
import json
from pathlib import Path

import numpy as np
import pytest

from stopwise.pipeline.stages.batch import ABSENT
from stopwise.pipeline.stages.records import encode
from tests.experiments.feed import DAY, SHOP, START, Feed, judge_of, verdicts

HERE, HALF = Path(__file__).parent, START + 3 * DAY
JOB = f"""{SHOP}
order_value = {{ source = "visitors", value = "revenue", denominator = "orders" }}
median = {{ source = "visitors", value = "revenue", quantile = 0.9 }}
capped = {{ source = "visitors", value = "revenue", cap = 0.9, covariate = "orders" }}

[experiments.test]
split = {{ control = 1, b = 1, c = 1 }}
phases = [{{ start = 2025-03-05, split = {{ control = 2, b = 2, c = 2 }} }}]
goals = ["conversion"]
guardrails = ["crashes"]
watch = ["bounded", "order_value", "median", "capped"]
segments = ["country"]
end = 2025-03-09
"""


def traffic(judge):
    """It draws no random numbers, which a later numpy might draw otherwise."""
    i = np.arange(3000)
    exposed, arms = START + i * (6 * DAY // len(i)), i % 3
    ordered = i * 37 % 101 < np.array([30, 60, 10])[arms]
    revenue = ordered * (5.0 + i % 107)
    values = {"conversion": ordered, "crashes": i * 13 % 97 < 40}
    values |= dict.fromkeys(("bounded", "order_value", "median", "capped"), revenue)
    segments = [{"country": "DE"}, {"country": None}], i % 2
    feed, arms = Feed(judge.monitor), (["control", "b", "c"], arms)
    feed.users("test", exposed, arms, values, {"order_value": ordered}, {"capped": i % 7}, segments)
    feed.users("unlisted", exposed, arms, {}).notices("test", [START, HALF], ABSENT, "false")
    return feed.lost("test", [START], "b", ["conversion"])


def halfway():
    judge = judge_of(JOB)
    assert {each["verdict"] for each in verdicts(judge, traffic(judge).batch(until=HALF))} >= {"ship", "stop"}
    return judge


def sample_of(judge):
    return HERE / f"state-{judge.dump('test')[4]}.json"


def rounded(records):
    return json.loads(encode(records), parse_float=lambda text: float(f"{float(text):.5g}"))


def test_the_version_that_is_written_today_has_a_sample():
    assert sample_of(halfway()).exists()


@pytest.mark.parametrize("path", sorted(HERE.glob("state-*.json")), ids=lambda path: path.stem)
def test_a_sample_goes_on_as_if_it_had_never_been_stored(path):
    judge, whole = judge_of(JOB), halfway()
    stored = {key: base64.b64decode(text) for key, text in json.loads(path.read_text()).items()}
    assert judge.load_all(stored) == [7, 7]
    assert not judge.take_rejudged()
    for each in (judge, whole):
        assert not verdicts(each, traffic(each).batch(since=HALF))
    for key in stored:
        assert rounded(judge.updates(key)) == rounded(whole.updates(key))
    cards = judge.updates("test")
    assert [(card["verdict"], card["n"], card["ended"]) for card in cards] == [
        ("ship", 1668, True),
        ("stop", 1667, True),
    ]


if __name__ == "__main__":
    first = halfway()
    written = {key: base64.b64encode(first.dump(key, 7)).decode() for key in first.rows}
    sample_of(first).write_text(json.dumps(written, indent=1) + "\n")
