"""A scorecard as rows of a table, one for each metric."""

from collections.abc import Iterator

from stopwise.pipeline.stages.records import Record
from stopwise.pipeline.views.verdicts.rows import withheld
from stopwise.pipeline.views.verdicts.scorecard import Scorecard

_ENDS = ("lower", "upper", "lift_lower", "lift_upper")
_FIGURES = ("n", "control_n", "mean", "control_mean", "difference", *_ENDS[:2], "lift", *_ENDS[2:])


def flat_rows(card: Scorecard) -> Iterator[Record]:
    for metric in card.metrics:
        row: Record = {"experiment": card.experiment, "arm": card.arm, "metric": metric.name}
        row |= {
            "verdict": card.verdict,
            "role": metric.role,
            "finding": metric.finding,
            "control": card.control,
        }
        row |= {name: getattr(metric, name) for name in _FIGURES}
        if withheld(card, metric):
            row |= dict.fromkeys(_ENDS) | {"finding": "withheld"}
        row |= {"open": card.arms[card.arm].open, "days_left": card.days_left}
        yield row | {"warnings": " ".join(dict.fromkeys([*card.warnings, *metric.warnings]))}
