"""Works out from the input topic what every scorecard may show while the configuration changes.

It uses nothing of stopwise. Nobody can say at which user a change takes effect, but the trial notes by when
the workers had confirmed it, and later users must all count. Besides:

- every card that an experiment has ever had covers a stretch of its users that starts at one and the same
  user. Their values are random stamps, so a card's counts and means tell which stretch that is;
- every user has exactly one ping of each kind, so a new field that lacks an event has a mean below 1.
"""

import json
from collections import defaultdict
from datetime import UTC, datetime
from itertools import accumulate
from typing import NamedTuple

WINDOW = 60_000  # milliseconds
PINGS = 5
EXPERIMENTS = [f"e{number}" for number in range(6)]
_AHEAD = 20_000  # how far an event may lie beyond the time at which a change was confirmed


def iso(time):
    return datetime.fromtimestamp(time / 1000, UTC).isoformat()


class Story(NamedTuple):
    """In event time, by the name of an experiment or field, or "end of" an experiment."""

    taken: dict  # by when the workers had confirmed it
    ends: dict


class Expected:
    decisions = ()  # the arms do not differ

    def __init__(self, records, story):
        events = [json.loads(value) for *_, value in records]
        self.events, self.story = len(events), story
        stamps = {each["user"]: each["stamp"] for each in events if "stamp" in each}
        self.users = defaultdict(list)  # by experiment, in the order in which they close
        for each in sorted((each for each in events if each.get("type") == "exposed"), key=lambda e: e["t"]):
            self.users[each["test"]].append((each["t"], each["arm"], stamps[each["user"]]))

    def closed_by(self, name, time):
        return sum(exposed + WINDOW <= time for exposed, _, _ in self.users[name])

    def stretch(self, name, metric):
        """The first user and the one after the last, if the metric's figures are those of a stretch."""
        users, size = self.users[name], metric["n"] + metric["control_n"]
        wanted = metric["n"], *(round((metric[f"{a}mean"] or 0) * metric[f"{a}n"]) for a in ("", "control_"))
        steps = ((arm == "b", stamp * (arm == "b"), stamp * (arm == "a")) for _, arm, stamp in users)
        sums = list(
            accumulate(steps, lambda x, y: tuple(map(sum, zip(x, y, strict=True))), initial=(0, 0, 0))
        )
        for first in range(len(users) - size + 1):
            if tuple(b - a for a, b in zip(sums[first], sums[first + size], strict=True)) == wanted:
                return first, first + size
        return None


def judge(expected, updates, decisions, letters, exactly_once):
    """Each kind of problem that there is, with its cases."""
    problems, cards = defaultdict(list), defaultdict(list)
    for card in updates:
        if card["type"] == "scorecard":
            cards[card["experiment"]].append(card)
    for name in EXPERIMENTS:
        if (name in expected.story.taken) != (name in cards):
            problems["listed or not"].append(name)
        elif name in cards:
            for kind, case in _problems(expected, name, cards[name], exactly_once):
                problems[kind].append(f"{name}: {case}")
    return dict(problems) | ({"dead letters": letters} if letters else {})


def _problems(expected, name, cards, in_order):
    story, users = expected.story, expected.users[name]
    goals = {card["n"]: card["metrics"][0] for card in cards}
    if len({(card["n"], card["metrics"][0]["mean"]) for card in cards}) > len(goals):
        yield "replay differs", "two cards with the same count have other means"
    stretches = [expected.stretch(name, goal) for n, goal in goals.items() if n]
    if None in stretches:
        yield "wrong sum", "a card's figures are those of no stretch of users"
        return
    if len(firsts := {first for first, _ in stretches}) > 1:
        yield "replay differs", f"its cards start at the users {sorted(firsts)}"
    if in_order and (counts := [card["n"] for card in cards]) != sorted(counts):
        yield "replay differs", f"its count went back: {counts}"
    final = cards[-1]
    if final["n"] < max(goals):
        yield "missing events", f"it had {max(goals)} users, and ends with {final['n']}"

    # From when its users must count, until when, and until when they may.
    least = expected.closed_by(name, story.taken[name] + _AHEAD) if story.taken[name] else 0
    must = may = len(users)
    if name in story.ends:
        must = expected.closed_by(name, story.ends[name] - 1)
        may = expected.closed_by(name, max(story.ends[name], story.taken[f"end of {name}"] + _AHEAD))
    first, last = max(stretches, default=(least, least))
    if least < must and (first > least or last < must):
        yield "missing events", f"it has the users {first} to {last}, and not all from {least} to {must}"
    if stretches and last > may:
        yield "extra events", f"it has users up to {last}, and should have ended by {may}"
    if final["ended"] != (name in story.ends):
        yield "ended or not", final["ended"]
    if name not in story.ends and any(arm["open"] for arm in final["arms"].values()):
        yield "open users", final["arms"]

    for card in cards:
        for metric in card["metrics"][1:]:
            if any(metric[f"{arm}n"] and metric[f"{arm}mean"] != 1 for arm in ("", "control_")):
                yield "field lacks events", {key: metric[key] for key in ("name", "mean", "control_mean")}
    shown = {metric["name"]: metric["n"] + metric["control_n"] for metric in final["metrics"]}
    for field in (each for each in story.taken if each.startswith("ping")):
        whole = sum(exposed > story.taken[field] + _AHEAD for exposed, _, _ in users[first:last])
        if shown.get(field, -1) < whole:
            yield "field is absent", f"{field} has {shown.get(field)} users, and should have {whole} or more"
