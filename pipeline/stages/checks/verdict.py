"""What fold keeps of each key to check its verdict, and the warnings that follow."""

from collections.abc import Collection, Sequence
from typing import Any

import msgspec
import numpy as np

from stopwise.operators import ConfidenceSequence, Decision
from stopwise.operators.core import Direction, Ints, State, Table
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.columns.column import Mask
from stopwise.pipeline.config.monitor import DEFAULT_MAX_REFUSED, Monitor
from stopwise.pipeline.stages import tallies
from stopwise.pipeline.stages.checks import hidden, warnings
from stopwise.pipeline.stages.checks.blanks import Excess, by_field
from stopwise.pipeline.stages.checks.blanks_by_arm import BlanksByArm
from stopwise.pipeline.stages.checks.blocks import Blocks, Pair
from stopwise.pipeline.stages.checks.bursts import Bursts
from stopwise.pipeline.stages.checks.extremes import Extremes
from stopwise.pipeline.stages.checks.gap import Claim, Gap
from stopwise.pipeline.stages.checks.grouping import Grouping
from stopwise.pipeline.stages.checks.losses import Losses, Lost
from stopwise.pipeline.stages.checks.unpooled import within_blocks
from stopwise.pipeline.stages.checks.watcher import Watcher
from stopwise.pipeline.stages.records import Record

_NO_LOSSES = Losses()
_LIMITS = ("reject_above", "reject_below", "reference")


class _Decided(msgspec.Struct, array_like=True):
    """What the method does not remember of a component's latest decision."""

    direction: Direction | None
    doubts: list[str]  # the flaws that could have made it
    n: int = 0


class Findings(msgspec.Struct, omit_defaults=True):
    """Most keys have none."""

    losses: Losses | None = None
    decided: dict[str, _Decided] = {}  # by component, or "" for the only one
    repeated: str | None = None  # the field whose values repeat and keep their arm
    grouping: Grouping | None = None

    @property
    def serious(self) -> bool:
        """Whether they can give a warning to a key whose counts show no flaw."""
        lost = self.losses and (self.losses.arms or self.losses.strays.events)
        return bool(
            lost or self.repeated or self.grouping or any(each.doubts for each in self.decided.values())
        )


