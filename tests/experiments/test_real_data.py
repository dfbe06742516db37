"""Hillstrom's e-mail test, as an analyst would run it."""

import json

import pytest
from click.testing import CliRunner

from stopwise.pipeline.cli import main
from tests.shared import shared_file

CONFIG = """
[units.customers]
id = "customer"
arm = "segment"
keep = ["visit", "conversion", "spend", "mens"]

[metrics]
visit = { source = "customers", value = "visit", bounds = [0, 1] }
conversion = { source = "customers", value = "conversion", bounds = [0, 1] }
spend = { source = "customers", value = "spend" }

[experiments.mail]
split = ["No E-Mail", "Mens E-Mail", "Womens E-Mail"]
goals = ["visit", "conversion"]
watch = ["spend"]
segments = ["mens"]
"""
# Each arm's customers, and their mean visit, conversion and spend.
KNOWN = {
    "No E-Mail": (21_306, 0.106167, 0.005726, 0.652789),
    "Mens E-Mail": (21_307, 0.182757, 0.012531, 1.422617),
    "Womens E-Mail": (21_387, 0.151400, 0.008837, 1.077202),
}


def test_both_of_hillstroms_mails_ship(tmp_path):
    header, *rows = shared_file("data/hillstrom.csv").read_text().splitlines()
    config, data = tmp_path / "mail.toml", tmp_path / "mail.csv"
    config.write_text(CONFIG)
    data.write_text("\n".join([f"customer,{header}", *(f"{i},{row}" for i, row in enumerate(rows))]))
    result = CliRunner().invoke(main, ["run", str(config), str(data), "--format", "jsonl"])
    assert result.exit_code == 0, result.output
    cards = [each for each in map(json.loads, result.stdout.splitlines()) if each["type"] == "scorecard"]
    assert [(card["arm"], card["verdict"], card["warnings"]) for card in cards] == [
        ("Mens E-Mail", "ship", []),
        ("Womens E-Mail", "ship", []),
    ]
    for card in cards:
        for arm, field in ((card["arm"], "mean"), ("No E-Mail", "control_mean")):
            found = card["arms"][arm]["n"], *(metric[field] for metric in card["metrics"])
            assert found == pytest.approx(KNOWN[arm], abs=1e-6)
    assert [metric["finding"] for metric in cards[0]["metrics"]] == ["better"] * 3
    # The women's mail does most for those who have bought no men's goods.
    visits = {each["value"]: each for each in cards[1]["metrics"][0]["segments"]}
    assert visits["0"]["lower"] > visits["1"]["upper"]
