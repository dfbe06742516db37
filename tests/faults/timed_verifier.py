"""Works out every unit and period from the input topic. It uses nothing of stopwise.

Each cohort of some forty users has a key of its own, whose sum is of random stamps. So one row that is lost,
doubled or wrong changes a figure that nothing else can put right.
"""

import json
from collections import defaultdict

from tests.faults.verifier import STAMPS, _compare, name_of, total_of

# The warnings, apart from many_refused, under which a result may be untrustworthy.
MAY_WITHHOLD = {
    "broken_split",
    "crossed_arms",
    "not_independent",
    "contradicted",
    "clipping_decides",
    "moving_shares",
}
WINDOW, PERIOD = 100_000, 30_000  # milliseconds
# No two events share a millisecond, so no sum exceeds its bounds. Clipping would hide a lost event.
MONITORS = f"""
[input]
time = "t"
lateness = "5m"

[units.users]
id = "user"
exposure = {{ type = "exposed" }}
key = ["cohort"]
arm = "arm"
window = "{WINDOW}ms"
fields.stamps = {{ take = "sum", value = "stamp" }}
fields.hit = {{ take = "first", value = "hit" }}

[periods.slots]
every = "{PERIOD}ms"
key = ["lane"]
forget_after = "{PERIOD}ms"
where = {{ type = ["exposed", "order"] }}
fields.stamps = {{ take = "sum", value = "stamp" }}

[monitors.units]
source = "users"
kind = "mean"
value = "stamps"
bounds = [0, {STAMPS * WINDOW}]

[monitors.unit_verdicts]
source = "users"
kind = "mean"
value = "hit"
bounds = [0, 1]
reject_above = 0.3

[monitors.periods]
source = "slots"
kind = "mean"
value = "stamps"
bounds = [0, {STAMPS * PERIOD}]

[monitors.verdicts]
kind = "mean"
where = {{ type = "order" }}
key = ["cohort"]
value = "hit"
bounds = [0, 1]
reject_above = 0.3
"""


class Expected:
    """`decisions` are those of `stopwise run`. The rest follows from the committed records alone."""

    def __init__(self, records, decisions):
        self.decisions, self.letters, self.tombstones = {_whole(each) for each in decisions}, set(), 0
        events = sorted(
            ((json.loads(value), *place, value) for *place, _, value in records),
            key=lambda each: each[0]["t"],
        )
        self.events = len(events)
        units, crossed, slots, remembered = {}, set(), defaultdict(int), set()
        finals = defaultdict(lambda: [0, 0, 0])  # by monitor and key: n, sum, crossed
        for event, partition, offset, value in events:
            if "type" not in event:
                continue
            user, cohort, time = event["user"], str(event["cohort"]), event["t"]
            slots[str(event["lane"]), time // PERIOD] += event["stamp"]
            remembered |= {(str(event["lane"]), moment // PERIOD) for moment in (time, time + PERIOD - 1)}
            if event["type"] == "order":
                finals["verdicts", cohort][0] += 1
                finals["verdicts", cohort][1] += event["hit"]
            if user is None:
                self.letters.add((partition, offset, "units.users", value.decode()))
                continue
            if (
                event["type"] == "exposed"
                and units.setdefault(user, event | {"stamps": 0})["arm"] != event["arm"]
            ):
                crossed.add(user)
            if user in units and time < units[user]["t"] + WINDOW:
                units[user]["stamps"] += event["stamp"]
        for user, unit in units.items():
            for monitor, field in (("units", "stamps"), ("unit_verdicts", "hit")):
                own = finals[monitor, str(unit["cohort"])]
                own[:] = own[0] + 1, own[1] + unit[field], own[2] + (user in crossed)
        for lane, slot in remembered:
            finals["periods", lane][0] += 1
            finals["periods", lane][1] += slots.get((lane, slot), 0)
        self.finals = dict(finals)


def _whole(record):
    """Less what follows from events without a user: which key is charged depends on their partition."""
    if "lost" in record:
        record = {name: value for name, value in record.items() if name not in ("lost", "worst_case")}
        record["warnings"] = [code for code in record["warnings"] if code != "many_refused"]
        record["trustworthy"] = set(record["warnings"]).isdisjoint(MAY_WITHHOLD)
    return json.dumps(record, sort_keys=True)


def judge(expected, updates, decisions, letters, exactly_once):
    """Each kind of problem that there is, with its cases."""
    # A delay says that a table waits for a quiet partition, and has no counts.
    problems = defaultdict(list)
    latest = {name_of(update): update for update in updates if update["type"] != "delay"}
    for name in expected.finals.keys() | latest.keys():
        update, wanted = latest.get(name), expected.finals.get(name, [0, 0, 0])
        got = [update["n"], total_of(update), update.get("crossed", 0)] if update else [0, 0, 0]
        # A sum comes back through a mean, which is exact to about fifteen digits.
        if (got[0], got[2]) != (wanted[0], wanted[2]) or abs(got[1] - wanted[1]) > 1e-12 * wanted[1]:
            kind = (
                "extra events"
                if got[0] > wanted[0]
                else "missing events"
                if got[0] < wanted[0]
                else "wrong sum"
            )
            problems[kind].append(f"{name}: (n, sum, crossed) is {got}, not {wanted}")
        if update and (update["late"] or update.get("open")):
            problems["late or open"].append(update)
    places = [
        (x["source"].get("partition"), x["source"].get("offset"), x["monitor"], x["original"])
        for x in letters
    ]
    for kind, case in (
        *_compare("decision", expected.decisions, map(_whole, decisions), exactly_once),
        *_compare("dead letter", expected.letters, places, exactly_once),
    ):
        problems[kind].append(case)
    return dict(problems)
