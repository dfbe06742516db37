"""`make check-rights`: the table in docs/reference/operations.md, on a broker of its own that enforces it."""

import json
import logging
import re
import time

import pytest
from click.testing import CliRunner
from kafka import KafkaAdminClient
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
)

from stopwise.pipeline.broker import Refused
from stopwise.pipeline.cli import main
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.hosts.distributed.keyed import task as keyed
from stopwise.pipeline.hosts.distributed.shards import task
from stopwise.pipeline.views.board.board import Board
from stopwise.pipeline.views.board.follow import Follower
from stopwise.pipeline.views.board.letters import RecentLetters
from tests.apply.group import SHOP, START, experiment, visits
from tests.broker.local import USER, LocalBroker
from tests.kafka.conftest import client_name  # noqa: F401
from tests.kafka.site import ERRORS, requests, until
from tests.notify.receivers import Webhook, following
from tests.shared import ROOT

TABLE = re.findall(
    r"^\| (`.+`) \| (Topic|Group|TransactionalId) \| `(.+)` \| (.+) \|$",
    (ROOT / "docs/reference/operations.md").read_text(),
    re.MULTILINE,
)
FULL = ERRORS + "max_keys = 3\n"  # the fourth key's events become dead letters


def rights(command):
    rows = (row[1:] for row in TABLE if f"`{command}`" in row[0])
    return [(kind, name, operation) for kind, name, listed in rows for operation in listed.split(", ")]


@pytest.fixture(scope="session")
def broker():
    """Its plain listener may do anything, and the user of its secure one only what is granted."""
    authorizer = "org.apache.kafka.metadata.authorizer.StandardAuthorizer"
    with LocalBroker(
        settings={"authorizer.class.name": authorizer, "super.users": "User:ANONYMOUS"}
    ) as broker:
        yield broker


@pytest.fixture
def allow(broker, site):
    """Replaces the user's rights, and returns its [kafka] settings."""
    admin, granted = KafkaAdminClient(bootstrap_servers=broker.bootstrap), []

    def acl(kind, name, operation):
        kind, operation = (re.sub(r"\B([A-Z])", r"_\1", word).upper() for word in (kind, operation))
        name = name.replace("GROUP", site.group).replace("INPUT", site.input)
        match = ACLResourcePatternType["PREFIXED" if name.endswith("*") else "LITERAL"]
        resource = ResourcePattern(ResourceType[kind], name.rstrip("*"), match)
        return ACL(f"User:{USER}", "*", ACLOperation[operation], ACLPermissionType.ALLOW, resource)

    def allow(wanted):
        if granted:
            admin.delete_acls(granted)
        granted[:] = [acl(*right) for right in wanted]
        assert not admin.create_acls(granted)["failed"]
        until(lambda: all(admin.describe_acls(each)[0] for each in granted))
        return broker.secure("PLAIN")

    yield allow
    admin.close()


def test_the_listed_rights_are_enough(site, allow, client_name, monkeypatch, caplog):  # noqa: F811
    def command(name, *arguments, monitors=FULL, text=None):
        config = site.file(monitors, client=client_name, **allow(rights(name)))
        done = CliRunner().invoke(main, [name, config, *arguments], input=text, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout

    monkeypatch.setattr(task, "_TRIM_SECONDS", 0)
    site.produce([])
    events = [{"service": name, "failed": 1} for name in "abcd" * 100]
    command("send", "-", text="".join(json.dumps(event) + "\n" for event in events))

    worker = site.start(FULL, client=client_name, **allow(rights("serve")))
    site.await_total(300)
    until(lambda: site.records("dead-letters"))
    until(lambda: any(site.cluster.starts(site.cluster.partitions(f"{site.group}.shuffle")).values()))
    worker.stop()

    assert "dead_letter" in command("tail", "--format", "jsonl", "--no-follow")

    config = parse_config(site.text(FULL, client=client_name, **allow(rights("dashboard"))))
    board, rounds = Board(config.monitors), set()
    for _ in Follower(config.kafka, board).steps():
        assert not board.problem
        rounds.add(board.complete_at)
        if len(rounds) > 4:  # long enough for a refusal in the background to come up
            break

    new_key = ("-m", "errors", "-k", "service=new", "--timeout", "20s")
    assert command("gate", *new_key, "--rollout", "7", "--start").startswith("promote")

    with Webhook().listening() as webhook:
        tables = f'{FULL}[notify.chat]\nwebhook = "{webhook.address}"'
        with following(parse_config(site.text(tables, client=client_name, **allow(rights("notify"))))):
            until(lambda: any(site.cluster.committed(f"{site.group}.notify.chat").values()))

    command("replay", monitors=ERRORS)
    site.start(ERRORS)
    site.await_total(400)
    assert not [r for r in caplog.records if r.levelno >= logging.WARNING and "uthoriz" in r.getMessage()]


def test_the_rights_for_tables_and_for_apply_are_enough(site, allow, client_name, monkeypatch, caplog):  # noqa: F811
    def cards():
        worker.check()
        return {
            each["experiment"]: each["n"] for each in site.records("updates") if each["type"] == "scorecard"
        }

    monkeypatch.setattr(task, "_TRIM_SECONDS", 0)
    monkeypatch.setattr(keyed, "_SMALLEST_LOG", 0)
    monkeypatch.setattr(keyed, "_FEWEST_SECONDS", 0)
    shop, stages = SHOP.replace('id = "user"', 'id = ["user", "device"]'), ("gather", "link")
    more = [
        right
        for s in stages
        for right in (("Group", f"GROUP.{s}", "Read"), ("Topic", f"GROUP.{s}", "Delete"))
    ]
    site.produce(visits(START, range(20)))
    worker = site.start(shop, client=client_name, **allow(rights("serve") + more))
    until(lambda: cards() == {"checkout": 20})
    for stage in stages:
        partitions = site.cluster.partitions(f"{site.group}.{stage}")
        until(lambda partitions=partitions: any(site.cluster.starts(partitions).values()))
    worker.stop()

    worker = site.start(shop).ready()
    config = site.file(shop + experiment("search"), client=client_name, **allow(rights("apply")))
    done = CliRunner().invoke(main, ["apply", config], catch_exceptions=False)
    assert (done.exit_code, "Every worker has taken it" in done.output) == (0, True), done.output
    until(lambda: "search" in cards())
    assert not [r for r in caplog.records if r.levelno >= logging.WARNING and "uthoriz" in r.getMessage()]


@pytest.mark.parametrize("granted", [True, False])
def test_a_dashboard_counts_dead_letters_or_does_without(site, allow, client_name, granted):  # noqa: F811
    site.produce([{"service": "a", "failed": "?"}])
    site.start(FULL)
    until(lambda: site.records("dead-letters"))
    own = [right for right in rights("dashboard") if granted or "dead-letters" not in right[1]]
    config, letters = parse_config(site.text(FULL, client=client_name, **allow(own))), RecentLetters()
    with letters.following(config.kafka):
        until(lambda: letters.refused or letters.as_of(time.time()).counts)
    assert letters.refused != granted


@pytest.mark.parametrize("right", [r for r in rights("serve") if r[2] != "DescribeConfigs"], ids="-".join)
def test_a_worker_needs_each_of_its_rights(site, allow, right, caplog):
    site.produce(requests(100))
    worker = site.start(**allow([other for other in rights("serve") if other != right]))
    if right[2] == "Delete":
        until(lambda: worker.check() or "cannot trim" in caplog.text)
    else:
        with pytest.raises(Refused, match=r"[Aa]uthorization"):
            worker.outcome()
