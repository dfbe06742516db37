"""Each function takes one protection out of the worker that calls it. The suite must then fail."""

import sys

from stopwise.pipeline.broker import Unavailable, confluent
from stopwise.pipeline.broker.kafka_python import client as kafka_python


def offsets_outside_the_transaction():
    no_high_water_marks()  # or those would make up for it
    commit = confluent._Writer.commit

    def in_two(writer, offsets, assignment):
        commit(writer, {}, None)
        writer.begin()
        commit(writer, offsets, assignment)

    confluent._Writer.commit = in_two


def no_fencing():
    """Brokers take offsets that name no member of the group from anybody.

    Fold keeps its fence, or a worker might find its state damaged and stop before the verifier looks.
    """
    no_high_water_marks()
    commit = kafka_python._Writer.commit

    def nameless(writer, offsets, assignment):
        fence = assignment.group_metadata
        if not fence.group_id.endswith(".fold"):
            fence = fence._replace(generation_id=-1, member_id="")
        commit(writer, offsets, type(assignment)(assignment.partitions, fence))

    kafka_python._Writer.commit = nameless


def read_uncommitted():
    consumer = confluent.Consumer
    confluent.Consumer = lambda options: consumer(options | {"isolation.level": "read_uncommitted"})


def no_high_water_marks():
    from stopwise.pipeline.hosts.distributed.shuffle.high_water import HighWater

    HighWater.drop_repeats = lambda _, record: record.batch


def failed_sends_ignored():
    from stopwise.pipeline.hosts.faust.outbox import OrderedOutbox

    commit = OrderedOutbox.commit

    def careless(outbox, writer, assignment):
        try:
            commit(outbox, writer, assignment)
        except Unavailable as error:
            print(f"ignoring what fold starts over for: {error}", file=sys.stderr, flush=True)
            writer._errors.clear()

    OrderedOutbox.commit = careless
