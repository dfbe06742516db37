"""How far lost events and clipping can move an estimate, and when that could have made a verdict.

A `share` is the part of the observations that is lost, and `way` is up (1) or down (-1). The `gap` is the
distance from an estimate to its limit, and `closed` is how much of it a move takes away.
"""

import math

# Of an interval's radius. A bias this small adds little to the chance of a false verdict.
NEGLIGIBLE = 0.05


def worst_mean(level: float, share: float, way: int, least: float, greatest: float) -> float:
    return share * ((greatest if way > 0 else least) - level)


def worst_ratio(
    level: float, share: float, way: int, least: float, greatest: float, usual: float, largest: float
) -> float:
    """`least` and `greatest` are numerators. `usual` is the mean denominator, and `largest` the greatest."""
    return share * (greatest if way > 0 else least - max(level * largest, 0.0)) / usual


def worst_rank(quantile: float, share: float, way: int) -> float:
    """Where the quantile falls among the counted values, or NaN if it could lie beyond them all."""
    rank = (quantile - share * (way < 0)) / (1 - share) if share < 1 else math.nan
    return rank if 0 < rank < 1 else math.nan


def worst_variance(level: float, share: float, way: int, furthest: float) -> float:
    """`furthest` is the greatest distance of a value from the mean."""
    return worst_mean(level, share, way, 0.0, max(furthest * furthest, level))


def worst_coefficient(share: float, way: int, n: int, standard_error: float) -> float:
    """A row pulls on a coefficient by its residual times its feature.

    Both are taken to be as extreme as the furthest of `n` Gaussian values, the root of 2 log n deviations.
    """
    return way * share * 2 * math.log(max(n, 2)) * standard_error * math.sqrt(n)


def unclipped_ratio(level: float, denominators: float, cut_value: float, cut_denominator: float) -> float:
    """The move of a ratio whose clipped `denominators` sum to this, if the amounts cut off are put back."""
    whole = denominators + cut_denominator
    return (cut_value - level * cut_denominator) / whole if whole else 0.0


def closes_half(closed: float, gap: float) -> bool:
    return bool(closed > 0 and closed >= gap / 2)


def loses_support(closed: float, gap: float, radius: float) -> bool:
    """Whether the interval, once moved, no longer excludes the limit.

    A decision comes when the interval only just excludes it. So a known bias of far less than half the gap
    would already make false decisions several times as likely.
    """
    return bool(closed > max(gap - radius, 0.0) + NEGLIGIBLE * radius)
