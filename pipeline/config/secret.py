"""Passwords and tokens, which a configuration only points at."""

import os
import re
from pathlib import Path

_LONGEST = 65_536
_LOGIN = re.compile(r"(?<=\w\w:/)(/?)\S{1,1000}@")  # a path keeps one slash of an address's two
_SENSITIVE = re.compile(r"bootstrap|listen|options|registry.*|(password|token|proxy)_.*|.*_file")


def holds_password(address: str) -> bool:
    return bool(_LOGIN.search(address))


def without_passwords(text: str) -> str:
    """For a message that may quote an address, such as https://USER:PASSWORD@HOST, in place of a file."""
    return _LOGIN.sub(r"\1***@", text)


def is_sensitive(setting: str) -> bool:
    """Whether people type a secret into this setting by mistake, so that no error may quote its value."""
    return bool(_SENSITIVE.fullmatch(setting))


def read_secret(setting: str, file: str | None, variable: str | None) -> str:
    """From `file`, or else from `variable`. A ValueError names `setting`, and never quotes the secret."""
    if file is None:
        # The variable is not named either, since the secret itself is often typed in its place.
        place, secret = f"the environment variable that {setting} names", os.environ.get(variable or "", "")
    else:
        place = f"{setting} {file}"
        try:
            with Path(file).open(encoding="utf-8-sig") as opened:
                secret = opened.read(_LONGEST + 1)
        except OSError as error:
            raise ValueError(f"{place} cannot be read: {error.strerror}") from None
        except UnicodeError:
            raise ValueError(f"{place} is not UTF-8 text") from None
    line = secret.strip("\r\n")
    if not line.strip():
        raise ValueError(f"{place} is not set, or is empty" if file is None else f"{place} is empty")
    if len(secret) > _LONGEST or not line.isprintable():
        raise ValueError(f"{place} must hold one line of at most {_LONGEST:,} printable characters")
    return line
