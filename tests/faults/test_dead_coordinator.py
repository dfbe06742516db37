"""A writer whose transaction coordinator dies, on three brokers."""

import pytest

from stopwise.pipeline.broker import BrokerGone, Cluster, connect
from stopwise.pipeline.config.kafka import KafkaSettings
from tests.faults import verifier
from tests.faults.cluster import TRANSACTIONS, Brokers

pytestmark = [pytest.mark.soak, pytest.mark.timeout(300)]


def commit(writer, value):
    writer.begin()
    writer.send("events", value, partition=0)
    writer.commit({}, None)


@pytest.mark.parametrize("name", ["kafka-python", "confluent-kafka"])
def test_records_do_not_wait_for_a_dead_coordinator_until_they_expire(name):
    with Brokers(3) as brokers:
        settings = KafkaSettings(bootstrap=brokers.bootstrap, client=name, replication=3)
        client = connect(settings)
        with Cluster(settings) as cluster:
            cluster.ensure({"events": (1, {})})
        with client.writer("ours", timeout=15) as writer:
            commit(writer, b"before")
            brokers.kill(brokers.leader(TRANSACTIONS))
            try:
                commit(writer, b"after")
            except BrokerGone:  # on which a stage starts over at once; an expiry would fail the test
                with client.writer("ours", timeout=15) as successor:
                    commit(successor, b"after")
        assert [value for *_, value in verifier.read(brokers.bootstrap, "events")] == [b"before", b"after"]
