"""Events that lack their value more often in one arm, in words."""

from collections.abc import Mapping

import msgspec

from stopwise.pipeline.views.wording.numbers import listed


class Blanks(msgspec.Struct, gc=False):
    value: str
    arm: str
    lost: int


def blanks_seen(blanks: Mapping[str, Blanks]) -> str:
    return " ".join(
        f"The events that feed `{field}` lack `{each.value}` more often in {each.arm}."
        for field, each in blanks.items()
    )


def blanks_advice(blanks: Mapping[str, Blanks]) -> str:
    tests = listed(list(dict.fromkeys(f"`{each.value} != null`" for each in blanks.values())))
    return (
        "Probably that arm's tracking drops or renames the value. If it is rightly absent, add "
        f"{tests} to the field's `where`."
    )
