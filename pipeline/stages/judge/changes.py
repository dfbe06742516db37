"""Which changes of an experiment's definition its stored state accepts."""

from collections.abc import Iterator
from itertools import zip_longest

from stopwise.pipeline.clock import NEVER, iso
from stopwise.pipeline.config.experiments import Experiment
from stopwise.pipeline.stages.judge.definition import Definition, Measure, define

_AFRESH = "To start the experiment afresh, raise its `revision`"


def refusals(old: Experiment, new: Experiment, time: int) -> list[str]:
    """Why state that has read the events up to `time` cannot go on under `new`. Empty if it can."""
    before, after = define(old, old.sources), define(new, new.sources)
    if time == NEVER or starts_afresh(before, after, time):
        return []
    return worded(new.name, [*calendar_problems(before, after, time), *meaning_problems(before, after)])


def worded(name: str, problems: list[str]) -> list[str]:
    return [f"experiments.{name}: {problem}. {_AFRESH}." for problem in problems]


def starts_afresh(old: Definition, new: Definition, time: int) -> bool:
    """Whether the experiment has yet to start, or has another revision, or a table that it reads has."""
    if NEVER < time < old.phases[0].start or old.revision != new.revision:
        return True
    read = {metric.table for metric in old.metrics}
    revisions = {table.name: table.revision for table in old.tables if table.name in read}
    return any(table.revision != revisions.get(table.name, table.revision) for table in new.tables)


def calendar_problems(old: Definition, new: Definition, time: int) -> Iterator[str]:
    """The past is fixed. An `end` in the past is accepted, and freezes the card where it stands."""
    if old.end is not None and old.end <= time:
        time = old.end
        if new.end is None or new.end > old.end:
            yield f"it ended at {iso(old.end)}, so its `end` cannot be put off"
    was, now = (
        [(each.start, own.split(each)) for each in own.phases if each.start <= time] for own in (old, new)
    )
    for number, (before, after) in enumerate(zip_longest(was, now)):
        name = f"phase {number}" if number else "its first phase"
        if before is None:
            yield f"{name} would start at {iso(after[0])}, but events up to {iso(time)} have been counted"
        elif after is None or before[0] != after[0]:
            change = "be moved or removed" if number else "be given another `start`"
            yield f"{name} has begun, so it cannot {change}"
        elif not _same_split(before[1], after[1]):
            yield f"{name} has begun, so its `split` cannot change; add a phase that starts later"
        else:
            continue
        return


def _same_split(one: dict[str, float], other: dict[str, float]) -> bool:
    return one.keys() == other.keys() and all(abs(one[arm] - other[arm]) < 1e-12 for arm in one)


def meaning_problems(old: Definition, new: Definition) -> Iterator[str]:
    """What has been counted must mean the same, and what decides must not be chosen after seeing it."""
    if old.arms[0] != new.arms[0]:
        yield f"its `control` was {old.arms[0]!r}, and cannot change"
    if old.alpha != new.alpha:
        yield f"its `alpha` was {old.alpha:g}, and cannot change"
    now = {metric.name: metric for metric in new.metrics}
    # Guardrails share no alpha because all must pass, so one of several must not be let off afterwards.
    hurdles = {m.name: m.margin for m in old.metrics if m.role == "guardrail" and m.margin is not None}
    for name, margin in hurdles.items() if len(hurdles) > 1 else ():
        if name in now and ((later := now[name].margin) is None or later > margin):
            yield f"{name!r} is one of several guardrails, so its `margin` of {margin:g} cannot be widened"
    for metric in old.metrics:
        if metric.name in now:
            yield from _metric_problems(metric, now[metric.name])
        elif metric.decides:
            yield f"the {metric.role} {metric.name!r} cannot be dropped once its results have been seen"


def _metric_problems(old: Measure, new: Measure) -> Iterator[str]:
    if old.role != new.role:
        was = f"a {old.role}" if old.decides else "watched"
        advice = "define it again under another name, which counts from now on"
        yield f"the metric {old.name!r} was {was}, and cannot change its role; {advice}"
    before, after = dict(old.meaning), dict(new.meaning)
    if old.decides:
        before["better"], after["better"] = old.better, new.better
    for setting in sorted(before.keys() | after.keys()):
        if before.get(setting) != after.get(setting):
            change = f"from {before.get(setting, 'none')} to {after.get(setting, 'none')}"
            advice = "give the new one another name"
            yield f"the metric {old.name!r} has changed its `{setting}` {change}; {advice}"
