"""A little of `make simulate`, and proof that it can fail."""

import os
import subprocess
import sys
from collections import Counter

import pytest

from stopwise.pipeline.broker import Assignment, Refused, Unavailable
from stopwise.pipeline.hosts.distributed.keyed.shard import KeyedShard
from stopwise.pipeline.hosts.distributed.shuffle.high_water import HighWater
from stopwise.pipeline.hosts.faust.fold import SnapshotFold
from stopwise.pipeline.hosts.faust.outbox import OrderedOutbox
from stopwise.pipeline.hosts.kafka.transactions.outbox import TransactionalOutbox
from tests.shared import ROOT
from tests.simulation import clients
from tests.simulation.applied import CHANGES, AppliedTrial
from tests.simulation.faults import SHARES
from tests.simulation.kinds import KINDS, simulate

STEADY = [kind for kind in KINDS if not kind.endswith(("-applied", "-experiments"))]


def test_nothing_is_lost_or_counted_twice_under_any_kind_of_fault():
    outcomes = {kind: simulate(kind, seed=1, faults=60) for kind in STEADY}
    assert {kind: each.problems for kind, each in outcomes.items()} == dict.fromkeys(STEADY, {})  # noqa: RUF024
    assert all(each.events > 3000 and each.decisions > 20 for each in outcomes.values())
    struck = sum((each.struck for each in outcomes.values()), Counter())
    assert {fault.__name__ for fault, share in SHARES.items() if share > 2} <= set(struck)


@pytest.mark.parametrize("host", ["serve", "faust"])
def test_nothing_is_lost_while_the_configuration_changes(host):
    assert AppliedTrial(host, 1, 8, CHANGES).run().problems == {}


def test_a_seed_repeats_a_run_exactly_in_another_process():
    script = (
        "from tests.simulation.kinds import simulate\n"
        f"print(*(simulate(kind, 7, 12).history for kind in {STEADY}))"
    )

    def histories(hash_seed):
        """The order of a set of texts goes by this seed, and nothing that is written may depend on that."""
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()[-2000:]
        return done.stdout.decode().split()

    here = histories("2")
    assert len(here) == len(STEADY)
    assert histories("3") == here
    assert simulate("serve", 8, 12).history not in here


# Each takes out the protection that its namesake in tests/faults/sabotage.py does.


def no_high_water_marks(patch):
    patch(HighWater, "drop_repeats", lambda _, record: record.batch)


def offsets_outside_the_transaction(patch):
    no_high_water_marks(patch)  # or those would make up for it
    commit = TransactionalOutbox.commit

    def in_two(outbox, writer, assignment):
        offsets, outbox.offsets = outbox.offsets, {}
        commit(outbox, writer, assignment)
        writer.begin()
        writer.commit(offsets, assignment)

    patch(TransactionalOutbox, "commit", in_two)


def no_fencing(patch):
    """Brokers take offsets that name no member of the group from anybody."""
    no_high_water_marks(patch)
    commit = TransactionalOutbox.commit

    def nameless(outbox, writer, assignment):
        group, _, _ = assignment.group_metadata
        commit(outbox, writer, Assignment(assignment.partitions, (group, None, -1)))

    patch(TransactionalOutbox, "commit", nameless)


def read_uncommitted(patch):
    patch(clients.Reader, "visible", lambda _, log, start: (log.between(start, log.end), log.end))


def failed_sends_ignored(patch):
    commit = OrderedOutbox.commit

    def careless(outbox, writer, assignment):
        try:
            commit(outbox, writer, assignment)
        except Unavailable as error:
            if "refused" not in str(error):
                raise

    patch(OrderedOutbox, "commit", careless)


def no_reach(patch):
    """Gather then knows only of the entries that an old router has sent."""
    patch(KeyedShard, "_routed_by", lambda *_: None)


def replay_by_the_latest_definitions(patch):
    open_shards = SnapshotFold.open_shards

    def ahead_of_the_log(task, oldest, held):
        shards = open_shards(task, oldest, held)
        for shard in shards:
            shard.note(task.meta.edition.definitions)
        return shards

    patch(SnapshotFold, "open_shards", ahead_of_the_log)


@pytest.mark.soak
@pytest.mark.parametrize(
    ("kind", "sabotage", "problem"),
    [
        ("serve", offsets_outside_the_transaction, "extra events"),
        ("serve", read_uncommitted, "extra events"),
        ("serve", no_fencing, "extra events"),
        ("faust", no_high_water_marks, "extra events"),
        ("faust", failed_sends_ignored, "missing decision"),
    ],
)
def test_it_fails_without_a_protection(monkeypatch, kind, sabotage, problem):
    sabotage(monkeypatch.setattr)

    def problems(seed):
        try:
            return simulate(kind, seed, faults=40).problems
        except Refused:  # a worker has noticed by itself, but it is the verifier that is on trial
            return ()

    assert any(problem in problems(seed) for seed in range(30))


@pytest.mark.soak
@pytest.mark.parametrize(
    ("host", "sabotage"), [("serve", no_reach), ("faust", replay_by_the_latest_definitions)]
)
def test_a_change_of_configuration_fails_without_a_protection(monkeypatch, host, sabotage):
    sabotage(monkeypatch.setattr)
    assert any(AppliedTrial(host, seed, 8, CHANGES).run().problems for seed in range(1, 30))


@pytest.mark.soak
def test_serve_needs_no_marks_while_its_transactions_are_whole(monkeypatch):
    """So it is the sabotage of the transactions that fails the trials above."""
    no_high_water_marks(monkeypatch.setattr)
    assert simulate("serve", 0, faults=50).problems == {}
