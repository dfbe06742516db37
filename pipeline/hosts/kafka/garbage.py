"""When `serve` collects its garbage: by the clock, since a count of objects says little of their size."""

import gc
import threading
import time

_THRESHOLD = 100_000  # new objects
_FEWEST_SECONDS = 0.5
_SHARE = 0.005  # of the time
_LEAST_WORK = 0.2  # CPU seconds between collections, since an idle worker makes little garbage


def collect_rarely() -> None:
    """Where each Kafka message is an object, the usual collections would take a quarter of our time."""
    gc.freeze()
    gc.set_threshold(_THRESHOLD)


def collect_between(started: threading.Event, stopping: threading.Event) -> None:
    """A failure in a client can leave a cycle of a few objects, which hold on to megabytes of records."""
    gc.set_threshold(_THRESHOLD)  # compiling makes many objects too
    while not started.wait(_FEWEST_SECONDS):
        if stopping.is_set():
            return
    collect_rarely()
    spent = worked = 0.0
    while not stopping.wait(max(_FEWEST_SECONDS, spent / _SHARE)):
        if time.process_time() > worked + _LEAST_WORK:
            before = time.thread_time()
            gc.collect()
            spent, worked = time.thread_time() - before, time.process_time()
