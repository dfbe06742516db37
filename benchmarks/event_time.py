"""The cost of event time and of units in `stopwise serve` and `stopwise run`, against the base case.

    python -m benchmarks.event_time [cost] [memory] [files] [ids] [units] [restore] [--events N] [--repeats N]

Costs are CPU time of the worker's process, as in benchmarks.serve. Needs Linux and a broker of its own.
"""

import argparse
import re
import subprocess
import time
import zlib
from collections import Counter
from contextlib import suppress
from functools import partial

import numpy as np
from click.testing import CliRunner

from benchmarks.environments import PEERS, peer_python
from benchmarks.run import command
from benchmarks.serve import PARTITIONS, cpu, events, monitors, running_bench, started
from benchmarks.side_by_side import variables
from benchmarks.tables import row, spread
from stopwise.pipeline.cli import main as stopwise
from tests.kafka.site import until

START, STEP, DAY = np.datetime64("2024-01-01", "ms"), 1, 86_400_000  # an event every millisecond
TIME = '[input]\ntime = "ts"\n'
REQUEST = b'{"service":"service-%07d","failed":%d,"ms":%d,"ts":"%sZ","path":"/api/pay","ok":1}'
VISIT = b'{"user":"user-%08d","event":"%s","ts":"%sZ",%s}'
UNITS = """
[units.users]
id = "user"
exposure = { event = "exposed" }
key = "exp"
arm = "arm"
window = "%dms"
fields.ordered = { take = "any", where = { event = "order" } }
fields.revenue = { take = "sum", value = "total", where = { event = "order" } }
fields.events = { take = "count" }

[monitors.m0]
source = "users"
kind = "compare"
control = "control"
split = { control = 1, variant = 1 }
value = "revenue"
bounds = [0, 5000]
"""
EVENTS_A_USER = 3
QUIX_EVENTS = 100_000


def stamps(milliseconds):
    return np.datetime_as_string(START + milliseconds).astype("S").tolist()


def chunks(count):
    return (np.arange(start, min(start + 500_000, count)) for start in range(0, count, 500_000))


def requests(count, behind=False):
    """The base case's events with an ISO 8601 time. With `behind`, partition 0 holds the day before."""
    rng = np.random.default_rng(0)
    for i in chunks(count):
        times = i * STEP - DAY * (behind & (i % PARTITIONS == 0))
        columns = rng.integers(0, 1000, len(i)), rng.random(len(i)) < 0.03, rng.integers(100, 999, len(i))
        yield from map(
            REQUEST.__mod__, zip(*(column.tolist() for column in columns), stamps(times), strict=True)
        )
    yield from last_events(count)


def last_events(count):
    """Enough to move every partition's clock past all the others. No monitor counts them."""
    return [b'{"ts":"%sZ"}' % stamps(np.array([count * STEP + 6000]))[0]] * 101 * PARTITIONS


def visits(count, open_units, each=EVENTS_A_USER):
    """Every `each`-th event exposes a new user. The others are orders and views of any that is open."""
    rng, rests = (
        np.random.default_rng(0),
        [b'"exp":"checkout","arm":"%s"' % arm for arm in (b"control", b"variant")],
    )
    rests += [b'"total":%.2f,"path":"/basket"' % total for total in rng.uniform(10, 99, 1000)]
    rests += [b'"path":"/catalogue/shoes/1234"']
    for i in chunks(count):
        new, bought, newest = i % each == 0, rng.random(len(i)) < 0.2, i // each
        users = np.where(new, newest, newest - rng.integers(0, np.minimum(newest + 1, open_units)))
        kinds = np.array([b"exposed", b"order", b"view"])[np.where(new, 0, 2 - bought)].tolist()
        rest = np.where(
            new, rng.integers(0, 2, len(i)), np.where(bought, rng.integers(2, 1002, len(i)), 1002)
        )
        columns = users.tolist(), kinds, stamps(i * STEP), map(rests.__getitem__, rest.tolist())
        yield from map(VISIT.__mod__, zip(*columns, strict=True))
    yield from last_events(count)


