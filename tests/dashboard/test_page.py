"""The page in a browser. Most tests run on a report and on the live page, which must behave alike."""

import json
import re
import time
from contextlib import ExitStack

import pytest
from click.testing import CliRunner
from playwright.sync_api import expect

from stopwise.pipeline.cli import main
from stopwise.pipeline.stages import records
from stopwise.pipeline.views.board.board import Board
from stopwise.pipeline.views.dashboard import App
from stopwise.pipeline.views.page import recorder
from stopwise.pipeline.views.page.document import render
from stopwise.pipeline.views.page.scene import Scene
from stopwise.pipeline.views.page.site import Site
from tests.cards import made
from tests.dashboard.support import ERRORS, MARKUP, Feed, edited, requests, served

expect.set_options(timeout=20_000)
PHONE = {"width": 360, "height": 740}
EVENTS = requests("close", 2000, 10) + requests("good", 2000, 50) + requests(MARKUP, 2000, 6)
TIMED = '[input]\ntime = "at"\n'


@pytest.fixture
def serve():
    with ExitStack() as stack:
        yield lambda app: f"{stack.enter_context(served(app))}/"


@pytest.fixture
def saved(tmp_path):
    def address(board):
        (path := tmp_path / "report.html").write_text(render("<b>shop", Site(Scene(board)).embedded()))
        return path.as_uri()

    return address


@pytest.fixture(params=["report", "live"])
def either(request, saved, serve):
    """Gives the address of a page that shows a board."""
    return saved if request.param == "report" else lambda board: serve(App(board, "<b>shop"))


@pytest.fixture
def run(tmp_path):
    """Gives the terminal's summary of some events, and the address of their report."""

    def both(toml, events):
        config, source, out = tmp_path / "a.toml", tmp_path / "events.jsonl", tmp_path / "report.html"
        config.write_text(toml)
        source.write_text("".join(f"{e if isinstance(e, str) else json.dumps(e)}\n" for e in events))
        result = CliRunner().invoke(main, ["run", str(config), str(source), "--report", str(out)])
        assert result.exit_code == 0, result.output
        return " ".join(result.stdout.split()), out.as_uri()

    return both


def fresh(toml=ERRORS):
    """Its clock is ahead, so that nothing goes stale however slow the test is."""
    return Feed(toml, now=time.time() + 3600)


def with_keys(count):
    """Undecided keys k000, k001 and so on, each with more events than the one before."""
    feed = fresh().send(requests("k000", 1))
    for i in range(1, count):
        update = edited(feed.updates[0][0], key={"version": f"k{i:03}"}, n=i + 1, estimate=i % 7 / 10)
        feed.board.add(update, feed.now)
    return feed


def board_of(*found):
    board = Board([])
    board.complete_at = time.time() + 3600
    for record in found:
        board.add(records.encode(record), board.complete_at)
    return board


def at(minute):
    return made.at(1_740_992_400 + 60 * minute)  # from 2025-03-03 09:00 UTC


def names(tab):
    return tab.locator("#results .name:not(.says .name)")


def tick(tab):
    """Let the live page refresh. Its clock must have been installed."""
    with tab.expect_response("**/api/page*"):
        tab.clock.fast_forward(2500)


def fits(tab):
    return tab.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_the_page_lists_explains_and_draws(tab, either):
    feed = fresh()
    for start in range(0, len(EVENTS), 50):
        feed.send(EVENTS[start : start + 50])
    tab.goto(address := either(feed.board))
    expect(names(tab)).to_have_text([MARKUP, "good", "close"])
    expect(tab.locator(".answer")).to_have_text(
        "1 result is past its limit1 rejected, 1 cleared, 1 undecided."
    )
    names(tab).first.click()
    expect(tab.locator("h1")).to_have_text(MARKUP)
    expect(tab.locator(".top .title")).to_have_text("<b>shop")
    assert (tab.locator("img, b").count(), tab.evaluate("window.ran")) == (0, None)

    # The decision falls where the band leaves the limit, and the band is narrower by the end.
    decided = tab.locator(".mark text").text_content().removeprefix("Rejected at ")
    expect(tab.locator(".answer")).to_have_text(
        f"RejectedThe mean of “failed” is above the limit of 10%.Decided after {decided} events."
    )
    then, now, limit = (tab.locator(f".chart line.{part}") for part in ("span", "latest", "limit"))
    (then_lower, then_upper), (lower, upper), (level, _) = (
        [float(line.get_attribute(end)) for end in ("y1", "y2")] for line in (then, now, limit)
    )
    assert 0 < level - then_lower < 5
    assert 0 < lower - upper < 0.7 * (then_lower - then_upper)
    tab.locator(".chart").hover()
    expect(tab.locator("figcaption")).to_contain_text("events: ")

    light = tab.evaluate("getComputedStyle(document.body).backgroundColor")
    tab.emulate_media(color_scheme="dark")
    assert tab.evaluate("getComputedStyle(document.body).backgroundColor") != light
    tab.set_viewport_size(PHONE)
    tab.reload()
    expect(tab.locator("h1")).to_have_text(MARKUP)
    assert fits(tab)
    assert all(url.startswith(address) for url in tab.requests)


