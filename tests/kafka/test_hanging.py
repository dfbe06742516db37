"""A transaction whose marker Kafka has dropped is ended as its coordinator decided, and holds nothing up.

The soak loses markers for real, by crashing a single node. Here a producer writes to a partition without
telling the coordinator, which leaves the same state behind.
"""

import logging
from contextlib import closing
from functools import partial
from unittest.mock import Mock

import pytest
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource
from kafka import KafkaProducer, TopicPartition, errors
from kafka.protocol.producer import TxnOffsetCommitRequest

from stopwise.pipeline.broker import Committed, Partition, Sizes, Unavailable, markers, transactions
from stopwise.pipeline.broker.transactions import latest_transaction, open_transactions
from stopwise.pipeline.clock import SYSTEM_CLOCK
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.hosts.kafka.transactions import hanging
from stopwise.pipeline.hosts.kafka.transactions.guard import MarkerGuard
from stopwise.pipeline.hosts.kafka.transactions.outbox import TransactionalOutbox
from tests.kafka.site import requests, until


@pytest.fixture(scope="module", autouse=True)
def trusting_broker(local_broker):
    admin = AdminClient({"bootstrap.servers": local_broker.bootstrap})

    def verify(value):
        name = "transaction.partition.verification.enable"
        entry = ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
        (number,) = admin.list_topics(timeout=30).brokers
        broker = ConfigResource("broker", str(number), incremental_configs=[entry])
        admin.incremental_alter_configs([broker])[broker].result()

    verify("false")
    yield
    verify("true")


@pytest.fixture
def site(local_site, monkeypatch):
    monkeypatch.setattr(hanging, "_LOOK_SECONDS", 0)
    monkeypatch.setattr(hanging, "_ORPHAN_SECONDS", 1)
    return local_site


def hide(producer, topic, partition):
    """The coordinator will send this partition no marker for the transaction under way."""
    producer._transaction_manager._partitions_in_transaction.add(TopicPartition(topic, partition))


def leave_hanging(site, transactional_id, commit, stays=False):
    """On the dead letters' partition, where any record will do."""
    topic = f"{site.group}.dead-letters"
    producer = KafkaProducer(bootstrap_servers=site.kafka["bootstrap"], transactional_id=transactional_id)
    producer.init_transactions()
    producer.begin_transaction()
    producer.send(site.input, None, b"k").get(30)
    hide(producer, topic, 0)
    producer.send(topic, b'"in doubt"', partition=0).get(30)
    producer.commit_transaction() if commit else producer.abort_transaction()
    if not stays:
        producer.close()
    until(lambda: latest_transaction(site.cluster, transactional_id).committed is commit)
    assert hangs(site, "dead-letters")
    return producer


def hangs(site, role):
    return open_transactions(site.cluster, site.cluster.partitions(f"{site.group}.{role}"))


def with_topics(site):
    site.produce(requests(10))
    site.start().ready().stop()
    return parse_config(site.text())


@pytest.mark.parametrize("commit", [True, False])
def test_a_dead_workers_transaction_is_ended_as_it_was_decided(site, commit):
    config = with_topics(site)
    leave_hanging(site, f"{config.kafka.group}.fold.{SYSTEM_CLOCK.token()}", commit)
    site.start()
    site.start()  # each finds it
    until(lambda: not hangs(site, "dead-letters"))
    assert site.records("dead-letters") == ["in doubt"] * commit


def cut_the_end(monkeypatch, times, meanwhile=lambda: None):
    request, failures = transactions.EndTxnRequest, [errors.KafkaConnectionError("cut")] * times

    def cut(**fields):
        if failures:
            meanwhile()
            raise failures.pop()
        return request(**fields)

    monkeypatch.setattr(transactions, "EndTxnRequest", cut)
    return failures


@pytest.mark.parametrize("whose", ["its own", "a dead worker's"])
def test_a_commit_stays_a_commit_when_the_first_attempts_to_end_it_fail(site, monkeypatch, whose):
    config = with_topics(site)
    leave_hanging(site, name := f"{config.kafka.group}.fold.{SYSTEM_CLOCK.token()}", True)
    failures, watcher = cut_the_end(monkeypatch, 3), hanging.Hanging(config, SYSTEM_CLOCK)
    if whose == "its own":
        watcher.before_reuse(site.cluster, name)
    else:
        until(lambda: watcher.watch(site.cluster, {}) or not failures)
    site.client.writer(name).close()
    assert not failures
    assert site.records("dead-letters") == ["in doubt"]


