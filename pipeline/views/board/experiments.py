"""The latest scorecard of every arm, with its verdicts and its history."""

from datetime import UTC, datetime
from typing import NamedTuple

from msgspec.structs import replace

from stopwise.pipeline.views.verdicts.experiment import Overall, overall
from stopwise.pipeline.views.verdicts.scorecard import Scorecard, Unlisted, read_experiment_record

_POINTS = 60  # of one arm's history
_VERDICTS = 20  # of one arm
_NO_TIME = datetime.min.replace(tzinfo=UTC)


class Written(NamedTuple):
    card: Scorecard
    raw: bytes
    time: float  # of its writing to Kafka


def _progress(card: Scorecard) -> tuple[datetime, int]:
    return card.time or _NO_TIME, card.n


def _place(card: Scorecard) -> float:
    """On the axis of a chart."""
    return card.time.timestamp() if card.time else card.n


class _Arm:
    """Scorecards and verdicts come from two topics, which are read in no fixed order."""

    def __init__(self) -> None:
        self.update: Written | None = None
        self.verdicts: list[Written] = []
        self.history: list[Scorecard] = []

    @property
    def latest(self) -> Written | None:
        """The scorecard, or a later verdict. None with only verdicts, which are kept for ever."""
        if self.update and self.verdicts:
            last = self.verdicts[-1]
            if last.time >= self.update.time and _progress(last.card) > _progress(self.update.card):
                return last
        return self.update

    def add(self, written: Written) -> None:
        card = written.card
        if card.type == "scorecard":
            self.update = written
            self._remember(card)
        elif all(each.card.id != card.id for each in self.verdicts):
            self.verdicts = [*self.verdicts[1 - _VERDICTS :], written]

    def _remember(self, card: Scorecard) -> None:
        history = self.history
        while history and (_place(history[-1]) >= _place(card) or history[-1].n > card.n):
            history.pop()  # the same moment again, or the experiment has been replayed from further back
        metrics = tuple(replace(m, segments=(), early=() if m.n else m.early) for m in card.metrics)
        history.append(replace(card, metrics=metrics, phases=(), checks={}, reason=""))
        if len(history) > _POINTS:  # drop the point whose neighbours are closest
            places = list(map(_place, history))
            del history[min(range(1, _POINTS), key=lambda i: places[i + 1] - places[i - 1])]


class Experiments:
    def __init__(self) -> None:
        self._arms: dict[str, dict[str, _Arm]] = {}
        self._unlisted: dict[str, Unlisted] = {}
        self._overall: dict[str, Overall] = {}

    def add(self, raw: bytes, time: float = 0.0) -> bool:
        """Whether it was a record of an experiment."""
        record = read_experiment_record(raw)
        if isinstance(record, Unlisted):
            self._unlisted[record.experiment] = record
        elif record:
            arms = self._arms.setdefault(record.experiment, {})
            arms.setdefault(record.arm, _Arm()).add(Written(record, raw, time))
            self._overall.pop(record.experiment, None)
        return record is not None

    def forget(self, name: str, arm: str | None) -> None:
        if arm is None:
            self._unlisted.pop(name, None)
        else:
            self._arms.get(name, {}).pop(arm, None)
            self._overall.pop(name, None)

    @property
    def names(self) -> list[str]:
        return [name for name, arms in self._arms.items() if any(arm.update for arm in arms.values())]

    @property
    def unlisted(self) -> list[Unlisted]:
        return [each for name, each in self._unlisted.items() if not self.written(name)]

    def written(self, name: str) -> list[Written]:
        """The latest of each arm, in the order of the split."""
        found = [latest for arm in self._arms.get(name, {}).values() if (latest := arm.latest)]
        places = {arm: place for place, arm in enumerate(found[0].card.declared)} if found else {}
        return sorted(found, key=lambda each: places.get(each.card.arm, len(places)))

    def cards(self, name: str) -> list[Scorecard]:
        return [each.card for each in self.written(name)]

    def overall(self, name: str) -> Overall:
        """Of one of `names`."""
        if name not in self._overall:
            self._overall[name] = overall(self.cards(name))
        return self._overall[name]

    def verdicts(self, name: str) -> list[Scorecard]:
        """Each change of verdict, oldest first."""
        found = [each.card for arm in self._arms.get(name, {}).values() for each in arm.verdicts]
        return sorted(found, key=_progress)

    def history(self, name: str) -> dict[str, list[Scorecard]]:
        """By arm, spread evenly over time. These cards have no segments, and early looks only at first."""
        return {each.card.arm: self._arms[name][each.card.arm].history for each in self.written(name)}
