"""Tables of units and periods in words."""

from collections.abc import Iterable, Mapping

from stopwise.pipeline.config.fields import Condition
from stopwise.pipeline.config.sources import RowField, Source
from stopwise.pipeline.views.wording.monitors import written
from stopwise.pipeline.views.wording.numbers import count, length


def meaning(source: Source) -> str:
    """What one row is, and when the first can come."""
    among = f", among the events where {_all_of(source.where)}" if source.where else ""
    keyed, window = " and ".join(source.key), length((source.window or 0) / 1e6)
    if not source.is_units:
        return (
            f"A period is {window}{f' of one {keyed}' if keyed else ''}{among}. It counts when it ends, so "
            f"the first result comes within {window} of the first event. Empty periods count too, until "
            f"{length((source.forget_after or 0) / 1e6)} after a key's last event."
        )
    needs = " and ".join(filter(None, [*source.key, source.arm]))
    start = f" where {_all_of(source.exposure)}" if source.exposure else f" that has {needs}" if needs else ""
    text = f"A unit is one {' or '.join(source.id)}{f' in one {keyed}' if keyed else ''}{among}. "
    text += f"It opens at its first event{start}{f', which sets its {source.arm}' if source.arm else ''}. "
    if not source.window:
        return f"{text}With no `window`, all units close when the files end: one look at finished data."
    return (
        f"{text}It closes {window} later and counts only then, so the first result comes {window} after "
        "the first unit opens."
    )


def field_meaning(field: RowField) -> str:
    value = "" if field.value is None else written(field.value)
    if field.take in ("any", "count"):
        text = "whether there is any event" if field.take == "any" else "the number of events"
        text += f" with {value}" if value else ""
    elif field.of_condition and field.take == "mean":
        text = f"the share of events with {value}"
    else:
        text = f"the {field.take} of {value}"
    text += f" where {_all_of(field.where)}" if field.where else ""
    if field.after:
        text += f", after the first {length(field.after / 1e6)}"
    if field.within:
        text += f", within {length(field.within / 1e6)} of the exposure"
    if field.following:
        text += f", once there has been one for {field.following}"
    return f"{text}, before the unit opens" if field.before else text


def progress(source: Source, counts: Mapping[str, int]) -> str:
    """How a table stands, from `Gather.counts`."""
    if not source.is_units:
        return f"{count(counts['closed'], 'period')} closed, {counts['open']:,} open"
    crossed = f", {counts['crossed']:,} seen in several arms" if source.arm else ""
    return f"{count(counts['closed'], 'unit')} closed, {counts['open']:,} open{crossed}"


def _all_of(conditions: Iterable[Condition]) -> str:
    return " and ".join(map(written, conditions))
