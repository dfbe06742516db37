"""The [kafka] and [http] tables of the configuration."""

import re
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from stopwise.pipeline.config.client_options import properties
from stopwise.pipeline.config.secret import read_secret

Seconds = Annotated[float, Meta(gt=0, le=86_400)]

_RECORD = re.compile(r"[A-Za-z0-9._-]+\[(0|[1-9][0-9]{0,8})\]@[0-9]{1,18}")
_HOST = r"([\w-]{1,63}(\.[\w-]{1,63})*\.?|\[[0-9A-Fa-f:.]+(%[\w.-]+)?\])"
_BROKER = re.compile(rf"(\w+://)?({_HOST}(:[0-9]{{1,5}})?|([0-9A-Fa-f]{{0,4}}:){{2,7}}[0-9A-Fa-f]{{0,4}})")
_TOKEN_URL = re.compile(
    rf"(?i)(https://{_HOST}|http://(127\.0\.0\.1|\[::1\]|localhost))(:[0-9]{{1,5}})?(/[^\s?@]*)?(\?\S*)?"
)

_LOGIN_PART = r"(?:(?![/?#\[\]])[!-~])+"  # kafka-python undoes no escapes, and counts characters as bytes
_PROXY = re.compile(rf"(socks5h?|http)://({_LOGIN_PART}@)?{_HOST}:[0-9]{{1,5}}/?")


class KafkaSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Where the events are and how to reach them. Holds the place of a secret, never the secret."""

    bootstrap: Annotated[str, Meta(min_length=1)] = "127.0.0.1:9092"
    topics: Annotated[tuple[str, ...], Meta(min_length=1)] = ("events",)
    group: str = "stopwise"
    client: Literal["auto", "confluent-kafka", "kafka-python"] = "auto"

    start: Literal["earliest", "latest"] = "earliest"
    lost_offsets: Literal["stop", "skip"] = "stop"
    skip_records: tuple[str, ...] = ()
    shards: Annotated[int, Meta(ge=1, le=1024)] = 8
    replication: Annotated[int, Meta(ge=1, le=32)] | None = None

    update_seconds: Seconds = 1.0
    session_seconds: Annotated[float, Meta(ge=1, le=300)] = 20.0
    connect_seconds: Seconds = 30.0

    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    sasl: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None = None
    username: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    token_url: str | None = None
    token_scope: str | None = None
    token_provider: str | None = None
    token_extensions: dict[str, str] = {}
    proxy_env: str | None = None
    proxy_file: str | None = None

    options: dict[str, Any] = {}

    def __post_init__(self) -> None:
        check_bootstrap(self.bootstrap)
        for name in (self.group, *self.topics):
            if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
                raise ValueError(f"{name!r} cannot name a Kafka topic: use letters, digits, '.', '_' and '-'")
        if len(set(self.topics)) < len(self.topics):
            raise ValueError("`topics` names a topic twice")
        if not self.tls and (self.ca_file or self.cert_file or self.key_file):
            raise ValueError("`ca_file`, `cert_file` and `key_file` need `tls = true`")
        if bool(self.cert_file) != bool(self.key_file):
            raise ValueError("`cert_file` and `key_file` go together")
        if any("-----BEGIN" in (file or "") for file in (self.ca_file, self.cert_file, self.key_file)):
            raise ValueError("`ca_file`, `cert_file` and `key_file` take a path, not the contents")
        if not self.sasl and (self.username or self.password_env or self.password_file):
            raise ValueError("`username`, `password_env` and `password_file` need `sasl`")
        self._check_tokens()
        if self.proxy_env and self.proxy_file:
            raise ValueError("give one of `proxy_env` and `proxy_file`")
        if self.has_proxy and self.client == "confluent-kafka":
            raise ValueError('confluent-kafka cannot use a proxy; set `client = "kafka-python"`')
        if (
            self.sasl
            and not self.token_provider
            and (not self.username or bool(self.password_env) == bool(self.password_file))
        ):
            raise ValueError("`sasl` needs `username` and one of `password_env` and `password_file`")
        for entry in self.skip_records:
            if not _RECORD.fullmatch(entry):
                raise ValueError(
                    f'`skip_records`: write TOPIC[PARTITION]@OFFSET, such as "events[0]@17", not {entry!r}'
                )
        properties(self.options)

    def _check_tokens(self) -> None:
        if self.sasl != "OAUTHBEARER":
            if self.token_url or self.token_scope or self.token_provider or self.token_extensions:
                raise ValueError('the `token_` settings need `sasl = "OAUTHBEARER"`')
        elif bool(self.token_url) == bool(self.token_provider):
            raise ValueError('`sasl = "OAUTHBEARER"` needs one of `token_url` and `token_provider`')
        elif self.token_provider:
            if not re.fullmatch(r".+:\w+", self.token_provider):
                raise ValueError("`token_provider` must be MODULE:FUNCTION or FILE.py:FUNCTION")
            if self.username or self.password_env or self.password_file or self.token_scope:
                raise ValueError("`token_provider` takes no `username`, password or `token_scope`")
        elif not _TOKEN_URL.fullmatch(self.token_url or ""):
            raise ValueError("`token_url` must begin with https:// and hold no credentials")
        for name, value in self.token_extensions.items():
            if not re.fullmatch("[A-Za-z]+", name) or name == "auth" or not re.fullmatch("[ -~]+", value):
                raise ValueError(
                    f"`token_extensions`: {name!r} needs a name of letters, and a value in ASCII"
                )

    def skipped(self, topic: str, partition: int) -> set[int]:
        """The offsets that `skip_records` names in a partition."""
        entries = (entry.rpartition("@") for entry in self.skip_records)
        return {int(offset) for place, _, offset in entries if place == f"{topic}[{partition}]"}

    @property
    def security_protocol(self) -> str:
        if self.sasl:
            return "SASL_SSL" if self.tls else "SASL_PLAINTEXT"
        return "SSL" if self.tls else "PLAINTEXT"

    def topic(self, role: str) -> str:
        """The name of one of our own topics, such as `updates`."""
        return f"{self.group}.{role}"

    def password(self) -> str:
        """Read the SASL password now. Raises ValueError, which never quotes it."""
        setting = "`password_file`" if self.password_file else "`password_env`"
        return read_secret(setting, self.password_file or None, self.password_env)

    @property
    def has_proxy(self) -> bool:
        return bool(self.proxy_env or self.proxy_file)

    def proxy(self) -> str:
        """Read the proxy's address now. Raises ValueError, which never quotes it."""
        setting = "`proxy_file`" if self.proxy_file else "`proxy_env`"
        if not _PROXY.fullmatch(address := read_secret(setting, self.proxy_file or None, self.proxy_env)):
            raise ValueError(
                f"{setting} must lead to an address that begins with socks5://, socks5h:// or http://, and "
                "goes on with USER:PASSWORD@HOST:PORT. The login may have any ASCII but spaces and /?#[]"
            )
        return address


