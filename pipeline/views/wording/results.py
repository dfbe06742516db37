"""Results in plain sentences."""

import math

from stopwise.operators import ConfidenceSequence
from stopwise.pipeline.views.wording.monitors import quantity, run_length, worded
from stopwise.pipeline.views.wording.numbers import (
    POINTS,
    UNKNOWN,
    Unit,
    confidence,
    count,
    length,
    moment,
    number,
    three_figures,
)
from stopwise.pipeline.views.wording.question import Arm, Question, Result
from stopwise.pipeline.views.wording.warnings import codes_of, overriding, title


def figures(question: Question, result: Result) -> tuple[str, str, str]:
    """The estimate and the ends that the limits refer to."""
    return three_figures(*question.judged(result), question.unit, question.limits(result.component))


def _subject(question: Question, component: str | None) -> str:
    value, description = quantity(question), question.description
    if question.relative:
        return f"The lift of {component} over {description.control} in the {value}"
    if question.compares:
        return f"The {value} in {component} minus that in {description.control}"
    if component is None:
        return f"The {value}"
    return f"The {worded(question, dict(description.named).get(component, description.component), component)}"


def label(question: Question, status: str, result: Result | None) -> str:
    """The status in a word or two."""
    if status == "flagged":
        code = overriding(question, codes_of(question, result), result.status) if result else None
        return title(code) if code else "Flagged"
    if status == "undecided" and result and not result.n:
        return "Waiting"
    if question.alarms and status != "expired":
        if result and result.learning and status != "rejected":
            return "Learning"
        return {"rejected": "Alarm", "cleared": "Recovered"}.get(status, "Quiet")
    if status == "rejected" and question.any_difference:
        return "Differs"
    if status == "undecided" and result and result.leads:
        return "Leads"
    free = not question.limited or (result and result.component in question.free)
    return "Measuring" if status == "undecided" and free else status.capitalize()


def headline(question: Question, result: Result, decided: Result | None) -> str:
    """What is known. `decided` is the decision that gave `result` its status, if it is at hand."""
    subject, (above, below) = _subject(question, result.component), question.limits(result.component)
    top, bottom = number(above, question.unit), number(below, question.unit)
    after = f"after {count(decided.n, question.noun)}" if decided else ""
    if decided and decided.time:
        after = f"on {moment(decided.time)}, {after}"
    if not result.n or (question.compares and result.component is None):
        return waiting(question, result)
    if result.status == "rejected":
        only = "above" if below is None else "below" if above is None else None
        side = (decided or result).direction or only or question.beyond(result)
        mark = "its reference" if question.description.distance else "the limit"
        limit = {"above": f"above {mark} of {top}", "below": f"below {mark} of {bottom}"}
        beyond = limit.get(side or "", "beyond its limit")
        if question.alarms:
            return f"{subject} has moved {beyond}" + (f": the alarm came {after}." if after else ".")
        if question.plain_difference:
            how = {"above": "higher", "below": "lower"}.get(side or "", "different")
            control = question.description.control
            claim = f"The {quantity(question)} is {how} in {result.component} than in {control}"
        elif question.is_distance(result.component):
            claim = f"The {quantity(question)} differ from the reference"
        else:
            claim = f"{subject} is {beyond}"
        return f"{claim}, decided {after}." if after else f"{claim}."
    if question.description.only_rejects:
        return f"Nothing shows so far that {subject[0].lower()}{subject[1:]} is above the limit of {top}."
    if question.alarms:
        if result.learning:
            return f"It is still learning this key's baseline, after {count(result.n, question.noun)}."
        if result.status == "cleared":
            return f"{subject} is back within its limit{' ' * bool(after)}{after}."
        return f"{subject} has raised no alarm in {count(result.n, question.noun)}."
    if result.leads and result.status == "undecided":
        return f"{result.component} is the most common category" + (f", decided {after}." if after else ".")
    if above is None and below is None:
        estimate, *ends = figures(question, result)
        return f"{subject} is {_range(*ends) if UNKNOWN in (estimate, *ends) else f'about {estimate}'}."
    if above is not None and below is not None:
        safe = f"between its limits of {bottom} and {top}"
    else:
        safe = f"below the limit of {top}" if below is None else f"above the limit of {bottom}"
    if result.status == "cleared":
        return f"{subject} is safely {safe}" + (f", decided {after}." if after else ".")
    if question.plain_difference:
        return (
            f"No difference between {result.component} and {question.description.control} is proven so far."
        )
    if question.is_distance(result.component):
        return f"The {quantity(question)} may still match the reference."
    if above == below:
        return f"{subject} may still be {top}."
    return f"It is not yet known whether {subject[0].lower()}{subject[1:]} is {safe}."


def nothing_counted(question: Question) -> str:
    monitor = question.monitor
    text = f"No {question.noun} was counted."
    if monitor.source:
        also = ", and that `where` matches them" if monitor.where else ""
        return f"{text} Check that {monitor.source.name} has rows{also}."
    return f"{text} Check that `where` matches your events." if monitor.where else text


def waiting(question: Question, result: Result) -> str:
    """Why a key has no result yet."""
    if result.n:
        return f"Only the control {question.description.control!r} has {question.noun}s so far."
    if result.open:
        window = question.monitor.source.window if question.monitor.source else None
        wait = f" Each counts {length(window / 1e6)} after it opens." if window else ""
        return (
            f"No unit has closed yet, and {result.open:,} {'is' if result.open == 1 else 'are'} open.{wait}"
        )
    if result.warm_up:
        return f"It is still warming up, with {count(result.warm_up, question.noun)} set aside."
    return f"No {question.noun} has been counted yet."


