"""What `apply` and a worker's file do to a group, on the Kafka in memory."""

import re
from functools import partial

import pytest

from stopwise.pipeline.broker import Partition, Refused, Unavailable
from stopwise.pipeline.hosts.distributed.edition import EDITION
from stopwise.pipeline.stages.compressed import expand
from tests.apply.group import CRASHED, CRASHES, ORDERS, SHOP, SPENT, TABLE, Group, experiment, visits
from tests.simulation.trial import KAFKA

WIDER = TABLE + CRASHED + SPENT + CRASHES + experiment("checkout", 'guardrails = ["crashes"]')
ENDED = "end = 2020-09-13T12:28:00Z"  # between the first visit and the second


def scenario(*hosts):
    """Makes a test of a script, which runs in simulated time."""

    def test(script):
        @pytest.mark.parametrize("host", hosts)
        def run(host):
            Group(host).play(script)

        return run

    return test


@scenario("serve", "faust")
def test_a_change_outlasts_a_restart_with_the_old_file(group):
    group.start(SHOP)
    group.visit()
    assert {each["type"] for each in group.latest()} == {"scorecard", "unlisted_experiment"}
    assert group.apply(WIDER + experiment("search") + experiment("soon") + ORDERS) == [
        "units.users changes fields.crashed is added",
        "monitors.orders is added",
        "metrics.crashes is added",
        "experiments.checkout changes guardrails = [crashes]",
        "experiments.search is added",
        "experiments.soon is added",
    ]
    assert sorted(each["experiment"] for each in group.latest()) == ["checkout", "search", "soon"]
    group.restart(SHOP)
    group.visit()
    counts = {"checkout spent": 40, "checkout crashes": 20, "search spent": 20, "soon spent": 0, "orders": 20}
    assert group.counts() == counts
    assert [(each["mean"], each["control_mean"]) for each in group.cards()["checkout"]["metrics"]] == [
        (3, 3),
        (1, 1),
    ]


@scenario("serve", "faust")
def test_an_event_that_is_delivered_again_after_a_change_counts_once(group):
    events = [
        event | {"uuid": i, "page": "cart", "tax": 1} for i, event in enumerate(visits(group.now, range(20)))
    ]
    pages = ORDERS.replace("orders", "pages") + 'key = "page"\n'
    group.start(SHOP + ORDERS + pages)
    group.feed(events[:80])
    group.apply(
        TABLE + 'fields.tax = { take = "sum", value = "tax" }\n' + SHOP[len(TABLE) :] + ORDERS, prune=True
    )
    group.feed(events)
    (spent,) = group.cards()["checkout"]["metrics"]
    assert (spent["mean"], spent["control_mean"], group.counts()["orders"]) == (3, 3, 20)


@scenario("serve", "faust")
def test_a_field_that_a_table_gains_tells_events_apart(group):
    group.start(SHOP)
    group.apply(TABLE + 'fields.tax = { take = "sum", value = "tax" }\n' + SHOP[len(TABLE) :])
    events = visits(group.now + 5, range(20))
    orders = [event | {"uuid": "order"} for event in events if "total" in event]
    group.feed(
        [order | {"tax": tax} for order in orders for tax in (1, 2, 2)]
        + [event for event in events if "total" not in event]
    )
    (spent,) = group.cards()["checkout"]["metrics"]
    assert (spent["mean"], spent["control_mean"]) == (6, 6)


@scenario("serve", "faust")
def test_without_time_a_repeat_is_caught_after_a_table_gains_a_field(group):
    table = TABLE.replace('time = "t"\nlateness = "1s"\n', "").replace('"10s"', '"60s"')
    events = [event | {"messageId": i, "tax": 1} for i, event in enumerate(visits(0, range(20))[:80])]
    group.start(table + SHOP[len(TABLE) :])
    group.feed(events[:40])
    group.feed(events[40:])
    group.apply(table + 'fields.tax = { take = "sum", value = "tax" }\n' + SHOP[len(TABLE) :])
    group.feed(events[40:])
    group.clock.sleep(90)
    group.feed([{}] * 400)  # the records' own timestamps close the windows
    (spent,) = group.cards()["checkout"]["metrics"]
    assert (spent["mean"], spent["control_mean"]) == (3, 3)


