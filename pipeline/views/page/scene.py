"""What one drawing of the page is made from."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from stopwise.pipeline.config.durations import parse_duration
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.views.board import readings
from stopwise.pipeline.views.board.board import Board, Panel
from stopwise.pipeline.views.board.keys import Entry
from stopwise.pipeline.views.gates import experiment
from stopwise.pipeline.views.gates.judge import MAX_AGE, lag
from stopwise.pipeline.views.wording.letters import Letters

FRESH, FRESH_EXPERIMENT = map(parse_duration, (MAX_AGE, experiment.EXPERIMENT_MAX_AGE))  # as at a gate


@dataclass
class Scene:
    board: Board
    guardrails: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    now: float | None = None  # None in a report, where nothing is stale
    letters: Letters | None = field(default_factory=Letters)  # None if they cannot be read
    clock: float | None = None  # the event time that a report's data runs to
    # A report's board holds only some of the keys. For each monitor, these are the others by status, and
    # whether each rejected key holds up among all.
    left_out: dict[str, Counter[str]] = field(default_factory=dict)
    known_marks: dict[str, Mapping[tuple[str, ...], bool]] = field(default_factory=dict)

    def counts(self, panel: Panel) -> Counter[str]:
        return panel.counts + self.left_out.get(panel.question.monitor.name, Counter())

    def marks(self, panel: Panel) -> Mapping[tuple[str, ...], bool]:
        if (name := panel.question.monitor.name) not in self.known_marks:
            self.known_marks[name] = panel.marks()
        return self.known_marks[name]

    def stale(self, entry: Entry) -> str | None:
        if self.now is None or entry.status == "expired":
            return None
        age = max_age(entry.question.monitor)
        return lag(self.board, self.now) or readings.stale(self.board, entry, self.now, age)

    def stale_experiment(self, name: str) -> str | None:
        if self.now is None:
            return None
        return lag(self.board, self.now) or experiment.stale(self.board, name, self.now, FRESH_EXPERIMENT)


def max_age(monitor: Monitor) -> float:
    """A period gives a result only when it ends."""
    source = monitor.source
    return FRESH + ((source.window or 0) / 1e6 if source and not source.is_units else 0)