def with_ids(events, linked, marked):
    """Visitors log in after their exposure, if they are `linked`. Each event that is `marked` has an id."""
    for i, event in enumerate(events):
        more = b'"messageId":"%08x-7d1c-4b5e-9a3f-0c6e2f81d4b7",' % i if marked else b""
        if linked and b"user" in event and b"exposed" not in event:
            more += b'"account":"account-%b",' % event[14:22]
        yield b"{" + more + event[1:]


def units_job(open_units, each=EVENTS_A_USER):
    return TIME + UNITS % (open_units * each * STEP)


class Written:
    """The bytes that the broker has stored in each topic, with segments that it has since deleted."""

    def __init__(self, bench):
        self._folder, self._sizes = bench.broker.folder / "data", Counter()

    def look(self, prefix):
        for file in self._folder.glob(f"{prefix}*/*.log"):
            with suppress(FileNotFoundError):
                self._sizes[file] = max(self._sizes[file], file.stat().st_size)
        return sum(size for file, size in self._sizes.items() if file.parent.name.startswith(prefix))


def cost(bench, count, repeats):
    topic = bench.topic(requests(count))
    rounds = [
        [bench.serve(topic, more + monitors(), count)[0] for more in ("", TIME)] for _ in range(repeats)
    ]
    base, timed = np.array(rounds).T
    print(f"`serve` with `time`, over the same events without: {spread(timed / base)}")


def memory(bench, count, _):
    """The shorter backlog must fill the reader's buffers, which a million events do not."""
    row("Backlog", f"Peak MB, {count:,} events", "Ten times as many")
    even, uneven = (
        {n: bench.topic(requests(n, behind)) for n in (count, 10 * count)} for behind in (False, True)
    )
    for name, more, topics in (
        ("no `time`", "", even),
        ("`time`", TIME, even),
        ("`time`, one partition a day behind", TIME, uneven),
    ):
        peaks = [bench.serve(topic, more + monitors(), n)[1] for n, topic in topics.items()]
        row(name, *(f"{peak / 1e6:.0f}" for peak in peaks))