@scenario("serve", "faust")
def test_a_new_file_needs_no_apply_and_the_old_one_undoes_nothing(group):
    group.start(SHOP)
    group.visit()
    group.start(WIDER + experiment("search"))
    group.visit()
    group.restart(SHOP)
    group.visit()
    assert group.counts() == {"checkout spent": 60, "checkout crashes": 40, "search spent": 40}


@scenario("serve")
def test_a_file_that_has_not_heard_of_a_change_keeps_it_unless_it_prunes(group):
    group.start(SHOP)
    group.visit()
    group.apply(TABLE + CRASHED + SPENT + experiment("checkout", ENDED) + experiment("search") + ORDERS)
    assert group.apply(SHOP + experiment("soon")) == [
        "experiments.soon is added",
        "units.users stays with the group's fields.crashed",
        "monitors.orders stays the file lacks it",
        "experiments.search stays the file lacks it",
        "experiments.checkout stays with the group's end",
    ]
    group.restart(SHOP + experiment("later"))
    group.visit()
    cards = {"checkout spent": 20, "search spent": 20, "soon spent": 0, "later spent": 0}
    assert group.counts() == cards | {"orders": 20}
    assert group.cards()["checkout"]["ended"]

    assert "experiments.search stops" in group.apply(TABLE, prune=True)
    group.visit()
    assert group.counts() == {"orders": 20}  # a monitor's last update stays, as after a restart without it
    group.restart(SHOP)
    group.apply(TABLE + SPENT + experiment("search") + ORDERS)
    group.visit()
    assert group.counts() == {"search spent": 40, "orders": 40}


@scenario("serve")
def test_the_first_experiment_counts_the_units_that_were_open(group):
    group.start(TABLE + ORDERS)
    events = visits(group.now, range(20))
    group.feed([*events[:-400], *[{"t": group.now + 6}] * 400])
    group.apply(WIDER + ORDERS)
    group.feed(events[-400:])
    assert group.counts() == {"orders": 20, "checkout spent": 20, "checkout crashes": 0}
    assert [arm["open"] for arm in group.cards()["checkout"]["arms"].values()] == [0, 0]


@scenario("serve", "faust")
def test_a_table_with_a_list_of_ids_gains_a_field(group):
    def linked(text):
        return text.replace('id = "user"', 'id = ["user", "device"]')

    group.start(linked(SHOP))
    group.visit()
    group.apply(linked(WIDER))
    group.visit()
    group.restart(linked(SHOP))
    group.visit()
    assert group.counts() == {"checkout spent": 60, "checkout crashes": 40}


@scenario("serve")
def test_two_at_once_both_count_and_rivals_for_one_name_do_not(group):
    def apply(text):
        try:
            outcomes.append(group.apply(text))
        except Refused as error:
            outcomes.append(str(error))

    def at_once(*texts):
        for thread in [group.clock.start("apply", partial(apply, text)) for text in texts]:
            thread.join()

    outcomes = []
    group.start(SHOP)
    group.visit()
    at_once(SHOP + experiment("search"), SHOP + experiment("soon"))
    offers = [key for _, _, key, _ in group.kafka.committed("g.meta") if key.startswith(b'["edition",2')]
    assert (len(offers), set(group.cards())) == (2, {"checkout", "search", "soon"})
    at_once(SHOP + ORDERS, SHOP + ORDERS.replace("[0, 10]", "[0, 20]"))
    (refusal,) = (each for each in outcomes if isinstance(each, str))
    assert "monitor orders: the stored state was made with other settings: bounds was" in refusal
    group.visit()
    assert group.counts()["orders"] == 20


