"""An experiment that the log has and the configuration lacks."""

import math
from collections.abc import Sequence

from stopwise.pipeline.views.verdicts.scorecard import Unlisted
from stopwise.pipeline.views.wording.numbers import count, listed
from stopwise.pipeline.views.wording.remedies import toml_lines

_USUAL_CONTROLS = ("control", "baseline", "original", "default", "off", "false", "a", "0")
_ROUND = 20  # the greatest sum of weights that looks chosen
_PLAUSIBLE = 3  # standard deviations by which an arm's count may differ from a round weight


def seen(unlisted: Unlisted) -> str:
    sizes = _sizes(unlisted)
    arms = listed([f"{name} ({n:,})" for name, n in sizes.items()])
    return f"{count(sum(sizes.values()), 'user')}, in {arms}" if sizes else count(unlisted.n, "user")


def table_to_paste(unlisted: Unlisted, goals: Sequence[str] = ()) -> list[str]:
    """Its split is a guess, and says so: the real one is what makes the results valid."""
    weights = _weights(_sizes(unlisted))
    table = {"split": weights, "goals": list(goals) or ["METRIC"]}
    heading, split, *rest = toml_lines(["experiments", unlisted.experiment], table)
    notes = ["# Guessed from the log: check the weights, and put the control first."]
    if sum(weights.values()) > max(_ROUND, len(weights)):
        notes.append("# They are not round. If the split has changed, add `phases` or `end`.")
    return [heading, *notes, split, *rest]


def _sizes(unlisted: Unlisted) -> dict[str, int]:
    """The likely control first."""
    places = {name: place for place, name in enumerate(_USUAL_CONTROLS)}
    names = sorted(unlisted.arms, key=lambda name: (places.get(name.lower(), len(places)), name))
    return {name: unlisted.arms[name].n + unlisted.arms[name].open for name in names}


def _weights(sizes: dict[str, int]) -> dict[str, int]:
    """The roundest weights that the counts fit."""
    total = max(sum(sizes.values()), 1)
    for parts in (len(sizes), 3, 4, 5, 10, _ROUND, 100):
        weights = {name: max(round(n * parts / total), 1) for name, n in sizes.items()}
        shares = {name: weight / sum(weights.values()) for name, weight in weights.items()}
        if all(
            (sizes[arm] - p * total) ** 2 <= _PLAUSIBLE**2 * p * (1 - p) * total for arm, p in shares.items()
        ):
            break
    return {name: weight // math.gcd(*weights.values()) for name, weight in weights.items()}
