"""`make demo-kafka`: the demo on a Kafka broker of its own, which is deleted afterwards."""

import html
import json
import os
import subprocess
import sys
from pathlib import Path

from tests.broker import NoBroker, any_broker
from tests.kafka.site import until
from tests.notify.receivers import Webhook

STOPWISE = str(Path(sys.executable).with_name("stopwise"))
CONFIG, SIMULATE = "examples/demo/stopwise.toml", "examples/demo/simulate.py"


def say(text):
    print(f"\n{text}", flush=True)


def demo(bootstrap):
    os.environ |= {"STOPWISE_BOOTSTRAP": bootstrap, "STOPWISE_LISTEN": "127.0.0.1:0"}
    say(f"$ stopwise serve {CONFIG} &")
    worker = subprocess.Popen([STOPWISE, "serve", CONFIG], stderr=subprocess.PIPE, text=True)
    try:
        waiting = {"reading", "fold"}
        while waiting:
            print(line := worker.stderr.readline(), end="", flush=True)
            if not line:
                sys.exit("The worker stopped.")
            waiting -= set(line.split())
        say(f"$ python {SIMULATE} | stopwise send {CONFIG}      # the events are simulated")
        events = subprocess.run([sys.executable, SIMULATE], stdout=subprocess.PIPE, check=True).stdout
        subprocess.run([STOPWISE, "send", CONFIG], input=events, check=True)
        await_worker(observations("run", CONFIG, events=events))
    finally:
        worker.terminate()
        worker.communicate()
    say(f"$ stopwise tail {CONFIG} --no-follow")
    subprocess.run([STOPWISE, "tail", CONFIG, "--no-follow"], check=True)
    say(f"$ CHAT_WEBHOOK=http://127.0.0.1:... stopwise notify {CONFIG}      # to a receiver of our own")
    show_notifications()
    # The simulated events are from 2025, which a gate would otherwise call stale.
    gate = ["gate", CONFIG, "--experiment", "checkout", "--max-age", "36500d", "--timeout", "0"]
    say(f"$ stopwise {' '.join(gate)}")
    subprocess.run([STOPWISE, *gate], check=True)


def show_notifications():
    command = [STOPWISE, "tail", CONFIG, "--only", "rejections", "--no-follow"]
    expected = len(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines())
    with Webhook().listening() as webhook:
        sender = subprocess.Popen(
            [STOPWISE, "notify", CONFIG], env=os.environ | {"CHAT_WEBHOOK": webhook.address}
        )
        try:
            until(lambda: len(webhook.received) >= expected)
        finally:
            sender.terminate()
            sender.wait()
    for message in webhook.received:
        print(f"received: {html.unescape(message['text'])}")


def observations(*arguments, events=None):
    """The sum of `n` over the results that a command prints."""
    command = [STOPWISE, *arguments, "--format", "jsonl"]
    lines = subprocess.run(command, input=events, stdout=subprocess.PIPE, check=True).stdout.splitlines()
    return sum(record["n"] for record in map(json.loads, lines) if record["type"] in ("update", "scorecard"))


def await_worker(expected):
    """Until the worker has counted about as much as `run` does. Its last windows wait for later events."""
    counted = 0
    for _ in range(60):
        before, counted = counted, observations("tail", CONFIG, "--only", "updates", "--no-follow")
        if counted == before >= 0.999 * expected:
            return
    sys.exit("The worker did not finish.")


os.environ.pop("STOPWISE_TEST_KAFKA", None)  # the demo's topics have everyday names
print("Starting Apache Kafka (the first run downloads it)", flush=True)
try:
    with any_broker() as broker:
        demo(broker.bootstrap)
except NoBroker as error:
    sys.exit(str(error))
