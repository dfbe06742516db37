"""Which of a monitor's keys have warnings, found by solving for as few intervals as possible."""

from collections.abc import Callable, Iterable, Mapping
from itertools import compress
from typing import Any

import numpy as np

from stopwise.operators.core import Ints, Table
from stopwise.pipeline.stages.checks import warnings
from stopwise.pipeline.stages.checks.verdict import Checks
from stopwise.pipeline.stages.records import Record
from stopwise.pipeline.stages.tallies import NOTHING, Tallies


class Survey:
    """`rows` has each key's row in the table, and `updates` gives a key's current records."""

    def __init__(
        self,
        checks: Checks,
        table: Table,
        tallies: Tallies,
        rows: Mapping[str, int],
        updates: Callable[[str], list[Record]],
    ) -> None:
        self._monitor, self._checks, self._table, self._tallies = checks.monitor, checks, table, tallies
        self._rows, self._updates = rows, updates
        # For the keys that had to be read, until they change: whether each warning withholds a result.
        self._read: dict[str, dict[str, bool]] = {}

    def forget(self, keys: Iterable[str]) -> None:
        """These keys have changed, or are gone."""
        for key in self._read.keys() & keys if self._read else ():
            del self._read[key]

    def warnings(self) -> tuple[dict[str, list[str]], list[str]]:
        """The keys that have each warning, apart from `moved_back`, and those with a withheld result."""
        monitor, table, rows = self._monitor, self._table, self._all_rows()
        tally = NOTHING if not len(self._tallies.rows) else self._tallies.columns(rows)
        missing = warnings.missing(monitor, table.refusals(rows), tally)
        found = warnings.from_counts(monitor, table.counts(rows), missing, tally)
        for code, mask in table.warned(rows).items():
            found[code] = found.get(code, False) | mask
        suspects = self._checks.suspects(rows, missing, tally, found.get("moving_shares", False))
        by_code = {code: self._chosen(mask & ~suspects) for code, mask in found.items()}
        grave = warnings.withholding(monitor, "undecided")
        withheld = {key: None for code in by_code if code in grave for key in by_code[code]}
        for key in self._chosen(suspects):
            for code, withholds in self._warnings_of(key).items():
                by_code.setdefault(code, []).append(key)
                if withholds:
                    withheld[key] = None
        return by_code, list(withheld)

    def rejected(self) -> list[str]:
        """The keys with a rejected component."""
        return self._chosen(self._table.rejected(self._all_rows()))

    def _warnings_of(self, key: str) -> dict[str, bool]:
        if key not in self._read:
            found = self._read[key] = {}
            for record in self._updates(key):
                grave = warnings.withholding(self._monitor, record["status"])
                found |= {code: found.get(code) or code in grave for code in record["warnings"]}
            found.pop("moved_back", None)
        return self._read[key]

    def _all_rows(self) -> Ints:
        return np.fromiter(self._rows.values(), np.int64, len(self._rows))

    def _chosen(self, mask: Any) -> list[str]:
        """The keys that a mask over `_all_rows` picks. One truth value stands for them all."""
        if not np.any(mask):
            return []
        return list(compress(self._rows, np.broadcast_to(mask, len(self._rows)).tolist()))
