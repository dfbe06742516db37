"""Nothing holds a worker for ever, and a worker that is held says so."""

import json
import threading

import pytest
from confluent_kafka import Producer
from kafka.errors import KafkaTimeoutError
from prometheus_client import CollectorRegistry

from stopwise.pipeline.broker import Cluster, Partition, Refused, Unavailable
from stopwise.pipeline.broker.deadline import within
from stopwise.pipeline.clock import SYSTEM_CLOCK
from stopwise.pipeline.config.kafka import KafkaSettings
from stopwise.pipeline.formats.decoder import Decoder
from stopwise.pipeline.hosts.distributed import task, worker
from stopwise.pipeline.hosts.distributed.skipping import LostOffsets
from stopwise.pipeline.hosts.distributed.stalls import StallDetector
from tests.kafka.site import ERRORS, requests, until

WIDE = """
[monitors.errors]
kind = "compare"
quantile = 0.5
arm = "service"
control = "api"
value = "failed"
resolution = 0.002
signed = true
"""


def send_as_one_batch(site, values, **options):
    producer = Producer({"bootstrap.servers": site.kafka["bootstrap"], "linger.ms": 10_000} | options)
    producer.list_topics(site.input, 30)
    for value in values:
        producer.produce(site.input, value, partition=0)
    assert not producer.flush(60)


def test_a_batch_past_the_clients_limit_stops_the_worker_until_it_is_skipped(site):
    site.produce(requests(10))
    padded = json.dumps({"service": "api", "failed": 0, "pad": "x" * 100_000}).encode()
    large = {"compression.type": "zstd", "message.max.bytes": 10**9, "batch.size": 10**9}
    send_as_one_batch(site, [padded] * 1100, **large)  # 110 MB, which is past librdkafka's own default
    site.produce(requests(10))
    limited = ERRORS + '[kafka.options]\n"receive.message.max.bytes" = 20_000_000'
    advice = rf'offset 10: the batch up to offset 1109 .* 1,100 records, add "{site.input}\[0\]@10"'
    with pytest.raises(Refused, match=advice):
        site.start(limited).outcome()
    site.start(limited, skip_records=[f"{site.input}[0]@10"])
    site.await_total(20)
    site.group += "-2"
    site.start(group=site.group)
    until(lambda: site.cluster.describe(f"{site.group}.meta"))
    site.await_total(1120)


def test_a_damaged_batch_stops_the_worker_until_it_is_skipped(local_site, local_broker, client_name):
    site = local_site
    site.produce(requests(10))
    send_as_one_batch(site, [b'{"service": "damaged", "failed": 0}'] * 5)
    site.produce(requests(10))
    (log,) = (local_broker.folder / "data" / f"{site.input}-0").glob("*.log")
    with log.open("r+b") as file:
        file.seek(file.read().index(b"damaged"))
        file.write(b"D")
    with pytest.raises(Refused, match=rf'its 5 records, add "{site.input}\[0\]@10" to `skip_records`'):
        site.start(client=client_name).outcome()
    running = site.start(client=client_name, skip_records=[f"{site.input}[0]@10"])
    site.await_total(20)
    assert running.worker._registry.get_sample_value("stopwise_lost_offsets_total") == 1


def test_a_place_that_is_skipped_again_after_a_restart_counts_once():
    lost = LostOffsets(registry := CollectorRegistry())
    for partition, offset in [(0, 10), (0, 10), (1, 10), (0, 30)]:
        lost.note(Partition("events", partition), offset)
    assert registry.get_sample_value("stopwise_lost_offsets_total") == 3


