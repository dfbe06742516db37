"""The records that every host emits. Their fields are a public contract: see docs/reference/records.md."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec

from stopwise.operators import Decision, Reading
from stopwise.operators.core import Fault
from stopwise.pipeline.clock import NEVER, iso
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.stages import tallies
from stopwise.pipeline.stages.keys import key_fields

Record = dict[str, Any]

# Strict JSON: msgspec writes NaN and the infinities as null. The hook is for numpy's scalars.
encode = msgspec.json.Encoder(enc_hook=lambda value: value.tolist()).encode


class Refusal(NamedTuple):
    """An event that a monitor did not count, or that no monitor could read. The host has its bytes."""

    position: int
    monitor: str | None
    fault: Fault


class Applied(NamedTuple):
    decisions: list[tuple[int, Record]]  # each with the position of the event that decided it
    refusals: list[Refusal]


def update(
    monitor: Monitor, key: str, reading: Reading, refused: int, tally: Sequence[int] | None = None
) -> Record:
    """It has only the method's own warnings. `tally` is the key's row of tallies, if it has one."""
    record = {
        "type": "update",
        "monitor": monitor.name,
        "key": key_fields(monitor.key, key),
        "component": reading.component,
        "n": reading.n,
        "estimate": reading.estimate,
        "lower": reading.lower,
        "upper": reading.upper,
        "p_value": reading.p_value,
        "log_e_value": reading.log_e_value,
        "status": reading.status,
        "method": monitor.method.method,
        "alpha": reading.alpha,
        "guarantee": monitor.method.guarantee,
        "refused": refused,
        "clipped": 0,
        "repeats": 0,
        "warnings": [],
        "trustworthy": True,
        **reading.details,
    }
    if tally or monitor.source or monitor.warm_up:
        record |= _tallied(monitor, tally or tallies.NOTHING)
    if monitor.revision:
        record["revision"] = monitor.revision
    return record


def _tallied(monitor: Monitor, tally: Sequence[int]) -> Record:
    fields: Record = {"clipped": tally[tallies.CLIPPED], "repeats": tally[tallies.REPEATS]}
    if tally[tallies.TIME] > NEVER:
        fields |= {"time": iso(tally[tallies.TIME]), "late": tally[tallies.LATE]}
    if monitor.warm_up:
        fields["warm_up"] = tally[tallies.WARM_UP]
    if monitor.source:
        fields["absent"] = tally[tallies.ABSENT]
    if monitor.source and monitor.source.is_units:
        fields |= {
            "open": max(tally[tallies.OPENED] - tally[tallies.CLOSED], 0),
            "crossed": tally[tallies.CROSSED],
        }
    if tally[tallies.UNPLACED]:
        fields["unplaced"] = True
    return fields | ({"resets": tally[tallies.RESETS]} if tally[tallies.RESETS] else {})


def decision(update: Record, key: str, found: Decision, generation: int, terms: Any = None) -> Record:
    """From the update of its moment."""
    identity = decision_id(update, key, found.type, found.serial, generation, terms)
    return update | {"type": found.type, "direction": found.direction, "id": identity}


def decision_id(update: Record, key: str, kind: str, serial: int, generation: int, terms: Any = None) -> str:
    """`generation` gives new ids to a key that has expired and come back, and `terms` to one whose limits or
    alpha have changed.
    """
    # n is left out of the id: a replay may interleave partitions in another order.
    identity = [update["monitor"], update.get("revision", 0), key, generation]
    identity += [update["component"], kind, serial, *filter(None, [update.get("resets"), terms])]
    return hashlib.sha256(encode(identity)).hexdigest()[:32]


def dead_letter(
    refusal: Refusal, original: bytes | None, source: dict[str, Any], revision: int = 0
) -> Record:
    try:
        text, encoding = None if original is None else original.decode(), "utf-8"
    except UnicodeDecodeError:
        text, encoding = base64.b64encode(original or b"").decode(), "base64"
    return {
        "type": "dead_letter",
        "monitor": refusal.monitor,
        "reason": refusal.fault.reason,
        "detail": refusal.fault.detail,
        "source": source,
        "original": text,
        "encoding": encoding,
    } | ({"revision": revision} if revision else {})


def flatten(record: Mapping[str, Any], prefix: str = "") -> Record:
    """One row of a table: nested fields get dotted names, such as `key.service`, and lists are joined."""
    flat: Record = {}
    for name, value in record.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = " ".join(map(str, value)) if isinstance(value, list) else value
    return flat


def topic_key(record: Record) -> bytes:
    """The key under which a compacted topic keeps the latest update."""
    return encode({"monitor": record["monitor"], "key": record["key"], "component": record["component"]})
