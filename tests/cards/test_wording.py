"""An experiment's verdict over its arms, and its figures and checks in words."""

import tomllib
from datetime import UTC, datetime
from itertools import pairwise

import pytest
from rich.cells import cell_len

from stopwise.pipeline.stages import records
from stopwise.pipeline.views.board.experiments import Experiments
from stopwise.pipeline.views.notify.messages import Alertmanager, Webhook
from stopwise.pipeline.views.terminal.scorecards import experiment_parts
from stopwise.pipeline.views.verdicts.checks import checks, remarks
from stopwise.pipeline.views.verdicts.experiment import overall
from stopwise.pipeline.views.verdicts.rows import metric_rows
from stopwise.pipeline.views.verdicts.scorecard import ArmCounts, Unlisted
from stopwise.pipeline.views.verdicts.unlisted import table_to_paste
from tests.cards.made import NOW, at, decoded, experiment, metric, record


@pytest.mark.parametrize(
    ("verdicts", "verdict", "headline"),
    [
        ({"b": "stop", "c": "ship"}, "ship", "Ship c. Stop b: it does harm."),
        ({"b": "stop", "c": "continue"}, "continue", "Stop b: it does harm. Keep c running."),
        ({"b": "stop", "c": "stop"}, "stop", "Stop b and c: they do harm. Keep a."),
        (
            {"b": "stop", "c": "early_harm"},
            "early_harm",
            "Stop b: it does harm. Pause c: it shows early harm.",
        ),
        (
            {"b": "untrustworthy", "c": "continue"},
            "untrustworthy",
            "Do not act on b: the data failed a check.",
        ),
        ({"b": "flat", "c": "continue"}, "continue", "Keep c running."),
        ({"b": "flat"}, "flat", "Choose freely between a and b: no difference matters."),
    ],
)
def test_the_verdict_over_all_arms(verdicts, verdict, headline):
    found = overall(decoded(experiment(**verdicts)))
    assert (found.verdict, found.headline) == (verdict, headline)
    assert (found.users, found.days) == (5000 * (len(verdicts) + 1), 14)


def test_one_that_has_ended_undecided_is_not_told_to_keep_running():
    found = overall(decoded([record(ended=True)]))
    assert (found.label, found.headline) == ("Inconclusive", "It ended before b was shown better or worse.")


def test_misnamed_arms_are_not_taken_for_a_lack_of_traffic():
    quiet, misnamed = (
        overall(decoded([record(name=name, not_in_split=strays) | {"arms": {}}]))
        for name, strays in (("a", {}), ("z", {"A": 9, "B": 8}))
    )
    assert (quiet.label, misnamed.label) == ("No users yet", "Arms not found")
    assert misnamed.headline == "Check the names of the arms: the split has a and b, but the log has A and B."
    assert misnamed.order < quiet.order


def row(verdict="ship", **figures):
    (found,) = metric_rows(*decoded([record(verdict, metrics=[metric(**figures)])]))
    return found.control, found.arm, found.lift, found.interval, found.finding


def test_a_row_gives_the_lift_or_else_the_difference_and_no_interval_that_is_withheld():
    assert row(finding="better") == ("10.0%", "11.2%", "+12%", "+4% to +20%", "better")
    assert row(control=5, share=False, lift_lower=None, lift_upper=None)[2:4] == ("0.60", "0.20 to 1.00")
    assert row("untrustworthy", finding="better")[3:] == ("\N{EN DASH}", "withheld")
    assert row(role="watch", trustworthy=False)[4] == "withheld"
    assert row(n=0)[4] == "waiting"


def test_an_interval_shows_which_side_of_its_margin_it_is_on():
    assert row(role="guardrail", margin=0.05, lift=-0.2, reach=0.2496)[3].endswith(" to +4.96%")


def test_a_check_fails_if_it_does_for_any_arm():
    passed = {"broken_split": True, "many_refused": True}
    flawed = {"checks": passed | {"many_refused": False}, "warnings": ["many_refused"], "lost": 997}
    found = checks(decoded([record(checks=passed), record("untrustworthy", "c", **flawed)]))
    assert [(each.code, each.passed, each.withholds) for each in found] == [
        ("many_refused", False, True),
        ("broken_split", True, False),
    ]
    assert found[0].text == "997 events could not be counted."


