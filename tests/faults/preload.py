"""Imported once by the process that workers are forked from, which spares each of them seconds of loading."""

import gc
import importlib

from stopwise.pipeline.broker.kafka_python.record_batch import parse_batches
from stopwise.pipeline.config.load import parse_config
from stopwise.pipeline.hosts.distributed.compiling import compile_transport
from stopwise.pipeline.stages.compiling import compile_stages
from stopwise.pipeline.stages.monitor_keys import compile_fold
from tests.faults import timed_verifier, verifier

gc.disable()
for module in (
    "faust.cli.faust",
    "faust.tables.manager",
    "faust.tables.table",
    "faust.transport.drivers.aiokafka",
    "faust.web.drivers.aiohttp",
    "pytest",  # a forked process imports its parent's main script
    "stopwise.pipeline.cli.serve",
    "stopwise.pipeline.views.terminal.text",
    "stopwise.pipeline.faust",
    "tests.faults.launcher",
    "tests.faults.sabotage",
):
    importlib.import_module(module)

compile_transport()
parse_batches([], [])
for config in map(parse_config, (verifier.MONITORS, timed_verifier.MONITORS)):
    compile_stages(config)
    for monitor in config.monitors:
        compile_fold(monitor)
gc.freeze()  # a collection in a forked worker would copy every page that it looks at
gc.enable()
