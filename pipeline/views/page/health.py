"""Whether the results are current and complete. It stands at the top of every view."""

from collections import Counter
from datetime import UTC, datetime

from stopwise.pipeline.views.gates.judge import lag
from stopwise.pipeline.views.page.parts import Badge, Cell, Notice, View
from stopwise.pipeline.views.page.scene import FRESH, Scene, max_age
from stopwise.pipeline.views.terminal.letters import letter_text
from stopwise.pipeline.views.wording.numbers import count, duration, moment


def health(scene: Scene) -> View:
    trouble = stale(scene)
    if scene.now is None:
        state = Badge("Report", "open")
    else:
        state = Badge(trouble.title, "warning") if trouble else Badge("Live", "good")
    newest = scene.clock if scene.now is None else max((time for time, _ in _ages(scene)), default=0)
    return {
        "state": state,
        "through": f"Data to {moment(datetime.fromtimestamp(newest, UTC))}" if newest else None,
        "notices": list(filter(None, [trouble, _uncounted(scene), _unreadable(scene)])),
    }


def stale(scene: Scene) -> Notice | None:
    """Why no result on the page may be current."""
    board, now = scene.board, scene.now
    if now is None:
        return None
    if behind := lag(board, now):
        return Notice("Not up to date", behind)
    readers = [*board.monitors, *([None] if board.experiments.names else [])]
    if delayed := next(filter(None, map(board.delays.stale, readers)), None):
        return Notice("Stale", delayed, advice="A gate promotes nothing until events come again.")
    newest, allowed = max(_ages(scene), default=(now, 0))
    if now - newest > allowed:
        return Notice(
            "Stale",
            f"The latest event in any result is {duration(now - newest)} old.",
            advice="The workers have stopped or are behind, or no events are coming.",
        )
    return None


def _ages(scene: Scene) -> list[tuple[float, float]]:
    """For each source of results, the time of its latest event and the age that it may reach."""
    board = scene.board
    monitors = [
        (panel.newest, max_age(monitor) + board.delays.lateness(monitor))
        for panel, monitor in zip(board.panels.values(), board.monitors, strict=True)
        if panel.newest
    ]
    cards = (each for name in board.experiments.names for each in board.experiments.written(name))
    times = [min(card.time.timestamp(), at) for card, _, at in cards if card.time and not card.ended]
    return monitors + ([(max(times), FRESH + board.delays.lateness(None))] if times else [])


def _uncounted(scene: Scene) -> Notice | None:
    letters, live = scene.letters, scene.now is not None
    if not letters:
        text = "This dashboard may not read the dead letters, so it cannot say which events were not counted."
        return Notice("Not checked", text, "open")
    if not letters.counts:
        return None
    # Each monitor that refuses an event writes a letter, so an event may have several.
    by_monitor: Counter[str | None] = Counter()
    for (monitor, _), number in letters.counts.items():
        by_monitor[monitor] += number
    events = by_monitor.pop(None, 0) + max(by_monitor.values(), default=0)
    text = f"{'At least ' * (len(by_monitor) > 1)}{count(events, 'event')} {'was' if events == 1 else 'were'}"
    command = "`stopwise tail --only dead-letters`" if live else "`--dead-letters FILE`"
    return Notice(
        "Not counted",
        f"{text} unreadable or refused{' in the last day' * live}.",
        advice=f"Each became a dead letter, which says why. To see them all, use {command}.",
        items=[Cell(heading, letter_text(first) if first else "") for heading, first in letters.causes()],
    )


def _unreadable(scene: Scene) -> Notice | None:
    if not scene.board.unreadable:
        return None
    records = count(scene.board.unreadable, "record")
    return Notice("Skipped", f"{records} in the output topics could not be read as results.", "open")
