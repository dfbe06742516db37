"""What a table of units must know of the experiments on it."""

import msgspec

EMBEDDED_ENROLMENT = "$experiments"


class Rule(msgspec.Struct, frozen=True):
    """Which exposures open a unit of one experiment. Times are in microseconds."""

    phases: tuple[tuple[int, tuple[str, ...]], ...]  # when each starts, and the arms that it assigns
    end: int | None
    early_looks: bool  # whether a deciding metric reads this table


class Enrolment(msgspec.Struct, frozen=True):
    """`rules` goes by the value of the table's key. A table without a key has one, for all of its units."""

    rules: dict[str, Rule]
    monitored: bool  # whether monitors read the table too, for which any exposure opens a unit
