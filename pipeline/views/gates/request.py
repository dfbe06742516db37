"""Which monitors and key a request names."""

import unicodedata
from collections.abc import Collection, Iterable, Mapping

import msgspec

from stopwise.operators.core import suggest
from stopwise.pipeline.config.monitor import Monitor

Groups = Mapping[str, tuple[str, ...]]  # the monitors of each [guardrails.NAME]

_LONGEST_ROLLOUT = 500


class InvalidRequest(ValueError):
    """A request that no data could answer. Its message is meant for the user."""


class Rollout(msgspec.Struct, frozen=True):
    """Flagger's rollouts share their canary's name and differ in `checksum`. Others each have a new name."""

    name: str
    checksum: str = ""

    def __post_init__(self) -> None:
        if not self.name or len(self.name) + len(self.checksum) > _LONGEST_ROLLOUT:
            raise InvalidRequest(f"a rollout's name needs 1 to {_LONGEST_ROLLOUT} characters")


def parse_key(parameters: Iterable[tuple[str, str]], others: Iterable[str]) -> dict[str, str]:
    """The fields given as key.FIELD, after checking that every other parameter is one of `others`."""
    fields: dict[str, str] = {}
    for name, value in parameters:
        if name.startswith("key."):
            if fields.setdefault(name.removeprefix("key."), value) != value:
                raise InvalidRequest(f"the key's field {name.removeprefix('key.')!r} is given twice")
        elif name not in others:
            raise InvalidRequest(f"{name[:80]!r} is not a parameter; {suggest(name[:80], others)}")
    return fields


def find_monitors(
    monitors: Iterable[Monitor], given: Iterable[str], groups: Groups | None = None
) -> list[Monitor]:
    """Each of `given` is the name of a monitor or a group, or a list of such names with commas.

    A name that both have means the monitor. `guardrails.NAME` then names the group.
    """
    by_name, groups = {monitor.name: monitor for monitor in monitors}, groups or {}
    known = {**groups, **{f"guardrails.{name}": members for name, members in groups.items()}}
    known |= {name: (name,) for name in by_name}
    lists = ([value] if value in known else value.split(",") for value in given)
    names = [name if name in known else name.strip() for own in lists for name in own if name.strip()]
    if not names:
        choice = f"name at least one monitor, from: {', '.join(known)}"
        raise InvalidRequest(choice if known else "there are no monitors")
    for name in names:
        if name not in known:
            raise InvalidRequest(f"there is no monitor {name[:200]!r}; {suggest(name[:200], known)}")
    return [by_name[member] for name in names for member in known[name]]


def keys_of(monitors: Collection[Monitor], fields: Mapping[str, str]) -> dict[str, tuple[str, ...]]:
    """Each monitor takes the fields that it is keyed by. Accents are composed, as they are in events."""
    used = [path for monitor in monitors for path in monitor.key]
    for name in fields:
        if name not in used:
            known = suggest(name[:80], used) if used else "they have no key"
            raise InvalidRequest(f"{name[:80]!r} is not a field of these monitors' keys; {known}")
    for monitor in monitors:
        if missing := [path for path in monitor.key if path not in fields]:
            raise InvalidRequest(f"monitor {monitor.name!r} needs a value for its key's field {missing[0]!r}")
    return {m.name: tuple(unicodedata.normalize("NFC", fields[path]) for path in m.key) for m in monitors}
