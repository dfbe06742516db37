"""`stopwise check`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from stopwise.pipeline.cli.errors import Failure
from stopwise.pipeline.cli.shared import bootstrap_option, explained, kafka_config, say, show

if TYPE_CHECKING:
    from stopwise.pipeline.config.load import Config

_SAMPLE = 100_000  # events of each file


@click.command()
@click.argument("config", type=click.Path())
@click.argument("files", metavar="[FILE]...", nargs=-1, type=click.Path(allow_dash=True))
@click.option(
    "--against",
    metavar="STATE|kafka",
    help="What a deploy would keep, start afresh or refuse, of a state file or the live group.",
)
@bootstrap_option
def check(config: str, files: tuple[str, ...], against: str | None, bootstrap: str | None) -> None:
    """Validate a configuration, and say in words what it does.

    With files, try it on their first 100,000 events or so: what each monitor matched and refused, the
    ranges that it saw, and the users of each experiment.
    """
    from stopwise.pipeline.hosts.distributed.sizes import require_room
    from stopwise.pipeline.views.terminal.check import Trial, contents, paragraphs
    from stopwise.pipeline.views.terminal.text import safe
    from stopwise.pipeline.views.wording.settings_lint import lint_settings

    if against and files:
        raise click.UsageError("give either files to try, or --against")
    settings = kafka_config(config, bootstrap)
    with explained():
        require_room(settings.monitors)
    for remark in lint_settings(settings.monitors):
        say(remark)
    show(f"{safe(config)} is valid, with {contents(settings)}{'.' if files else ':'}")
    if against:
        _compare(settings, against)
        return
    if not files:
        for lines in paragraphs(settings):
            show("\n".join(["", *lines]))
        return
    from stopwise.pipeline.cli.compiling import announce_compiling, compile_late
    from stopwise.pipeline.formats.files.folders import expand
    from stopwise.pipeline.formats.files.source import InputFile
    from stopwise.pipeline.hosts.files.host import Host

    announce_compiling(say)
    sources, trial = list(map(InputFile, expand(files))), Trial(settings, show)
    compile_late(sources, settings)
    Host(config=settings, sources=sources, observers=[trial], say=say, sample=_SAMPLE).run()


def _compare(config: "Config", against: str) -> None:
    from stopwise.pipeline.hosts.files.check import against_file
    from stopwise.pipeline.hosts.kafka.state.check import against_group
    from stopwise.pipeline.views.terminal.text import safe

    if against != "kafka" and not Path(against).is_file():
        raise Failure(
            safe(f"--against: there is no file {against}. For the live group, write `--against kafka`")
        )
    with explained():
        effects = against_group(config) if against == "kafka" else against_file(config, against)
    width = max(len(effect.subject) for effect in effects)
    for subject, verdict, detail in effects:
        show(safe(f"  {subject:<{width}}  {verdict:<13}  {detail}"))
    if any(effect.verdict == "refused" for effect in effects):
        raise Failure("this configuration would be refused")
