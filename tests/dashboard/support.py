"""Real records, from route and fold, without a broker."""

import json
import threading
from contextlib import contextmanager

import msgspec
from werkzeug.serving import WSGIRequestHandler, make_server

from stopwise.pipeline.stages import records
from stopwise.pipeline.views.board.board import Board
from stopwise.pipeline.views.gates.judge import judge, parse_gate
from stopwise.pipeline.views.page.scene import Scene
from stopwise.pipeline.views.page.site import Site
from tests.pipeline.driver import Driver

ERRORS = """
[monitors.errors]
kind = "mean"
key = ["version"]
value = "failed"
bounds = [0, 1]
reject_above = 0.1
"""
MARKUP = '</script><img src=x onerror="window.ran=1"><b>&amp; $title ${x} #?=+%20'


def requests(version, count, every=0, **more):
    """One in `every` fails."""
    return [{"version": version, "failed": bool(every) and i % every == 0, **more} for i in range(count)]


class Feed:
    """Does to a board what a worker and a follower do, under a clock that the test moves."""

    def __init__(self, toml=ERRORS, now=1000.0):
        self.driver, self.now = Driver(toml), now
        self.board = Board(self.driver.config.monitors)
        self.board.complete_at = now
        self.updates, self.decisions = [], []  # each record with its time

    def send(self, events, generation=0):
        self.wait(1)
        before = len(self.driver.decisions)
        self.driver.send(events, now=self.now, generation=generation)
        self._publish(self.decisions, self.driver.decisions[before:])
        self._publish(self.updates, self.driver.updates().values())
        return self

    def expire(self):
        for keys in self.driver.folds[0].monitors.values():
            for key in list(keys.rows):
                self._publish(self.updates, [record | {"expired": True} for record in keys.updates(key)])
                keys.forget(key)
        return self

    def wait(self, seconds):
        self.board.complete_at = self.now = self.now + seconds
        return self

    def _publish(self, topic, found):
        for record in found:
            topic.append((records.encode(record), self.now))
            with self.board.lock:
                self.board.add(*topic[-1])

    def reread(self, stamped):
        """Start a new board, as after a restart."""
        self.board.clear()
        for raw, time in stamped:
            self.board.add(raw, time)
        self.board.settle(self.now)
        return self.wait(0)

    def ask(self, monitor="errors", version="v2", **more):
        gate = parse_gate(self.board, [("monitor", monitor), ("key.version", version), *more.items()])
        return judge(self.board, gate, self.now)


def shown(board, guardrails=None, now=None, **address):
    """What the page is given for an address. Dots in its names are written as underscores."""
    site = Site(Scene(board, guardrails or {}, now))
    return json.loads(msgspec.json.encode(site.live({n.replace("_", "."): v for n, v in address.items()})))


def embedded(html):
    """What a report holds."""
    return json.loads(html.partition('type="application/json">')[2].partition("</script>")[0])


def labels(lines):
    return [line["badge"]["label"] for line in lines]


def edited(raw, **changes):
    return json.dumps(json.loads(raw) | changes).encode()


class _Quiet(WSGIRequestHandler):
    def log(self, *_):
        pass


@contextmanager
def served(app):
    server = make_server("127.0.0.1", 0, app, threaded=True, request_handler=_Quiet)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()
