"""Progress in event time, as records between the batches of a shuffle topic.

An update follows the batches that it covers, so whoever reads the topic again gets the same watermark.
"""

import msgspec

from stopwise.pipeline.config.portfolio import Experiments
from stopwise.pipeline.stages.stored import Format
from stopwise.pipeline.stages.topology import ROUTE
from stopwise.pipeline.stages.watermark import ProgressReport

Owner = tuple[str, int]  # the name and revision of a monitor or source
# A keyed stage reports its shards as the partitions of a topic for each source, and of this one for them all.
ALL_SOURCES = "rows"
ENROLLED_SOURCES = "rows of experiments"  # and of this one for those that experiments read
JUDGE: Owner = Experiments.name, Experiments.revision  # all experiments, as one reader


class WatermarkUpdate(msgspec.Struct):
    report: ProgressReport
    sender: str = ROUTE  # the stage whose progress it is
    sources: dict[Owner, list[Owner]] = {}  # from route: those that run, each with its monitors
    direct: bool = False  # from route: whether it has sent all entries straight to their last stage

    def pack(self) -> bytes:
        return _FORMAT.dump(self)


_FORMAT = Format(b"SWtk\x02", "a watermark update", WatermarkUpdate)


def read_update(data: bytes | None) -> WatermarkUpdate | None:
    """None for a record of another kind."""
    if not data or not _FORMAT.holds(data):
        return None
    update = _FORMAT.load(data)
    counts = update.report.partitions
    if any(not 0 <= each.partition < counts.get(each.topic, 0) < 2**20 for each in update.report.progress):
        raise _FORMAT.corrupt("it names a partition that the input lacks")
    return update
