"""Reading a TOML file, and the further files that it includes."""

import codecs
import glob
import tomllib
from pathlib import Path
from typing import Any

INCLUDE = "include"

_LARGEST_FILE = 4 << 20
_MOST_FILES = 10_000


def read_text(path: Path) -> str:
    """Raises ValueError."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    if len(data) > _LARGEST_FILE:
        raise ValueError("is over 4 MiB; the configuration comes before the event files")
    try:
        return data.decode("utf-16" if data[:2] in (codecs.BOM_LE, codecs.BOM_BE) else "utf-8-sig")
    except UnicodeError:
        raise ValueError("is not UTF-8 text; save it as UTF-8") from None


def parse_toml(text: str) -> dict[str, Any]:
    """Raises ValueError."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"is not valid TOML: {error}") from None


def with_included(
    document: dict[str, Any], path: Path | None, problems: list[str]
) -> tuple[dict[str, Any], dict[str, Path]]:
    """The document with the tables of the files that it names, and the file of each, by "SECTION.NAME".

    Names are relative to the document's own `path`, or without one to the working directory.
    """
    merged = {name: dict(each) if isinstance(each, dict) else each for name, each in document.items()}
    origins: dict[str, Path] = {}
    try:
        files = _files(merged.pop(INCLUDE, []), path)
    except ValueError as error:
        problems.append(f"{INCLUDE}: {error}")
        return merged, origins
    for file in files:
        try:
            _merge(parse_toml(read_text(file)), file, merged, origins)
        except ValueError as error:
            problems.append(f"{INCLUDE}: {file} {error}")
    return merged, origins


def _files(given: Any, path: Path | None) -> list[Path]:
    patterns = [given] if isinstance(given, str) else given
    if not (isinstance(patterns, list) and all(isinstance(each, str) and each for each in patterns)):
        raise ValueError(f'expected a list of files, such as ["experiments/*.toml"] (found {given!r})')
    folder = path.parent if path else Path()
    found: dict[Path, Path] = {}  # by real path, since patterns may overlap
    for pattern in patterns:
        names = sorted(glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207 - it may be absolute
        # A folder may hold no experiment yet. Anything else that matches nothing is a slip.
        if not names and not ("*" in pattern and (folder / pattern.partition("*")[0]).is_dir()):
            raise ValueError(f"no file matches {folder / pattern}")
        for file in (folder / name for name in names):
            if not file.is_dir() or len(names) == 1:
                found.setdefault(file.resolve(), file)
        if len(found) > _MOST_FILES:
            raise ValueError(f"names over {_MOST_FILES:,} files")
    return [file for real, file in found.items() if not (path and real == path.resolve())]


def _merge(included: dict[str, Any], file: Path, merged: dict[str, Any], origins: dict[str, Path]) -> None:
    for section, tables in included.items():
        if section == INCLUDE:
            raise ValueError("cannot include further files; list them in the main one")
        if not isinstance(tables, dict):
            raise ValueError(
                f"has `{section}` outside any table; begin with one, such as [experiments.checkout]"
            )
        origins |= {} if section in merged else {section: file}
        if not isinstance(own := merged.setdefault(section, {}), dict):
            continue  # which is the main file's problem
        for name, table in tables.items():
            if name in own:
                raise ValueError(
                    f"has {section}.{name}, and so has {origins.get(f'{section}.{name}', 'the main file')}"
                )
            own[name], origins[f"{section}.{name}"] = table, file


def with_origin(problem: str, origins: dict[str, Path]) -> str:
    """A problem of an included table names its file."""
    for place, file in reversed(origins.items()):
        if problem.startswith((f"{place}:", f"{place}.") if "." in place else f"{place}:"):
            return f"{problem} (in {file})"
    return problem
