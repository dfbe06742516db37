"""A shop's log and a service's logs, each with the configuration from the manual and the true answers."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tests.shared import ROOT

START = 1_740_787_200


class World:
    """Who comes when, in which arm, and how things stand then. A flaw may change it before it is logged."""

    def __init__(self, rng, size, shares):
        self.rng, self.size, self.arms = rng, size, len(shares)
        self.progress = np.linspace(0, 1, size)
        self.arm = rng.choice(self.arms, size, p=shares)
        self.user = np.arange(size)
        self.account = None
        self.level = np.ones(size)  # a factor on the baseline, the same in every arm
        self.visits = np.ones(size, int)  # how often each one's exposure is logged
        self.outliers = np.zeros(self.arms)  # the share of each arm's buyers who order this many times
        self.outlier_size = 1
        self.sessions = False  # whether a user's requests are logged with their id, one after another
        self.burst = 1  # failures in a row
        self.ramps = self.drifts = self.clustered = False


@dataclass(slots=True)
class Line:
    event: dict
    arm: int
    notable: bool  # an order, a failure or a slow request
    cut: bool = False
    delay: float = 0.0  # seconds until it arrives


@dataclass
class Log:
    lines: list[Line]
    truth: dict  # by monitor and component, of what the limits refer to
    # By monitor: the most that one lost event can add to the total of an arm, on the scale of the limits.
    leverage: dict
    excess: dict = field(default_factory=dict)  # by monitor and component: how far clipping holds it back
    lost: int = 0
    reordered: bool = False
    rewritten: bool = False  # in a way that loses nothing
    streamed: bool = False  # whether it is read in the order of arrival, and cannot be sorted
    first_late: float = 0.0  # when the first event that was held back arrives
    linked: bool = False  # whether events may have a `login` in place of their `user_id`


class Scenario(NamedTuple):
    config: Callable[[], str]
    size: int
    shares: tuple[float, ...]
    draw: Callable[[World], Log]
    key: str  # the field without which an event has no unit or key
    time: str | None
    flaws: tuple[str, ...]  # that it can have besides those of every log
    longest_delay: float = 0.0  # seconds, of a late upload


def block(page, containing):
    """The page's first TOML block that has this text."""
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)
    return next(each for each in blocks if containing in each)


def example(name):
    return (ROOT / "examples" / name / "stopwise.toml").read_text(encoding="utf-8")


def who(world, user_field):
    if world.account is None:
        return [{user_field: user} for user in world.user.tolist()]
    return [
        {user_field: u, "account_id": a}
        for u, a in zip(world.user.tolist(), world.account.tolist(), strict=True)
    ]


def shop(world):
    """A buyer orders once, at 100 on average. An outlier is a buyer who orders many times."""
    rng, names = world.rng, ("control", "one-page", "pop-up")
    rates = 0.1 * np.array([1, *rng.choice([1, 1, 0.4, 0.8, 1.2, 1.8], 2)])
    buys = rng.random(world.size) < rates[world.arm] * world.level
    orders = buys * np.where(rng.random(world.size) < world.outliers[world.arm], world.outlier_size, 1)
    totals = rng.integers(60, 141, world.size)
    times = START + (world.progress * 70 * 86_400).astype(int)
    lines = []
    columns = (each.tolist() for each in (world.arm, times, world.visits, orders, totals))
    for ids, arm, time, visits, count, total in zip(who(world, "user_id"), *columns, strict=True):
        exposure = ids | {"event": "exposed", "experiment": "checkout", "variant": names[arm]}
        lines += [Line(exposure | {"timestamp": time + 60 * k}, arm, False) for k in range(visits)]
        order = ids | {"event": "order", "total": total}
        lines += [Line(order | {"timestamp": time + 30 + k}, arm, True) for k in range(count)]

    rates = rates * world.level.mean()
    revenues = rates * 100 * (1 + world.outliers * (world.outlier_size - 1))
    means = {"conversion": rates, "early_harm": rates, "revenue": revenues, "order_value": np.full(3, 100)}
    truth = {(name, names[arm]): own[arm] - own[0] for name, own in means.items() for arm in (1, 2)}
    leverage = {"conversion": 1, "early_harm": 1, "revenue": 300, "order_value": 300 / rates.min()}
    cut_off = np.bincount(world.arm, (orders * totals - 300).clip(min=0), 3)
    cut_off = cut_off / np.bincount(world.arm, minlength=3).clip(min=1)
    return Log(lines, truth, leverage, {("revenue", names[arm]): cut_off[arm] - cut_off[0] for arm in (1, 2)})


