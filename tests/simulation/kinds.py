"""Each kind of trial, on each host."""

from tests.simulation.applied import AppliedTrial
from tests.simulation.experiments import ExperimentsTrial
from tests.simulation.nodes import NODES
from tests.simulation.trial import TimedTrial, Trial

_TRIALS = {"": Trial, "-timed": TimedTrial, "-applied": AppliedTrial, "-experiments": ExperimentsTrial}
KINDS = {f"{host}{suffix}": (trial, host) for suffix, trial in _TRIALS.items() for host in NODES}


def simulate(kind, seed, faults):
    trial, host = KINDS[kind]
    return trial(host, seed, faults).run()