def test_records_that_break_a_stage_are_named_and_can_be_skipped(site, monkeypatch):
    decode = Decoder.decode

    def fragile(decoder, values, *rest, **more):
        assert b"poison" not in values
        return decode(decoder, values, *rest, **more)

    monkeypatch.setattr(Decoder, "decode", fragile)
    site.produce([*requests(37), b"poison", *requests(20)])
    skipped = [f"{site.input}[0]@37"]
    with pytest.raises(Refused, match=rf'AssertionError.* add "{site.input}\[0\]@37" to `skip_records`'):
        site.start().outcome()
    running = site.start(skip_records=skipped)
    site.await_total(57)
    (letter,) = site.records("dead-letters")
    assert (letter["reason"], letter["original"], letter["source"]["offset"]) == ("skipped", "poison", 37)

    site.write("shuffle", None, b"garbage", 1)
    with pytest.raises(Refused, match="not a packed batch") as raised:
        running.outcome()
    site.produce(requests(20))
    site.start(skip_records=[str(raised.value).split('"')[1]])
    site.await_total(77)


def test_a_state_of_over_a_megabyte(site, client_name):
    site.produce([{"service": name, "failed": 1} for name in ("api", "web")])
    running = site.start(WIDE, client=client_name)
    site.await_total(2)
    running.stop()
    assert max(len(value) for *_, value in site.raw("state")) > 1_200_000

    site.cluster.ensure({f"{site.group}-2.state": (2, {"cleanup.policy": "compact"})})
    with pytest.raises(Refused, match=rf"set max.message.bytes=\d+ on topic {site.group}-2.state"):
        site.start(WIDE, group=f"{site.group}-2").outcome()


def test_a_reader_that_goes_silent_is_replaced_and_a_stage_that_hangs_fails_its_probe(site, monkeypatch):
    monkeypatch.setattr(task, "_PATIENCE", 2)
    monkeypatch.setattr(worker, "_PROBE_SECONDS", 0.3)
    site.produce(requests(10), partitions=2)
    running = site.start(session_seconds=3)
    site.await_total(10)
    routing = running.worker._tasks[0]
    routing.reader.pause([Partition(site.input, 1)])
    routing.reader.paused = frozenset()  # as if its connection to one broker were dead
    site.produce(requests(10), partitions=2)
    site.await_total(20)
    assert running.worker._registry.get_sample_value("stopwise_restarts_total", {"stage": "route"}) >= 1

    monkeypatch.setattr(worker, "_STUCK_SECONDS", 2)
    until(lambda: running.worker._health() is None)
    released = threading.Event()
    monkeypatch.setattr(routing, "step", released.wait)
    site.produce(requests(10), partitions=2)
    assert "route has made no progress" in until(running.worker._health)
    monkeypatch.delattr(routing, "step")
    released.set()
    site.await_total(30)
    until(lambda: running.worker._health() is None)


def test_progress_tells_a_stuck_partition_from_an_idle_or_waiting_one():
    a, b = Partition("t", 0), Partition("t", 1)

    def stuck(*looks):
        progress = StallDetector(SYSTEM_CLOCK)
        for positions, ends in looks:
            progress.look(dict(zip((a, b), positions, strict=True)), dict(zip((a, b), ends, strict=True)))
        return progress.stuck

    assert not stuck(((5, 5), (5, 5)), ((5, 5), (5, 5)))
    assert not stuck(((0, 0), (90, 90)), ((10, 0), (90, 90)), ((20, 0), (90, 90)))
    assert stuck(((0, 3), (10, 9)), ((10, 3), (20, 9)), ((20, 3), (30, 9))) == {b: 3}
    assert not stuck(((0, 3), (10, 9)), ((10, 3), (20, 9)), ((20, 4), (30, 9)))


def test_a_call_that_never_returns_is_left_behind():
    never = threading.Event()
    with pytest.raises(Unavailable, match="did not commit"):
        within(0.01, "commit", never.wait)
    never.set()


def test_no_attempt_to_connect_takes_longer_than_a_request_however_long_the_outage(monkeypatch):
    waits = []

    def connect(admin, bootstrap_timeout_ms, **_):
        waits.append(bootstrap_timeout_ms)
        if len(waits) < 8:
            raise KafkaTimeoutError("no answer")

    monkeypatch.setattr("kafka.KafkaAdminClient.__init__", connect)
    Cluster(KafkaSettings(connect_seconds=3600))
    assert waits == [700, 1400, 2800, 5600, 10_000, 10_000, 10_000, 10_000]
