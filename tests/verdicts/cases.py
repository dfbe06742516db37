"""Small logs that invite a wrong verdict. Each gives a configuration, events and a check of the update."""

import json
import random

import numpy as np
import pytest

from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.formats.decoder import DecodedBlock, Decoder
from stopwise.pipeline.hosts.memory.run import Run
from stopwise.pipeline.hosts.memory.saved import Saved
from stopwise.pipeline.stages import records
from stopwise.pipeline.views.observer import Observer

START = 1_740_787_200
CASES = {}

VISITORS = """
[input]
time = "t"
[units.visitors]
id = "user"
exposure = { event = "seen" }
arm = "arm"
window = "1m"
fields.ordered = { take = "any", where = { event = "order" } }
fields.orders = { take = "count", where = { event = "order" } }
fields.revenue = { take = "sum", value = "total", where = { event = "order" } }
[monitors.m]
source = "visitors"
kind = "compare"
control = "old"
"""
SPLIT = "split = { old = 1, new = 1 }\n"
CONVERSION = VISITORS + 'value = "ordered"\n'
REQUESTS = '[monitors.m]\nkind = "compare"\narm = "arm"\ncontrol = "old"\narms = ["new"]\n'
RATE = '[monitors.m]\nkind = "mean"\nkey = "service"\nvalue = "failed == 1"\n'
TIMED = '[input]\ntime = "t"\n'


def encoded(event):
    return event if isinstance(event, bytes) else json.dumps(event).encode()


class _Decisions(Observer, list):
    def emitted(self, found):
        self.extend(record for record in found if record["type"] != "dead_letter")


def play(config, events, size=1_000_000, saved=None):
    """The decisions and the last updates of a stream that comes in blocks of this size."""
    config, decisions = parse_config(config), _Decisions()
    run, decoder = Run(config, saved or Saved(), [decisions]), Decoder(config)
    for start in range(0, len(events), size):
        values = list(map(encoded, events[start : start + size]))
        block = DecodedBlock(decoder.decode(values), np.arange(len(values)) + start)
        run.apply(run.route(block, None), block.source)
    run.finish()
    (keys,) = run.fold.monitors.values()
    updates = json.loads(records.encode(list(run.fold.results())))
    assert len(keys.withheld()) == len({str(each["key"]) for each in updates if not each["trustworthy"]})
    run.store()
    return json.loads(records.encode(list(decisions))), updates


def case(make):
    CASES[make.__name__.replace("_", "-")] = make
    return make


def withheld(code, **fields):
    def check(update):
        assert (update["trustworthy"], update["warnings"]) == (False, [code])
        assert {name: update[name] for name in fields} == fields

    return check


def shop(users, orders, arm=lambda chance, i: chance.choice(["old", "new"]), seed=1):
    """`orders` gives the totals of user number i in an arm. The last events close every window."""
    chance, events = random.Random(seed), []
    for i in range(users):
        events.append({"t": START + i, "event": "seen", "user": i, "arm": (own := arm(chance, i))})
        events += [
            {"t": START + i + 0.5, "event": "order", "user": i, "total": total, "in": own}
            for total in orders(chance, i, own)
        ]
    return events + [
        {"t": START + users + 100 + k, "event": "order", "user": -1, "total": 0} for k in range(3)
    ]


def buying(old, new):
    return lambda chance, i, arm: [50] * (chance.random() < {"old": old, "new": new}[arm])


def requests(count, rate, seed=1):
    chance = random.Random(seed)
    return [{"t": START + i, "service": "api", "failed": int(chance.random() < rate)} for i in range(count)]


@case
def big_orders():
    def check(update):
        assert (update["trustworthy"], update["status"], update["refused"]) == (True, "rejected", 0)
        assert update["clipped"] > 0
        assert update["lift"] == pytest.approx(0.5, abs=0.1)  # half of the new orders count as 200, not 100

    def orders(chance, i, arm):
        return [250 if arm == "new" and chance.random() < 0.5 else 100] * (chance.random() < 0.5)

    return VISITORS + SPLIT + 'value = "revenue"\nbounds = [0, 200]', shop(2000, orders), check


@case
def clipping_turns_a_gain_into_a_loss():
    def orders(chance, i, arm):
        return [1000] * (chance.random() < 0.1) if arm == "new" else [100] * (chance.random() < 0.5)

    config = VISITORS + SPLIT + 'value = "revenue"\nbounds = [0, 200]\n'
    return config, shop(2000, orders), withheld("clipping_decides", unclipped=pytest.approx(50, abs=20))


