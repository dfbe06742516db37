"""What a run must say of event time, since its results alone would not show it."""

from collections.abc import Iterator

from stopwise.pipeline.clock import iso
from stopwise.pipeline.hosts.memory import Run


def time_remarks(run: Run, stored: int | None, until: int | None) -> Iterator[str]:
    """`stored` is the clock of the state that the run began from, if it sorted its input."""
    if run.late:
        events = "1 event is" if run.late == 1 else f"{run.late:,} events are"
        if stored is not None:
            cause, advice = (
                f"older than the state's clock, {iso(stored)}",
                "give all the files to one run, or set a longer `lateness` under [input]",
            )
        else:
            cause = f"further out of order than lateness = {run.config.input.lateness or '5s'} allows"
            advice = "set a longer `lateness` under [input], or name the file, which is then sorted"
        closed = ", or are dead letters where their window or period has closed" if run.config.sources else ""
        yield f"{events} {cause}. They count as `late`, out of their turn{closed}. To avoid that, {advice}"
    for source, counts in run.outcome().tables.items():
        if counts["held"] and until is not None:
            yield f"{source.name}: the events after {iso(until)} are not counted yet, because of --until"
        elif counts["held"] and run.wild:
            events = "1 event is" if run.wild == 1 else f"{run.wild:,} events are"
            yield f"{source.name}: {events} long after all the others, and so not counted yet; see --until"
        for monitor in run.config.folded_on(source):
            if missed := run.stages.missed.get((monitor.name, source.name)):
                starts = (
                    "The experiments start" if monitor is run.config.experiments else f"{monitor.name} starts"
                )
                yield (
                    f"{starts} now, without the {missed:,} closed rows of {source.name}. "
                    "To count those too, raise that table's `revision` and run the files again"
                )
