"""Print 24 days of a shop's raw log as JSON Lines, with two experiments. It is simulated, and seeded.

In `search`, which half the users see, `fuzzy` makes a fifth more of them order. In `checkout`, `one-page`
makes a quarter more order, and `pop-up` half as many. That experiment is ramped up, `pop-up` is turned
off, and at the end everyone gets `one-page`. Only exposures name an experiment, and they may be repeated.
"""

import json
import random
from datetime import datetime, timedelta

START, DAYS = datetime(2025, 3, 3), 24
LIFTS = {"control": 1, "fuzzy": 1.2, "one-page": 1.25, "pop-up": 0.5}
CHECKOUT_SPLITS = {  # by the day on which each begins
    0: {"control": 8, "one-page": 1, "pop-up": 1},
    2: {"control": 1, "one-page": 1, "pop-up": 1},
    7: {"control": 1, "one-page": 1},
    21: {"one-page": 1},
}
COUNTRIES = {"US": 5, "DE": 3, "BR": 2}

rng, log = random.Random(5), []


def draw(weights):
    return rng.choices(list(weights), list(weights.values()))[0]


def happens(day, user, event, **details):
    log.append((day, {"user_id": user, "event": event, **details}))


for user in range(50_000):
    day, country, chance = rng.uniform(0, DAYS), draw(COUNTRIES), 0.3
    variants = {"checkout": draw(CHECKOUT_SPLITS[max(start for start in CHECKOUT_SPLITS if start <= day)])}
    if rng.random() < 0.5:
        variants["search"] = rng.choice(["control", "fuzzy"])
    for experiment, variant in variants.items():
        chance *= LIFTS[variant]
        for delay in (0, rng.uniform(0, 0.01))[: 1 + (rng.random() < 0.1)]:
            happens(day + delay, user, "exposed", experiment=experiment, variant=variant, country=country)
    if rng.random() < 0.08:
        happens(day + rng.expovariate(4), user, "error")
    if rng.random() < 0.35:
        happens(day := day + rng.expovariate(8), user, "cart")
        while rng.random() < chance:
            day, chance = day + rng.expovariate(1.5), 0.2
            happens(day, user, "order", total=round(rng.lognormvariate(3.5, 0.9), 2))

for day, event in sorted(log, key=lambda entry: entry[0]):
    if day < DAYS:
        print(json.dumps({"timestamp": f"{START + timedelta(days=day):%FT%TZ}", **event}))
