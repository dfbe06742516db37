"""Transactions that their coordinator has ended, but that stay open on a partition and block its readers.

Kafka 4.3.1 drops the markers that fall due while a partition has no leader, as when a single node crashes.
The coordinator knows the outcome until the transactional id is next used, and can be made to repeat it.
"""

import re
from collections.abc import Callable, Mapping
from functools import partial

from stopwise.pipeline.broker import Cluster, KafkaFailure, Partition, Refused, Unavailable
from stopwise.pipeline.broker.topics import needed_roles
from stopwise.pipeline.broker.transactions import (
    Open,
    Transaction,
    end_again,
    latest_transaction,
    open_transactions,
    transactional_id_of,
)
from stopwise.pipeline.clock import Clock
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.task import group_of, log
from stopwise.pipeline.hosts.kafka.transactions.retry import retry

HANGS = "Kafka has left one of its transactions hanging"
_UNSURE = "cannot make sure that %s has ended: %s"
_LOOK_SECONDS = 3
_ORPHAN_SECONDS = 6  # by when a worker that is alive has mended its own
_TRY_SECONDS = 10


class Hanging:
    def __init__(self, config: Config, clock: Clock) -> None:
        self._settings, self._clock = config.kafka, clock
        self._roles = needed_roles(config.sources)
        self._partitions: list[Partition] = []
        self._open: set[Open] = set()
        self._orphans: dict[Transaction, float] = {}  # since when each has hung unchanged
        self._reported: set[Open] = set()
        self._next_look = 0.0

    def before_reuse(self, cluster: Cluster, transactional_id: str) -> None:
        """Call with the id's writer closed, since the next one makes the coordinator forget the outcome.

        Raises Unavailable while a partition has no leader, since its marker would be dropped again.
        """

        def look() -> Transaction | None:
            last = latest_transaction(cluster, transactional_id)
            if last and last.ending:
                raise Unavailable("the markers of its last transaction are still being written")
            if last:  # each raises unless its partitions have leaders
                self._find(cluster)
                cluster.committed(self._group_of(transactional_id))
            return last

        try:
            last = retry(self._clock, _TRY_SECONDS, look)
        except Refused as error:
            log.warning(_UNSURE, transactional_id, error)
            return
        if last and last.committed is not None:  # also with none open: a dropped marker may be the offsets'
            self._persist(lambda: self._end(cluster, last, self._find(cluster)), transactional_id)

    def watch(self, cluster: Cluster, own: Mapping[str, Callable[[], None]]) -> None:
        """Call every few seconds. `own` has, by transactional id, what makes its task start over."""
        if self._clock.monotonic() < self._next_look:
            return
        self._next_look = self._clock.monotonic() + _LOOK_SECONDS
        try:
            before, self._open = self._open, self._find(cluster)
            self._mend(cluster, before & self._open, own)
        except KafkaFailure as error:
            log.debug("cannot look for hanging transactions: %s", error)

    def _mend(self, cluster: Cluster, lasting: set[Open], own: Mapping[str, Callable[[], None]]) -> None:
        since, self._orphans, now = self._orphans, {}, self._clock.monotonic()
        for producer in {each.producer for each in lasting}:
            name = transactional_id_of(cluster, producer)
            last = latest_transaction(cluster, name) if name else None
            forgotten = {
                each
                for each in lasting
                if each.producer == producer and not (last and each.where in last.partitions)
            }
            if not forgotten:
                continue
            if not last or last.state == "Empty" or not self._stage_of(last.id):
                self._report(forgotten & self._find(cluster))
            elif last.id in own:
                if forgotten & self._find(cluster):  # or it was slow, and has ended meanwhile
                    own[last.id]()
            elif last.committed is not None:
                self._orphans[last] = since.get(last, now)
                if now - self._orphans[last] >= _ORPHAN_SECONDS:
                    self._persist(partial(self._end, cluster, last, forgotten), last.id)

    def _find(self, cluster: Cluster) -> set[Open]:
        if not self._partitions:
            self._partitions = [
                p for role in self._roles for p in cluster.partitions(self._settings.topic(role))
            ]
        return open_transactions(cluster, self._partitions)

    def _stage_of(self, transactional_id: str) -> str:
        pattern = rf"{re.escape(self._settings.group)}\.([a-z-]+)\.[0-9a-f]{{32}}"
        return found[1] if (found := re.fullmatch(pattern, transactional_id)) else ""

    def _group_of(self, transactional_id: str) -> str:
        return group_of(self._settings, self._stage_of(transactional_id))

    def _end(self, cluster: Cluster, last: Transaction, found: set[Open]) -> None:
        partitions = sorted(each.where for each in found if each.producer == last.producer)
        ended = end_again(cluster, last, partitions, self._group_of(last.id))
        if partitions:
            outcome, where = "committed" if last.committed else "aborted", ", ".join(map(str, partitions))
            result = "it is now ended" if ended else "its id has since been used again"
            log.warning("Kafka had %s a transaction but left it open on %s; %s", outcome, where, result)

    def _report(self, found: set[Open]) -> None:
        for each in sorted(found - self._reported):
            log.error(
                "a transaction hangs on %s at offset %d, and its outcome is not known, "
                "so no reader gets past; see `kafka-transactions.sh find-hanging`",
                each.where,
                each.offset,
            )
        self._reported |= found

    def _persist(self, attempt: Callable[[], None], transactional_id: str) -> None:
        """The coordinator aborts a repair that is left half done, even that of a commit."""
        try:
            retry(self._clock, _TRY_SECONDS, attempt)
        except KafkaFailure as error:
            log.warning(_UNSURE, transactional_id, error)
