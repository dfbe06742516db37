"""Events that lack their field's value: what one arm has beyond the other counts as lost."""

import csv
import io
import tomllib

import numpy as np
import pytest
from scipy.stats import chi2_contingency

from stopwise.pipeline import Pipeline
from stopwise.pipeline.stages.checks import blanks
from tests.apply.group import Group
from tests.spoilt import trial
from tests.verdicts.cases import CASES, ORDER_VALUE, SPLIT, START, VISITORS, play, shop

TABLE = VISITORS.partition("[monitors")[0]
EXPERIMENT = """
[metrics]
conversion = { value = "ordered" }
revenue = { value = "revenue" }
order_value = { value = "revenue", denominator = "orders" }
[experiments.shop]
split = { old = 1, new = 1 }
goals = ["GOAL"]
"""


def experiment(goal, more=""):
    return TABLE + EXPERIMENT.replace("GOAL", goal) + more


def played(config, events):
    """The verdicts in turn, and the card."""
    pipeline = Pipeline(tomllib.loads(config))
    found = pipeline.feed(events) + pipeline.finish()
    assert not pipeline.dead_letters()
    return [each["verdict"] for each in found], pipeline.results()[0]


def dropping(arm, share=0.4):
    def orders(chance, i, own):
        return [None if own == arm and chance.random() < share else chance.randint(20, 60)] * (i % 2)

    return shop(1000, orders)


@pytest.mark.parametrize("arm", ["old", "new"])
def test_an_experiment_neither_stops_nor_ships_for_dropped_amounts(arm):
    turns, card = played(experiment("order_value"), events := dropping(arm))
    assert (turns, card["warnings"], card["decision"]) == (["untrustworthy"], ["many_refused"], None)
    assert card["arms"][arm]["lost"] == sum(each.get("total", 0) is None for each in events)
    assert card["reason"] == f"Events lack `total` more often in {arm}, which could change order_value."


@pytest.mark.parametrize("seed", [5, 10])
def test_a_decision_on_a_few_dozen_orders_does_not_outrun_the_test(seed):
    assert not trial.spoilt_run(seed, "missing_amounts", "shop", 0.3, alone=True).wrong_on_the_way


def test_a_metric_that_does_not_read_the_field_keeps_its_verdict():
    def orders(chance, i, arm):
        return [None] if arm == "new" else [30] * (i % 2)

    turns, card = played(experiment("conversion", 'watch = ["revenue"]'), shop(1000, orders))
    assert (turns, [each["trustworthy"] for each in card["metrics"]]) == (["ship"], [True, False])


def test_an_experiment_keeps_its_verdict_on_an_optional_value():
    turns, card = played(experiment("revenue"), CASES["optional-amounts"]()[1])
    assert (turns, card["warnings"], card["metrics"][0]["lost"]) == (["ship"], [], 0)


def test_the_remedy_for_a_value_that_is_rightly_absent_keeps_the_sums():
    events, where = dropping("new"), 'value = "total", where = { event = "order" }'
    mended = ORDER_VALUE.replace(where, 'value = "total", where = [{ event = "order" }, "total != null"]')
    (before,), (after,) = (play(config, events)[1] for config in (ORDER_VALUE, mended))
    assert (before["trustworthy"], after["trustworthy"], after["estimate"]) == (
        False,
        True,
        before["estimate"],
    )


def test_a_blank_without_a_user_or_a_time_is_no_dead_letter():
    config = "\n".join(line for line in TABLE.splitlines() if not line.startswith("fields.order"))
    config += '\n[metrics.revenue]\nvalue = "revenue"\n[experiments.shop]\nsplit = ["old", "new"]\n'
    strays = [{"t": START, "event": "order"}, {"user": 0, "event": "order"}] * 20
    assert played(config + 'goals = ["revenue"]', strays + dropping(None))[1]["warnings"] == []


@pytest.mark.parametrize("setting", ['after = "10s"', 'within = "0.2s"', 'following = "revenue"'])
def test_a_blank_that_its_field_would_not_have_taken_does_not_count(setting):
    """Every user orders twice: after half a second, which is blank in one arm, and at another time."""
    field = f'fields.other = {{ take = "sum", value = "total", where = {{ event = "order" }}, {setting} }}\n'
    config = VISITORS.replace("[monitors", field + "[monitors") + SPLIT + 'value = "other"\nbounds = [0, 20]'
    events = shop(200, lambda chance, i, arm: [None if arm == "new" else 5])
    for delay in (0.1,) if "within" in setting else (20, 21):
        events += [{"t": START + i + delay, "event": "order", "user": i, "total": 5} for i in range(200)]
    (update,) = play(config, sorted(events, key=lambda event: event["t"]))[1]
    assert (update["n"], "blanks" in update) == (200, False)


