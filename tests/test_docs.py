"""The manual's Python runs, its configurations load, and its links lead somewhere."""

import dataclasses
import doctest
import re

import numpy as np
import pytest

from stopwise.operators import Compare, CompareRandomised
from stopwise.operators.core.registry import ENTRIES
from stopwise.pipeline.config.experiments import Experiment
from stopwise.pipeline.config.load import load_config, parse_config
from stopwise.pipeline.config.metrics import Metric
from tests.shared import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


def pages(containing=""):
    return pytest.mark.parametrize("page", [p for p in PAGES if containing in read(p)], ids=lambda p: p.name)


@pages(">>> ")
def test_the_python_prints_what_the_page_says(page):
    failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert attempted > failed == 0


def test_the_references_configurations_are_valid():
    pages = (read(ROOT / "docs/reference" / name) for name in ("configuration.md", "event-time.md"))
    config = parse_config("".join(re.findall(r"```toml\n(.*?)```", "".join(pages), re.DOTALL)))
    assert config.monitors
    assert config.input.time


def test_the_reference_on_experiments_has_a_valid_example_and_every_setting():
    page = read(ROOT / "docs/reference/experiments.md")
    assert parse_config(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0]).experiments.listed
    settings = {each.name for cls in (Metric, Experiment) for each in dataclasses.fields(cls)}
    assert {name for name in settings if f"`{name}`" not in page} == {"name", "table", "share", "computed"}


# test_extend.py installs the package that new-kind needs.
CONFIGS = [path for path in sorted(ROOT.glob("examples/*/*.toml")) if path.parent.name != "new-kind"]


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.parent.name)
def test_the_example_configuration_is_valid(path):
    assert load_config(path).folded


@pages("](")
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", read(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], link


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in read(PAGES[0])] == []


def test_the_reference_lists_every_method():
    reference = read(ROOT / "docs/reference/methods.md")
    assert [entry.cls for entry in ENTRIES if f"`{entry.cls.__name__}`" not in reference] == []


@pytest.mark.parametrize(
    ("page", "folder", "pattern"),
    [
        ("metrics", "pipeline", r'"(stopwise_\w+)"'),
        ("records", "pipeline", r'Fault\(\s*"(\w+)"'),
        ("records", "operators", r'Fault\(\s*"(\w+)"'),
        ("operations", "deploy/prometheus", r"alert: Stopwise(\w+)"),
    ],
)
def test_the_reference_lists_every_metric_reason_and_alert(page, folder, pattern):
    files = [path for path in (ROOT / folder).rglob("*") if path.suffix in (".py", ".yml")]
    names = {name for path in files for name in re.findall(pattern, read(path))}
    listed = re.findall(r"`(\w+?)(?:_total)?`", read(ROOT / f"docs/reference/{page}.md"))
    assert names
    assert names - set(listed) == set()


def test_comparisons_are_as_wide_as_the_audit_says():
    n, rate, rng = 100_000, 0.1, np.random.default_rng(0)
    values, arms, sd = rng.random(n) < rate, rng.choice(["a", "b"], n), (rate * (1 - rate)) ** 0.5

    def width(method, **settings):
        test = method(control="a", **settings)
        test.update(values, arm=arms)
        lower, upper = test.interval("b")
        return f"{(upper - lower) / (2 * 1.96 * 2 * sd / n**0.5):.1f}"

    audit = read(ROOT / "docs/internals/audit.md")
    assert f"| none | {width(Compare)} |" in audit
    for method, name, given in ((Compare, "arms", ["b"]), (CompareRandomised, "split", {"a": 1, "b": 1})):
        plain, tuned = (
            width(method, **{name: given}, **more) for more in ({}, {"planned_n": n, "planned_sd": sd})
        )
        assert f"| `{name}` | {plain} | {tuned} |" in audit
