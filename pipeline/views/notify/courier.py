"""Getting messages to one receiver. Its address may be a secret, so only its name is ever shown."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

import httpx2
from werkzeug.http import parse_date

from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.config.notify import Receiver
from stopwise.pipeline.stages import records
from stopwise.pipeline.stages.records import Record
from stopwise.pipeline.views.notify.messages import Alertmanager, Webhook
from stopwise.pipeline.views.wording.numbers import count
from stopwise.pipeline.views.wording.question import Question

RENEW_SECONDS = 60.0  # as Prometheus does, since an Alertmanager forgets its alerts when it restarts
FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_ASKED = 0.5, 30.0, 1800.0
_TIMEOUT = 10.0


class Undelivered(Exception):
    """Its message is meant for the user."""


class _Failure(NamedTuple):
    cause: str
    pause: float = 0.0  # that the receiver has asked for


class Courier:
    """Inside a `with`, it also keeps the alerts of open incidents firing."""

    def __init__(self, receiver: Receiver, monitors: Iterable[Monitor], say: Callable[[str], None]) -> None:
        """Raises ValueError if the address cannot be had."""
        self.name, self._wants, self._say = f"notify.{receiver.name}", receiver.wants, say
        kind = Alertmanager if receiver.kind == "alertmanager" else Webhook
        self._messages = kind({monitor.name: Question(monitor) for monitor in monitors})
        try:
            self._url = httpx2.URL(receiver.address())
        except (httpx2.InvalidURL, UnicodeError):
            raise ValueError(f"{self.name}.{receiver.kind}: is not a valid address") from None
        if kind.path:
            self._url = self._url.copy_with(
                path=self._url.path.rstrip("/").removesuffix(kind.path) + kind.path
            )
        logging.getLogger("httpx2").setLevel(logging.WARNING)  # below that it logs the whole address
        self._client = httpx2.Client(timeout=_TIMEOUT, headers={"Content-Type": "application/json"})
        self._lock = threading.Lock()  # so that no renewal overtakes the end of its alert
        self._delivered = 0
        self.stop = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> Self:
        self._renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop.set()
        self._renewer.join()
        self._client.close()

    def recall(self, delivered: Iterable[Record]) -> None:
        """Learn which incidents are open from the decisions that an earlier process has delivered."""
        with self._lock:
            for record in filter(self._wants, delivered):
                self._messages.recall(record, datetime.now(UTC))

    def deliver(self, record: Record, patience: float = math.inf) -> None:
        """Try until the receiver has it. Raises Undelivered after `patience` seconds, or at a stop."""
        if not self._wants(record):
            return
        with self._lock:
            message = self._messages.decided(record, datetime.now(UTC))
        deadline, pause, told = time.monotonic() + patience, FIRST_PAUSE, None
        while failure := self._post(message):
            wait, pause = max(pause, failure.pause), min(2 * pause, _LONGEST_PAUSE)
            if failure.cause != told:
                self._say(f"{self.name}: {(told := failure.cause)}; trying again")
            if time.monotonic() + wait > deadline or self.stop.wait(wait):
                raise Undelivered(f"{self.name}: {failure.cause}")
            with self._lock:
                message = self._messages.refreshed(message, datetime.now(UTC))
        self._delivered += message is not None
        if told:
            self._say(f"{self.name}: delivered")

    def report(self) -> None:
        self._say(f"Delivered {count(self._delivered, 'decision')} to {self.name}.")

    def renew(self) -> None:
        with self._lock:
            failure = self._post(self._messages.renewal(datetime.now(UTC)))
        if failure:
            self._say(f"{self.name}: {failure.cause}, so its alerts were not renewed")

    def _keep_renewing(self) -> None:
        while not self.stop.wait(RENEW_SECONDS):
            self.renew()

    def _post(self, message: Any) -> _Failure | None:
        if message is None:
            return None
        try:  # the answer's body is not read, since it could quote the address or have no end
            with self._client.stream("POST", self._url, content=records.encode(message)) as answer:
                if answer.is_success:
                    return None
                return _Failure(f"the receiver answered {answer.status_code}", _asked(answer.headers))
        except (httpx2.HTTPError, UnicodeError) as error:
            return _Failure(f"the receiver cannot be reached ({type(error).__name__})")


def _asked(headers: httpx2.Headers) -> float:
    """The seconds in Retry-After, which may also be a date."""
    given = headers.get("Retry-After", "")
    if date := parse_date(given):
        return min((date - datetime.now(UTC)).total_seconds(), _LONGEST_ASKED)
    return min(float(given), _LONGEST_ASKED) if given.isdecimal() else 0.0
