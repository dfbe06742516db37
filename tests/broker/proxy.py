"""A network between clients and a broker, on loopback, that can be slow or cut."""

import base64
import queue
import socket
import threading
import time
from contextlib import suppress


class Proxy:
    """Forwards `port` to `target`, `delay` seconds late in each direction.

    `cut` drops every byte without a word to the client. Its connections stay dead after `mend`, as when a
    firewall has forgotten them, so only a client that gives up on them gets through again.
    """

    def __init__(self, port, target, delay=0.0):
        self._target, self._delay, self._cut, self._upstream, self._all = target, delay, False, [], []
        self._cutting = threading.Lock()  # or a connection made during a cut would survive it
        self._listener = socket.create_server(("127.0.0.1", port))
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for each in [self._listener, *self._all]:
            _close(each)

    def cut(self):
        with self._cutting:
            self._cut = True
            dead, self._upstream = self._upstream, []
        for each in dead:
            _close(each)

    def mend(self):
        self._cut = False

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                self._all = [*(each for each in self._all if each.fileno() >= 0), client]
                with self._cutting:
                    if not self._cut:
                        self._connect(client)

    def _connect(self, client):
        try:
            server = socket.create_connection(("127.0.0.1", self._target))
            for each in (client, server):  # before any thread can close them
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except OSError:
            _close(client)
            return
        self._all.append(server)
        self._upstream.append(server)
        for source, sink in ((client, server), (server, client)):
            waiting = queue.SimpleQueue()
            threading.Thread(target=self._receive, args=(source, waiting), daemon=True).start()
            threading.Thread(target=self._send, args=(waiting, sink, server), daemon=True).start()

    def _receive(self, source, waiting):
        with suppress(OSError):
            while data := source.recv(1 << 18):
                waiting.put((time.monotonic() + self._delay, data))
        waiting.put(None)

    def _send(self, waiting, sink, server):
        with suppress(OSError):
            for due, data in iter(waiting.get, None):
                time.sleep(max(due - time.monotonic(), 0))
                sink.sendall(data)
        if server in self._upstream:
            _close(sink)


class LoginProxy(Proxy):
    """An HTTP proxy that wants a `login`, and leads to `target` whatever it is asked for."""

    def __init__(self, port, target, login):
        self._header, self.admitted = b"Basic " + base64.b64encode(login.encode()), 0
        super().__init__(port, target)

    def _connect(self, client):
        request = b""
        while not request.endswith(b"\r\n\r\n") and (more := client.recv(1024)):
            request += more
        if self._header not in request:
            _close(client)
            return
        self.admitted += 1
        client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        super()._connect(client)


def _close(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
