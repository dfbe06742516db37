"""The dashboard's routes, as a WSGI application. None of them changes a result."""

import hmac
import ipaddress
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any
from urllib.parse import urlsplit
from wsgiref.types import StartResponse, WSGIEnvironment

import msgspec
from werkzeug import Request, Response
from werkzeug.exceptions import (
    Forbidden,
    HTTPException,
    MethodNotAllowed,
    NotFound,
    ServiceUnavailable,
    Unauthorized,
)

from stopwise.pipeline.views.board import api
from stopwise.pipeline.views.board.board import Board
from stopwise.pipeline.views.board.keys import STATUSES
from stopwise.pipeline.views.board.letters import RecentLetters
from stopwise.pipeline.views.gates.judge import Answer, lag, parse_gate
from stopwise.pipeline.views.gates.request import InvalidRequest, Rollout, find_monitors, keys_of, parse_key
from stopwise.pipeline.views.gates.rollouts import Starts, judge_rollout
from stopwise.pipeline.views.page.document import render
from stopwise.pipeline.views.page.scene import Scene
from stopwise.pipeline.views.page.site import Site
from stopwise.pipeline.views.server import LARGEST_BODY

_LONGEST_PAGE, _FURTHEST = 1000, 1_000_000
_LONGEST_SEARCH = 200
_NOT_NOW = 412  # Flagger takes a status in the 200s for a yes
_GATES = ("/api/gate", "/api/start")
# Flagger's hooks, each with the verdict on which it passes.
_HOOKS = {
    "/api/flagger/start": "promote",
    "/api/flagger/promote": "promote",
    "/api/flagger/rollback": "rollback",
}
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


class _Hook(msgspec.Struct):
    """What Flagger posts."""

    name: str = ""
    namespace: str = ""
    checksum: str = ""  # of the pod template, and of the ConfigMaps and Secrets that it uses
    metadata: dict[str, str] | None = None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _json(body: Any, status: int = 200) -> Response:
    return Response(msgspec.json.encode(body) + b"\n", status, mimetype="application/json")


