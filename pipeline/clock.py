"""Moments in time, and the clock that hosts are given. A moment is a count of microseconds since 1970."""

import secrets
import threading
import time
from collections.abc import Callable
from typing import Protocol

import numpy as np

SECOND = 1_000_000
NEVER, FOREVER = -(2**62), 2**62


def iso(moment: int) -> str:
    """ISO 8601 in UTC, with no more digits than it has."""
    moment = int(moment)
    unit, size = ("s", SECOND) if moment % SECOND == 0 else ("ms", 1000) if moment % 1000 == 0 else ("us", 1)
    return f"{np.datetime64(moment // size, unit)!s}Z"  # type: ignore[call-overload]


def iso_if_known(moment: float | None) -> str | None:
    return iso(int(moment)) if moment is not None and NEVER < moment < FOREVER else None


class Thread(Protocol):
    def join(self, timeout: float | None = None) -> None: ...

    def is_alive(self) -> bool: ...


class Clock:
    """The system's time, threads and randomness: all that makes two runs on the same input differ.

    A worker gets them only from here, so a simulation can pass in its own and repeat a run exactly.
    """

    def time(self) -> float:
        """Seconds since 1970."""
        return time.time()

    def now(self) -> int:
        return int(self.time() * SECOND)

    def monotonic(self) -> float:
        return time.monotonic()

    def cpu_time(self) -> float:
        """The seconds for which this thread has worked."""
        return time.thread_time()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def wait(self, event: threading.Event, seconds: float) -> bool:
        return event.wait(seconds)

    def start(self, name: str, work: Callable[[], object]) -> Thread:
        thread = threading.Thread(target=work, name=name, daemon=True)
        thread.start()
        return thread

    def token(self) -> str:
        """Random text that no other worker will have: 32 hexadecimal digits."""
        return secrets.token_hex(16)


SYSTEM_CLOCK = Clock()
