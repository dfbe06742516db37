"""One narrow interface to kafka-python and confluent-kafka.

    with Cluster(settings) as cluster, connect(settings).reader() as reader:
        reader.assign(cluster.starts(cluster.partitions("events")))
        values = reader.read(limit=10_000, wait=0.1).values

Open a `Cluster` first: it is what explains an unreachable broker or refused credentials.
"""

from importlib.util import find_spec

from stopwise.pipeline.broker.client import (
    Assignment,
    BrokerGone,
    Client,
    Committed,
    KafkaFailure,
    Member,
    Messages,
    OffsetLost,
    Partition,
    Reader,
    Refused,
    Sizes,
    Unavailable,
    Unreadable,
    Writer,
)
from stopwise.pipeline.broker.cluster import Cluster
from stopwise.pipeline.config.kafka import KafkaSettings

__all__ = [
    "Assignment",
    "BrokerGone",
    "Client",
    "Cluster",
    "Committed",
    "KafkaFailure",
    "Member",
    "Messages",
    "OffsetLost",
    "Partition",
    "Reader",
    "Refused",
    "Sizes",
    "Unavailable",
    "Unreadable",
    "Writer",
    "connect",
]


def connect(settings: KafkaSettings) -> Client:
    """The client that the settings name, or else the fastest of those installed for each task."""
    if settings.client != "kafka-python" and not settings.has_proxy and find_spec("confluent_kafka"):
        from stopwise.pipeline.broker.auto import AutoClient
        from stopwise.pipeline.broker.confluent import ConfluentClient

        # Options are written for one client, and the other would refuse or ignore some of them.
        mixes = settings.client == "auto" and not settings.options
        return AutoClient(settings) if mixes else ConfluentClient(settings)
    if settings.client == "confluent-kafka":
        raise Refused('client = "confluent-kafka" is not installed: pip install "stopwise[fast]"')
    from stopwise.pipeline.broker.kafka_python.client import KafkaPythonClient

    return KafkaPythonClient(settings)
