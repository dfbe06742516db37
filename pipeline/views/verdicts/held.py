"""The scorecards of the experiments that one process holds."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

from stopwise.pipeline.stages.judge.judge import Judge
from stopwise.pipeline.stages.records import Record, encode
from stopwise.pipeline.views.verdicts.scorecard import Scorecard, Unlisted, decode_scorecard, decode_unlisted


class Held(NamedTuple):
    cards: list[Scorecard]
    unlisted: list[Unlisted]


def typed(found: Iterable[Record]) -> Held:
    both = Held([], [])
    for record in found:
        if record["type"] == "unlisted_experiment":
            both.unlisted.append(decode_unlisted(encode(record)))
        else:
            both.cards.append(decode_scorecard(encode(record)))
    return both


def held(judge: Judge | None) -> Held:
    """With the empty cards of the experiments that have had no event."""
    return typed(chain(*map(judge.updates, judge.rows), judge.waiting()) if judge else ())
