"""The `stopwise` command. Each subcommand imports its machinery when it runs, so `--help` is quick."""

import click

from stopwise.pipeline.cli.apply import apply
from stopwise.pipeline.cli.check import check
from stopwise.pipeline.cli.dashboard import dashboard
from stopwise.pipeline.cli.errors import Commands
from stopwise.pipeline.cli.gate import gate
from stopwise.pipeline.cli.notify import notify
from stopwise.pipeline.cli.plan import plan
from stopwise.pipeline.cli.replay import replay
from stopwise.pipeline.cli.reset import reset
from stopwise.pipeline.cli.run import run
from stopwise.pipeline.cli.send import send
from stopwise.pipeline.cli.serve import serve
from stopwise.pipeline.cli.tail import tail


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="stopwise")
def main() -> None:
    """Anytime-valid statistics for event streams."""


main.add_command(apply)
main.add_command(check)
main.add_command(plan)
main.add_command(dashboard)
main.add_command(gate)
main.add_command(notify)
main.add_command(run)
main.add_command(replay)
main.add_command(reset)
main.add_command(send)
main.add_command(serve)
main.add_command(tail)
