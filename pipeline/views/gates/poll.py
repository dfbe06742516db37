"""Asking a gate again and again, of Kafka itself or of a dashboard."""

import time
from collections.abc import Generator
from contextlib import closing
from http.client import HTTPException, InvalidURL
from urllib.error import HTTPError, URLError
from urllib.parse import urlencode, urlsplit
from urllib.request import Request, urlopen

import msgspec

from stopwise.pipeline.config.load import Config
from stopwise.pipeline.views.board.board import Board
from stopwise.pipeline.views.gates.judge import Answer, parse_gate
from stopwise.pipeline.views.gates.request import InvalidRequest

# A text in place of an answer says why the source cannot be reached.
Answers = Generator[Answer | str, None, None]

_PAUSE = 1.0
_FIRST_READ = 60  # seconds that even `--timeout 0` waits for the topics to be read
_LARGEST_ANSWER = 8 << 20


class _Error(msgspec.Struct):
    error: str


def ask_kafka(config: Config, parameters: list[tuple[str, str]], starting: bool) -> Answers:
    # Kafka's clients are slow to import, and asking a dashboard needs none.
    from stopwise.pipeline.views.board.follow import Follower
    from stopwise.pipeline.views.gates.rollouts import judge_rollout
    from stopwise.pipeline.views.gates.topic import StoredStarts

    gate = parse_gate(Board(config.monitors), parameters, config.guardrails)
    board = Board([monitor for monitor in config.monitors if monitor.name in gate.keys])
    started = time.monotonic()
    with closing(StoredStarts(config.kafka)) as starts:
        for _ in Follower(config.kafka, board).steps():
            if board.problem:
                yield board.problem
            elif board.complete_at is not None or time.monotonic() - started > _FIRST_READ:
                yield judge_rollout(board, gate, starts, time.time(), starting)


def ask_dashboard(url: str, parameters: list[tuple[str, str]], starting: bool, token: str | None) -> Answers:
    try:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError
        if parts.username is not None or parts.query or not url.isascii():
            raise ValueError
        query = urlencode(parameters)
    except ValueError:
        raise InvalidRequest("give the dashboard's address alone, such as http://127.0.0.1:9465") from None
    path = parts.path.rstrip("/") + ("/api/start" if starting else "/api/gate")
    address = parts._replace(path=path, query=query, fragment="").geturl()
    while True:
        request = Request(address)
        if token:
            request.add_unredirected_header("Authorization", f"Bearer {token}")
        yield _ask(request, url)
        time.sleep(_PAUSE)


def _ask(request: Request, url: str) -> Answer | str:
    try:
        with urlopen(request, timeout=10) as response:
            return msgspec.json.decode(response.read(_LARGEST_ANSWER), type=Answer)
    except HTTPError as error:
        if error.code >= 500 or error.code in (408, 429):
            return f"{url} answered with status {error.code}"
        if error.code == 401:
            raise InvalidRequest(f"{url} needs its token, in STOPWISE_TOKEN or --token-file") from None
        try:
            message = msgspec.json.decode(error.read(_LARGEST_ANSWER), type=_Error).error
        except (OSError, ValueError, msgspec.DecodeError):
            message = f"{url} answered with status {error.code}; is it a stopwise dashboard?"
        raise InvalidRequest(message) from None
    except (ValueError, InvalidURL, msgspec.DecodeError):
        raise InvalidRequest(f"{url} is not a stopwise dashboard") from None
    except (OSError, HTTPException) as error:
        return f"cannot reach {url}: {error.reason if isinstance(error, URLError) else error}"