@pytest.mark.parametrize(
    ("sizes", "split"),
    [
        ({"on": 4049, "off": 4071}, {"off": 1, "on": 1}),
        ({"new page": 1020, "Control": 8980}, {"Control": 9, "new page": 1}),
        ({"b": 2470, 'c"\n': 2530, "a": 5000}, {"a": 2, "b": 1, 'c"\n': 1}),
    ],
)
def test_the_table_to_paste_has_the_plainest_split_that_fits(sizes, split):
    arms = {name: ArmCounts(n) for name, n in sizes.items()}
    lines = table_to_paste(Unlisted(type="unlisted_experiment", experiment="dark.mode", arms=arms), ["m"])
    table = tomllib.loads("\n".join(lines))["experiments"]["dark.mode"]
    assert (list(table["split"].items()), table["goals"]) == (list(split.items()), ["m"])


def test_fifty_experiments_start_with_a_line_each_and_fit_80_columns_whatever_their_names():
    odd = ["\x1b[2J\u202e", "long-" * 14, "東京" * 15]
    cards = [record(name=f"e{i}") for i in range(46)] + [record("stop", name="z")]
    cards += [record("ship", x, [x], x, metrics=[metric(x, control=1e9, share=False)]) for x in odd]
    overview, *parts = experiment_parts(decoded(cards), 80)
    assert overview[1].split() == ["z", "11,400", "14", "stop"]
    assert len(overview) < 55
    lines = [line for part in (overview, *parts) for line in part]
    assert all(line.isprintable() for line in lines)
    assert [line for line in lines if cell_len(line) > 80] == []
    assert parts[-1][0].startswith("50 experiments: 1 stop, 3 ship, 46 keep running.")


def test_the_history_stays_small_and_spans_the_whole_experiment():
    experiments = Experiments()
    for hour in range(500):
        experiments.add(records.encode(record(time=NOW + 3600 * hour)))
    hours = [(card.time.timestamp() - NOW) / 3600 for card in experiments.history("checkout")["b"]]
    assert (len(hours), hours[0], hours[-1]) == (60, 0, 499)
    assert max(later - earlier for earlier, later in pairwise(hours)) < 20


def test_a_webhook_gets_the_verdict_in_words():
    message = Webhook({}).decided(record("ship", name="<!channel>", type="verdict"), datetime.now(UTC))
    assert message["text"] == (
        "[Ship] &lt;!channel&gt;, arm b: Because of ship. conversion: 11.2% against 10.0%, +12% "
        "(+4% to +20%). 10,000 users counted."
    )


def test_an_arms_new_verdict_ends_the_alert_of_its_last():
    now, receiver = datetime.now(UTC), Alertmanager({})

    def sent(verdict, arm="b"):
        alerts = receiver.decided(record(verdict, arm, type="verdict", id=verdict), now) or []
        return [(alert["labels"]["verdict"], alert["endsAt"] > now) for alert in alerts]

    assert sent("early_harm") == [("early_harm", True)]
    assert sent("continue", "c") == []
    assert sent("continue") == [("early_harm", False)]
    assert sent("ship") == [("ship", True)]
    assert sent("stop") == [("ship", False), ("stop", True)]
    assert receiver.renewal(now) is None


def test_a_lift_that_is_not_the_ratio_of_the_means_says_why():
    plain, adjusted = record("ship"), record("ship", metrics=[metric(adjusted=True)])
    ramped = adjusted | {"phases": [*adjusted["phases"], {"start": at(NOW), "split": {"a": 0.9, "b": 0.1}}]}
    assert remarks(decoded([plain])) == []
    assert remarks(decoded([adjusted]))[0].endswith("the lift allows for the covariate.")
    (remark,) = remarks(decoded([ramped]))
    assert remark.startswith("Dividing the means does not give the lift. The means pool all phases")
    assert remark in Webhook({}).decided(ramped | {"type": "verdict"}, datetime.now(UTC))["text"]
