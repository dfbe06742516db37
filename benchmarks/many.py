"""The cost of `stopwise run` with many monitors, and with many keys of a table of periods.

Each figure is the CPU time or the peak memory of the whole command, with its kernels compiled. Needs Linux.
"""

import tempfile
from pathlib import Path

import click
import numpy as np

from benchmarks.event_time import DAY, TIME, requests, stamps
from benchmarks.run import command
from benchmarks.serve import monitors
from benchmarks.tables import row, spread

EVENTS, PERIOD_KEYS = 1_000_000, 20_000
PERIODS = """
[periods.minutes]
every = "1m"
key = ["service"]
fields.requests = { take = "count" }
fields.errors = { take = "mean", value = "status >= 500" }

[monitors.errors]
source = "minutes"
kind = "change"
value = "errors"
reject_above = 0.02
false_alarm_every = "1y"
"""
SILENCE = """
[monitors.silence]
source = "minutes"
kind = "change"
value = "requests == 0"
reject_above = 0.1
false_alarm_every = "1y"
"""


def write(file, lines):
    with file.open("wb") as output:
        output.writelines(line + b"\n" for line in lines if b"service" in line)
    return file


def rounds(folder, jobs, log, repeats):
    """For each job: its CPU seconds in each round, and its peak MB. The jobs take turns."""
    configs = [folder / f"{number}.toml" for number in range(len(jobs))]
    for config, job in zip(configs, jobs, strict=True):
        config.write_text(job)
    found = np.array([[command("run", config, log)[1:] for config in configs] for _ in range(repeats + 1)])
    return [
        (seconds, peaks.max()) for seconds, peaks in found[1:].transpose(1, 2, 0)
    ]  # the first may compile


@click.command(help=__doc__)
@click.option("--repeats", default=3, show_default=True)
def main(repeats):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        log = write(folder / "requests.jsonl", requests(EVENTS))
        row(f"{EVENTS:,} events", "5 monitors, s", "50 monitors, s", "Ratio", "Peak MB of each")
        row(*["---"] * 5)
        for label, more in (("No `time`", ""), ("`time`", TIME)):
            (few, low), (many, high) = rounds(folder, [more + monitors(n) for n in (5, 50)], log, repeats)
            row(label, spread(few), spread(many), spread(many / few), f"{low:.0f}, {high:.0f}")

        times = stamps(np.arange(PERIOD_KEYS) * DAY // PERIOD_KEYS)
        lines = (b'{"service":"s%d","status":200,"ts":"%sZ"}' % each for each in enumerate(times))
        jobs = {
            "One monitor, which skips empty periods": TIME + PERIODS,
            "A second, which alarms on them": TIME + PERIODS + SILENCE,
        }
        found = rounds(folder, list(jobs.values()), write(folder / "once.jsonl", lines), repeats)
        print()
        row(f"{PERIOD_KEYS:,} keys, each seen once in a day of minutes", "s", "Peak MB")
        row(*["---"] * 3)
        for label, (seconds, peak) in zip(jobs, found, strict=True):
            row(label, spread(seconds), f"{peak:.0f}")


if __name__ == "__main__":
    main()
