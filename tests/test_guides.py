"""The README and the guides, followed as a reader would: each command runs, and prints what is shown."""

import json
import re
import shlex
import subprocess
import sys
import tomllib
from functools import cache

import pytest
from click.testing import CliRunner

from stopwise.pipeline import Pipeline
from stopwise.pipeline.cli import main
from stopwise.pipeline.config.load import load_config
from stopwise.pipeline.views.notify.messages import text as notification
from stopwise.pipeline.views.wording.question import Question
from tests.shared import ROOT

GUIDES = {page.stem: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/guides/*.md"))]}
SETUP = ("make demo ", "make test ", "source ")  # these install the project and run its tests
STEPS = ("# stopwise.toml", "# add to stopwise.toml")  # blocks that the reader pastes into one file


def text(guide):
    return GUIDES[guide].read_text(encoding="utf-8")


def blocks(guide, language):
    return re.findall(rf"```{language}\n(.*?)```", text(guide), re.DOTALL)


def settings(example):
    return tomllib.loads((ROOT / "examples" / example / "stopwise.toml").read_text())


@cache
def simulate(script):
    return subprocess.check_output([sys.executable, ROOT / script], text=True)


def shell(line, folder):
    """Pipes and `>`, with stopwise in this process so that it compiles only once."""
    line, _, target = line.partition("  #")[0].partition(" > ")
    output = None
    for program, *arguments in map(shlex.split, line.split(" | ")):
        assert program in ("python", "stopwise")
        if program == "python":
            output = simulate(*arguments)
        else:
            result = CliRunner().invoke(main, arguments, input=output)
            assert (result.exit_code, "dead letter" in result.output.lower()) == (0, False), result.output
            output = result.stdout
    if target:
        (folder / target.strip()).write_text(output)
    return "" if target else output


@pytest.mark.parametrize("guide", GUIDES)
def test_every_command_runs_and_prints_what_is_shown(guide, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for language, block in re.findall(r"```(toml|console|sh)\n(.*?)```", text(guide), re.DOTALL):
        if block.startswith(STEPS):
            with (tmp_path / "stopwise.toml").open("a") as file:
                file.write(block)
        for line in block.splitlines() if language == "sh" else ():
            assert line.startswith(SETUP) or shell(line, tmp_path)
        for line, shown in re.findall(r"^\$ (.*)\n((?:[^$\n].*\n|\n)*)", block, re.MULTILINE):
            printed = shell(line, tmp_path)
            assert re.fullmatch(".*".join(map(re.escape, shown.split("...\n"))), printed, re.DOTALL), printed


def test_the_demo_runs_and_gives_the_readmes_result(tmp_path, monkeypatch):
    """The recipe's own lines, without the installation that these tests already run in."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "build").mkdir()
    recipe = subprocess.check_output(["make", "-sn", "-o", "setup", "-C", ROOT, "demo"], text=True)
    lines = [line.removeprefix(".venv/bin/") for line in recipe.splitlines() if line.startswith(".venv")]
    printed = "".join(shell(line, tmp_path) for line in lines)
    assert printed.endswith(blocks("README", "console")[0].partition("...\n")[2])
    assert (tmp_path / "build/report.html").exists()


def is_part(shown, whole):
    return all(whole.get(name, {}).get(own) == table for name in shown for own, table in shown[name].items())


def apart_from_the_examples(guide):
    examples = [settings(name) for name in re.findall(r"examples/([\w-]+)/stopwise.toml", text(guide))]
    shown = (tomllib.loads(block) for block in blocks(guide, "toml") if not block.startswith(STEPS))
    return [each for each in shown if not any(is_part(each, whole) for whole in examples)]


def test_every_configuration_is_an_examples_or_has_a_test_of_its_own():
    assert {guide: len(found) for guide in GUIDES if (found := apart_from_the_examples(guide))} == {
        "analytics-tools": 5,  # below, and files/test_exports.py
        "comparisons": 1,  # spoilt/test_trial.py
        "guardrail": 1,  # spoilt/test_trial.py
        "populations": 1,  # pipeline/test_population_monitors.py
        "prediction-powered": 1,  # pipeline/test_prediction_powered.py
    }


def events(example):
    return list(map(json.loads, simulate(f"examples/{example}/simulate.py").splitlines()))


def play(config, log):
    pipeline = Pipeline(config)
    decisions = pipeline.feed(log) + pipeline.finish()
    assert pipeline.dead_letters() == []
    return decisions, {(r["monitor"], r["component"]): r for r in pipeline.results()}


def test_the_a_b_guide_builds_its_example_whose_intervals_cover_the_simulated_lifts():
    assert tomllib.loads("".join(blocks("ab-test", "toml"))) == settings("ab-test")
    verdicts, cards = play(settings("ab-test"), events("ab-test"))
    for arm, lift in (("fuzzy", 0.2), ("one-page", 0.25), ("pop-up", -0.5)):
        for metric in cards["experiments", arm]["metrics"]:
            assert metric["lift_lower"] < (0 if metric["name"] == "errors" else lift) < metric["lift_upper"]
    harm = next(each for each in verdicts if each["arm"] == "pop-up")
    assert (harm["verdict"], harm["n"]) == ("early_harm", 0)


def test_the_readmes_three_answers_are_those_of_the_examples():
    ship, roll_back, page = re.findall(r"or not\? \| `(.*)` \|", text("README"))
    assert ship in blocks("README", "console")[0]
    assert roll_back in blocks("guardrail", "console")[0]
    config = load_config(ROOT / "examples/slo/stopwise.toml")
    assert notification(Question(config.monitors[0]), pages()[0]).startswith(page)


def test_the_comparisons_cover_the_simulated_lifts_and_so_far_warns_six_days_sooner():
    decisions, updates = play(settings("compare"), events("compare"))
    for monitor in ("conversion", "revenue", "early_harm"):
        for arm, lift in (("one-page", 0.25), ("pop-up", -0.3)):
            assert updates[monitor, arm]["lift_lower"] < lift < updates[monitor, arm]["lift_upper"]
    days = {r["monitor"]: r["time"][:10] for r in decisions if r["component"] == "pop-up"}
    assert (days["early_harm"], days["conversion"]) == ("2025-03-06", "2025-03-12")


def as_segment(event):
    user = event["user_id"]
    ids = {"userId": f"u{user}" if user % 2 else None, "anonymousId": f"a{user}"}
    if event["event"] == "order":
        return [ids | {"event": "Order Completed", "properties": {"total": event["total"]}}]
    properties = {"experiment_name": event["experiment"], "variation_name": event["variant"]}
    return [ids | {"event": "Experiment Viewed", "properties": properties}]


def as_posthog(event):
    ids = {"distinct_id": f"u{event['user_id']}"}
    if event["event"] == "order":
        return [ids | {"event": "purchase", "properties": {}}]
    return [
        ids
        | {
            "event": "$feature_flag_called",
            "properties": {"$feature_flag": flag, "$feature_flag_response": arm},
        }
        for flag, arm in (("dark-mode", True), ("checkout", event["variant"]))
    ]


@pytest.mark.parametrize(("place", "reshape"), [(0, as_segment), (1, as_posthog)])
def test_an_analytics_tools_events_give_the_result_of_the_plain_log(place, reshape):
    log = [event for event in events("compare") if event["user_id"] < 3000]
    monitors = {"monitors": {"conversion": settings("compare")["monitors"]["conversion"]}}
    shaped = [each | {"timestamp": event["timestamp"]} for event in log for each in reshape(event)]
    _, found = play(apart_from_the_examples("analytics-tools")[place] | monitors, shaped)
    _, expected = play(settings("compare") | monitors, log)
    assert found.keys() == expected.keys()
    for arm, update in expected.items():
        assert update["n"] > 1500
        assert (found[arm]["arms"], found[arm]["open"]) == (update["arms"], update["open"])


def test_the_guardrails_decide_when_the_guide_says_at_a_third_of_alpha_each():
    decisions, _ = play(settings("guardrail"), events("guardrail"))
    rows = re.findall(r"\| (\w+) \| (rejection|cleared) \| ([\d:]+) \|", text("guardrail"))
    assert [(r["monitor"], r["type"], r["time"][11:16]) for r in decisions] == rows
    assert [r["alpha"] for r in decisions] == pytest.approx([0.05 / 3] * 3)


def test_the_guardrails_other_rollouts_a_warm_up_and_a_ramp():
    log = [event | {"share": 0.2} for event in events("guardrail")[:10_000]]
    config = settings("guardrail")
    test = {"kind": "compare", "control": "stable", "reject_above": 0.01}
    raw = {"key": "release", "arm": "version", "value": "status >= 500", "warm_up": "2m"}
    users = config["units"]["users"] | {"keep": ["share"], "window": "1m"}
    ramp = {"source": "users", "value": "errors", "propensity": "share"}
    monitors = {"raw": test | raw, "ramp": test | ramp}
    _, updates = play({"input": config["input"], "units": {"users": users}, "monitors": monitors}, log)
    raw, ramp = updates["raw", "canary"], updates["ramp", "canary"]
    assert raw["warm_up"] == len(log) - raw["n"] == sum(event["time"][11:16] < "09:02" for event in log)
    assert ramp["n"] + ramp["open"] == len({event["user"] for event in log})
    assert ramp["lower"] < 0 < ramp["upper"] < 0.05


ALERT = r"\| (\w+) \| (\w+) \| (rejection|cleared) \| ([\d:]+) \|"


@cache
def pages():
    command = (
        f"python examples/slo/simulate.py | stopwise run {ROOT}/examples/slo/stopwise.toml --format jsonl"
    )
    return [r for r in map(json.loads, shell(command, None).splitlines()) if r["type"] != "update"]


def test_the_budget_and_the_baselines_page_when_the_guide_says():
    found = [(r["monitor"], r["key"]["service"], r["type"], r["time"][11:16]) for r in pages()]
    assert found == re.findall(ALERT, text("alerts").partition("## A fixed limit")[0])


def test_the_alerts_come_when_the_guide_says():
    def alerts(config):
        return [
            (r["monitor"], r["key"]["service"], r["type"], r["time"][11:16]) for r in play(config, log)[0]
        ]

    config, log = settings("alert"), events("alert")
    began = [r["change_began_at"][11:16] for r in play(config, log)[0] if "alarms" in r]
    assert began == ["10:00", "10:30", "12:30"]
    assert alerts(config) == re.findall(ALERT, text("alerts").partition("## A fixed limit")[2])
    raw = {"kind": "change", "key": "service", "value": "status >= 500", "reject_above": 0.02}
    found = alerts({"input": config["input"], "monitors": {"errors": raw}})
    assert f"raises {sum(each[2] == 'rejection' for each in found)} alarms" in text("alerts")
