"""The shop's spoilt logs, run as an experiment. Its verdicts are scored like the monitors' decisions."""

from datetime import UTC, datetime

import numpy as np

from tests.spoilt import trial
from tests.spoilt.flaws import OF_THE_LOG, OF_THE_WORLD, between
from tests.spoilt.logs import SCENARIOS, START, World

SHOP, FLAWS = SCENARIOS["shop"], trial.flaws_of("shop")
CONFIG = """
[input]
time = "timestamp"

[units.visitors]
id = "user_id"
exposure = { event = "exposed" }
key = "experiment"
arm = "variant"
window = "7d"
fields.ordered = { take = "any", where = { event = "order" } }
fields.orders = { take = "count", where = { event = "order" } }
fields.revenue = { take = "sum", value = "total", where = { event = "order" } }

[metrics]
conversion = { source = "visitors", value = "ordered" }
revenue = { source = "visitors", value = "revenue", bounds = [0, 300] }
unbounded = { source = "visitors", value = "revenue" }
order_value = { source = "visitors", value = "revenue", denominator = "orders" }

[experiments.checkout]
guardrails = ["order_value"]
"""
# Each goal, and the name of its truth in the log.
GOALS = {"conversion": "conversion", "revenue": "revenue", "unbounded": "revenue"}


def spoilt_run(seed, flaw=None, least_strength=0.0):
    """It has that flaw, or one by the seed, and half of the runs have one or two more."""
    rng = np.random.default_rng(seed)
    flaw, goal = flaw or FLAWS[seed % len(FLAWS)], rng.choice(list(GOALS)).item()
    others = rng.choice(FLAWS, rng.choice([0, 0, 1, 2])).tolist()
    flaws = {
        each: (rng.uniform(least_strength * (each == flaw), 1), rng.choice([None, 0, 1, 2]))
        for each in FLAWS
        if each in (flaw, *others)
    }
    world = World(rng, SHOP.size, SHOP.shares)
    for each in filter(OF_THE_WORLD.__contains__, flaws):
        OF_THE_WORLD[each](world, *flaws[each])
    declared = world.ramps and rng.random() < 0.7
    config = f'{CONFIG}goals = ["{goal}"]\n{_calendar(flaws if declared else {})}'
    log = SHOP.draw(world)
    log.lines.sort(key=lambda line: line.event[SHOP.time])
    _, clean = verdicts, cards = _run(config, log)
    if spoilers := list(filter(OF_THE_LOG.__contains__, flaws)):
        for each in spoilers:
            OF_THE_LOG[each](log, SHOP, rng, *flaws[each])
        verdicts, cards = _run(config, log)

    sound = not world.clustered and (declared or not world.ramps)
    return trial.Outcome(
        seed,
        "experiment",
        list(flaws),
        any(_is_wrong(card, goal, log) for card in cards),
        any(_is_wrong(each, goal, log) for each in verdicts if trial.could_know(each, log)),
        not all(card["trustworthy"] for card in cards),
        sound and all(_out_of_reach(card, log) for card in clean),
        sound and [_findings(card) for card in cards] == [_findings(card) for card in clean],
    )


def _calendar(flaws):
    """The split, with the phases of the last of these flaws that is a ramp."""
    strengths = [strength for name, (strength, _) in flaws.items() if name.startswith("ramp")]
    last = between(0.2, 0.7, strengths[-1]) if strengths else None
    first, *later = (
        f"split = {{ control = {1 - share}, one-page = {share / 2}, pop-up = {share / 2} }}"
        for share in ([0.03, last / 3, last] if last else [2 / 3])
    )
    starts = (datetime.fromtimestamp(START + k * 70 * 86_400 // 3, UTC).isoformat() for k in (1, 2))
    phases = (f"{{ start = {start}, {split} }}" for start, split in zip(starts, later, strict=False))
    return f"{first}\nphases = [{', '.join(phases)}]\n"


def _run(config, log):
    records = trial.records_of(config, log)
    return [[each for each in records if each["type"] == kind] for kind in ("verdict", "scorecard")]


def _findings(card):
    return [each["finding"] for metric in card["metrics"] for each in (metric, *metric["early"])]


def _is_wrong(card, goal, log):
    """Orders come at once, so the early looks have the same truth. No arm changes the order value."""
    truth = log.truth[GOALS[goal], card["arm"]]
    wrong = {"ship": truth <= 0, "stop": truth >= 0, "early_harm": truth >= 0}
    return bool(card["trustworthy"] and wrong.get(card["verdict"]))


def _out_of_reach(card, log):
    """Whether no end of an interval passes 0, even unclipped and with the worst of lost events."""
    for metric in card["metrics"]:
        name = GOALS.get(metric["name"], metric["name"])
        shift = log.excess.get((name, card["arm"]), 0) if metric["name"] == "revenue" else 0
        for look in (metric, *metric["early"]):
            reach = log.lost * log.leverage[name] / max(min(look["n"], look["control_n"]), 1)
            ends = [end for end in (look["lower"], look["upper"]) if end is not None]
            if any((end + shift + way * reach > 0) != (end > 0) for end in ends for way in (-1, 1)):
                return False
    return True
