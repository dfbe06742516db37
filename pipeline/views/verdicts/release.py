"""Whether a release may go on: by one result of a monitor, and by a whole `[guardrails]` group."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Literal, NamedTuple

import msgspec

from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.views.wording.numbers import count, listed, moment
from stopwise.pipeline.views.wording.question import Question, Result, decode_result
from stopwise.pipeline.views.wording.results import headline, label, standing
from stopwise.pipeline.views.wording.warnings import doubts_the_past, explain, overriding, title

Verdict = Literal["promote", "rollback", "continue"]
Part = tuple[tuple[str, str], ...]  # some of a key's fields, with their values

LABELS = {"rollback": "Roll back", "continue": "Wait", "promote": "Promote"}  # the most urgent first
ONLY_OBJECTIONS = "These monitors can only object. Add one that can clear the release."
_FALSE_REJECTIONS = {"moving_shares", "not_independent"}  # warnings under which an equal release is rejected
_DECISIONS = {"rejected": "rejection", "cleared": "cleared", "undecided": "leader"}
_NO_TIME = datetime.max.replace(tzinfo=UTC)


class Reading(NamedTuple):
    """All that is known of one component of one key."""

    question: Question
    record: bytes  # the latest
    warnings: list[str]
    arms: Mapping[str, int]  # the sizes of all the key's arms
    decisions: Sequence[Result] = ()  # oldest first
    recent_alarm: Result | None = None  # it counts even if the incident has ended
    stale: str | None = None  # why the result is too old to promote on
    expired: bool = False


class Finding(msgspec.Struct, kw_only=True):
    """`verdict` is None for a monitor that can only object, and does not."""

    monitor: str
    key: dict[str, str] = {}
    component: str | None = None
    verdict: Verdict | None = "continue"
    label: str = "Waiting"
    reason: str
    broke: bool = False  # whether it has been shown past its limit, even if a warning has come since
    decided_at: datetime | None = None
    n: int | None = None  # at that decision


class Release(msgspec.Struct):
    group: str
    key: dict[str, str]
    verdict: Verdict
    label: str
    headline: str
    findings: list[Finding]  # what broke comes first, in the order in which it did


def finding(reading: Reading) -> Finding:
    question, result = reading.question, decode_result(reading.record)
    found = Finding(monitor=result.monitor, key=result.key, component=result.component, reason="")
    if reading.expired:
        found.label = "Expired"
        found.reason = "This key has expired, or its latest record is of another revision."
        return found
    decision = next((d for d in reversed(reading.decisions) if d.type == _DECISIONS[result.status]), None)
    found.verdict, reason = _judge(reading, result, decision)
    warned = [_seen(reading, result, code) for code in reading.warnings if code != "moved_back"]
    grave = overriding(question, reading.warnings, result.status)
    found.label = title(grave) if grave else label(question, result.status, result)
    if result.status != "rejected" and reading.recent_alarm and found.verdict == "rollback":
        decision = reading.recent_alarm
    sound = bool(decision and decision.trustworthy) and not doubts_the_past(reading.warnings, result.late)
    if decision and sound and grave and decision.type == "rejection" and "broken_split" in reading.warnings:
        warned.append(f"Before the warning: {headline(question, decision, decision)}")
    found.reason = " ".join(filter(None, [*warned, reason]))
    found.broke = found.verdict == "rollback" or (sound and result.status == "rejected")
    if decision and (sound or found.verdict == "rollback") and found.broke == (decision.type == "rejection"):
        found.decided_at, found.n = decision.time, decision.n
    return found


def _seen(reading: Reading, result: Result, code: str) -> str:
    return explain(reading.question, code, result, reading.arms)[0]


def _judge(reading: Reading, result: Result, decision: Result | None) -> tuple[Verdict | None, str]:
    question, codes = reading.question, reading.warnings
    said = headline(question, result, decision)
    if _FALSE_REJECTIONS.isdisjoint(codes) and (harm := _harm(reading, result, said)):
        return "rollback", harm
    if not result.trustworthy or overriding(question, codes, result.status) not in (None, "moved_back"):
        return "continue", ""
    if not result.n:
        return "continue", said
    if reading.stale:
        return "continue", reading.stale
    if not question.can_clear or result.component in question.free:
        return None, said
    if result.status != "cleared":
        return "continue", f"{said} {standing(question, result)}"
    if "moved_back" in codes:
        return "continue", f"{_seen(reading, result, 'moved_back')} {standing(question, result)}"
    return "promote", said


def _harm(reading: Reading, result: Result, said: str) -> str | None:
    """What shows the release to be harmful. Lost events are no excuse: a crash can be their cause."""
    question = reading.question
    if "broken_split" in reading.warnings:
        record = msgspec.json.decode(reading.record)
        if result.component is not None and question.monitor.method.rejected_without_split(record):
            return f"Even so, the arms' own figures show {result.component} to be past the limit."
    elif result.status == "rejected":
        return said
    return headline(question, alarm, alarm) if (alarm := reading.recent_alarm) else None


def findings(question: Question, readings: Sequence[Reading]) -> list[Finding]:
    """Of one key. An arm that is declared and has no result yet holds the others back."""
    found, name = list(map(finding, readings)), question.monitor.name
    missing = [each for each in question.declared if each not in {own.component for own in found}]
    key = found[0].key if found else {}
    waiting = [
        Finding(monitor=name, key=key, component=each, reason=f"{each} has no result yet.")
        for each in missing
    ]
    return waiting + found


def combined(verdicts: Iterable[Verdict | None]) -> Verdict:
    """Any harm rolls back. A promotion needs something cleared, and nothing still open."""
    found = set(verdicts)
    return "rollback" if "rollback" in found else "promote" if found - {None} == {"promote"} else "continue"


def release_key(monitors: Iterable[Monitor]) -> tuple[str, ...]:
    """The fields that name a release: the longest of the monitors' keys."""
    return max((monitor.key for monitor in monitors), key=len, default=())


