"""Simulated experiments, judged by the real stages. `python -m benchmarks.audit experiments` runs many."""

import math
import tomllib
import zlib
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pyarrow as pa

from stopwise.pipeline import Pipeline
from stopwise.pipeline.stages.readings import EARLY_LOOKS
from tests.experiments.feed import DAY, START, Feed, judge_of, verdicts

ALPHA, WINDOW_DAYS, MARGIN = 0.05, 7, 0.25
ARMS = ["control", "new", "other"]
TABLES = f"""
[input]
time = "ts"

[units.visitors]
id = "user"
exposure = {{ event = "exposed" }}
key = "experiment"
arm = "variant"
keep = ["spent_before"]
window = "{WINDOW_DAYS}d"
fields.ordered = {{ take = "any", where = {{ event = "order" }} }}
fields.crashed = {{ take = "any", where = {{ event = "crash" }} }}
fields.orders = {{ take = "count", where = {{ event = "order" }} }}
fields.revenue = {{ take = "sum", value = "total", where = {{ event = "order" }} }}
"""
# Each metric's field, and its other settings.
METRICS = {
    "conversion": ("ordered", ""),
    "steady": ("ordered", "margin = 0.1"),
    "crashes": ("crashed", f'better = "lower"\nmargin = {MARGIN}'),
    "revenue": ("revenue", ""),
    "bounded": ("revenue", "bounds = [0, 300]"),
    "capped": ("revenue", "cap = 0.99"),
    "adjusted": ("revenue", 'covariate = "spent_before"'),
    "order_value": ("revenue", 'denominator = "orders"'),
}
# The day on which each phase starts, and its shares.
EVEN, TENTH, THIRDS = {0: (0.5, 0.5)}, {0: (0.9, 0.1)}, {0: (1 / 3, 1 / 3, 1 / 3)}
RAMP = {0: (0.98, 0.02), 4: (0.8, 0.2), 8: (0.5, 0.5)}


@dataclass(frozen=True)
class Shop:
    """Buyers order a day after their exposure on average, and one order in five is followed by another.

    `buyers`, `prices` and `crashes` are the relative effects of every arm but the control. With `drift`, all
    three double over the first two weeks, under a weekly wave.
    """

    goals: tuple[str, ...]
    guardrails: tuple[str, ...] = ()
    phases: dict | None = None
    days: int = 21
    users_a_day: int = 500
    conversion: float = 0.1
    sigma: float = 0.6  # of the log of an order's total
    drift: bool = False
    buyers: float = 0.0
    prices: float = 0.0
    crashes: float = 0.0
    by_hash: bool = False  # users return, and move to the new arm as its share grows

    @property
    def splits(self):
        return self.phases or EVEN

    def toml(self, names):
        def split(shares):
            return (
                "{ " + ", ".join(f"{arm} = {share}" for arm, share in zip(ARMS, shares, strict=False)) + " }"
            )

        (_, first), *later = self.splits.items()
        phases = ", ".join(
            f"{{ start = 2025-03-{3 + day:02}, split = {split(each)} }}" for day, each in later
        )
        tables = [TABLES]
        for name in self.goals + self.guardrails:
            tables.append(
                f'[metrics.{name}]\nsource = "visitors"\nvalue = "{METRICS[name][0]}"\n{METRICS[name][1]}'
            )
        for name in names:
            tables.append(f"[experiments.{name}]\nsplit = {split(first)}\nphases = [{phases}]")
            tables.append(f"goals = {list(self.goals)}\nguardrails = {list(self.guardrails)}")
        return "\n".join(tables)

    def arms_at(self, day, hashes):
        """The highest hashes get the new arms, so that a ramp only ever moves users out of the control."""
        shares = np.array(list(self.splits.values()))[np.searchsorted(list(self.splits), day, "right") - 1]
        return (hashes[:, None] >= shares.cumsum(axis=1)[:, :-1]).sum(axis=1)

    def baseline(self, day):
        return (1 + np.minimum(day / 14, 1)) * (1 + 0.2 * np.sin(2 * np.pi * day / 7)) if self.drift else 1.0


@dataclass
class Users:
    """Times are in days. Orders and crashes are lists of events, each with its user's index."""

    exposed: np.ndarray
    arms: np.ndarray
    spent_before: np.ndarray
    returns: tuple  # the users, times and arms of later exposures
    orders: tuple  # users, times and totals
    crashes: tuple  # users and times


