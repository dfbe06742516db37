"""The two commands on real Kafka."""

import json
import re
import subprocess
import time
from contextlib import closing
from urllib.request import urlopen

import pytest
from click.testing import CliRunner
from werkzeug.test import Client

from stopwise.pipeline.broker.topics import create_topics
from stopwise.pipeline.cli import main
from stopwise.pipeline.config.kafka import KafkaSettings
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.views.board.board import Board
from stopwise.pipeline.views.board.follow import Follower
from stopwise.pipeline.views.dashboard import App
from stopwise.pipeline.views.gates.topic import StoredStarts
from tests.broker import free_port
from tests.dashboard.support import ERRORS, Feed, requests, served
from tests.kafka.site import STOPWISE, until


def gate(source, version, *more, timeout="1m"):
    return CliRunner().invoke(
        main, ["gate", source, "-m", "errors", "-k", f"version={version}", "--timeout", timeout, *more]
    )


def test_from_events_to_exit_status(site, tmp_path):
    config, log = site.file(ERRORS), tmp_path / "dashboard.log"
    with log.open("w") as output:
        process = subprocess.Popen([STOPWISE, "dashboard", config, "--listen", ":0"], stderr=output)
    try:
        until(lambda: "There is no topic" in log.read_text())  # it may start before any worker
        url = re.search(r"http://127\.0\.0\.1:\d+", log.read_text())[0]
        site.produce(requests("v1", 500) + requests("v2", 500, 10))
        site.start(ERRORS)
        assert gate(url, "v1").exit_code == 0
        assert urlopen(f"{url}/readyz").status == 200
        site.await_total(1000)
        assert gate(config, "v2", timeout="0").exit_code == 4
        assert gate(config, "v3", "--rollout", "7", "--start").exit_code == 0
        site.produce(requests("v3", 500))
        assert gate(url, "v3", "--rollout", "7").exit_code == 0
        assert gate(url, "v3", "--rollout", "8", timeout="0").exit_code == 4
        site.produce(requests("v1", 500, 1))
        until(lambda: gate(url, "v1").exit_code == 3)
        assert gate(config, "v1").exit_code == 3
        assert json.load(urlopen(f"{url}/api/keys"))["total"] == 3
        site.produce(requests("v1", 3, failed="?"))
        until(lambda: "3 wrong_type in errors" in urlopen(f"{url}/api/page").read().decode())
        process.terminate()
        assert process.wait(30) == 0
        assert "Traceback" not in log.read_text()
    finally:
        process.kill()
        process.wait()


@pytest.mark.parametrize("client", ["confluent-kafka", "kafka-python"])
def test_only_committed_records_count(site, client):
    config = parse_config(site.text(ERRORS, client=client))
    create_topics(site.cluster, config.kafka, ["updates", "rejections"])
    board, topic = Board(config.monitors), config.kafka.topic("updates")
    steps = Follower(config.kafka, board).steps()
    aborted, committed = (raw for raw, _ in Feed().send(requests("v1", 500) + requests("v2", 500)).updates)

    def follow_until(condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline
            next(steps)

    with site.client.writer(site.group) as first:
        first.begin()
        first.send(topic, aborted, b"v1", 0)
        first.flush()
        for _ in range(5):
            next(steps)
        assert board.complete_at is None  # the open transaction might hold a rejection
        with site.client.writer(site.group) as second:  # takes over, which aborts it
            second.begin()
            second.send(topic, committed, b"v2", 0)
            second.commit({}, None)
    written = time.time()
    follow_until(lambda: (board.complete_at or 0) > written)
    steps.close()
    assert list(board.panels["errors"].entries) == [("v2",)]


@pytest.mark.parametrize("client", ["auto", "kafka-python"])
def test_the_start_of_a_rollout_outlives_the_process_that_saw_it(site, client):
    config, feed = parse_config(site.text(ERRORS, client=client)), Feed(now=time.time())
    first, replica, restarted = (StoredStarts(config.kafka) for _ in range(3))

    def passes(starts, route, checksum):
        feed.board.complete_at = time.time()
        payload = {
            "name": "shop",
            "checksum": checksum,
            "metadata": {"monitor": "errors", "key.version": "v2"},
        }
        app = App(feed.board, "shop", starts=starts)
        return Client(app).post(f"/api/flagger/{route}", json=payload).status_code == 200

    with closing(first), closing(replica), closing(restarted):
        assert passes(first, "start", "a")
        feed.send(requests("v2", 500))
        assert passes(replica, "promote", "a")
        assert passes(restarted, "promote", "a")
        assert not passes(replica, "promote", "b")
        restarted.close()
        assert not passes(restarted, "promote", "b")
        assert not passes(first, "promote", "a")  # reverted, after a rollout that only a replica saw


def test_without_a_broker_the_gate_fails_and_gives_no_verdict(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text(f'[kafka]\nbootstrap = "127.0.0.1:{free_port()}"\nconnect_seconds = 0.1\n{ERRORS}')
    result = gate(str(path), "v1", timeout="0")
    assert (result.exit_code, result.stdout) == (1, "")
    assert "Cannot reach Kafka" in result.stderr


def test_without_a_broker_no_rollout_starts():
    settings = KafkaSettings(bootstrap=f"127.0.0.1:{free_port()}", connect_seconds=0.1)
    app = App(Feed(now=time.time()).board, "shop", starts=StoredStarts(settings))
    answer = Client(app).get("/api/start?monitor=errors&key.version=v2&rollout=7").json
    assert (answer["verdict"], "cannot reach Kafka" in answer["reason"]) == ("continue", True)


def test_a_taken_port_is_named(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text(f'[kafka]\nbootstrap = "127.0.0.1:{free_port()}"\n{ERRORS}')
    with served(None) as url:
        result = CliRunner().invoke(main, ["dashboard", str(path), "--listen", url.removeprefix("http://")])
    assert (result.exit_code, "cannot listen on" in result.stderr) == (2, True)
