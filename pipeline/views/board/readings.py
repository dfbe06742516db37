"""A key of the board as the verdict on a release needs it: with its warnings, its decisions and its age."""

import math

from stopwise.pipeline.views.board.board import Board
from stopwise.pipeline.views.board.keys import Entry, Series
from stopwise.pipeline.views.verdicts.release import Reading
from stopwise.pipeline.views.wording.numbers import duration
from stopwise.pipeline.views.wording.question import Question, Result
from stopwise.pipeline.views.wording.warnings import arm_sizes, codes_of, in_order


def readings(entry: Entry, now: float | None = None, max_age: float = math.inf) -> list[Reading]:
    """One for each component. Without `now` nothing is stale, as in a report on files."""
    question, results = entry.question, [series.latest.result for series in entry.series.values()]
    mismatch = entry.mismatch if entry.newly_broken else None
    arms = arm_sizes([*results, mismatch.result] if mismatch else results)
    return [
        Reading(
            question,
            series.latest.raw,
            in_order([*codes_of(question, result), *(["broken_split"] if mismatch else [])]),
            arms,
            [each.result for each in series.current_decisions(question.alarms)],
            recent_alarm=None if now is None else _recent_alarm(question, series, now - max_age),
            stale=None if now is None else _stale(question, series, max_age, now),
            expired=series.over,
        )
        for series, result in zip(entry.series.values(), results, strict=True)
    ]


def stale(board: Board, entry: Entry, now: float, max_age: float) -> str | None:
    """Why a gate would not promote on this key for its age. A table's wait for late events is not counted."""
    question = entry.question
    if delayed := board.delays.stale(question.monitor):
        return f"The data is stale. {delayed}"
    max_age += board.delays.lateness(question.monitor)
    return next(filter(None, (_stale(question, each, max_age, now) for each in entry.series.values())), None)


def _recent_alarm(question: Question, series: Series, since: float) -> Result | None:
    """An incident may open and close between two questions to a gate."""
    decisions = series.current_decisions(recurring=True) if question.alarms else []
    alarms = [each for each in decisions if each.type == "rejection"]
    return alarms[-1].result if alarms and alarms[-1].happened >= since else None


def _stale(question: Question, series: Series, max_age: float, now: float) -> str | None:
    result = series.latest.result
    if not series.update and not result.time:  # a decision does not say how old its events are
        return "Its first update has not arrived yet."
    times = {question.noun: series.last_event}
    for name, time in reversed(series.last_events_by_arm().items()):
        times[f"{question.noun} of {name}"] = time
    if result.exposed_at:
        times["exposure"] = result.exposed_at.timestamp()
    for name, arm in result.arms.items():
        if arm.exposed_at:
            times[f"exposure of {name}"] = arm.exposed_at.timestamp()
    oldest = min(times, key=times.__getitem__)
    if now - times[oldest] <= max_age:
        return None
    return f"The data is stale: the latest {oldest} is {duration(now - times[oldest])} old."
