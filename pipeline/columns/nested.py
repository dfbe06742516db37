"""Fields inside other values: objects, JSON that is held as text, and lists of {key, value}."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, TypedDict

import msgspec
import numpy as np

# Also Python's way to write a dict, which deserves an error more than silence.
_JSON_TEXT = re.compile(r"""\s*+(?:\[\s*+)?\{\s*+["'}]|\s*+\[\s*+\]""")

_SCALARS = frozenset((str, int, float, bool))  # far quicker to rule out than by asking Mapping


def is_json_text(value: Any) -> bool:
    return isinstance(value, str) and bool(_JSON_TEXT.match(value))


def members(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """The fields of these names that a value has. Raises ValueError for text that only starts as JSON."""
    if is_json_text(value):
        value = _parsed(value, names)
    if isinstance(value, list | np.ndarray):
        pairs = (pair for pair in value if isinstance(pair, dict))
        return {pair["key"]: pair.get("value") for pair in pairs if pair.get("key") in names}
    return {name: value.get(name) for name in names} if isinstance(value, dict | Mapping) else {}


def flattened(event: Any) -> Iterator[tuple[str, Any]]:
    """Each field of an object and of the objects inside it, by its dotted name."""
    for name, value in event.items() if isinstance(event, Mapping) else ():
        if type(value) not in _SCALARS and isinstance(value, Mapping) and value:
            yield from ((f"{name}.{inner}", found) for inner, found in flattened(value))
        else:
            yield str(name), value


def _parsed(text: str, names: tuple[str, ...]) -> Any:
    try:
        return _decoder(names)(text)
    except (msgspec.DecodeError, ValueError, RecursionError):
        pass
    try:
        return json.loads(text)  # unlike msgspec, it lets NaN through
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


@lru_cache(1000)
def _decoder(names: tuple[str, ...]) -> Callable[[str], Any]:
    """It builds only the named fields of an object, which may have hundreds."""
    wanted: Any = TypedDict("Wanted", dict.fromkeys(names, Any), total=False)  # type: ignore[misc]
    return msgspec.json.Decoder(wanted | list).decode
