"""Both clients behave alike behind one interface."""

import gc
import logging
import random
import time
import weakref
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from kafka.record.memory_records import MemoryRecordsBuilder

from stopwise.pipeline.broker import (
    Cluster,
    Committed,
    OffsetLost,
    Partition,
    Refused,
    Unavailable,
    connect,
)
from stopwise.pipeline.broker.kafka_python import client as kafka_python
from stopwise.pipeline.config.kafka import KafkaSettings
from tests.broker import free_port


@pytest.fixture
def client(broker, cluster, client_name, name):
    cluster.ensure({name: (2, {})})
    return connect(
        KafkaSettings(bootstrap=broker.bootstrap, client=client_name, group=name, session_seconds=5)
    )


def read_to(reader, ends, seconds=30):
    rows, deadline = [], time.monotonic() + seconds
    while not reader.reached(ends) and time.monotonic() < deadline:
        got = reader.read(100, 0.05)
        rows += zip(got.partitions(), got.offsets.tolist(), got.keys(), got.values, strict=True)
    return sorted(rows)


def settle(member, partitions):
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        if (assignment := member.assignment()) and len(assignment.partitions) == partitions:
            return assignment
        time.sleep(0.02)
    raise AssertionError("the group did not settle")


def test_reader_hides_aborted_records_and_waits_for_open_ones(client, cluster, name):
    first, second = cluster.partitions(name)
    with client.writer(name) as crashed:
        crashed.begin()
        crashed.send(name, b"aborted", partition=0)
        crashed.flush()
    with client.writer(name) as writer, client.reader() as reader:
        writer.begin()
        writer.send(name, b"kept", b"k", 0)
        writer.send(name, None, b"gone", 1)
        writer.flush()
        ends = cluster.ends([first, second])
        reader.assign({first: 0, second: 0})
        assert read_to(reader, ends, seconds=0.5) == []
        assert not reader.reached(ends)
        assert cluster.ends([first, second], stable=True) == {first: 2, second: 0}
        writer.commit({}, None)
        expected = [(first, 2, b"k", b"kept"), (second, 0, b"gone", None)]
        assert read_to(reader, {first: 4, second: 2}) == expected
        assert reader.positions() == {first: 4, second: 2}

        reader.assign({first: 0})
        assert reader.positions() == {first: 0}
        assert read_to(reader, {first: 4}) == expected[:1]


def test_reader_passes_the_empty_markers_that_compaction_leaves(client, cluster, name):
    eager = {"cleanup.policy": "compact", "segment.ms": 100, "delete.retention.ms": 1}
    cluster.ensure({(topic := f"{name}.compacted"): (1, eager | {"min.cleanable.dirty.ratio": 0.001})})
    where = Partition(topic, 0)
    with client.writer(name) as first:
        first.begin()
        first.send(topic, b"old", b"k")
        first.commit({}, None)
    with client.writer() as writer, client.reader() as reader:
        for _ in range(12):  # the cleaner needs three passes, each over a new segment
            writer.send(topic, b"new", b"k")
            writer.flush()
            time.sleep(0.4)
        reader.assign({where: 0})
        assert {value for *_, value in read_to(reader, cluster.ends([where]))} == {b"new"}


def test_a_paused_partition_goes_on_from_where_it_stood(client, cluster, name):
    first, second = cluster.partitions(name)
    with client.writer() as writer, client.reader() as reader:
        for number in range(600):
            writer.send(name, b"x", partition=number % 2)
        writer.flush()
        reader.assign({first: 10, second: 0})
        reader.pause([first])  # before its first record
        rows = read_to(reader, {second: 1})
        assert {where for where, *_ in rows} == {second}
        reader.pause([second])  # with records fetched ahead
        rows += (more := read_to(reader, {first: 300}))
        assert {where for where, *_ in more} == {first}
        reader.pause([])
        rows += read_to(reader, {second: 300})
        expected = [(first, at) for at in range(10, 300)] + [(second, at) for at in range(300)]
        assert sorted(row[:2] for row in rows) == expected
        reader.pause([first])
        reader.assign({first: 299})
        assert len(read_to(reader, {first: 300})) == 1


