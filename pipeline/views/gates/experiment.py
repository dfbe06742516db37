"""Whether an experiment lets a rollout go on."""

from typing import NamedTuple

from stopwise.operators.core import suggest
from stopwise.pipeline.views.board.board import Board
from stopwise.pipeline.views.board.experiments import Written
from stopwise.pipeline.views.gates.request import InvalidRequest
from stopwise.pipeline.views.verdicts.experiment import HARMFUL, overall
from stopwise.pipeline.views.verdicts.release import Verdict
from stopwise.pipeline.views.wording.numbers import duration, listed

EXPERIMENT_MAX_AGE = "1h"  # it runs for weeks, and may well have no user for some minutes


class Asked(NamedTuple):
    experiment: str
    arm: str | None
    max_age: float


class Ruling(NamedTuple):
    verdict: Verdict
    reason: str
    arm: str | None = None  # to promote, or to roll back
    final: bool = False  # whether waiting is in vain


def rule(board: Board, asked: Asked, now: float) -> Ruling:
    """Any harmful arm rolls back, however old the result. Otherwise a fresh arm to ship promotes."""
    written = board.experiments.written(asked.experiment)
    if not written:
        return Ruling("continue", _unknown(board, asked.experiment))
    wanted = list(dict.fromkeys(arm for each in written for arm in each.card.declared))
    if asked.arm is not None:
        if asked.arm not in wanted:
            raise InvalidRequest(
                f"experiment {asked.experiment!r} compares no arm {asked.arm[:200]!r} with its control; "
                f"{suggest(asked.arm[:200], wanted)}"
            )
        wanted = [asked.arm]
    own = {each.card.arm: each for each in written if each.card.arm in wanted}
    cards = [each.card for each in own.values()]
    winner = overall(cards).winner if cards else None
    harmful = [card for card in cards if card.verdict in HARMFUL]
    if winner or any(card.share for card in cards):  # an arm that has been turned off holds no other back
        harmful = [card for card in harmful if card.share]
    if harmful:
        reason = " ".join(f"{card.arm}: {card.reason}" for card in harmful)
        reason += f" To roll out {winner} alone, name that arm." if winner else ""
        return Ruling("rollback", reason, harmful[0].arm)
    if missing := [arm for arm in wanted if arm not in own]:
        return Ruling("continue", f"There is no result for {listed(missing)} yet.")
    if old := _stale(board, [own[winner]] if winner else list(own.values()), now, asked.max_age):
        return Ruling("continue", old)
    if winner:
        return Ruling("promote", f"{winner}: {own[winner].card.reason}", winner)
    reason = " ".join(f"{card.arm}: {card.reason}" for card in cards)
    if cards[0].ended:
        return Ruling("continue", f"It has ended with no arm to ship. {reason}", final=True)
    return Ruling("continue", reason)


def _unknown(board: Board, name: str) -> str:
    if any(each.experiment == name for each in board.experiments.unlisted):
        return "The log has this experiment, but the workers' configuration does not."
    names = board.experiments.names
    return "There is no result of this experiment yet" + (f"; {suggest(name, names)}" if names else ".")


def stale(board: Board, name: str, now: float, max_age: float) -> str | None:
    """Why a gate would not promote on this experiment for its age."""
    return _stale(board, board.experiments.written(name), now, max_age)


def _stale(board: Board, written: list[Written], now: float, max_age: float) -> str | None:
    """A card that has ended never changes, so it is never stale."""
    running = [each for each in written if not each.card.ended and each.card.time]
    if not running:
        return None
    if delayed := board.delays.stale(None):
        return f"The data is stale. {delayed}"
    times = {}
    for card, _, at in running:
        times["event"] = min(card.time.timestamp() if card.time else now, at or now)
        for arm, counts in card.arms.items():
            if counts.exposed_at:
                times[f"exposure of {arm}"] = counts.exposed_at.timestamp()
    oldest = min(times, key=times.__getitem__)
    if now - times[oldest] <= max_age + board.delays.lateness(None):
        return None
    return f"The data is stale: the latest {oldest} is {duration(now - times[oldest])} old."
