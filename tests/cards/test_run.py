"""`run`, `check` and Prometheus on a real log of experiments."""

import csv
import io
import json
import random
import tomllib
from statistics import mean

import pytest
from prometheus_client import CollectorRegistry

from stopwise.pipeline import Pipeline
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.hosts.memory import Run, Saved
from stopwise.pipeline.views.metrics import Metrics
from tests.files.samples import jsonl
from tests.notify.receivers import Webhook

DAY, START = 86_400, 1_740_960_000  # 2025-03-03
FORMULA = "=1+1"
CONFIG = f"""
[input]
time = "time"

[units.users]
id = "user"
key = ["experiment"]
arm = "arm"
window = "1d"
keep = ["country"]
fields.ordered = {{ take = "any", where = {{ event = "order" }} }}

[metrics.conversion]
value = "ordered"

[experiments.checkout]
split = ["a", "good", "bad"]
goals = ["conversion"]
segments = ["country"]

[experiments."{FORMULA}"]
split = ["a", "b"]
goals = ["conversion"]

[experiments.unseen]
split = ["a", "b"]
goals = ["conversion"]
"""
RATES = {"a": 0.4, "good": 0.75, "bad": 0.05}
_chance = random.Random(1)
ARMS = _chance.choices(list(RATES), k=900)
USERS = [(START + 400 * user, arm, _chance.random() < RATES[arm]) for user, arm in enumerate(ARMS)]


def log():
    for user, (time, arm, ordered) in enumerate(USERS):
        arms = {"checkout": arm, FORMULA: _chance.choice("ab"), "dark": _chance.choice(["on", "off"])}
        for name, own in arms.items():
            yield {"time": time, "user": user, "experiment": name, "arm": own, "country": f"c{user % 8}"}
        if ordered:
            yield {"time": time + 60, "user": user, "event": "order"}


LOG = jsonl(log())


@pytest.fixture
def shop(cli):
    cli.write("c.toml", CONFIG)
    cli.write("e.jsonl", LOG)
    return cli


def test_the_summary_gives_each_verdict_and_a_table_to_paste_that_works(shop):
    text = shop.summary("e.jsonl")
    assert "\ncheckout: Ship good. Stop bad: it does harm.\n" in text
    assert "\nunseen: No user has been exposed yet.\n" in text
    assert f"\n{FORMULA}: Keep b running.\n" in text
    assert max(map(len, text.splitlines())) <= 80
    table = text[text.index("[experiments.dark]") :].partition("\n\n")[0]
    shop.write("c.toml", CONFIG + table)
    assert "\ndark: Keep on running.\n" in shop.summary("e.jsonl")


def test_one_experiment_is_shown_alone_and_in_full(shop):
    brief, full = shop.summary("e.jsonl"), shop.summary("e.jsonl", "-e", "checkout")
    assert (full.count("country: "), full.count("  first "), "unseen" in full) == (16, 6, False)
    hint = "To see every metric by segment, add --experiment checkout."
    assert (brief.count("To see every metric"), hint in brief, hint in full) == (1, True, False)
    assert (brief.count("country: "), brief.count("  first ")) == (12, 0)
    assert {each["experiment"] for each in shop.records("e.jsonl", "-e", "checkout")} == {"checkout"}
    assert "'checkout'" in shop.error("e.jsonl", "-e", "chekout")


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_csv_has_the_totals_at_each_days_end_and_keeps_text_as_text(shop):
    rows = table(shop.summary("e.jsonl", "--format", "csv"))
    good = [row for row in rows if row["arm"] == "good"]
    assert [row["day"] for row in good] == [f"2025-03-0{day}" for day in range(3, 8)]
    for day, row in enumerate(good[1:-1], 1):
        closed = [ordered for time, arm, ordered in USERS if arm == "good" and time < START + day * DAY]
        assert (int(row["n"]), float(row["mean"])) == (len(closed), pytest.approx(mean(closed)))
    assert (good[0]["verdict"], good[-1]["verdict"]) == ("continue", "ship")
    assert {row["experiment"] for row in rows} == {"checkout", f"'{FORMULA}", "unseen"}
    assert len({(row["day"], row["experiment"], row["arm"], row["metric"]) for row in rows}) == len(rows)


