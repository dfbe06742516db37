"""A company's log with many experiments, their configuration, and what an SQL query makes of the same log."""

import random
from collections import defaultdict
from datetime import UTC, datetime
from itertools import pairwise

START, DAY = 1_677_628_800, 86_400  # 1 March 2023
_FAR = 2**40
TABLES = """
[input]
time = "t"

[units.visitors]
id = "user"
exposure = { event = "exposed" }
key = "experiment"
arm = "arm"
keep = ["country"]
window = "4d"
fields.ordered = { take = "any", where = { event = "order" } }
fields.orders = { take = "count", where = { event = "order" } }
fields.revenue = { take = "sum", value = "total", where = { event = "order" } }
fields.carted = { take = "any", where = { event = "cart" }, within = "1d" }
fields.paid = { take = "any", where = { event = "order" }, following = "carted" }

[units.sessions]
id = "user"
exposure = { event = "exposed" }
key = "experiment"
arm = "arm"
keep = ["country"]
window = "16h"
fields.crashed = { take = "any", where = { event = "crash" } }

[metrics]
conversion = { source = "visitors", value = "ordered" }
revenue = { source = "visitors", value = "revenue" }
basket = { source = "visitors", value = "revenue", denominator = "orders" }
funnel = { source = "visitors", value = "paid" }
crashes = { source = "sessions", value = "crashed", better = "lower", margin = 0.9 }
"""
WINDOWS = {"conversion": 4 * DAY, "revenue": 4 * DAY, "basket": 4 * DAY, "funnel": 4 * DAY, "crashes": 57_600}


def day(time):
    return datetime.fromtimestamp(time, UTC).date()


