"""What the dashboard costs with many keys or experiments: `python -m benchmarks.dashboard [KEYS]`.

Routes are timed in CPU time. With Chromium on the PATH, so is what a reader waits for, by the wall clock.
"""

import resource
import statistics
import sys
import time
from collections.abc import Callable

import msgspec
from werkzeug.test import Client

from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.stages import records
from stopwise.pipeline.views.board.board import Board
from stopwise.pipeline.views.dashboard import App
from stopwise.pipeline.views.server import bind, serving
from tests.cards import made
from tests.dashboard.browser import chromium, find_chromium

CONFIG = """
[monitors.errors]
kind = "mean"
key = ["customer"]
value = "status >= 500"
reject_above = 0.02
"""
ROUNDS = 40  # enough to fill every history
EXPERIMENTS, METRICS, SEGMENTS, DAYS = 200, 10, 10, 30
TRIES = 7
KEY = "monitor=errors&key.customer=customer-0"
ROUTES = ("keys", "monitors", f"key?{KEY}", f"gate?{KEY}", "page?view=monitors", "page?view=monitors&sort=n")


def with_keys(keys: int) -> Board:
    (monitor,) = parse_config(CONFIG).monitors
    monitor.method.update([0, 0, 0, 1] * 2)
    record = records.update(monitor, "KEY", monitor.method.read()[0], 0)
    board, before = Board([monitor]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    adding = decoding = 0.0
    for step in range(ROUNDS):
        shape = records.encode(record | {"n": int(100 * 1.3**step)})
        for first in range(0, keys, 1000):
            updates = [
                shape.replace(b"KEY", b"customer-%d" % i) for i in range(first, min(first + 1000, keys))
            ]
            started, now = time.process_time(), time.time()
            for update in updates:
                msgspec.json.decode(update)
            decoded = time.process_time()
            for update in updates:
                board.add(update, now)
            adding, decoding = adding + time.process_time() - decoded, decoding + decoded - started
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    print(f"{keys:,} keys take {grown:,.0f} MiB")
    print(f"{keys * ROUNDS / adding:,.0f} updates a second, {adding / decoding:.1f} x the cost of decoding")
    return board


def with_experiments() -> Board:
    """Each has two arms besides the control."""
    board, now = Board([]), time.time()
    segments = [made.metric() | {"field": "country", "value": str(i)} for i in range(SEGMENTS)]
    for day in range(1, DAYS + 1):
        figures = {"n": 100 * day, "control_n": 100 * day, "reach": 0.3 / day**0.5, "segments": segments}
        metrics = [made.metric(f"metric-{i}", **figures) for i in range(METRICS)]
        for arm in "bc":
            card = made.record("continue", arm, "bc", "NAME", now - 86_400 * (DAYS - day), metrics=metrics)
            shape = records.encode(card)
            for i in range(EXPERIMENTS):
                board.add(shape.replace(b"NAME", b"experiment-%d" % i), now)
    print(f"{EXPERIMENTS} experiments, of 3 arms and {METRICS} metrics")
    return board


def time_routes(board: Board, routes: tuple[str, ...]) -> None:
    board.complete_at, client = time.time() + 600, Client(App(board, "benchmark"))
    for route in routes:
        started = time.process_time()
        for _ in range(10):
            assert client.get(f"/api/{route}").status_code == 200
        print(f"  /api/{route.removesuffix(f'?{KEY}')}: {(time.process_time() - started) * 100:.1f} ms")


def time_browser(board: Board, name: str) -> None:
    """From the action until its result is on the page, as the median of some tries."""
    waits: dict[str, list[float]] = {}

    def wait(what: str, action: Callable[[], object], selector: str, text: str = "") -> None:
        started = time.perf_counter()
        action()
        shown = "([selector, text]) => document.querySelector(selector)?.textContent.includes(text)"
        page.wait_for_function(shown, arg=[selector, text])
        waits.setdefault(what, []).append(time.perf_counter() - started)

    with chromium() as browser, serving(App(board, "benchmark"), bind("127.0.0.1:0")) as url:
        page = browser.new_page(bypass_csp=True)  # for the condition, which is evaluated as a script
        for _ in range(TRIES):
            page.goto("about:blank")
            wait("open the page", lambda: page.goto(url, wait_until="commit"), "a.row")
            wait("search", lambda: page.fill("#search", name), "a.row .name", name)
            wait("open a result", lambda: page.keyboard.press("Enter"), ".chart")
    for what, seconds in waits.items():
        print(f"  {what}: {statistics.median(seconds) * 1000:.0f} ms in the browser")


def main(keys: int) -> None:
    time_routes(board := with_keys(keys), ROUTES)
    if find_chromium():
        time_browser(board, f"customer-{keys - 1}")
    del board
    time_routes(board := with_experiments(), ("page?view=experiments", "page?experiment=experiment-0"))
    if find_chromium():
        time_browser(board, f"experiment-{EXPERIMENTS - 1}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100_000)
