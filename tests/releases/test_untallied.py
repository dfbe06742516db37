"""Units that were opened without tallies of blanks keep their sums, and tally the events from then on."""

import tomllib

import pytest

from stopwise.pipeline import Pipeline
from tests.releases import START
from tests.releases.untallied import JOB, RELEASE, USERS


def test_open_units_go_on_and_count_later_blanks():
    pipeline = Pipeline.from_bytes(tomllib.loads(JOB), RELEASE.sample("untallied")["pipeline"])
    pipeline = Pipeline.from_bytes(tomllib.loads(JOB), pipeline.to_bytes())
    pipeline.feed(
        {"t": START + USERS, "event": "order", "user": i, "total": None if i % 2 else 1}
        for i in range(USERS - 60, USERS)
    )
    pipeline.finish(until=START + 2 * USERS)
    spent, age = pipeline.results()
    assert (age["n"], age["estimate"]) == (USERS, pytest.approx(30))
    assert [arm["mean"] for arm in spent["arms"].values()] == pytest.approx([3.3, 3])
    assert spent["blanks"] == {"spent": {"value": "total", "arm": "b", "lost": 30}}
