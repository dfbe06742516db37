import json
import time

import pytest
from click.testing import CliRunner
from werkzeug import Response
from werkzeug.test import Client

from stopwise.pipeline.cli import main
from stopwise.pipeline.views.dashboard import App
from stopwise.pipeline.views.gates import poll
from tests.dashboard.support import MARKUP, Feed, requests, served

VERDICTS = {"good": "promote", "bad": "rollback", "close": "continue", "unknown": "continue"}


@pytest.fixture
def feed():
    events = requests("close", 500, 10) + requests("good", 500) + requests("bad", 500, 2)
    return Feed(now=time.time() - 1).send(events + requests(MARKUP, 1))


@pytest.fixture
def client(feed):
    return Client(App(feed.board, "shop"))


def versions(answer):
    return [row["key"]["version"] for row in answer.json["keys"]]


def test_keys_come_decided_first_and_can_be_searched_and_paged(client):
    assert versions(client.get("/api/keys")) == ["bad", "good", MARKUP, "close"]
    assert versions(client.get("/api/keys?search=OO+err")) == ["good"]
    assert versions(client.get("/api/keys?status=undecided&monitor=errors")) == [MARKUP, "close"]
    page = client.get("/api/keys?limit=1&offset=1")
    assert (versions(page), page.json["total"]) == (["good"], 4)
    (monitor,) = client.get("/api/monitors").json["monitors"]
    assert monitor["counts"] == {"rejected": 1, "flagged": 0, "cleared": 1, "undecided": 2, "expired": 0}


def test_a_key_comes_with_its_records(client, feed):
    (found,) = client.get("/api/key?monitor=errors&key.version=bad").json["components"]
    rejection = feed.driver.decisions[-1]
    assert found["record"] == json.loads(feed.updates[2][0])
    assert found["decisions"] == [rejection]
    assert found["history"][0] == [rejection[name] for name in ("n", "estimate", "lower", "upper")]


@pytest.mark.parametrize(
    ("request_line", "status", "message"),
    [
        ("GET /api/keys?limit=1001", 400, "limit must be"),
        ("GET /api/keys?offset=-1", 400, "offset must be"),
        ("GET /api/keys?status=good", 400, "status must be"),
        ("GET /api/keys?monitor=erors", 400, "errors"),
        (f"GET /api/keys?search={'x' * 201}", 400, "at most 200"),
        ("GET /api/key?monitor=errors&key.version=unknown", 404, "no event"),
        ("GET /api/gate?monitor=errors&version=good", 400, "not a parameter"),
        ("GET /api/gate/", 404, "no such route"),
        ("DELETE /api/keys", 405, "takes GET"),
        ("GET /api/flagger/rollback", 405, "takes POST"),
        ("POST /api/flagger/rollback", 400, "not a Flagger"),
    ],
)
def test_a_bad_request_names_its_cause(client, request_line, status, message):
    method, path = request_line.split()
    answer = client.open(path, method=method)
    assert answer.status_code == status
    assert message in answer.json["error"]


def test_it_is_alive_always_and_ready_only_when_up_to_date(client, feed):
    assert client.get("/readyz").status_code == 200
    feed.board.complete_at -= 60
    assert (client.get("/healthz").status_code, client.get("/readyz").status_code) == (200, 503)
    assert "behind Kafka" in client.get("/api/monitors").json["problem"]


def test_a_token_guards_all_but_the_probes(feed):
    client = Client(App(feed.board, "shop", token="sesame"))
    key = "monitor=errors&key.version=good"
    for path in ("/", "/api/monitors", "/api/keys", "/api/page", f"/api/key?{key}", f"/api/gate?{key}"):
        for wrong in ("", "Bearer", "Bearer sesam", "Bearer sésame", "Basic !", "Other sesame"):
            assert client.get(path, headers={"Authorization": wrong}).status_code == 401
        assert client.get(path, headers={"Authorization": "Bearer sesame"}).status_code == 200
        assert client.get(path, auth=("anyone", "sesame")).status_code == 200
    for metadata, status in (({}, 401), ({"token": "no"}, 401), ({"token": "sesame"}, 200)):
        assert client.post(f"/api/flagger/promote?{key}", json={"metadata": metadata}).status_code == status
    assert client.get("/healthz").status_code == client.get("/readyz").status_code == 200


@pytest.mark.parametrize("token", ["abc==", "a=b", 'x"y,z=1'])
def test_any_visible_characters_make_a_token(feed, token):
    client = Client(App(feed.board, "shop", token=token))
    assert client.get("/api/keys", headers={"Authorization": f"Bearer {token}"}).status_code == 200


@pytest.mark.parametrize(("host", "status"), [("localhost:1", 200), ("[::1]:1", 200), ("shop.example", 403)])
def test_on_loopback_it_answers_only_to_local_names(feed, host, status):
    assert Client(App(feed.board, "shop", local=True)).get("/", headers={"Host": host}).status_code == status


def gate(url, version, *more, **env):
    arguments = ["gate", url, "-m", "errors", "-k", f"version={version}", "--timeout", "0", *more]
    return CliRunner().invoke(main, arguments, env=env)


def test_the_gate_command_answers_by_exit_status(feed):
    with served(App(feed.board, "shop")) as url:
        for version, verdict in (VERDICTS | {MARKUP: "continue"}).items():
            result = gate(url, version)
            assert result.exit_code == {"promote": 0, "rollback": 3, "continue": 4}[verdict]
            assert result.stdout.startswith(f"{verdict}: errors: ")
        assert "After 1 event" in result.stdout
        for more in (["-m", "erors"], ["-k", "region"], ["--timeout", "soon"], ["--max-age", "old"]):
            assert gate(url, "good", *more).exit_code == 2
    result = gate(url, "good")
    assert (result.exit_code, "cannot reach" in result.stderr) == (1, True)


def test_the_gate_command_waits_through_an_outage_for_its_verdict(feed, monkeypatch):
    monkeypatch.setattr(poll, "_PAUSE", 0)
    app, asked = App(feed.board, "shop"), []

    def eventful(environ, start_response):
        asked.append(environ)
        if len(asked) == 3:
            feed.send(requests("new", 500))
        return (Response(status=502) if len(asked) == 2 else app)(environ, start_response)

    with served(eventful) as url:
        result = gate(url, "new", "--timeout", "1m")
    assert (result.exit_code, len(asked)) == (0, 3)
    assert result.stderr == "waiting: errors: No event with this key has been seen.\n"


def test_some_other_server_is_not_taken_for_a_promotion():
    with served(Response("OK")) as url:
        result = gate(url, "good")
    assert (result.exit_code, "is not a stopwise dashboard" in result.stderr) == (2, True)


def test_the_token_comes_from_the_environment_or_a_file(feed, tmp_path):
    path = tmp_path / "token"
    with served(App(feed.board, "shop", token="sesame")) as url:
        assert "needs its token" in gate(url, "good").stderr
        assert gate(url, "good", STOPWISE_TOKEN="sesame").exit_code == 0
        assert "must hold a token" in gate(url, "good", STOPWISE_TOKEN="").stderr
        assert "cannot be read" in gate(url, "good", "--token-file", path).stderr
        path.write_bytes(b"\xef\xbb\xbfsesame\r\n")
        assert gate(url, "good", "--token-file", path).exit_code == 0
