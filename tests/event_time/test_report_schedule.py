"""A router that rests gives the same watermarks as one that reports twice a second."""

import numpy as np
import pytest

from stopwise.pipeline.broker import Partition
from stopwise.pipeline.broker.client import PartitionedMessages, PartitionRecords
from stopwise.pipeline.clock import Clock
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.hosts.distributed.route.ends import Lookup
from stopwise.pipeline.hosts.distributed.route.progress import ProgressTracker
from stopwise.pipeline.stages.watermark import Watermark

PARTITIONS = [Partition("t", 0), Partition("t", 1)]
RAW = '[monitors.raw]\nkind = "mean"\nvalue = "x"\nbounds = [0, 1]\n'
TABLE = """
[periods.p]
every = "5s"
fields.n = { take = "count" }
[monitors.m]
source = "p"
kind = "mean"
value = "n"
bounds = [0, 100]
"""


class Router(Clock):
    def __init__(self, settings, rests):
        self.config, self._rests = parse_config(f'[input]\ntime = "ts"\n{settings}'), rests
        self.seconds, self.reports, self.watermark = 1_700_000_000.0, 0, Watermark()
        self._tracker, self._ends = ProgressTracker(self.config, [], self), dict.fromkeys(PARTITIONS, 0)

    def time(self):
        return self.seconds

    monotonic = time

    def run(self, seconds, speaking=()):
        """What the watermark says after each step."""
        seen = []
        for _ in range(2 * seconds):
            self.seconds += 0.5
            for where in speaking:
                times = self.now() - np.arange(10)[::-1] * 50_000
                messages = PartitionedMessages([(where, PartitionRecords(times, times, [], [], []))])
                self._tracker.note(messages, np.arange(10), times)
                self._ends = self._ends | {where: self._ends[where] + 10}
            if self._tracker.due(self._ends) or speaking or not self._rests:
                self.watermark.update(self._tracker.report(self._ends, Lookup(self.now(), self._ends)))
                self.reports += 1
            tables = [(self.watermark.progress(s), self.watermark.awaited(s)) for s in self.config.sources]
            seen.append((tables, self.watermark.quiet and not tables))
        return seen


@pytest.mark.parametrize(
    ("settings", "most_reports"),
    [
        (TABLE, 75),
        (f'max_wait = "5m"\n{TABLE}', 75),
        (f"max_wait = 0\n{TABLE}", 1200),
        (RAW, 50),
        (f'lateness = "1m"\n{RAW}', 150),
    ],
)
def test_a_still_input_needs_few_reports(settings, most_reports):
    resting, restless = routers = Router(settings, rests=True), Router(settings, rests=False)
    for seconds, speaking in ((60, PARTITIONS), (20, PARTITIONS[:1]), (600, ()), (30, PARTITIONS[1:])):
        before = resting.reports
        assert resting.run(seconds, speaking) == restless.run(seconds, speaking)
        assert speaking or resting.reports - before <= most_reports
    assert len({(router.watermark.time, router.watermark.elapsed) for router in routers}) == 1


def test_the_clock_of_raw_events_runs_on_but_not_through_an_outage():
    router = Router(RAW, rests=True)
    router.run(10, PARTITIONS)
    router.run(600)
    assert 5 <= router.seconds - router.watermark.time / 1e6 <= 36
    router.seconds += 3600
    router.run(60)
    assert router.seconds - router.watermark.time / 1e6 > 3600
