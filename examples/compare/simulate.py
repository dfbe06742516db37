"""Print three weeks of an A/B test's raw log as JSON Lines. It is simulated, and seeded.

`one-page` lifts conversion from 10% to 12.5%, and `pop-up` cuts it to 7%. A user may be exposed several
times, orders a day later on average, and may order again. Orders do not name the experiment.
"""

import json
import random
from datetime import datetime, timedelta

START, DAYS = datetime(2025, 3, 3), 21
CONVERSION_RATES = {"control": 0.10, "one-page": 0.125, "pop-up": 0.07}

rng, log = random.Random(1), []
for user in range(60_000):
    day, variant = rng.uniform(0, DAYS), rng.choice(list(CONVERSION_RATES))
    exposure = {"event": "exposed", "user_id": user, "experiment": "checkout", "variant": variant}
    log.append((day, exposure))
    while rng.random() < 0.2:
        log.append((day + rng.expovariate(1), exposure))
    orders = rng.random() < CONVERSION_RATES[variant]
    while orders:
        day += rng.expovariate(1)
        log.append(
            (day, {"event": "order", "user_id": user, "total": round(rng.lognormvariate(3.5, 0.6), 2)})
        )
        orders = rng.random() < 0.2

for day, event in sorted(log, key=lambda entry: entry[0]):
    if day < DAYS:
        print(json.dumps({"timestamp": f"{START + timedelta(days=day):%FT%TZ}", **event}))
