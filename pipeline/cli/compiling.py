"""Sparing a first run the compiling of its kernels, or telling a person at a terminal why it is slow."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import click
from numba.core import event

from stopwise.operators.core import compiling_late
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.formats.files.source import InputFile

# Tests compare these kernels, compiled and not. Any others are always compiled.
MAY_RUN_UNCOMPILED = (
    "stopwise.operators",
    "stopwise.pipeline.stages.checks",
    "stopwise.pipeline.stages.gather",
    "stopwise.pipeline.stages.judge",
    "stopwise.pipeline.stages.lateness",
    "stopwise.pipeline.stages.progress",
    "stopwise.pipeline.stages.sorting",
    "stopwise.pipeline.columns.strings",
    "stopwise.pipeline.columns.stamps",
)
# In bytes of input. Experiments do about twice the work for each.
_SMALL, _SMALL_WITH_EXPERIMENTS = 16 << 20, 8 << 20


class _Notice(event.Listener):  # type: ignore[misc]
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._said = say, False

    def on_start(self, _: Any) -> None:
        if not self._said:
            self._said = True
            self._say("Compiling the methods for this machine. That takes some seconds, and only once.")

    def on_end(self, _: Any) -> None:
        pass


def announce_compiling(say: Callable[[str], None]) -> None:
    """Until the command ends. numba reports only the kernels that it does not find in its cache."""
    if sys.stderr.isatty():
        click.get_current_context().with_resource(event.install_listener("numba:compile", _Notice(say)))


def compile_late(sources: Sequence[InputFile], config: Config) -> None:
    """Until the command ends, unless the files are so large that the kernels will be compiled anyway."""
    small = _SMALL_WITH_EXPERIMENTS if config.experiments else _SMALL
    if sum(source.size or 0 for source in sources) < small:
        click.get_current_context().with_resource(compiling_late(*MAY_RUN_UNCOMPILED))