def test_a_data_frame_gets_the_rows_of_the_last_day(shop):
    pipeline = Pipeline(tomllib.loads(CONFIG))
    pipeline.feed(list(map(json.loads, LOG.splitlines())))
    pipeline.finish()
    last = {row["arm"]: row for row in table(shop.summary("e.jsonl", "--format", "csv", "-e", "checkout"))}
    flat = [row for row in pipeline.results(flat=True) if row["experiment"] == "checkout"]
    assert [(row["arm"], str(row["lift"])) for row in flat] == [(arm, last[arm]["lift"]) for arm in last]


def test_csv_has_the_monitors_rows_after_those_of_the_experiments(shop):
    shop.write("c.toml", CONFIG + '[monitors.rate]\nkind = "mean"\nsource = "users"\nvalue = "ordered"')
    rows = table(shop.summary("e.jsonl", "--format", "csv"))
    assert [(row["monitor"], row["experiment"]) for row in rows[-4:]] == [("", "unseen"), *[("rate", "")] * 3]


def test_check_shows_the_samples_users_and_no_verdict(shop):
    text = shop("check", "c.toml", "e.jsonl").stdout
    sizes = [f"{arm} ({ARMS.count(arm)})" for arm in RATES]
    assert "users in the sample: {}, {} and {}".format(*sizes) in text
    assert "[experiments.dark]" in text
    assert "SHIP" not in text


def test_check_says_what_a_change_would_do_to_each_stored_experiment(shop):
    shop.summary("e.jsonl", "--state", "s")
    counted = sum(time + DAY <= USERS[-1][0] + 60 * USERS[-1][2] for time, _, _ in USERS)

    def effects(config, status=0):
        shop.write("c.toml", config)
        return " ".join(shop("check", "c.toml", "--against", "s", status=status).stdout.split())

    assert f"experiments keeps 3 stored experiments.checkout keeps {counted} users counted" in effects(CONFIG)
    assert "experiments.checkout starts afresh" in effects(
        CONFIG.replace("segments", "revision = 1\nsegments")
    )
    assert "checkout refused its `control` was 'a'" in effects(
        CONFIG.replace("segments", 'control = "bad"\nsegments'), 2
    )


def test_a_receiver_hears_of_the_verdicts_of_its_own_experiments(shop):
    with Webhook().listening() as own, Webhook().listening() as other:
        receivers = "".join(
            f'[notify.{name}]\nwebhook = "{each.address}"\nexperiments = ["{name}"]\n'
            for name, each in (("checkout", own), ("unseen", other))
        )
        shop.write("c.toml", CONFIG + receivers)
        verdicts = [each["id"] for each in shop.records("e.jsonl", "--notify") if each["type"] == "verdict"]
    assert ([each["id"] for each in own.received], other.received) == (verdicts, [])
    assert {each["text"].partition(":")[0] for each in own.received} >= {
        "[Early harm] checkout, arm bad",
        "[Stop] checkout, arm bad",
        "[Ship] checkout, arm good",
    }


def test_prometheus_gets_the_urgent_experiments_and_totals_of_all(shop):
    shop.summary("e.jsonl", "--state", "s")
    fold = Run(parse_config(CONFIG), Saved.load(shop.read("s"))).fold
    Metrics(registry := CollectorRegistry(), [], lambda: [fold], max_series_keys=1)
    samples = [sample for family in registry.collect() for sample in family.samples]
    assert {sample.labels.get("experiment") for sample in samples} == {"checkout", None}

    def value(name, **labels):
        return registry.get_sample_value(f"stopwise_{name}", labels)

    good = {"experiment": "checkout", "arm": "good"}
    assert value("experiment_verdict", **good, verdict="ship") == 1
    assert sum(value("experiment_users", **good, state=s) for s in ("open", "closed")) == ARMS.count("good")
    ends = [
        value(f"experiment_lift_{end}", **good, metric="conversion", role="goal")
        for end in ("lower", "upper")
    ]
    assert 0 < ends[0] < RATES["good"] / RATES["a"] - 1 < ends[1]
    assert [value("running_arms", verdict=each) for each in ("ship", "stop", "continue", "flat")] == [
        1,
        1,
        1,
        0,
    ]
    assert (value("hidden_experiments"), value("unlisted_experiments")) == (1, 1)
