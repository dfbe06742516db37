"""Experiments in the summary of a run: what to do, and then the figures behind it."""

import math
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Literal

from stopwise.pipeline.views.terminal.table import Row, lay_out
from stopwise.pipeline.views.terminal.text import ascii_signs, safe, shorten, wrap
from stopwise.pipeline.views.verdicts import unlisted as unlisted_wording
from stopwise.pipeline.views.verdicts.checks import checks, phases, remarks
from stopwise.pipeline.views.verdicts.experiment import Overall, arm_label, by_experiment, days_left, overall
from stopwise.pipeline.views.verdicts.rows import MetricRow, metric_rows
from stopwise.pipeline.views.verdicts.scorecard import Scorecard, Unlisted
from stopwise.pipeline.views.wording.numbers import confidence, count, length, listed, minute

Detail = Literal["brief", "usual", "all"]

_FEW = 3  # experiments that need no overview
_MOST_SEGMENTS = 6  # of a goal, besides those that show an effect where the whole does not
_MOST_UNLISTED = 10
_LONGEST_NAME = 40  # of a metric or a segment
_LONGEST_HEADING = 10


def experiment_parts(cards: Sequence[Scorecard], width: int, in_full: bool = False) -> list[list[str]]:
    """Paragraphs. Unless `in_full`, early looks and segments are shown only where they say something."""
    grouped = by_experiment(cards)
    verdicts = sorted(map(overall, grouped.values()), key=lambda each: each.order)
    detail: Detail = "all" if in_full else "usual" if len(verdicts) <= _FEW else "brief"
    parts = [list(_experiment(each, grouped[each.name], width, detail)) for each in verdicts]
    if len(verdicts) <= _FEW:
        return parts
    return [list(_overview(verdicts, width)), *parts, wrap(_tally(verdicts))]


def _overview(verdicts: list[Overall], width: int) -> Iterator[str]:
    rows = [
        Row(
            shorten(safe(each.name), 70),
            [f"{each.users + each.open:,}", "-" if each.days is None else str(math.ceil(each.days) or 1)],
            status=safe(_in_brief(each)),
        )
        for each in verdicts
    ]
    return lay_out(Row("experiment", ["users", "day"], status="verdict"), rows, width)


def _in_brief(verdict: Overall) -> str:
    text = verdict.label.lower() + (f" {shorten(verdict.winner, 14)}" if verdict.winner else "")
    if verdict.ended:
        return f"{text} (ended)"
    if verdict.harmful and len(verdict.harmful) < len(verdict.arms):
        arms = (
            shorten(verdict.harmful[0], 12) if len(verdict.harmful) == 1 else f"{len(verdict.harmful)} arms"
        )
        return f"{text}; harm in {arms}"
    if verdict.verdict == "continue" and verdict.days_left is not None:
        return f"{text}, {days_left(verdict.days_left)}"
    return text


def _tally(verdicts: list[Overall]) -> str:
    labels = Counter(each.label.lower() for each in verdicts)
    totals = ", ".join(f"{number:,} {label}" for label, number in labels.items())
    return f"{count(len(verdicts), 'experiment')}: {totals}. To see one in full, add --experiment NAME."


def _experiment(verdict: Overall, cards: list[Scorecard], width: int, detail: Detail) -> Iterator[str]:
    yield from wrap(f"{verdict.name}: {verdict.headline}", hang="  ")
    yield from wrap(_size(verdict, cards[0]), "  ")
    for card in cards if verdict.users or verdict.open else ():
        yield ""
        yield from _arm(card, width, detail)
    notes = list(failed_check_lines(cards))
    if not notes and (verdict.users or verdict.open):
        notes.append("  The data passed its checks.")
    if len(splits := phases(cards[0])) > 1:
        notes += [line for at, split in splits for line in wrap(f"From {at}: {split}.", "  ", "  ")]
    notes += [line for remark in remarks(cards) for line in wrap(ascii_signs(remark), "  ", "  ")]
    if detail == "usual" and any(_hides_segments(row) for card in cards for row in metric_rows(card)):
        option = f"--experiment {shlex.quote(verdict.name)}"
        notes += wrap(f"To see every metric by segment, add {option}.", "  ", "  ")
    yield from ["", *notes] if notes else []


