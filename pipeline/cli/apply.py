"""`stopwise apply`."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from stopwise.pipeline.cli.shared import bootstrap_option, explained, kafka_config, say, show

if TYPE_CHECKING:
    from stopwise.pipeline.hosts.distributed.changes.summary import Change


def _seconds(ctx: click.Context, param: click.Parameter, given: str) -> float:
    from stopwise.pipeline.config.durations import parse_duration

    try:
        return parse_duration(given)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command()
@click.argument("config_path", metavar="CONFIG")
@click.option("--dry-run", is_flag=True, help="Say what would change, and write nothing.")
@click.option("--prune", is_flag=True, help="Also stop what the group runs and CONFIG lacks.")
@click.option(
    "--timeout",
    metavar="DURATION",
    default="2m",
    show_default=True,
    callback=_seconds,
    help="How long to wait for the workers.",
)
@bootstrap_option
def apply(config_path: str, dry_run: bool, prune: bool, timeout: float, bootstrap: str | None) -> None:
    """Give a changed configuration to the running workers.

    It adds or changes experiments, metrics, fields and monitors, with no restart and no loss of state. It
    prints what changes, and waits until every worker has taken that.
    """
    from stopwise.pipeline.hosts.distributed.changes.apply import group_of
    from stopwise.pipeline.views.wording.settings_lint import lint_settings

    config = kafka_config(config_path, bootstrap)
    for remark in lint_settings(config.monitors):
        say(remark)
    name, started = config.kafka.group, time.monotonic()
    with explained(), group_of(config, prune) as group:
        changes = group.preview() if dry_run else group.apply()
        changed = _list(changes, name, prune)
        if dry_run:
            show("This was a dry run, so nothing was written.")
        elif not group.wait(timeout):
            show(
                f"No worker of group {name} is running. Each will take this as it starts, whatever its file."
            )
        elif changed:
            show(f"Every worker has taken it, after {time.monotonic() - started:.1f} s.")


def _list(changes: Sequence["Change"], group: str, prune: bool) -> bool:
    """Returns whether anything changes."""
    from stopwise.pipeline.views.terminal.text import safe

    changed = any(change.kind != "stays" for change in changes)
    show(f"In group {group}:" if changed else f"Nothing changes in group {group}.")
    headings = [safe(change.heading) for change in changes]
    widths = max(map(len, headings), default=0), max((len(change.kind) for change in changes), default=0)
    for heading, (_, kind, detail) in zip(headings, changes, strict=True):
        show(f"  {heading:<{widths[0]}}  {kind:<{widths[1]}}  {safe(detail)}".rstrip())
    if not prune and any(
        c.kind == "stays" and not c.detail.startswith("with the group's fields") for c in changes
    ):
        show("To stop what the file lacks, add --prune.")
    return changed
