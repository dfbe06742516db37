"""`stopwise check --against kafka`. Nothing is written."""

import msgspec

from stopwise.pipeline.broker import Cluster, Reader, Refused, connect
from stopwise.pipeline.broker.reading import read_between
from stopwise.pipeline.clock import SYSTEM_CLOCK
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.hosts.distributed.meta import Meta
from stopwise.pipeline.hosts.distributed.preflight import require_compatible, require_runnable
from stopwise.pipeline.hosts.effects import Effect, Owner, effects_on


def against_group(config: Config) -> list[Effect]:
    settings, group = config.kafka, f"group {config.kafka.group}"
    require_runnable(config)
    with Cluster(settings) as cluster, connect(settings).reader() as reader:
        meta = Meta(config, cluster, reader)
        effects = [Effect(m.name, "starts afresh", f"{group} is new") for m in config.folded]
        if cluster.describe(meta.topic):
            meta.refresh()
            effects = _on_monitors(config, meta, _held(cluster, reader, settings.topic("state")))
        if (host := meta.facts.get(("host",), meta.host)) != meta.host:
            meta.host = host  # the configuration does not say which host it is for
            effects.append(Effect(group, "keeps", "it is the Faust plugin's, so `serve` would be refused"))
        try:
            require_compatible(config, cluster, meta, SYSTEM_CLOCK)
        except Refused as error:
            if not any(each.verdict == "refused" and each.detail in str(error) for each in effects):
                effects.append(Effect(group, "refused", str(error)))
        return effects or [Effect(group, "keeps", "there are no monitors")]


def _on_monitors(config: Config, meta: Meta, held: dict[Owner, int | None]) -> list[Effect]:
    in_use = meta.in_use()
    for key in meta.facts if in_use else ():  # a revision with no key yet binds its settings too
        if key[0] == "monitor":
            held.setdefault(key[1:], 0)
    return list(effects_on(config, held, meta.changes if in_use else lambda _: "", "is kept for a week"))


def _held(cluster: Cluster, reader: Reader, topic: str) -> dict[Owner, int | None]:
    """How many keys each revision has stored, or None in the plugin's snapshots, which do not say."""
    live, partitions = set[bytes](), cluster.partitions(topic)
    for messages in read_between(reader, cluster.starts(partitions), cluster.ends(partitions)):
        for key, value in zip(messages.keys(), messages.values, strict=True):
            if key and key.startswith(b"["):
                (live.discard if value is None else live.add)(key)
    held: dict[Owner, int | None] = {}
    for key in live:
        try:
            match msgspec.json.decode(key):
                case [str(name), int(revision), str()]:
                    held[name, revision] = (held.get((name, revision)) or 0) + 1
                case [int(), *_, str(name), int(revision)] if name:
                    held[name, revision] = None
        except msgspec.DecodeError:
            raise Refused(f"{topic} holds a key that is not ours: {key!r:.80}") from None
    return held
