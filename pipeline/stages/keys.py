"""A key as one string: the field's text for one field, and a JSON list for several."""

from collections.abc import Sequence

import msgspec

from stopwise.operators import StateError

LONGEST_KEY = 1024  # characters in one field of a key, or in a label


_split = msgspec.json.Decoder(list[str]).decode


def join_key(parts: Sequence[str]) -> str:
    return "".join(parts) if len(parts) < 2 else msgspec.json.encode(parts).decode()


def key_fields(paths: Sequence[str], key: str) -> dict[str, str]:
    """The `key` object of a record."""
    if len(paths) == 1:
        return {paths[0]: key}
    return dict(zip(paths, _split(key), strict=False)) if paths else {}


def require_keys(paths: Sequence[str], keys: Sequence[str]) -> None:
    """Raise StateError unless `join_key` could have made each of these keys."""
    try:
        sound = len(paths) < 2 or all(len(_split(key)) == len(paths) for key in keys)
    except msgspec.DecodeError:
        sound = False
    if not sound:
        raise StateError(f"a stored or packed key is corrupt: it does not hold {', '.join(paths)}")
