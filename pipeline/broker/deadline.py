"""A deadline for the calls of the clients that take none, or do not keep to it."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import TypeVar

from stopwise.pipeline.broker.client import Unavailable

T = TypeVar("T")

REQUEST_SECONDS = 10  # for one request, after which its connection counts as dead
STABLE_SECONDS = 20  # for a group's offsets, which an open transaction holds up
CHECK_SECONDS = 1.5  # between looks at whether a long wait is in vain
_CLOSE_SECONDS = 2


def within(seconds: float, what: str, call: Callable[[], T], check: Callable[[], None] = lambda: None) -> T:
    """Raise Unavailable if `call` takes longer. It is then left behind, so never use its client again.

    `check` is called now and then during a long wait, and may end it by raising.
    """
    done: Future[T] = Future()

    def run() -> None:
        try:
            done.set_result(call())
        except Exception as error:
            done.set_exception(error)

    threading.Thread(target=run, name=threading.current_thread().name, daemon=True).start()
    deadline = time.monotonic() + seconds
    while wait([done], min(deadline - time.monotonic(), CHECK_SECONDS)).not_done:
        if time.monotonic() >= deadline:
            raise Unavailable(f"Kafka did not {what} within {seconds:.0f} s")
        check()
    return done.result()


def close_quietly(close: Callable[[], object]) -> None:
    """A client that has failed may also fail to close, or never return."""
    with suppress(Exception):
        within(_CLOSE_SECONDS, "say goodbye", close)
