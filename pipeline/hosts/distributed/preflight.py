"""All for which a worker refuses a configuration. `stopwise check --against kafka` runs the same checks."""

from stopwise.pipeline.broker import Cluster, Sizes, topics
from stopwise.pipeline.clock import Clock
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.formats.decoder import Decoder
from stopwise.pipeline.hosts.distributed.changes.plan import at_start
from stopwise.pipeline.hosts.distributed.meta import Meta
from stopwise.pipeline.hosts.distributed.sizes import require_room


def require_runnable(config: Config) -> None:
    """What can be told without a broker."""
    config.require_windows("`stopwise serve`")
    Decoder(config)  # fails if it lacks a library or a secret
    require_room(config.folded)


def require_compatible(config: Config, cluster: Cluster, meta: Meta, clock: Clock) -> Sizes:
    """With the group's topics and what they hold, as far as they exist. Nothing is written."""
    if cluster.describe(meta.topic):
        meta.refresh()
    meta.require_host()
    if meta.in_use():
        meta.check_layout()
    at_start(config, meta, clock)
    sizes = topics.check_topics(cluster, config.kafka)
    require_room(config.folded, config.kafka.topic("state"), sizes.state)
    return sizes
