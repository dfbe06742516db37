"""`stopwise run`."""

import atexit
import gc
import shutil
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stopwise.pipeline.cli.errors import Failure
from stopwise.pipeline.cli.notify import notifying
from stopwise.pipeline.cli.shared import say, show

if TYPE_CHECKING:
    from stopwise.pipeline.config.load import Config
    from stopwise.pipeline.views.observer import Observer


@click.command()
@click.argument("config", type=click.Path())
@click.argument("files", metavar="[FILE]...", nargs=-1, type=click.Path(allow_dash=True))
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "jsonl", "csv"]),
    default="table",
    show_default=True,
    help="A summary; the records, with decisions and dead letters; or rows for a spreadsheet.",
)
@click.option(
    "--experiment",
    "-e",
    "experiments",
    metavar="NAME",
    multiple=True,
    help="Print only this experiment, with all its segments and early looks. May be repeated.",
)
@click.option("--report", metavar="FILE", help="Also write the result as one self-contained HTML page.")
@click.option("--state", metavar="FILE", help="Resume from this file if it exists, and save to it.")
@click.option("--recount", is_flag=True, help="Count a file's events even if they have been counted before.")
@click.option("--dead-letters", metavar="FILE", help="Append the refused events to this file, as JSON Lines.")
@click.option(
    "--replay", is_flag=True, help="Each FILE holds dead letters: give them to the monitors that lack them."
)
@click.option(
    "--until",
    metavar="TIME",
    help="The data is complete up to this time: close the windows that end by then.",
)
@click.option(
    "--rows", metavar="NAME", help="Print the rows of these units or periods as CSV, and no results."
)
@click.option("--notify", is_flag=True, help="Also deliver the decisions to each [notify.NAME].")
def run(
    config: str,
    files: tuple[str, ...],
    form: str,
    experiments: tuple[str, ...],
    report: str | None,
    state: str | None,
    recount: bool,
    dead_letters: str | None,
    replay: bool,
    until: str | None,
    rows: str | None,
    notify: bool,
) -> None:
    """Run the monitors and experiments on files of events, or on standard input.

    Each FILE is CSV, JSON, Parquet, OTLP or a log, compressed or not; or a folder or quoted glob of those.
    With no FILE, or for -, events come from standard input, which may be a live stream: Ctrl-C ends it and
    gives the results so far.
    With `time` under [input], the files are merged and sorted by it.
    """
    _collect_rarely()
    from stopwise.pipeline.cli.compiling import announce_compiling, compile_late
    from stopwise.pipeline.config.load import load_config
    from stopwise.pipeline.formats.files.folders import expand
    from stopwise.pipeline.formats.files.source import InputFile
    from stopwise.pipeline.hosts.files.host import Host
    from stopwise.pipeline.hosts.files.state import StateFile
    from stopwise.pipeline.hosts.memory import parse_until
    from stopwise.pipeline.views.terminal.csv import Csv
    from stopwise.pipeline.views.terminal.letter_file import DeadLetters
    from stopwise.pipeline.views.terminal.output import JsonLines, ProgressBar, Unmatched
    from stopwise.pipeline.views.terminal.summary import Summary
    from stopwise.pipeline.views.terminal.text import safe
    from stopwise.pipeline.views.wording.settings_lint import lint_settings

    if replay and not state:
        raise click.UsageError("--replay needs the --state of the run that refused the events.")
    announce_compiling(say)
    settings = load_config(config)
    for remark in lint_settings(settings.monitors):
        say(remark)
    only = _listed(experiments, settings)
    files = tuple(expand(files, but=[config, state, dead_letters, report]))
    _require_distinct(config, *files, state, dead_letters, report)
    sources = [InputFile(path) for path in files or ["-"]]
    typed = any(source.path == "-" for source in sources) and sys.stdin.isatty()
    if typed and not files and not (state and Path(state).exists()):
        raise click.UsageError("Name a FILE of events or pipe them in. To type them, give - as the FILE.")
    if typed and not files:
        sources = []  # only show the saved state
    compile_late(sources, settings)
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 0
    with ExitStack() as stack:
        observers: list[Observer] = []
        if sys.stderr.isatty() and not typed and not ((form == "jsonl" or rows) and sys.stdout.isatty()):
            observers.append(bar := ProgressBar(sources))
            stack.callback(bar.close)
        try:
            if dead_letters:
                observers.append(stack.enter_context(closing(DeadLetters(dead_letters))))
            if report:
                from stopwise.pipeline.views.report import Report

                title = safe(", ".join(Path(source.name).name for source in sources)) or "saved state"
                observers.append(Report(settings, Path(report), title, say))
            if rows:
                observers.append(_rows(rows, settings, say))
            elif form == "table":
                observers.append(Summary(settings, show, width, bool(dead_letters), only))
            elif form == "csv":
                observers += [stack.enter_context(closing(Csv(sys.stdout.buffer, only))), Unmatched(say)]
            else:
                observers += [JsonLines(sys.stdout.buffer, only), Unmatched(say)]
            if notify:
                observers.append(
                    stack.enter_context(notifying(settings, all(each.size is not None for each in sources)))
                )
            stopped_by = Host(
                config=settings,
                sources=sources,
                observers=observers,
                say=say,
                state=StateFile(state) if state else None,
                recount=recount,
                replay=replay,
                until=None if until is None else parse_until(until, settings),
            ).run()
        except BrokenPipeError:
            raise
        except OSError as error:
            raise Failure(f"{error.filename or 'the output'}: cannot be written: {error.strerror}") from None
    if stopped_by:
        sys.exit(128 + stopped_by)


def _listed(names: tuple[str, ...], config: "Config") -> list[str]:
    from stopwise.operators.core import suggest
    from stopwise.pipeline.config.experiments import composed

    known = config.experiments.listed if config.experiments else {}
    for name in (name for name in names if composed(name) not in known):
        hint = f"; {suggest(name, known)}" if known else ""
        raise click.BadParameter(f"there is no table [experiments.{name}]{hint}", param_hint="--experiment")
    return list(map(composed, names))


def _rows(name: str, config: "Config", say: Callable[[str], None]) -> "Observer":
    from stopwise.pipeline.config.sources import find_source
    from stopwise.pipeline.views.terminal.rows import RowsCsv

    sources = {source.name: source for source in config.sources}
    try:
        return RowsCsv(sources[find_source(name, sources)], bool(config.input.time), sys.stdout, say)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--rows") from None


def _collect_rarely() -> None:
    """Imports and rows make many objects and hardly any cycles. Looking for those slows a short run."""
    before = gc.get_threshold()
    gc.set_threshold(200_000)
    click.get_current_context().call_on_close(lambda: gc.set_threshold(*before))
    atexit.register(gc.freeze)


def _require_distinct(*paths: str | None) -> None:
    """Guards against counting a file twice, and against writing into an input."""
    seen = set()
    for path in filter(None, paths):
        if (place := Path(path).resolve()) in seen:
            raise Failure(f"{path} is named twice")
        seen.add(place)
