"""What a metric measures, and what an experiment needs for each verdict."""

from collections.abc import Iterator, Mapping
from datetime import datetime

from stopwise.pipeline.clock import NEVER, iso
from stopwise.pipeline.config.experiments import Experiment
from stopwise.pipeline.config.metrics import Metric
from stopwise.pipeline.views.wording.monitors import written
from stopwise.pipeline.views.wording.numbers import listed, minute, number


def percent(share: float) -> str:
    return number(float(f"{share:.3g}"), "share")


def shares(split: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {percent(share)}" for name, share in split.items())


def metric_meaning(metric: Metric) -> str:
    value = written(metric.value)
    if metric.denominator is not None:
        text = f"the sum of {value} over the sum of {written(metric.denominator)}"
    elif metric.quantile is not None:
        text = f"the {metric.quantile:g} quantile of {value}"
    else:
        text = f"the mean of {value}"
    parts = [f"{text}, in {metric.source.name}", f"{metric.better} is better"]
    if metric.margin:
        parts.append(f"a change under {percent(metric.margin)} does not matter")
    if metric.bounds and not metric.share:
        parts.append("cut off outside {} to {}".format(*(number(end, "plain") for end in metric.bounds)))
    if metric.cap:
        parts.append(f"capped at the {metric.cap:g} quantile of earlier values")
    if metric.covariate is not None:
        parts.append(f"adjusted for {written(metric.covariate)}")
    if metric.denominator is not None or not (metric.bounds or metric.quantile):
        parts.append("asymptotic: no guarantee with few users")
    return "; ".join(parts)


def experiment_terms(experiment: Experiment) -> Iterator[str]:
    for start, split in experiment.phases:
        yield f"{'split' if start == NEVER else f'from {_when(start)}'}: {shares(split)}"
    if experiment.end is not None:
        yield f"ends at {_when(experiment.end)}"
    yield from _rules(experiment)
    if experiment.watch:
        yield f"only watches {listed([metric.name for metric in experiment.watch])}"
    if experiment.segments:
        yield f"segments: {listed(experiment.segments)}"
    if lost := _unfinished(experiment):
        yield lost


def _rules(experiment: Experiment) -> Iterator[str]:
    goals = " or ".join(metric.name for metric in experiment.goals)
    within = [f"{m.name} no more than {percent(m.margin)} worse" for m in experiment.guardrails if m.margin]
    if goals:
        yield f"ships an arm that shows {listed([f'{goals} better than in {experiment.control}', *within])}"
    else:
        yield "has no goal, so it never says to ship"
    harms = [f"{goals} worse"] if goals else []
    harms += [
        f"{m.name} {f'over {percent(m.margin)} ' if m.margin else ''}worse" for m in experiment.guardrails
    ]
    if harms:
        yield f"stops an arm that shows {', or '.join(harms)}"
        yield f"the chance of a false ship is at most {percent(experiment.alpha)}, as is that of a false stop"


def _unfinished(experiment: Experiment) -> str | None:
    """An end cuts off the users whose window is still open, which can be all of them."""
    window = max((source.window or 0 for source in experiment.sources), default=0)
    if experiment.start is None or experiment.end is None or experiment.end - experiment.start > window:
        return None
    return "WARNING: it ends before any user's window does, so it can only show early harm"


def _when(microseconds: int) -> str:
    return minute(datetime.fromisoformat(iso(microseconds)))
