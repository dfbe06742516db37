"""A file, together with what the group keeps although the file lacks it."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from stopwise.pipeline.broker import Refused
from stopwise.pipeline.config.experiments import ROLES
from stopwise.pipeline.config.load import Config, ConfigError, build_config
from stopwise.pipeline.config.metrics import Metric
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.config.sources import Source, find_source
from stopwise.pipeline.hosts.distributed.edition import Edition
from stopwise.pipeline.hosts.distributed.shuffle.notices import Table

Tables = dict[str, Table]  # by heading, such as "experiments.checkout"


def tables_of(config: Config) -> Tables:
    """As a file could have them, but with each monitor's share of a group's alpha, and times in UTC."""
    tables = {heading: _written(reader) for heading, reader in _readers(config).items()}
    for name, experiment in config.experiments.listed.items() if config.experiments else ():
        tables[f"experiments.{name}"] = dict(experiment.table)
    return tables


def _readers(config: Config) -> dict[str, Source | Monitor | Metric]:
    metrics = config.experiments.metrics.values() if config.experiments else ()
    return {
        **{source.name: source for source in config.sources},
        **{f"monitors.{monitor.name}": monitor for monitor in config.monitors},
        **{f"metrics.{metric.name}": metric for metric in metrics},
    }


def _written(reader: Source | Monitor | Metric) -> Table:
    table = {setting: value for setting, value in reader.table.items() if not setting.startswith("$")}
    if not isinstance(reader, Source) and reader.source:
        table["source"] = reader.source.name
    return table


def merged(config: Config, edition: Edition, kept: Collection[str]) -> Config:
    """`kept` are the headings that stay in force. A table keeps its fields in any case. Raises Refused."""
    group = edition.config(config)
    ours, theirs, readers = tables_of(config), tables_of(group), _readers(group)
    staying = _with_what_they_read((each for each in theirs if each in kept and each not in ours), theirs)
    staying = [heading for heading in staying if heading not in ours]
    tables = {heading: theirs[heading] for heading in staying} | ours
    for heading in ours.keys() & theirs.keys() & set(kept):
        if heading.startswith("experiments."):
            tables[heading] = _with_calendar(ours[heading], theirs[heading])
    users = [readers[heading] for heading in staying if heading in readers]
    for source in config.sources:
        if stored := edition.source((source.name, source.revision)):
            tables[source.name] = _with_fields(source, stored)
            users += [stored] if tables[source.name] != ours[source.name] else []
    return config if tables == ours else _built(config, tables, users)


def _with_what_they_read(headings: Iterable[str], tables: Tables) -> list[str]:
    found = list(headings)
    for heading in found:  # it grows meanwhile
        table = tables[heading]
        if heading.startswith("experiments."):
            for names in (table.get(role, []) for role in ROLES):
                found += [f"metrics.{name}" for name in ([names] if isinstance(names, str) else names)]
        elif "source" in table:
            found.append(find_source(table["source"], tables))
    return list(dict.fromkeys(found))


def _with_calendar(ours: Table, theirs: Table) -> Table:
    """A file that has not heard of an experiment's end or latest phases does not call them off."""
    if ours.get("revision", 0) != theirs.get("revision", 0):
        return ours
    table, phases = dict(ours), ours.get("phases", [])
    if "end" in theirs:
        table.setdefault("end", theirs["end"])
    if "phases" in theirs and theirs["phases"][: len(phases)] == phases:
        table["phases"] = theirs["phases"]
    return table


def _with_fields(source: Source, stored: Source) -> Table:
    table = _written(source)
    if stored.fields.keys() - source.fields.keys():
        table["fields"] = stored.table["fields"] | table.get("fields", {})
    if set(stored.keep) - set(source.keep):
        table["keep"] = list(dict.fromkeys([*stored.keep, *source.keep]))
    return table


def _built(config: Config, tables: Tables, users: Iterable[Source | Monitor | Metric]) -> Config:
    """`users` are the group's readers, whose [fields] the file may lack."""
    fields = {name: each.text for name, each in config.fields.definitions.items()}
    for user in users:
        for name, definition in user.computed.definitions.items():
            if name not in fields and name in config.paths:
                raise Refused(f"fields.{name}: is missing, but the group's {user.name} still needs it")
            fields.setdefault(name, definition.text)
    document: dict[str, Table] = defaultdict(dict, input=config.document.get("input", {}), fields=fields)
    for heading, table in tables.items():
        section, _, name = heading.partition(".")
        document[section][name] = table
    try:
        return build_config(dict(document), "the configuration, with what the group keeps,")
    except ConfigError as error:
        raise Refused(str(error)) from None