@case
def ratio_cap():
    def check(update):
        assert [arm["mean"] for arm in update["arms"].values()] == pytest.approx([20, 20])
        assert (update["status"], update["trustworthy"], update["clipped"] > 0) == ("undecided", True, True)

    def orders(chance, i, arm):
        return [20] * chance.choice([0, 1, 1, {"old": 5, "new": 9}[arm]])

    settings = 'method = "asymptotic"\nvalue = "revenue"\ndenominator = "orders"\nbounds = [0, 100]'
    return VISITORS + SPLIT + settings, shop(1000, orders), check


ORDER_VALUE = VISITORS + SPLIT + 'method = "asymptotic"\nvalue = "revenue"\ndenominator = "orders"\n'


@case
def one_arm_drops_its_amounts():
    def orders(chance, i, arm):
        return [None if arm == "new" and chance.random() < 0.4 else chance.randint(20, 60)] * (i % 2)

    events = shop(1000, orders)
    dropped = sum(each.get("total", 0) is None for each in events)
    blanks = {"revenue": {"value": "total", "arm": "new", "lost": dropped}}
    return ORDER_VALUE, events, withheld("many_refused", status="rejected", blanks=blanks, lost=dropped)


@case
def optional_amounts():
    """Most orders have none. The new arm has three times as many orders."""

    def check(update):
        assert (update["status"], update["trustworthy"], update["refused"]) == ("rejected", True, 0)
        assert {name: arm["mean"] * arm["n"] for name, arm in update["arms"].items()} == pytest.approx(sums)
        assert "blanks" not in update

    def orders(chance, i, arm):
        return [5 if chance.random() < 0.2 else None for _ in range({"old": 1, "new": 3}[arm])]

    events = shop(1000, orders)
    sums = {
        arm: sum(each["total"] or 0 for each in events if each.get("in") == arm) for arm in ("old", "new")
    }
    return VISITORS + SPLIT + 'value = "revenue"\nbounds = [0, 15]\n', events, check


@case
def clipping_biases_a_ratio():
    """Both arms sell at 100 on average. A clipped user counts for fewer orders the dearer they are."""

    def orders(chance, i, arm):
        return [chance.choice([50, 150])] * (8 if arm == "new" and chance.random() < 0.03 else 1)

    settings = 'method = "asymptotic"\nvalue = "revenue"\ndenominator = "orders"\nbounds = [0, 300]'
    return (
        VISITORS + SPLIT + settings,
        shop(3000, orders, seed=7),
        withheld("clipping_decides", status="rejected"),
    )


def _half_of_the_old_orders(spoil):
    events, chance = shop(3000, buying(0.3, 0.25)), random.Random(2)
    events = [spoil(each) if each.get("in") == "old" and chance.random() < 0.5 else each for each in events]
    return CONVERSION + SPLIT, events, withheld("many_refused", status="rejected")


def without(name):
    return lambda event: {key: value for key, value in event.items() if key != name}


def cut(event):
    return encoded(event)[:20]


@case
def cut_lines():
    return _half_of_the_old_orders(cut)


@case
def orders_without_a_user():
    return _half_of_the_old_orders(without("user"))


@case
def orders_without_a_time():
    return _half_of_the_old_orders(without("t"))


def _errors(spoil):
    """Too few are lost for `max_refused`, but they are what breaks the limit."""
    events = [spoil(each) if each["failed"] else each for each in requests(4000, 0.007)]
    events += [{"t": START + 5000 + k, "service": "api", "failed": 0} for k in range(3)]
    return TIMED + RATE + "reject_above = 0.005", events, withheld("many_refused", status="cleared")


@case
def errors_without_a_key():
    return _errors(without("service"))


@case
def errors_without_a_time():
    return _errors(without("t"))


@case
def periods_that_lose_their_errors():
    config = """
        [periods.minutes]
        every = "1m"
        key = "service"
        fields.errors = { take = "mean", value = "failed == 1" }
        [monitors.m]
        source = "minutes"
        kind = "change"
        value = "errors"
        reject_above = 0.02
    """
    events = [without("service")(each) if each["failed"] else each for each in requests(3000, 0.2)]
    return 'input.time = "t"' + config, events, withheld("many_refused", status="undecided")


