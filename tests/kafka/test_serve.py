"""The main job on real Kafka."""

import base64
import gc
import json
import weakref
from collections import Counter

from tests.kafka.site import ERRORS, requests, until


def test_main_job_across_a_restart(site, client_name):
    first, second = requests(2000), requests(2000, seed=2)
    bad = [b"{broken", b'{"service": "api", "failed": 7}', b"\xff\xfe"]
    site.produce([*first, *bad, None], partitions=3)
    worker = site.spawn(client=client_name)
    site.await_total(2000)
    assert worker.get("/healthz") == (200, "ok\n")
    until(lambda: worker.get("/readyz")[0] == 200)
    assert worker.metric("stopwise_events_total") == 2004
    assert worker.metric("stopwise_dead_letters_total", monitor="errors", reason="out_of_bounds") == 1
    assert worker.metric("stopwise_decisions_total", type="rejection") == 2
    assert worker.metric("stopwise_status", key="api", status="rejected") == 1
    assert worker.metric("stopwise_lower", key="api") > 0.1
    assert worker.metric("stopwise_commit_seconds_count", stage="fold") > 0
    assert worker.metric("stopwise_keys") == 4
    assert worker.metric("stopwise_broker_up") == 1
    assert client_name in worker.log.read_text()
    worker.stop()

    site.produce(second, partitions=3)
    site.start(client=client_name)
    latest = site.await_total(4000)
    assert {key: update["n"] for key, update in latest.items()} == Counter(
        e["service"] for e in first + second
    )
    for key, update in latest.items():
        failures = sum(event["failed"] for event in first + second if event["service"] == key)
        assert round(update["estimate"] * update["n"]) == failures
    assert latest["api"]["refused"] == 1
    decisions = sorted((record["key"]["service"], record["type"]) for record in site.records("rejections"))
    assert decisions == [("api", "rejection"), ("cache", "cleared"), ("db", "rejection"), ("web", "cleared")]
    letters = {original(letter): letter["source"] for letter in site.records("dead-letters")}
    places = [{"topic": site.input, "partition": i % 3, "offset": i // 3} for i in (2000, 2001, 2002)]
    assert letters == dict(zip(bad, places, strict=True))
    assert len(site.records("dead-letters")) == 3


def test_batches_that_a_broker_exposes_twice_count_once(site):
    """As when it loses the outcome of an aborted transaction. Copies come on both sides of a restart."""
    site.produce(requests(300), partitions=2)
    worker = site.start()
    site.await_total(300)
    batches = site.raw("shuffle")
    assert batches
    for total in (310, 320):
        for partition, key, value in batches:
            site.write("shuffle", key, value, partition)
        site.produce(requests(10), partitions=2)
        site.await_total(total)
        worker.stop()
        assert sum(site.counts().values()) == total
        worker = site.start()


def original(letter):
    text = letter["original"]
    return base64.b64decode(text) if letter["encoding"] == "base64" else text.encode()


def test_keys_past_max_keys_become_dead_letters_with_their_bytes(site, client_name):
    events = [{"service": f"s{i % 5}", "failed": 0, "i": i} for i in range(50)]
    site.produce(events, partitions=2)
    site.start(ERRORS + "max_keys = 3", client=client_name)
    kept = site.await_total(30)
    letters = until(lambda: len(found := site.records("dead-letters")) >= 20 and found)
    assert {letter["reason"] for letter in letters} == {"too_many_keys"}
    refused = sorted((json.loads(letter["original"]) for letter in letters), key=lambda event: event["i"])
    assert refused == [event for event in events if event["service"] not in kept]
    for letter in letters:
        assert (
            json.loads(letter["original"])["i"]
            == letter["source"]["offset"] * 2 + letter["source"]["partition"]
        )


def test_records_too_large_for_the_topics_do_not_wedge_a_worker(site, client_name):
    small = {"max.message.bytes": 20_000}
    site.cluster.ensure({f"{site.group}.dead-letters": (1, small), f"{site.group}.shuffle": (2, small)})
    huge = b"\x01" * 900_000
    site.produce([huge, *({"service": "api", "failed": 0} for _ in range(5000))])
    site.start(client=client_name)
    site.await_total(5000)
    (letter,) = site.records("dead-letters")
    assert letter["truncated"]
    assert letter["source"] == {"topic": site.input, "partition": 0, "offset": 0}
    assert len(letter["original"]) > 1000
    assert huge.startswith(original(letter))


def test_a_worker_frees_cycles_though_it_makes_few_objects(site):
    class Cycle:
        pass

    site.start().ready()
    gc.disable()  # so that no count of objects can do it
    try:
        cycle = Cycle()
        cycle.itself, alive = cycle, weakref.ref(cycle)
        del cycle
        until(lambda: alive() is None)
    finally:
        gc.enable()
