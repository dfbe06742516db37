"""Whether a release may go on. Anything short of fresh proof that it is safe is not a promotion."""

import unicodedata
from typing import NamedTuple

import msgspec

from stopwise.pipeline.config.durations import parse_duration
from stopwise.pipeline.stages.keys import LONGEST_KEY
from stopwise.pipeline.views.board.board import Board, Panel
from stopwise.pipeline.views.board.readings import readings
from stopwise.pipeline.views.gates.experiment import EXPERIMENT_MAX_AGE, Asked, rule
from stopwise.pipeline.views.gates.request import (
    Groups,
    InvalidRequest,
    Rollout,
    find_monitors,
    keys_of,
    parse_key,
)
from stopwise.pipeline.views.verdicts.release import ONLY_OBJECTIONS, Verdict, findings
from stopwise.pipeline.views.wording.numbers import duration
from stopwise.pipeline.views.wording.warnings import arm_sizes, explain

MAX_AGE = "5m"
_PARAMETERS = ("monitor", "key.FIELD", "experiment", "arm", "max_age", "rollout")
LONGEST_LAG = 15.0  # seconds by which the board may be behind Kafka and still promote


class Check(msgspec.Struct):
    """`verdict` is None for a monitor that can only object, and does not."""

    monitor: str
    component: str | None
    verdict: Verdict | None
    reason: str


class Answer(msgspec.Struct):
    verdict: Verdict
    reason: str
    checks: list[Check] = []
    arm: str | None = None  # the experiment's arm that is promoted or rolled back
    final: bool = False  # whether it is a `continue` that no waiting can turn into a promotion


class Gate(NamedTuple):
    keys: dict[str, tuple[str, ...]]  # by monitor
    max_age: float
    rollout: Rollout | None
    experiment: Asked | None = None


def parse_gate(board: Board, parameters: list[tuple[str, str]], groups: Groups | None = None) -> Gate:
    """From `monitor` (repeated, or a list with commas), `key.FIELD`, and the rest of _PARAMETERS."""
    fields, given = parse_key(parameters, _PARAMETERS), dict(parameters)
    named = [value for name, value in parameters if name == "monitor"]
    asked = _parse_experiment(parameters)
    monitors = find_monitors(board.monitors, named, groups) if named or not asked else []
    for question in (board.panels[monitor.name].question for monitor in monitors):
        if not question.limited:
            raise InvalidRequest(
                f"monitor {question.monitor.name!r} has no limit, so it never decides; "
                "give it reject_above or reject_below"
            )
        if question.any_difference:
            raise InvalidRequest(
                f"monitor {question.monitor.name!r} rejects any difference, so it would roll back an "
                "improvement and never promote; give it one limit on the harmful side, such as "
                "reject_below = -0.01"
            )
    rollout = Rollout(given["rollout"]) if "rollout" in given else None
    return Gate(keys_of(monitors, fields), _parse_age(given.get("max_age", MAX_AGE)), rollout, asked)


def _parse_experiment(parameters: list[tuple[str, str]]) -> Asked | None:
    given = {name: unicodedata.normalize("NFC", value) for name, value in parameters}  # as events are read
    for name in ("experiment", "arm"):
        if len({value for own, value in parameters if own == name}) > 1:
            raise InvalidRequest(f"a gate takes one {name}; ask once for each")
    if "experiment" not in given:
        if "arm" in given:
            raise InvalidRequest("an arm needs its experiment")
        return None
    if not 0 < len(given["experiment"]) <= LONGEST_KEY:
        raise InvalidRequest(f"an experiment's name needs 1 to {LONGEST_KEY:,} characters")
    max_age = _parse_age(given.get("max_age", EXPERIMENT_MAX_AGE))
    return Asked(given["experiment"], given.get("arm"), max_age)


def _parse_age(given: str) -> float:
    try:
        return parse_duration(given)
    except ValueError as error:
        raise InvalidRequest(f"max_age: {str(error)[:200]}") from None


def lag(board: Board, now: float) -> str | None:
    """Why the board may be missing records, or None if it is up to date."""
    if board.complete_at is not None and now - board.complete_at <= LONGEST_LAG:
        return None
    if board.complete_at is None:
        return board.problem or "The output topics are still being read."
    behind = f"The results are {duration(now - board.complete_at)} behind Kafka."
    return f"{behind} {board.problem}" if board.problem else behind


def judge(board: Board, gate: Gate, now: float) -> Answer:
    behind = lag(board, now)
    if behind and board.complete_at is None:  # a rejection read so far may be of a key that has since expired
        return Answer("continue", behind)
    checks = [
        check for name, key in gate.keys.items() for check in _fresh_checks(board, name, key, gate, now)
    ]
    if not gate.experiment:
        return _answer(checks, behind)
    ruling = rule(board, gate.experiment, now)
    answer = _answer(
        [Check(gate.experiment.experiment, ruling.arm, ruling.verdict, ruling.reason), *checks], behind
    )
    if answer.verdict == ruling.verdict:
        answer.arm, answer.final = ruling.arm, ruling.final and not behind
    return answer


def _answer(checks: list[Check], behind: str | None) -> Answer:
    for verdict in ("rollback", "continue"):
        if found := [check for check in checks if check.verdict == verdict]:
            reason = f"{found[0].monitor}: {found[0].reason}"
            return Answer(verdict, behind if behind and verdict == "continue" else reason, checks)
    if behind:
        return Answer("continue", behind, checks)
    if cleared := [f"{check.monitor}: {check.reason}" for check in checks if check.verdict]:
        return Answer("promote", " ".join(cleared[:5]), checks)
    return Answer("continue", ONLY_OBJECTIONS, checks)


def _fresh_checks(board: Board, name: str, key: tuple[str, ...], gate: Gate, now: float) -> list[Check]:
    """Age is measured net of the time for which a table waits for late events."""
    panel = board.panels[name]
    max_age = gate.max_age + board.delays.lateness(panel.question.monitor)
    checks = _checks(panel, key, max_age, now)
    if stale := board.delays.stale(panel.question.monitor):
        checks.insert(0, Check(name, None, "continue", f"The data is stale. {stale}"))
    return checks


def _checks(panel: Panel, key: tuple[str, ...], max_age: float, now: float) -> list[Check]:
    question, entry = panel.question, panel.entries.get(key)
    name = question.monitor.name
    if not entry or not entry.series:
        reason = (
            f"No event with this key has been seen{' since its reset' if entry and entry.resets else ''}."
        )
        if entry and entry.mismatch:
            result = entry.mismatch.result
            reason, _ = explain(question, "broken_split", result, arm_sizes([result]))
        elif panel.other_revision is not None:
            ours = question.monitor.revision
            reason += f" There are records of revision {panel.other_revision}, where {ours} is configured."
        return [Check(name, None, "continue", reason)]
    found = findings(question, readings(entry, now, max_age))
    return [Check(name, each.component, each.verdict, each.reason) for each in found]
