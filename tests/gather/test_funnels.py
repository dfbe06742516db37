"""Fields with `within` and `following`."""

import csv
import io
import json
import tomllib

import pytest

from stopwise.pipeline import Pipeline
from stopwise.pipeline.config.load import ConfigError, parse_config

FUNNEL = """
[input]
time = "t"
lateness = "0s"

[units.users]
id = "user"
exposure = { event = "exposed" }
window = "100s"
fields.carted = { take = "any", value = "items > 0", where = { event = "cart" }, within = "10s" }
fields.paid = { take = "count", where = { event = "pay" }, following = "carted" }
fields.again = { take = "count", where = { event = "pay" }, following = "paid" }

[monitors.paid]
source = "users"
kind = "mean"
value = "paid"
bounds = [0, 5]
"""


def events(story, user=1):
    """Such as "0 exposed, 3 cart". An "empty" cart has no items."""
    steps = (step.split() for step in story.split(", "))
    return [
        {
            "t": 1_700_000_000 + int(t),
            "user": user,
            "event": event.replace("empty", "cart"),
            "items": int(event != "empty"),
        }
        for t, event in steps
    ]


STORIES = {
    "0 exposed, 1 cart, 2 pay": "1 1 0",
    "0 exposed, 1 pay, 2 cart": "1 0 0",
    "0 exposed, 1 pay, 2 cart, 50 pay, 60 pay, 70 pay, 100 pay": "1 3 2",
    "0 exposed, 10 cart, 11 pay": "0 0 0",
    "0 cart, 1 exposed, 2 pay": "0 0 0",
    "0 exposed, 1 empty, 2 pay, 3 cart, 4 pay": "1 1 0",
    "0 pay, 0 cart, 0 exposed": "1 1 0",  # as in a log with only dates
}


def test_a_step_takes_only_what_follows_the_one_before(cli):
    cli.write("c.toml", FUNNEL)
    stories = list(STORIES) * 8  # since ties go by a hash of the user
    log = (event for user, story in enumerate(stories) for event in events(story, user))
    cli.write("a.jsonl", "\n".join(map(json.dumps, log)))
    rows = csv.DictReader(io.StringIO(cli.summary("a.jsonl", "--rows", "users", "--until", 1_700_000_200)))
    found = {int(row["user"]): f"{row['carted']} {row['paid']} {row['again']}" for row in rows}
    assert found == {user: STORIES[story] for user, story in enumerate(stories)}


@pytest.mark.parametrize(
    ("late", "paid", "lost"),
    [
        ("0 exposed, 5 pay | 3 cart", 0, 1),
        ("0 exposed, 5 cart | 3 pay", 0, 0),
        ("0 exposed, 3 cart | 5 pay", 1, 0),
    ],
)
def test_steps_that_arrive_out_of_order_count_by_their_times_or_as_lost(late, paid, lost):
    pipeline, (first, then) = Pipeline(tomllib.loads(FUNNEL)), late.split(" | ")
    pipeline.feed([*events(first), *events("20 tick") * 110, *events(then)])
    pipeline.finish(1_700_000_200)
    (update,) = pipeline.results()
    assert (update["estimate"], update.get("lost", 0)) == (paid, lost)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            'following = "carted"',
            'following = "cart"',
            "paid.following: there is no field 'cart'; did you mean",
        ),
        ('following = "carted"', 'following = "again"', "circle: paid follows again follows paid"),
        ('within = "10s"', 'within = "2m"', "carted.within: cannot be longer than `window`"),
        ('within = "10s"', 'within = "10s", after = "10s"', "carted.after: must be shorter than `within`"),
        ('within = "10s"', 'within = "10s", before = true', "carted.within: cannot go with `before`"),
        ('within = "10s"', "before = true", "'carted' takes the events before the exposure"),
    ],
)
def test_a_slip_is_refused_by_name(old, new, message):
    with pytest.raises(ConfigError, match=message):
        parse_config(FUNNEL.replace(old, new))