def part_of(key: Mapping[str, str], paths: Iterable[str]) -> Part:
    """The fields of a key that are among `paths`."""
    return tuple((path, key[path]) for path in paths if path in key)


def releases(group: str, monitors: Sequence[Monitor], readings: Iterable[Reading]) -> list[Release]:
    """The group's verdict on each release that the readings are of, the most urgent first.

    A monitor with a shorter key counts for every release that agrees with it, as it does at a gate.
    """
    by_key: dict[tuple[str, tuple[str, ...]], list[Reading]] = defaultdict(list)
    for reading in readings:
        result = decode_result(reading.record)
        by_key[result.monitor, tuple(result.key.values())].append(reading)
    paths = release_key(monitors)
    by_part: dict[Part, list[Finding]] = defaultdict(list)
    for own in by_key.values():
        found = findings(own[0].question, own)
        by_part[part_of(found[0].key, paths)] += found
    shapes = dict.fromkeys(tuple(path for path in paths if path in monitor.key) for monitor in monitors)
    judged = []
    covered: set[Part] = set()
    for part in sorted(by_part, key=len, reverse=True):
        if part not in covered:
            matching = dict.fromkeys(part_of(dict(part), shape) for shape in shapes)
            covered.update(matching)
            found = [each for match in matching for each in by_part.get(match, ())]
            judged.append(_release(group, dict(part), monitors, found))
    return sorted(judged, key=lambda each: (list(LABELS).index(each.verdict), list(each.key.values())))


def _release(group: str, key: dict[str, str], monitors: Sequence[Monitor], found: list[Finding]) -> Release:
    names, seen = [monitor.name for monitor in monitors], {each.monitor for each in found}
    found += [Finding(monitor=name, reason="It has no result yet.") for name in names if name not in seen]
    found.sort(key=lambda each: names.index(each.monitor))
    found.sort(key=lambda each: (0, each.decided_at or _NO_TIME, each.n or 0) if each.broke else (1,))
    verdict = combined(each.verdict for each in found)
    nouns = {monitor.name: Question(monitor).noun for monitor in monitors}
    return Release(group, key, verdict, LABELS[verdict], _headline(verdict, found, nouns), found)


def _headline(verdict: Verdict, found: list[Finding], nouns: Mapping[str, str]) -> str:
    if verdict == "promote":
        cleared = _names(each for each in found if each.verdict)
        limits = "is within its limit" if len(cleared) == 1 else "are within their limits"
        return f"{listed(cleared)} {limits}."
    broken = [each for each in found if each.broke]
    breaks = ""
    if broken:
        first, others = broken[0], _names(broken)[1:]
        when = f", after {count(first.n, nouns[first.monitor])}" if first.n else ""
        when = f", on {moment(first.decided_at)}" if first.decided_at else when
        # Without event time, the counts of different monitors do not say which came first.
        ordered = bool(others and first.decided_at)
        breaks = f"{first.monitor} broke its limit{' first' * ordered}{when}."
        breaks += f" {'Then' if ordered else 'So did'} {listed(others)}{' did' * ordered}." if others else ""
    if verdict == "rollback":
        return breaks
    waiting: dict[str, list[Finding]] = defaultdict(list)
    for each in found:
        if each.verdict == "continue":
            waiting["not fresh" if each.label == "Cleared" else each.label.lower()].append(each)
    if not waiting:
        return ONLY_OBJECTIONS
    text = "; ".join(f"{listed(_names(own))} ({state})" for state, own in waiting.items())
    return f"Not shown safe so far: {text}." + (f" Before the warning, {breaks}" if breaks else "")


def _names(found: Iterable[Finding]) -> list[str]:
    return list(dict.fromkeys(each.monitor for each in found))
