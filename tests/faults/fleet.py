"""The worker processes of one group."""

import multiprocessing
import os
import signal
import threading
import time
from contextlib import suppress
from multiprocessing import forkserver

from tests.faults.launcher import launch

PATIENCE = 120  # seconds for any one thing to happen
SHARDS = 3

_processes = multiprocessing.get_context("forkserver")
_reaping = threading.Lock()  # starting a process polls all the others, which is not safe from two threads


def warm_up():
    """Start loading the product, in the background."""
    _processes.set_forkserver_preload(["tests.faults.preload"])
    forkserver.ensure_running()


def until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return result


class Process:
    def __init__(self, host, config, log, trap, sabotage):
        self.log = log
        log.touch()
        self._pipe, theirs = _processes.Pipe()
        arguments = host, config, log, theirs, trap, sabotage
        self._process = _processes.Process(target=launch, args=arguments, daemon=True)
        with _reaping:
            self._process.start()
        theirs.close()

    @property
    def exit_code(self):
        with _reaping:
            return self._process.exitcode

    def arm(self, trap):
        self.log.with_suffix(".sprung").unlink(missing_ok=True)
        with suppress(OSError):
            self._pipe.send(trap)

    def sprung(self):
        return self.log.with_suffix(".sprung").exists()

    def status(self):
        """Its position in each partition, or None if it is not at work."""
        with suppress(EOFError, OSError):
            self._pipe.send(None)
            assert self._pipe.poll(PATIENCE), f"the worker of {self.log} does not answer"
            return self._pipe.recv()
        return None

    def signal(self, number):
        if self.exit_code is None:
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, number)

    def wait(self):
        until(lambda: self.exit_code is not None, f"the worker of {self.log} to exit")
        return self.exit_code


class Fleet:
    def __init__(self, host, config, sabotage):
        self._host, self._config, self._sabotage = host, config, sabotage
        self.working, self.ever = [], []
        self.own_exits, self._closed = 0, False

    def add(self, trap=None, config=None):
        assert not self._closed
        log = self._config.with_name(f"{self._config.stem}-{len(self.ever)}.log")
        self.ever.append(process := Process(self._host, config or self._config, log, trap, self._sabotage))
        self.working.append(process)
        return process

    def end(self, process, number=signal.SIGKILL):
        self.working.remove(process)
        process.signal(number)
        return process.wait()

    def supervise(self):
        """Faust gives up on some errors of its own and counts on a restart. stopwise itself must not."""
        for process in list(self.working):
            if (code := process.exit_code) is not None and not (code == -signal.SIGKILL and process.sprung()):
                log = process.log.read_text()
                ours = (
                    not self._host.startswith("faust")
                    or "stopwise cannot go on" in log
                    or "/stopwise/pipeline/" in log
                )
                assert not ours, f"a worker exited with {code}; {process.log} ends:\n{log[-3000:]}"
                self.own_exits += 1
                self.end(process)
                self.add()

    def positions(self):
        """Of all the workers, if each is at work and no two claim a partition."""
        self.supervise()
        each = [process.status() for process in self.working]
        spare = max(len(each) - SHARDS, 0)  # in Faust, a worker without a shard reads nothing
        if None in each or each.count({}) > spare:
            return {}
        merged = {where: offset for own in each for where, offset in own.items()}
        return merged if len(merged) == sum(map(len, each)) else {}

    def close(self):
        self._closed = True
        for process in self.ever:
            process.signal(signal.SIGKILL)
        for process in self.ever:
            process.wait()