@case
def losses_hide_an_alarm():
    """Too few are lost for `max_refused`, but they are eight times the error budget."""
    config = """
        [periods.minutes]
        every = "1m"
        key = "service"
        fields.errors = { take = "sum", value = "failed == 1" }
        fields.requests = { take = "count" }
        [monitors.m]
        source = "minutes"
        kind = "slo"
        value = "errors"
        count = "requests"
        objective = 0.999
    """
    events = [without("service")(each) if each["failed"] else each for each in requests(6000, 0.008)]
    check = withheld("many_refused", status="undecided", worst_case=pytest.approx(0.008, abs=0.003))
    return 'input.time = "t"' + config, events, check


def ramped(chance, i):
    return "new" if chance.random() < (0.05 if i < 2000 else 0.6) else "old"


@case
def ramp_false_win():
    events = shop(4000, lambda chance, i, arm: [50] * (chance.random() < (0.1 if i < 2000 else 0.5)), ramped)
    return CONVERSION, events, withheld("moving_shares", status="rejected")


def latencies(slowness, load):
    chance = random.Random(1)
    arms = [ramped(chance, i) for i in range(4000)]
    factors = [(load if i >= 2000 else 1) * (slowness if arm == "new" else 1) for i, arm in enumerate(arms)]
    return [
        {"stage": i // 2000, "arm": arm, "ms": factor * chance.lognormvariate(4, 0.3)}
        for i, (arm, factor) in enumerate(zip(arms, factors, strict=True))
    ]


MEDIAN = REQUESTS + 'value = "ms"\nquantile = 0.5\nrelative = true\nreject_above = 0.05\n'


@case
def ramp_of_a_median():
    return MEDIAN, latencies(1, 2), withheld("moving_shares", status="rejected")


@case
def ramp_hides_a_slower_median():
    return MEDIAN, latencies(1.1, 0.4), withheld("moving_shares", status="cleared")


@case
def accounts_randomised():
    events = shop(1000, buying(0.2, 0.2), lambda chance, i: ("old", "new")[i % 40 % 2])
    events = [each | {"account_id": each["user"] % 40} for each in events]
    return CONVERSION, events, withheld("not_independent", repeated="account_id")


@case
def repeated_users():
    users = random.Random(1).choices(range(30), k=600)
    events = [
        {"context": {"userId": user}, "arm": ("old", "new")[user % 2], "won": user % 3} for user in users
    ]
    return REQUESTS + 'value = "won == 1"', events, withheld("not_independent", repeated="context.userId")


def sessions(users, rate, each=40, seed=2):
    """`rate` gives a user's chance to fail. Each user's requests come one after another, or nearly."""
    chance = random.Random(seed)
    rates = [rate(chance) for _ in range(users)]
    order = sorted(list(range(users)) * each, key=lambda user: user + chance.uniform(0, 10))
    return [
        {"t": START + i, "service": "api", "user_id": user, "failed": int(chance.random() < rates[user])}
        for i, user in enumerate(order)
    ]


def unlike(chance):
    return chance.choice([0.1, 0.9])


@case
def a_mean_of_users_with_many_events():
    check = withheld(
        "not_independent", status="rejected", repeated="user_id", too_narrow=pytest.approx(6, abs=2)
    )
    return TIMED + RATE + "reject_above = 0.5", sessions(60, unlike), check


@case
def a_ramp_inflates_a_true_effect():
    def check(update):
        assert (update["trustworthy"], update["status"]) == (True, "rejected")
        assert update["pooled"] > 0.35 > update["upper"] > 0.2 > update["lower"] > 0
        assert update["estimate"] == pytest.approx(0.2, abs=0.04)
        assert update["lift_lower"] < update["lift"] == pytest.approx(0.2 / 0.43, abs=0.12)

    def orders(chance, i, arm):
        return [50] * (chance.random() < (0.1 if i < 2000 else 0.5) + 0.2 * (arm == "new"))

    return CONVERSION, shop(4000, orders, ramped), check


@case
def bursts():
    events = [{"t": START + i, "service": "api", "failed": int(i % 500 >= 490)} for i in range(4000)]
    return RATE + "reject_above = 0.01", events, withheld("not_independent", bursts=pytest.approx(45))


@case
def sorted_by_outcome():
    events = [{"service": "api", "failed": int(i < 490)} for i in range(5000)]
    return RATE + "reject_above = 0.2", events, withheld("contradicted", status="rejected")
