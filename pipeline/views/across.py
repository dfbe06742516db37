"""Which rejected keys hold up across a whole monitor, where some of many are rejected by chance.

That is e-BH at the monitor's alpha, on the present evidence. Only rejected keys that can be trusted are
candidates. All the others count as no evidence, which keeps the guarantee.
"""

import math
from collections.abc import Iterable, Mapping
from typing import TypeVar

from stopwise.operators import ConfidenceSequence, e_bh
from stopwise.pipeline.stages.monitor_keys import Keys
from stopwise.pipeline.views.wording.numbers import count, number
from stopwise.pipeline.views.wording.question import Question, Result

K = TypeVar("K")


def marks(question: Question, evidence: Mapping[K, float], keys: int) -> dict[K, bool]:
    """For each rejected key, whether it holds up. Empty where there is nothing to correct for."""
    method = question.monitor.method
    if keys < 2 or not isinstance(method, ConfidenceSequence):
        return {}
    logs = list(map(method.across_keys, evidence.values()))
    return dict(zip(evidence, e_bh(logs, method.alpha, tests=keys).tolist(), strict=True))


def marks_of(keys: Keys) -> dict[str, bool]:
    method, untrusted, evidence = keys.table.method, set(keys.withheld()), {}
    for key in keys.rejected():
        if key not in untrusted and isinstance(method, ConfidenceSequence):
            evidence[key] = method.key_evidence(keys.table.state(keys.rows[key]))
    return marks(Question(keys.monitor), evidence, len(keys.rows))


def evidence_in(question: Question, results: Iterable[Result]) -> float:
    """What `key_evidence` gives, from a key's records."""
    method, best = question.monitor.method, -math.inf
    for result in results:
        if result.log_e_value is None:  # infinite, or there is no limit
            best = math.inf if result.p_value == 0 and question.beyond(result) else best
        elif result.alpha and isinstance(method, ConfidenceSequence):
            best = max(best, result.log_e_value + math.log(result.alpha / method.alpha))
    return best


def sentence(question: Question, found: Mapping[K, bool], keys: int) -> str | None:
    method, held = question.monitor.method, sum(found.values())
    if not found or not isinstance(method, ConfidenceSequence):
        return None
    verb = "holds" if held == 1 else "hold"
    rate = f"false discovery rate {number(method.alpha, 'share')}"
    return f"Of {count(len(found), 'rejected key')}, {held:,} {verb} up across all {keys:,} ({rate})."


def note(holds_up: bool) -> str:
    return "holds up across keys" if holds_up else "may be chance"