def test_the_address_holds_the_whole_view(tab, either):
    tab.goto(address := either(with_keys(120).send(requests("k 1é", 100, 1)).board))
    tab.locator("#search").press_sequentially("K01")
    expect(names(tab)).to_have_count(10)
    tab.get_by_role("button", name="Count").click()
    tab.get_by_role("button", name="Undecided").click()
    found = [f"k01{i}" for i in reversed(range(10))]
    for name in ("k013", "k017"):
        names(tab).get_by_text(name).click()
        expect(tab.locator("h1")).to_have_text(name)
        tab.click("a.back")
    tab.go_back()
    expect(tab.locator("h1")).to_have_text("k017")
    tab.go_back()
    tab.reload()
    expect(names(tab)).to_have_text(found)
    expect(tab.locator("#search")).to_have_value("K01")
    expect(tab.get_by_role("button", name="Undecided")).to_have_attribute("aria-pressed", "true")
    tab.go_back()
    expect(tab.locator("h1")).to_have_text("k013")
    for _ in range(3):  # the letters of the search made no steps of their own
        tab.go_back()
    expect(names(tab)).to_have_text(sorted(found))

    for key in ("k%201%C3%A9", "k+1e%CC%81"):
        tab.goto(f"{address}#key.version={key}&monitor=errors")
        expect(tab.locator("h1")).to_have_text("k 1é")
        tab.goto(f"{address}#key.version=other&monitor=errors")
        expect(tab.locator(".empty")).to_contain_text("There is no result under this name")
    tab.goto(f"{address}#view=monitors&sort=__proto__&page=-x&in=&colour=red")
    expect(names(tab).first).to_have_text("k 1é")


def test_a_list_is_sorted_and_paged_with_the_keyboard_alone(tab, either):
    tab.goto(either(with_keys(120).board))
    for column, first in (("Count", "k119"), ("Count", "k000"), ("Estimate", "k006"), ("Key", "k000")):
        tab.get_by_role("button", name=column).press("Enter")
        expect(names(tab).first).to_have_text(first)
    focus = tab.locator(":focus")
    for key in ("/", "ArrowDown", "ArrowDown", "ArrowDown", "ArrowUp", "Enter"):
        tab.keyboard.press(key)
    expect(tab.locator("h1")).to_have_text("k001")
    tab.keyboard.press("Escape")
    expect(focus.locator(".name")).to_have_text("k001")
    tab.keyboard.press("Tab")
    expect(focus).to_have_text("Next")
    for shown in ("51 to 100", "101 to 120"):
        tab.keyboard.press("Enter")
        expect(tab.locator("#shown")).to_have_text(f"{shown} of 120 keys")
    tab.locator("a.row").first.press("End")
    expect(focus.locator(".name")).to_have_text("k119")
    tab.keyboard.press("/")
    tab.keyboard.type("k07")
    expect(names(tab)).to_have_count(10)


