"""How many events each method needs to reject a false null, two-sided at alpha 0.05."""

import json
import math
import statistics
import subprocess

from benchmarks.environments import PEERS, peer_python
from benchmarks.peers.streams import (
    ONE_MEAN,
    TWO_ARMS,
    WITH_COVARIATE,
    first_decision,
    one_mean,
    two_arms,
    with_covariate,
)
from benchmarks.tables import row
from stopwise.operators import Betting, Compare, CompareAsymptotic, CompareRandomised, Hedged

SEEDS = 101


def ours(make, stream):
    def needed(seed):
        operator = make()

        def feed(*columns):
            found = operator.update(**dict(zip(("value", "arm", "covariate"), columns, strict=False)))
            return next((d.reading.n for d in found if d.type == "rejection"), None)

        return first_decision(feed, stream(seed))

    return [needed(seed) for seed in range(SEEDS)]


def theirs(peer, name):
    command = [peer_python(peer), "-W", "ignore", PEERS / f"{peer}_decisions.py", name, str(SEEDS)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def cell(needed):
    """The median, and the order statistics that hold it with 95% confidence."""
    ranked, reach = sorted(needed), math.ceil(0.98 * math.sqrt(len(needed)))
    middle = len(ranked) // 2
    numbers = statistics.median(ranked), ranked[middle - reach], ranked[middle + reach]
    median, low, high = ("none" if math.isinf(n) else f"{float(f'{n:.3g}'):,.0f}" for n in numbers)
    return f"{median} ({low} to {high})"


def main():
    print(f"\nEvents until rejection: median over {SEEDS} seeds, with its 95% interval\n")
    row("One mean: claim and truth", "`betting`", "`hedged`", "ville `BettingTest`")
    row(*["---"] * 4)
    for name, (null, _) in ONE_MEAN.items():
        limits = {"reject_above": null, "reject_below": null}

        def stream(seed, name=name):
            return one_mean(name, seed)

        methods = [lambda cls=cls, limits=limits: cls(**limits) for cls in (Betting, Hedged)]
        row(name, *(cell(ours(make, stream)) for make in methods), cell(theirs("ville", name)))
    print()
    row("Two arms", "default", "with `split`", "`asymptotic`", "ville `BettingABTest`", "gbstats")
    row(*["---"] * 6)
    methods = [
        lambda: Compare(control="0"),
        lambda: CompareRandomised(control="0", split={"0": 1, "1": 1}),
        lambda: CompareAsymptotic(control="0", arms=["1"]),
    ]
    for name in TWO_ARMS:
        own = [ours(make, lambda seed, name=name: two_arms(name, seed)) for make in methods]
        row(name, *map(cell, [*own, theirs("ville", name), theirs("gbstats", name)]))
    print()
    row(
        "With a covariate",
        "`split` alone",
        "`split` and `covariate`",
        "`asymptotic`",
        "ville, adjusted",
        "gbstats",
    )
    row(*["---"] * 6)
    helped = [
        lambda: CompareRandomised(control="0", split={"0": 1, "1": 1}, covariate=True),
        lambda: CompareAsymptotic(control="0", arms=["1"], covariate=True),
    ]
    for name in WITH_COVARIATE:
        alone = ours(methods[1], lambda seed, name=name: (block[:2] for block in with_covariate(name, seed)))
        own = [ours(make, lambda seed, name=name: with_covariate(name, seed)) for make in helped]
        row(name, *map(cell, [alone, *own, theirs("ville", name), theirs("gbstats", name)]))
