"""Passwords and tokens are read in one way, and never quoted."""

import pytest
from click.testing import CliRunner

from stopwise.pipeline.cli import main
from stopwise.pipeline.config.kafka import KafkaSettings
from stopwise.pipeline.config.load import ConfigError, parse_config
from tests.kafka.site import ERRORS


def password(**place):
    return KafkaSettings(sasl="PLAIN", username="me", **place).password()


def test_a_file_loses_its_mark_and_line_end_but_keeps_its_spaces(tmp_path):
    (tmp_path / "p").write_bytes(b"\xef\xbb\xbf hunter2 \r\n")
    assert password(password_file=str(tmp_path / "p")) == " hunter2 "


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"\n", "is empty"), (b"hunter2\nmore", "one line"), (b"hunter2\xff", "not UTF-8")],
)
def test_an_unusable_file_is_explained(tmp_path, content, cause):
    (tmp_path / "p").write_bytes(content)
    with pytest.raises(ValueError, match=cause) as raised:
        password(password_file=str(tmp_path / "p"))
    assert "hunter2" not in str(raised.value)


def test_a_password_typed_in_place_of_its_variable_is_not_quoted():
    with pytest.raises(ValueError, match="`password_env` names is not set") as raised:
        password(password_env="hunter2")
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("table", "lines", "named"),
    [
        ("kafka", 'bootstrap = "me:hunter2@127.0.0.1:9092"', "bootstrap"),
        ("kafka", 'bootstrap = "127.0.0.1:1,SASL_SSL://me:hunter2@127.0.0.1:2"', "bootstrap"),
        ("kafka", 'bootstrap = "127.0.0.1:9092?password=hunter2"', "bootstrap"),
        ("kafka", 'bootstrap = "127.0.0.1:9092:me:hunter2"', "bootstrap"),
        ("kafka", 'bootstrap = "Endpoint=sb://localhost/;SharedAccessKey=hunter2"', "bootstrap"),
        ("kafka", 'bootstrap = ["me:hunter2@127.0.0.1:9092"]', "bootstrap"),
        ("kafka", 'password_env = ["hunter2"]', "password_env"),
        ("kafka", 'password = "hunter2"', "password"),
        ("kafka", 'options = "sasl.password=hunter2"', "options"),
        ("kafka", 'options = { proxy.url = "socks5://me:hunter2@127.0.0.1:1" }', "proxy.url"),
        ("kafka", 'proxy_env = ["socks5://me:hunter2@127.0.0.1:1"]', "proxy_env"),
        ("kafka", 'tls = true\ncert_file = "a"\nkey_file = "-----BEGIN PRIVATE KEY-----hunter2"', "key_file"),
        ("kafka", 'sasl = "OAUTHBEARER"\ntoken_url = "https://me:hunter2@localhost/token"', "token_url"),
        ("kafka", 'sasl = "OAUTHBEARER"\ntoken_url = "https://me:hunter2/3@localhost/token"', "token_url"),
        ("kafka", 'sasl = "OAUTHBEARER"\ntoken_url = "https://me:[hunter2]@localhost/token"', "token_url"),
        ("kafka", 'group = "kafka://me:hunter2@127.0.0.1"', "cannot name a Kafka topic"),
        ("http", 'listen = "me:hunter2@127.0.0.1:9464"', "HOST:PORT"),
        ("input", 'registry = "http://me:hunter2@127.0.0.1:8081"', "registry"),
        ("input", 'registry = ["me:hunter2@127.0.0.1:8081"]', "registry"),
    ],
)
def test_a_setting_that_holds_a_password_is_refused_and_not_quoted(table, lines, named):
    with pytest.raises(ConfigError, match=named) as raised:
        parse_config(f"[{table}]\n{lines}\n{ERRORS}")
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    "command",
    [
        "serve CONFIG --bootstrap me:hunter2@127.0.0.1:1",
        "tail CONFIG --bootstrap SASL_SSL://me:hunter2@127.0.0.1:1",
        "serve CONFIG --listen me:hunter2@127.0.0.1:1",
        "dashboard CONFIG --listen me:hunter2@127.0.0.1:1",
        "gate http://me:hunter2@127.0.0.1:1 --monitor errors",
        "check http://me:hunter2@127.0.0.1:1/stopwise.toml",
        "run CONFIG http://me:hunter2@127.0.0.1:1/events.csv",
    ],
)
def test_a_password_in_an_argument_is_not_quoted(command, tmp_path):
    (config := tmp_path / "stopwise.toml").write_text(ERRORS)
    result = CliRunner().invoke(main, [str(config) if word == "CONFIG" else word for word in command.split()])
    assert (result.exit_code, "Error" in result.output, "hunter2" in result.output) == (2, True, False)


@pytest.mark.parametrize(
    "bootstrap", ["kafka", "a-1.example.:9092, b_2:9093,", "SASL_SSL://10.0.0.1:9092", "[::1]:9092", "::1"]
)
def test_every_form_of_a_brokers_address_is_accepted(bootstrap):
    assert KafkaSettings(bootstrap=bootstrap).bootstrap == bootstrap