def test_commit_under_an_old_assignment_is_fenced(client, name):
    where = Partition(name, 0)
    with client.member(name, [name]) as old, client.writer(name) as writer:
        stale = settle(old, 2)
        writer.begin()
        writer.commit({where: Committed(5, "note")}, stale)
        assert old.committed(stale.partitions) == {where: Committed(5, "note")}
        with client.member(name, [name]) as new, ThreadPoolExecutor() as threads:
            assert len({each.partitions for each in threads.map(settle, [old, new], [1, 1])}) == 2
            writer.begin()
            with pytest.raises(Unavailable):
                writer.commit({where: Committed(9)}, stale)
            assert new.committed([where])[where].offset == 5


def test_a_writer_that_has_been_replaced_is_told_to_start_over(client, name):
    with client.writer(name, 5) as old, client.writer(name, 5):
        old.begin()
        old.send(name, b"late", None, 0)
        with pytest.raises(Unavailable):
            old.commit({}, None)


def test_offset_behind_retention_is_reported(client, cluster, name):
    where = Partition(name, 0)
    with client.writer() as writer, client.reader() as reader:
        writer.send(name, b"old", partition=0)
        writer.flush()
        cluster.trim({where: 1})
        reader.assign({where: 0})
        with pytest.raises(OffsetLost):
            read_to(reader, {where: 1})


def test_both_clients_put_a_key_in_the_same_partition(broker, cluster, name):
    cluster.ensure({name: (5, {})})
    keys = [random.Random(length).randbytes(length) for length in range(1, 70)]
    for each in ("kafka-python", "confluent-kafka", "kafka-python"):
        client = connect(KafkaSettings(bootstrap=broker.bootstrap, client=each))
        with client.writer() as writer:
            for key in keys:
                writer.send(name, b"", key)
            writer.flush()
    with client.reader() as reader:
        reader.assign(dict.fromkeys(partitions := cluster.partitions(name), 0))
        homes = Counter((where, key) for where, _, key, _ in read_to(reader, cluster.ends(partitions)))
    assert list(homes.values()) == [3] * len(keys)
    assert {where for where, _ in homes} == set(partitions)


def test_many_records_arrive_whole_and_in_order(client, cluster, name):
    """Enough for several batches and flushes, with tombstones and empty values among them."""
    sent = [(b"%d" % i, [None, b"", b"x" * (i % 200)][i % 3]) for i in range(45_000)]
    with client.writer(name) as writer, client.reader() as reader:
        writer.begin()
        for i, (key, value) in enumerate(sent):
            writer.send(name, value, key, i % 2)
        writer.commit({}, None)
        for where in cluster.partitions(name):
            reader.assign({where: 0})
            got = read_to(reader, cluster.ends([where]))
            assert [(key, value) for _, _, key, value in got] == sent[where.partition :: 2]


def test_a_record_is_not_lost_behind_one_that_fits(client, client_name, cluster, name):
    cause = "not delivered whole" if client_name == "kafka-python" else "too large"
    cluster.ensure({f"{name}.small": (1, {"max.message.bytes": 200})})
    with client.writer() as writer:
        for value in (b"fits", b"x" * 1000):
            writer.send(f"{name}.small", value, partition=0)
        time.sleep(1)  # in which kafka-python splits the batch, and delivers its first half
        with pytest.raises(Unavailable, match=cause):
            writer.flush()


def test_kafka_python_is_asked_to_send_only_the_first_record_of_a_batch(broker, cluster, name, monkeypatch):
    settings = KafkaSettings(bootstrap=broker.bootstrap, client="kafka-python", options={"linger.ms": 20_000})

    cluster.ensure({name: (2, {})})

    def sends():
        with connect(settings).writer() as writer:
            for _ in range(100):
                writer.send(name, b"x", b"k")
            count = len(writer._sent)
            writer.flush()
        return count

    assert sends() == 1
    monkeypatch.setattr(kafka_python.Appender, "append", lambda *_: False)
    assert sends() == 100
    assert sum(cluster.ends(cluster.partitions(name)).values()) == 200


