"""Readings from inside a batch change no result, and stay within their allowance."""

from collections import Counter

import pytest

from stopwise.pipeline.clock import SYSTEM_CLOCK
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.stages import trail
from stopwise.pipeline.stages.monitor_keys import Keys
from tests.kafka.site import ERRORS, requests
from tests.pipeline.driver import routed

(MONITOR,) = parse_config(ERRORS).monitors


def traced(events):
    keys = Keys(MONITOR, Counter())
    own, (batch,) = trail.Trail(keys, trail.Allowance(SYSTEM_CLOCK)), routed([MONITOR], events).batches
    return own.apply(batch, 0.0, 0), {key: own.take(key, keys.updates(key)) for key in keys.rows}


def test_each_reading_is_that_of_the_events_so_far():
    events = [{"service": "api", "failed": "?"}, *requests(2000)]
    applied, passed = traced(events)
    assert applied == Keys(MONITOR, Counter()).apply(routed([MONITOR], events).batches[0], 0.0, 0)
    for key, updates in passed.items():
        own = [event["failed"] for event in events[1:] if event["service"] == key]
        assert len(updates) >= 20
        assert [u["estimate"] for u in updates] == pytest.approx(
            [sum(own[: u["n"]]) / u["n"] for u in updates]
        )


def test_many_keys_or_a_spent_allowance_leave_the_batch_whole(monkeypatch):
    assert not any(traced([{"service": i % 40, "failed": 0} for i in range(4000)])[1].values())
    monkeypatch.setattr(trail, "_BURST_SECONDS", 0.0)
    monkeypatch.setattr(trail, "_SHARE", 1e-9)
    applied, passed = traced(requests(2000))
    assert (sum(map(len, passed.values())), len(applied.decisions)) == (1, 4)
