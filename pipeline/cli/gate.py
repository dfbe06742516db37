"""`stopwise gate`."""

import time
from contextlib import closing

import click

from stopwise.pipeline.cli.errors import Failure
from stopwise.pipeline.cli.shared import (
    bootstrap_option,
    explained,
    kafka_config,
    key_option,
    read_token,
    token_option,
)

# 1 and 2 mean what they do in every command, so that a failure is never taken for a verdict.
_EXIT = {"promote": 0, "rollback": 3, "continue": 4}
_QUIET = 10  # seconds between two lines of progress, at least


@click.command()
@click.argument("source", metavar="CONFIG|URL")
@click.option(
    "--monitor",
    "-m",
    "monitors",
    metavar="NAME",
    multiple=True,
    help="A monitor, or a [guardrails.NAME] group. Repeat it for several: all must clear.",
)
@key_option
@click.option("--experiment", "-e", metavar="NAME", help="Promote when it has an arm to ship.")
@click.option("--arm", metavar="NAME", help="Go by this arm of the experiment alone.")
@click.option(
    "--timeout", metavar="DURATION", default="2h", show_default=True, help="How long to wait. 0 asks once."
)
@click.option(
    "--max-age",
    metavar="DURATION",
    help="Never promote a key, or an arm, whose latest event is older.  [default: 5m; for an experiment, 1h]",
)
@click.option(
    "--rollout",
    metavar="NAME",
    help="A name that is new with each rollout. Evidence from before its --start never promotes it.",
)
@click.option(
    "--start", is_flag=True, help="Run this before you deploy. It fails if a key is already in use."
)
@click.option("--format", "form", type=click.Choice(["text", "jsonl"]), default="text", show_default=True)
@bootstrap_option
@token_option
def gate(
    source: str,
    monitors: tuple[str, ...],
    fields: list[tuple[str, str]],
    experiment: str | None,
    arm: str | None,
    timeout: str,
    max_age: str | None,
    rollout: str | None,
    start: bool,
    form: str,
    bootstrap: str | None,
    token_file: str | None,
) -> None:
    """Wait for a verdict on a release or an experiment, and answer by exit status.

    Reads Kafka as CONFIG says, or asks the dashboard at URL.

    \b
    0  promote
    3  roll back
    4  still undecided at the timeout, or the experiment has ended with no arm to ship
    1  Kafka or the dashboard could not be reached by then
    2  bad usage
    """
    import msgspec

    from stopwise.pipeline.config.durations import parse_duration
    from stopwise.pipeline.views.gates.poll import ask_dashboard, ask_kafka
    from stopwise.pipeline.views.gates.request import InvalidRequest
    from stopwise.pipeline.views.terminal.text import ascii_signs, safe

    try:
        deadline = time.monotonic() + parse_duration(timeout, zero=True)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--timeout") from None
    if not monitors and experiment is None:
        raise click.UsageError("Name a --monitor or an --experiment.")
    if start and rollout is None:
        raise click.UsageError("--start needs --rollout")
    options = {"experiment": experiment, "arm": arm, "max_age": max_age, "rollout": rollout}
    parameters = [("monitor", name) for name in monitors] + fields
    parameters += [(name, value) for name, value in options.items() if value is not None]
    if "://" in source:
        answers = ask_dashboard(source, parameters, start, read_token(token_file))
    else:
        answers = ask_kafka(kafka_config(source, bootstrap), parameters, start)
    said, said_at = "", -float("inf")
    try:
        with explained(), closing(answers):
            for answer in answers:
                now, reason = time.monotonic(), answer if isinstance(answer, str) else answer.reason
                settled = not isinstance(answer, str) and (answer.verdict != "continue" or answer.final)
                if settled or now >= deadline:
                    break
                if reason != said and now - said_at >= _QUIET:
                    click.echo(f"waiting: {safe(ascii_signs(reason))}", err=True)
                    said, said_at = reason, now
    except InvalidRequest as error:
        raise Failure(str(error)) from None
    if isinstance(answer, str):
        raise click.ClickException(safe(ascii_signs(reason)))
    text = f"{answer.verdict}: {safe(ascii_signs(reason))}"
    click.echo(msgspec.json.encode(answer) if form == "jsonl" else text)
    raise SystemExit(_EXIT[answer.verdict])
