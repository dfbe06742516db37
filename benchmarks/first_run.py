"""The CPU time of a first `stopwise run`, with nothing compiled, against one with everything compiled."""

import json
import os
import random
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np

from benchmarks.tables import spread

EXAMPLES = Path(__file__).parent.parent / "examples"
STOPWISE = "from stopwise.pipeline.cli import main; main()"
COMPILE_ALL = f"from stopwise.pipeline.cli import compiling; compiling.MAY_RUN_UNCOMPILED = (); {STOPWISE}"
VISITORS = 5000
SMALL_TEST = """
[monitors.conversion]
kind = "compare"
arm = "variant"
control = "control"
split = { control = 1, new-page = 1 }
value = "converted"
bounds = [0, 1]
"""


def small_test(folder):
    chance, rates = random.Random(1), {"control": 0.10, "new-page": 0.14}
    variants = chance.choices(list(rates), k=VISITORS)
    events = ({"variant": variant, "converted": chance.random() < rates[variant]} for variant in variants)
    (config := folder / "small.toml").write_text(SMALL_TEST)
    (log := folder / "small.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    return config, log


def example(folder, name):
    (log := folder / f"{name}.jsonl").write_bytes(
        subprocess.check_output([sys.executable, EXAMPLES / name / "simulate.py"])
    )
    return EXAMPLES / name / "stopwise.toml", log


def run(code, job, cache):
    """CPU seconds, and the records."""
    command = [sys.executable, "-c", code, "run", *job, "--format", "jsonl"]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    records = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, records


@click.command(help=__doc__)
@click.option("--repeats", default=3, show_default=True)
def main(repeats):
    print(f"| Job | Events | First run, s | Warm, s | Ratio | Compiling it all, s |\n{'|---' * 6}|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        jobs = {
            "A small A/B test": small_test(folder),
            "`make demo`": example(folder, "demo"),
            "The A/B guide": example(folder, "ab-test"),
            "Three comparisons on units": example(folder, "compare"),
        }
        for name, job in jobs.items():
            full = tempfile.mkdtemp(dir=scratch)
            compiling, expected = run(COMPILE_ALL, job, full)
            first, warm = [], []
            for _ in range(repeats):
                for times, cache in ((first, tempfile.mkdtemp(dir=scratch)), (warm, full)):
                    seconds, records = run(STOPWISE, job, cache)
                    assert records == expected, f"{name} gives other records"
                    times.append(seconds)
            events = job[1].read_bytes().count(b"\n")
            figures = " | ".join(map(spread, (first, warm, np.divide(first, warm))))
            print(f"| {name} | {events:,} | {figures} | {compiling:.1f} |", flush=True)


if __name__ == "__main__":
    main()
