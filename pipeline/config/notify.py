"""The [notify.NAME] tables: who is told of decisions. An address may be a secret, so no error quotes one."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal
from urllib.parse import urlsplit

from stopwise.operators import SettingsError
from stopwise.operators.core import convert, suggest
from stopwise.pipeline.config.experiments import composed
from stopwise.pipeline.config.secret import read_secret
from stopwise.pipeline.config.tables import Problems, parse_settings

Kind = Literal["alertmanager", "webhook"]

_KINDS: tuple[Kind, ...] = ("alertmanager", "webhook")
_VARIABLE = re.compile(r"\$?([A-Za-z_]\w*)|\$\{([A-Za-z_]\w*)\}", re.ASCII)


@dataclass(frozen=True, kw_only=True)
class Receiver:
    name: str
    kind: Kind
    target: str = field(repr=False)  # the address, or the variable that holds it
    monitors: tuple[str, ...] | None = None
    experiments: tuple[str, ...] | None = None

    def wants(self, record: Mapping[str, Any]) -> bool:
        """With neither list it hears of everything. A record about the whole input concerns everyone."""
        if (self.monitors is None and self.experiments is None) or record.get("monitor") is None:
            return True
        if "experiment" in record:
            return record["experiment"] in (self.experiments or ())
        return record["monitor"] in (self.monitors or ())

    def address(self) -> str:
        """Reads any variable now. Raises ValueError."""
        if not (variable := _VARIABLE.fullmatch(self.target)):
            return self.target
        setting = f"notify.{self.name}.{self.kind}"
        address = read_secret(setting, None, variable[1] or variable[2]).strip()
        if not _is_address(address):
            raise ValueError(f"the environment variable that {setting} names must hold an http(s) address")
        return address


def _is_address(text: str) -> bool:
    try:
        parts = urlsplit(text)
        has_host = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        return False
    return bool(has_host) and text.isprintable() and " " not in text


def _parse_target(given: Any) -> str:
    if not (isinstance(given, str) and (_VARIABLE.fullmatch(given) or _is_address(given))):
        raise ValueError("must be an address that begins with https:// or http://, or a variable's name")
    return given


def _parse_names(given: Any, noun: str, known: Collection[str]) -> tuple[str, ...]:
    names: tuple[str, ...] = convert([given] if isinstance(given, str) else given, tuple[str, ...])
    if not names:
        raise ValueError(f"is empty; leave it out to hear of every {noun}")
    for name in names:
        if name not in known:
            raise ValueError(f"there is no {noun} {name!r}" + (f"; {suggest(name, known)}" if known else ""))
    return names


def parse_receiver(
    name: str, table: dict[str, Any], monitors: Collection[str], experiments: Collection[str] = ()
) -> Receiver:
    """Raises SettingsError with all that is wrong."""
    problems: Problems = []
    parsers = dict.fromkeys(_KINDS, _parse_target) | {
        "monitors": partial(_parse_names, noun="monitor", known=monitors),
        "experiments": partial(_parse_names, noun="experiment", known=experiments),
    }
    settings = parse_settings(table, parsers, problems, complete=True)
    kinds = [kind for kind in _KINDS if kind in table]
    if not kinds:
        problems.append(("webhook", "is missing: give its address, or that of an `alertmanager`"))
    elif len(kinds) > 1:
        problems.append(("webhook", "cannot go with `alertmanager`; write a table for each"))
    if problems:
        raise SettingsError(problems)
    if "experiments" in settings:
        settings["experiments"] = tuple(map(composed, settings["experiments"]))
    return Receiver(name=name, kind=kinds[0], target=settings.pop(kinds[0]), **settings)
