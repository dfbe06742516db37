"""The records of experiments. Their fields are a public contract: see docs/reference/records.md."""

import hashlib
from collections import Counter

from stopwise.pipeline.clock import iso_if_known
from stopwise.pipeline.config.portfolio import EXPERIMENTS
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.definition import Table
from stopwise.pipeline.stages.judge.flaws import CHECKS, losses_of
from stopwise.pipeline.stages.judge.forecast import days_left
from stopwise.pipeline.stages.judge.reasons import reason
from stopwise.pipeline.stages.judge.results import metric_results
from stopwise.pipeline.stages.judge.state import State
from stopwise.pipeline.stages.judge.verdict import closed_units
from stopwise.pipeline.stages.records import Record, encode

OTHER_ARMS = "(others)"


def heading(kind: str, experiment: str, arm: str | None = None) -> Record:
    """The fields by which a compacted topic knows a record."""
    where = {"monitor": EXPERIMENTS, "key": {"experiment": experiment}, "component": arm}
    return {"type": kind, **where, "experiment": experiment}


def scorecard(state: State, arm: int) -> Record:
    definition, name = state.definition, state.definition.arms[arm]
    standing, table = state.notes.standings[name], definition.table_of(definition.metrics[0])
    users, metrics, decision = state.users(table)[[0, arm]], metric_results(state, arm), standing.decision
    deciding = [each for each in metrics if each["role"] != "watch"]
    remarks = [code for each in deciding if each["trustworthy"] for code in each["warnings"]]
    warnings = list(dict.fromkeys([*standing.warnings, *remarks]))
    card = heading("scorecard", state.name, name) | {
        "arm": name,
        "control": definition.arms[0],
        "verdict": standing.verdict,
        "reason": "",
        "decided_at": None if standing.verdict == "continue" else iso_if_known(standing.since),
        "decision": decision
        and {"verdict": decision.verdict, "time": iso_if_known(decision.time), "n": decision.n},
        "n": closed_units(state, arm),
        "time": iso_if_known(state.time),
        "started_at": iso_if_known(state.whole[at.STARTED]),
        "end": iso_if_known(definition.end),
        "ended": bool(state.whole[at.ENDED]),
        "window": table.seconds(0) or None,
        "days_left": days_left(state, arm),
        "alpha": definition.alpha,
        "warnings": warnings,
        "trustworthy": standing.trustworthy,
        "checks": {code: code not in warnings for code in (*CHECKS, *warnings)},
        "arms": {definition.arms[place]: _arm(state, table, arm, place) for place in (0, arm)},
        "phases": [
            {"start": iso_if_known(each.start), "split": definition.split(each)} for each in definition.phases
        ],
        "changed_arm": float(users[:, at.CHANGED].sum() / max(users[:, at.ENTERED].sum(), 1)),
        "not_in_split": _strangers(state, table),
        **_causes(state, arm, metrics),
        "metrics": metrics,
    }
    if definition.revision:
        card["revision"] = definition.revision
    return card | {"reason": reason(card, standing)}


def verdict_record(state: State, arm: int, previous: str) -> Record:
    """Its id leaves out counts and times, since a replay may interleave partitions in another order."""
    definition, card = state.definition, scorecard(state, arm)
    tables = sorted({definition.table_of(metric).revision for metric in definition.deciding} - {0})
    serial = state.notes.standings[card["arm"]].serial
    identity = [EXPERIMENTS, state.name, definition.revision, tables, card["arm"], card["verdict"], serial]
    return card | {
        "type": "verdict",
        "previous": previous,
        "id": hashlib.sha256(encode(identity)).hexdigest()[:32],
    }


def unlisted(state: State) -> Record:
    """By the table that has seen most of it."""
    found = (_strangers(state, table) for table in state.definition.tables)
    arms = max(found, key=lambda counts: sum(counts.values()), default={})
    return heading("unlisted_experiment", state.name) | {
        "n": sum(arms.values()),
        "time": iso_if_known(state.time),
        "started_at": iso_if_known(state.whole[at.STARTED]),
        "arms": {name: {"n": count} for name, count in arms.items()},
        "warnings": [],
        "trustworthy": True,
    }


def _arm(state: State, table: Table, arm: int, place: int) -> Record:
    """`place` is the control's, or that of the card's `arm`."""
    users = state.users(table)[place].tolist()
    lost = (losses_of(state, arm, each)[at.FIRST_ARM + place] for each in state.definition.deciding)
    return {
        "n": int(users[at.CLOSED]),
        "open": int(max(users[at.ENTERED] - users[at.CLOSED] + users[at.WAITING], 0)),
        "crossed": int(users[at.CROSSED]),
        "lost": int(max((each[at.LOST] for each in lost), default=0)),
        "exposed_at": iso_if_known(users[at.EXPOSED_AT]),
    }


def _strangers(state: State, table: Table) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for name, own in state.strangers(table).items():
        counts[OTHER_ARMS if name is None else name] += int(own[at.EXPOSURES])
    return {
        name: count for name, count in sorted(counts.items(), key=lambda each: (-each[1], each[0])) if count
    }


def _causes(state: State, arm: int, metrics: list[Record]) -> Record:
    """The fields that go with the warnings."""
    definition = state.definition
    warned = {
        code: [definition.metric(each["name"]) for each in metrics if code in each["warnings"]]
        for code in ("broken_split", "many_refused", "not_independent")
    }
    causes: Record = {}
    if warned["broken_split"]:
        causes["broken_split"] = _broken_split(state, definition.table_of(warned["broken_split"][0]))
    if warned["many_refused"]:
        places = [at.STRAYS, at.NO_ARM, at.FIRST_ARM, at.FIRST_ARM + arm]
        looks = ((each, look) for each in warned["many_refused"] for look in range(definition.looks(each)))
        causes["lost"] = int(max(losses_of(state, arm, *each)[places, at.LOST].sum() for each in looks))
    if warned["not_independent"]:
        causes["repeated"] = state.notes.repeated
    return causes


def _broken_split(state: State, table: Table) -> Record:
    tests, definition = state.region(("splits", table.identity)), state.definition
    phase = int(tests[:, at.NEXT_SPLIT_LOOK].argmax())  # a test that has failed takes no further look
    split, counts = definition.split(definition.phases[phase]), state.split_counts(table)[phase]
    return {
        "phase": phase,
        "time": iso_if_known(tests[phase, at.BROKE_AT]),
        "counts": {arm: counts[definition.arms.index(arm)] for arm in split},
        "split": split,
    }
