"""How many records route gathers for one transaction, and for how long."""

# A transaction costs milliseconds of CPU and 500 bytes in every shard, so few events are gathered for longer.
_WORTH_A_COMMIT = 7000  # records
_USUAL, _LONGEST = 0.1, 0.5  # seconds
# Records a second. Below these, transactions are few anyway. Above them, CPU is scarcer than time.
_SPARSE, _DENSE = 200, 100_000
_MEMORY = 0.7  # so that one thin read does not make the next one long
# Each step of a backlog pays for a transaction, and for every key. Still longer ones only take more memory.
MOST_RECORDS = 100_000


class Pace:
    """`delay` is the seconds for which results wait anyway. A step may add a tenth to that."""

    def __init__(self, update_seconds: float, delay: float = 0.0) -> None:
        self.wait, self.steady = _USUAL, False
        self._shortest = max(_USUAL, delay / 10)
        self._longest = max(min(_LONGEST, update_seconds / 2), _USUAL)
        self._rate, self._noted_at = 0.0, float("-inf")

    def note(self, records: int, now: float) -> None:
        """After each read."""
        self._rate = max(records / max(now - self._noted_at, 0.001), _MEMORY * self._rate)
        self._noted_at, self.wait = now, _USUAL
        self.steady = records > 0 and self._rate >= _SPARSE
        if self.steady and self._rate <= _DENSE:
            self.wait = min(max(_WORTH_A_COMMIT / self._rate, self._shortest), self._longest)
