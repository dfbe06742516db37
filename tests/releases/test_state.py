"""State that a release has stored opens whole, in each host, and the counting goes on."""

import json
import re
import tomllib
from collections import Counter

import pytest
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from stopwise.pipeline import Pipeline
from stopwise.pipeline.cli import main
from tests.kafka.site import until
from tests.releases import FOLDED, LATER, RELEASES, ROUTED, SHUFFLED, json_lines, latest, topics
from tests.releases.manual import Manual, names
from tests.releases.worker import Worker

REST = SHUFFLED + ROUTED + LATER
COUNTS = ("n", "open", "refused", "status", "estimate", "alarms")


def figures(records, names=(*COUNTS, "lower", "upper", "p_value")):
    return {(*key, name): update.get(name) for key, update in latest(records).items() for name in names}


def decisions(records):
    decided = (record for record in records if record["type"] not in ("update", "dead_letter"))
    return Counter((r["monitor"], *r["key"].values(), r["component"], r["type"], r["n"]) for r in decided)


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.commit)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def on_files(release, tmp_path_factory):
    """The records of the release; of its state as it opens today, and after more events; and of one run."""
    folder, sample = tmp_path_factory.mktemp("release"), release.sample("files")
    (folder / "config").write_text(release.config)
    (folder / "state").write_bytes(sample["state"])

    def run(events, *options):
        arguments = ["run", str(folder / "config"), "--format", "jsonl", *map(str, options)]
        result = CliRunner().invoke(main, arguments, input=json_lines(events), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return list(map(json.loads, result.stdout.splitlines()))

    state = "--state", folder / "state"
    end = ("--until", max(event["time"] for event in REST)) if "lateness" in release.config else ()
    return sample["records"], run([], *state), run(REST, *state, *end), run(FOLDED + REST)


def test_a_state_file_opens_with_its_counts_and_verdicts(on_files):
    before, opened, *_ = on_files
    assert {update["status"] for update in latest(before).values()} == {"rejected", "undecided"}
    kept = (*COUNTS, "change_began")
    assert figures(opened, kept) == pytest.approx(figures(before, kept))
    for key, update in latest(opened).items():
        old = latest(before)[key]
        assert update.get("trustworthy", True) <= old.get("trustworthy", True)
        if old["lower"] is not None:  # a method may be corrected, but its evidence must not be lost
            assert update["upper"] - update["lower"] <= 1.2 * (old["upper"] - old["lower"])


def test_a_state_file_goes_on_as_if_never_stopped(on_files):
    before, _, after, unbroken = on_files
    assert figures(after, COUNTS) == pytest.approx(figures(unbroken, COUNTS))
    ids = [record["id"] for record in before + after if "id" in record]
    assert sorted(ids) == sorted(record["id"] for record in unbroken if "id" in record)


def test_each_key_goes_on_with_the_evidence_that_it_has(on_files, release):
    old, resumed = latest(release.sample("files")["unbroken"]), latest(on_files[2])
    assert resumed.keys() == old.keys()
    for key, update in resumed.items():
        assert (update["n"], update.get("open")) == (old[key]["n"], old[key].get("open"))
        if update["lower"] is not None:
            ends = [old[key]["lower"], old[key]["upper"]]
            slack = 0.02 if key[0] in ("randomised", "broken") else 1e-9  # their large stakes are forfeited
            assert [update["lower"], update["upper"]] == pytest.approx(ends, abs=slack * (ends[1] - ends[0]))


@pytest.fixture(scope="module")
def as_a_stream(release):
    """The records of the release's Pipeline, and those of today's when it goes on from there."""
    sample = release.sample("files")["stream"]
    pipeline = Pipeline.from_bytes(tomllib.loads(release.config), sample["state"])
    return sample["records"], pipeline.feed(REST) + pipeline.results()


def test_a_pipeline_goes_on_with_its_open_units_and_the_events_that_wait(as_a_stream, release):
    unbroken = Pipeline(tomllib.loads(release.config))
    unbroken.feed(FOLDED + REST)
    assert figures(as_a_stream[1], COUNTS) == pytest.approx(figures(unbroken.results(), COUNTS))


@pytest.mark.parametrize("host", ["serve", "faust"])
def test_on_kafka_with_unread_batches(host, release, as_a_stream, site):
    (before, after), copy = as_a_stream, release.sample(host)
    topics.restore(site, copy, FOLDED + SHUFFLED + ROUTED)
    assert figures(site.records("updates"), ["n"]) == figures(before, ["n"])
    assert site.raw("state")
    assert "tables" not in release.jobs or site.raw("tables")
    for role, firsts in copy["unread_from"].items():
        partitions = zip(copy["topics"][role]["partitions"], firsts, strict=True)
        assert any(offset >= first for (records, _, _), first in partitions for offset, _, _ in records)

    site.produce(LATER)
    worker, wanted = Worker(host, site, release.config), figures(after, ["n", "open"])
    until(lambda: worker.check() or figures(site.records("updates"), ["n", "open"]) == wanted)
    if host == "serve":
        check_metrics(Manual(release.commit), worker)
    worker.stop()
    assert figures(site.records("updates")) == pytest.approx(figures(after))
    found = site.records("rejections")
    distinct = {record["id"]: record for record in found}
    assert host == "faust" or len(distinct) == len(found)  # Faust may repeat one
    assert decisions(distinct.values()) == decisions(before + after)


def test_an_upgrade_may_add_a_field_at_once(site):
    """The unread batches of the release lack it, and name no columns."""
    release = RELEASES[-1]
    topics.restore(site, release.sample("serve"), FOLDED + SHUFFLED + ROUTED)
    site.produce(LATER)
    wider = re.sub(r"(?m)^fields\.", 'fields.added = { take = "count" }\nfields.', release.config, count=1)
    assert wider != release.config
    unbroken = Pipeline.from_bytes(tomllib.loads(release.config), release.sample("files")["stream"]["state"])
    wanted = figures(unbroken.feed(REST) + unbroken.results(), COUNTS)
    worker = site.start(wider)
    until(lambda: worker.check() or figures(site.records("updates"), COUNTS) == pytest.approx(wanted))


def check_metrics(manual, worker):
    """The metrics and probes of the release's manual. They are checked here since this worker has data."""
    for path in ("/healthz", "/readyz"):
        until(lambda path=path: worker.get(path)[0] == 200)
    text = worker.get("/metrics")[1]
    families = {family.name: family.samples for family in text_string_to_metric_families(text)}
    shown = {name for name in names(manual.prose("metrics")) if name.startswith("stopwise_")}
    assert len(shown) > 15
    assert shown - set(re.findall(r"^# TYPE (\w+)", text, re.MULTILINE)) == set()
    for row in manual.rows("Labels", "metrics"):
        for name in names(row["Metric"]):
            for sample in families[name.removesuffix("_total")]:
                assert set(names(row["Labels"])) <= sample.labels.keys(), name
