"""A trial in which the workers must give the scorecards and verdicts that `stopwise run` does."""

import json
from typing import NamedTuple

from tests.experiments.company import DAY, START, Company
from tests.simulation.trial import TimedTrial

_PARTITIONS, _USERS_A_FAULT = 3, 20
_COMPANY = Company(6)
_UNTIL = START + 40 * DAY + 1


class CompanyEvents:
    partitions = _PARTITIONS

    def __init__(self, seed, users):
        company = Company(len(_COMPANY.phases), seed)
        self._chance, self._left = company.chance, company.events(users)

    def take(self, count):
        """In order, but to any partition."""
        events, self._left = self._left[:count], self._left[count:]
        return [(self._chance.randrange(_PARTITIONS), json.dumps(each)) for each in events]

    def last(self):
        closing = [(number, json.dumps({"t": _UNTIL + 30 * DAY})) for number in range(_PARTITIONS)]
        return self.take(len(self._left)) + closing * 101


class Expected(NamedTuple):
    events: int
    decisions: dict  # by id
    cards: dict  # by experiment and arm


def _latest(records):
    return {(each["experiment"], each["component"]): each for each in records if "experiment" in each}


def judge(expected, updates, verdicts, letters, exactly_once):
    ids = [each["id"] for each in verdicts if "experiment" in each]
    cards = _latest(updates)
    found = {
        "wrong scorecard": [
            place for place in cards | expected.cards if cards.get(place) != expected.cards.get(place)
        ],
        "wrong verdict": [
            each for each in verdicts if "experiment" in each and expected.decisions.get(each["id"]) != each
        ],
        "missing decision": sorted(expected.decisions.keys() - set(ids)),
        "repeated decision": exactly_once and len(ids) > len(set(ids)),
        "dead letters": letters,
    }
    return {problem: cases for problem, cases in found.items() if cases}


class ExperimentsTrial(TimedTrial):
    """Two tables, with ramps, ends, early looks, segments and a funnel."""

    monitors = _COMPANY.config.replace('time = "t"', 'time = "t"\nlateness = "1d"')
    judge = staticmethod(judge)
    tick_events = 80

    def new_events(self, seed):
        return CompanyEvents(seed, 400 + _USERS_A_FAULT * self._faults)

    def aborted_events(self):
        return [(0, json.dumps({"t": START + 5 * DAY, "user": user, "event": "order"})) for user in range(10)]

    def expect(self, records):
        found = self.on_a_file(records, "--until", str(_UNTIL + 29 * DAY))
        verdicts = {each["id"]: each for each in found if "id" in each}
        return Expected(len(records), verdicts, _latest(each for each in found if "id" not in each))
