"""A table with a blankable field, as 75da983 stored it before its units had tallies of blanks.

python -m tests.releases.untallied    records the sample again
"""

import sys
import tempfile
from pathlib import Path

from tests.releases import RELEASES, START, record

(RELEASE,) = (each for each in RELEASES if each.commit == "75da983")
JOB = """
[input]
time = "t"

[units.users]
id = "user"
exposure = { event = "exposed" }
arm = "arm"
keep = ["age"]
window = "100s"
fields.earlier = { take = "sum", value = "total", before = true }
fields.spent = { take = "sum", value = "total", where = { event = "order" } }

[monitors.spent]
source = "users"
kind = "compare"
control = "a"
split = { a = 1, b = 1 }
value = "spent"
bounds = [0, 10]

[monitors.age]
source = "users"
kind = "mean"
value = "age"
bounds = [0, 100]
"""
USERS = 200


def _visit(i):
    exposure = {"t": START + i, "event": "exposed", "user": i, "arm": "ab"[i % 2], "age": 30}
    return exposure, {"t": START + i, "event": "order", "user": i, "total": 3}


EVENTS = [event for i in range(USERS) for event in _visit(i)]


def main():
    with tempfile.TemporaryDirectory() as folder:
        code = record.Code(RELEASE.commit, Path(folder))
        (config := code.root / "job.toml").write_text(JOB)
        state = code.root / "state"
        code.records(sys.executable, "-c", record.PIPELINE, config, state, events=EVENTS)
        RELEASE.keep("untallied", {"pipeline": state.read_bytes()})


if __name__ == "__main__":
    main()
