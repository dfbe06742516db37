"""The `metrics` of a scorecard: each one's figures, early looks and segments."""

import math
from collections.abc import Iterator

import numpy as np

from stopwise.operators import e_bh
from stopwise.operators.contrasts import Figures, cap_of, counts, log_evidence
from stopwise.operators.core import Floats
from stopwise.pipeline.stages.checks.blanks import by_field
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.definition import Measure
from stopwise.pipeline.stages.judge.flaws import excess_blanks, flaws_of, losses_of
from stopwise.pipeline.stages.judge.pair import Pair
from stopwise.pipeline.stages.judge.state import State
from stopwise.pipeline.stages.judge.stored import Claim
from stopwise.pipeline.stages.judge.worst_case import WorstCase
from stopwise.pipeline.stages.records import Record

_HIDDEN_LIFTS = {"many_refused": "worst_case", "clipping_decides": "unclipped"}


def metric_results(state: State, arm: int) -> list[Record]:
    results = {metric.name: _result(Pair(state, arm, metric)) for metric in state.definition.metrics}
    for metric, segment in _segments(state, arm):
        results[metric]["segments"].append(segment)
    return list(results.values())


def _result(pair: Pair) -> Record:
    state, metric, arm = pair.state, pair.metric, pair.arm
    flaws = losses_of(state, arm, metric)[at.FIRST_ARM :]
    cap = math.inf if metric.cap is None else cap_of(state.region(("caps", metric.name))[0])
    finding, claims = _finding(pair)
    early = [Pair(state, arm, metric, look) for look in range(1, state.definition.looks(metric))]
    return {
        "name": metric.name,
        "role": metric.role,
        "better": metric.better,
        "margin": metric.margin,
        "share": metric.share,
        "ratio": metric.ratio,
        "quantile": metric.quantile,
        "cap": cap if cap < math.inf else None,
        "guarantee": metric.contrast.guarantee,
        "alpha": pair.alpha_good + pair.alpha_harm,
        **_figures(pair.figures),
        "adjusted": pair.figures.adjusted,
        "finding": finding,
        "clipped": int(flaws[0, at.CLIPPED] + flaws[arm, at.CLIPPED]),
        "lost": int(flaws[arm, at.LOST]),
        "control_lost": int(flaws[0, at.LOST]),
        **_blanks(pair),
        **_warnings(pair, claims),
        "early": [
            {"after": each.table.seconds(each.look), **_figures(each.figures), "finding": _finding(each)[0]}
            for each in early
        ],
        "segments": [],
    }


def _blanks(pair: Pair) -> Record:
    """Of the look that shows most, since an early one has more units than the closed window."""
    looks = range(pair.state.definition.looks(pair.metric))
    by_look = (excess_blanks(pair.state, pair.arm, pair.metric, look) for look in looks)
    found = max(by_look, key=lambda excesses: sum(each.events for each in excesses))
    return {"blanks": by_field(found)} if found else {}


def _figures(figures: Figures) -> Record:
    return {
        name: value if math.isfinite(value) else None
        for name, value in zip(figures._fields, figures, strict=True)
        if name != "adjusted"
    }


def _finding(pair: Pair) -> tuple[str, list[Claim]]:
    """What decides is as of its latest look, like the verdict. The rest is as of now."""
    metric, found = pair.metric, pair.findings
    if not metric.decides:
        claims = {at.WORSE: pair.worse, at.BETTER: pair.better}
        if metric.margin is not None:
            claims |= {at.WITHIN_MARGIN: pair.within_margin, at.NO_GAIN: pair.no_gain}
        found = sum(bit for bit, claim in claims.items() if pair.shows(claim))
    if found & at.WORSE:
        return "worse", [pair.worse]
    if found & at.BETTER or (pair.look and pair.shows(pair.better)):
        return "better", [pair.better]
    if found & at.WITHIN_MARGIN and (found & at.NO_GAIN or metric.role == "guardrail"):
        return "within_margin", [pair.within_margin, *([pair.no_gain] if found & at.NO_GAIN else [])]
    return "undecided", []


def _warnings(pair: Pair, claims: list[Claim]) -> Record:
    """Those that the verdict has of this metric, and any about its own finding."""
    state, metric = pair.state, pair.metric
    standing = state.notes.standings[state.definition.arms[pair.arm]]
    codes = [code for code, metrics in standing.warnings.items() if metric.name in metrics]
    if not metric.decides:
        codes = flaws_of(state, pair.arm, metric)
    hidden: dict[str, float] = {}
    for claim in [*claims, *(each for each in standing.claims if each.metric == metric.name and codes)]:
        hidden = WorstCase(Pair(state, pair.arm, metric, claim.look), claim).doubts() | hidden
    if metric.decides and any(claim.metric == metric.name for claim in standing.claims):
        # The verdict rests on it, so only a review may withhold it.
        hidden = {code: lift for code, lift in hidden.items() if code in codes or _excused(metric, code)}
    codes = list(dict.fromkeys([*codes, *hidden]))
    return {
        "warnings": codes,
        "trustworthy": all(_excused(metric, code) for code in codes),
        **{_HIDDEN_LIFTS[code]: lift if math.isfinite(lift) else None for code, lift in hidden.items()},
    }


def _excused(metric: Measure, code: str) -> bool:
    return metric.means_to_clip and code == "clipping_decides"


def _segments(state: State, arm: int) -> Iterator[tuple[str, Record]]:
    """All of an arm's segments, of all metrics, are one family for the e-BH procedure.

    Each interval is at the level that it then takes to be a discovery, so the two agree.
    """
    definition, tests = state.definition, []
    for number, segment in enumerate(state.notes.segments):
        for metric in definition.metrics:
            cell = state.layout.segment[metric.name].of(state.segment(number))[arm - 1]
            if any(sizes := counts(cell)):
                order = definition.segments.index(segment[0]), segment[1] is None, -sum(sizes), segment[1]
                tests.append((order, segment, metric, cell))
    tests.sort(key=lambda test: test[0])
    evidence = [_evidence(metric, cell) for _, _, metric, cell in tests]
    discovered = (
        e_bh([max(each) - math.log(2) for each in evidence], definition.alpha) if tests else np.zeros(0)
    )
    alpha = definition.alpha * max(discovered.sum(), 1) / max(len(tests), 1) / 2
    for (_, (field, value), metric, cell), (good, bad), shown in zip(
        tests, evidence, discovered, strict=True
    ):
        finding = "undecided" if not shown else "better" if good > bad else "worse"
        figures = _figures(metric.contrast.figures(cell, alpha, alpha))
        yield metric.name, {"field": field, "value": value, **figures, "finding": finding}


def _evidence(metric: Measure, cell: Floats) -> tuple[float, float]:
    """The log e-values for an improvement and for harm. Half of the larger is one for either."""
    p, good = metric.contrast.parameters, metric.good
    return log_evidence(p, cell, good, 0.0, 0.0, 0.0), log_evidence(p, cell, -good, 0.0, 0.0, 0.0)
