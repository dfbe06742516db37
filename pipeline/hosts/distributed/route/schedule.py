"""When a router reports its progress though it has no events to send.

A report is a transaction over every shard, and says nothing new once the input has been still for a while.
"""

from stopwise.pipeline.clock import SECOND, Clock
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.stages.watermark import LONGEST_GAP, Patience

_USUAL = SECOND // 2
_RESTING = 30 * SECOND  # so that the clock of raw events still runs on


class ReportSchedule:
    """Like the watermark, it leaves outages out of the time that passes."""

    def __init__(self, config: Config, clock: Clock) -> None:
        self._patience, self._sources, self._clock = Patience.of(config.input), config.sources, clock
        self._raw = bool(config.input.time) and len(config.readers) > len(config.sources)
        self._looked_at = clock.monotonic()
        self._place: object = None
        self._still, self._unreported = 0, _USUAL

    def look(self, place: object) -> None:
        """Call it at each step. `place` changes whenever any part of the input moves."""
        before, self._looked_at = self._looked_at, self._clock.monotonic()
        passed = min(round((self._looked_at - before) * SECOND), LONGEST_GAP)
        self._unreported += passed
        self._place, self._still = place, self._still + passed if place == self._place else 0

    @property
    def resting(self) -> bool:
        return not self._patience.time_matters(self._still, self._sources, self._raw)

    @property
    def due_in(self) -> float:
        """Seconds from the last look."""
        return max((_RESTING if self.resting else _USUAL) - self._unreported, 0) / SECOND

    def take_rest(self) -> int:
        """Call it for each report. Returns the time that the report must vouch for."""
        unreported, self._unreported = self._unreported, 0
        return max(unreported - LONGEST_GAP // 2, 0)
