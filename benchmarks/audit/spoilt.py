"""How often a spoilt log gives a wrong verdict, or has a sound one withheld."""

from benchmarks.tables import row
from tests.spoilt import experiments, trial
from tests.spoilt.protections import PROTECTIONS, run_without

RUNS, EXPERIMENT_RUNS = 2176, 896


def share(hits, runs):
    return f"{hits / runs:.1%} of {runs:,}" if runs else ""


def show_flaws(outcomes):
    row("Runs with", "Wrong at the end", "Wrong on the way", "Harmless, withheld", "Unchanged, withheld")
    row(*["---"] * 5)
    for name, each in trial.by_flaw(outcomes).items():
        row(
            name.replace("_", " "),
            share(each.wrong, each.runs),
            share(each.wrong_on_the_way, each.foreseeable),
            share(each.harmless_withheld, each.harmless),
            share(each.unchanged_withheld, each.unchanged),
        )
    return trial.misses(outcomes)


def show_protections(outcomes_by_name):
    """Returns those that the trial does not miss."""
    row("Without", "Runs with", "Wrong at the end", "Harmless, withheld")
    row(*["---"] * 4)
    for name, outcomes in outcomes_by_name.items():
        each, flaw = trial.Figures.of(outcomes), PROTECTIONS[name].flaw.replace("_", " ")
        row(name, flaw, share(each.wrong, each.runs), share(each.harmless_withheld, each.harmless))
    return [name for name, outcomes in outcomes_by_name.items() if not trial.misses_beyond_doubt(outcomes)]


def main():
    missed = show_flaws([trial.spoilt_run(seed) for seed in range(RUNS)])
    print()
    missed += show_flaws([experiments.spoilt_run(seed) for seed in range(EXPERIMENT_RUNS)])
    print()
    without = {
        name: [run_without(name, seed) for seed in range(each.runs)] for name, each in PROTECTIONS.items()
    }
    return missed + [f"the trial passes without {name}" for name in show_protections(without)]
