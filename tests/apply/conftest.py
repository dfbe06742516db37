from tests.faust.conftest import cluster, name, site  # noqa: F401