def test_only_our_own_producer_compresses_at_the_quickest_level(broker, cluster, name):
    def level(batch):
        return {2: "slowest", 4: "quickest"}[batch[batch.index(b"\x1f\x8b\x08") + 8]]  # in gzip's header

    cluster.ensure({name: (1, {})})
    client = connect(
        KafkaSettings(bootstrap=broker.bootstrap, client="kafka-python", options={"linger.ms": 999})
    )
    with client.writer(gzip=True) as writer, client.reader() as reader:
        writer.send(name, b"x" * 1000, partition=0)
        (ours,) = writer._producer._accumulator._incomplete.all()
        writer.flush()
        reader.assign({Partition(name, 0): 0})
        assert list(reader.read(1, 30).values) == [b"x" * 1000]
    theirs = MemoryRecordsBuilder(magic=2, compression_type=1, batch_size=9999)
    theirs.append(0, None, b"x" * 1000)
    theirs.close()
    assert [level(ours.records.buffer()), level(theirs.buffer())] == ["quickest", "slowest"]


def test_a_read_that_times_out_keeps_nothing_of_its_caller_alive(broker, cluster, name):
    def read(reader):
        held = {"a fetch"}
        reader.read(10, 0.05)
        return weakref.ref(held)

    cluster.ensure({name: (1, {})})
    with connect(KafkaSettings(bootstrap=broker.bootstrap, client="kafka-python")).reader() as reader:
        reader.assign(dict.fromkeys(cluster.partitions(name), 0))
        gc.disable()
        try:
            assert [read(reader)() for _ in range(10)] == [None] * 10
        finally:
            gc.enable()


def test_failed_delivery_is_raised(client, cluster, name):
    cluster.ensure({f"{name}.small": (1, {"max.message.bytes": 100})})
    with client.writer() as writer:
        writer.send(f"{name}.small", b"x" * 1000)
        with pytest.raises(Unavailable):
            writer.flush()


@pytest.mark.parametrize("sasl", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_sasl_over_tls_never_logs_the_password(local_broker, client_name, name, sasl, caplog):
    caplog.set_level(logging.DEBUG)
    settings = KafkaSettings(**local_broker.secure(sasl), client=client_name)
    client, where = connect(settings), Partition(name, 0)
    with Cluster(settings) as cluster, client.writer() as writer, client.reader() as reader:
        cluster.ensure({name: (1, {})})
        writer.send(name, b"hello")
        writer.flush()
        reader.assign({where: 0})
        assert read_to(reader, {where: 1}) == [(where, 0, None, b"hello")]
    assert local_broker.password not in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"username": "mallory"}, "refused the SCRAM-SHA-256 credentials of 'mallory'"),
        ({"ca_file": None}, "certificate .* is not trusted"),
        ({"ca_file": "absent.pem"}, "cannot load ca_file absent.pem"),
        ({"password_file": None, "password_env": "ABSENT_SECRET"}, "password_env"),
    ],
)
def test_bad_credentials_are_explained(local_broker, change, message):
    with pytest.raises(Refused, match=message):
        Cluster(KafkaSettings(**local_broker.secure() | change))


def test_unreachable_broker_is_explained():
    with pytest.raises(Unavailable, match=r"cannot reach Kafka at 127\.0\.0\.1"):
        Cluster(KafkaSettings(bootstrap=f"127.0.0.1:{free_port()}", connect_seconds=0.1))


def test_an_idle_read_sleeps_until_there_is_a_record(client, cluster, name):
    with client.writer() as writer, client.reader() as reader, ThreadPoolExecutor() as pool:
        reader.assign(dict.fromkeys(cluster.partitions(name), 0))
        reading = pool.submit(reader.read, 100, 0.01, idle=20)
        time.sleep(0.3)
        assert not reading.done()
        writer.send(name, b"at last", partition=1)
        writer.flush()
        assert list(reading.result(10).values) == [b"at last"]
