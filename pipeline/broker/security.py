"""TLS and SASL from the [kafka] table, in the form that each library wants."""

import logging
import ssl
import time
from collections.abc import Callable
from typing import Any

from kafka.net.sasl.oauth import AbstractTokenProvider

from stopwise.pipeline.broker import oauth
from stopwise.pipeline.broker.client import Refused
from stopwise.pipeline.config.kafka import KafkaSettings


class _Secret(str):
    """kafka-python prints its whole configuration at debug level."""

    def __repr__(self) -> str:
        return "'***'"


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """Gets the first token at once, since the clients hide why a later one could not be had."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self.token()

    def token(self) -> str:
        return oauth.token(self._settings).value

    def extensions(self) -> dict[str, str]:
        return self._settings.token_extensions

    def for_confluent(self, _: str) -> tuple[str, float, str, dict[str, str]]:
        """Tells half of the token's remaining life, so that librdkafka asks for the next one in good time.

        Else a connection may log in again with a token that is all but spent, which the broker then ends.
        """
        value, expires = oauth.token(self._settings)
        return value, (time.time() + expires) / 2, "", self.extensions()


def password(settings: KafkaSettings) -> str:
    return _secret(settings.password)


def proxy_options(settings: KafkaSettings) -> dict[str, str]:
    """For kafka-python, which alone can use one."""
    return {"proxy_url": _secret(settings.proxy)} if settings.has_proxy else {}


def _secret(read: Callable[[], str]) -> str:
    try:
        return _Secret(read())
    except ValueError as error:
        raise Refused(str(error)) from None


def tls_context(settings: KafkaSettings) -> ssl.SSLContext | None:
    """Always verifies the broker's certificate and name."""
    if not settings.tls:
        return None
    files = f"ca_file {settings.ca_file}"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            files = f"cert_file {settings.cert_file} with key_file {settings.key_file}"
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise Refused(f"cannot load {files}: {error.strerror or error}") from None
    return context


def kafka_python_options(settings: KafkaSettings) -> dict[str, Any]:
    """For kafka-python."""
    options: dict[str, Any] = {
        "bootstrap_servers": [server.strip() for server in settings.bootstrap.split(",")],
        "security_protocol": settings.security_protocol,
        "ssl_context": tls_context(settings),
    }
    if settings.sasl:
        for name in ("kafka.net", "kafka.protocol", "aiokafka.conn"):  # at debug level these print the wire
            logger = logging.getLogger(name)
            logger.setLevel(max(logger.getEffectiveLevel(), logging.INFO))
        options["sasl_mechanism"] = settings.sasl
    if settings.sasl == "OAUTHBEARER":
        options["sasl_oauth_token_provider"] = Tokens(settings)
    elif settings.sasl:
        options["sasl_plain_username"] = settings.username
        options["sasl_plain_password"] = password(settings)
    return options


def confluent_options(settings: KafkaSettings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "bootstrap.servers": settings.bootstrap,
        "security.protocol": settings.security_protocol,
        "ssl.ca.location": settings.ca_file,
        "ssl.certificate.location": settings.cert_file,
        "ssl.key.location": settings.key_file,
        "sasl.mechanism": settings.sasl,
    }
    if settings.sasl == "OAUTHBEARER":
        options["oauth_cb"] = Tokens(settings).for_confluent
    elif settings.sasl:
        options |= {"sasl.username": settings.username, "sasl.password": password(settings)}
    return {name: value for name, value in options.items() if value}
