"""Exactly-once within a shard, at every point where a worker could die. No broker: a log is a list."""

import json
import random
import zlib

import numpy as np
import pytest

from stopwise.operators import StateError
from stopwise.pipeline.broker import Partition, Sizes
from stopwise.pipeline.clock import Clock
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.hosts.distributed.fold.shard import Checkpoint, FoldContext
from stopwise.pipeline.hosts.distributed.shuffle import batches as shuffle
from stopwise.pipeline.hosts.kafka.state.changelog import CHECKPOINT as CHECKPOINT_FORMAT
from stopwise.pipeline.hosts.kafka.state.changelog import ChangelogShard
from stopwise.pipeline.hosts.kafka.transactions.outbox import TransactionalOutbox
from stopwise.pipeline.stages.batch import unpack
from tests.kafka.site import ERRORS
from tests.pipeline.driver import routed

CONFIG = parse_config(ERRORS + "max_keys = 12\npopulation = 30")
ORIGINS = [shuffle.Origin("events", 3, 1 << 24)]


class Counting(Clock):
    """Each look at it takes a second, so a sweep's deadline counts keys."""

    looks = 0

    def monotonic(self):
        self.looks += 1
        return self.looks


def batch_of(events, first=0, monitors=CONFIG.monitors):
    (batch,) = routed(monitors, events).batches
    return batch._replace(positions=(batch.positions + first) << 24)


def opened(records, config=CONFIG):
    shard = ChangelogShard(Partition("shuffle", 0), records, FoldContext(Counting()))
    shard.adopt(*config.monitors)
    return shard


def recovered(committed):
    return opened({key: value for topic, value, key, _ in committed if topic.endswith(".state")})


def outcome(batches, chance, crash_rate):
    """What reaches the topics when sweeps advance by random steps and workers die at random."""
    committed, letters, shard, reported_to = [], [], recovered([]), 0
    while shard.checkpoint.offset < len(batches):
        for _ in range(min(chance.randrange(3), len(batches) - shard.position)):
            shard.apply(
                shuffle.Shuffled(shard.position, batches[shard.position], ORIGINS, {"events": "an id"})
            )
            shard.position += 1
        if shard.sweep is None and chance.random() < 0.5:
            shard.begin_sweep(hurry=chance.random() < 0.3)
        outbox = TransactionalOutbox(CONFIG.kafka, Sizes())
        due = shard.emit(outbox, shard.clock.monotonic() + chance.randrange(6), caught_up=True)
        if chance.random() < crash_rate:
            shard = recovered(committed)
            shard.reported_to = reported_to
        else:
            committed += outbox._messages
            reported_to = outbox.offsets.get(shard.where, [reported_to])[0]
            letters += [(each.source["offset"], each.refusal.fault.reason) for each in due]
    decisions = sorted(value for topic, value, _, _ in committed if topic.endswith(".rejections"))
    updates = {}
    for topic, value, key, _ in committed:
        if topic.endswith(".updates"):
            assert json.loads(value)["n"] >= updates.get(key, {"n": 0})["n"]
            updates[key] = json.loads(value)
    return decisions, updates, sorted(letters)


@pytest.mark.parametrize("seed", range(20))
def test_crashes_in_mid_sweep_change_nothing(seed):
    chance = random.Random(seed)
    services = chance.choices(range(15), k=600)
    events = [{"service": service, "failed": chance.random() < service % 3 / 2} for service in services]
    batches = [batch_of(events[first : first + 15], first) for first in range(0, 600, 15)]
    decisions, updates, letters = calm = outcome(batches, chance, crash_rate=0)
    assert len(decisions) >= 6
    assert len({reason for _, reason in letters}) == 2  # no room for the key, and its population is used up
    assert sum(update["n"] for update in updates.values()) + len(letters) == 600
    assert outcome(batches, chance, crash_rate=0.15) == calm
    # A broker has exposed aborted transactions, so some batches are there twice.
    repeated = [
        batch for i in range(0, 40, 4) for batch in batches[i : i + chance.randrange(4)] + batches[i : i + 4]
    ]
    assert outcome(repeated, chance, crash_rate=0.15) == calm


def test_a_large_batch_is_packed_in_pieces_that_keep_every_event_and_its_source():
    table = 'kind = "compare"\nkey = ["k"]\narm = "arm"\ncontrol = "a"\nvalue = "x"\nbounds = [0, 1]'
    monitors = parse_config(f"[monitors.m]\n{table}").monitors
    events = [{"k": i % 7, "arm": f"{i:0200}", "x": "?" if i == 5 else i / 100} for i in range(100)]
    origins = [shuffle.Origin("events", i, 10 * i) for i in range(100)]
    batch = batch_of(events, monitors=monitors)._replace(positions=shuffle.position(np.arange(100), 0))
    found = []
    for data in shuffle.pack(batch, monitors[0].label, origins, 2000):
        assert len(data) <= 2000
        _, piece, note, _ = shuffle.Shuffled.read(0, None, data)
        for row, values, position in zip(piece.rows, piece.values, piece.positions.tolist(), strict=True):
            columns = dict(zip((column.name for column in monitors[0].method.columns), values, strict=True))
            event = row >= 0 and (piece.keys[row], piece.labels[int(columns["arm"])], columns["value"])
            found.append((shuffle.source(note, position), event))
    assert found == [
        ({"topic": "events", "partition": i, "offset": 10 * i}, i != 5 and (str(e["k"]), e["arm"], e["x"]))
        for i, e in enumerate(events)
    ]


