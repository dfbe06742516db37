"""What changes from one configuration to the next, in words."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import msgspec

from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.changes.merge import tables_of
from stopwise.pipeline.hosts.distributed.shuffle.notices import Table


class Change(NamedTuple):
    heading: str
    kind: Literal["is added", "changes", "starts afresh", "stops", "stays"]
    detail: str = ""


def changes(before: Config, after: Config, file: Config) -> list[Change]:
    """What `after` has beyond the `file` is listed last, as staying."""
    old, new, written = tables_of(before), tables_of(after), tables_of(file)
    old_revisions, new_revisions = _revisions(before), _revisions(after)
    found = []
    for heading, table in new.items():
        if heading not in old:
            found.append(Change(heading, "is added"))
        elif (was := old_revisions[heading]) != (now := new_revisions[heading]):
            kind: Any = "starts afresh" if now > was else "changes"
            found.append(Change(heading, kind, f"revision was {was} and is now {now}"))
        elif differences := list(_differences(old[heading], table)):
            found.append(Change(heading, "changes", "; ".join(differences)))
    found += [Change(heading, "stops") for heading in old if heading not in new]
    for heading, table in new.items():
        if heading not in written:
            found.append(Change(heading, "stays", "the file lacks it"))
        elif lacking := [
            name for name, value in _flat(table).items() if _flat(written[heading]).get(name) != value
        ]:
            found.append(Change(heading, "stays", f"with the group's {', '.join(lacking)}"))
    return found


def _revisions(config: Config) -> dict[str, int]:
    """A table's revision adds to that of all that reads it."""
    revisions = {source.name: source.revision for source in config.sources}
    revisions |= {f"monitors.{monitor.name}": monitor.revision for monitor in config.monitors}
    if experiments := config.experiments:
        revisions |= {f"metrics.{name}": each.source.revision for name, each in experiments.metrics.items()}
        revisions |= {f"experiments.{name}": each.revision for name, each in experiments.listed.items()}
    return revisions


def _flat(table: Table) -> Table:
    fields = {f"fields.{name}": field for name, field in table.get("fields", {}).items()}
    return {setting: value for setting, value in table.items() if setting != "fields"} | fields


def _differences(old: Table, new: Table) -> Iterator[str]:
    old, new = _flat(old), _flat(new)
    for setting in new | old:
        was, now = old.get(setting), new.get(setting)
        if was == now:
            continue
        if was is None:
            yield f"{setting} is added" if setting.startswith("fields.") else f"{setting} = {_text(now)}"
        elif now is None:
            yield f"{setting} is dropped"
        elif isinstance(was, list) and isinstance(now, list) and now[: len(was)] == was:
            yield f"{setting} gains {', '.join(map(_text, now[len(was) :]))}"
        else:
            yield f"{setting} was {_text(was)} and is now {_text(now)}"


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {_text(each)}" for name, each in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return value if isinstance(value, str) else msgspec.json.encode(value).decode()