def test_a_second_attempt_spares_the_transaction_of_a_worker_that_has_woken(site, monkeypatch):
    config = with_topics(site)
    name = f"{config.kafka.group}.fold.{SYSTEM_CLOCK.token()}"
    with closing(leave_hanging(site, name, True, stays=True)) as woken:

        def wake():
            woken.begin_transaction()
            woken.send(f"{site.group}.rejections", b'"half"', partition=0).get(30)

        failures, watcher = cut_the_end(monkeypatch, 1, wake), hanging.Hanging(config, SYSTEM_CLOCK)
        until(lambda: watcher.watch(site.cluster, {}) or not failures)
        assert latest_transaction(site.cluster, name).state == "Ongoing"
        woken.commit_transaction()


def test_a_transaction_whose_outcome_is_not_known_is_named_and_left(site, caplog):
    config = with_topics(site)
    leave_hanging(site, name := f"{config.kafka.group}.fold.{SYSTEM_CLOCK.token()}", True)
    site.client.writer(name).close()
    watcher = hanging.Hanging(config, SYSTEM_CLOCK)
    for _ in range(3):
        watcher.watch(site.cluster, {})
    (message,) = (each.message for each in caplog.records if each.levelno == logging.ERROR)
    assert f"hangs on {site.group}.dead-letters[0] at offset 0" in message
    assert hangs(site, "dead-letters")


def test_a_transaction_that_is_only_slow_is_left_alone(site, monkeypatch):
    monkeypatch.setattr(hanging, "_ORPHAN_SECONDS", 0)
    config = with_topics(site)
    with site.client.writer(name := f"{config.kafka.group}.fold.{SYSTEM_CLOCK.token()}") as writer:
        writer.begin()
        writer.send(f"{site.group}.dead-letters", b'"slow"')
        writer.flush()
        watcher = hanging.Hanging(config, SYSTEM_CLOCK)
        for own in [{}] * 3 + [{name: pytest.fail}]:
            watcher.watch(site.cluster, own)
        assert hangs(site, "dead-letters")
        writer.commit({}, None)
    assert site.records("dead-letters") == ["slow"]


def drop_a_marker_of_the_first_decision(monkeypatch, then):
    """`then(writer)` runs in place of that commit, once its records are in the log."""
    commit, struck = TransactionalOutbox.commit, []

    def faulty(outbox, writer, assignment):
        if struck or not outbox.count("rejections"):
            return commit(outbox, writer, assignment)
        struck.append(Partition(outbox._topic("rejections"), 0))
        writer.begin()
        hide(writer._producer, *struck[0])
        for message in outbox._messages:
            writer.send(*message)
        writer.flush()
        return then(writer, outbox, assignment)

    monkeypatch.setattr(TransactionalOutbox, "commit", faulty)
    return struck


def commits(writer, outbox, assignment):
    writer.commit(outbox.offsets, assignment)


def commits_unawares(writer, outbox, assignment):
    writer.commit(outbox.offsets, assignment)
    raise Unavailable("the answer was lost")


def aborts(writer, *_):
    writer._producer.abort_transaction()
    raise Unavailable("the transaction timed out")


@pytest.mark.parametrize("then", [commits, commits_unawares, aborts])
def test_a_decision_whose_marker_is_dropped_appears_once(site, monkeypatch, then):
    struck = drop_a_marker_of_the_first_decision(monkeypatch, then)
    site.produce([{"service": "api", "failed": 1}] * 50)
    site.start(client="kafka-python")
    until(lambda: struck)
    site.await_total(50)
    until(lambda: not hangs(site, "rejections"))
    assert [record["type"] for record in site.records("rejections")] == ["rejection"]


