"""`stopwise apply` on Apache Kafka, with workers that are processes of their own."""

import json
import re
import threading

import pytest
from click.testing import CliRunner

from stopwise.pipeline.cli import main
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.views.board.board import Board
from stopwise.pipeline.views.board.follow import Follower
from tests.apply.group import CRASHED, CRASHES, ORDERS, SHOP, SPENT, START, TABLE, experiment, visits
from tests.kafka.site import until
from tests.notify.receivers import following

WIDER = TABLE + CRASHED + SPENT + CRASHES + experiment("search", 'watch = ["crashes"]')


def test_views_with_the_old_file_show_a_new_experiment(site, webhook):
    """It comes first, so that the next test's two workers do not both compile the same kernels."""
    old = f'{TABLE}{ORDERS}[notify.chat]\nwebhook = "{webhook.address}"\n'
    site.produce([])
    site.start(old).ready()
    config = parse_config(site.text(old))
    with following(config):
        assert CliRunner().invoke(main, ["apply", site.file(WIDER + ORDERS)]).exit_code == 0
        events = visits(START, range(1000), ["search"])
        site.produce(
            each | {"total": each["user"] % 7 * (1 + each["user"] % 2)} if "total" in each else each
            for each in events
        )
        until(lambda: webhook.received)
    assert (webhook.received[0]["experiment"], webhook.received[0]["verdict"]) == ("search", "ship")
    board = Board(config.monitors)
    next(None for _ in Follower(config.kafka, board).steps() if board.complete_at)
    assert [card.verdict for card in board.experiments.cards("search")] == ["ship"]


@pytest.mark.parametrize("host", ["spawn", "app"])
def test_running_workers_take_a_change_while_one_is_killed(site, host):
    def command(name, text, *arguments):
        done = CliRunner().invoke(main, [name, site.file(text), *arguments])
        return done.exit_code, re.sub(" +", " ", done.output)

    def cards():
        for worker in site.workers:
            worker.check()
        kept = {key: value for _, key, value in site.raw("updates")}
        records = map(json.loads, filter(None, kept.values()))
        return {each["experiment"]: each for each in records if each["type"] == "scorecard"}

    def figures(name):
        metrics = cards().get(name, {}).get("metrics", ())
        return [(each["n"], each["control_n"], each["mean"], each["control_mean"]) for each in metrics]

    def visit(number):
        site.produce(visits(START + 100 * number, range(20 * number, 20 * number + 20)), partitions=2)

    start = getattr(site, host)
    visit(0)
    workers = [start(SHOP), start(SHOP)]
    until(lambda: figures("checkout") == [(10, 10, 3, 3)])
    until(lambda: all("fold has shards [" in each.log.read_text() for each in workers))

    status, output = command("apply", WIDER + experiment("checkout"), "--dry-run")
    assert (status, "nothing was written" in output, set(cards())) == (0, True, {"checkout"})
    assert command("apply", SHOP.replace('["spent"]', '["spend"]'))[0] == 2
    status, output = command("apply", WIDER + experiment("checkout"))
    assert (status, output.splitlines()[1:4]) == (
        0,
        [
            " units.users changes fields.crashed is added",
            " metrics.crashes is added",
            " experiments.search is added",
        ],
    )
    assert "Every worker has taken it" in output
    visit(1)
    until(lambda: figures("search") == [(10, 10, 3, 3), (10, 10, 1, 1)])

    (killing := threading.Timer(0.5, workers[0].end)).start()
    status, output = command("apply", WIDER + experiment("checkout", "end = 2020-09-13T12:29:50Z"))
    killing.join()
    assert status == 0, output
    start(SHOP)
    workers[1].end()
    visit(2)
    until(lambda: figures("search") == [(20, 20, 3, 3), (20, 20, 1, 1)] and cards()["checkout"]["ended"])
    assert figures("checkout") == [(20, 20, 3, 3)]

    status, output = command("gate", SHOP, "--experiment", "search", "--timeout", "0")  # with the old file
    assert (status, output.startswith("continue")) == (4, True), output
    assert '"experiment":"search"' in command("tail", SHOP, "--format", "jsonl", "--no-follow")[1]
