from tests.faust.conftest import cluster, name, site  # noqa: F401
from tests.notify.conftest import webhook  # noqa: F401
