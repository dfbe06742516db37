"""What a worker costs on live traffic, against a backlog of the same events, and what it costs with none.

Costs are CPU time of the worker's process, as in benchmarks.serve. Needs Linux and a broker of its own.
"""

import time

import click
import numpy as np

from benchmarks.event_time import Written, units_job, visits
from benchmarks.serve import BACKLOG, PARTITIONS, cpu, events, monitors, running_bench, started
from benchmarks.tables import row, spread

RATES = 20_000, 50_000
WARM_UP_SECONDS = 15  # in which every key is new, and is decided
UNITS = 100_000
SETTLE_SECONDS = 20  # after the last event, by when the clock has stopped and the state is stored


def send(bench, topic, load, rate, seconds):
    """Returns how many events it has sent. A producer gets a few at a time, as from a service."""
    sent, start = 0, time.monotonic()
    while (now := time.monotonic() - start) < seconds:
        for i in range(sent, sent := min(int(now * rate), sent + 10_000)):
            bench.producer.produce(topic, load[i % len(load)], partition=i % PARTITIONS)
        bench.producer.poll(0)
        while len(bench.producer) > 50_000:  # a broker that has just started may fall behind
            bench.producer.poll(0.01)
        time.sleep(0.005)
    return sent


def live(bench, rate, seconds):
    """CPU µs an event, and the share of a core."""
    topic, load = bench.topic(), list(events(1_000_000, 1000))
    with bench.site(topic) as site:
        started(worker := site.spawn(monitors()))
        early = send(bench, topic, load, rate, WARM_UP_SECONDS)
        before = cpu(worker)
        sent = send(bench, topic, load, rate, seconds)
        spent = cpu(worker) - before
        bench.drain(site, early + sent)
    return spent / sent * 1e6, spent / seconds


def idle(bench, seconds):
    """The share of a core, and the bytes a minute that all the broker's logs grow by, Kafka's own too."""
    written = Written(bench)
    with bench.site(bench.topic(visits(3 * UNITS, UNITS // 2))) as site:
        started(worker := site.spawn(units_job(UNITS // 2)))
        bench.drain(site, UNITS)
        time.sleep(SETTLE_SECONDS)

        def size():
            return sum(map(written.look, (site.group, "__consumer_offsets", "__transaction_state")))

        before = np.array([cpu(worker), size()])
        time.sleep(seconds)
        return ([cpu(worker), size()] - before) / seconds * [1, 60]


@click.command(help=__doc__)
@click.option("--seconds", default=30, show_default=True, help="Of each round at each rate.")
@click.option("--repeats", default=3, show_default=True)
def main(seconds, repeats):
    with running_bench() as bench:
        topic = bench.topic(events(BACKLOG, 1000))
        bench.serve(topic, monitors(), BACKLOG)  # so that no round meets a cold broker
        backlog, rounds = [], []
        for _ in range(repeats):
            backlog.append(bench.serve(topic, monitors(), BACKLOG)[0] / BACKLOG * 1e6)
            rounds.append([live(bench, rate, seconds) for rate in RATES])
        row("Events", "CPU µs an event", "Over the backlog", "Share of a core")
        row(*["---"] * 4)
        row("In a backlog", spread(backlog), "", "")
        for rate, (costs, shares) in zip(RATES, np.transpose(rounds, (1, 2, 0)), strict=True):
            row(f"{rate:,} a second", spread(costs), spread(costs / backlog), spread(shares))
        share, size = idle(bench, 4 * seconds)
        print(f"Idle, with a table of units: {share:.1%} of a core, and {size / 1000:.0f} kB a minute")


if __name__ == "__main__":
    main()
