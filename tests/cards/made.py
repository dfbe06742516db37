"""Scorecards with chosen figures, for what must hold of any record."""

from datetime import UTC, datetime

from stopwise.pipeline.stages import records
from stopwise.pipeline.views.verdicts.scorecard import decode_scorecard

NOW = 1_742_212_800  # 2025-03-17 12:00 UTC


def at(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def metric(name="conversion", role="goal", control=0.1, lift=0.12, reach=0.08, **more):
    figures = {"n": 5000, "control_n": 5000, "mean": control * (1 + lift), "control_mean": control}
    lifts = {"lift": lift, "lift_lower": lift - reach, "lift_upper": lift + reach}
    differences = dict(
        zip(("difference", "lower", "upper"), (control * x for x in lifts.values()), strict=True)
    )
    return {"name": name, "role": role, "share": True} | figures | lifts | differences | more


def record(verdict="continue", arm="b", arms=("b",), name="checkout", time=NOW, **more):
    counts = {"n": 5000, "open": 700, "exposed_at": at(time)}
    return {
        "type": "scorecard",
        "monitor": "experiments",
        "key": {"experiment": name},
        "component": arm,
        "experiment": name,
        "arm": arm,
        "control": "a",
        "verdict": verdict,
        "reason": f"Because of {verdict}.",
        "n": 10_000,
        "time": at(time),
        "started_at": at(NOW - 14 * 86_400),
        "window": 7 * 86_400,
        "trustworthy": verdict != "untrustworthy",
        "arms": {"a": counts, arm: counts},
        "phases": [{"split": dict.fromkeys(["a", *arms], 1 / (len(arms) + 1))}],
        "metrics": [metric()],
    } | more


def experiment(**verdicts):
    return [record(verdict, arm, tuple(verdicts)) for arm, verdict in verdicts.items()]


def decoded(found):
    return [decode_scorecard(records.encode(each)) for each in found]