KINDS = """
[monitors]
a = { kind = "compare", value = "y == 1", arm = "arm", control = "old", split = { old = 1, "<b>" = 1 } }
b = { kind = "change", value = "y", bounds = [0, 1], reject_above = 0.1 }
c = { kind = "quantile", value = "ms", quantile = 0.9, reject_above = 500 }
d = { kind = "categorical", value = "y", categories = ["0", "1", "2"] }
dd = { kind = "categorical", value = "y", categories = ["0", "1"], reference = { 0 = 1, 1 = 1 } }
e = { kind = "mean", value = "ms", bounds = [0, 100] }
f = { kind = "mean", value = "ms", method = "asymptotic", min_n = 5000 }
"""
SENTENCES = {
    "a": "HigherThe rate of “y == 1” is higher in <b> than in old.",
    "b": "AlarmThe mean of “y” has moved above the limit of 10%.",
    "c": "ClearedThe p90 of “ms” is safely below the limit of 500.",
    "d": "Leads0 is the most common category.",
    "dd": "RejectedThe shares of “y” differ from the reference.",
    "e": "MeasuringThe mean of “ms” is about 49.5.",
    "f": "MeasuringThe mean of “ms” is not bounded yet.",
}


def test_each_kind_has_its_sentence_and_chart(tab, run):
    events = [{"arm": "<b>" if i % 2 else "old", "y": int(i % 4 == 1), "ms": i % 100} for i in range(2000)]
    _, address = run(KINDS, events)
    for name, sentence in SENTENCES.items():
        tab.goto(f"{address}#monitor={name}")
        expect(tab.locator(".hero")).to_contain_text(sentence)
        assert tab.locator(".chart .estimate").first.get_attribute("d").count("L") > 10
        assert not any(word in tab.inner_html("main") for word in ("NaN", "undefined", "None", "null", "<b>"))
    tab.get_by_role("link", name="Overview").click()
    expect(tab.locator(".verdict")).to_have_text(["1 incident is firing", "dd is past its limit"])
    tab.get_by_role("link", name="All monitors").click()
    tab.get_by_role("button", name="Alarm").click()
    expect(names(tab)).to_have_text(["b"])
    tab.get_by_role("button", name="All").click()
    tab.fill("#search", "<B>")  # an arm
    expect(names(tab)).to_have_text(["a"])
    tab.fill("#search", "")
    tab.select_option("select", "dd")
    expect(names(tab)).to_have_text(["dd"])


def test_long_names_are_shown_whole(tab, saved):
    long = ["checkout-service-" * 12 + end for end in ("eu", "us")]
    tab.set_viewport_size(PHONE)
    tab.goto(saved(Feed().send(requests(long[0], 1) + requests(long[1], 1)).board))
    expect(names(tab)).to_have_text(long)
    for name in names(tab).all():
        box = name.bounding_box()
        assert (box["height"] > 60, box["x"] + box["width"] <= PHONE["width"]) == (True, True)


def test_a_report_says_what_was_not_counted_and_which_keys_it_left_out(tab, run, monkeypatch):
    monkeypatch.setattr(recorder, "SHOWN", 3)
    events = [event for key in range(5) for event in requests(f"k{key}", 10 - key)]
    summary, address = run(ERRORS, [*events, '{"version": "k1", "fai', '{"version": "k'])
    tab.goto(f"{address}#monitor=errors&key.version=k4")
    expect(tab.locator(".empty")).to_contain_text("left out.This report holds 3 of the 5 keys of errors")
    tab.get_by_text("Not counted").click()
    for part in tab.locator("#health li > span").all_inner_texts():
        assert part in summary
    expect(tab.locator("#health li")).to_contain_text("2 broken_json in all monitors")
    tab.click("a.back")
    expect(tab.locator("#results")).to_contain_text("This report holds 3 of the 5 keys")
    expect(tab.locator("#health")).to_contain_text("Not counted")


ARMS = """
kind = "compare"
arm = "arm"
control = "old"
split = { old = 1, win = 1, lose = 1 }
value = "y == 1"
"""


def test_a_comparison_has_the_terminals_level_and_tells_its_winner_from_its_loser(tab, run):
    every = {"old": 4, "win": 2, "lose": 50}
    events = [{"arm": arm, "y": int(i % every[arm] == 0)} for i in range(1, 800) for arm in every]
    summary, address = run(f"[monitors.any]{ARMS}[monitors.harm]{ARMS}reject_below = 0", events)
    tab.goto(f"{address}#monitor=any")
    badges = tab.locator(".hero .badge")
    expect(badges).to_have_text(["Lower", "Higher"])
    assert len({path.get_attribute("d") for path in badges.locator("path").all()}) == 2
    levels = re.findall(r"([\d.]+%) confidence", tab.inner_text("main"))
    assert set(levels) == set(re.findall(r"([\d.]+%) intervals", summary)) == {"95%"}
    expect(tab.locator("main")).to_contain_text("95% confidence is the chance that each of this key's")
    tab.goto(f"{address}#monitor=harm")
    expect(badges).to_have_text(["Rejected", "Cleared"])
    expect(tab.get_by_text("p-value", exact=True)).to_have_count(1)


