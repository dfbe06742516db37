"""Sample bytes of editions and of the records that carry them: the topics of a group after a change.

After one of their versions is raised, `python -m tests.apply.test_stored` adds a file. The old ones stay.
If a layout changes before it has been released, delete the last file first.
"""

import base64
import json
import zlib
from pathlib import Path

import pytest

from stopwise.pipeline.broker import Partition
from tests.apply.group import CRASHED, CRASHES, SHOP, SPENT, TABLE, Group, experiment

FILES = sorted(Path(__file__).parent.glob("topics-*.base64"))
CHANGED = (
    TABLE + CRASHED + SPENT + CRASHES + experiment("checkout", 'watch = ["crashes"]') + experiment("search")
)
HEADS = (b"SWed", b"SWdf", b"SWrc")


def recorded(host):
    """Each topic's partitions, each with its first offset and records. The workers were killed."""

    def script(group):
        group.start(SHOP)
        group.visit(4)
        group.apply(CHANGED)
        group.visit(4)

    (group := Group(host)).play(script)
    topics = {}
    for where, log in group.kafka.logs.items():
        kept = log.records[-1:] if where.topic == "events" else log.between(0, log.stable)
        records = [(each.offset, _text(each.key), _text(each.value)) for each in kept if not each.aborted]
        topics.setdefault(where.topic, []).append((log.start, log.end, records))
    return topics


def _text(data):
    return None if data is None else data.decode("latin-1")


def _bytes(text):
    return None if text is None else text.encode("latin-1")


def read(path):
    return json.loads(zlib.decompress(base64.b64decode(path.read_text())))


def heads(topics):
    values = (
        _bytes(value) for own in topics.values() for *_, records in own for *_, value in records if value
    )
    return {value[:5] for value in values if value.startswith(HEADS)}


def test_the_versions_that_are_written_today_have_samples():
    assert heads(recorded("serve")) == heads(read(FILES[-1])["serve"])
    assert len(heads(read(FILES[-1])["serve"])) == len(HEADS)


@pytest.mark.parametrize("host", ["serve", "faust"])
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_worker_with_the_old_file_goes_on_with_the_stored_change(path, host):
    def script(group):
        for topic, partitions in read(path)[host].items():
            group.kafka.create(topic, len(partitions))
            for number, (start, end, records) in enumerate(partitions):
                log = group.kafka.logs[where := Partition(topic, number)]
                for log.end, key, value in records:
                    group.kafka.append(where, _bytes(key), _bytes(value))
                log.start, log.end = start, end
        group.users, group.now = 8, group.now + 200
        group.clock.sleep(60)
        group.start(SHOP)
        group.visit(4)
        assert group.counts() == {"checkout spent": 12, "checkout crashes": 8, "search spent": 8}

    Group(host).play(script)


if __name__ == "__main__":
    written = zlib.compress(json.dumps({host: recorded(host) for host in ("serve", "faust")}).encode(), 9)
    Path(__file__).with_name(f"topics-{len(FILES) + 1}.base64").write_bytes(base64.encodebytes(written))
