"""Events that lack their value more often in one arm, in words."""

from collections.abc import Sequence

import msgspec

from stopwise.pipeline.views.wording.numbers import listed


class Blanks(msgspec.Struct, gc=False):
    field: str
    value: str
    arm: str
    lost: int


def blanks_seen(blanks: Sequence[Blanks]) -> str:
    sentences = (
        f"The events that feed `{each.field}` lack `{each.value}` more often in {each.arm}."
        for each in blanks
    )
    return " ".join(dict.fromkeys(sentences))


def blanks_advice(blanks: Sequence[Blanks]) -> str:
    tests = listed(list(dict.fromkeys(f"`{each.value} != null`" for each in blanks)))
    return (
        "Probably that arm's tracking drops or renames the value. If it is rightly absent, add "
        f"{tests} to the field's `where`."
    )