def test_a_mean_counts_the_units_that_it_skips_as_absent():
    config = VISITORS.replace('"sum"', '"mean"') + 'arms = ["new"]\nvalue = "revenue"\nbounds = [0, 60]'
    (update,) = play(config, dropping("new"))[1]
    assert (update["warnings"], update["blanks"]["revenue"]["arm"]) == (["many_refused"], "new")


def test_tallies_outlast_a_field_that_is_added():
    events, added = dropping("new"), 'fields.a = { take = "max", value = "total", where = "total > 0" }\n'
    first = Pipeline(tomllib.loads(config := experiment("order_value")))
    first.feed(events[:700])
    second = Pipeline.from_bytes(
        tomllib.loads(config.replace("[metrics]", added + "[metrics]")), first.to_bytes()
    )
    second.feed(events[700:])
    second.finish()
    assert second.results()[0] == played(config, events)[1]


@pytest.mark.parametrize("config", [ORDER_VALUE, experiment("order_value")], ids=["monitor", "experiment"])
@pytest.mark.parametrize("word", ["", "n/a"])
def test_the_summary_of_a_csv_file_names_the_field_and_the_remedy(cli, config, word):
    writer = csv.DictWriter(text := io.StringIO(), ["t", "event", "user", "arm", "total", "in"])
    writer.writeheader()
    writer.writerows(
        each | {"total": word} if each.get("total") is None else each for each in dropping("new")
    )
    cli.write("c.toml", config)
    summary = " ".join(cli.summary(cli.write("e.csv", text.getvalue())).split())
    assert "The events that feed `revenue` lack `total` more often in new." in summary
    assert "add `total != null` to the field's `where`" in summary
    assert "dead letter" not in summary


@pytest.mark.parametrize("host", ["serve", "faust"])
def test_workers_agree_with_run_across_a_restart(host):
    config, events = ORDER_VALUE + EXPERIMENT.replace("GOAL", "order_value"), dropping("new")
    pipeline = Pipeline(tomllib.loads(config))
    pipeline.feed(events)
    pipeline.finish()

    def figures(records):
        (update,), (card,) = ([r for r in records if r["type"] == kind] for kind in ("update", "scorecard"))
        return update["blanks"], update["trustworthy"], card["metrics"][0]["blanks"], card["verdict"]

    def script(group):
        group.clock.sleep(START + 10_000 - group.clock.time())
        group.start(config)
        group.feed(events[:700])
        group.restart(config)
        group.feed(events[700:] + [{"t": START + 5000}] * 400)
        assert figures(group.latest()) == figures(pipeline.results())

    Group(host).play(script)


def sums_of(matching, blank):
    """An arm's, from each unit's counts of events."""
    sums = np.zeros(blanks.BLANKS_SIZE)
    for tally in (matching - blank + blank * blanks.ONE_BLANK).tolist():
        blanks.add_unit(sums, 0, tally)
    return sums.tolist()


def test_with_one_event_for_each_unit_the_statistic_is_that_of_the_g_test():
    arms = (sums_of(np.ones(n), np.arange(n) < blank) for n, blank in ((300, 150), (100, 30)))
    expected = chi2_contingency([[150, 150], [30, 70]], correction=False, lambda_="log-likelihood").statistic
    assert blanks.statistic(*arms) == pytest.approx(expected)


@pytest.mark.parametrize("together", [False, True], ids=["apart", "together"])
def test_chance_rarely_gives_an_excess_though_one_arm_is_small_and_has_fewer_events(together):
    rng = np.random.default_rng(0)

    def arm(units, events):
        matching = 1 + rng.poisson(events, units)
        return sums_of(
            matching, matching * (rng.random(units) < 0.8) if together else rng.binomial(matching, 0.8)
        )

    found = [blanks.statistic(arm(40, 0), arm(200, 8)) for _ in range(500)]
    assert np.mean(np.array(found) > blanks.WARY) <= 0.02
    assert np.mean(np.array(found) > blanks.USUAL) <= 0.004