class Checks:
    """For one monitor. Its calls take the rows of the monitor's table, which has room for `arms` arms."""

    def __init__(self, monitor: Monitor, table: Table, arms: int) -> None:
        self.monitor, self._table = monitor, table
        self._ranked = monitor.method.describe().ranked
        self._has_limits = any(monitor.table.get(name) is not None for name in _LIMITS)
        self._alarms = monitor.method.describe().false_alarm_every is not None
        self.bursts = Bursts(monitor) if Bursts.suits(monitor) else None
        self.blocks = Blocks(monitor, arms) if Blocks.suits(monitor) else None
        self.extremes = Extremes(monitor) if Extremes.suits(monitor) else None
        self.blanks = BlanksByArm(monitor, arms) if BlanksByArm.suits(monitor) else None
        named = {
            "bursts": self.bursts,
            "blocks": self.blocks,
            "extremes": self.extremes,
            "blanks": self.blanks,
        }
        self.watchers: dict[str, Watcher] = {name: each for name, each in named.items() if each}
        self._findings: dict[int, Findings] = {}

    def cover(self, count: int) -> None:
        for watcher in self.watchers.values():
            watcher.cover(count)

    def findings(self, row: int) -> Findings:
        if row not in self._findings:
            self._findings[row] = Findings()
        return self._findings[row]

    def losses(self, row: int) -> Losses:
        findings = self.findings(row)
        findings.losses = findings.losses or Losses()
        return findings.losses

    def review(
        self,
        record: Record,
        row: int,
        tally: Sequence[int],
        decision: Decision | None = None,
        state: State | None = None,
    ) -> None:
        """Add the warnings to an update. That of a `decision` comes with the state of its moment."""
        findings = self._findings.get(row)
        found: dict[str, Record | None] = {}  # by code, the fields that go with it
        losses, blanks = findings.losses if findings else None, self._excess_blanks(record, row, decision)
        for each in blanks:
            losses = (losses or _NO_LOSSES).plus(each.arm, each.events, each.weight)
        if findings or blanks or record["refused"] or any(warnings.doubtful_tallies(tally)):
            found |= self._from_counts(record, tally, losses)
        if findings and findings.repeated and not self.monitor.independent:
            found["not_independent"] = {"repeated": findings.repeated}
        grouping = None if self.monitor.independent or not findings else findings.grouping
        if grouping and not self._has_limits:  # its interval is all that it gives, and that is too narrow
            found["not_independent"] = _grouping_fields(grouping, record)
        if self.bursts and (factor := self.bursts.factor(row)):
            found["not_independent"] = {"bursts": factor}
        if self._may_doubt(record, bool(findings or blanks), decision):
            own = state or self._table.state(row)
            doubts = self._review_verdict(record, row, tally, losses or _NO_LOSSES, decision, own)
            found |= {code: fields for code, fields in doubts.items() if fields is not None}
        if (findings or record["refused"]) and (self._alarms or record.get("leads")):
            found |= self._from_hidden(record, row, tally, state)
        if blanks:
            record["blanks"] = by_field(blanks)
        if found or record["warnings"]:
            for fields in found.values():
                record |= fields or {}
            codes = [code for code, fields in found.items() if fields is not None]
            record["warnings"] = list(dict.fromkeys([*codes, *record["warnings"]]))
            withholding = warnings.withholding(self.monitor, record["status"])
            record["trustworthy"] = withholding.isdisjoint(record["warnings"])

    def _excess_blanks(self, record: Record, row: int, decision: Decision | None) -> list[Excess]:
        if not self.blanks or record["component"] is None:
            return []
        findings = self._findings.get(row)
        earlier = findings.decided.get(record["component"]) if findings else None
        wary = bool(decision or (earlier and "many_refused" in earlier.doubts))
        return self.blanks.excesses(row, list(record["arms"]), wary)

    def _may_doubt(self, record: Record, flawed: bool, decision: Decision | None) -> bool:
        if self._alarms or (record["component"] is None and self._table.labelled):
            return False
        if record["status"] == "undecided":
            return "moving_shares" in record["warnings"]
        lost = record["refused"] or record.get("absent") or record["clipped"]
        return bool(lost or flawed or self.blocks or decision or record["status"] == "rejected")

    def _from_counts(
        self, record: Record, tally: Sequence[int], losses: Losses | None
    ) -> dict[str, Record | None]:
        monitor, missing = self.monitor, warnings.missing(self.monitor, record["refused"], tally)
        holds = warnings.from_counts(monitor, warnings.size(monitor, record), missing, tally, losses)
        found: dict[str, Record | None] = {code: {} for code, on in holds.items() if on}
        if losses and monitor.compares and record["component"] is not None:
            for name, arm in record["arms"].items():
                if (lost := losses.of(name)).events:
                    arm["lost"] = lost.events
                    if warnings.arm_lost_many(monitor, record, name, lost.weight, tally):
                        found["many_refused"] = {}
        if "many_refused" in found:
            found["many_refused"] = _lost_field(missing, losses or _NO_LOSSES)
        return found

    def _from_hidden(
        self, record: Record, row: int, tally: Sequence[int], state: State | None
    ) -> dict[str, Record | None]:
        """An alarm that has been raised is left alone, since the page must go out."""
        monitor, findings = self.monitor, self._findings.get(row)
        losses = (findings and findings.losses) or _NO_LOSSES
        missing = warnings.missing(monitor, record["refused"], tally)
        unknown, own = _of_unknown_arm(missing, losses), losses.of("")
        lost = Lost(unknown.events + own.events, unknown.weight + own.weight)
        if not (lost.events and _losses_matter(monitor)):
            return {}
        if self._alarms:
            fields = None if record["status"] == "rejected" else hidden.hides_an_alarm(monitor, record, lost)
        else:
            method, state = monitor.method, state or self._table.state(row)
            assert isinstance(method, ConfidenceSequence)
            others = [
                method.estimate_of(state, number)
                for number, name in enumerate(self._table.statuses(row))
                if name not in (record["component"], method.describe().distance)
            ]
            fields = {} if hidden.hides_a_leader(record, others, lost) else None
        return {} if fields is None else {"many_refused": fields | _lost_field(missing, losses)}

    def _review_verdict(
        self,
        record: Record,
        row: int,
        tally: Sequence[int],
        losses: Losses,
        decision: Decision | None,
        state: State,
    ) -> dict[str, Record | None]:
        findings, name = self._findings.get(row), record["component"] or ""
        earlier = findings.decided.get(name) if findings and not decision else None
        component = list(self._table.statuses(row)).index(record["component"])
        direction = decision.direction if decision else earlier.direction if earlier else None
        claims = _claims(record, self.monitor.method.limits(component), direction)

        proven = not decision and not (earlier and "clipping_decides" in earlier.doubts)
        found = self._from_gap(record, row, component, claims, tally, losses, state, earlier, proven)
        pair = self.blocks and self.blocks.read(row, state.labels.index(record["component"]))
        ramps = pair and _ramps(record, pair)
        if (
            pair
            and ramps
            and not (claims and all(pair.supports(c.number, c.side, record["alpha"]) for c in claims))
        ):
            found["moving_shares"] = {}
        if (grouping := findings and findings.grouping) and not self.monitor.independent:
            sound = all(claim.holds(record, grouping.stretch(record["n"])) for claim in claims)
            found["not_independent"] = None if sound else _grouping_fields(grouping, record)
        # A decision that a flaw could have made does not turn sound as the flaw thins out.
        for code in earlier.doubts if earlier and not all(c.holds(record) for c in claims) else ():
            if code != "not_independent":  # which has just been judged by a stricter rule
                found[code] = found.get(code) or {}
        if record["status"] == "rejected" and tally[tallies.TIME] == NEVER and claims:
            found["contradicted"] = {} if self._contradicted(record, row, claims[0]) else None
        if decision and decision.type in ("rejection", "cleared"):
            doubts = [code for code, fields in found.items() if fields is not None]
            if doubts or findings or self.monitor.source or None not in self.monitor.method.limits(component):
                self.findings(row).decided[name] = _Decided(decision.direction, doubts, record["n"])
        if pair and ramps and found.get("moving_shares") is None and "quantile" not in record:
            record |= within_blocks(record, pair, claims)
        return found

    def _contradicted(self, record: Record, row: int, claim: Claim) -> bool:
        """Where the values are plainly sorted, it is enough that the interval has lost its support."""
        if self.bursts and self.bursts.sorted(row):
            return not claim.holds(record)
        return claim._replace(side=-claim.side).holds(record)

    def _from_gap(
        self,
        record: Record,
        row: int,
        component: int,
        claims: list[Claim],
        tally: Sequence[int],
        losses: Losses,
        state: State,
        earlier: _Decided | None,
        proven: bool,
    ) -> dict[str, Record | None]:
        monitor = self.monitor
        missing = warnings.missing(monitor, record["refused"], tally)
        lost = _events_lost(missing, losses)
        if not claims or not (lost or record["clipped"]):
            return {}
        seen = self.extremes.seen(row) if self.extremes else None
        decided_at = earlier.n if earlier and record.get("late") else 0
        gap = Gap(monitor, record, component, state, losses, seen, decided_at)
        unknown, losses_matter = _of_unknown_arm(missing, losses), lost and _losses_matter(monitor)
        found: dict[str, Record | None] = {}
        for claim in claims:
            if record["clipped"] and (fields := gap.clipping_decides(claim, proven)) is not None:
                found["clipping_decides"] = fields
            if losses_matter and (fields := gap.losses_decide(claim, unknown)) is not None:
                found["many_refused"] = fields | _lost_field(missing, losses)
        return found

    def suspects(self, rows: Ints, missing: Any, tally: Any, moved: Any) -> Mask:
        """Which of these keys could have other warnings than their counts show. All are columns."""
        special = [row for row, findings in self._findings.items() if findings.serious]
        special += self.bursts.suspects().tolist() if self.bursts else []
        special += self.blanks.suspects().tolist() if self.blanks else []
        suspects: Mask = np.isin(rows, special) | moved
        # With counts, n is not what the losses are set against. An alarm or a leader needs no decided status.
        if "count" in self.monitor.inputs or self._alarms or self._ranked:
            suspects |= missing > 0
        if self._alarms:
            return suspects
        flawed = (missing > 0) | (tally[tallies.CLIPPED] > 0) | bool(self.blocks)
        suspects |= flawed & self._table.decided(rows)
        for i in np.flatnonzero(~suspects & self._table.rejected(rows) & (tally[tallies.TIME] == NEVER)):
            suspects[i] = not self._still_rejects(int(rows[i]))
        return suspects

    def _still_rejects(self, row: int) -> bool:
        """True rules out a contradiction, and is far quicker to find than an interval."""
        method = self._table.method
        if not isinstance(method, ConfidenceSequence) or len(self._table.statuses(row)) > 1:
            return False
        return None in method.limits(0) and method.key_evidence(self._table.state(row)) > 0

    def compile(self) -> None:
        for watcher in self.watchers.values():
            watcher.compile()

    def rejudge(self, row: int, changed: Collection[str]) -> None:
        """The limits or alpha have changed, which voids the key's decisions."""
        if findings := self._findings.get(row):
            findings.decided.clear()
        if self.blocks and set(changed) != {"alpha"}:
            self.blocks.forget_scores(row)

    def restart(self, row: int) -> None:
        """A key starts afresh. Route would not say again that its ids repeat."""
        old = self.findings(row)
        self.clear(row)
        if old.repeated or old.grouping:
            self._findings[row] = Findings(repeated=old.repeated, grouping=old.grouping)

    def clear(self, row: int) -> None:
        self._findings.pop(row, None)
        for watcher in self.watchers.values():
            watcher.clear(row)

    def dump(self, row: int) -> tuple[Findings | None, dict[str, bytes] | None]:
        watched = {name: data for name, each in self.watchers.items() if (data := each.dump(row))}
        return self._findings.get(row), watched or None

    def load(self, row: int, findings: Findings | None, watched: dict[str, bytes]) -> None:
        """Raises ValueError if it is not what `dump` gave."""
        if findings:
            self._findings[row] = findings
        for name, data in watched.items():
            if name in self.watchers:
                self.watchers[name].load(row, data)