@pytest.mark.parametrize("role", ["rejections", "dead-letters"])
def test_an_abort_spares_the_decision_before_it_whose_marker_was_dropped(site, monkeypatch, role):
    monkeypatch.setattr(hanging.Hanging, "watch", lambda *_: None)  # it might get there first
    struck, aborted = drop_a_marker_of_the_first_decision(monkeypatch, commits), []
    commit = TransactionalOutbox.commit

    def abort_the_next(outbox, writer, assignment):
        if aborted or not struck or not outbox.count("updates"):
            return commit(outbox, writer, assignment)
        aborted.append(outbox)
        writer.begin()
        writer.send(outbox._topic(role), b'"aborted"', partition=0)
        writer.flush()
        return aborts(writer)

    monkeypatch.setattr(TransactionalOutbox, "commit", abort_the_next)
    site.produce([{"service": "api", "failed": 1}] * 50)
    site.start(client="kafka-python")
    until(lambda: struck)
    site.produce([{"service": "api", "failed": 1}] * 50)
    until(lambda: aborted)
    site.await_total(100)
    assert [record["type"] for record in site.records("rejections")] == ["rejection"]


def guarded(site, config, name, outbox):
    """The guard of a writer that has just committed `outbox`, and what it does before the next commit."""
    guard = MarkerGuard(config, SYSTEM_CLOCK, name, f"{site.group}.fold")
    guard.before_commit(site.cluster, outbox, 0.5)
    return guard, partial(guard.before_commit, site.cluster, outbox, 0.5)


def test_offsets_whose_marker_is_dropped_are_committed_before_the_next_transaction(site):
    config, name = with_topics(site), f"{site.group}.fold.{SYSTEM_CLOCK.token()}"
    outbox, where = TransactionalOutbox(config.kafka, Sizes()), Partition(site.input, 0)
    with site.client.writer(name) as writer:
        writer.begin()
        writer.send(site.input, None, b"k")
        writer.flush()
        ours = latest_transaction(site.cluster, name)
        unannounced = TxnOffsetCommitRequest(
            transactional_id=name,
            group_id=f"{site.group}.fold",
            producer_id=ours.producer,
            producer_epoch=ours.epoch,
            topics=[(site.input, [(0, 7, -1, "")])],
            version=2,
        )

        async def send(admin):
            return await admin._manager.send(unannounced, ours.coordinator)

        site.cluster.ask("commit offsets", lambda admin: admin._manager.run(send, admin))
        writer.commit({}, None)
    outbox.offsets[where] = Committed(7)
    guard, go_on = guarded(site, config, name, outbox)
    with pytest.raises(Unavailable, match="markers of its last commit"):
        go_on()
    guard.before_writer(site.cluster)
    assert until(lambda: site.cluster.committed(f"{site.group}.fold").get(where)) == 7


def test_a_writer_does_not_wait_for_the_open_transaction_of_another(site):
    config, name = with_topics(site), f"{site.group}.fold.{SYSTEM_CLOCK.token()}"
    outbox = TransactionalOutbox(config.kafka, Sizes())
    outbox.put("dead-letters", b'"ours"')
    with site.client.writer(f"{site.group}.other") as other, site.client.writer(name) as writer:
        other.begin()
        other.send(f"{site.group}.dead-letters", b'"theirs"')
        other.flush()
        guard = MarkerGuard(config, SYSTEM_CLOCK, name, site.group)
        for _ in range(3):
            guard.before_commit(site.cluster, outbox, 10)
            outbox.commit(writer, None)
        other.commit({}, None)
    assert site.records("dead-letters") == ["theirs", "ours", "ours", "ours"]


@pytest.mark.parametrize("answer", [errors.UnsupportedVersionError, errors.TopicAuthorizationFailedError])
def test_brokers_that_cannot_tell_hold_no_commit_up(site, monkeypatch, answer):
    config, name = with_topics(site), f"{site.group}.fold.{SYSTEM_CLOCK.token()}"
    outbox = TransactionalOutbox(config.kafka, Sizes())
    outbox.put("dead-letters", b'"in doubt"')
    leave_hanging(site, name, True)
    _, go_on = guarded(site, config, name, outbox)
    with pytest.raises(Unavailable, match="hanging"):
        go_on()
    monkeypatch.setattr(markers, "DescribeProducersRequest", Mock(side_effect=answer))
    go_on()
