from tests.event_time.conftest import cli, cluster, name, site  # noqa: F401