def _requests(world, each, errors, slowness):
    """Lines for `each` requests of every user, with the canary's errors and latency as factors."""
    rng, spread, slow = world.rng, 0.5, world.rng.choice([300, np.inf, np.inf])
    arm, level = world.arm.repeat(each), world.level.repeat(each)
    failed = rng.random(len(arm)) < 0.01 * np.array([1, errors])[arm] * level
    latency = rng.lognormal(np.log(100), spread, len(arm)) * np.array([1, slowness])[arm] * level**0.7
    times = START + np.repeat(world.progress * 6 * 3600, each) + np.tile(np.arange(each), world.size)
    ids = [own for own in who(world, "user") for _ in range(each)]
    columns = (column.tolist() for column in (arm, times.round(3), failed, latency.round(1)))
    return [
        Line(
            own
            | {
                "time": t,
                "release": "v2",
                "version": ("stable", "canary")[a],
                "status": 500 if bad else 200,
                "latency_ms": ms,
            },
            a,
            bad or ms > slow,
        )
        for own, a, t, bad, ms in zip(ids, *columns, strict=True)
    ]


def _service(world, each):
    errors, slowness = world.rng.choice([1, 1, 1.8, 2.5, 3, 4]), world.rng.choice([1, 1, 1.13, 1.4])
    # The truth of the latencies is taken from a large sample of its own, in which the arms differ only by
    # the canary's factor.
    rng = np.random.default_rng(0)
    level = rng.choice(world.level, (100_000, 1))
    stable = rng.lognormal(np.log(100), 0.5, (100_000, each)) * level**0.7
    arms = stable, stable * slowness
    stalled = [(latency > 500).any(axis=1).mean() for latency in arms]
    truth = {
        "errors": 0.01 * (errors - 1) * world.level.mean(),
        "latency": slowness - 1,
        "stalls": stalled[1] - stalled[0],
    }
    # One more value moves the median by half a rank, where the density of its logarithm is 0.4 / sd.
    leverage = {"errors": 1 / each, "latency": 0.5 * slowness * 0.5 / 0.4, "stalls": 1}
    return Log(
        _requests(world, each, errors, slowness), {(name, "canary"): x for name, x in truth.items()}, leverage
    )


def sticky_service(world):
    return _service(world, 2)


def random_service(world):
    return _service(world, 1)


def error_rate(world):
    """One service in one region. The limit is 2%."""
    rng, rate = world.rng, world.rng.choice([0.005, 0.018, 0.02, 0.022, 0.03, 0.06])
    failed = np.repeat(rng.random(world.size) < rate * world.level, world.burst)[: world.size]
    event = {"type": "request", "service": "api", "geo": {"region": "eu"}}
    lines = [Line(event | {"http": {"status": 500 if bad else 200}}, 0, bad) for bad in failed.tolist()]
    for line, user in zip(lines, world.user.tolist(), strict=True) if world.sessions else ():
        line.event["user_id"] = user
    return Log(lines, {("error_rate", None): rate}, {"error_rate": 1})


SCENARIOS = {
    "shop": Scenario(
        lambda: example("compare") + block("guides/comparisons.md", "[monitors.order_value]"),
        12_000,
        (1 / 3,) * 3,
        shop,
        "user_id",
        "timestamp",
        (
            "outliers",
            "ramp",
            "drift",
            "ramp_with_drift",
            "repeated_users",
            "accounts",
            "missing_times",
            "missing_amounts",
            "logins",
            "late_uploads",
        ),
        35 * 86_400,
    ),
    "sticky service": Scenario(
        lambda: example("guardrail"),
        8_000,
        (0.8, 0.2),
        sticky_service,
        "user",
        "time",
        ("ramp", "drift", "ramp_with_drift", "accounts", "missing_times", "late_uploads"),
        2 * 3600,
    ),
    "random service": Scenario(
        lambda: block("guides/guardrail.md", 'arms = ["canary"]'),
        16_000,
        (0.8, 0.2),
        random_service,
        "release",
        "time",
        (
            "ramp",
            "drift",
            "ramp_with_drift",
            "repeated_users",
            "sticky_users",
            "missing_times",
            "late_uploads",
        ),
        2 * 3600,
    ),
    "error rate": Scenario(
        lambda: block("reference/configuration.md", "[monitors.error_rate]"),
        16_000,
        (1.0,),
        error_rate,
        "service",
        None,
        ("bursts", "sessions"),
    ),
}
