"""A writer begins no transaction until the markers of its last one are written.

Records that lack their marker share the outcome of the producer's next transaction, and an abort loses them.
"""

from contextlib import suppress

from stopwise.pipeline.broker import Cluster, Refused, Unavailable
from stopwise.pipeline.broker.markers import Footprint, MarkerLookup, Markers
from stopwise.pipeline.clock import Clock
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.outbox import Outbox
from stopwise.pipeline.hosts.distributed.task import CommitGuard
from stopwise.pipeline.hosts.kafka.transactions.hanging import HANGS, Hanging
from stopwise.pipeline.hosts.kafka.transactions.retry import retry


class MarkerGuard(CommitGuard):
    """For the writers of one transactional id, which commit their offsets to `group`."""

    def __init__(self, config: Config, clock: Clock, transactional_id: str, group: str) -> None:
        self._config, self._clock, self._id, self._group = config, clock, transactional_id, group
        self._markers = MarkerLookup(transactional_id, group)
        self._last: Footprint | None = None  # of a transaction that is not known to have its markers

    def before_writer(self, cluster: Cluster) -> None:
        if self._last:
            Hanging(self._config, self._clock).before_reuse(cluster, self._id)
        self._markers, self._last = MarkerLookup(self._id, self._group), None

    def before_commit(self, cluster: Cluster, outbox: Outbox, patience: float) -> None:
        if last := self._last:

            def look() -> Markers:
                if (found := self._markers.of(cluster, last, patience)) is Markers.DUE:
                    raise Unavailable("the markers of its last commit are not all written")
                return found

            with suppress(Refused):  # without the rights to ask, it cannot be known
                if retry(self._clock, patience, look) is Markers.DROPPED:
                    raise Unavailable(HANGS)
        self._last = Footprint(outbox.partitions(), list(outbox.offsets))
