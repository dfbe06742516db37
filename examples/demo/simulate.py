"""Print two weeks of a shop's raw log as JSON Lines. It is simulated, and seeded.

Visitors see one of two checkout pages, some of them again and again, and may order hours or days later. The
new page lifts conversion from 20% to 27%, and shows no more errors. Meanwhile three services answer
requests: `search` is healthy, `payments` fails too often, and `reports` has too little traffic to tell.
"""

import json
import random
from datetime import datetime, timedelta

START, DAYS = datetime(2025, 3, 3), 14
CONVERSION_RATES = {"control": 0.20, "new-page": 0.27}
FAILURE_RATES = {"search": 0.005, "payments": 0.035, "reports": 0.015}
TRAFFIC = (60, 39, 1)

rng, log = random.Random(2), []
for user in range(5_000):
    day, variant = rng.uniform(0, DAYS), rng.choice(list(CONVERSION_RATES))
    exposure = {"type": "exposure", "user": user, "experiment": "checkout", "variant": variant}
    log.append((day, exposure))
    while rng.random() < 0.2:
        log.append((day + rng.expovariate(1), exposure))
    if rng.random() < 0.2:
        log.append((day + rng.expovariate(8), {"type": "error", "user": user}))
    if rng.random() < CONVERSION_RATES[variant]:
        total = round(rng.lognormvariate(3.5, 0.6), 2)
        log.append((day + rng.expovariate(2), {"type": "order", "user": user, "total": total}))

for _ in range(6_000):
    (service,) = rng.choices(list(FAILURE_RATES), TRAFFIC)
    status = 503 if rng.random() < FAILURE_RATES[service] else 200
    log.append((rng.uniform(0, DAYS), {"type": "request", "service": service, "status": status}))

for day, event in sorted(log, key=lambda entry: entry[0]):
    if day < DAYS:
        print(json.dumps({"time": f"{START + timedelta(days=day):%FT%T.%f}"[:-3] + "Z", **event}))
