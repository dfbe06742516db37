"""Where the input partitions end, looked up beside the reading so that a slow answer holds nothing up."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from stopwise.pipeline.broker import KafkaFailure, Partition
from stopwise.pipeline.clock import Clock, Thread

_PAUSE_SECONDS = 0.25


class Lookup(NamedTuple):
    wall: int  # just before it was asked
    ends: dict[Partition, int]


class Ends:
    """The first look-up is made at once, and may raise."""

    def __init__(
        self, look_up: Callable[[], dict[Partition, int]], clock: Clock, pause: float = _PAUSE_SECONDS
    ) -> None:
        self._look_up, self._clock, self._pause = look_up, clock, pause
        self.known = Lookup(self._clock.now(), look_up())
        self._thread: Thread | None = None
        self._due = self._clock.monotonic() + self._pause

    def latest(self, wait: float = 0.0) -> Lookup:
        """Starts a new look-up if one is due, or if the caller will `wait` for it."""
        if (wait or self._clock.monotonic() >= self._due) and not (self._thread and self._thread.is_alive()):
            self._thread = self._clock.start("ends", self._refresh)
        if wait and self._thread:
            self._thread.join(wait)
        return self.known

    def _refresh(self) -> None:
        # The reader meets the same failure and starts over, or has closed the client already.
        with suppress(KafkaFailure, RuntimeError):
            self.known = Lookup(self._clock.now(), self._look_up())
        self._due = self._clock.monotonic() + self._pause