def files(bench, count, repeats):
    """`run` on a file in no order."""

    def run(file, tables):
        (config := bench.folder / "run.toml").write_text(tables)
        return command("run", config, file)[1:]

    row("Events", "`run` with `time`, over without", "Peak MB")
    for size in (count // 3, count * 10 // 3):
        with (file := bench.folder / "events.jsonl").open("wb") as output:
            for _ in range(10):  # each tenth of the file goes over all the times
                output.writelines(line + b"\n" for line in requests(size // 10) if b"service" in line)
        run(file, TIME + monitors())
        rounds = [(run(file, monitors()), run(file, TIME + monitors())) for _ in range(repeats)]
        row(f"{size:,}", spread([timed[0] / base[0] for base, timed in rounds]), f"{rounds[0][1][1]:.0f}")


def ids(bench, count, repeats):
    """`run` in this process, with and without linked ids and event ids."""

    def seconds(name, tables):
        (config := bench.folder / "run.toml").write_text(tables)
        started = time.process_time()
        done = CliRunner().invoke(stopwise, ["run", str(config), str(bench.folder / name)])
        assert done.exit_code == 0, done.output
        return time.process_time() - started

    count, cases = count // 3, {}
    job = units_job(count // EVENTS_A_USER // 2)
    for name, linked, marked in (("one id", 0, 0), ("linked ids", 1, 0), ("event ids", 0, 1), ("both", 1, 1)):
        with (bench.folder / name).open("wb") as file:
            events = with_ids(visits(count, count // EVENTS_A_USER // 2), linked, marked)
            file.writelines(event + b"\n" for event in events)
        cases[name] = job.replace('id = "user"', 'id = ["account", "user"]') if linked else job
    rounds = np.array([[seconds(*case) for case in cases.items()] for _ in range(repeats + 1)])[1:]
    row("A table of units with", "CPU µs an event", "Over one id")
    for name, own in zip(cases, rounds.T, strict=True):
        row(name, spread(own / count * 1e6), spread(own / rounds[:, 0]))


def units(bench, count, repeats):
    """Twice as many users as are open at once. Then a tenth of them, as active and ten times as active."""
    base_count, base_topic, written = count, bench.topic(events(count, 1000)), Written(bench)
    many = count // EVENTS_A_USER
    row(
        "Events a user",
        "Open units",
        "CPU µs an event",
        "Over the base case",
        "Bytes an open unit",
        "Bytes written, over the input's",
    )
    for open_units, each in (
        (many, EVENTS_A_USER),
        (many // 10, EVENTS_A_USER),
        (many // 10, 10 * EVENTS_A_USER),
    ):
        count = 2 * open_units * each
        topic, costs, ratios = bench.topic(visits(count, open_units, each)), [], []
        for _ in range(repeats):
            base = bench.serve(base_topic, monitors(), base_count)[0] / base_count
            with bench.site(topic) as site:
                worker = site.spawn(units_job(open_units, each))
                before = started(worker)
                bench.drain(site, -(-count // each), partial(written.look, site.group))
                costs.append((cpu(worker) - before) / count * 1e6)
                ratios.append(costs[-1] / base / 1e6)
                size, still = (
                    worker.metric("stopwise_table_bytes"),
                    worker.metric("stopwise_rows", state="open"),
                )
                share = written.look(site.group) / written.look(topic)
        row(
            str(each),
            f"{still:,.0f}",
            spread(costs),
            spread(ratios),
            f"{size / still:.0f}, closed ones included",
            f"{share:.2f}",
        )
    print(f"The same units in Quix Streams: {quix(bench, many):.1f} CPU µs an event")


def quix(bench, open_units):
    topic = bench.topic()
    for value in visits(QUIX_EVENTS + 1000, open_units):
        if b"user" in value:
            key = value.split(b'"', 4)[3]
            bench.producer.produce(topic, value, key, partition=zlib.crc32(key) % PARTITIONS)
            bench.producer.poll(0)
    bench.producer.flush()
    with bench.site(topic) as site:
        env = variables(
            bench, site, TOPIC=topic, EVENTS=QUIX_EVENTS, MONITORS=0, WINDOW=open_units * EVENTS_A_USER / 1000
        )
        peer = [peer_python("quix"), PEERS / "quix_units.py"]
        output = subprocess.run(
            peer, env=env, cwd=bench.folder, stdout=subprocess.PIPE, timeout=300, check=True
        )
    return float(output.stdout.split()[-1]) / QUIX_EVENTS * 1e6


def restore(bench, count, _):
    """Units that are all open; a worker killed and replaced; and then the same units closed."""
    count = count * 10 // 3
    topic, job = bench.topic(visits(count, count, 1)), units_job(100 * count, 1)

    def holds(worker, state):
        return worker.metric("stopwise_rows", state=state) == count

    with bench.site(topic) as site:
        first = site.spawn(job)
        until(lambda: holds(first, "open"), 900)
        size = site.workers[0].metric("stopwise_table_bytes")
        bench.drain(site, count)
        site.workers[0].end()
        worker = site.spawn(job)
        until(lambda: re.search("gather has shards", worker.log.read_text()), 900)
        loading, since = (
            float(re.search(r"gather has .* in ([\d.]+) s", worker.log.read_text())[1]),
            time.monotonic(),
        )
        until(lambda: holds(worker, "open"), 900)
        print(
            f"{count:,} open units take {size / count:.0f} bytes each. After a kill they are restored in "
            f"{loading + time.monotonic() - since:.0f} s, of which the snapshots take {loading:.0f}"
        )
        for i, value in enumerate(last_events(102 * count)):
            bench.producer.produce(topic, value, partition=i % PARTITIONS)
        bench.producer.flush()
        until(lambda: holds(worker, "closed"), 900)
        print(f"Closed, they take {worker.metric('stopwise_table_bytes') / count:.0f} bytes each")


def main():
    parts = {part.__name__: part for part in (cost, memory, files, ids, units, restore)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--events", type=int, default=3_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with running_bench() as bench:
        for name in arguments.parts or parts:
            parts[name](bench, arguments.events, arguments.repeats)


if __name__ == "__main__":
    main()