GUARDRAILS = "".join(
    f'[monitors.{name}]\nkind = "compare"\nkey = ["release"]\narm = "track"\ncontrol = "stable"\n'
    f'split = {{ stable = 1, canary = 1 }}\nvalue = "{name} == 1"\nreject_above = 0.1\n'
    for name in ("slow", "stalls")
)


def test_a_release_has_one_verdict_and_keeps_its_rejections_after_the_split_breaks(tab, run):
    def pair(release, minute, stalls=0, slow=0):
        common = {"release": release, "at": at(minute)}
        stable, canary = {"stalls": 0, "slow": 0}, {"stalls": stalls, "slow": slow}
        return [common | stable | {"track": "stable"}, common | canary | {"track": "canary"}]

    events = pair("2.4", 3, stalls=1) * 40 + pair("2.4", 31, 1, 1) * 200 + pair("2.4", 61)[:1] * 500
    events += pair("2.3", 62) * 400 + pair("2.5", 63)
    group = '[guardrails.deploy]\nmonitors = ["slow", "stalls"]\n'
    summary, address = run(TIMED + GUARDRAILS + group, events)
    tab.goto(address)
    expect(names(tab)).to_have_text(["2.4", "2.5", "2.3"])
    expect(tab.locator("#results .badge")).to_have_text(["Roll back", "Wait", "Promote"])
    names(tab).first.click()
    expect(tab.locator(".reason")).to_contain_text("stalls broke its limit first, on 2025-03-03 09:03:00 UTC")
    assert tab.inner_text(".reason") in summary
    for row, when in zip(tab.locator("#guardrails li").all(), ("09:03:00", "09:31:00"), strict=True):
        expect(row.locator(".badge")).to_have_text(["Broken split", "Rejected"])
        expect(row.locator(".cell")).to_have_text(f"{when}2025-03-03")


def test_incidents_have_a_start_an_alarm_and_an_end_at_every_width(tab, run):
    slo = '[monitors.up]\nkind = "slo"\nsource = "m"\nvalue = "bad"\ncount = "all"\nobjective = 0.999\n'
    periods = '[periods.m]\nevery = "1m"\nkey = ["service"]\nfields.all = { take = "sum", value = "all" }\n'
    outages = {"pay": range(30, 40), "web": range(115, 999), "docs": ()}
    events = [
        {"at": at(minute), "service": name, "all": 2000, "bad": 2000 * (minute in down)}
        for minute in range(121)
        for name, down in outages.items()
    ]
    _, address = run(f'{TIMED}{periods}fields.bad = {{ take = "sum", value = "bad" }}\n{slo}', events)
    tab.goto(address)
    expect(tab.locator(".verdict")).to_have_text("1 incident is firing")
    expect(tab.locator("#firing .name")).to_have_text(["web"])
    expect(tab.locator("#budgets .name")).to_have_text(["pay", "web", "docs"])
    expect(tab.locator("#budgets .badge")).to_have_text(
        ["Spent 83.3 times over", "Spent 41.7 times over", "100% left"]
    )
    expect(names(tab)).to_have_text(["web", "pay"])
    tab.get_by_role("button", name="Length").click()
    expect(names(tab)).to_have_text(["pay", "web"])
    names(tab).first.click()
    for size in ({"width": 1024, "height": 768}, PHONE):
        tab.set_viewport_size(size)
        cells = tab.locator("#history .cell .value")
        expect(cells).to_have_text(["09:30:00", "09:31:00", "09:40:00", "10 minutes"])
        assert all(cell.is_visible() for cell in cells.all())
        assert fits(tab)
    expect(tab.locator(".standing")).to_contain_text("The recovery began about 2025-03-03 09:40:00 UTC")


VERDICTS = {
    "stop": ("Stop b", "bad"),
    "early_harm": ("Early harm", "bad"),
    "untrustworthy": ("Do not trust", "warning"),
    "ship": ("Ship b", "good"),
    "flat": ("No difference", "flat"),
    "continue": ("Keep running", "open"),
}


