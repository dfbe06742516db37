import uuid

import pytest

from stopwise.pipeline.broker import Cluster
from stopwise.pipeline.config.kafka import KafkaSettings
from tests.kafka.site import Site

CLIENTS = ["confluent-kafka", "kafka-python"]


@pytest.fixture(params=CLIENTS)
def client_name(request):
    return request.param


@pytest.fixture
def name():
    """A group, and a prefix for topics, that no other test uses."""
    return f"t{uuid.uuid4().hex[:10]}"


@pytest.fixture(scope="session")
def cluster(broker):
    with Cluster(KafkaSettings(bootstrap=broker.bootstrap)) as cluster:
        yield cluster


@pytest.fixture
def site(broker, cluster, name, tmp_path):
    site = Site(broker.bootstrap, cluster, name, tmp_path)
    yield site
    site.close()


@pytest.fixture
def local_site(local_broker, name, tmp_path):
    with Cluster(KafkaSettings(bootstrap=local_broker.bootstrap)) as cluster:
        site = Site(local_broker.bootstrap, cluster, name, tmp_path)
        yield site
        site.close()
