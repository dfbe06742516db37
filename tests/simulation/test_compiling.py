"""A worker that compiles in its group keeps the others waiting for seconds, and may be thrown out."""

import subprocess
import sys

from tests.shared import ROOT

SCRIPT = """
import gc
from stopwise.operators.core.jit import Kernel
from stopwise.pipeline.hosts.kafka.worker import KafkaWorker
from tests.simulation.kinds import simulate

def loaded():
    kernels = (each for each in gc.get_objects() if isinstance(each, Kernel))
    return {(k.py_func.__module__, k.py_func.__name__, types) for k in kernels for types in k.overloads}

def new_tasks(worker, shared, usual=KafkaWorker._new_tasks):
    if not ready:
        ready.update(loaded())
    return usual(worker, shared)

ready, KafkaWorker._new_tasks = set(), new_tasks
simulate("serve-timed", 1, 3)
print(len(ready) > 10, *(loaded() - ready), sep="\\n")
"""


def test_a_worker_needs_no_further_kernel_once_it_has_joined():
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["True"], done.stderr[-2000:]
