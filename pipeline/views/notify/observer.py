"""`run --notify`: each decision is delivered before the state that holds it is saved."""

import math
from collections.abc import Sequence

from stopwise.pipeline.stages.fold import Fold
from stopwise.pipeline.stages.records import Record
from stopwise.pipeline.views.notify.courier import Courier
from stopwise.pipeline.views.observer import Observer, Outcome

PATIENCE = 300.0  # seconds


class Notifier(Observer):
    def __init__(self, couriers: Sequence[Courier], rereadable: bool) -> None:
        """It gives up on a receiver only if the input can be read again."""
        self._couriers, self._patience = couriers, PATIENCE if rereadable else math.inf

    def started(self, fold: Fold) -> None:
        """The saved state knows which incidents an earlier run has left open."""
        monitors = fold.monitors.values()
        updates = [update for keys in monitors for key in keys.rejected() for update in keys.updates(key)]
        for courier in self._couriers:
            courier.recall(update | {"type": "rejection"} for update in updates)

    def emitted(self, found: list[Record]) -> None:
        for courier in self._couriers:
            for record in found:
                if record["type"] not in ("update", "dead_letter"):
                    courier.deliver(record, self._patience)

    def finished(self, outcome: Outcome) -> None:
        for courier in self._couriers:
            courier.renew()
            courier.report()
