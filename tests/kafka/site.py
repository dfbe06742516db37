"""One group on the test broker: its configuration, workers, input and output."""

import json
import random
import re
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from stopwise.pipeline.broker import Partition, connect
from stopwise.pipeline.broker.reading import read_between
from stopwise.pipeline.config.kafka import KafkaSettings
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.hosts.kafka.worker import KafkaWorker

STOPWISE = str(Path(sys.executable).with_name("stopwise"))
ERRORS = """
[monitors.errors]
kind = "mean"
key = ["service"]
value = "failed"
bounds = [0, 1]
out_of_bounds = "refuse"
reject_above = 0.1
"""
RATES = {"api": 0.3, "db": 0.4, "web": 0.01, "cache": 0.0}


def requests(count, seed=1):
    chance = random.Random(seed)
    services = chance.choices(list(RATES), k=count)
    return [{"service": service, "failed": int(chance.random() < RATES[service])} for service in services]


def timeless(value):
    """A record, without the one field that depends on how soon a worker came to it."""
    record = json.loads(value)
    if isinstance(record, dict):
        record.pop("behind", None)
    return record


def until(condition, seconds=90):
    """A look at Kafka takes several requests, so the longer it has waited, the less often it looks."""
    started = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - started
        assert waited < seconds, "timed out"
        time.sleep(min(0.1 + waited / 10, 0.5))
    return result


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(name)} = {toml(each)}" for name, each in value.items()) + "}"
    return json.dumps(value)


class Site:
    def __init__(self, bootstrap, cluster, group, folder):
        self.cluster, self.group, self.folder, self.input = cluster, group, folder, f"{group}-events"
        self.kafka = {"bootstrap": bootstrap, "topics": [self.input], "group": group, "shards": 2}
        self.kafka |= {"update_seconds": 0.1, "session_seconds": 5}
        self.client = connect(KafkaSettings(bootstrap=bootstrap))
        self.workers = []
        self._reader, self._writer = self.client.reader(), self.client.writer()
        self._sent, self._last_read = 0, {}

    def close(self):
        for worker in self.workers:
            worker.end()
        self._reader.close()
        self._writer.close()

    def text(self, monitors=ERRORS, **kafka):
        lines = "".join(f"{name} = {toml(value)}\n" for name, value in (self.kafka | kafka).items())
        return f'[kafka]\n{lines}[http]\nlisten = "127.0.0.1:0"\n{monitors}'

    def file(self, monitors=ERRORS, **kafka):
        path = self.folder / f"stopwise-{len(list(self.folder.iterdir()))}.toml"
        path.write_text(self.text(monitors, **kafka))
        return str(path)

    def start(self, monitors=ERRORS, **kafka):
        """A worker in this process, which is much quicker to start."""
        self.workers.append(ThreadWorker(parse_config(self.text(monitors, **kafka))))
        return self.workers[-1]

    def spawn(self, monitors=ERRORS, **kafka):
        self.workers.append(ProcessWorker(self.file(monitors, **kafka)))
        return self.workers[-1]

    def produce(self, events, partitions=1):
        """Deal events to the partitions in turn, whatever their keys."""
        self.cluster.ensure({self.input: (partitions, {})})
        for event in events:
            value = event if isinstance(event, bytes | None) else json.dumps(event).encode()
            self._writer.send(self.input, value, b"k", self._sent % partitions)
            self._sent += 1
        self._writer.flush()

    def write(self, role, key, value, partition):
        self._writer.send(f"{self.group}.{role}", value, key, partition)
        self._writer.flush()

    def raw(self, role):
        """(partition, key, value) of every committed record. It is polled, so only a changed log is read."""
        topic = f"{self.group}.{role}"
        found = self.cluster.describe(topic)
        partitions = [Partition(topic, number) for number in range(found.partitions if found else 0)]
        starts, ends = self.cluster.starts(partitions), self.cluster.ends(partitions)
        log, records = self._last_read.get(topic, (None, []))
        if log != (found, starts, ends):
            records = [
                (where.partition, key, value)
                for got in read_between(self._reader, starts, ends)
                for where, key, value in zip(got.partitions(), got.keys(), got.values, strict=True)
            ]
            self._last_read[topic] = (found, starts, ends), records
        return list(records)

    def records(self, role):
        return [timeless(value) for _, _, value in self.raw(role) if value]

    def latest(self, monitor="errors"):
        """What a compacted updates topic would keep, by the key's text."""
        kept = {key: value for _, key, value in self.raw("updates")}
        updates = (json.loads(value) for value in kept.values() if value)
        return {",".join(u["key"].values()): u for u in updates if u["monitor"] == monitor}

    def counts(self, monitor="errors"):
        return {key: update["n"] for key, update in self.latest(monitor).items()}

    def await_total(self, total, monitor="errors"):
        def reached():
            for worker in self.workers:
                worker.check()
            latest = self.latest(monitor)
            return sum(update["n"] for update in latest.values()) >= total and latest

        latest = until(reached)
        assert sum(update["n"] for update in latest.values()) == total
        return latest


class ThreadWorker:
    def __init__(self, config):
        self.worker, self._error, self._stop = KafkaWorker(config), None, threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        try:
            self.worker.serve(self._stop)
        except Exception as error:
            self._error = error

    def check(self):
        error, self._error = self._error, None
        if error:
            raise error

    def ready(self):
        until(lambda: self.check() or self.worker._readiness() is None)
        return self

    def stop(self):
        self.end()
        self.check()

    def end(self):
        self._stop.set()
        self._thread.join()

    def outcome(self):
        """Raises what made the worker give up."""
        self._thread.join(60)
        self.check()


class ProcessWorker:
    def __init__(self, config):
        self.log = Path(config).with_suffix(".log")
        with self.log.open("w") as output:
            self.process = subprocess.Popen([STOPWISE, "serve", config], stderr=output)

    def check(self):
        assert self.process.poll() in (None, 0, -9), self.log.read_text()

    def get(self, path):
        url = until(lambda: self.check() or re.search(r"http://[\d.:]+", self.log.read_text()))[0]
        try:
            with urllib.request.urlopen(url + path, timeout=30) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as answer:
            return answer.code, answer.read().decode()

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = (sample for family in families for sample in family.samples if sample.name == name)
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0, self.log.read_text()

    def end(self):
        self.process.kill()
        self.process.wait()
