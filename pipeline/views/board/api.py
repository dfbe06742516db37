"""The board as the JSON API gives it."""

import math
from itertools import pairwise
from typing import Any

import msgspec

from stopwise.pipeline.views.board.board import Panel
from stopwise.pipeline.views.board.keys import STATUSES, Entry, Series
from stopwise.pipeline.views.wording.question import Point, Question, Result
from stopwise.pipeline.views.wording.warnings import arm_sizes, codes_of, explain, in_order

View = dict[str, Any]

_WINDOW = 100  # events
CHARTS = 12  # the most components of one key that come with a history


def monitor(panel: Panel) -> View:
    operator, marks = panel.question.monitor.method, panel.marks()
    return {
        "name": panel.question.monitor.name,
        "kind": operator.kind,
        "method": operator.method,
        "guarantee": operator.guarantee,
        "key": panel.question.monitor.key,
        "counts": {status: panel.counts[status] for status in STATUSES},
        "holding_up": sum(marks.values()) if marks else None,
    }


def row(entry: Entry, holds_up: bool | None = None) -> View:
    """A key in the list, by its foremost component."""
    foremost = [series.latest for series in ranked(entry)[:1]] or filter(None, [entry.mismatch])
    return {
        "monitor": entry.question.monitor.name,
        "key": entry.fields,
        "status": entry.status,
        "n": next((each.n for each in foremost), 0),
        "warnings": [code for code in key_warnings(entry) if code != "drift"],
        "holds_up": holds_up,
        "last_event": entry.last_event or None,
    }


def ranked(entry: Entry) -> list[Series]:
    """Its components, with categories in the order of their shares."""
    found = entry.ranked()
    if entry.question.description.ranked and not entry.question.limited:
        found.sort(key=lambda series: -(series.latest.result.estimate or 0.0))
    return found


def warnings_of(entry: Entry, result: Result) -> list[str]:
    return in_order([*codes_of(entry.question, result), *(["broken_split"] if entry.newly_broken else [])])


def key_warnings(entry: Entry) -> list[str]:
    codes = (code for series in entry.series.values() for code in warnings_of(entry, series.latest.result))
    return in_order(codes) if entry.series else ["broken_split"] if entry.mismatch else []


def explained(entry: Entry, code: str, result: Result) -> tuple[str, str]:
    results = [series.latest.result for series in entry.series.values()]
    if entry.mismatch and entry.newly_broken:
        results.append(entry.mismatch.result)
    return explain(entry.question, code, result, arm_sizes(results))


def detail(entry: Entry, holds_up: bool | None = None) -> View:
    """A key with each component's latest record, decisions and history."""
    view = row(entry, holds_up)
    mismatch = entry.mismatch if "broken_split" in view["warnings"] else None
    view["mismatch"] = mismatch and msgspec.Raw(mismatch.raw)
    view["components"] = [_component(entry, each, i < CHARTS) for i, each in enumerate(ranked(entry))]
    return view


def _component(entry: Entry, series: Series, charted: bool) -> View:
    question, latest = entry.question, series.latest
    result, decisions = latest.result, series.current_decisions(question.alarms)
    above, below = question.limits(result.component)
    points = history(question, series, [*(each.result for each in decisions), result]) if charted else None
    return {
        "record": msgspec.Raw(latest.raw),
        "decisions": [msgspec.Raw(each.raw) for each in decisions],
        "reject_above": above,
        "reject_below": below,
        "history": points and [[int(point[0]), *map(_known, point[1:4])] for point in points],
        "times": [_known(point[4]) for point in points] if points and result.time else None,
    }


def _known(number: float) -> float | None:
    return number if math.isfinite(number) else None


def history(question: Question, series: Series, exact: list[Result]) -> list[Point]:
    """The kept points, with the decisions and the latest record among them."""
    kept = series.history.points()
    if question.alarms:  # an average of a few events is only noise
        window = 1 if question.noun == "period" else min(_WINDOW, exact[-1].n // 5 + 1)
        kept = [point for point in kept if all(abs(point[0] - each.n) >= window / 2 for each in exact)]
        kept = list({point[0] // window: point for point in kept}.values())
    by_n = {point[0]: point for point in (*kept, *map(question.point, exact))}
    points = [by_n[n] for n in sorted(by_n) if 0 < n <= exact[-1].n]
    return _recent_averages(points) if question.alarms else points


def _recent_averages(points: list[Point]) -> list[Point]:
    """Turn averages since the latest change into averages since the point before, which show a shift."""
    found = [(n, mean, math.nan, math.nan, time) for n, mean, _, _, time in points[:1]]
    for (_, earlier, start, before, _), (n, mean, began, weight, time) in pairwise(points):
        if began == start and weight > before > 0:
            mean = (mean * weight - earlier * before) / (weight - before)
        found.append((n, mean, math.nan, math.nan, time))
    return found