PAST_PHASE = "phases = [{ start = 2020-09-13T12:27:00Z, split = { a = 1, b = 3 } }]"
SLIPS = {
    SHOP + PAST_PHASE: "experiments.checkout: phase 1 would start at 2020-09-13T12:27:00Z, but events up to",
    SHOP.replace('["a", "b"]', "{ a = 9, b = 1 }"): "experiments.checkout: its first phase has begun",
    SHOP.replace('"10s"', '"20s"'): "units.users: .*window was '10s' and is now '20s'.*`revision = 1`",
    SHOP.replace('take = "sum"', 'take = "max"'): "units.users: .*field spent was",
    SHOP + ORDERS.replace("[0, 10]", "[0, 20]"): "monitor orders: .*bounds was .*`revision = 1`",
    SHOP.replace('"1s"', '"9s"'): "input.lateness: is not as the workers have it.*restart",
    TABLE
    + '[units.people]\nid = ["user", "device"]\nwindow = "1d"\nkeep = "x"': "units.people: .* no link stage",
    KAFKA + 'topics = ["events", "more"]' + SHOP: "kafka.topics: the workers do not read more",
    KAFKA.replace("shards = 3", "shards = 4") + SHOP: "`shards` was 3 and is now 4",
    KAFKA.replace('"g"', '"h"') + SHOP: "there is no group h",
}


@scenario("serve")
def test_a_slip_is_refused_by_name_and_writes_nothing(group):
    def editions():
        return [key for _, _, key, value in group.kafka.committed("g.meta") if value and EDITION.holds(value)]

    group.start(SHOP + ORDERS)
    group.visit()
    before = editions()
    for text, message in SLIPS.items():
        with pytest.raises(Refused, match=message):
            group.apply(text)
    with group.opened(WIDER) as opened:
        assert len(opened.preview()) == 4
    assert (editions(), "h.meta" in group.kafka.sizes) == (before, False)

    afresh = TABLE + SPENT + experiment("checkout", f"{PAST_PHASE}\nrevision = 1") + ORDERS
    assert group.apply(afresh) == ["experiments.checkout starts afresh revision was 0 and is now 1"]
    group.visit()
    assert group.counts() == {"checkout spent": 20, "orders": 40}


def test_a_worker_is_refused_a_change_to_a_past_phase():
    def script(group):
        group.start(SHOP)
        group.visit()
        group.start(SHOP + PAST_PHASE)

    with pytest.raises(Refused, match=SLIPS[SHOP + PAST_PHASE]):
        Group().play(script)


@scenario("serve", "faust")
def test_a_change_waits_for_workers_that_are_away_or_stuck(group):
    group.start(SHOP)
    group.visit()
    group.nodes.pop().stop.set()
    group.clock.sleep(5)
    group.apply(SHOP + experiment("search"))  # which checks that it says none runs
    group.start(SHOP)
    assert set(group.cards()) == {"checkout", "search"}

    group.nodes[0].worker._follower.run = group.nodes[0].worker._follower._read = lambda *_: None
    with group.opened(SHOP + experiment("soon")) as opened:
        opened.apply()
        with pytest.raises(
            Unavailable, match=r"is stored, but after 5 s it has not been taken for events\[0\]"
        ):
            opened.wait(5)


@scenario("serve")
def test_no_secret_and_nothing_of_the_connection_is_stored(group):
    private = KAFKA + 'bootstrap = "private-broker:1"\nsasl = "PLAIN"\nusername = "private-name"\n'
    private += (
        'password_env = "PRIVATE_VARIABLE"\n[notify.chat]\nwebhook = "https://127.0.0.1/private-token"\n'
    )
    group.start(SHOP)
    group.apply(private + WIDER.replace("[input]", '[input]\nregistry = "http://private-registry:1"'))
    group.visit()
    values = [each.value for log in group.kafka.logs.values() for each in log.records if each.value]
    texts = [expand(each[5:-4]) if each[:4] in (b"SWed", b"SWdf", b"SWcp") else each for each in values]
    assert any(b"crashes" in text and b"writers" in text for text in texts)
    assert not [text for text in texts if re.search(b"(?i)private", text)]


@scenario("serve")
def test_old_editions_are_deleted_and_a_damaged_one_is_refused(group):
    group.start(SHOP)
    for number in range(5):
        group.apply(SHOP + experiment(f"number{number}"))
    group.kafka.compact()
    kept = [
        (key, value) for _, _, key, value in group.kafka.committed("g.meta") if value and b"edition" in key
    ]
    assert len(kept) == 3
    group.nodes.pop().process.kill()
    group.kafka.append(Partition("g.meta", 0), b'["edition",7,"x"]', kept[-1][1][:-1])
    with pytest.raises(Refused, match=r"topic g\.meta: an edition is corrupt"):
        group.apply(SHOP)