def draw(shop, rng):
    n = shop.days * shop.users_a_day
    exposed, hashes, habit = np.sort(rng.uniform(0, shop.days, n)), rng.random(n), rng.normal(0, 0.7, n)
    arms, level = shop.arms_at(exposed, hashes), shop.baseline(exposed)
    back = np.flatnonzero(rng.random(n) < (0.6 if shop.by_hash else 0))
    again = exposed[back] + rng.uniform(0, WINDOW_DAYS, len(back))
    returns = back, again, shop.arms_at(again, hashes[back])
    # Whoever meets the new arm within their window gets its whole effect.
    treated = arms > 0
    treated[back] |= returns[2] > 0

    users = np.flatnonzero(rng.random(n) < shop.conversion * level * (1 + shop.buyers * treated))
    price, times, orders = level * (1 + shop.prices * treated), exposed[users], []
    while len(users):
        times = times + rng.exponential(1, len(users))
        size = shop.sigma * (habit[users] + rng.normal(0, math.sqrt(1 - 0.7**2), len(users)))
        orders.append((users, times, price[users] * np.exp(3.5 + size)))
        more = rng.random(len(users)) < 0.2
        users, times = users[more], times[more]
    crashed = np.flatnonzero(rng.random(n) < 0.15 * level * (1 + shop.crashes * treated))
    crashes = crashed, exposed[crashed] + rng.exponential(0.2, len(crashed))
    return Users(
        exposed, arms, np.exp(habit), returns, tuple(map(np.concatenate, zip(*orders, strict=True))), crashes
    )


def _by_look(users, who, times, amounts=1.0):
    """Each user's sum of the amounts, at the end of the window and at each early look."""
    delays, n = times - users.exposed[who], len(users.exposed)
    horizons = [WINDOW_DAYS / divisor for divisor in (1, *EARLY_LOOKS)]
    return np.column_stack([np.bincount(who, amounts * (delays < each), n) for each in horizons])


def _microseconds(days):
    return START + (days * DAY).astype(np.int64)


def _through_judge(shop, names, rng, keep_days):
    """Straight from arrays, as gather would give them."""
    judge, records = judge_of(shop.toml(names)), []
    judge.keeps_days = keep_days
    for name in names:
        users = draw(shop, rng)
        orders = _by_look(users, *users.orders[:2])
        fields = {"ordered": orders > 0, "revenue": _by_look(users, *users.orders)}
        fields["crashed"] = _by_look(users, *users.crashes)
        metrics = shop.goals + shop.guardrails
        feed = Feed(judge.monitor).users(
            name,
            _microseconds(users.exposed),
            (ARMS, users.arms),
            {metric: fields[METRICS[metric][0]] for metric in metrics},
            {"order_value": orders} if "order_value" in metrics else {},
            {"adjusted": users.spent_before} if "adjusted" in metrics else {},
        )
        records += verdicts(judge, feed.batch()) + judge.take_days()
    return records


def _through_pipeline(shop, names, rng):
    """As one log of events, from which the table of units is gathered."""
    parts = []
    for number, name in enumerate(names):
        users = draw(shop, rng)
        first = np.arange(len(users.exposed)), users.exposed, users.arms
        kinds = (
            ("exposed", first),
            ("exposed", users.returns),
            ("order", users.orders),
            ("crash", users.crashes),
        )
        for event, (who, times, *more) in kinds:
            columns = {"ts": pa.array(_microseconds(times), pa.timestamp("us", "UTC"))}
            columns |= {"user": who * len(names) + number, "event": pa.repeat(event, len(who))}
            if event == "exposed":
                columns |= {"experiment": pa.repeat(name, len(who)), "variant": pa.array(ARMS).take(more[0])}
                columns["spent_before"] = users.spent_before[who]
            parts.append(pa.table(columns | ({"total": more[0]} if event == "order" else {})))
    pipeline = Pipeline(tomllib.loads(shop.toml(names)))
    records = pipeline.feed(pa.concat_tables(parts, promote_options="default").sort_by("ts"))
    return records + pipeline.finish(until=(START / DAY + shop.days + WINDOW_DAYS) * 86_400)


def day_of(record):
    time = record["time"]
    return ((datetime.fromisoformat(time).timestamp() * 1e6 if isinstance(time, str) else time) - START) / DAY


def histories(shop, runs, keep_days=False):
    """For each experiment, its changes of verdict, and with `keep_days` its cards at each day's end."""
    rng = np.random.default_rng(zlib.crc32(repr(shop).encode()))
    for start in range(0, runs, 25):
        names, found = [f"e{run}" for run in range(start, min(start + 25, runs))], defaultdict(list)
        by_hash = shop.by_hash
        for record in (
            _through_pipeline(shop, names, rng) if by_hash else _through_judge(shop, names, rng, keep_days)
        ):
            found[record["experiment"]].append(record)
        yield from (found[name] for name in names)


