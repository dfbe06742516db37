"""Each warning in words: what was seen, its likely cause, and the setting that helps."""

from collections.abc import Iterable, Mapping

from stopwise.pipeline.stages.checks.warnings import MAY_WITHHOLD, withholding
from stopwise.pipeline.views.wording.blanks import blanks_advice, blanks_seen
from stopwise.pipeline.views.wording.monitors import worded
from stopwise.pipeline.views.wording.numbers import count, number, three_figures
from stopwise.pipeline.views.wording.question import Question, Result

# The gravest first. `drift` is a field of its own in records.
TITLES = {
    "broken_split": "Broken split",
    "many_refused": "Many refused",
    "crossed_arms": "Crossed arms",
    "not_independent": "Not independent",
    "moving_shares": "Moving shares",
    "contradicted": "Contradicted",
    "clipping_decides": "Clipping decides",
    "no_control": "No control",
    "drift": "Drift",
    "moved_back": "Moved back",
}
_MOST_ARMS = 8


def title(code: str) -> str:
    return TITLES.get(code, code.replace("_", " ").capitalize())


def in_order(codes: Iterable[str]) -> list[str]:
    found = set(codes)
    return [code for code in TITLES if code in found] + sorted(found.difference(TITLES))


def codes_of(question: Question, result: Result) -> list[str]:
    """Also for a record of the first release, which has no `warnings`."""
    found = set(result.warnings)
    if not result.trustworthy and found.isdisjoint(MAY_WITHHOLD):
        found.add("broken_split")
    if result.drift:
        found.add("drift")
    if result.status == "cleared" and not question.alarms and not question.safe(result):
        found.add("moved_back")
    return in_order(found)


def withheld_by(question: Question, codes: list[str], status: str) -> str | None:
    """The gravest warning, if any, that makes a result of this status untrustworthy."""
    return next(filter(withholding(question.monitor, status).__contains__, codes), None)


def overriding(question: Question, codes: list[str], status: str) -> str | None:
    """The warning, if any, that is shown in place of the status."""
    lesser = () if status == "rejected" else ("no_control", "drift", "moved_back")
    return withheld_by(question, codes, status) or next((code for code in codes if code in lesser), None)


def doubts_the_past(codes: Iterable[str], late: int) -> bool:
    """Events that are lost for being late were missing from the earlier decisions too."""
    return bool(late) and "many_refused" in codes


def arm_sizes(results: Iterable[Result]) -> dict[str, int]:
    return {name: arm.n for result in results for name, arm in result.arms.items()}


def explain(question: Question, code: str, result: Result, arms: Mapping[str, int]) -> tuple[str, str]:
    """(what was seen, what to do). `arms` has the sizes of all the key's arms."""
    noun = question.noun
    if code == "broken_split":
        setting = "logged `propensity`" if "propensity" in question.monitor.inputs else "`split`"
        sizes = _listed([f"{n:,} in {name}" for name, n in arms.items()])
        return (
            f"The split is broken: at some point the arms' sizes did not fit the {setting}."
            + (f" Now there are {sizes}." if result.open is None and any(arms.values()) else ""),
            f"Probably one arm loses {noun}s, the weights have changed, or the events are sorted by arm. "
            f"For arms that arrive apart, declare only `arms`. {_for_a_ramp(question)}",
        )
    if code == "many_refused" and result.unplaced and result.worst_case is None:
        return (
            f"Over {number(question.monitor.max_refused, 'share')} of the exposures, or of the events that "
            "give the value, had no id or no time, or could not be read. The units lack them, so the "
            "result may mislead.",
            "The dead letters say why. If they name their user another way, add that path to `id`. If they "
            "belong to no unit, leave them out with `where`.",
        )
    if code == "many_refused":
        return _refusals(question, result)
    if code == "crossed_arms":
        return (
            f"{count(result.crossed, 'unit')} of {_units(question, result):,} appeared in several arms.",
            "Probably the assignment is not sticky, or it goes by another id. Set the units' `id` to the one "
            "that the arms are drawn by.",
        )
    if code == "no_control":
        seen = _listed([name for name, n in arms.items() if n])
        return (
            f"The control {question.description.control!r} has no {noun}s. The arms seen are {seen}.",
            "Unless it has only just begun, `control` is misspelt or `where` leaves that arm out.",
        )
    if code == "not_independent":
        return _dependence(question, result)
    if code == "moving_shares":
        seen = "The arms' shares have changed, so a baseline that drifts would look like an effect."
        if result.status != "undecided":
            seen += " Compared within short blocks of time, the arms do not support the decision."
        return seen, f"{_for_a_ramp(question)} Or raise `revision` once the shares are steady."
    if code == "contradicted":
        estimate = _figure(question, result, question.judged(result)[0])
        return (
            f"It was rejected, but the estimate is now {estimate}, and the interval no longer supports that.",
            "Probably the events are sorted by their outcome, or the first ones were not typical. Name the "
            "events' `time` under [input], or shuffle them, or set a start aside with `warm_up`.",
        )
    if code == "clipping_decides":
        seen = (
            f"{count(result.clipped, 'value')} lay outside `bounds`, and clipping may have made the verdict."
        )
        if result.unclipped is not None:
            seen += (
                f" Without it the {_what(question)} would be {_figure(question, result, result.unclipped)}."
            )
        advice = "To count the values in full, widen `bounds`"
        if question.monitor.out_of_bounds != "clip":
            advice += ', or to ask about the clipped values, set `out_of_bounds = "clip"`'
        return seen, f"{advice}. With stored state, raise `revision` too."
    if code == "moved_back":
        return (
            "It was cleared, but the interval has since moved back over the limit.",
            "Probably it has got worse, or was cleared only narrowly. To catch a worsening soon, add a "
            'monitor with `kind = "change"`.',
        )
    if code == "drift":
        return (
            "The true value has moved: no single value fits all the intervals so far.",
            'For a mean that drifts, use `method = "running-mean"`.',
        )
    return f"The method warns: {code}.", ""


