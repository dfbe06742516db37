"""`make simulate`: many trials, on every core. It prints the command that repeats each one that fails."""

import argparse
import gc
import logging
import random
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.kinds import KINDS, simulate

FAULTS_A_TRIAL = 100


def attempt(plan):
    try:
        return simulate(*plan, FAULTS_A_TRIAL)
    except Exception:
        return traceback.format_exc()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="of the first trial")
    parser.add_argument("--kind", choices=KINDS, action="append")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--log", action="store_true", help="show what the workers log")
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO if options.log else logging.ERROR, format="%(message)s")
    kinds, started = options.kind or list(KINDS), time.monotonic()
    plans = [(kinds[i % len(kinds)], options.seed + i) for i in range(-(-options.faults // FAULTS_A_TRIAL))]
    struck, events, decisions, failures = Counter(), 0, 0, 0
    with ProcessPoolExecutor(options.jobs, initializer=gc.set_threshold, initargs=[100_000]) as pool:
        for (kind, seed), outcome in zip(plans, pool.map(attempt, plans), strict=True):
            if isinstance(outcome, str) or outcome.problems:
                failures += 1
                print(f'make simulate SIMULATE="--kind {kind} --seed {seed} --faults {FAULTS_A_TRIAL} --log"')
                print(
                    outcome if isinstance(outcome, str) else {k: v[:3] for k, v in outcome.problems.items()}
                )
            else:
                struck += outcome.struck
                events, decisions = events + outcome.events, decisions + outcome.decisions
    for name, count in struck.most_common():
        print(f"{count:>7,}  {name.replace('_', ' ')}")
    print(
        f"Seed {options.seed}: survived {struck.total():,} faults, with {events:,} events and {decisions:,} "
        f"decisions, in {time.monotonic() - started:.0f} s. {failures} of {len(plans)} trials failed."
    )
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
