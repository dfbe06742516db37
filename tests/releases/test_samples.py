"""Bytes that were stored halfway through a job still open, and the job ends as if it had never stopped."""

import base64
import tomllib

import msgspec
import pytest

from stopwise.operators.core import seal
from stopwise.pipeline import Pipeline
from stopwise.pipeline.hosts.distributed.fold import intake
from stopwise.pipeline.hosts.distributed.shuffle.watermarks import read_update
from stopwise.pipeline.hosts.faust.shard import SnapshotShard
from stopwise.pipeline.hosts.kafka.state.changelog import ChangelogShard
from stopwise.pipeline.stages.compressed import expand
from tests.releases import HERE, samples
from tests.releases.samples import EVENTS, FILES, HALF, JOB, START

ZSTANDARD = b"\x28\xb5\x2f\xfd"


@pytest.fixture(params=FILES, ids=lambda path: path.stem)
def stored(request):
    return samples.read(request.param)


def heads(records):
    values = (
        expand(value) if value.startswith(ZSTANDARD) else value
        for own in records.values()
        for _, value in own
    )
    return {value[:5] for value in values if value.startswith(b"SW")}


def test_the_versions_that_are_written_today_have_samples():
    assert heads(samples.samples()) == heads(samples.read(FILES[-1]))


@pytest.mark.parametrize(("kind", "topic"), [(ChangelogShard, "state"), (SnapshotShard, "faust")])
def test_a_shard_goes_on_with_the_events_that_were_waiting(stored, kind, topic):
    def figures(log):
        (update,) = samples.fold(kind, stored[topic], log).fold.results()
        return update["n"], update["estimate"], update["time"]

    assert figures([]) == (24, 11.5, "2023-11-14T22:13:43Z")
    assert figures(stored["shuffle"]) == (60, 29.5, "2023-11-14T22:14:19Z")


@pytest.mark.parametrize("path", FILES[1:], ids=lambda path: path.stem)
@pytest.mark.parametrize(("kind", "topic"), [(ChangelogShard, "state"), (SnapshotShard, "faust")])
def test_a_shard_knows_the_repeats_of_events_from_before(path, kind, topic):
    stored = samples.read(path)
    again = samples.logs(HALF, len(EVENTS), START + 1000, EVENTS[:HALF] + EVENTS)["shuffle"]
    log = stored["shuffle"][: len(samples.logs(0, HALF, START)["shuffle"])] + again
    (update,) = samples.fold(kind, stored[topic], log).fold.results()
    assert (update["n"], update["estimate"], update["repeats"]) == (60, 29.5, HALF)


def test_a_faust_shard_keeps_the_records_that_another_owners_later_snapshot_needs(monkeypatch):
    """One stores while no event waits, and so forgets where they began. The other stores a record later."""
    monkeypatch.setattr(intake, "_BLOCK", 3)
    early, late = samples.logs(0, 10, START + 20)["shuffle"], samples.logs(30, 10, START + 21)["shuffle"]
    one, other = (samples.fold(SnapshotShard, [], log) for log in (early, early + late[:1]))
    one.checkpoint, _ = one.dump(10_000)
    later, _ = other.dump(10_000)
    assert later.offset > one.checkpoint.offset
    assert one.needs_from <= later.resume < one.checkpoint.resume


def test_tables_go_on_with_their_open_and_closed_rows(stored):
    found = {}
    for rows in samples.gather(stored["tables"], stored["gather"])[1]:
        spent = rows.events(["spent"]).numbers("spent").values[rows.closed]
        found.setdefault(rows.source.name, []).extend(spent.tolist())
    # Five users and one period had closed by then.
    assert found == {"units.users": [20, 22, 24, 26, 28], "periods.slots": [590, 990, 0]}


def test_a_replay_of_an_old_log_numbers_its_output_as_the_release_did():
    """Or fold, which drops repeats by their numbers, would take the last rows a second time."""

    def exposed(second, user):
        return {"t": START + second, "user": user, "test": "t", "arm": "a", "x": 1}

    def as_version_1(value):
        if not (update := read_update(value)):
            return value
        old = msgspec.msgpack.decode(value[5:-4])
        old["report"]["lateness"] = update.report.patience.lateness
        return seal(b"SWtk\x01", msgspec.msgpack.encode(old | {"of_rows": False}))

    def changes(log):
        return sum(len(rows.times) for rows in samples.gather([], log)[1] if rows.source.is_units)

    # One exposure comes after its window, and one after an outcome of its own.
    events = [exposed(0, 1), {"t": START + 95, "user": 3, "x": 1}, exposed(1, 2), exposed(94, 3)]
    log = [record for i in (0, 2) for record in samples.logs(i, 2, START + 105 + i // 2, events)["gather"]]
    assert changes([(key, as_version_1(value)) for key, value in log]) == 4  # as in 75da983
    assert changes(log) == 6


def test_a_pipeline_goes_on_with_its_tables_and_its_clock(stored):
    ((_, data),) = stored["run"]
    pipeline = Pipeline.from_bytes(tomllib.loads(JOB), data)
    pipeline.feed(EVENTS[HALF:])
    pipeline.finish(until=START + 60)
    found = {update["monitor"]: (update["n"], round(update["estimate"], 9)) for update in pipeline.results()}
    assert found == {"users": (10, 19), "slots": (3, 590), "events": (60, 29.5)}


def test_a_state_file_of_version_1_opens():
    data = base64.b64decode((HERE / "run-1.base64").read_text())
    assert data[:5] == b"SWrn\x01"
    pipeline = Pipeline.from_bytes({"monitors": {"events": tomllib.loads(JOB)["monitors"]["events"]}}, data)
    pipeline.feed(EVENTS[HALF:])
    assert [(update["n"], update["estimate"]) for update in pipeline.results()] == [(60, 29.5)]
