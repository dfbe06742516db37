import math
from decimal import Decimal
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stopwise.pipeline.views.board import api, board
from stopwise.pipeline.views.board.history import History
from stopwise.pipeline.views.wording import numbers, results
from stopwise.pipeline.views.wording.question import decode_result
from tests.dashboard.support import Feed, edited, requests


def test_history_is_bounded_and_still_covers_the_whole_axis():
    history = History()
    for n in range(1, 100_001):
        history.add((n, 0.5, 0.0, 1.0, math.nan), room=60)
    counts = [point[0] for point in history.points()]
    assert 30 <= len(counts) <= 60
    assert (counts[0], counts[-1] > 70_000) == (1, True)
    assert max(b / a for a, b in pairwise(counts)) <= 2


def test_history_goes_back_with_a_replay():
    history = History()
    for n in (10, 20, 30, 15, 25):
        history.add((n, 0.5, 0.0, 1.0, math.nan), room=60)
    assert [point[0] for point in history.points()] == [10, 15, 25]


def test_many_keys_share_one_budget_of_points(monkeypatch):
    monkeypatch.setattr(board, "_ALL_POINTS", 1000)
    feed = Feed().send(requests("v", 1))
    for n in range(2, 100):
        for key in range(49):
            feed.board.add(edited(feed.updates[0][0], n=n, key={"version": str(key)}))
    entries = feed.board.panels["errors"].entries.values()
    assert 400 < sum(len(entry.series[None].history.points()) for entry in entries) <= 1000


def test_expired_keys_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(board, "_EXPIRED_KEYS", 3)
    feed = Feed().send([event for key in "abcde" for event in requests(key, 1)]).expire()
    panel = feed.board.panels["errors"]
    assert (list(panel.entries), +panel.counts) == ([("c",), ("d",), ("e",)], {"expired": 3})


def test_a_repeated_decision_is_kept_once_and_rubbish_is_counted():
    feed = Feed().send(requests("v2", 100, 1))
    for raw in (feed.decisions[0][0], b"\xff", b"[]", b'{"type": "update"}', b"[" * 100_000):
        feed.board.add(raw, feed.now)
    assert len(feed.board.panels["errors"].entries["v2",].series[None].decisions) == 1
    assert feed.board.unreadable == 4


def test_a_new_life_starts_a_new_chart():
    feed = Feed().send(requests("v2", 5, 1)).send(requests("v2", 50, 1)).expire()
    feed.send(requests("v2", 20, 10), generation=1)
    (component,) = api.detail(feed.board.panels["errors"].entries["v2",])["components"]
    assert ([point[0] for point in component["history"]], component["decisions"]) == ([20], [])


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (0.02, "share", "2%"),
        (0.07, "share", "7%"),
        (-0.01, "lift", "\N{MINUS SIGN}1%"),
        (0.005, "points", "+0.5\N{NO-BREAK SPACE}pp"),
        (-0.0, "points", "0\N{NO-BREAK SPACE}pp"),
        (1_500_000, "plain", "1,500,000"),
        (1_234_567.5, "plain", "1,234,567.5"),
        (3e-12, "plain", "3e\N{MINUS SIGN}12"),
        (math.inf, "plain", numbers.UNKNOWN),
    ],
)
def test_a_limit_reads_as_it_was_written(value, unit, text):
    assert numbers.number(value, unit) == text


@settings(derandomize=True, max_examples=200, deadline=None)
@given(ends=st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=2).map(sorted))
def test_a_printed_interval_holds_the_real_one(ends):
    _, *shown = numbers.three_figures(None, *ends, "plain")
    lower, upper = (Decimal(text.replace("\N{MINUS SIGN}", "-").replace(",", "")) for text in shown)
    assert lower <= Decimal(f"{ends[0]:.15g}")
    assert upper >= Decimal(f"{ends[1]:.15g}")


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ((0.031, 0.022049, 0.041001), ("0.031", "0.022", "0.042")),
        ((1000.00015, 1000.0001, 1000.0003), ("1,000.00015", "1,000.00010", "1,000.00030")),
        ((0.0, 0.0, 1.0), ("0.0", "0.0", "1.0")),
        ((1e-3, 0.0, 1e14), ("0.001", "0", "100,000,000,000,000")),
    ],
)
def test_ends_are_rounded_outwards_with_digits_enough(given, shown):
    assert numbers.three_figures(*given, "plain") == shown


def test_an_end_just_past_the_limit_is_shown_past_it():
    feed = Feed().send(requests("v2", 100, 1))
    result = decode_result(edited(feed.updates[0][0], estimate=0.2, lower=0.10003, upper=0.3))
    assert results.figures(feed.board.panels["errors"].question, result) == ("20.000%", "10.003%", "30.000%")
