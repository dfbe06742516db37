"""What a configuration would do to state that exists: the findings of `stopwise check --against`."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Literal, NamedTuple

from stopwise.operators import StateError
from stopwise.pipeline.broker import Refused
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.config.monitor import Monitor

Owner = tuple[str, int]


class Effect(NamedTuple):
    subject: str
    verdict: Literal["keeps", "starts afresh", "refused", "left alone"]
    detail: str


def effects_on(
    config: Config, held: Mapping[Owner, int | None], changes: Callable[[Monitor], str], kept: str
) -> Iterator[Effect]:
    """`held` counts each revision's keys, where that is known. `kept` says how long another one's stay."""
    for monitor in config.monitors:
        owner = monitor.name, monitor.revision
        others = [revision for name, revision in held if name == monitor.name and held[name, revision] != 0]
        notes = _aside(set(others) - {monitor.revision}, kept)
        try:
            changed = changes(monitor) if owner in held else ""
        except (StateError, Refused) as error:
            yield Effect(monitor.name, "refused", str(error).removeprefix(f"monitor {monitor.name}: "))
            continue
        if monitor.revision not in others:
            yield Effect(monitor.name, "starts afresh", notes or "nothing of it is stored")
            continue
        keys = "its state" if (count := held[owner]) is None else f"{count:,} key{'' if count == 1 else 's'}"
        details = [keys, changed and f"judged afresh, since {changed}", notes]
        yield Effect(monitor.name, "keeps", "; ".join(filter(None, details)))
    if experiments := config.experiments:
        stored = held.get((experiments.name, experiments.revision), 0)
        if stored == 0:
            yield Effect(experiments.name, "starts afresh", "nothing of them is stored")
        else:
            yield Effect(experiments.name, "keeps", "their state" if stored is None else f"{stored:,} stored")
    for name in sorted({name for name, r in held if held[name, r] != 0} - {m.name for m in config.folded}):
        yield Effect(name, "left alone", "it is no longer in the configuration, and its state stays")


def _aside(revisions: Collection[int], kept: str) -> str:
    return "; ".join(f"the state of revision {revision} {kept}" for revision in sorted(revisions))
