"""The cost of experiments in `stopwise run` and `stopwise serve`: 200 against one, and one against a monitor.

    python -m benchmarks.experiments [files] [kafka] [--events N] [--repeats N]

All three cases have the same table of units and the same events, but for the experiment that an exposure
names. Costs are CPU time without the start of the process, as in benchmarks.serve. Needs Linux.
"""

import argparse
import tempfile
import time
from collections import defaultdict
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
from click.testing import CliRunner

from benchmarks.serve import PARTITIONS, cpu, running_bench, started
from benchmarks.tables import row, spread
from stopwise.pipeline.broker.reading import read_between
from stopwise.pipeline.cli import main as stopwise

START, DAY, DAYS = np.datetime64("2024-01-01", "ms"), 86_400_000, 21
EVENTS_A_USER = 3
EVENT = b'{"user":"user-%08d","ts":"%sZ",%s}'
TABLE = """
[input]
time = "ts"

[units.users]
id = "user"
exposure = { event = "exposed" }
key = "exp"
arm = "arm"
window = "3d"
fields.ordered = { take = "any", where = { event = "order" } }
fields.orders = { take = "count", where = { event = "order" } }
fields.revenue = { take = "sum", value = "total", where = { event = "order" } }
fields.crashed = { take = "any", where = { event = "crash" } }
fields.views = { take = "count", where = { event = "view" } }
"""
MONITOR = """
[monitors.conversion]
source = "users"
kind = "compare"
control = "control"
split = { control = 1, variant = 1 }
value = "ordered"
"""
METRICS = """
[metrics]
conversion = { value = "ordered" }
revenue = { value = "revenue", cap = 0.999 }
crashes = { value = "crashed", better = "lower", margin = 0.1 }
order_value = { value = "revenue", denominator = "orders" }
views = { value = "views" }
"""
EXPERIMENT = """
[experiments.exp-%03d]
split = { control = 1, variant = 1 }
goals = ["conversion", "revenue"]
guardrails = ["crashes"]
watch = ["order_value", "views"]
"""
# Each case's configuration, the experiments in its log, and the case that it is set against.
CASES = {
    "One monitor": (TABLE + MONITOR, 1, None),
    "One experiment, five metrics": (TABLE + METRICS + EXPERIMENT % 0, 1, "One monitor"),
    "200 experiments": (
        TABLE + METRICS + "".join(EXPERIMENT % i for i in range(200)),
        200,
        "One experiment, five metrics",
    ),
}


def events(count, experiments):
    """Users come evenly for three weeks. Each has an exposure, and two more events within about a day."""
    rng, users = np.random.default_rng(0), count // EVENTS_A_USER
    exposed = np.arange(users) * (DAYS * DAY // users)
    later = (exposed + rng.exponential(DAY / 2, users).astype(np.int64) + 1 for _ in range(EVENTS_A_USER - 1))
    times = np.concatenate([exposed, *later])
    exposure = b'"event":"exposed","exp":"exp-%03d","arm":"%s"'
    arms = [exposure % (i, arm) for i in range(experiments) for arm in (b"control", b"variant")]
    others = [b'"event":"view","path":"/products/1234"', b'"event":"crash","code":11']
    others += [b'"event":"order","total":%.2f' % total for total in rng.lognormal(3.5, 1, 1000)]
    kinds = rng.choice(len(others), len(times), p=[0.93, 0.01, *[0.06 / 1000] * 1000])
    kinds[:users] = len(others) + np.arange(users) % experiments * 2 + rng.integers(0, 2, users)
    texts = others + arms
    for part in np.array_split(np.argsort(times, kind="stable"), count // 500_000 + 1):
        stamps = np.datetime_as_string(START + times[part]).astype("S").tolist()
        columns = (part % users).tolist(), stamps, map(texts.__getitem__, kinds[part].tolist())
        yield from map(EVENT.__mod__, zip(*columns, strict=True))


def compare(title, cost, count, repeats):
    """`cost` gives the CPU seconds of a case. A machine's speed drifts, so ratios come from one round."""
    costs, ratios = defaultdict(list), defaultdict(list)
    for _ in range(repeats):
        for name, (config, experiments, base) in CASES.items():
            costs[name].append(cost(config, experiments) / count * 1e6)
            if base:
                ratios[name].append(costs[name][-1] / costs[base][-1])
    row(f"{title}, {count:,} events", "CPU µs per event", "Over the row above")
    row(*["---"] * 3)
    for name, own in costs.items():
        row(name, spread(own), spread(ratios[name]) if name in ratios else "")


def files(count, repeats):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def cost(config, experiments):
            (folder / "stopwise.toml").write_text(config)
            before = time.process_time()
            arguments = ["run", str(folder / "stopwise.toml"), str(folder / f"{experiments}.jsonl")]
            result = CliRunner().invoke(stopwise, arguments, catch_exceptions=False)
            assert result.exit_code == 0, result.output
            return time.process_time() - before

        for experiments in (1, 200):
            with (folder / f"{experiments}.jsonl").open("wb") as file:
                file.writelines(line + b"\n" for line in events(count, experiments))
        for config, experiments, _ in list(CASES.values())[:2]:  # so that no round compiles or imports
            cost(config, experiments)
        compare("`run`", cost, count, repeats)


class Update(msgspec.Struct):
    n: int = 0


def drain(bench, site, users):
    """Wait until the latest updates account for all users."""
    partitions, counts, positions = bench.cluster.partitions(f"{site.group}.updates"), {}, {}
    decode = msgspec.json.Decoder(Update).decode
    with closing(site.client.reader()) as reader:
        while sum(counts.values()) < users:
            site.workers[-1].check()
            time.sleep(0.25)
            ends = bench.cluster.ends(partitions, stable=True)
            for messages in read_between(reader, dict.fromkeys(partitions, 0) | positions, ends):
                counts.update(
                    zip(messages.keys(), (decode(v or b"{}").n for v in messages.values), strict=True)
                )
            positions = ends


def closing_events():
    """Page views that take the clock past every window, an hour apart."""
    hours = np.repeat(np.arange(24 * 14), PARTITIONS)
    stamps = np.datetime_as_string(START + DAYS * DAY + hours * DAY // 24).astype("S").tolist()
    return [EVENT % (0, stamp, b'"event":"view"') for stamp in stamps]


def kafka(count, repeats):
    with running_bench() as bench:
        topics = {each: bench.topic([*events(count, each), *closing_events()]) for each in (1, 200)}

        def cost(config, experiments):
            with bench.site(topics[experiments]) as site:
                worker = site.spawn(config)
                before = started(worker)
                drain(bench, site, count // EVENTS_A_USER)
                return cpu(worker) - before

        cost(*CASES["One monitor"][:2])  # so that no round meets a cold broker
        compare("`serve`", cost, count, repeats)


def main():
    parts = {part.__name__: part for part in (files, kafka)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--events", type=int, default=3_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.events, arguments.repeats)


if __name__ == "__main__":
    main()
