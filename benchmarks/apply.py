"""How long `stopwise apply` takes: two workers with the default settings, while events flow."""

import json
import subprocess
import tempfile
import threading
import time
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from stopwise.pipeline.broker import Cluster
from stopwise.pipeline.config.kafka import KafkaSettings
from tests.apply.group import CRASHED, CRASHES, SPENT, TABLE, experiment
from tests.broker import any_broker
from tests.faust.workers import FaustSite
from tests.kafka.site import STOPWISE, until

USERS_A_SECOND = 500
OTHERS = "".join(experiment(f"other{number}") for number in range(50))
COUNT = '[metrics.big]\nvalue = "spent > 2"\n'


def changes():
    """Each with its file, and with what the scorecards must then show."""
    watching = experiment("search", 'watch = ["big"]')
    both = SPENT + COUNT + CRASHES + OTHERS + experiment("search", 'watch = ["big", "crashes"]')
    yield "an experiment", TABLE + SPENT + OTHERS + experiment("search"), lambda card: card
    yield "a metric", TABLE + SPENT + COUNT + OTHERS + watching, lambda card: len(card["metrics"]) == 2
    yield "a field", TABLE + CRASHED + both, lambda card: len(card["metrics"]) == 3
    now = datetime.now(UTC).isoformat()
    yield "an end", f"{TABLE}{CRASHED}{both}end = {now}", lambda card: card["ended"]


def traffic(site, stop):
    users = count()
    while not stop.wait(0.2):
        events = []
        for _, user in zip(range(USERS_A_SECOND // 5), users, strict=False):
            test = "search" if user % 3 else f"other{user % 50}"
            events.append(
                {"t": time.time(), "user": user, "type": "exposed", "test": test, "arm": "ab"[user % 2]}
            )
            events.append({"t": time.time() + 0.001, "user": user, "type": "order", "total": user % 5})
        site.produce(events, partitions=4)


def measure(site, start):
    def card():
        own = (value for _, key, value in reversed(site.raw("updates")) if value and b'"search"' in key)
        return next((each for each in map(json.loads, own) if each["type"] == "scorecard"), None)

    site.kafka = {name: site.kafka[name] for name in ("bootstrap", "topics", "group")}
    site.produce([], partitions=4)
    workers = [start(TABLE + SPENT + OTHERS) for _ in range(2)]
    until(lambda: all(each.check() or "fold has" in each.log.read_text() for each in workers), 200)
    (sender := threading.Thread(target=traffic, args=(site, stop := threading.Event()))).start()
    try:
        time.sleep(12)
        for name, text, shows in changes():
            started = time.monotonic()
            done = subprocess.run(
                [STOPWISE, "apply", site.file(text)], capture_output=True, text=True, check=True
            )
            assert "Every worker has taken it" in done.stdout
            returned = time.monotonic() - started
            until(lambda shows=shows: (found := card()) and shows(found))
            shown = time.monotonic() - started
            print(f"  {name:<14} returns in {returned:.1f} s, and is on the card by {shown:.1f} s")
    finally:
        stop.set()
        sender.join()


if __name__ == "__main__":
    with any_broker() as broker, Cluster(KafkaSettings(bootstrap=broker.bootstrap)) as cluster:
        for host, start in (("serve", "spawn"), ("faust", "app")):
            with tempfile.TemporaryDirectory() as folder:
                site = FaustSite(broker.bootstrap, cluster, f"{host}{time.time_ns()}", Path(folder))
                print(host, flush=True)
                try:
                    measure(site, getattr(site, start))
                finally:
                    site.close()