class App:
    """With `local`, it answers only to the names of loopback, so no web site can rebind its own to it."""

    def __init__(
        self,
        board: Board,
        title: str,
        token: str | None = None,
        local: bool = False,
        starts: Starts | None = None,
        guardrails: Mapping[str, tuple[str, ...]] | None = None,
        letters: RecentLetters | None = None,
    ) -> None:
        self._starts = starts or Starts()
        self._board, self._token, self._local = board, token, local
        self._guardrails, self._letters = guardrails or {}, letters or RecentLetters()
        html = render(title)
        self._open: dict[str, Callable[[Request], Response]] = {
            "/healthz": lambda _: _json({"status": "ok"}),
            "/readyz": self._ready,
        }
        self._guarded: dict[str, Callable[[Request], Response]] = {
            "/": lambda _: Response(html, mimetype="text/html"),
            "/api/monitors": self._monitors,
            "/api/keys": self._keys,
            "/api/key": self._key,
            "/api/page": self._page,
        }

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        try:
            response = self._answer(Request(environ))
        except InvalidRequest as error:
            response = _json({"error": str(error)}, 400)
        except HTTPException as error:
            response = _json({"error": error.description}, error.code or 500)
            if isinstance(error, MethodNotAllowed):
                response.allow.update(error.valid_methods or ())
            if isinstance(error, Unauthorized):  # a browser then asks for the token, as a password
                response.headers["WWW-Authenticate"] = 'Basic realm="stopwise", charset="UTF-8"'
        response.headers.update(_HEADERS)
        return response(environ, start_response)

    def _answer(self, request: Request) -> Response:
        path = request.path
        if path not in (*self._open, *self._guarded, *_GATES, *_HOOKS):
            raise NotFound(f"there is no such route; try {', '.join((*self._guarded, *_GATES, *_HOOKS))}")
        methods = ["POST"] if path in _HOOKS else ["GET", "HEAD"]
        if request.method not in methods:
            raise MethodNotAllowed(methods, f"{path} takes {methods[0]}")
        if path in self._open:
            return self._open[path](request)
        if path in _HOOKS:
            return self._flagger(request)
        self._admit(request)
        if path in _GATES:
            return _json(self._judge(request))
        with self._board.lock:
            return self._guarded[path](request)

    def _admit(self, request: Request, offered: str | None = None) -> None:
        if self._token is None:
            if self._local and not is_loopback(_host(request)):
                raise Forbidden(
                    "on loopback with no token, the host must be localhost; set a token to use a proxy"
                )
            return
        if credentials := request.authorization:
            # The header is split here, since werkzeug takes a token with "=" inside for parameters.
            bearer = request.headers["Authorization"].partition(" ")[2].strip()
            offered = bearer if credentials.type == "bearer" else credentials.password
        if not hmac.compare_digest((offered or "").encode(), self._token.encode()):
            raise Unauthorized("the token is missing or wrong; send it as `Authorization: Bearer TOKEN`")

    def _ready(self, _: Request) -> Response:
        if lag(self._board, time.time()):  # the reason names brokers and topics, and this route has no token
            raise ServiceUnavailable("not up to date with Kafka")
        return _json({"status": "ok"})

    def _page(self, request: Request) -> Response:
        """The page sends its own address, which anyone may have edited. So what does not fit is no error."""
        now, address = time.time(), request.args.to_dict()
        if "search" in address:
            address["search"] = address["search"][:_LONGEST_SEARCH]
        return _json(Site(Scene(self._board, self._guardrails, now, self._letters.as_of(now))).live(address))

    def _monitors(self, _: Request) -> Response:
        board, now = self._board, time.time()
        monitors = list(map(api.monitor, board.panels.values()))
        stale = next(filter(None, map(board.delays.stale, board.monitors)), None)
        problem = lag(board, now) or (stale and f"The results are stale. {stale}")
        return _json({"now": now, "problem": problem, "unreadable": board.unreadable, "monitors": monitors})

    def _keys(self, request: Request) -> Response:
        board, given = self._board, request.args
        if parse_key(given.items(multi=True), ("monitor", "search", "status", "limit", "offset")):
            raise InvalidRequest("this route takes `search`; /api/key takes a whole key")
        wanted = given.getlist("monitor")
        names = [monitor.name for monitor in find_monitors(board.monitors, wanted)] if any(wanted) else []
        search, status = given.get("search", ""), given.get("status")
        if status and status not in STATUSES:
            raise InvalidRequest(f"status must be one of {', '.join(STATUSES)}")
        if len(search) > _LONGEST_SEARCH:
            raise InvalidRequest(f"search may have at most {_LONGEST_SEARCH} characters")
        limit, offset = _count(request, "limit", 100, _LONGEST_PAGE), _count(request, "offset", 0, _FURTHEST)
        total, entries = board.find(dict.fromkeys(names) or board.panels, search, status, offset + limit)
        marks = {panel.question: panel.marks() for panel in board.panels.values()}
        rows = [api.row(entry, marks[entry.question].get(entry.key)) for entry in entries[offset:]]
        return _json({"total": total, "keys": rows})

    def _key(self, request: Request) -> Response:
        fields = parse_key(request.args.items(multi=True), ("monitor", "key.FIELD"))
        monitor, *_ = find_monitors(self._board.monitors, request.args.getlist("monitor"))
        panel, key = self._board.panels[monitor.name], keys_of([monitor], fields)[monitor.name]
        if key not in panel.entries:
            raise NotFound("no event with this key has been seen")
        return _json(api.detail(panel.entries[key], panel.marks().get(key)))

    def _judge(self, request: Request, hook: _Hook | None = None) -> Answer:
        metadata = (hook and hook.metadata) or {}
        with self._board.lock:
            parameters = [*request.args.items(multi=True), *metadata.items()]
            gate = parse_gate(self._board, parameters, self._guardrails)
        if hook and hook.checksum:
            gate = gate._replace(rollout=Rollout(f"{hook.namespace}/{hook.name}", hook.checksum))
        return judge_rollout(self._board, gate, self._starts, time.time(), request.path.endswith("/start"))

    def _flagger(self, request: Request) -> Response:
        request.max_content_length = LARGEST_BODY
        try:
            hook = msgspec.json.decode(request.get_data(), type=_Hook)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            self._admit(request)
            raise InvalidRequest(f"the body is not a Flagger webhook payload: {error}") from None
        # A Flagger webhook has no setting for headers.
        self._admit(request, (hook.metadata or {}).pop("token", None))
        answer = self._judge(request, hook)
        status = 200 if answer.verdict == _HOOKS[request.path] else _NOT_NOW
        return _json({"verdict": answer.verdict, "reason": answer.reason}, status)


def _host(request: Request) -> str:
    try:
        return urlsplit(f"//{request.headers.get('Host', 'localhost')}").hostname or ""
    except ValueError:
        return ""


def _count(request: Request, name: str, default: int, most: int) -> int:
    given = request.args.get(name, str(default))
    if not (given.isascii() and given.isdigit() and len(given) < 10 and int(given) <= most):
        raise InvalidRequest(f"{name} must be a whole number from 0 to {most:,}")
    return int(given)
