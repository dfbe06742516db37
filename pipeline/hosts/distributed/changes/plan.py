"""The edition that a file would make, and all for which the group's stored state refuses it."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from stopwise.operators import StateError
from stopwise.operators.core import methods
from stopwise.pipeline.broker import Client, Refused
from stopwise.pipeline.clock import Clock
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.config.portfolio import Experiments
from stopwise.pipeline.config.sources import require_extends
from stopwise.pipeline.hosts.distributed.changes.merge import merged
from stopwise.pipeline.hosts.distributed.edition import Edition, file_digest, input_digests
from stopwise.pipeline.hosts.distributed.meta import Meta
from stopwise.pipeline.hosts.distributed.shuffle.notices import Definitions
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import JUDGE
from stopwise.pipeline.stages.judge.changes import refusals

_MOST_FILES, _MOST_WRITERS = 5000, 20


class Plan(NamedTuple):
    config: Config  # what the group would run
    edition: Edition  # under the present one's number, until it is published


def at_start(config: Config, meta: Meta, clock: Clock) -> Plan:
    """For a worker's file. One that the group has had before is old, and changes nothing."""
    edition, in_use = meta.edition, meta.in_use()
    if not in_use and edition.files != [file_digest(config)]:
        edition = Edition(Definitions(edition.number), writers=edition.writers)
    if file_digest(config) in edition.files:
        if in_use and edition.applied is None:  # its monitors may still come to run
            _refuse(list(_monitor_problems(config, meta)))
        plan = Plan(edition.config(config), edition)
    else:
        plan = planned(config, edition, edition.applied or ())
        if in_use:
            require_acceptable(plan.config, meta, clock)
    own = replace(plan.edition, input=input_digests(config.input), methods=installed_methods())
    return plan._replace(edition=own)


def installed_methods() -> list[str]:
    return sorted({f"{each.kind} {each.method}" for each in methods()})


def planned(file: Config, edition: Edition, kept: Collection[str]) -> Plan:
    config = merged(file, edition, kept)
    sources = {(source.name, source.revision): source for source in config.sources}
    monitors = {(monitor.name, monitor.revision): monitor.table for monitor in config.monitors}
    added = dict(edition.definitions.added)
    for owner, source in sources.items():
        if (stored := edition.source(owner)) and (new := set(source.row_paths) - set(stored.row_paths)):
            added[owner] = added.get(owner, {}) | dict.fromkeys(sorted(new), edition.number + 1)
    tables = edition.definitions.sources | {owner: source.table for owner, source in sources.items()}
    # Once there have been experiments, their states must be kept by a judge, if only one with an empty list.
    experiments = config.experiments or (Experiments({}, {}) if edition.definitions.experiments else None)
    following = replace(
        edition,
        definitions=Definitions(edition.number, tables, added, experiments.table if experiments else None),
        monitor_tables=edition.monitor_tables | monitors,
        compared=config.resuming(edition.compared).compared,
        sources_in_force=list(sources),
        monitors_in_force=list(monitors),
        files=list(dict.fromkeys([*edition.files, file_digest(file)]))[-_MOST_FILES:],
    )
    return Plan(config, following)


def require_acceptable(config: Config, meta: Meta, clock: Clock) -> None:
    """Raises Refused, with every cause."""
    # A changed table also changes what reads it, so then only the tables are named.
    _refuse(list(_source_problems(config, meta.edition)))
    _refuse([*_monitor_problems(config, meta), *_experiment_problems(config, meta, clock)])


def _refuse(problems: list[str]) -> None:
    if problems:
        raise Refused("\n  ".join(problems))


def _source_problems(config: Config, edition: Edition) -> Iterator[str]:
    for source in config.sources:
        try:
            if stored := edition.source((source.name, source.revision)):
                require_extends(stored, source)
        except StateError as error:
            unused = (
                max(revision for name, revision in edition.definitions.sources if name == source.name) + 1
            )
            advice = f"set `revision = {unused}` to start it afresh, with all that reads it"
            yield f"{source.name}: {error}. Undo that, or {advice}"


def _monitor_problems(config: Config, meta: Meta) -> Iterator[str]:
    for monitor in config.monitors:
        try:
            meta.changes(monitor)
        except Refused as error:
            yield str(error)


def _experiment_problems(config: Config, meta: Meta, clock: Clock) -> Iterator[str]:
    before, after = meta.edition.experiments, config.experiments
    has_monitor = ("monitor", *JUDGE) in meta.facts or JUDGE in (
        (m.name, m.revision) for m in config.monitors
    )
    if has_monitor and (after or meta.edition.definitions.experiments):
        yield f"a group cannot have both experiments and a monitor called {JUDGE[0]!r}, even in turn"
    if before and after and before.table != after.table:
        reached = meta.reached(clock)
        for name, experiment in after.listed.items():
            if name in before.listed:
                yield from refusals(before.listed[name], experiment, reached)


def publish(plan: Callable[[], Plan], meta: Meta, client: Client, clock: Clock) -> Plan:
    """Make the plan the group's next edition, if it differs. When another comes first, plan again."""
    while True:
        found, token = plan(), clock.token()
        if found.edition == meta.edition:
            return found
        definitions = replace(found.edition.definitions, edition=meta.edition.number + 1)
        writers = [*meta.edition.writers[-_MOST_WRITERS:], token]
        edition = replace(found.edition, definitions=definitions, writers=writers)
        meta.offer(edition, client)
        if token in meta.edition.writers:
            return found._replace(edition=edition)