def _what(question: Question) -> str:
    return "lift" if question.relative else "difference" if question.compares else "estimate"


def _figure(question: Question, result: Result, value: float | None) -> str:
    """With as many digits as the result's own estimate."""
    return three_figures(value, *question.judged(result)[1:], question.unit)[0]


def _for_a_ramp(question: Question) -> str:
    """Quantiles, `asymptotic` and `so-far` cannot take a propensity."""
    monitor, by_stage = question.monitor, "put its stage in `key`"
    if monitor.method.method not in ("betting", "running-mean") or "quantile" in monitor.table:
        return f"For a ramp, {by_stage}" + (" and replace `split` with `arms`." if _split(question) else ".")
    kept = ", `keep` that field" if monitor.source else ""
    return f"For a ramp, log each arm's chance{kept} and name it in `propensity`, or {by_stage}."


def _split(question: Question) -> bool:
    return bool(question.monitor.table.get("split"))


def _dependence(question: Question, result: Result) -> tuple[str, str]:
    override = "If they are independent after all, set `independent = true`."
    if result.repeated is None:
        return (
            f"The values come in bursts: one follows another {result.bursts or 0:,.0f} times as often as "
            "chance would have it, so a burst can pass for a lasting change.",
            f"Count one row a minute, as below. {override}",
        )
    noun, advice = question.noun, f"Count one row for each {result.repeated}, as below. {override}"
    if result.too_narrow:
        return (
            f"Many {noun}s share one {result.repeated}, and their values are alike. They are not "
            f"independent, so the interval should be about {result.too_narrow:,.1f} times as wide.",
            advice,
        )
    return (
        f"Many {noun}s share one {result.repeated}, and its arm. Such {noun}s are not independent, so they "
        "look like more evidence than they are.",
        advice,
    )


def _refusals(question: Question, result: Result) -> tuple[str, str]:
    absent = result.absent if _split(question) else 0
    missing = result.refused + absent
    if result.lost > missing or (question.monitor.source and not absent):
        seen = f"{count(max(result.lost, missing), 'event')} could not be counted"
    else:
        whole, noun = _units(question, result) - result.absent + missing, "value"
        if result.rows is not None:
            whole, noun = result.rows + missing, "row"
        share = three_figures(missing / max(whole, 1), None, None, "share")[0]
        how = "refused" if not absent else "refused or absent" if result.refused else "absent"
        seen = f"{missing:,} of {count(whole, noun)} ({share}) were {how}"
    if by_arm := [f"{arm.lost:,} in {name}" for name, arm in result.arms.items() if arm.lost]:
        seen += f", {' and '.join(by_arm)}"
    if result.worst_case is not None:
        worst = _figure(question, result, result.worst_case)
        seen += f". At their worst, the {_what(question)} would be {worst}."
    else:
        seen += ", so the rest may mislead." if result.n else "."
    without_letters = absent + sum(each.lost for each in result.blanks.values())
    advice = ["The dead letters say why."] if max(result.lost, missing) > without_letters else []
    if result.blanks:
        seen += f" {blanks_seen(result.blanks)}"
        advice.append(blanks_advice(result.blanks))
    if absent:
        advice.append("Give the field a `default`, so that every unit has a value.")
    elif result.refused and not question.conditions:
        value = worded(question, "{value}", quoted="{}")
        advice.append(f"If a blank means 0, read a field such as `coalesce({value}, 0)` from `[fields]`.")
        if question.monitor.out_of_bounds == "refuse":
            advice.append("To count the values outside `bounds`, leave out `out_of_bounds`.")
    advice.append("If the loss is harmless, raise `max_refused`.")
    return seen, " ".join(advice)


def _units(question: Question, result: Result) -> int:
    return result.n + result.absent + (0 if question.monitor.counts_open_units else result.open or 0)


def _listed(items: list[str]) -> str:
    more = f" and {len(items) - _MOST_ARMS} more" if len(items) > _MOST_ARMS else ""
    return ", ".join(items[:_MOST_ARMS]) + more
