import gc
from contextlib import ExitStack

import pytest

from tests.broker import LocalBroker, NoBroker, any_broker
from tests.parallel import shared_broker
from tests.shared import unavailable


def _started(make):
    with ExitStack() as stack:
        try:
            started = stack.enter_context(make())
        except NoBroker as error:
            unavailable(str(error))
        yield started


@pytest.fixture(scope="session")
def broker(pytestconfig):
    """A real Kafka, at `broker.bootstrap`, shared by the session: give each test its own topics and group."""
    if shared := shared_broker(pytestconfig):
        yield shared
    else:
        yield from _started(any_broker)


@pytest.fixture(scope="session")
def local_broker(broker):
    """A Kafka that also has `secure()`, `tls()` and `certified()`, and its data in `folder`."""
    if isinstance(broker, LocalBroker):
        yield broker
    else:
        yield from _started(LocalBroker)


@pytest.fixture(autouse=True)
def no_worker_left_running(request):
    """It would spend CPU on a group that nobody reads, and warn once the broker has gone."""
    if not request.node.get_closest_marker("server"):
        yield
        return
    from stopwise.pipeline.hosts.distributed.task import Task

    started, start = [], Task.start
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Task, "start", lambda task: (start(task), started.append(task)))
        yield
    left = [task for task in started if task.thread.is_alive() and not task.stopping.is_set()]
    assert not left, f"the test left these running: {[task.group for task in left]}"


gc.set_threshold(100_000)  # or the collector would walk through all of numba, again and again

_SERVER_FIXTURES = {"broker", "own_broker", "browser", "prometheus_installed", "alertmanager"}


def pytest_configure(config):
    config.addinivalue_line("markers", "server: needs Kafka, Prometheus or a browser; set from its fixtures")
    config.addinivalue_line("markers", "soak: a long trial, which only `make soak` runs")
    config.addinivalue_line("markers", "slow: left out of `make quick` for its length")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if _SERVER_FIXTURES.intersection(item.fixturenames):
            item.add_marker("server")


def pytest_collection_finish():
    """The collector need not look at thousands of tests."""
    gc.freeze()
