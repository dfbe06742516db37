"""All about one key of a monitor."""

from collections.abc import Iterator

from msgspec.structs import replace

from stopwise.operators import ConfidenceSequence
from stopwise.pipeline.views.board import api
from stopwise.pipeline.views.board.keys import Entry, Series
from stopwise.pipeline.views.page import charts
from stopwise.pipeline.views.page.incidents import COLUMNS, Shared, incident_row
from stopwise.pipeline.views.page.key_lines import badge, decision_badge, lines_of
from stopwise.pipeline.views.page.parts import Badge, Cell, Line, Notice, View, capitalised, key_name
from stopwise.pipeline.views.page.scene import Scene
from stopwise.pipeline.views.wording import results as wording
from stopwise.pipeline.views.wording.monitors import caption, definition, promise
from stopwise.pipeline.views.wording.numbers import confidence
from stopwise.pipeline.views.wording.question import Question, Result
from stopwise.pipeline.views.wording.remedies import table_to_paste
from stopwise.pipeline.views.wording.sources import meaning
from stopwise.pipeline.views.wording.warnings import title, withheld_by

_EXPIRED = "This key has expired, or belongs to another revision. These are its last results."
_RECEDED = "The interval has since moved back over the limit. A rejection is final."
_ACROSS = {
    True: "This rejection holds up even allowing for how many keys are watched.",
    False: "Among so many keys some are rejected by chance, and this may be one.",
}
_TERMS = {
    "Difference": "the arm minus the control",
    "Lift": "the difference, as a share of the control",
    "p-value": "how rarely chance alone gives this much evidence",
    "Closed units": "their window has ended",
    "Open units": "their window is still running",
    "Crossed units": "seen in more than one arm",
    "Absent": "rows that had no value",
    "Refused": "values that could not be used",
}


def key_detail(scene: Scene, entry: Entry) -> View:
    question, ranked = entry.question, api.ranked(entry)
    monitor = question.monitor
    holds_up = scene.marks(scene.board.panels[monitor.name]).get(entry.key)
    fields = " / ".join(monitor.key)
    about = [f"{monitor.name} by {fields}"] * bool(fields) + [caption(question)]
    lines = key_lines(entry, ranked[: api.CHARTS])
    incidents = [incident_row(scene, Shared(entry, each, [entry])) for each in reversed(entry.incidents())]
    return {
        "kind": "key",
        "name": key_name(entry.fields) or monitor.name,
        "about": " · ".join(about),
        "stale": scene.stale(entry),
        "lines": [_withheld(entry, lines[0]), *lines[1:]],
        "across": None if holds_up is None else _ACROSS[holds_up],
        "notices": [_unsaid(notice, lines) for notice in notices(entry)],
        "incidents": {"columns": COLUMNS, "rows": incidents},
        "components": [component(entry, series) for series in ranked[: api.CHARTS]],
        "others": key_lines(entry, ranked[api.CHARTS :]) if ranked[api.CHARTS :] else [],
        "method": list(_method(question)),
    }


def _withheld(entry: Entry, line: Line) -> Line:
    """As a headline, the name of a warning does not say that it withholds the result."""
    if entry.status != "flagged" or line.badge.tone != "warning" or line.figure:
        return line
    return replace(line, badge=Badge(f"Do not trust: {line.badge.label.lower()}", "warning"))


def _unsaid(notice: Notice, lines: list[Line]) -> Notice:
    """Only the advice, if the headline has said what was seen."""
    if notice.advice and any(line.text == notice.text for line in lines):
        return replace(notice, title="What to do", text=notice.advice, advice="")
    return notice


def key_lines(entry: Entry, components: list[Series]) -> list[Line]:
    """A warning that several components share stands once."""
    lines: list[Line] = []
    for line in (line for series in components for line in lines_of(entry, series)):
        if line.figure or line not in lines:
            lines.append(line)
    if not entry.series and entry.mismatch:
        seen, _ = api.explained(entry, "broken_split", entry.mismatch.result)
        return [Line(badge(entry.question, "flagged", entry.mismatch.result), seen)]
    return lines or [Line(badge(entry.question, "undecided"), "It has been reset, and has no result since.")]


def notices(entry: Entry) -> Iterator[Notice]:
    """Each warning, in the figures of the first component that has it."""
    if entry.status == "expired":
        yield Notice("Expired", _EXPIRED, "open")
    results = [series.latest.result for series in api.ranked(entry)]
    results += [entry.mismatch.result] if entry.mismatch else []
    for code in api.key_warnings(entry):
        result = next((each for each in results if code in api.warnings_of(entry, each)), results[0])
        seen, advice = api.explained(entry, code, result)
        table = "\n".join(table_to_paste(entry.question, code, result))
        yield Notice(title(code), seen, advice=advice, code=table)


def component(entry: Entry, series: Series) -> View:
    question, result = entry.question, series.latest.result
    result.trustworthy = not withheld_by(question, api.warnings_of(entry, result), result.status)
    notes = [f"{capitalised(note)}." for note in question.notes(series.latest.raw)]
    if result.trustworthy and result.status == "rejected" and question.has_interval:
        notes += [] if question.beyond(result) else [_RECEDED]
    return {
        "name": result.component,
        "standing": wording.standing(question, result) if result.trustworthy else "",
        "notes": notes,
        "chart": _chart(entry, series, result),
        "facts": [(name, Cell(text, _TERMS.get(name, ""))) for name, text in wording.facts(question, result)],
    }


def _chart(entry: Entry, series: Series, result: Result) -> charts.Chart | None:
    question = entry.question
    decisions = [each.result for each in series.current_decisions(question.alarms)]
    decisions = [each for each in decisions if each.estimate is not None]
    points = charts.plotted(api.history(question, series, [*decisions, result]))
    if not any(value is not None for point in points for value in point[1:4]):
        return None
    return charts.Chart(
        points,
        question.unit,
        question.noun,
        axis="linear" if question.alarms else "log",
        line="Recent average"
        if question.alarms
        else "Estimate"
        if question.has_interval
        else "Lift in the mean",
        band="Interval: where the true value can still be" if question.has_interval else None,
        # A test that only rejects has its limit on something else than the line.
        limits=[] if question.description.only_rejects else charts.limits_of(question, result.component),
        marks=[
            charts.Mark(each.n, decision_badge(question, each))
            for each in decisions
            if result.trustworthy or each.trustworthy
        ],
        spans=charts.spans_of(entry.incidents()),
        muted=not result.trustworthy,
    )


def _method(question: Question) -> Iterator[str]:
    monitor = question.monitor
    yield f"It measures the {definition(question).removeprefix(f'{monitor.name}: ')}."
    if monitor.source:
        yield meaning(monitor.source)
    yield f"Method: {promise(question)}."
    if question.has_interval and isinstance(monitor.method, ConfidenceSequence):
        several = question.compares or len(question.declared) > 1
        what = "each of this key's intervals holds its" if several else "the interval holds the"
        yield (
            f"{confidence(monitor.method.alpha)} confidence is the chance that {what} true value at every "
            "look. So you may look as often as you like, and stop at the first verdict."
        )
