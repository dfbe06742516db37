"""A writer that outlives the crash of a single node, which may drop the markers of its last commit."""

from contextlib import suppress

import pytest

from stopwise.pipeline.broker import BrokerGone, Cluster, connect
from stopwise.pipeline.broker.topics import needed_roles
from stopwise.pipeline.broker.transactions import latest_transaction
from stopwise.pipeline.clock import SYSTEM_CLOCK
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.hosts.kafka.transactions.hanging import Hanging
from tests.faults import verifier
from tests.faults.cluster import Brokers
from tests.kafka.site import until
from tests.kafka.test_hanging import hide, verify_partitions

pytestmark = [pytest.mark.soak, pytest.mark.timeout(300)]

CLIENTS = ["kafka-python", "confluent-kafka"]


@pytest.fixture
def node():
    with Brokers(1, combined=True) as brokers:
        verify_partitions(brokers.bootstrap, False)
        yield brokers


def new_group(node, client):
    """Its configuration, and the transactional id of one of its stages."""
    group = SYSTEM_CLOCK.token()
    kafka = f'[kafka]\nbootstrap = "{node.bootstrap}"\ntopics = ["events"]\ngroup = "{group}"\n'
    config = parse_config(f'{kafka}client = "{client}"\nreplication = 1\n{verifier.MONITORS}')
    with Cluster(config.kafka) as cluster:
        cluster.ensure({config.kafka.topic(role): (1, {}) for role in needed_roles(config.sources)})
    return config, f"{group}.fold.{SYSTEM_CLOCK.token()}"


def commit(writer, topic):
    writer.begin()
    writer.send(topic, b"record", partition=0)
    writer.commit({}, None)


def test_an_abort_after_the_crash_spares_the_commit_before_it(node):
    config, name = new_group(node, "kafka-python")
    state, updates = map(config.kafka.topic, ("state", "updates"))
    with connect(config.kafka).writer(name, timeout=60) as writer:
        writer.begin()
        hide(writer._producer, state, 0)
        writer.send(state, b"committed", partition=0)
        writer.send(updates, b"committed", partition=0)
        writer.commit({}, None)
        node.kill(1)
        node.start(1)
        with suppress(BrokerGone):
            writer.begin()
            writer.send(updates, b"aborted", partition=0)
            writer.flush()
            writer._producer.abort_transaction()
    with Cluster(config.kafka) as cluster:
        Hanging(config, SYSTEM_CLOCK).before_reuse(cluster, name)
    assert [value for *_, value in verifier.read(node.bootstrap, state)] == [b"committed"]


@pytest.mark.parametrize("client", CLIENTS)
@pytest.mark.parametrize("begun", [True, False])
def test_no_transaction_follows_the_last_commit_across_the_crash(node, client, begun):
    config, name = new_group(node, client)
    topic = config.kafka.topic("state")
    with connect(config.kafka).writer(name, timeout=60) as writer:
        commit(writer, topic)
        if begun:
            writer.begin()
            node.kill(1)
            writer.send(topic, b"second", partition=0)
            with pytest.raises(BrokerGone, match="all brokers"):
                writer.commit({}, None)
        else:
            node.kill(1)
            node.start(1)
            with pytest.raises(BrokerGone, match="all brokers"):
                writer.begin()
    if begun:
        node.start(1)
    with Cluster(config.kafka) as cluster:
        until(lambda: latest_transaction(cluster, name).committed)
    with connect(config.kafka).writer(name) as successor:
        commit(successor, topic)
        commit(successor, topic)
    assert [value for *_, value in verifier.read(node.bootstrap, topic)] == [b"record"] * 3
