"""`stopwise plan`: how many events an experiment will probably take."""

import json
import math
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from stopwise.operators.experiments.planning import Experiment

_FIXED = "z-test, read only once"


class _Number(click.FloatRange):
    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = click.FLOAT.convert(value, param, ctx)
        if not abs(number) <= 1e50:
            self.fail(f"{value} is not a finite number of at most 1e50.", param, ctx)
        return float(super().convert(number, param, ctx))

    def _describe_range(self) -> str:
        return "" if self.min is None else super()._describe_range()


def _weights(ctx: click.Context, param: click.Parameter, text: str) -> list[float]:
    weights = [_Number(0.01, 10_000).convert(part, param, ctx) for part in text.split(":")]
    if not 2 <= len(weights) <= 256:
        raise click.BadParameter("give from 2 to 256 weights, such as 1:1 or 90:10.")
    return weights


@click.command()
@click.option("--baseline", type=_Number(), required=True, help="The control's mean, such as 0.05.")
@click.option("--effect", type=_Number(), help="The true difference: arm minus control.")
@click.option("--lift", type=_Number(min=-1), help="Or the true lift: 0.1 is 10% more.")
@click.option("--limit", type=_Number(), default=0.0, help="A guardrail's limit, as an effect or a lift.")
@click.option("--sd", type=_Number(min=1e-50), help="The values' standard deviation. Omit it for 0/1 data.")
@click.option("--bounds", type=_Number(), nargs=2, metavar="LOW HIGH", help="With --sd: the values' bounds.")
@click.option(
    "--split",
    default="1:1",
    show_default=True,
    callback=_weights,
    metavar="A:B[:...]",
    help="Weights of the control, the arm with the effect, and any others.",
)
@click.option("--alpha", type=_Number(1e-100, 0.5), default=0.05, show_default=True, help="Over all arms.")
@click.option(
    "--goals", type=click.IntRange(1, 50), default=1, help="An experiment's goals, which share alpha."
)
@click.option("--per-day", type=_Number(min=1e-3), help="New users a day: also give an experiment's days.")
@click.option("--window", metavar="DURATION", help="With --per-day: how long each user is followed.")
@click.option("--format", "form", type=click.Choice(["table", "jsonl"]), default="table", show_default=True)
def plan(form: str, goals: int, per_day: float | None, window: str | None, **options: Any) -> None:
    """Say how many events an experiment will probably take.

    \b
    stopwise plan --baseline 0.05 --lift 0.1 --per-day 2000 --window 7d
    stopwise plan --baseline 4.2 --sd 18 --bounds 0 500 --effect 0.5 --split 90:10
    stopwise plan --baseline 0.6 --lift 0 --limit -0.01
    """
    from stopwise.operators.experiments.planning import CHANCES, MOST_EVENTS, Forecast

    wait = _window_days(window, per_day)
    experiment = _experiment(**options | {"alpha": options["alpha"] / goals})
    rows = [*experiment.forecasts(), Forecast(_FIXED, {}, experiment.fixed_sample())]
    counts = [[_count(n) if n <= MOST_EVENTS else None for n in row.events] for row in rows]
    days = [_day(wait + n / per_day) for n in experiment.until_verdict()] if per_day else []
    if form == "jsonl":
        for row, found in zip(rows, counts, strict=True):
            events = dict(zip(map(str, CHANCES), found, strict=True))
            click.echo(json.dumps({"method": row.method, "settings": row.settings, "events": events}))
        if days:
            click.echo(
                json.dumps({"method": "experiment", "days": dict(zip(map(str, CHANCES), days, strict=True))})
            )
        return
    control, arm = experiment.means
    click.echo(f"Events, over all {len(experiment.weights)} arms, by which the decision has come")
    click.echo(f"if the control's mean is {control:g} and the arm's is {arm:g}:\n")
    cells = [[f"{chance:.0%} chance" for chance in CHANCES]]
    cells += [["over 10^15" if n is None else f"{n:,}" for n in found] for found in counts]
    names, width = ["", *(row.method for row in rows)], max(len(cell) for line in cells for cell in line)
    for name, line in zip(names, cells, strict=True):
        click.echo(name.ljust(max(map(len, names))) + "".join(cell.rjust(width + 3) for cell in line))
    if per_day:
        click.echo(f"\nAn experiment with {per_day:,g} new users a day has its verdict")
        for chance, day in zip(CHANCES, days, strict=True):
            click.echo(f"  {'never' if day is None else f'by day {day:,}'} with a chance of {chance:.0%}")
    for row in rows:
        if row.settings:
            click.echo(f"\nSettings for {row.method}:")
            click.echo("\n".join(f"  {name} = {value}" for name, value in row.settings.items()))


def _window_days(window: str | None, per_day: float | None) -> float:
    from stopwise.pipeline.config.durations import parse_duration

    if window is not None and per_day is None:
        raise click.UsageError("--window needs --per-day.")
    try:
        return 0.0 if window is None else parse_duration(window) / 86_400
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--window") from None


def _day(days: float) -> int | None:
    return math.ceil(days) if math.isfinite(days) else None


def _count(n: float) -> int:
    """Three digits are more than the forecast can promise."""
    return math.ceil(float(f"{n:.3g}"))


def _experiment(
    baseline: float,
    effect: float | None,
    lift: float | None,
    limit: float,
    sd: float | None,
    bounds: tuple[float, float] | None,
    split: list[float],
    alpha: float,
) -> "Experiment":
    from stopwise.operators.experiments.planning import Experiment

    difference = limit
    if lift is not None and effect is None:
        if baseline <= 0 or (bounds and bounds[0] < 0):
            raise click.UsageError("--lift needs a --baseline above 0 and no negative bound; give --effect.")
        effect, difference = lift * baseline, limit * baseline
    elif effect is None or lift is not None:
        raise click.UsageError("Give either --effect or --lift.")
    means = baseline, baseline + effect
    if not abs(means[1] - baseline - difference) > max(1e-12 * abs(baseline), 1e-50):
        raise click.UsageError("The effect equals the limit, so no number of events would tell them apart.")
    if bounds and sd is None:
        raise click.UsageError("--bounds needs --sd.")
    bounds = (0.0, 1.0) if sd is None else bounds
    if bounds and bounds[0] < baseline < bounds[1] and not bounds[0] < baseline + difference < bounds[1]:
        raise click.UsageError(f"--limit stands for a mean of {baseline + difference:g}, outside the bounds.")
    deviations = [sd or 0.0] * 2
    for arm, mean in enumerate(means if bounds else ()):
        assert bounds
        low, high = bounds
        if not low < mean < high:
            hint = "" if sd else " For values other than 0 and 1, give --sd."
            raise click.UsageError(f"A mean of {mean:g} is not inside the bounds [{low:g}, {high:g}].{hint}")
        most = math.sqrt((mean - low) * (high - mean))
        deviations[arm] = sd or most
        if not 1e-8 * (high - low) <= deviations[arm] <= most * 1.01:
            raise click.UsageError(
                f"Within [{low:g}, {high:g}] and with a mean of {mean:g}, the standard deviation must be "
                f"between {1e-8 * (high - low):g} and {most:g}."
            )
    return Experiment(
        means=means,
        deviations=(deviations[0], deviations[1]),
        bounds=bounds,
        weights=split,
        limit=limit,
        relative=lift is not None,
        alpha=alpha,
    )
