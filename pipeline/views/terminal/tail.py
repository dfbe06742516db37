"""Reading the output topics, for people."""

import logging
import time
from collections.abc import Iterator, Sequence

import msgspec

from stopwise.pipeline.broker import Cluster, Partition, Refused, connect
from stopwise.pipeline.broker.reading import read_between
from stopwise.pipeline.config.kafka import KafkaSettings
from stopwise.pipeline.stages.records import Record
from stopwise.pipeline.views.board.delays import read_notice
from stopwise.pipeline.views.terminal.text import ascii_signs, safe
from stopwise.pipeline.views.verdicts.experiment import arm_label
from stopwise.pipeline.views.verdicts.rows import metric_rows
from stopwise.pipeline.views.verdicts.scorecard import Scorecard, Unlisted, read_experiment_record
from stopwise.pipeline.views.verdicts.unlisted import seen
from stopwise.pipeline.views.wording.numbers import UNKNOWN, moment, three_figures
from stopwise.pipeline.views.wording.question import Result, decode_result
from stopwise.pipeline.views.wording.results import latest_change, span
from stopwise.pipeline.views.wording.warnings import title

log = logging.getLogger("stopwise")


def follow_output(
    settings: KafkaSettings, roles: Sequence[str], *, follow: bool, history: bool
) -> Iterator[list[bytes]]:
    with Cluster(settings) as cluster, connect(settings).reader() as reader:
        topics = [settings.topic(role) for role in dict.fromkeys(roles)]
        if missing := [topic for topic in topics if not cluster.describe(topic)]:
            problem = f"there is no topic {missing[0]} yet; `stopwise serve` creates it"
            if not follow:
                raise Refused(problem)
            log.info("%s. Waiting", problem)
            while not all(map(cluster.describe, topics)):
                time.sleep(1)
        positions: dict[Partition, int] = {}
        # Updates last: they say how things stand, so they belong at the bottom of the screen.
        for topic in sorted(topics, key=settings.topic("updates").__eq__):
            partitions = cluster.partitions(topic)
            ends = cluster.ends(partitions)
            starts = cluster.starts(partitions) if history else ends
            positions |= ends
            latest: dict[bytes | None, bytes | None] = {}
            for messages in read_between(reader, starts, ends):
                positions |= {p: max(at, ends[p]) for p, at in messages.next_offsets().items()}
                if topic == settings.topic("updates"):
                    latest.update(zip(messages.keys(), messages.values, strict=True))
                else:
                    yield list(filter(None, messages.values))
            yield sorted(filter(None, latest.values()))
        reader.assign(positions)
        while follow:
            yield list(filter(None, reader.read(10_000, 0.2).values))


def describe(value: bytes) -> str:
    """One record on one line, with nothing in it that a terminal would obey."""
    if notice := read_notice(value):
        return safe(f"{notice.type.upper():11}  {notice}")
    if card := read_experiment_record(value):
        return safe(ascii_signs(_experiment(card)))
    try:
        record = msgspec.json.decode(value)
        line = _dead_letter(record) if record["type"] == "dead_letter" else _reading(decode_result(value))
    except (msgspec.DecodeError, LookupError, TypeError, ValueError, AttributeError):
        line = f"not a stopwise record: {value!r:.200}"
    return safe(line)


def _experiment(card: Scorecard | Unlisted) -> str:
    if isinstance(card, Unlisted):
        return f"{'unlisted':11}  {card.experiment}  {seen(card)}; the configuration lacks it"
    parts = [f"{card.experiment} {card.arm}", f"users={card.n:,}"]
    if card.type == "verdict":
        parts += [arm_label(card).upper(), *([f"at {moment(card.decided_at)}"] if card.decided_at else [])]
        return "  ".join([f"{'VERDICT':11}", *parts, card.reason])
    parts.append(arm_label(card).lower())
    for row in metric_rows(card):
        if row.role != "watch" and row.users:
            parts.append(
                f"{row.name} {row.lift} ({row.finding if row.interval == UNKNOWN else row.interval})"
            )
    parts += ["ended"] if card.ended else [f"at {moment(card.time)}"] if card.time else []
    return "  ".join([f"{'scorecard':11}", *parts])


def _dead_letter(record: Record) -> str:
    source = record["source"]
    place = f"{source.get('topic')}[{source.get('partition')}] at {source.get('offset')}"
    place = f"row {source.get('row')} of {source['source']}" if "source" in source else place
    monitor = f"{record['monitor']}: " if record["monitor"] else ""
    return f"{'dead letter':11}  {monitor}{record['detail']} ({record['reason']}), from {place}"


def _figure(result: Result) -> str:
    """The one that the limits refer to."""
    if result.baseline is not None:
        return f"{three_figures(result.estimate, None, None, 'lift')[0]} from its baseline"
    if result.relative:
        name, values = "lift ", (result.lift, result.lift_lower, result.lift_upper)
    else:
        name, values = "", (result.estimate, result.lower, result.upper)
    estimate, *ends = three_figures(*values, "lift" if result.relative else "plain")
    bounded = result.trustworthy and values[1:] != (None, None)
    return name + (f"{estimate} ({span(*ends)})" if bounded else estimate)


def _reading(result: Result) -> str:
    names = [result.monitor, *(f"{field}={text}" for field, text in result.key.items())]
    names += [] if result.component is None else [result.component]
    parts = [f"n={result.n:,}", *([] if result.open is None else [f"open={result.open:,}"])]
    parts += [ascii_signs(_figure(result))] if result.estimate is not None else []
    warnings = ", ".join(title(code).lower() for code in result.warnings)
    if not result.trustworthy:
        parts.append(f"DO NOT TRUST: {warnings or 'broken split'}")
    else:
        if result.type == "update":
            parts.append(result.status)
        elif result.type in ("rejection", "cleared"):
            parts.append(f"{result.direction or 'within'} the limit")
        parts += [f"WARNING: {warnings}"] if warnings else []
    parts += ["expired"] if result.expired else []
    parts += [f"at {moment(result.time)}"] if result.time else []
    if result.change_began_at:
        parts.append(f"averaged since the {latest_change(result)} began, {moment(result.change_began_at)}")
    kind = result.type if result.type == "update" else result.type.upper()
    return "  ".join([f"{kind:11}", " ".join(names), *parts])
