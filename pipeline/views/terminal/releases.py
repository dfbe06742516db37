"""The verdict of each `[guardrails]` group, in the summary of a run."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from itertools import chain, islice

from msgspec.structs import replace

from stopwise.pipeline.stages.keys import key_fields
from stopwise.pipeline.stages.monitor_keys import Keys
from stopwise.pipeline.stages.records import encode
from stopwise.pipeline.views.observer import LastDecision, Outcome
from stopwise.pipeline.views.terminal.text import shorten, wrap
from stopwise.pipeline.views.verdicts.release import Reading, Release, part_of, release_key, releases
from stopwise.pipeline.views.wording.numbers import listed
from stopwise.pipeline.views.wording.question import Question, Result, decode_result
from stopwise.pipeline.views.wording.warnings import arm_sizes, codes_of

_MOST_SHOWN = 10
_MOST_READ = 200


def group_lines(group: str, members: tuple[str, ...], outcome: Outcome) -> Iterator[str]:
    own = [keys for (name, _), keys in outcome.fold.monitors.items() if name in members]
    monitors = [keys.monitor for keys in own]
    paths = release_key(monitors)
    chosen, known = _choose(own, paths)
    readings = [
        reading
        for keys in own
        for key in chosen[keys]
        for reading in _readings(keys, key, outcome.decisions[keys.monitor.name].get(key, []))
    ]
    found = releases(group, monitors, readings)
    yield from wrap(f"guardrails.{group}: {listed(members)}", hang="  ")
    for release in found[:_MOST_SHOWN]:
        yield from wrap(_said(release), "  ", "    ")
    if not found:
        yield "  WAIT: No release has a result yet."
    if (known := max(known, len(found))) > _MOST_SHOWN:
        tally = Counter(release.label.lower() for release in found)
        totals = ", ".join(f"{number:,} {word}" for word, number in tally.items())
        totals = f" ({totals})" if len(found) == known else ", the rejected ones first"
        yield from wrap(f"Showing {_MOST_SHOWN} of {known:,} releases{totals}.", "  ")


def _choose(own: list[Keys], paths: tuple[str, ...]) -> tuple[dict[Keys, list[str]], int]:
    """The keys to read, and the number of releases. Intervals are costly, so not all may be read."""
    parts = {
        keys: {key: part_of(key_fields(keys.monitor.key, key), paths) for key in keys.rows} for keys in own
    }
    named = dict.fromkeys(
        part for each in parts.values() for part in each.values() if len(part) == len(paths)
    )
    if len(named) <= _MOST_READ:
        return {keys: list(keys.rows) for keys in own}, len(named)
    rejected = [parts[keys][key] for keys in own for key in keys.rejected()]
    shapes, harmed = {tuple(dict(part)) for part in rejected}, set(rejected)
    first = (name for name in named if any(part_of(dict(name), shape) in harmed for shape in shapes))
    wanted = [dict(name) for name in islice(dict.fromkeys(chain(first, named)), _MOST_READ)]
    chosen = {}
    for keys in own:
        shape = [path for path in paths if path in keys.monitor.key]
        matching = {part_of(name, shape) for name in wanted}
        chosen[keys] = [key for key, part in parts[keys].items() if part in matching]
    return chosen, len(named)


def _said(release: Release) -> str:
    name = " / ".join(shorten(text, 70) or '""' for text in release.key.values())
    return f"{release.label.upper()}{f' {name}' if name else ''}: {release.headline}"


def _readings(keys: Keys, key: str, decisions: list[LastDecision]) -> Iterator[Reading]:
    question = Question(keys.monitor)
    records = [encode(update) for update in keys.updates(key) or [keys.bare_update(key)]]
    results = list(map(decode_result, records))
    for record, result in zip(records, results, strict=True):
        own = [_as_then(result, each) for each in decisions if each.component == result.component]
        yield Reading(question, record, codes_of(question, result), arm_sizes(results), own)


def _as_then(result: Result, decision: LastDecision) -> Result:
    """The decision as its record was, as far as a state file keeps that."""
    return replace(
        result,
        type=decision.type,
        direction=decision.direction,
        n=decision.n,
        time=datetime.fromisoformat(decision.time) if decision.time else None,
        trustworthy=not decision.withheld,
    )