def _events_lost(missing: int, losses: Losses) -> int:
    return missing - losses.known + losses.strays.events + sum(lost.events for lost in losses.arms.values())


def _ramps(record: Record, pair: Pair) -> bool:
    """It takes over the method's own warning, which any change of the shares sets off."""
    moved = "moving_shares" in record["warnings"] or pair.shares_vary()
    record["warnings"] = [code for code in record["warnings"] if code != "moving_shares"]
    return moved and not pair.merely_apart(record["n"])


def _grouping_fields(grouping: Grouping, record: Record) -> Record:
    return {"repeated": grouping.field, "too_narrow": grouping.stretch(record["n"])}


def _of_unknown_arm(missing: int, losses: Losses) -> Lost:
    armless = missing - losses.known
    return Lost(armless + losses.strays.events, armless + losses.strays.weight)


def _losses_matter(monitor: Monitor) -> bool:
    """To raise `max_refused` is to say that they are harmless."""
    return monitor.max_refused <= DEFAULT_MAX_REFUSED


def _lost_field(missing: int, losses: Losses) -> Record:
    """Only where the record's own counts leave some out."""
    return {"lost": lost} if (lost := _events_lost(missing, losses)) > missing else {}


def _claims(record: Record, limits: Sequence[float | None], direction: Direction | None) -> list[Claim]:
    """What the record's status says. `direction` is that of its rejection, if that is known."""
    beyond = [
        Claim(limit, side, number)
        for number, (limit, side) in enumerate(zip(limits, (1, -1), strict=True))
        if limit is not None
    ]
    if record["status"] != "rejected":
        return [claim._replace(side=-claim.side) for claim in beyond if record["status"] == "cleared"]
    if len(beyond) < 2:
        return beyond
    if direction is None:
        estimate = record["lift" if record.get("relative") else "estimate"]
        direction = "below" if estimate < (beyond[0].limit + beyond[1].limit) / 2 else "above"
    return [beyond[direction == "below"]]