def _size(verdict: Overall, card: Scorecard) -> str:
    text = f"{count(verdict.users, 'user')} counted"
    if verdict.days is None and card.phases and (start := card.phases[0].start):
        text += f", from {minute(start)} on"
    if verdict.days is not None:
        text = f"Day {math.ceil(verdict.days) or 1}: {text}"
    if verdict.open and card.window and not card.ended:
        text += f", and {verdict.open:,} still in their first {length(card.window)}"
    return text + (f". It {'ended' if card.ended else 'ends'} on {minute(card.end)}." if card.end else ".")


def _arm(card: Scorecard, width: int, detail: Detail) -> Iterator[str]:
    when = f", since {minute(card.decided_at)}" if card.decided_at else ""
    if card.verdict == "continue" and card.days_left is not None:
        when = f", {days_left(card.days_left)} to go"
    yield from wrap(f"{card.arm}: {arm_label(card).upper()}{when}", "  ", "  ")
    yield from wrap(ascii_signs(card.reason), "    ")
    names = [_heading(card.control, "control"), _heading(card.arm, "this arm")]
    head = Row("metric", [*names, "lift"], f"{confidence(card.alpha)} interval", "finding")
    rows = [row for metric in metric_rows(card) for row in _metric(metric, detail)]
    yield from lay_out(head, rows, width)


def _heading(name: str, otherwise: str) -> str:
    return name if name.isascii() and name.isprintable() and len(name) <= _LONGEST_HEADING else otherwise


def _metric(metric: MetricRow, detail: Detail) -> Iterator[Row]:
    role = metric.role.partition(",")[0]
    yield _row(shorten(safe(metric.name), _LONGEST_NAME) + ("" if role == "watch" else f" ({role})"), metric)
    early = [each for each in metric.early if each.users]
    if detail != "all":  # the longest look stands in until windows close
        harmful = [each for each in early if each.tone == "bad" and metric.tone != "bad"]
        early = harmful[-1:] or ([] if metric.users else early[-1:])
    for each in (*early, *_segments(metric, detail)):
        yield _row(f"  {shorten(safe(each.name), _LONGEST_NAME)}", each)


def _segments(metric: MetricRow, detail: Detail) -> list[MetricRow]:
    segments = [each for each in metric.segments if each.users]
    if detail == "all":
        return segments
    usual = detail == "usual" and metric.role.partition(",")[0] == "goal" and metric.finding != "withheld"
    largest = sorted(segments, key=lambda each: -each.users)[:_MOST_SEGMENTS] if usual else []
    telling = {"good", "bad"}.difference([metric.tone])
    return [each for each in segments if each in largest or each.tone in telling]


def _hides_segments(metric: MetricRow) -> bool:
    return len(_segments(metric, "usual")) < len(_segments(metric, "all"))


def _row(name: str, row: MetricRow) -> Row:
    figures = [ascii_signs(text) for text in (row.control, row.arm, row.lift)]
    return Row(name, figures, ascii_signs(row.interval), row.finding)


def failed_check_lines(cards: list[Scorecard]) -> Iterator[str]:
    for check in (each for each in checks(cards) if not each.passed):
        opening = "DO NOT TRUST" if check.withholds else "WARNING"
        yield from wrap(f"{opening}: {ascii_signs(check.text)}", "  ", "  ")
        yield from wrap(check.advice, "    ")


def unlisted_lines(found: Sequence[Unlisted], goals: Sequence[str]) -> Iterator[str]:
    """`goals` are for the tables to paste."""
    largest = sorted(found, key=lambda each: (-each.n, each.experiment))
    yield f"The log has {count(len(found), 'experiment')} that the configuration lacks:"
    for each in largest[:_MOST_UNLISTED]:
        yield ""
        yield from wrap(f"{each.experiment}: {unlisted_wording.seen(each)}. To judge it, add:", "  ", "  ")
        yield from (f"    {safe(line)}" for line in unlisted_wording.table_to_paste(each, goals))
    if rest := [shorten(each.experiment, 40) for each in largest[_MOST_UNLISTED:]]:
        yield ""
        yield from wrap(f"Also {listed(rest, 30)}. For their arms, add --format jsonl.", "  ")
