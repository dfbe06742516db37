"""Text for a terminal."""

import re
import textwrap

from rich.cells import cell_len

WIDTH = 80
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]?\d+)?")
# Also a backslash that would pass for one of the escapes.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]|\\(?=x[0189][0-9a-f]|x7f|x5c)")
_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{NO-BREAK SPACE}", "-- ")


def safe(text: str) -> str:
    """Users' text with all that a terminal would act on spelled out as an escape."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def without_controls(text: str) -> str:
    """Each control character as an escape, such as \\x1b. Two texts that differed still do."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def shorten(text: str, most: int) -> str:
    """Keeps both ends, since names tend to differ at one of them."""
    return text if len(text) <= most else f"{text[: most // 2 - 1]}...{text[2 - (most + 1) // 2 :]}"


def wrap(text: str, indent: str = "", hang: str = "") -> list[str]:
    """Breaks only at spaces, so never inside a number or a path."""
    # textwrap counts characters, so one that takes two columns is padded for as long as it measures.
    padded = "".join(c + "\0" * (cell_len(c) - 1) for c in safe(text))
    lines = textwrap.wrap(
        padded,
        WIDTH,
        initial_indent=indent,
        subsequent_indent=indent + hang,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace("\0", "") for line in lines]


def ascii_signs(text: str) -> str:
    """For our own numbers, which people copy from a terminal into programs."""
    return text.translate(_SIGNS)


def spreadsheet_cell(text: str) -> str:
    """Users' text with no control character, and a quote before what a spreadsheet would run."""
    text = without_controls(text)
    formula = text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if formula and not _NUMBER.fullmatch(text) else text
