"""What managed clusters ask of a client: tokens, certificates, properties, policies and patience."""

import base64
import json
import logging
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import pytest
from click.testing import CliRunner

from stopwise.pipeline.broker import Cluster, Partition, Refused, Unavailable, connect, oauth
from stopwise.pipeline.broker.reading import read_between
from stopwise.pipeline.broker.security import Tokens
from stopwise.pipeline.cli import main
from stopwise.pipeline.config.kafka import KafkaSettings
from stopwise.pipeline.config.load import ConfigError, parse_config
from tests.broker import free_port
from tests.broker.local import unsigned_token
from tests.broker.proxy import LoginProxy, Proxy
from tests.kafka.site import ERRORS, requests


class Issuer(ThreadingHTTPServer):
    """An OAuth server on loopback that knows one client."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.issued, self.life, self.status = [], 600, 200
        (folder / "secret").write_text("s3cret&more")
        self.settings = {"sasl": "OAUTHBEARER", "token_url": f"http://127.0.0.1:{self.server_port}/token"}
        self.settings |= {"username": "app", "password_file": str(folder / "secret"), "token_scope": "kafka"}
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
            known = (
                self.headers["Authorization"] == "Basic " + base64.b64encode(b"app:s3cret%26more").decode()
            )
            status, answer = self.server.status if known else 401, {"error": "invalid_client"}
            if status == 200 and form["grant_type"] == ["client_credentials"]:
                self.server.issued.append(unsigned_token(self.server.life, form["scope"][0]))
                answer = {"access_token": self.server.issued[-1], "expires_in": self.server.life}
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        def log_message(self, *_):
            pass


@pytest.fixture
def issuer(tmp_path):
    with Issuer(tmp_path) as issuer:
        yield issuer
        issuer.shutdown()


def round_trip(settings, topic):
    client, where = connect(settings), Partition(topic, 0)
    with Cluster(settings) as cluster, client.writer() as writer, client.reader() as reader:
        cluster.ensure({topic: (1, {})})
        writer.send(topic, b"hello")
        writer.flush()
        return [value for got in read_between(reader, {where: 0}, {where: 1}) for value in got.values]


def test_a_worker_counts_past_the_life_of_its_tokens(local_site, local_broker, issuer, client_name, caplog):
    """The broker ends a connection when its token expires."""
    caplog.set_level(logging.DEBUG)
    issuer.life = 6
    local_site.produce(requests(10))
    worker = local_site.start(client=client_name, **local_broker.tls() | issuer.settings)
    local_site.await_total(10)
    time.sleep(issuer.life + 0.5)
    local_site.produce(requests(10))
    local_site.await_total(20)
    worker.stop()
    assert not [record.getMessage() for record in caplog.records if "starts over" in record.getMessage()]
    assert 2 <= len(issuer.issued) <= 20
    assert not [secret for secret in ["s3cret", *issuer.issued] if secret in caplog.text]


@pytest.mark.parametrize("result", ["token", "token, (time.time() + 600) * 1000"])
def test_a_provider_that_the_user_names(local_broker, client_name, name, tmp_path, result):
    """The second is the form in which the signer of Amazon MSK answers."""
    script = tmp_path / "signer.py"
    script.write_text(f"import time\ntoken = {unsigned_token(600)!r}\ndef sign():\n    return {result}\n")
    given = {"sasl": "OAUTHBEARER", "token_provider": f"{script}:sign", "token_extensions": {"pool": "p-1"}}
    assert round_trip(KafkaSettings(client=client_name, **local_broker.tls() | given), name) == [b"hello"]


@pytest.mark.parametrize(
    ("change", "status", "error", "message"),
    [
        ({"username": "other"}, 200, Refused, "refused the credentials of 'other': HTTP 401 invalid_client"),
        ({"token_scope": "mail"}, 200, Refused, "Kafka at .* refused the OAUTHBEARER credentials of 'app'"),
        ({}, 503, Unavailable, "gives no token: HTTP 503"),
        ({}, 302, Refused, "HTTP 302"),
    ],
)
def test_a_token_that_fails_is_explained(local_broker, issuer, change, status, error, message):
    issuer.status = status
    with pytest.raises(error, match=message):
        Cluster(KafkaSettings(**local_broker.tls() | issuer.settings | change))


def test_a_key_in_the_token_url_is_in_no_error_or_log(issuer, caplog):
    caplog.set_level(logging.DEBUG)
    issuer.status, url = 429, f"{issuer.settings['token_url']}?key=hunter2"
    with pytest.raises(Unavailable, match="/token gives no token: HTTP 429") as raised:
        oauth.token(KafkaSettings(**issuer.settings | {"token_url": url}))
    assert "hunter2" not in str(raised.value) + caplog.text


def test_confluent_is_told_to_renew_a_token_long_before_a_connection_logs_in_again(issuer):
    """librdkafka renews at 80% of the life that it is told, and logs in again at 90% of the true one."""
    value, expires, *_ = Tokens(KafkaSettings(**issuer.settings)).for_confluent("")
    assert value == issuer.issued[-1]
    assert expires - time.time() == pytest.approx(issuer.life / 2, abs=30)


def test_a_token_outlasts_an_outage_of_its_issuer(issuer, monkeypatch):
    settings, now = KafkaSettings(**issuer.settings), time.time()
    first = oauth.token(settings)
    issuer.status = 503
    monkeypatch.setattr(time, "time", lambda: now + 500)
    assert oauth.token(settings) == first
    monkeypatch.setattr(time, "time", lambda: now + 700)
    with pytest.raises(Unavailable):
        oauth.token(settings)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("", "has no function sign"),
        ("import absent_sdk", "cannot load .*absent_sdk"),
        ("def sign(): return None", "did not give a token"),
        ("def sign(): return 'a', 5", "has expired"),
    ],
)
def test_a_provider_that_cannot_work_is_explained(tmp_path, body, message):
    (tmp_path / "signer.py").write_text(body)
    with pytest.raises(Refused, match=message):
        oauth.token(KafkaSettings(sasl="OAUTHBEARER", token_provider=f"{tmp_path / 'signer.py'}:sign"))


def test_a_client_certificate(local_broker, client_name, name):
    settings = local_broker.certified()
    assert round_trip(KafkaSettings(client=client_name, **settings), name) == [b"hello"]
    with pytest.raises(Unavailable, match="`cert_file`"):
        Cluster(KafkaSettings(**settings | {"cert_file": None, "key_file": None, "connect_seconds": 0.1}))


def test_options_reach_the_client(site, client_name):
    """Only a compressed batch fits this topic."""
    site.cluster.ensure({site.input: (1, {"max.message.bytes": 1000})})

    def send(options):
        config = parse_config(f"{site.text(client=client_name)}\n[kafka.options]\n{options}")
        with connect(config.kafka).writer() as writer:
            writer.send(site.input, b"x" * 5000)
            writer.flush()

    send('compression.type = "gzip"\n"linger.ms" = "20"\n"fetch.min.bytes" = 1')
    with pytest.raises(Unavailable):
        send("")
    with pytest.raises(Refused, match=r"lingre\.ms"):
        send("lingre.ms = 1")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("options = { acks = 1 }", "acks would break exactly-once"),
        ("options = { topic.request.required.acks = 0 }", "acks would break exactly-once"),
        ('options = { "isolation.level" = "read_uncommitted" }', "isolation.level would break"),
        ("options = { enable_idempotence = false }", "enable.idempotence would break"),
        ('options = { "enable.auto.commit" = true }', "enable.auto.commit would break"),
        ('options = { "group.instance.id" = "a" }', "group.instance.id would break"),
        ('options = { "sasl.password" = "hunter2" }', "sasl.password is a secret"),
        ("options = { enable.ssl.certificate.verification = false }", "always verified"),
        ("options = { linger.ms = [1] }", "must be text, a number"),
        ('sasl = "OAUTHBEARER"', "needs one of `token_url` and `token_provider`"),
        ('sasl = "OAUTHBEARER"\ntoken_url = "http://issuer.example/token"', "must begin with https://"),
        ('token_provider = "signer:sign"', 'need `sasl = "OAUTHBEARER"`'),
        ('skip_records = ["events:0:17"]', "such as"),
    ],
)
def test_settings_that_are_refused(line, message):
    with pytest.raises(ConfigError, match=message) as raised:
        parse_config(f"[kafka]\n{line}\n{ERRORS}")
    assert "hunter2" not in str(raised.value)


def test_a_topic_setting_that_is_refused_is_dropped_if_we_can_do_without(cluster, name, caplog):
    wanted = {"cleanup.policy": "compact", "segment.bytes": 1, "segment.ms": 0, "delete.retention.ms": 7}
    cluster.ensure({name: (1, wanted)})
    configs = cluster.configs(name)
    assert [configs[setting] == str(value) for setting, value in wanted.items()] == [True, False, False, True]
    assert f"topic {name} is created without segment." in caplog.text
    with pytest.raises(Refused, match=r"cannot create .*cleanup\.policy"):
        cluster.ensure({f"{name}.2": (1, wanted | {"cleanup.policy": "never"})})


def test_a_proxy_gets_its_password_from_the_environment(local_site, local_broker, monkeypatch, caplog):
    port, target = free_port(), int(local_broker.bootstrap.rpartition(":")[2])
    config = local_site.file(proxy_env="PROXY", connect_seconds=1)

    def send(address):
        monkeypatch.setenv("PROXY", address)
        with caplog.at_level(logging.DEBUG):
            result = CliRunner().invoke(main, ["send", config, "-"], input='{"service": "api", "failed": 1}')
        assert "hunter" not in result.output + caplog.text
        return result

    with LoginProxy(port, target, "me:hunter@2") as proxy:
        assert send(f"http://me:hunter3@127.0.0.1:{port}").exit_code == 1
        assert "`proxy_env` must lead to an address" in send(f"me:hunter@2@127.0.0.1:{port}").output
        assert not local_site.cluster.describe(local_site.input)
        assert send(f"http://me:hunter@2@127.0.0.1:{port}").exit_code == 0
    assert proxy.admitted >= 2  # the producer too, and not only the admin client
    assert sum(local_site.cluster.ends(local_site.cluster.partitions(local_site.input)).values()) == 1


def test_gate_reaches_a_broker_that_is_far_away(local_site, local_broker):
    local_site.produce([{"service": "api", "failed": 1}] * 50)
    worker = local_site.start()
    local_site.await_total(50)
    worker.stop()
    far = local_broker.secure() | {"bootstrap": f"127.0.0.1:{local_broker.proxy_port}"}
    gate = ["--monitor", "errors", "--key", "service=api", "--timeout", "0"]
    with Proxy(local_broker.proxy_port, local_broker.proxied_port, delay=0.15):
        result = CliRunner().invoke(main, ["gate", local_site.file(**far), *gate])
    assert result.exit_code == 3, result.output

    nowhere = local_site.file(bootstrap=f"127.0.0.1:{free_port()}", connect_seconds=3600)
    result = CliRunner().invoke(main, ["gate", nowhere, *gate])  # it must not wait that out
    assert (result.exit_code, "cannot reach Kafka" in result.output.replace("Cannot", "cannot")) == (1, True)
