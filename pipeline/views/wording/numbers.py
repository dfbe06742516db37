"""Numbers with no more digits than they deserve."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import Literal

Unit = Literal["plain", "share", "points", "lift"]

POINTS = "\N{NO-BREAK SPACE}pp"
_SUFFIXES = {"plain": "", "share": "%", "points": POINTS, "lift": "%"}
UNKNOWN = "\N{EN DASH}"
_MOST_EXTRA_PLACES = 4
_NOISE = 1e-10  # of an interval's width: so small a distance is left over from rounding


def number(
    value: float | None, unit: Unit, places: int | None = None, rounding: str = ROUND_HALF_EVEN
) -> str:
    """With no `places`, up to ten digits and no trailing zeros, as suits a limit."""
    if value is None or not math.isfinite(value):
        return UNKNOWN
    scaled = Decimal(f"{value:.15g}").scaleb(0 if unit == "plain" else 2)
    tiny = scaled.adjusted() < -7 and (places is None or places > 7)  # and not merely beside larger numbers
    if scaled and (tiny or scaled.adjusted() >= 15):
        text = f"{Context(3, rounding).normalize(scaled):e}"
    elif places is None:
        text = f"{Context(10).normalize(scaled) + 0:,f}"
    else:
        text = f"{rounded(scaled, places, rounding):,f}"
    sign = "+" if unit in ("points", "lift") and scaled > 0 else ""
    return sign + text.replace("-", "\N{MINUS SIGN}") + _SUFFIXES[unit]


def rounded(value: Decimal, places: int, rounding: str) -> Decimal:
    return value.quantize(Decimal(1).scaleb(-places), rounding) + 0  # adding turns -0 into 0


def three_figures(
    estimate: float | None,
    lower: float | None,
    upper: float | None,
    unit: Unit,
    limits: tuple[float | None, ...] = (),
) -> tuple[str, str, str]:
    """Ends are rounded outwards, with enough digits to show which side of a limit they are on."""
    scale = 1 if unit == "plain" else 100
    width = upper - lower if lower is not None and upper is not None else 0
    size = width or max(abs(value or 0) for value in (estimate, lower, upper)) / 10
    places = 1 - math.floor(math.log10(size * scale)) if 1e-300 < size < 1e300 else 0
    places = min(max(places, 0), 12)
    noise = _NOISE * size * scale if math.isfinite(size) else 0.0
    for limit in (limit for limit in limits if limit is not None):
        gap = max(-1 if lower is None else lower - limit, -1 if upper is None else limit - upper) * scale
        while places < 12 and noise < gap < 10.0**-places:
            places += 1
    return (
        number(estimate, unit, _places_to_show(abs(estimate or 0) * scale, places)),
        number(lower, unit, places, ROUND_FLOOR),
        number(upper, unit, places, ROUND_CEILING),
    )


def _places_to_show(size: float, places: int) -> int:
    """An estimate keeps its first digit beside a wide interval, unless it is next to nothing."""
    first = -math.floor(math.log10(size)) if 0 < size < math.inf else places
    return first if places < first <= places + _MOST_EXTRA_PLACES else places


def confidence(alpha: float) -> str:
    places = 2 - math.floor(math.log10(alpha * 100)) if 0 < alpha < 1 else 0
    level = rounded(100 - Decimal(repr(alpha)) * 100, min(places, 12), ROUND_FLOOR)
    return f"{level.normalize():f}%"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(names: Sequence[str], most: int = 8) -> str:
    """Such as "a, b and c", or "a, b and 5 more"."""
    *first, last = [*names[:most], f"{len(names) - most:,} more"] if len(names) > most else names or [""]
    return f"{', '.join(first)} and {last}" if first else last


def moment(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def minute(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def length(seconds: float) -> str:
    """A configured duration, exactly."""
    for size, name in ((31_536_000, "year"), (86_400, "day"), (3600, "hour"), (60, "minute"), (1, "second")):
        if seconds % size == 0:
            return count(int(seconds // size), name)
    return f"{seconds:g} seconds"


def duration(seconds: float) -> str:
    for size, name in ((86_400, "day"), (3600, "hour"), (60, "minute")):
        if seconds >= 2 * size:
            return count(round(seconds / size), name)
    return count(round(seconds), "second")
