"""kafka-python's connections with three flaws mended, for a client's `kafka_client` option."""

from contextlib import suppress
from functools import partial
from typing import Any

from kafka.errors import KafkaTimeoutError
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector

_PIECE_BYTES = 1 << 18


def new_connections(**options: Any) -> KafkaNetClient:
    selector = _Selector(**options)
    return KafkaNetClient(selector, _Manager(selector, **options))


class _Selector(NetworkSelector):  # type: ignore[misc]
    def run(self, *arguments: Any) -> Any:
        """The library keeps a timeout in a cycle, whose traceback would hold every caller's records."""
        try:
            return super().run(*arguments)
        except KafkaTimeoutError as error:
            error.__traceback__ = None
            raise KafkaTimeoutError(*error.args) from None


class _Manager(KafkaConnectionManager):  # type: ignore[misc]
    async def _build_transport(self, *arguments: Any, **options: Any) -> Any:
        transport = await super()._build_transport(*arguments, **options)
        transport._sock_recv = partial(_receive, transport, transport._sock_recv)
        return transport


def _receive(transport: Any, ordinary: Any) -> Any:
    """The library receives 4 KB at a time, and after each piece it must wait for Python's lock again.

    It also drops an answer that arrives together with the end of the connection, as a refused login's does.
    """
    pieces = []
    with suppress(OSError):  # all has been read, or the library will meet the failure too and report it
        while transport._sock and (piece := transport._sock.recv(_PIECE_BYTES)):
            pieces.append(piece)
    return (b"".join(pieces), None) if pieces else ordinary()