class Company:
    """Over two weeks. Every second experiment has a ramp, every third an end, and the first a real effect."""

    def __init__(self, experiments, seed=0):
        self.chance, self.phases, self.ends = random.Random(seed), {}, {}
        for i in range(experiments):
            arms, name = ["control", *"bcde"[: 1 + i % 4]], f"test-{i}"
            even, start = dict.fromkeys(arms, 1), START + i % 3 * DAY
            ramp = [(start, even | {"control": 6}), (start + 3 * DAY, even)]
            self.phases[name] = ramp if i % 2 else [(start, even)]
            if i % 3 == 2:
                self.ends[name] = START + (9 + i % 4) * DAY

    def tables(self):
        """That of each experiment."""
        for name, ((start, first), *later) in self.phases.items():
            lines = [f"[experiments.{name}]", f"split = {_written(first)}", f"start = {day(start)}"]
            lines += ['goals = ["conversion", "revenue"]', 'guardrails = ["crashes"]']
            lines += ['watch = ["basket", "funnel"]', 'segments = ["country"]']
            lines += [f"phases = [{{ start = {day(time)}, split = {_written(own)} }}]" for time, own in later]
            lines += [f"end = {day(self.ends[name])}"] if name in self.ends else []
            yield "\n".join([*lines, ""])

    @property
    def config(self):
        return TABLES + "".join(self.tables())

    def arm(self, name, place, time):
        """A rollout by hash, which also logs before the start. After the end, everyone gets the last arm."""
        phases = self.phases[name]
        split = next((own for start, own in reversed(phases) if start <= time), phases[0][1])
        place = 1 if time >= self.ends.get(name, _FAR) else place
        left = place * sum(split.values())
        return next(arm for arm, weight in split.items() if (left := left - weight) <= 0)

    def events(self, users):
        """In the order of time, in whole minutes, so that many fall on the ends of windows and looks."""
        chance, found = self.chance, []
        for user in range(users):
            time, country = START + chance.randrange(14 * 1440) * 60, chance.choice(["de", "fr", None])
            names = {"test-0", *chance.choices([*self.phases, "forgotten"], k=3)}
            places = {name: chance.random() for name in sorted(names)}
            buys = 0.6 if places["test-0"] > 0.5 else 0.2
            for _ in range(chance.choice([1, 1, 2, 3])):
                for name, place in places.items():
                    exposure = {"user": user, "event": "exposed", "experiment": name, "country": country}
                    if chance.random() < 0.05:
                        found.append(exposure | {"t": time - 30, "arm": "false"})
                    found.append(
                        exposure
                        | {"t": time, "arm": self.arm(name, place, time) if name in self.phases else "on"}
                    )
                for event, share in (("cart", 0.5), ("order", buys), ("crash", 0.2)):
                    if chance.random() < share:
                        delay = chance.choice([0, 15, 60, 90, 240, 360, 960, 1440, 5760]) * 60
                        found.append(
                            {
                                "t": time + delay,
                                "user": user,
                                "event": event,
                                "total": chance.randrange(1, 99),
                            }
                        )
                time += chance.randrange(1, 4 * 1440) * 60
        return sorted(found, key=lambda event: event["t"])

    def by_sql(self, file, until):
        """The figures of a file of JSON lines, in the form of `figures`."""
        import duckdb

        db = duckdb.connect(config={"threads": 1})
        db.execute("create table log as select * from read_json(?, sample_size = -1)", [str(file)])
        db.execute("create table calendar(experiment text, begins long, next long, arm text, ends long)")
        for name, phases in self.phases.items():
            for (start, split), (following, _) in pairwise([*phases, (_FAR, {})]):
                rows = [(name, start, following, arm, self.ends.get(name, _FAR)) for arm in split]
                db.execute(f"insert into calendar values {', '.join(map(str, rows))}")
        db.execute(_UNITS, [until])
        found = defaultdict(dict)
        for metric, window in WINDOWS.items():
            for age in (window, window // 64, window // 16, window // 4):
                if age == window or metric in ("conversion", "revenue", "crashes"):
                    for name, arm, n, mean in db.execute(_MEANS % _VALUES[metric], {"age": age}).fetchall():
                        found[name, arm][metric, None if age == window else age] = n, round(mean or 0, 9)
        for name, arm, country, n in db.execute(_SEGMENTS).fetchall():
            found[name, arm]["country", country] = n
        for name, n in db.execute(_NOT_IN_SPLIT, [until]).fetchall():
            found[name, "control"]["false"] = n
        return dict(found)


_UNITS = """
create table units as
select experiment, user, min(t) as opened, arg_min(arm, t) as arm, any_value(country) as country,
    least(ends, $1) as frozen
from log join calendar using (experiment, arm)
where event = 'exposed' and t >= begins and t < next and t < ends and t <= $1
group by all
"""
_MEANS = """
with inside as (
    select u.experiment, u.user, u.arm, event, total, t - opened as age
    from units u join log l on l.user = u.user and t >= opened and t < opened + $age
    where opened + $age <= frozen
), rows as (
    select experiment, arm, count(*) filter (event = 'order') as orders,
        coalesce(sum(total) filter (event = 'order'), 0) as revenue, bool_or(event = 'crash') as crashed,
        max(age) filter (event = 'order') >= min(age) filter (event = 'cart' and age < 86400) as paid
    from inside group by experiment, user, arm
)
select experiment, arm, count(*), %s from rows group by all
"""
_VALUES = {
    "conversion": "avg((orders > 0)::int)",
    "revenue": "avg(revenue)",
    "basket": "sum(revenue) / nullif(sum(orders), 0)",
    "funnel": "avg(coalesce(paid, false)::int)",
    "crashes": "avg(crashed::int)",
}
_SEGMENTS = (
    "select experiment, arm, country, count(*) from units where opened + 4 * 86400 <= frozen group by all"
)
_NOT_IN_SPLIT = """
with lives as (select experiment, min(begins) as begins, ends from calendar group by all)
select experiment, count(*) from log join lives using (experiment)
where arm = 'false' and t >= begins and t < ends and t <= ? group by all
"""


def _written(split):
    return "{ " + ", ".join(f"{arm} = {weight}" for arm, weight in split.items()) + " }"


def figures(cards):
    """By experiment and arm: each metric's count and mean at each look, and some other counts."""
    found = defaultdict(dict)
    for card in (each for each in cards if each["type"] == "scorecard"):
        for arm, prefix in ((card["arm"], ""), (card["control"], "control_")):
            own = found[card["experiment"], arm]
            for metric in card["metrics"]:
                for look in (metric, *metric["early"]):
                    if n := look[f"{prefix}n"]:
                        own[metric["name"], look.get("after")] = n, round(look[f"{prefix}mean"] or 0, 9)
            for segment in card["metrics"][0]["segments"]:
                if n := segment[f"{prefix}n"]:
                    own["country", segment["value"]] = n
        found[card["experiment"], card["control"]].update(card["not_in_split"])
    return {place: own for place, own in found.items() if own}