class Unwritten(int):
    """A default that can be told from the same number in a configuration."""


class HttpSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Where a worker answers /metrics, /healthz and /readyz."""

    listen: str = "127.0.0.1:9464"
    max_series_keys: Annotated[int, Meta(ge=0)] = Unwritten(200)

    def __post_init__(self) -> None:
        parse_address(self.listen)


def check_bootstrap(bootstrap: str) -> None:
    """What passes holds no password, so errors and logs may show it. What fails is not quoted."""
    if not all(_BROKER.fullmatch(each.strip()) for each in bootstrap.strip(", ").split(",")):
        raise ValueError(
            "`bootstrap` must be a list of HOST:PORT, such as 127.0.0.1:9092, with no password in it; "
            "to log in, set `sasl`, `username` and `password_env`"
        )


def parse_address(listen: str) -> tuple[str, int]:
    """Split HOST:PORT. With no host it is loopback. An error does not quote it, lest it hold a password."""
    host, _, port = listen.rpartition(":")
    host = host.strip("[]") or "127.0.0.1"
    is_host = re.fullmatch(_HOST, f"[{host}]" if ":" in host else host)
    if not (is_host and re.fullmatch("[0-9]{1,5}", port) and int(port) < 65_536):
        raise ValueError("cannot listen on that address: write HOST:PORT, such as 127.0.0.1:9464")
    return host, int(port)
