"""Monitors that share their waiting entries each get what they would get alone."""

import tomllib

import numpy as np
import pytest

from stopwise.pipeline import Pipeline
from stopwise.pipeline.clock import FOREVER, NEVER
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.hosts.memory.shared_orders import SharedOrders
from stopwise.pipeline.stages import order
from stopwise.pipeline.stages.batch import Batch

MONITOR = '[monitors.{}]\nkind = "mean"\nkey = ["k"]\nvalue = "x"\nbounds = [0, 1]\nreject_above = 0.2\n{}\n'


@pytest.mark.parametrize("spills", [False, True])
def test_they_hold_one_copy_until_their_batches_differ(monkeypatch, spills):
    monkeypatch.setattr(order, "_MOST_IN_MEMORY", 500)
    monitors, chance = (
        parse_config("".join(MONITOR.format(n, "") for n in "abc")).monitors,
        np.random.default_rng(1),
    )
    shared, given, copies = SharedOrders(monitors, dict.fromkeys("abc"), lambda _: NEVER, spills), [], []
    for block, (names, odd) in enumerate([("abc", ""), ("abc", ""), ("abc", "b"), ("abc", ""), ("ab", "")]):
        times, numbers = chance.integers(10**9, size=40), np.arange(40) + 40 * block
        batch = Batch("", 0, ["p", f"q{block}"], numbers % 2, chance.random((40, 1)), [], numbers, times)
        batches = {
            name: batch._replace(monitor=name, values=batch.values / (1 + (name in odd)), ties=numbers)
            for name in names
        }
        given += batches.values()
        copies.append(len(parted := shared.part(batches)))
        for own, held in parted:
            held.add(own)

    def entries(batches, name):
        own = (each for each in batches if each.monitor == name)
        return [
            (t, b.keys[k], x) for b in own for t, k, x in zip(b.times, b.rows, b.values[:, 0], strict=True)
        ]

    released = list(shared.release(lambda _: FOREVER))
    assert copies == [1, 1, 2, 2, 2]
    assert all(entries(released, name) == sorted(entries(given, name)) for name in "abc")


def test_a_monitor_among_others_gives_the_records_that_it_gives_alone():
    chance = np.random.default_rng(2)
    columns = (
        chance.permutation(3000) + 1_700_000_000,
        chance.integers(3, size=3000),
        chance.random(3000) * 1.1,
    )
    events = [{"ts": int(ts), "k": f"k{k}", "x": float(x)} for ts, k, x in zip(*columns, strict=True)]
    events[100]["x"], events[2000]["k"] = "unreadable", None
    more = {"a": "", "b": "alpha = 0.01", "c": 'out_of_bounds = "refuse"', "d": 'where = { k = "k1" }'}

    def records(names):
        tables = "".join(MONITOR.format(name, more[name]) for name in names)
        pipeline = Pipeline(tomllib.loads(f'[input]\ntime = "ts"\nlateness = "10m"\n{tables}'))
        found = [record for at in range(0, 3000, 500) for record in pipeline.feed(events[at : at + 500])]
        return [*found, *pipeline.finish(), *pipeline.results()]

    together = records(more)
    for name in more:
        assert [record for record in together if record["monitor"] == name] == records(name)