def first_day(history, *wanted):
    days = (day_of(each) for each in history if each["type"] == "verdict" and each["verdict"] in wanted)
    return min(days, default=math.inf)


def shares(shop, runs):
    """Of the experiments, those that ever had `ship`; `stop` or `early_harm`; and `untrustworthy`."""
    kinds = ("ship",), ("stop", "early_harm"), ("untrustworthy",)
    return np.mean(
        [[first_day(each, *kind) < math.inf for kind in kinds] for each in histories(shop, runs)], axis=0
    )


def forecasts(shop, runs):
    """For each experiment, each day's `days_left` over the real wait, or NaN where there was no forecast.

    An experiment that is never decided waits for ever, which gives 0.
    """
    for history in histories(shop, runs, keep_days=True):
        decided = first_day(history, "ship", "stop", "flat")
        cards = [
            each for each in history if each["type"] == "scorecard" and day_of(each) < min(decided, shop.days)
        ]
        yield np.array([each["days_left"] for each in cards], float) / [
            decided - day_of(each) for each in cards
        ]


# In each, any `ship`, `stop` or `early_harm` is false. Then come the changes that make `ship` right.
NULLS: dict[str, tuple[Shop, dict]] = {
    "Three arms, two goals": (Shop(("conversion", "bounded"), phases=THIRDS), {"buyers": 0.4}),
    "A ramp under drift: conversion": (Shop(("conversion",), phases=RAMP, drift=True), {"buyers": 0.3}),
    "A ramp under drift: revenue": (Shop(("revenue",), phases=RAMP, drift=True), {"buyers": 0.4}),
    "A ramp under drift: a ratio": (Shop(("order_value",), phases=RAMP, drift=True), {"prices": 0.25}),
    "A ramp under drift: a covariate": (Shop(("adjusted",), phases=RAMP, drift=True), {"buyers": 0.4}),
    "Lognormal revenue at 90/10": (
        Shop(("revenue",), phases=TENTH, conversion=0.4, sigma=1.5),
        {"prices": 1.5},
    ),
    "The same, with a cap": (Shop(("capped",), phases=TENTH, conversion=0.4, sigma=1.5), {"prices": 1.5}),
    "A lognormal ratio at 90/10": (
        Shop(("order_value",), phases=TENTH, conversion=0.4, sigma=1.5),
        {"prices": 1.5},
    ),
    "Half the buyers at twice the price": (Shop(("revenue",), buyers=-0.5, prices=1.0), {"prices": 2.2}),
    "A guardrail at its margin": (
        Shop(("conversion",), ("crashes",), buyers=0.5, crashes=MARGIN),
        {"crashes": 0.0},
    ),
    "The same, in a ramp under drift": (
        Shop(("conversion",), ("crashes",), RAMP, drift=True, buyers=0.5, crashes=MARGIN),
        {"crashes": 0.0},
    ),
    "A rollout by hash, under drift": (
        Shop(("conversion",), phases=RAMP, users_a_day=250, drift=True, by_hash=True),
        {"buyers": 0.4},
    ),
    "The same, with a guardrail at its margin": (
        Shop(
            ("conversion",),
            ("crashes",),
            RAMP,
            users_a_day=250,
            drift=True,
            buyers=0.5,
            crashes=MARGIN,
            by_hash=True,
        ),
        {"crashes": -0.1},
    ),
}

# Revenue is equal here too, but the arm's comes in orders that are too rare for an asymptotic method.
JACKPOT = Shop(("revenue",), buyers=-0.98, prices=49.0)


def busy_shop(metric, fall):
    """With 20,000 users a day."""
    return Shop((metric,), days=4, users_a_day=20_000, buyers=-fall)


_SLOW = {"days": 70, "users_a_day": 1000, "conversion": 0.2}
EFFECTS = {
    "Conversion up 10%": Shop(("conversion",), buyers=0.1, **_SLOW),
    "Conversion up 25%": Shop(("conversion",), buyers=0.25, **_SLOW),
    "Conversion down 12%": Shop(("conversion",), buyers=-0.12, **_SLOW),
    "Revenue up 15%": Shop(("revenue",), buyers=0.15, **_SLOW),
    "A ratio up 6%": Shop(("order_value",), prices=0.06, **_SLOW),
    "Up 10% in a ramp under drift": Shop(("conversion",), phases=RAMP, drift=True, buyers=0.1, **_SLOW),
    "A guardrail that is slow to clear": Shop(
        ("conversion",), ("crashes",), buyers=0.3, crashes=0.1, **_SLOW
    ),
    "No effect, with a margin of 10%": Shop(("steady",), **_SLOW),
}
