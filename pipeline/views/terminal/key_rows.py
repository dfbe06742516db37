"""One key's rows in the summary."""

from collections.abc import Iterator
from datetime import datetime

from stopwise.pipeline.stages.records import Record, encode
from stopwise.pipeline.views import across
from stopwise.pipeline.views.observer import LastDecision
from stopwise.pipeline.views.terminal.table import Row
from stopwise.pipeline.views.terminal.text import ascii_signs, safe, shorten
from stopwise.pipeline.views.wording import results as wording
from stopwise.pipeline.views.wording.numbers import count, moment, three_figures
from stopwise.pipeline.views.wording.question import Question, Result, decode_result
from stopwise.pipeline.views.wording.warnings import codes_of, doubts_the_past, overriding, title

_MOST_COMPONENTS = 12
_MISMATCH = "sample_ratio_mismatch"
_STATUSES = {"rejection": "rejected", "cleared": "cleared"}


def head(question: Question, results: list[Result]) -> Row:
    names, numbers = list(question.monitor.key), ["n" if question.noun == "event" else f"{question.noun}s"]
    if question.compares:
        names.append("arm")
        quantiles = any(arm.quantile is not None for result in results for arm in result.arms.values())
        numbers += ["quantile" if quantiles else "mean", "lift" if question.relative else "difference"]
    else:
        names += ["component"] if any(result.component is not None for result in results) else []
        numbers.append("average" if question.alarms else "estimate")
    return Row(safe(" / ".join(names)), numbers, "interval" if question.has_interval else "", "status")


def word(question: Question, decision: LastDecision) -> str:
    """The same as on the page."""
    if decision.type == _MISMATCH:
        return "broken split"
    status = _STATUSES.get(decision.type)
    return wording.label(question, status, None).lower() if status else decision.type.replace("_", " ")


def key_name(result: Result, component: str | None = None) -> str:
    parts = [*result.key.values(), *([] if component is None else [component])]
    return " / ".join(shorten(safe(part), 70) if part else '""' for part in parts) or "all"


def rows_of(
    question: Question, updates: list[Record], decisions: list[LastDecision], holds_up: bool | None = None
) -> list[Row]:
    """One for each component, after one for any control."""
    decided = {decision.component for decision in decisions}
    shown = sorted(updates, key=lambda record: record["component"] not in decided)[:_MOST_COMPONENTS]
    raws = list(map(encode, shown))
    results = list(map(decode_result, raws))
    first, rows = results[0], []
    if question.compares and (control := question.description.control) in first.arms:
        rows.append(Row(key_name(first, control), [*_arm(question, first, control), ""]))
    remarks = list(map(question.notes, raws))
    common = [note for note in remarks[0] if len(shown) > 1 and all(note in own for own in remarks)]
    for result, own in zip(results, remarks, strict=True):
        row = _row(question, result, [each for each in decisions if each.component == result.component])
        rows.append(row._replace(notes=(*row.notes, *(note for note in own if note not in common))))
    components = {record["component"] for record in updates}
    notes = [_said(question, each) for each in decisions if each.component not in components]
    notes += common
    if holds_up is not None:
        notes.append(across.note(holds_up))
    if tallies := [(name, number) for name, number in wording.tallies(first) if number or name == "labelled"]:
        notes.append(", ".join(_tally(name, number) for name, number in tallies))
    if len(rows) == 1:
        return [rows[0]._replace(notes=(*rows[0].notes, *notes))]
    whole = key_name(first) + (" / all" if first.key else "") + (" arms" if question.compares else "")
    more = [f"and {count(len(updates) - len(shown), 'more component')}"] if len(updates) > len(shown) else []
    return [*rows[:-1], rows[-1]._replace(closing=(*more, *(f"{whole}: {note}" for note in notes)))]


def _tally(name: str, number: int) -> str:
    if name == "resets":
        return count(number, "reset")
    if name == "lost in all":
        return f"{count(number, 'event')} {name}"
    if name.endswith(" units"):
        return f"{count(number, 'unit')} {name.removesuffix(' units')}"
    return f"{count(number, 'value')} {name}"


def _arm(question: Question, result: Result, name: str | None) -> list[str]:
    if (arm := result.arms.get(name or "")) is None:
        return [f"{result.n:,}", "-"]
    return [f"{arm.n:,}", ascii_signs(wording.arm_figure(question, result, arm))]


def _row(question: Question, result: Result, decisions: list[LastDecision]) -> Row:
    codes = codes_of(question, result)
    grave = overriding(question, codes, result.status)
    earlier = "" if result.trustworthy or question.alarms else "before the warning: "
    if earlier:
        doubted = doubts_the_past(codes, result.late)
        decisions = [each for each in decisions if each.type == _MISMATCH or not (doubted or each.withheld)]
    estimate, lower, upper = wording.figures(question, result)
    sizes = _arm(question, result, result.component) if question.compares else [f"{result.n:,}"]
    interval = wording.span(lower, upper) if result.trustworthy and result.n else "-"
    current = [each for each in decisions if _STATUSES.get(each.type) == result.status and not grave]
    notes = [
        earlier * (not each.withheld) + _said(question, each) for each in decisions if each not in current
    ]
    notes += _notes(question, result, decisions)
    notes += [f"warning: {title(code).lower()}" for code in codes if code != grave]
    return Row(
        key_name(result, result.component),
        [*sizes, ascii_signs(estimate)],
        ascii_signs(interval) if question.has_interval else "",
        (title(grave) if grave else wording.label(question, result.status, result)).lower(),
        _when(question, current[-1]) if current else "",
        tuple(map(ascii_signs, notes)),
        _time(current[-1]) if current and current[-1].time else "",
    )


def _notes(question: Question, result: Result, decisions: list[LastDecision]) -> Iterator[str]:
    if not result.n and result.open:
        yield wording.waiting(question, result)
    starts = [datetime.fromisoformat(each.began) for each in decisions if each.began]
    yield from (f"the incident began about {moment(at)}" for at in starts if at != result.change_began_at)
    if result.change_began:
        what = "latest change" if starts and result.status == "rejected" else wording.latest_change(result)
        what = "incident" if result.change_began_at in starts else what
        yield f"the {what} began {wording.began(question, result)}; the average is since then"
    if not (result.trustworthy and question.has_interval):
        return
    if question.relative and result.estimate is not None:
        yield f"difference {wording.difference(question, result)}"
    elif result.lift is not None:
        yield f"lift {wording.lift(result)}"
    holds = question.beyond(result) if result.status == "rejected" else question.safe(result)
    for then in decisions:
        if (
            not holds
            and _STATUSES.get(then.type) == result.status
            and (then.lower, then.upper) != (None, None)
        ):
            _, *ends = three_figures(
                None, then.lower, then.upper, question.unit, question.limits(result.component)
            )
            yield f"at that decision the interval was {wording.span(*ends)}"


def _time(decision: LastDecision) -> str:
    return moment(datetime.fromisoformat(decision.time or ""))


def _said(question: Question, decision: LastDecision) -> str:
    return (
        word(question, decision)
        + _when(question, decision)
        + (f", on {_time(decision)}" if decision.time else "")
    )


def _when(question: Question, decision: LastDecision) -> str:
    side = f" {decision.direction}" if decision.direction and decision.type != "cleared" else ""
    if side and question.any_difference:
        side = " (higher)" if decision.direction == "above" else " (lower)"
    again = f" ({decision.times:,} times in all)" if decision.times > 1 else ""
    return f"{side} at n={decision.n:,}{again}"
