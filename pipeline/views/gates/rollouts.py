"""Keeping a rollout from being promoted on evidence from before it began.

A key's evidence only adds up, so it must be empty when the rollout begins. That moment is the first request
that names the rollout. What the key held then is noted for good, since later nobody could tell.
"""

import threading

import msgspec

from stopwise.pipeline.broker import KafkaFailure
from stopwise.pipeline.views.board.board import Board, Panel
from stopwise.pipeline.views.board.keys import Entry
from stopwise.pipeline.views.gates.judge import Answer, Check, Gate, judge, lag
from stopwise.pipeline.views.gates.request import InvalidRequest, Rollout


class Evidence(msgspec.Struct, frozen=True):
    """One key of one monitor, from one fresh start to the next."""

    monitor: str
    revision: int
    key: tuple[str, ...]
    resets: int


class Start(msgspec.Struct):
    """How some evidence stood when a rollout first asked about it. A stored format: only add fields."""

    rollout: Rollout
    evidence: Evidence
    time: float
    used: bool  # whether it held anything already


class Starts:
    """The starts of rollouts, in memory. A subclass shares them among processes."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._forget()

    def _forget(self) -> None:
        self._by_name: dict[str, list[Start]] = {}  # of the latest rollout of each name
        self._latest: dict[Evidence, Start] = {}

    def settle(self, now: Start, lifetime: float | None) -> bool:
        """Whether the evidence is from before the rollout. `now` is stored if this is its first request.

        `lifetime` is how long an idle key lasts.
        """
        with self._lock:
            self._catch_up()
            if not self._first(now):
                # An earlier rollout's events count even if the workers have yet to read them.
                earlier = self._latest.get(now.evidence)
                taken = earlier is not None and (lifetime is None or now.time - earlier.time < lifetime)
                self._store(msgspec.structs.replace(now, used=now.used or taken))
            first = self._first(now) or now
            return first.used and first.evidence == now.evidence

    def _first(self, like: Start) -> Start | None:
        """Where two processes have each noted the start, both go by the one that was stored first."""
        sought = like.rollout, like.evidence.monitor, like.evidence.key
        own = self._by_name.get(like.rollout.name, [])
        return next((s for s in own if (s.rollout, s.evidence.monitor, s.evidence.key) == sought), None)

    def _add(self, start: Start) -> None:
        # A checksum comes back when a change is reverted, and that is a new rollout.
        own = [each for each in self._by_name.get(start.rollout.name, []) if each.rollout == start.rollout]
        self._by_name[start.rollout.name] = [*own, start]
        self._latest[start.evidence] = start

    def _catch_up(self) -> None:
        """Add what others have stored."""

    def _store(self, start: Start) -> None:
        self._add(start)


def judge_rollout(board: Board, gate: Gate, starts: Starts, now: float, starting: bool = False) -> Answer:
    """The gate's answer. If `starting`, the question is only whether the rollout may begin."""
    if starting and not gate.rollout:
        raise InvalidRequest("to start a rollout, name it with `rollout`; Flagger names it from version 1.34")
    with board.lock:
        answer = judge(board, gate, now)
        if not gate.rollout or answer.verdict == "rollback" or lag(board, now):
            return answer
        panels = [board.panels[name] for name in gate.keys if board.panels[name].question.can_clear]
        present = {panel: _as_it_stands(panel, gate, gate.rollout, now) for panel in panels}
    try:
        reused = [p for p in panels if starts.settle(present[p], p.question.monitor.expire_after)]
    except KafkaFailure as error:
        return Answer("continue", f"The start of this rollout cannot be looked up: {error}", answer.checks)
    if starting:  # a second attempt must not go on from the first one's evidence either
        reused = [panel for panel in panels if panel in reused or present[panel].used]
    if not reused:
        return Answer("promote", "The rollout may begin: its keys are new.") if starting else answer
    checks = [Check(panel.question.monitor.name, None, "continue", _advice(panel)) for panel in reused]
    reason = f"{checks[0].monitor}: {checks[0].reason}"
    return Answer("rollback", reason) if starting else Answer("continue", reason, checks + answer.checks)


def _as_it_stands(panel: Panel, gate: Gate, rollout: Rollout, now: float) -> Start:
    monitor = panel.question.monitor
    entry = panel.entries.get(key := gate.keys[monitor.name])
    evidence = Evidence(monitor.name, monitor.revision, key, entry.resets if entry else 0)
    return Start(rollout, evidence, now, used=entry is not None and _has_evidence(entry))


def _has_evidence(entry: Entry) -> bool:
    """The control's own events do not count: it runs before the rollout does."""
    results = [series.latest.result for series in entry.series.values() if not series.over]
    if any(result.open for result in results):
        return True
    if not entry.question.compares:
        return any(result.n for result in results)
    return any(result.arms[result.component].n for result in results if result.component in result.arms)


def _advice(panel: Panel) -> str:
    source = panel.question.monitor.source
    reset = "" if source and source.is_units else ", or start this one afresh with `stopwise reset`"
    return (
        "This key was in use before the rollout began, so its evidence may be of another release. "
        f"Give each rollout a key of its own{reset}."
    )
