"""The table of units or periods that would give a monitor independent observations, as TOML."""

import json
import re
from typing import Any

from stopwise.pipeline.config.computed import EMBEDDED
from stopwise.pipeline.config.fields import path_of
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.views.wording.question import Question, Result

_WHOLE_VALUES = ("bernoulli", "poisson")  # the methods for a mean that take no fraction


def table_to_paste(question: Question, code: str, result: Result) -> list[str]:
    """Its lines, or none if this warning has another remedy."""
    monitor = question.monitor
    if code != "not_independent":
        return []
    if monitor.source:
        table = {name: each for name, each in monitor.source.table.items() if name != EMBEDDED}
        return toml_lines(monitor.source.name.split(".", 1), table | {"id": result.repeated})

    shared: dict[str, Any] = {name: monitor.table[name] for name in ("key", "where") if name in monitor.table}
    fields = _fields(monitor)
    if result.repeated is None:
        heading, table = ["periods", "minutes"], {"every": "1m", **shared}
    else:
        heading = ["units", "by_" + re.sub(r"\W+", "_", result.repeated, flags=re.ASCII)]
        table = {
            "id": result.repeated,
            **({"arm": monitor.table["arm"]} if monitor.compares else {}),
            **shared,
        }
        if not monitor.compares and (monitor.method.kind != "mean" or monitor.method.method in _WHOLE_VALUES):
            # An average would not do as its value, so each one's first event stands for all.
            read = monitor.computed.raw([path_of(each) for own in monitor.inputs.values() for each in own])
            table, fields = table | {"keep": [path for path in read if path not in monitor.key]}, {}
        table |= {"keep": monitor.table["propensity"]} if "propensity" in monitor.table else {}
        table |= {"window": "1d"} if result.time else {}
    changes = toml_lines(["monitors", monitor.name], {"source": heading[1]} | {name: name for name in fields})
    changes[0] += "  # change these" + (", and leave out `where`" if "where" in shared else "")
    return [*toml_lines(heading, table | {"fields": fields}), "", *changes]


def _fields(monitor: Monitor) -> dict[str, Any]:
    """Each is named after the setting that is to read it."""
    takes = {"value": "sum" if "denominator" in monitor.table else "mean", "denominator": "sum"}
    takes["covariate"] = "first"
    return {
        name: {"take": take, "value": monitor.table[name]}
        for name, take in takes.items()
        if name in monitor.table
    }


def toml_lines(heading: list[str], table: dict[str, Any]) -> list[str]:
    settings = [f"{_name(name)} = {_value(each)}" for name, each in table.items() if name != "fields"]
    fields = [f"fields.{_name(name)} = {_value(each)}" for name, each in table.get("fields", {}).items()]
    return [f"[{'.'.join(map(_name, heading))}]", *settings, *fields]


def _name(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_name(name)} = {_value(each)}" for name, each in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | int | float) else str(value)
