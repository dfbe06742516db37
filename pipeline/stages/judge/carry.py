"""Carrying an experiment's state over to another definition."""

import msgspec
import numpy as np

from stopwise.operators import StateError
from stopwise.operators.core import Floats
from stopwise.pipeline.clock import NEVER
from stopwise.pipeline.stages.judge import changes
from stopwise.pipeline.stages.judge import layout as at
from stopwise.pipeline.stages.judge.definition import Definition
from stopwise.pipeline.stages.judge.levels import levels
from stopwise.pipeline.stages.judge.state import State
from stopwise.pipeline.stages.judge.stored import FORMAT


def carried(old: State, definition: Definition, strict: bool) -> State:
    """If `strict`, a change that cannot be accepted raises StateError.

    Otherwise it is known to have been acceptable a moment ago. A calendar that has fallen behind the events
    is then taken as it is, and the test of the split tells if that matters.
    """
    if not definition.listed:
        return _copied(old, definition) if not old.definition.listed else _retired(old, definition)
    if not old.definition.listed:
        return _listed(old, definition)
    empty = old.time == NEVER and not any(
        old.users(each)[:, at.ENTERED].any() for each in old.definition.tables
    )
    if empty or changes.starts_afresh(old.definition, definition, old.time):
        return _afresh(old, definition)
    calendar = list(changes.calendar_problems(old.definition, definition, old.time))
    meaning = list(changes.meaning_problems(old.definition, definition))
    if strict and (calendar or meaning):
        raise StateError("\n".join(changes.worded(old.name, calendar + meaning)))
    return (
        _afresh(old, definition) if meaning or not _keeps_arms(old, definition) else _copied(old, definition)
    )


def retired_state(state: State) -> State | None:
    """What an unlisted experiment had counted while it was listed."""
    return State.restored(state.name, FORMAT.load(state.notes.retired)) if state.notes.retired else None


def _keeps_arms(old: State, definition: Definition) -> bool:
    """An arm of a future phase may be dropped, but not one that has had users."""
    dropped = [i for i, arm in enumerate(old.definition.arms) if arm not in definition.arms]
    return not any(old.users(table)[dropped, at.ENTERED].any() for table in old.definition.tables)


def _retired(old: State, definition: Definition) -> State:
    """An experiment that has left the file may come back, so nothing of it is dropped."""
    state = State(old.name, definition)
    state.notes.retired = old.dump()
    return state


def _listed(old: State, definition: Definition) -> State:
    earlier = retired_state(old)
    state = State(old.name, definition) if earlier is None else carried(earlier, definition, strict=False)
    for table in set(definition.tables) & set(old.definition.tables):
        for name, counts in old.strangers(table).items():
            if name in definition.arms:
                state.users(table)[definition.arms.index(name), at.WAITING] += counts[at.STILL_OPEN]
    return state


def _afresh(old: State, definition: Definition) -> State:
    """Its open units are still to close, and count when they do."""
    state = State(old.name, definition)
    for table in set(definition.tables) & set(old.definition.tables):
        for name, users in zip(old.definition.arms, old.users(table), strict=True):
            if name in definition.arms:
                waiting = users[at.ENTERED] - users[at.CLOSED] + users[at.WAITING]
                state.users(table)[definition.arms.index(name), at.WAITING] = waiting
    # A verdict's id has its serial, and must not come again.
    for arm in state.notes.standings.keys() & old.notes.standings.keys():
        state.notes.standings[arm].serial = old.notes.standings[arm].serial
    return state


def _copied(old: State, definition: Definition) -> State:
    state = State(old.name, definition)
    places = [old.definition.arms.index(arm) for arm in definition.arms if arm in old.definition.arms]
    treated = [place - 1 for place in places[1:]]
    flawed = [*range(at.FIRST_ARM), *(at.FIRST_ARM + place for place in places)]
    # The axis of each kind of region that runs over the arms, and which of the old ones are kept.
    by_arm = {"standing": (0, places), "users": (0, places), "flaws": (1, flawed)}
    by_arm |= {"cells": (1, treated), "tests": (0, treated), "blanks": (1, places)}
    for name, region in old.layout.regions.items():
        if region.start >= len(old.layout.plan) and name in state.layout.regions:
            numbers, kind = old.region(name), name if isinstance(name, str) else name[0]
            if kind in by_arm:
                numbers = numbers.take(np.array(by_arm[kind][1], np.int64), axis=by_arm[kind][0])
            _copy(numbers, state.region(name))
    _copy_segments(old, state, treated)
    for table in definition.tables:
        for name in old.notes.strangers.get(table.identity, ()):
            state.add_stranger(table.identity, name)
    standings = {arm: old.notes.standings.get(arm, new) for arm, new in state.notes.standings.items()}
    own = {"standings": standings, "segments": state.notes.segments, "strangers": state.notes.strangers}
    state.notes = msgspec.structs.replace(old.notes, **own)
    _share_alpha(old, state, len(treated))
    return state


def _copy(old: Floats, new: Floats) -> None:
    common = tuple(slice(min(sizes)) for sizes in zip(old.shape, new.shape, strict=True))
    new[common] = old[common]


def _copy_segments(old: State, state: State, treated: list[int]) -> None:
    for number, segment in enumerate(old.notes.segments):
        if segment[0] in state.definition.segments:
            if segment not in state.notes.segments:
                state.add_segment(*segment)
            part = state.segment(state.notes.segments.index(segment))
            for name in old.layout.segment.keys() & state.layout.segment.keys():
                _copy(
                    old.layout.segment[name].of(old.segment(number))[treated],
                    state.layout.segment[name].of(part),
                )


def _share_alpha(old: State, state: State, kept: int) -> None:
    """Tests that have begun keep their alphas, and new ones draw on the reserve.

    `kept` counts the arms, besides the control, that were there before.
    """
    definition, known = state.definition, {metric.name for metric in old.definition.metrics}
    begun = any(old.progress(table)[at.READ : at.NEXT_LOOK].any() for table in old.definition.tables)
    added = {
        metric: slice(kept if begun and metric.name in known else 0, None) for metric in definition.deciding
    }
    if begun and any(len(state.tests(metric)[arms]) for metric, arms in added.items()):
        state.notes.additions += 1
    for metric, arms in added.items():
        state.tests(metric)[arms, : at.FINDINGS] = levels(definition, metric, state.notes.additions)
