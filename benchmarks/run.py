"""The cost of `stopwise run` on simulated events: python -m benchmarks.run [EVENTS]

The job has 1,000 keys, one default monitor with a limit, and events of about 100 bytes. The baseline gives
the same file to msgspec's `decode_lines` in blocks of 1 MB, typed for the job's two fields. All are timed in
CPU seconds, in turns.
"""

import io
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.tables import row, spread
from stopwise.pipeline.cli import main as stopwise

CONFIG = """
[monitors.error_rate]
kind = "mean"
key = ["service"]
value = "failed"
bounds = [0, 1]
reject_above = 0.02
"""
ROUNDS = 5
JSON = '{"ts":%d,"service":"service-%04d","region":"eu-west-1","failed":%d,"latency_ms":%.2f,"user":%d}\n'
CSV = "%d,service-%04d,eu-west-1,%d,%.2f,%d\n"
# A child's peak memory starts from its parent's, so a small process goes between.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
"""


def write_events(path: Path, count: int, keys: int = 1000) -> Path:
    rng = np.random.default_rng(1)
    form = CSV if path.suffix == ".csv" else JSON
    with path.open("w") as file:
        file.write("ts,service,region,failed,latency_ms,user\n" if form is CSV else "")
        for start in range(0, count, 10_000):
            size = min(10_000, count - start)
            columns = (
                np.arange(size) + start + 1_700_000_000,
                rng.integers(keys, size=size),
                rng.random(size) < 0.01,
                rng.lognormal(4, 1, size),
                rng.integers(10**6, size=size),
            )
            file.writelines(
                form % each for each in zip(*(column.tolist() for column in columns), strict=True)
            )
    return path


class Event(msgspec.Struct, gc=False):
    service: str
    failed: float


def bare_decode(path: Path) -> float:
    start, decode = time.process_time(), msgspec.json.Decoder(Event).decode_lines
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            decode(block + file.readline())
    return time.process_time() - start


def run(config: Path, path: Path) -> float:
    start = time.process_time()
    with redirect_stdout(io.StringIO()):
        stopwise(["run", str(config), str(path)], standalone_mode=False)
    return time.process_time() - start


def command(*arguments: object) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak MB (on Linux) of the installed command."""
    program = Path(sys.executable).with_name("stopwise")
    figures = subprocess.check_output([sys.executable, "-S", "-c", MEASURE, program, *map(str, arguments)])
    wall, cpu, peak = map(float, figures.split())
    return wall, cpu, peak


def start_and_memory(folder: Path, config: Path, count: int) -> None:
    small = write_events(folder / "small.jsonl", 1000)
    command("run", config, small)
    for label, arguments in {"--help": ["--help"], "run, 1,000 events": ["run", config, small]}.items():
        wall, cpu, _ = min(command(*arguments) for _ in range(3))
        print(f"{label}: {wall:.2f} s, of which CPU {cpu:.2f} s")
    for size in (count // 5, 2 * count):
        path = write_events(folder / "sized.jsonl", size)
        peak = min(command("run", config, path)[2] for _ in range(2))  # the first may compile
        print(f"peak memory, {size:,} events: {peak:.0f} MB")
    path.unlink()


def main(count: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (config := folder / "stopwise.toml").write_text(CONFIG)
        start_and_memory(folder, config, count)
        lines, table, many_lines, many_table = (
            write_events(folder / f"{keys}.{kind}", count, keys)
            for keys in (1000, 100_000)
            for kind in ("jsonl", "csv")
        )
        # Each job, and the one that it is set against.
        jobs = {
            "`decode_lines`": (partial(bare_decode, lines), None),
            "`run` on JSON Lines": (partial(run, config, lines), "`decode_lines`"),
            "`run` on CSV": (partial(run, config, table), "`run` on JSON Lines"),
            "JSON Lines, 100,000 keys": (partial(run, config, many_lines), "`run` on JSON Lines"),
            "CSV, 100,000 keys": (partial(run, config, many_table), "JSON Lines, 100,000 keys"),
        }
        for path in (lines, table):
            run(config, path)
        rounds = [[job() / count * 1e6 for job, _ in jobs.values()] for _ in range(ROUNDS)]
    costs = dict(zip(jobs, np.array(rounds).T, strict=True))
    row(f"{count:,} events", "CPU µs per event", "Ratio", "Against")
    row(*["---"] * 4)
    for label, (_, base) in jobs.items():
        row(label, spread(costs[label]), spread(costs[label] / costs[base]) if base else "", base or "")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000)
