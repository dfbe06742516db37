import json
from pathlib import Path

import pytest

from stopwise.operators import Betting
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.formats.json.decoder import JsonDecoder
from stopwise.pipeline.stages.fold import Fold
from stopwise.pipeline.stages.route import route
from stopwise.pipeline.views.observer import Outcome
from stopwise.pipeline.views.page import recorder
from stopwise.pipeline.views.report import Report
from tests.dashboard import support
from tests.dashboard.support import ERRORS, requests
from tests.files.conftest import cli  # noqa: F401

CONFIG = parse_config(ERRORS)


class Reported:
    """A fold that a report watches."""

    def __init__(self, fold, config=CONFIG):
        self.fold, self.path = fold, Path("report.html")
        self.report = Report(config, self.path, "events", lambda _: None)
        self.report.started(fold)

    def apply(self, batch):
        self.report.folding(batch)
        applied = self.fold.apply(batch)
        self.report.folded(batch, [record for _, record in applied.decisions])
        return applied

    def html(self):
        self.report.finished(Outcome(self.fold, {}, 0, 0))
        return self.path.read_text()


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def feed(target, events, size=10**9, config=CONFIG):
    lines, applied = [json.dumps(event).encode() for event in events], []
    for start in range(0, len(lines), size):
        batches, _ = route(config.monitors, JsonDecoder(config.paths).decode(lines[start : start + size]))
        applied += map(target.apply, batches)
    return applied


def embedded(made):
    return support.embedded(made.html())


def histories(made):
    return {
        view["name"]: [point[:4] for point in view["components"][0]["chart"]["points"]]
        for _, view in embedded(made)["details"]
    }


@pytest.mark.parametrize(("size", "held"), [(10**9, 10**9), (700, 10**9), (700, 1000)])
def test_every_point_is_what_the_method_said_at_that_n(monkeypatch, size, held):
    """In one batch or many, and for a key that starts late in the file."""
    monkeypatch.setattr(recorder, "_HELD", held)
    events = [*requests("early", 3000, 7), {"version": "late", "failed": "?"}, *requests("late", 3000, 30)]
    made = Reported(Fold(CONFIG.monitors))
    assert feed(made, events, size) == feed(Fold(CONFIG.monitors), events, size)
    for every, history in zip((7, 30), histories(made).values(), strict=True):
        assert ([point[0] for point in history[:3]], history[-1][0]) == ([1, 2, 3], 3000)
        assert 50 < len(history) < 240
        method, seen = Betting(), 0
        for n, _, *ends in history:
            method.update([i % every == 0 for i in range(seen, n)])
            assert ends == pytest.approx(list(method.interval()), rel=1e-8)
            seen = n


def test_a_resumed_run_goes_on_from_its_state():
    fold = Fold(CONFIG.monitors)
    feed(fold, requests("v", 100, 1))
    made = Reported(fold)
    feed(made, requests("v", 600))
    history = histories(made)["v"]
    assert 100 < history[0][0] < 110
    assert [point[1] for point in history] == pytest.approx([100 / point[0] for point in history])
    assert support.labels(embedded(made)["details"][0][1]["lines"]) == ["Rejected"]


def test_of_many_keys_it_shows_the_decided_and_the_busiest_and_counts_all(monkeypatch):
    monkeypatch.setattr(recorder, "SHOWN", 3)
    made = Reported(Fold(CONFIG.monitors))
    events = [event for key in range(50) for event in requests(f"k{key}", 2)]
    feed(made, events + requests("busy", 900, 10) + requests("good", 200) + requests("bad", 20, 1))
    found = embedded(made)["lists"]["monitors"]
    assert [item["row"]["name"] for item in found["items"]] == ["bad", "good", "busy"]
    assert found["answer"]["text"] == "1 rejected, 1 cleared, 51 undecided."


def test_a_release_that_is_shown_has_all_its_keys(monkeypatch):
    """Each monitor alone would keep other keys, and a release without one of them could not be promoted."""
    monkeypatch.setattr(recorder, "SHOWN", 3)
    slow = ERRORS.replace("errors", "slow").replace("failed", "slow")
    config = parse_config(f'{ERRORS}{slow}[guardrails.release]\nmonitors = ["errors", "slow"]')
    made = Reported(Fold(config.monitors), config)
    events = [event for key in "abc" for event in requests(key, 200, 1, slow=False)]
    feed(made, events + requests("good", 500, slow=False), config=config)
    found = {item["row"]["name"]: item["status"] for item in embedded(made)["lists"]["releases"]["items"]}
    assert found == {"a": "Roll back", "b": "Roll back", "c": "Roll back", "good": "Promote"}


@pytest.mark.parametrize("kind", ["mean", "change"])
def test_a_decision_of_an_earlier_run_keeps_its_time(cli, kind):  # noqa: F811
    cli.write("c.toml", '[input]\ntime = "at"\n' + ERRORS.replace('"mean"', f'"{kind}"'))
    for day in (1, 2):
        cli.write("e.jsonl", "\n".join(map(json.dumps, requests("v", 50, 1, at=f"2025-03-0{day}T09:00:00Z"))))
        cli.summary("e.jsonl", "--state", "state", "--report", "r.html")
    ((_, view),) = support.embedded(cli.read("r.html").decode())["details"]
    assert view["lines"][0]["note"].endswith(" on 2025-03-01 09:00:00 UTC.")
    assert [row["cells"][1]["note"] for row in view["incidents"]["rows"]] == ["2025-03-01"] * (
        kind == "change"
    )


def test_a_change_is_drawn_as_the_recent_average():
    config = parse_config(ERRORS.replace('"mean"', '"change"'))
    made = Reported(Fold(config.monitors))
    feed(made, requests("v", 12_000) + requests("v", 12_000, 2), config=config)
    history = histories(made)["v"]
    assert {mean for n, mean, _, _ in history if n <= 12_000} == {0}
    assert [mean for n, mean, _, _ in history if n > 12_000] == pytest.approx([0.5] * 61, abs=0.02)