def test_positions_keep_offsets_of_any_size():
    first, second = Partition("a", 0), Partition("b", 7)
    offsets = np.array([5, 2**24 - 1, 2**24, 2**50 + 3, 9])
    runs = [(first, 4), (second, 1)]
    messages = type("Messages", (), {"offsets": offsets, "partition_counts": runs, "__len__": lambda _: 5})()
    origins, positions = shuffle.place(messages, np.array([0, 1, 2, 3, 3, 4]))
    found = [tuple(shuffle.source(origins, position).values()) for position in positions.tolist()]
    large = [("a", 0, 2**50 + 3, item) for item in (1, 2)]
    assert found == [("a", 0, 5), ("a", 0, 2**24 - 1), ("a", 0, 2**24), *large, ("b", 7, 9)]


def test_a_timed_batch_of_another_shape_is_refused_before_it_is_held():
    batch = batch_of([{"service": "api", "failed": 1}])
    odd = batch._replace(values=np.zeros((1, 2)), times=np.ones(1, np.int64))
    with pytest.raises(StateError, match="packed under other settings"):
        recovered([]).apply(shuffle.Shuffled(0, odd, ORIGINS, {}))


# Written by the first release. Every later one must read them.
SHUFFLE_RECORD = bytes.fromhex(
    "535762740198a66572726f72730092a3617069a26462c40c000000000100000000000000c418000000000000f03f0000"
    "000000000000000000000000e03f90c4180000000000000000000000010000000000000002000000009194a66576656e"
    "747303ce010000000076ff348f"
)
CHECKPOINT = bytes.fromhex("53576370019204091517d074")
STATE_KEY = b'["errors",0,"api"]'
STATE = zlib.decompress(
    bytes.fromhex(
        "789c0b0e2f2e619cd2ba383bb572e2f2e2d4a2b2cce4d425d99979294b725313f396e5a69664e4a72c4f4a2d29c9cc4b"
        "5f53949a959a5c129f98945f967ada7ee74c1098b5b42c31a73475595a62664e6aca51a6090c10e000a138a0342ef0e1"
        "3f94ae47d5f7c31e427fb1c7af7fa4810fd0f0b800a537d8a38a8f027430a171496e625136abdccf6d3500adfe36b8"
    )
)


def test_the_first_release_s_records_still_load():
    _, batch, origins, _ = shuffle.Shuffled.read(0, None, SHUFFLE_RECORD)
    assert (batch.monitor, batch.keys, batch.rows.tolist()) == ("errors", ["api", "db"], [0, 1, 0])
    assert batch.values.tolist() == [[1], [0], [0.5]]
    assert shuffle.source(origins, int(batch.positions[2])) == {
        "topic": "events",
        "partition": 3,
        "offset": 2**24 + 2,
    }

    shard = opened({b"checkpoint": CHECKPOINT, STATE_KEY: STATE}, parse_config(ERRORS))
    assert shard.checkpoint == Checkpoint(offset=4, serial=9)
    (keys,) = shard.fold.monitors.values()
    for offset, total in [(4, 2), (5, 4)]:  # the stored key holds the record at offset 4 already
        shard.apply(shuffle.Shuffled(offset, batch, origins, {}))
        assert (keys.updates("api")[0]["n"], keys.updates("api")[0]["estimate"]) == (total, 0.75)


@pytest.mark.parametrize(("read", "data"), [(unpack, SHUFFLE_RECORD), (CHECKPOINT_FORMAT.load, CHECKPOINT)])
def test_any_damage_to_a_record_is_noticed(read, data):
    for i in range(len(data)):
        for damaged in (data[:i], data[:i] + bytes([data[i] ^ 0x10]) + data[i + 1 :]):
            with pytest.raises(StateError):
                read(damaged)


def test_among_many_busy_keys_a_slight_change_waits_for_the_tenth_sweep_or_for_a_lull():
    config = parse_config(ERRORS.replace("reject_above = 0.1", ""))
    names, sent = [f"s{i}" for i in range(300)], 0
    shard = ChangelogShard(Partition("shuffle", 0), {}, FoldContext(Clock()))
    shard.adopt(*config.monitors)

    def reported(services, failed=0):
        nonlocal sent
        if events := [{"service": service, "failed": failed} for service in services]:
            shard.apply(
                shuffle.Shuffled(shard.position, batch_of(events, sent, config.monitors), ORIGINS, {})
            )
            shard.position, sent = shard.position + 1, sent + len(events)
        shard.begin_sweep(hurry=False)
        shard.emit(outbox := TransactionalOutbox(config.kafka, Sizes()), float("inf"), caught_up=True)
        updates = [json.loads(value) for topic, value, *_ in outbox._messages if topic.endswith(".updates")]
        return {update["key"]["service"]: update["n"] for update in updates}

    assert reported(names * 60) == dict.fromkeys(names, 60)
    assert reported(names * 60) == dict.fromkeys(names, 120)
    assert reported([*names, "new", *["s1"] * 30]) == {"new": 1, "s1": 151}
    assert [len(reported(names)) for _ in range(8)] == [0] * 6 + [300, 0]
    assert reported(["s2"], failed="unreadable") == {"s2": 129}
    assert reported([]) == dict.fromkeys(set(names) - {"s2"}, 129) | {"s1": 159}
    assert reported(names * 70) == {}  # a flood
    assert len(reported([])) == 300