def latest_change(result: Result) -> str:
    """What `change_began` is the start of."""
    return "recovery" if result.status == "cleared" else "change"


def began(question: Question, result: Result) -> str:
    place = f"near {question.noun} {result.change_began:,}"
    return f"about {moment(result.change_began_at)}, {place}" if result.change_began_at else place


def _range(lower: str, upper: str) -> str:
    if lower == UNKNOWN:
        return "not bounded yet" if upper == UNKNOWN else f"at most {upper}"
    if lower == upper:
        return f"exactly {lower}"
    return f"at least {lower}" if upper == UNKNOWN else f"between {lower} and {upper}"


def standing(question: Question, result: Result) -> str:
    """Where it stands now."""
    estimate, lower, upper = figures(question, result)
    if not result.n or (question.compares and result.component is None):
        return ""
    if question.description.only_rejects:
        return f"After {count(result.n, question.noun)}, the lift in the mean is {estimate}."
    if question.alarms:
        if result.estimate is None:
            return ""
        if result.change_began:
            when = began(question, result)
            return f"The {latest_change(result)} began {when}. Since then the average is {estimate}."
        return f"The average so far is {estimate}."
    what = "lift" if question.relative else "difference" if question.compares else "value"
    if question.is_distance(result.component):
        what = "total variation distance"
    text = f"After {count(result.n, question.noun)}, the true {what} is {_range(lower, upper)}"
    # A record's own alpha is its share among the arms. The monitor's is the level at which all hold at once.
    if isinstance(method := question.monitor.method, ConfidenceSequence) and {lower, upper} != {UNKNOWN}:
        text += f" with {confidence(method.alpha)} confidence"
    return f"{text}."


def facts(question: Question, result: Result) -> list[tuple[str, str]]:
    """Names and values for a small table. An untrustworthy result gets no interval and no p-value."""
    estimate, lower, upper = figures(question, result)
    noun = question.noun
    found = [
        (
            f"{noun.capitalize()}s"
            if result.open is None or question.monitor.counts_open_units
            else "Closed units",
            f"{result.n:,}",
        )
    ]
    if question.alarms:
        found += [("Alarms", f"{result.alarms:,}"), ("False alarms", f"at most 1 in {run_length(question)}")]
    elif question.compares and result.n and result.arms:
        found = found if result.open is not None else []
        for name, arm in result.arms.items():
            found.append(
                (name, f"{arm_figure(question, result, arm)} (n = {arm.n:,})" if arm.n else f"no {noun}s")
            )
        if result.trustworthy and question.has_interval:
            effects = [("Difference", difference(question, result)), ("Lift", lift(result))]
            found += reversed(effects) if question.relative else effects
    elif result.n:
        found += [("Estimate", estimate), *([("Interval", span(lower, upper))] if result.trustworthy else [])]
    # It weighs the evidence for a rejection, so beside a result on the safe side it would mislead.
    telling = result.status == "rejected" or not question.can_clear
    if result.p_value is not None and result.trustworthy and result.n and telling:
        found.append(("p-value", f"{result.p_value:.2g}" if result.p_value >= 1e-4 else "< 0.0001"))
    return found + [(name.capitalize(), f"{number:,}") for name, number in tallies(result)]


def tallies(result: Result) -> list[tuple[str, int]]:
    """What else the key has counted."""
    found = [] if result.labels is None else [("labelled", result.labels)]
    if result.open is not None:
        found += [
            ("open units", result.open),
            *([("crossed units", result.crossed)] if result.arms or result.crossed else []),
        ]
    others = {
        "refused": result.refused,
        "absent": result.absent,
        "lost in all": result.lost * (result.lost > result.refused + result.absent),
        "clipped to the bounds": result.clipped,
        "late": result.late,
        "set aside to warm up": result.warm_up,
        "resets": result.resets,
    }
    return found + [(name, number) for name, number in others.items() if number]


def arm_figure(question: Question, result: Result, arm: Arm) -> str:
    """An arm's own mean or quantile."""
    value = arm.mean if arm.quantile is None else arm.quantile
    return three_figures(value, *_scale(result), question.arm_unit)[0]


def _scale(result: Result) -> tuple[float, float]:
    """Ends that give the arms three digits, or more where the difference's interval is narrower."""
    sizes = [abs(arm.quantile or arm.mean or 0) / 10 for arm in result.arms.values()]
    width = math.inf if result.lower is None or result.upper is None else result.upper - result.lower
    return 0.0, min(max(sizes), width)


def difference(question: Question, result: Result) -> str:
    return _with_ends(result.estimate, result.lower, result.upper, question.difference_unit)


def lift(result: Result) -> str:
    return _with_ends(result.lift, result.lift_lower, result.lift_upper, "lift")


def span(lower: str, upper: str) -> str:
    return _range(lower, upper) if UNKNOWN in (lower, upper) else f"{lower.removesuffix(POINTS)} to {upper}"


def _with_ends(estimate: float | None, lower: float | None, upper: float | None, unit: Unit) -> str:
    middle, *ends = three_figures(estimate, lower, upper, unit, (0.0,))
    return span(*ends) if middle == UNKNOWN else f"{middle} ({span(*ends)})"
