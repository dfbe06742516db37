"""The summary, the report and the API mark the same keys as e-BH does on the present e-values."""

import json
import time

import numpy as np
import pytest
from click.testing import CliRunner
from werkzeug.test import Client

from stopwise.operators import e_bh
from stopwise.pipeline.cli import main
from stopwise.pipeline.views import across
from stopwise.pipeline.views.dashboard import App
from tests.dashboard.support import ERRORS, Feed, embedded, requests

# `faded` was once far past the limit. `weak` is just past it, as one of 40 sound keys may be.
EVENTS = (
    requests("faded", 25, 1)
    + requests("faded", 250)
    + requests("weak", 70, 4)
    + requests("broken", 200, 2)
    + [event for key in range(37) for event in requests(f"v{key}", 20, 10)]
)
EXPECTED = {"broken": True, "weak": False, "faded": False}


def marked(rows):
    return {row["key"]["version"]: row["holds_up"] for row in rows if row["holds_up"] is not None}


def test_the_api_follows_the_present_evidence():
    feed = Feed(now=time.time() - 1).send(EVENTS)
    client = Client(App(feed.board, "shop"))
    updates = [json.loads(raw) for raw, _ in feed.updates]
    plain = e_bh([update["log_e_value"] for update in updates])
    assert [u["key"]["version"] for u, held in zip(updates, plain, strict=True) if held] == ["broken"]
    assert marked(client.get("/api/keys").json["keys"]) == EXPECTED
    assert client.get("/api/monitors").json["monitors"][0]["holding_up"] == 1
    feed.send(requests("weak", 100, 2))
    assert client.get("/api/key?monitor=errors&key.version=weak").json["holds_up"] is True


def test_the_summary_and_the_report_agree(tmp_path):
    (config := tmp_path / "stopwise.toml").write_text(ERRORS)
    arguments = ["run", str(config), "--format", "table", "--report", str(report := tmp_path / "report.html")]
    result = CliRunner().invoke(main, arguments, input="\n".join(map(json.dumps, EVENTS)))
    summary = " ".join(result.stdout.split())
    assert "Of 3 rejected keys, 1 holds up across all 40 (false discovery rate 5%)." in summary
    assert summary.index("broken") < summary.index("holds up across keys") < summary.index("faded")
    assert summary.count("may be chance") == 2
    notes = {view["name"]: view["across"] for _, view in embedded(report.read_text())["details"]}
    assert {name: "holds up" in note for name, note in notes.items() if note} == EXPECTED


@pytest.mark.parametrize(
    "settings",
    [
        'kind = "compare"\narm = "arm"\ncontrol = "a"\nvalue = "failed"\nbounds = [0, 1]',
        'kind = "categorical"\nvalue = "arm"\ncategories = ["a", "b", "c"]\nreject_above = 0.2',
        'kind = "mean"\nvalue = "failed"\nbounds = [0, 1]\npopulation = 600\nreject_above = 0.01',
    ],
)
def test_a_keys_records_give_the_evidence_of_its_state(settings):
    rng = np.random.default_rng(0)
    arms = rng.choice(["a", "b", "c"], 1200).tolist()
    events = [{"version": i % 2, "arm": arm, "failed": arm == "b"} for i, arm in enumerate(arms)]
    feed = Feed(f'[monitors.errors]\nkey = ["version"]\n{settings}').send(events)
    panel, (keys,) = feed.board.panels["errors"], feed.driver.folds[0].monitors.values()
    assert panel.marks() == {("0",): True, ("1",): True}
    assert across.marks_of(keys) == {"0": True, "1": True}
    from_state = keys.monitor.method.key_evidence(keys.table.state(keys.rows["0"]))
    assert panel.entries["0",].evidence == pytest.approx(from_state)


def test_a_lone_key_has_no_mark():
    assert Feed().send(requests("broken", 200, 2)).board.panels["errors"].marks() == {}
