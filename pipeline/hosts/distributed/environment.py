"""All of the world that a worker or a command touches, so that a simulation can stand in for it."""

from collections.abc import Callable
from dataclasses import dataclass

from stopwise.pipeline.broker import Client, Cluster, connect
from stopwise.pipeline.clock import SYSTEM_CLOCK, Clock
from stopwise.pipeline.config.kafka import KafkaSettings


@dataclass(frozen=True)
class Environment:
    clock: Clock = SYSTEM_CLOCK
    client: Callable[[KafkaSettings], Client] = connect
    cluster: Callable[[KafkaSettings], Cluster] = Cluster


SYSTEM = Environment()
