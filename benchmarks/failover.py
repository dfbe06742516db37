"""How soon two workers count again after one broker of three is killed, which is a coordinator of theirs.

The time runs from the kill until an update holds an event of every partition that was sent after it.
Settings are the defaults. The other brokers learn of the death after a second, not after their own time-out.
"""

import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import product
from pathlib import Path

import click
import msgspec
from confluent_kafka import Consumer, Producer, TopicPartition

from benchmarks.serve import EVENT, PARTITIONS, monitors
from benchmarks.tables import spread
from stopwise.pipeline.broker import Cluster
from stopwise.pipeline.config.kafka import KafkaSettings
from tests.faults.cluster import GROUPS, TRANSACTIONS, Brokers
from tests.kafka.site import Site, until

RATE, KEYS = 1000, 100
PROBES = 64  # new keys, which between them go through every partition and every shard
COORDINATORS = {"group": GROUPS, "transaction": TRANSACTIONS}  # each is the leader of that topic


def keep_sending(producer, topic, done):
    sent = 0
    while not done.wait(10 / RATE):
        for i in range(sent, sent := sent + 10):
            producer.produce(topic, EVENT % (i % KEYS, 0, 100), partition=i % PARTITIONS)
        producer.poll(0)


def await_probes(site, producer, updates, first):
    """Send events of new keys, and wait for their updates. Returns when the last one came."""
    for i in range(first, first + PROBES):
        producer.produce(site.input, EVENT % (i, 0, 100), partition=i % PARTITIONS)
    missing, deadline = {f"service-{i:07}" for i in range(first, first + PROBES)}, time.monotonic() + 180
    while missing:
        assert time.monotonic() < deadline, "counting has not resumed"
        for message in updates.consume(1000, 0.1):
            with suppress(TypeError):  # an error or a tombstone
                missing.discard(
                    not message.error() and msgspec.json.decode(message.value())["key"]["service"]
                )
    return time.monotonic()


def failovers(brokers, site, client, topic, repeats):
    site.cluster.ensure({site.input: (PARTITIONS, {})})
    workers = [site.spawn(monitors(), client=client) for _ in range(2)]
    options = {"bootstrap.servers": brokers.bootstrap, "log_level": 0, "reconnect.backoff.max.ms": 500}
    producer = Producer(options | {"enable.idempotence": True})
    until(lambda: all(worker.get("/readyz")[0] == 200 for worker in workers))
    with closing(Consumer(options | {"group.id": "bench", "enable.auto.commit": False})) as updates:
        partitions = site.cluster.partitions(f"{site.group}.updates")
        updates.assign([TopicPartition(*where, 0) for where in partitions])
        done = threading.Event()
        (sender := threading.Thread(target=keep_sending, args=(producer, site.input, done))).start()
        try:
            for turn in range(1, repeats + 1):
                await_probes(site, producer, updates, 1000 * turn)
                victim, killed = brokers.leader(topic), time.monotonic()
                with ThreadPoolExecutor() as pool:
                    killing = pool.submit(brokers.kill, victim)  # which goes on to wait for the cluster
                    time.sleep(1)
                    yield await_probes(site, producer, updates, 1000 * turn + PROBES) - killed
                    killing.result()
                brokers.start(victim)
        finally:
            done.set()
            sender.join()


@click.command(help=__doc__)
@click.option("--repeats", default=5, show_default=True)
@click.option("--client", "clients", multiple=True, default=["auto", "kafka-python"], show_default=True)
def main(repeats, clients):
    with Brokers(3) as brokers, tempfile.TemporaryDirectory() as folder:
        for client, (role, topic) in product(clients, COORDINATORS.items()):
            with (
                Cluster(KafkaSettings(bootstrap=brokers.bootstrap)) as cluster,
                closing(Site(brokers.bootstrap, cluster, f"{client}-{role}", Path(folder))) as site,
            ):
                site.kafka = {name: site.kafka[name] for name in ("bootstrap", "topics", "group")}
                seconds = list(failovers(brokers, site, client, topic, repeats))
            print(f"{client}, {role} coordinator: counting resumes after {spread(seconds, 1)} s", flush=True)


if __name__ == "__main__":
    main()
