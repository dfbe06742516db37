"""The experiments' rules as arrays, in which the loop looks up whether an exposure counts."""

import numpy as np

from stopwise.operators.core import Ints, kernel
from stopwise.pipeline.clock import FOREVER, NEVER
from stopwise.pipeline.config.sources import Source
from stopwise.pipeline.stages.gather.groups import Groups

# A row of `phases`: when one starts, and a bit for each arm that it assigns. An experiment's rows are
# followed by one that starts at FOREVER.
PHASE_START, PHASE_ARMS = range(2)
# A row of `rules`, for each group. FIRST_PHASE is UNLISTED where no experiment of the file has its key, and
# ARM_BIT is 0 for an arm that is in no split.
FIRST_PHASE, ARM_BIT, BEGINS, ENDS, LOOKS_EARLY = range(5)
UNLISTED = -1

_NO_RULE = (UNLISTED, 0, NEVER, FOREVER, 0)


@kernel
def phase_at(phases: Ints, rules: Ints, group: int, time: int) -> int:
    """Its row of `phases`, or -1 outside the experiment's time. The group must be listed."""
    if not rules[group, BEGINS] <= time < rules[group, ENDS]:
        return -1
    phase = rules[group, FIRST_PHASE]
    while phases[phase + 1, PHASE_START] <= time:
        phase += 1
    return int(phase)


class Calendar:
    def __init__(self, source: Source) -> None:
        self._keyed = bool(source.key)
        self._listed: dict[str | None, tuple[tuple[int, ...], dict[str | None, int]]] = {}
        phases: list[tuple[int, int]] = []
        for name, rule in source.enrolment.rules.items() if source.enrolment else ():
            arms = dict.fromkeys(arm for _, own in rule.phases for arm in own)
            bits: dict[str | None, int] = {arm: 1 << i for i, arm in enumerate(arms)}
            end = FOREVER if rule.end is None else rule.end
            row = len(phases), 0, rule.phases[0][0], end, rule.early_looks
            self._listed[name if self._keyed else None] = row, bits
            phases += [
                *((start, sum(map(bits.__getitem__, own))) for start, own in rule.phases),
                (FOREVER, 0),
            ]
        self.phases = np.array(phases, np.int64).reshape(-1, 2)
        self._rules, self._known = np.empty((0, len(_NO_RULE)), np.int64), 0

    def rules(self, groups: Groups) -> Ints:
        """A row for each group, or none at all without experiments."""
        if self._listed and self._known < (count := len(groups.parts)):
            if count > len(self._rules):
                self._rules = np.resize(self._rules, (2 * count, len(_NO_RULE)))
            self._rules[self._known : count] = list(map(self._rule, groups.parts[self._known :]))
            self._known = count
        return self._rules[: self._known]

    def _rule(self, parts: list[str | None]) -> tuple[int, ...]:
        key, arm = parts[:2] if self._keyed else (None, parts[0])
        row, bits = self._listed.get(key, (_NO_RULE, {}))
        return (row[FIRST_PHASE], bits.get(arm, 0), *row[BEGINS:])
