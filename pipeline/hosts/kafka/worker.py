"""The worker of `stopwise serve`."""

import threading
from contextlib import ExitStack
from functools import partial

from prometheus_client import CollectorRegistry, ProcessCollector, disable_created_metrics

from stopwise.pipeline.broker import Cluster, Refused, topics
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.environment import SYSTEM, Environment
from stopwise.pipeline.hosts.distributed.keyed.task import keyed_tasks
from stopwise.pipeline.hosts.distributed.meta import Meta
from stopwise.pipeline.hosts.distributed.route.task import RouteTask
from stopwise.pipeline.hosts.distributed.task import Shared, Task, log
from stopwise.pipeline.hosts.distributed.worker import Worker
from stopwise.pipeline.hosts.kafka import garbage
from stopwise.pipeline.hosts.kafka.state.task import ChangelogFold
from stopwise.pipeline.hosts.kafka.transactions.guard import MarkerGuard
from stopwise.pipeline.hosts.kafka.transactions.hanging import HANGS, Hanging
from stopwise.pipeline.hosts.kafka.transactions.outbox import TransactionalOutbox
from stopwise.pipeline.views.metrics.http import listening


class KafkaWorker(Worker):
    meta, outbox, topic_configs = Meta, TransactionalOutbox, topics.CONFIGS

    def __init__(self, config: Config, environment: Environment = SYSTEM) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        super().__init__(config, CollectorRegistry(), environment)

    def serve(self, stop: threading.Event) -> None:
        """Answer HTTP, and `run`."""
        ProcessCollector(registry=self._registry)
        with ExitStack() as stack:
            listen = self._config.http.listen
            try:
                url = stack.enter_context(listening(listen, self._registry, self._health, self._readiness))
            except OSError as error:
                raise Refused(
                    f"cannot listen on {listen}: {error.strerror}; set `listen` in [http]"
                ) from None
            log.info("metrics on %s/metrics", url)
            self._clock.start("garbage", partial(garbage.collect_between, self.started, self._stopping))
            self.run(stop)

    def _new_tasks(self, shared: Shared) -> list[Task]:
        self._hanging = Hanging(shared.latest.config, self._clock)
        return [RouteTask(shared), *keyed_tasks(shared), ChangelogFold(shared)]

    def _new_guard(self, transactional_id: str, group: str) -> MarkerGuard:
        return MarkerGuard(self._latest.config, self._clock, transactional_id, group)

    def _probe(self, cluster: Cluster) -> None:
        super()._probe(cluster)
        if self._broker_up():
            self._hanging.watch(
                cluster, {t.transactional_id: partial(t.interrupt, HANGS) for t in self._tasks}
            )
