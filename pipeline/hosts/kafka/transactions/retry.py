"""Trying again while Kafka is unavailable."""

from collections.abc import Callable
from typing import TypeVar

from stopwise.pipeline.broker import Unavailable
from stopwise.pipeline.clock import Clock

T = TypeVar("T")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.005, 0.2  # seconds. Markers usually take a few milliseconds.


def retry(clock: Clock, seconds: float, attempt: Callable[[], T]) -> T:
    """Raises the last Unavailable once `seconds` have passed."""
    deadline, pause = clock.monotonic() + seconds, _FIRST_PAUSE
    while True:
        try:
            return attempt()
        except Unavailable:
            if clock.monotonic() > deadline:
                raise
        clock.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)
