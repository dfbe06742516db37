"""`stopwise reset`."""

import click

from stopwise.pipeline.cli.errors import Failure
from stopwise.pipeline.cli.shared import (
    Outage,
    bootstrap_option,
    explained,
    kafka_config,
    key_option,
    log_to_stderr,
    say,
)

_PATIENCE = 30  # seconds


@click.command()
@click.argument("config_path", metavar="CONFIG")
@click.option("--monitor", "-m", "monitors", metavar="NAME", multiple=True, help="May be repeated.")
@click.option("--experiment", "-e", hidden=True)  # only to say what to do instead
@key_option
@click.option("--state", metavar="FILE", help="Reset it in this state file of `run`, and not on Kafka.")
@click.option("--format", "form", type=click.Choice(["text", "jsonl"]), default="text", show_default=True)
@bootstrap_option
def reset(
    config_path: str,
    monitors: tuple[str, ...],
    experiment: str | None,
    fields: list[tuple[str, str]],
    state: str | None,
    form: str,
    bootstrap: str | None,
) -> None:
    """Start one key afresh, as before the retry of a rollout.

    Its counts and verdicts are dropped, and a `reset` record says so. Each try has its own chance of a
    false verdict, so do not reset until you like the answer.
    """
    config = kafka_config(config_path, bootstrap)
    from stopwise.pipeline.stages.keys import join_key
    from stopwise.pipeline.stages.records import encode
    from stopwise.pipeline.views.gates.request import InvalidRequest, find_monitors, keys_of, parse_key
    from stopwise.pipeline.views.terminal.text import safe
    from stopwise.pipeline.views.wording.numbers import count
    from stopwise.pipeline.views.wording.question import Question

    named = {"experiments", *(config.experiments.listed if config.experiments else ())}
    if experiment or named.intersection(monitors).difference(each.name for each in config.monitors):
        raise Failure(
            "an experiment cannot be reset, since its users have seen their arms. To try again, run it under "
            "a new name. To count only the users who are new from now on, raise its `revision`"
        )
    try:
        chosen = {monitor.name: monitor for monitor in find_monitors(config.monitors, monitors)}
        keys = {name: join_key(key) for name, key in keys_of(chosen.values(), parse_key(fields, ())).items()}
    except InvalidRequest as error:
        raise Failure(str(error)) from None
    for name, monitor in chosen.items():
        if monitor.source and monitor.source.is_units:
            raise Failure(
                f"monitor {name} counts units, and a user is never exposed afresh under the same key. "
                f"Give the retry a new key, or raise the `revision` of {monitor.source.name}"
            )
    if state:
        from stopwise.pipeline.hosts.files import reset as on_file

        found = on_file.reset_keys(config, keys, state, say)
    else:
        from stopwise.pipeline.hosts.kafka.input import reset as on_kafka

        log_to_stderr()
        with explained():
            found = on_kafka.reset_keys(config, keys, _PATIENCE)
    for record in found:
        names = [record["monitor"], *(f"{field}={text}" for field, text in record["key"].items())]
        dropped = count(record["dropped"], Question(chosen[record["monitor"]]).noun)
        click.echo(
            encode(record) if form == "jsonl" else safe(f"Reset {' '.join(names)}, which had {dropped}.")
        )
    if len(found) < len(keys):
        raise Outage(
            f"no worker has carried the reset out in {_PATIENCE} s. It is queued, and the next worker to run "
            "will, so do not ask again"
        )
