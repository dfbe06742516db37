"""All that the pipeline knows of the formats of earlier releases.

Old bytes are decoded to plain lists and dicts, and each step in `_STEPS` takes them up by one version.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from stopwise.operators import StateError
from stopwise.operators.core import unseal
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.stages.byte_streams import split_bytes
from stopwise.pipeline.stages.compressed import expand, shrink


def upgraded(head: bytes, body: memoryview) -> Any:
    """What the `body` of an old record holds, in today's layout."""
    value = msgspec.msgpack.decode(expand(body) if head in _COMPRESSED else body)
    while step := _STEPS.get(head):
        value, head = step(value), head[:4] + bytes([head[4] + 1])
    return value


def _batch_1(batch: list[Any]) -> list[Any]:
    """Its columns held their numbers one after another."""
    for place, kind in ((3, "<i4"), (4, "<i8"), (6, "<i8")):
        batch[place] = split_bytes(np.frombuffer(batch[place], kind))
    return batch


def _impatient(lateness: int = 0) -> dict[str, int]:
    """A replay must give out just what the first reading did, so old records keep their own rules."""
    waits = {"lateness": lateness, "learns": False, "max_wait": 0, "grace": 3_000_000}
    return waits | {"notes_late_exposures": False}


def _watermark_1(watermark: dict[str, Any]) -> dict[str, Any]:
    return watermark | {"patience": _impatient()}


def _watermark_update_1(update: dict[str, Any]) -> dict[str, Any]:
    report = update["report"] | {"patience": _impatient(update["report"]["lateness"])}
    return update | {"report": report, "sender": "gather" if update["of_rows"] else "route", "direct": True}


def _checkpoint_1(checkpoint: list[int]) -> dict[str, Any]:
    offset, serial = checkpoint
    return {"offset": offset, "serial": serial, "intake": {"high_water": {}}}


def _checkpoint_2(checkpoint: dict[str, Any]) -> dict[str, Any]:
    intake = checkpoint["intake"]
    by_sender = {"route": intake.get("clock"), "gather": intake.get("rows_clock")}
    inbox = {
        "high_water": intake["high_water"],
        "watermarks": {k: _watermark_1(v) for k, v in by_sender.items() if v},
    }
    return checkpoint | {"intake": {"inbox": inbox, "resume": intake.get("resume")}}


def _faust_part_2(part: Any) -> Any:
    """A shard's checkpoint, or a monitor's high-water marks and states. `faust_marks` reads the marks."""
    return _checkpoint_2(part) if isinstance(part, dict) else part[1]


def _stage_snapshot_1(snapshot: dict[str, Any]) -> dict[str, Any]:
    inbox = {"high_water": snapshot["high_water"], "watermarks": {"route": _watermark_1(snapshot["clock"])}}
    return snapshot | {"inbox": inbox, "states": snapshot["tables"]}


def _stage_state_1(table: dict[str, Any]) -> dict[str, Any]:
    """Gather was the only stage, and its table lay beside the held entries."""
    if "id" in table["meaning"]:  # units had no tags
        table["arrays"].append(([0], shrink(b"")))
        table["tallied"] = False
    return {"meaning": table["meaning"], "held": _held(table["held"]), "state": table}


def _run_2(saved: dict[str, Any]) -> dict[str, Any]:
    held = {monitor: _held(each) for monitor, each in saved.get("held", {}).items()}
    greatest = sorted(set(saved.get("stream", {}).get("greatest", ())) - {NEVER})
    tail = {"times": greatest, "counts": [1] * len(greatest), "events": len(greatest)}
    return saved | {"stages": {"gather": saved.get("tables", {})}, "held": held, "tail": tail}


def _held(held: dict[str, Any] | None) -> dict[str, Any] | None:
    """An entry's fifth number had 9 bits of flags, and not 13, below how late it was. It had no mark."""
    if held is None:
        return None
    entries = np.frombuffer(held["entries"], "<i8").reshape(-1, held["width"]).copy()
    entries[:, 4] = (entries[:, 4] >> 9).clip(max=2**50 - 1) << 13 | entries[:, 4] & 511
    return held | {"entries": np.insert(entries, 6, 0, axis=1).tobytes(), "width": held["width"] + 1}


def _unchanged(value: Any) -> Any:
    return value


_COMPRESSED = {b"SWcp\x02", b"SWfs\x01", b"SWfs\x02"}
_STEPS: dict[bytes, Callable[[Any], Any]] = {
    b"SWbt\x01": _batch_1,
    b"SWbt\x02": _unchanged,  # its clipped values were cut already
    b"SWtk\x01": _watermark_update_1,
    b"SWcp\x01": _checkpoint_1,
    b"SWcp\x02": _checkpoint_2,
    b"SWfs\x01": _unchanged,
    b"SWfs\x02": _faust_part_2,
    b"SWgs\x01": _stage_snapshot_1,
    b"SWgt\x01": _stage_state_1,
    b"SWrn\x01": _unchanged,
    b"SWrn\x02": _run_2,
}


def shuffle_record(value: bytes) -> bytes:
    """The first release did not compress its batches."""
    return shrink(value) if value.startswith(b"SWbt\x01") else value


def snapshot_key(key: Any) -> Any:
    """Gather's keys were [offset, writer, part, parts]."""
    match key:
        case [int(offset), str(writer), part, parts]:
            return [0, offset, 0, writer, part, parts, "", 0]
    return key


def add_tallies(arrays: list[tuple[list[int], bytes]], place: int, count: int) -> None:
    """Open units had no tallies of blanks. Only the table knows their `place` in its third array."""
    (rows, width), packed = arrays[2]
    ring = np.frombuffer(expand(packed, largest=8 * rows * width), "<i8").reshape(rows, width)
    arrays[2] = [rows, width + count], shrink(np.insert(ring, [place] * count, -1, axis=1).tobytes())  # NaNs


def faust_marks(parts: Iterable[bytes]) -> Iterator[Any]:
    """The first release kept high-water marks in each monitor's parts. Damage shows when those are loaded."""
    for data in parts:
        if data.startswith(b"SWfs\x01"):
            with suppress(StateError, ValueError, msgspec.DecodeError):
                yield from msgspec.msgpack.decode(expand(unseal(b"SWfs\x01", data, "a snapshot")))[0]


def meta_facts(facts: dict[tuple[Any, ...], Any]) -> dict[tuple[Any, ...], Any]:
    """The first release noted only the names of a worker's monitors. They ran at their latest revisions."""
    latest = {key[1]: facts[key] for key in sorted(key for key in facts if key[0] == "monitor")}
    deployed = {
        ("deployed", key[1]): {
            "serial": 0,
            "tables": {name: latest[name] for name in names if name in latest},
        }
        for key, names in facts.items()
        if key[0] == "workers"
    }
    return deployed | facts
