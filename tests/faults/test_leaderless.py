"""A partition that has no leader when a commit's marker falls due, so that Kafka really drops it."""

from contextlib import closing

import pytest
from kafka import KafkaAdminClient

from stopwise.pipeline.broker import Cluster, Sizes, Unavailable, connect
from stopwise.pipeline.broker.topics import needed_roles
from stopwise.pipeline.broker.transactions import latest_transaction
from stopwise.pipeline.clock import SYSTEM_CLOCK
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.hosts.kafka.transactions.guard import MarkerGuard
from stopwise.pipeline.hosts.kafka.transactions.outbox import TransactionalOutbox
from tests.faults import verifier
from tests.faults.cluster import TRANSACTIONS, Brokers
from tests.kafka.site import until

pytestmark = [pytest.mark.soak, pytest.mark.timeout(300)]


@pytest.mark.parametrize("client", ["kafka-python", "confluent-kafka"])
def test_nothing_is_written_until_the_commit_has_its_marker(client):
    with Brokers(3) as brokers:
        kafka = f'[kafka]\nbootstrap = "{brokers.bootstrap}"\ntopics = ["events"]\ngroup = "ours"\n'
        config = parse_config(f'{kafka}client = "{client}"\n{verifier.MONITORS}')
        settings, name = config.kafka, f"ours.fold.{SYSTEM_CLOCK.token()}"
        guard = MarkerGuard(config, SYSTEM_CLOCK, name, "ours.fold")
        outbox = TransactionalOutbox(settings, Sizes())
        outbox.put("state", b"committed", partition=0)
        with Cluster(settings) as cluster:
            with connect(settings).writer(name, timeout=60) as writer:
                only = next(n for n in brokers.numbers if n != brokers.leader(TRANSACTIONS))
                with closing(KafkaAdminClient(bootstrap_servers=brokers.bootstrap)) as admin:
                    alone = {"assignments": {0: [only]}, "configs": {"min.insync.replicas": "1"}}
                    admin.create_topics({"ours.state": alone}, wait_for_metadata=True)
                cluster.ensure({settings.topic(role): (1, {}) for role in needed_roles(config.sources)})
                guard.before_commit(cluster, outbox, 1)
                writer.begin()
                writer.send("ours.state", b"committed", partition=0)
                writer.flush()
                brokers.stop(only)
                writer.commit({}, None)
                until(lambda: latest_transaction(cluster, name).committed)
                with pytest.raises(Unavailable, match=r"LeaderNotAvailable.*ours\.state\[0\]"):
                    guard.before_commit(cluster, outbox, 3)
            with pytest.raises(Unavailable):
                guard.before_writer(cluster)
            brokers.start(only)
            with pytest.raises(Unavailable, match="hanging"):
                guard.before_commit(cluster, outbox, 30)
            guard.before_writer(cluster)
        with connect(settings).writer(name) as successor:  # its transaction aborts
            successor.begin()
            successor.send("ours.state", b"aborted", partition=0)
            successor.flush()
        connect(settings).writer(name).close()
        assert [value for *_, value in verifier.read(brokers.bootstrap, "ours.state")] == [b"committed"]
