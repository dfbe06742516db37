"""`make soak`: the long run."""

import random
import shutil
import signal
import sys
import tempfile
from concurrent.futures import wait
from dataclasses import replace
from itertools import product
from pathlib import Path

import click

from tests.broker import NoBroker
from tests.faults.faults import cluster_faults, schedule
from tests.faults.sabotaged import sabotaged_plans
from tests.faults.timed import TIMED_HOSTS, TimedTrial
from tests.faults.trial import HOSTS, SESSION_SECONDS, Plan, new_brokers, start_trials

RECOVERY_SECONDS = 30
TRIALS = (*HOSTS, *TIMED_HOSTS)
# All trials at once would starve a small machine, and its queue for the CPU would be timed as recovery.
# A timed trial runs alone: its three workers of three stages are as much work as two of the other trials.
ROUNDS = (
    *((name,) for name in TIMED_HOSTS),
    ("auto",),
    ("confluent-kafka", "kafka-python"),
    ("faust", "faust-feed"),
)


@click.command()
@click.option("--seed", type=int, help="Repeats the choice and order of faults. Default: a new one.")
@click.option("--host", "hosts", type=click.Choice(TRIALS), multiple=True, help="Default: all.")
@click.option("--faults", default=65, show_default=True, help="At least, for each host.")
@click.option("--events", default=1_000_000, show_default=True, help="At least, for each client of serve.")
@click.option("--outages", default=9, show_default=True, help="Faults of the three brokers, on top of those.")
@click.option("--crashes", default=3, show_default=True, help="Of one node that is its own controller.")
@click.option("--session", default=SESSION_SECONDS, show_default=True, help="The workers' `session_seconds`.")
@click.option("--minutes", default=180, show_default=True, help="Fail if the faults take longer.")
@click.option("--sabotage/--no-sabotage", default=True, help="First, check that broken workers are caught.")
def soak(seed, hosts, faults, events, outages, crashes, session, minutes, sabotage):
    """Run every host through faults on three brokers, and then on one node.

    Faust, and the trials with event time, units and periods, get 20% of the events.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    seed = random.randrange(10**6) if seed is None else seed
    hosts, passed = list(dict.fromkeys(hosts or TRIALS)), True
    folder = Path(tempfile.mkdtemp(prefix="stopwise-soak-"))
    print(f"Seed {seed}. To follow it: tail -f {folder}/*/*.faults", flush=True)
    if sabotage:
        passed &= catches_sabotage(hosts, folder / "sabotage", seed)
    clusters = [(3, faults, outages, events), (1, 0, crashes, events // 20)]
    for (brokers, own, shared, load), together in product(clusters, ROUNDS):
        names = [name for name in hosts if name in together]
        if not names or not own + shared:
            continue
        print(f"\n{'Three brokers' if brokers == 3 else 'One node'}", flush=True)
        plans, shared = [], cluster_faults(shared, brokers, random.Random(seed))
        for name in names:
            host, timed = TIMED_HOSTS.get(name, name), name in TIMED_HOSTS
            chosen = schedule(host, own, shared, random.Random(f"{seed} {name}"), timed)
            plan = Plan(name, host, chosen, load // 5 if timed or "faust" in host else load, session=session)
            plans.append(replace(plan, workers=3, trial_type=TimedTrial) if timed else plan)
        trials = run_trials(plans, folder / str(brokers), seed, minutes, brokers, combined=brokers == 1)
        passed &= all([report(name, trial) for name, trial in trials.items()])  # noqa: C419
        sys.stdout.flush()
    if not passed:
        sys.exit(f"\nFAILED. The workers' logs are in {folder}")
    shutil.rmtree(folder)
    print("\nPassed.")


def run_trials(plans, logs, seed, minutes, brokers=1, combined=False):
    logs.mkdir(exist_ok=True)
    try:
        with (
            new_brokers(brokers, [plan.name for plan in plans], combined) as cluster,
            start_trials(plans, cluster, logs, seed, 60 * minutes) as trials,
        ):
            wait(trials.values())
    except NoBroker as error:
        sys.exit(str(error))
    return trials


def catches_sabotage(hosts, logs, seed):
    chosen = [(plan, problem) for plan, problem in sabotaged_plans() if plan.host in hosts]
    if not chosen:
        return True
    print("\nWorkers that lack a protection", flush=True)
    trials, caught = run_trials([plan for plan, _ in chosen], logs, seed, minutes=15), []
    for plan, problem in chosen:
        error = trials[plan.name].exception()
        caught.append(not error and problem in trials[plan.name].result().problems)
        outcome = f"caught by {problem}" if caught[-1] else f"NOT CAUGHT: {error or 'no ' + problem}"
        print(f"  {plan.name:<36}{outcome}", flush=True)
    return all(caught)


def report(name, trial):
    if error := trial.exception():
        print(f"\n{name}: {type(error).__name__}: {error}")
        return False
    outcome = trial.result()
    expected, (updates, decisions, letters) = outcome.expected, outcome.outputs
    if slow := [f"{kind}: {s:.0f} s" for kind, s in outcome.recoveries.items() if s > RECOVERY_SECONDS]:
        outcome.problems["slow recovery"] = slow
    figures = {
        "faults": outcome.struck.total(),
        **{
            f"  {k} (caught up in {outcome.recoveries[k]:.0f} s)": n
            for k, n in sorted(outcome.struck.items())
        },
        "events": expected.events,
        "aborted input records": outcome.aborted_inputs,
        "tombstones": expected.tombstones,
        "keys": len(expected.finals),
        "decisions due": len(expected.decisions),
        "decisions sent": len(decisions),
        "dead letters due": len(expected.letters),
        "dead letters sent": sum(letter["monitor"] != "scarce" for letter in letters),
        "events refused for max_keys": sum(letter["monitor"] == "scarce" for letter in letters),
        "keys expired": sum("expired" in update for update in updates),
        "workers that exited by themselves": outcome.own_exits,
        "problems": sum(map(len, outcome.problems.values())),
    }
    print(f"\n{name}, {outcome.seconds:.0f} s")
    for label, figure in figures.items():
        print(f"  {label:<68}{figure:>10,}")
    for kind, cases in outcome.problems.items():
        print(f"  {kind}: {len(cases):,}, such as {cases[0]}")
    return not outcome.problems


if __name__ == "__main__":
    soak()
