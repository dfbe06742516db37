"""A feature flag answers `false` before it has loaded, and for users outside its test."""

import pytest

from stopwise.pipeline import Pipeline

ORDERED = {"take": "any", "where": {"order": True}}
UNITS = {"id": "user", "arm": "flag", "window": "1h", "fields": {"ordered": ORDERED}}


def result(answers, **arms):
    """Each user gets their answers in turn, and then orders."""
    monitor = {"kind": "compare", "source": "users", "value": "ordered", "control": "old", **arms}
    pipeline = Pipeline({"input": {"time": "t"}, "units": {"users": UNITS}, "monitors": {"m": monitor}})
    events = [
        {"t": 1_700_000_000 + 10 * user + step, "user": user, **fields}
        for user, own in enumerate(answers)
        for step, fields in enumerate([*({"flag": answer} for answer in own), {"order": True}])
    ]
    pipeline.feed(events)
    pipeline.finish(until="2024-01-01")
    assert pipeline.dead_letters() == []
    return {update["component"]: update for update in pipeline.results()}


@pytest.mark.parametrize("off", [False, "false"])
@pytest.mark.parametrize("arms", [{"split": {"old": 1, "new": 1}}, {"arms": ["new"]}])
def test_it_is_no_exposure_where_other_arms_are_declared(off, arms):
    update = result([[off, "new"], ["old", off], [off], ["new"]], **arms)["new"]
    assert update["arms"]["new"]["n"] == 2
    assert (update["n"], update["crossed"], update["warnings"]) == (3, 0, [])


@pytest.mark.parametrize("arms", [{"split": {"old": 1, "false": 1}}, {}])
def test_it_is_an_arm_where_it_is_declared_or_none_is(arms):
    assert result([[False], ["old"], [False]], **arms)["false"]["arms"]["false"]["n"] == 2
