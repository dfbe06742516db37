"""`run --notify`, and the [notify.NAME] tables."""

import json
import logging
import time

import pytest
from click.testing import CliRunner

from stopwise.pipeline.cli import main
from stopwise.pipeline.config.load import ConfigError, parse_config
from stopwise.pipeline.views.notify import observer
from tests.kafka.site import until
from tests.notify.receivers import SECRET, Webhook

MONITORS = """
[monitors.page]
kind = "change"
key = ["http.service"]
value = "failed > 0"
reject_above = 0.1
false_alarm_every = 1000
[monitors.rate]
kind = "mean"
value = "failed > 0"
reject_above = 0.1
"""
OUTAGE, CALM = [1] * 20, [0] * 40


@pytest.fixture
def run(tmp_path):
    def run(receiver, failed, *options, service="api", exit_code=0):
        (config := tmp_path / "stopwise.toml").write_text(f"{MONITORS}[notify.team]\n{receiver}")
        lines = (json.dumps({"http": {"service": service}, "failed": each}) + "\n" for each in failed)
        (events := tmp_path / "events.jsonl").write_text("".join(lines))
        result = CliRunner().invoke(main, ["run", str(config), str(events), "--format", "jsonl", *options])
        assert result.exit_code == exit_code, result.output
        assert SECRET not in result.output
        return result

    return run


def test_a_webhook_gets_each_decision_with_a_text_and_only_when_asked(run, webhook, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.setenv("HOOK", webhook.address)
    run('webhook = "HOOK"', OUTAGE + CALM)
    assert not webhook.received
    printed = map(json.loads, run('webhook = "HOOK"', OUTAGE + CALM, "--notify").stdout.splitlines())
    texts = [each.pop("text") for each in webhook.received]
    assert webhook.received == [each | {"mrkdwn": False} for each in printed if each["type"] != "update"]
    assert [text.partition(":")[0] for text in texts] == [
        "[Rejected] rate",
        "[Alarm] page http.service=api",
        "[Recovered] page http.service=api",
    ]
    assert "has moved above the limit of 10%" in texts[1]
    assert SECRET not in caplog.text


def test_it_says_how_many_decisions_went_to_whom(run, webhook):
    receiver = f'webhook = "{webhook.address}"\nmonitors = ["page"]'
    assert "Delivered 2 decisions to notify.team." in run(receiver, OUTAGE + CALM, "--notify").stderr
    assert "Delivered 0 decisions to notify.team." in run(receiver, CALM, "--notify").stderr


def test_a_key_stays_text(run, webhook):
    key = "<!channel> &\n<http://x|y>"
    run(f'webhook = "{webhook.address}"\nmonitors = ["page"]', OUTAGE, "--notify", service=key)
    (message,) = webhook.received
    assert "=&lt;!channel&gt; &amp;\\n&lt;http://x|y&gt;:" in message["text"]
    assert message["key"] == {"http.service": key}


def test_a_receiver_that_refuses_is_tried_again_after_the_time_it_asks_for(run, webhook):
    webhook.refusals, start = [429, 500, 302], time.monotonic()
    result = run(f'webhook = "{webhook.address}"', OUTAGE + CALM, "--notify")
    assert [each["type"] for each in webhook.received] == ["rejection", "rejection", "cleared"]
    assert time.monotonic() - start >= 1
    assert "notify.team: the receiver answered 429; trying again" in result.stderr


def test_a_receiver_that_stays_down_loses_nothing_since_the_state_is_not_saved(run, tmp_path, monkeypatch):
    monkeypatch.setattr(observer, "PATIENCE", 0.1)
    webhook, options = Webhook(), ("--notify", "--state", str(tmp_path / "state"))
    assert "cannot be reached" in run(f'webhook = "{webhook.address}"', OUTAGE, *options, exit_code=1).stderr
    with webhook.listening():
        run(f'webhook = "{webhook.address}"', OUTAGE, *options)
    assert len(webhook.received) == 2


def test_an_alert_that_one_run_fires_is_renewed_and_resolved_by_later_ones(
    run, alertmanager, webhook, tmp_path
):
    receiver = f'alertmanager = "{alertmanager.address}/"\nmonitors = "page"'
    options, key = ("--notify", "--state", str(tmp_path / "state")), 'a"b} {{ .x }} é'
    with alertmanager.running():
        run(receiver, OUTAGE, *options, service=key)
        (alert,) = alertmanager.firing()
        assert (alert["labels"]["alertname"], alert["labels"]["http_service"]) == ("page", key)
        until(lambda: webhook.received)
        run(receiver, [0, *OUTAGE], *options, service=key)
        assert alertmanager.firing()[0]["endsAt"] > alert["endsAt"]
        run(receiver, CALM, *options, service=key)
        assert not alertmanager.firing()
        until(lambda: len(webhook.received) == 2)
    assert [each["status"] for each in webhook.received] == ["firing", "resolved"]


def test_check_says_who_is_told_and_needs_no_address(tmp_path):
    (config := tmp_path / "stopwise.toml").write_text(MONITORS + '[notify.team]\nwebhook = "UNSET_HOOK"')
    output = CliRunner().invoke(main, ["check", str(config)]).stdout
    assert "notify.team: its webhook is told the decisions of every monitor" in output


@pytest.mark.parametrize("value", [None, "", f"hooks.example/{SECRET}"])
def test_a_variable_that_holds_no_address_is_named_by_its_setting(run, monkeypatch, value):
    if value is not None:
        monkeypatch.setenv("HOOK", value)
    assert "notify.team.webhook" in run('webhook = "$HOOK"', OUTAGE, "--notify", exit_code=2).stderr


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("[notify.team]", "webhook: is missing"),
        (f'[notify.team]\nwebhook = "hooks.example/{SECRET}"', "begins with https://"),
        (f'[notify.team]\nwebhook = ["https://hooks.example/{SECRET}"]', "begins with https://"),
        (f'[notify.team]\nwebhok = "https://hooks.example/{SECRET}"', "did you mean 'webhook'"),
        ('[notify.team]\nwebhook = "A"\nalertmanager = "B"', "a table for each"),
        ('[notify.team]\nwebhook = "A"\nmonitors = ["pager"]', "did you mean 'page'"),
        (f'[notify]\nwebhook = "https://hooks.example/{SECRET}"', "a table with a name"),
    ],
)
def test_mistakes_are_named_and_no_address_is_quoted(table, message):
    with pytest.raises(ConfigError, match=message) as error:
        parse_config(MONITORS + table)
    assert SECRET not in str(error.value)
