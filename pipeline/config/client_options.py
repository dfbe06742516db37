"""[kafka.options]: properties for the Kafka client, under the names that Kafka's documents give them."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from stopwise.pipeline.config.secret import holds_password

Property = str | int | float | bool

_EXACTLY_ONCE = "would break exactly-once counting, so stopwise sets it"
_RESERVED = {
    r"(request\.required\.)?acks|enable\.idempotence|transactional\.id|isolation\.level": _EXACTLY_ONCE,
    r"(message\.send\.max\.)?retries|partitioner|delivery\.report\..*|enable\.partition\.eof": _EXACTLY_ONCE,
    r"(enable\.)?auto\.(commit.*|offset\.(store|reset))|offset\.store\..*": _EXACTLY_ONCE,
    r"group\.(instance|protocol|remote)\b.*|partition\.assignment\.strategy": _EXACTLY_ONCE,
    r"allow\.auto\.create\.topics|(key|value)\.(de)?serializer|default\.topic\.config.*": _EXACTLY_ONCE,
    r"group\.id": "is set by `group`",
    r"bootstrap\.servers|metadata\.broker\.list": "is set by `bootstrap`",
    r"(session|transaction|message|delivery)\.timeout\.ms": "follows from `session_seconds`",
    r"security\.protocol|sasl\.(mechanisms?|(plain\.)?username|oauthbearer\..*)": "follows from `sasl`",
    r"(.*\.)?(password|secret|passphrase|jaas\.config|key\.pem)": "is a secret, which must not be here",
    r"enable\.ssl\.certificate\.verification|ssl\.(endpoint\.identification\.algorithm|check\.hostname)": (
        "cannot be set, since the broker's certificate and name are always verified"
    ),
}


def properties(options: Mapping[str, Any]) -> dict[str, Property]:
    """By their dotted names, whether TOML took those for tables or not. Raises ValueError."""
    found = dict(_flatten(options, ""))
    problems = [
        f"`options`: {name} {why}"
        for name in found
        for pattern, why in _RESERVED.items()
        if re.fullmatch(rf"(topic\.)?({pattern})", name)
    ]
    problems += [
        f"`options`: {name} holds a password, which must not be here; for a proxy, set `proxy_env`"
        for name, value in found.items()
        if holds_password(str(value))
    ]
    if problems:
        raise ValueError("; ".join(problems))
    return found


def _flatten(options: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Property]]:
    for part, value in options.items():
        name = prefix + part.strip().lower().replace("_", ".")
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{name}.")
        elif isinstance(value, Property):
            yield name, value
        else:
            raise ValueError(f"`options`: {name} must be text, a number, or true or false")