def test_each_verdict_of_an_experiment_is_listed_and_opens_on_its_answer(tab, either):
    now = time.time() + 3600
    found = [made.record(each, name=each, time=now, days_left=9 - i) for i, each in enumerate(VERDICTS)]
    unlisted = {"type": "unlisted_experiment", "experiment": MARKUP, "arms": {"a": {"n": 5}, "b": {"n": 6}}}
    tab.goto(either(board_of(*reversed(found), unlisted)))
    expect(names(tab)).to_have_text(list(VERDICTS))
    expect(tab.locator(".verdict")).to_have_text(["1 to ship", "2 doing harm", "1 not to trust"])
    expect(tab.locator(".notice pre")).to_contain_text("split = { a = 1, b = 1 }")
    tab.get_by_role("button", name="Days left").click()
    expect(names(tab).first).to_have_text("continue")
    expect(tab.locator("#results li .cell").nth(2)).to_have_text("about 4 days")
    tab.set_viewport_size(PHONE)
    for verdict, (label, tone) in VERDICTS.items():
        names(tab).get_by_text(verdict, exact=True).click()
        expect(tab.locator(f".verdict.{tone}")).to_have_text(label)
        expect(tab.locator(".reason")).to_contain_text(f"Because of {verdict}.")
        expect(tab.locator(".reason")).to_be_in_viewport(ratio=1)
        expect(tab.locator(".gauge")).to_have_count(int(verdict != "untrustworthy"))
        assert fits(tab)
        tab.go_back()
    assert tab.locator("img, b").count() == 0


def test_a_scorecard_draws_each_interval_against_zero_and_the_margin(tab, saved):
    segment = made.metric(lift=0.3, finding="better") | {"field": "country", "value": MARKUP}
    phases = [{"split": {"a": 0.9, "b": 0.1}}, {"start": at(0), "split": {"a": 0.5, "b": 0.5}}]
    days = []
    for day in range(1, 6):
        sizes = {"n": 1000 * day, "control_n": 1000 * day}
        metrics = [
            made.metric(reach=0.4 / day, finding="better", segments=[segment], **sizes),
            made.metric("crashes", "guardrail", lift=0.2, reach=0.05, better="lower", margin=0.1, **sizes),
        ]
        metrics[1]["finding"] = "worse"
        more = {"phases": phases, "checks": {"broken_split": True, "crossed_arms": False}}
        days.append(made.record("stop", time=made.NOW + 86_400 * day, metrics=metrics, **more))
    tab.goto(saved(board_of(*days)))  # the only experiment opens at once
    rows = tab.locator(".scorecard tbody tr")
    expect(rows.locator(".lift")).to_have_text(["+12%+4% to +20%", "+20.0%+15.0% to +25.0%"])
    expect(rows.locator(".badge")).to_have_text(["Better", "Worse"])
    assert len({path.get_attribute("d") for path in rows.locator(".badge path").all()}) == 2
    bars = rows.locator(".bar").all()
    assert len({bar.evaluate("bar => getComputedStyle(bar).backgroundColor") for bar in bars}) == 2
    zero, margin = (rows.last.locator(part).bounding_box()["x"] for part in (".zero", ".limit"))
    for bar, ends in zip(bars, ((0.04, 0.2), (0.15, 0.25)), strict=True):
        box = bar.bounding_box()
        drawn = [0.1 * (x - zero) / (margin - zero) for x in (box["x"], box["x"] + box["width"])]
        assert drawn == pytest.approx(ends, abs=0.003)
    expect(tab.locator(".legend dt")).to_have_text(
        ["Lift.", "95% interval.", "Goal.", "Guardrail.", "Margin."]
    )
    expect(tab.locator(".hero .facts")).to_contain_text("1 of 2 failed")
    expect(tab.locator("#checks").get_by_role("img", name="Failed")).to_have_count(1)
    expect(tab.locator("#phases li .hint")).to_have_text(["a 90%, b 10%", "a 50%, b 50%"])
    expect(tab.locator("#segments tbody .value").first).to_have_text(f"country: {MARKUP}")
    assert [path.get_attribute("d").count("L") for path in tab.locator("#over-time .estimate").all()] == [
        4,
        4,
    ]


SHOP = """
[units.visitors]
id = "user"
key = ["test"]
arm = "arm"
window = "1h"
fields.won = { take = "any", where = "won == 1" }
[metrics.wins]
value = "won"
[experiments.shop]
split = { old = 1, win = 1, lose = 1 }
goals = ["wins"]
"""


def test_the_report_of_a_run_has_the_terminals_scorecard_and_each_days_result(tab, run):
    every = {"old": 3, "win": 1, "lose": 99}
    events = [
        {"user": f"{arm}{i}", "test": "shop", "arm": arm, "won": int(i % every[arm] == 0), "at": at(20 * i)}
        for i in range(1, 360)
        for arm in every
    ]
    summary, address = run(TIMED + SHOP, events)
    tab.goto(address)
    expect(tab.locator(".verdict")).to_have_text(["Ship win", "Stop lose"])
    for row in tab.locator(".scorecard tbody tr").all():
        figures = " ".join(row.locator(".mean, .lift > span, .badge").all_inner_texts())
        assert figures.lower().replace("\N{MINUS SIGN}", "-") in summary
    expect(tab.locator(".scorecard .finding .badge")).to_have_text(["Better", "Worse"])
    assert all(path.get_attribute("d").count("L") >= 5 for path in tab.locator(".estimate").all())
    expect(tab.locator(".mark text")).to_contain_text(["Ship", "Stop"])


def test_old_results_are_stale_in_the_header_and_on_each_row(tab, serve):
    feed = Feed(now=time.time() - 400).send(requests("v1", 500) + requests("v2", 500)).wait(4000)
    assert "stale" in feed.ask().reason
    tab.clock.install()
    tab.goto(serve(App(feed.board, "shop")))
    expect(tab.locator("#state")).to_have_text("Stale")
    expect(tab.locator("#health")).to_contain_text("The latest event in any result is 7 minutes old")
    expect(tab.locator("#results .badge")).to_have_text(["Cleared", "Stale"] * 2)
    colour = "badge => getComputedStyle(badge).color"
    faded = tab.locator("#results .good").first.evaluate(colour)
    feed.send(requests("v1", 1))
    tick(tab)
    expect(tab.locator("#state")).to_have_text("Live")
    expect(tab.locator("#results .badge")).to_have_text(["Cleared", "Cleared", "Stale"])
    assert tab.locator("#results .good").first.evaluate(colour) != faded

    notice = {"monitor": None, "key": {}, "incident": "1", "since": "2025-03-01T10:00:00Z"}
    feed.board.add(json.dumps(notice | {"type": "input_silent"}).encode(), feed.now)
    names(tab).first.click()
    expect(tab.locator("#health")).to_contain_text("The input has been silent since 2025-03-01")
    expect(tab.locator(".answer .stale")).to_be_visible()
    feed.board.add(json.dumps(notice | {"type": "input_resumed"}).encode(), feed.now)
    tick(tab)
    expect(tab.locator("#health")).to_be_empty()
    feed.board.complete_at = time.time() - 900
    tick(tab)
    expect(tab.locator("#health")).to_contain_text("behind Kafka")


def test_the_live_page_leaves_what_is_being_read_and_outlasts_a_restart(tab, serve):
    feed, renamed = fresh(), fresh(ERRORS.replace("errors", "faults")).send(requests("v9", 5))
    apps = [App(feed.board, "shop", token="sesame")]
    tab.clock.install()
    tab.goto(serve(lambda *request: apps[-1](*request)).replace("//", "//me:sesame@"))
    expect(tab.locator(".verdict")).to_have_text("No results yet")
    feed.send(requests("v1", 5))
    tick(tab)
    tab.click("#monitors a")
    names(tab).click()
    expect(tab.locator("h1")).to_have_text("v1")
    feed.send(requests("v2", 100, 1) + requests("v1", 2))
    tick(tab)
    expect(tab.locator(".standing")).to_contain_text("After 7 events")
    tab.click("a.back")
    expect(names(tab)).to_have_text(["v2", "v1"])

    tab.route("**/api/**", lambda route: route.abort())
    tab.clock.fast_forward(2500)
    expect(tab.locator("#state")).to_have_text("Offline")
    expect(tab.locator("main.is-stale")).to_contain_text("v2")
    apps.append(App(renamed.board, "shop", token="sesame"))
    tab.unroute("**/api/**")
    tick(tab)
    expect(tab.locator("#state")).to_have_text("Live")
    expect(names(tab)).to_have_text(["v9"])
