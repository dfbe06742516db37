"""The summary of a run, as plain text that fits in 80 columns."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import datetime
from itertools import chain, islice, zip_longest

import numpy as np

from stopwise.pipeline.clock import FOREVER, iso
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.stages.checks.warnings import MAY_WITHHOLD
from stopwise.pipeline.stages.monitor_keys import Keys
from stopwise.pipeline.stages.records import Record, encode
from stopwise.pipeline.views import across
from stopwise.pipeline.views.observer import LastDecision, Observer, Outcome
from stopwise.pipeline.views.terminal.key_rows import head, key_name, rows_of, word
from stopwise.pipeline.views.terminal.letters import letter_lines
from stopwise.pipeline.views.terminal.releases import group_lines
from stopwise.pipeline.views.terminal.scorecards import experiment_parts, unlisted_lines
from stopwise.pipeline.views.terminal.table import lay_out
from stopwise.pipeline.views.terminal.text import WIDTH, ascii_signs, safe, wrap
from stopwise.pipeline.views.verdicts.held import held
from stopwise.pipeline.views.wording.letters import Letters
from stopwise.pipeline.views.wording.monitors import definition, promise, rule
from stopwise.pipeline.views.wording.numbers import count, moment
from stopwise.pipeline.views.wording.question import Question, Result, decode_result
from stopwise.pipeline.views.wording.remedies import table_to_paste
from stopwise.pipeline.views.wording.results import label, nothing_counted
from stopwise.pipeline.views.wording.sources import progress
from stopwise.pipeline.views.wording.warnings import (
    arm_sizes,
    codes_of,
    explain,
    in_order,
    title,
    withheld_by,
)

MOST_KEYS = 20
_MOST_CHECKED = 1000  # cleared keys, for an interval that has moved back


class Summary(Observer):
    def __init__(
        self,
        config: Config,
        write: Callable[[str], None],
        width: int = WIDTH,
        letters_kept: bool = False,
        only: Collection[str] = (),
    ) -> None:
        """`only` names experiments to show in full, and nothing else."""
        self._config, self._write, self._only = config, write, only
        self._width, self._letters_kept = max(width, WIDTH), letters_kept
        self._letters = Letters()

    def emitted(self, found: list[Record]) -> None:
        self._letters.add(found)

    def finished(self, outcome: Outcome) -> None:
        opening = f"Read {count(outcome.events, 'event')}"
        opening += (
            f", on top of the saved state of {count(outcome.restored, 'key')}" if outcome.restored else ""
        )
        parts = [[*wrap(f"{opening}.{_clock(outcome)}"), *table_lines(outcome)]]
        if not self._only:
            parts += [list(group_lines(*group, outcome)) for group in self._config.guardrails.items()]
            for (name, _), keys in outcome.fold.monitors.items():
                parts.append(list(_monitor(keys, outcome.decisions[name], self._width)))
        parts += self._experiments(outcome)
        if self._letters.counts:
            advice = (
                []
                if self._letters_kept
                else ["  To keep them all, add --dead-letters FILE or --format jsonl."]
            )
            parts.append([*letter_lines(self._letters), *advice])
        self._write("\n\n".join(map("\n".join, parts)))

    def _experiments(self, outcome: Outcome) -> list[list[str]]:
        cards, unlisted = held(outcome.fold.experiments)
        metrics = list(self._config.experiments.metrics) if self._config.experiments else []
        if self._only:
            cards = [each for each in cards if each.experiment in self._only]
        parts = [list(unlisted_lines(unlisted, metrics[:1]))] if unlisted and not self._only else []
        return parts + experiment_parts(cards, self._width, in_full=bool(self._only))


def _clock(outcome: Outcome) -> str:
    if not outcome.clock or not 0 < outcome.clock < FOREVER:
        return ""
    return f" The data runs to {moment(datetime.fromisoformat(iso(outcome.clock)))}."


def table_lines(outcome: Outcome) -> Iterator[str]:
    for source, counts in outcome.tables.items():
        yield from wrap(f"{source.name}: {progress(source, counts)}", hang="  ")


def heading(question: Question) -> list[str]:
    """What a monitor estimates, decides and promises."""
    terms = [ascii_signs(rule(question)), f"({promise(question)})"]
    lines = wrap(" ".join(terms), "  ")
    if len(lines) > 1:
        lines = [line for part in terms for line in wrap(part, "  ")]
    return wrap(definition(question), hang="  ") + lines


def _monitor(keys: Keys, decisions: dict[str, list[LastDecision]], width: int) -> Iterator[str]:
    question = Question(keys.monitor)
    yield from heading(question)
    if not keys.rows:
        yield from wrap(nothing_counted(question), "  ")
        return
    # Solving for an interval is the costly part, so keys are ranked without one where that can be done.
    standing = {key: found for key in decisions if key in keys.rows and (found := _standing(decisions[key]))}
    cleared = [key for key, own in standing.items() if any(each.type == "cleared" for each in own)]
    cleared = [] if question.alarms else cleared
    warned = keys.warned()
    warned["moved_back"] = list(filter(keys.moved_back, cleared[:_MOST_CHECKED]))
    marks = across.marks_of(keys)
    standing = dict(sorted(standing.items(), key=lambda item: not marks.get(item[0])))
    shown = list(islice(_by_urgency(keys, standing, warned), MOST_KEYS))
    updates = {key: keys.updates(key) or [keys.bare_update(key)] for key in shown}
    results = {key: [decode_result(encode(record)) for record in own] for key, own in updates.items()}
    yield from warning_lines(question, results, warned)
    yield ""
    noted = {} if all(marks.values()) else marks  # the sentence below can speak for all
    table = [
        row
        for key in shown
        for row in rows_of(question, updates[key], decisions.get(key, []), noted.get(key))
    ]
    yield from lay_out(head(question, list(chain.from_iterable(results.values()))), table, width)
    if sentence := across.sentence(question, marks, len(keys.rows)):
        yield from wrap(sentence, "  ")
    if len(keys.rows) > len(shown):
        totals = _totals(question, keys, standing, warned, all_checked=len(cleared) <= _MOST_CHECKED)
        yield from wrap(f"Showing {len(shown)} of {len(keys.rows):,} keys ({totals}).", "  ")
        yield "  To see them all, add --format csv."


def _standing(decisions: list[LastDecision]) -> list[LastDecision]:
    """Without those that a later one has overturned: a component has one status, and a key one leader."""
    latest = {(d.component if d.type in ("rejection", "cleared") else (d.type,)): d for d in decisions}
    return list(latest.values())


def _by_urgency(
    keys: Keys, standing: dict[str, list[LastDecision]], warned: dict[str, list[str]]
) -> Iterator[str]:
    """Untrustworthy and decided keys take turns, so that neither kind hides the other."""
    decided = (key for key, own in standing.items() if any(each.type != "cleared" for each in own))
    urgent = (key for pair in zip_longest(keys.withheld(), decided) for key in pair if key is not None)
    names, sizes = list(keys.rows), keys.table.counts(list(keys.rows.values()))
    largest = (names[i] for i in np.argsort(-sizes, kind="stable"))
    seen = set()
    for key in chain(urgent, warned["moved_back"], standing, largest):
        if key not in seen:
            seen.add(key)
            yield key


def warning_lines(
    question: Question,
    results: dict[str, list[Result]],
    warned: dict[str, list[str]],
    but: Sequence[str] = (),
) -> Iterator[str]:
    """A paragraph for each kind, on the first key shown that has it."""
    having: dict[str, dict[str, Result]] = defaultdict(dict)
    for key, own in results.items():
        for result in own:
            for code in codes_of(question, result):
                having[code].setdefault(key, result)
    for code in in_order(set(having).difference(but)):
        key, result = next(iter(having[code].items()))
        seen, advice = explain(question, code, result, arm_sizes(results[key]))
        others = max(len(warned.get(code, ())), len(having[code])) - 1
        whose = f" {key_name(result)}" if result.key else ""
        whose += f" (and {count(others, 'more key')})" if others else ""
        opening = "DO NOT TRUST" if withheld_by(question, [code], result.status) else "WARNING"
        yield ""
        yield from wrap(f"{opening}{whose}: {ascii_signs(seen)}", "  ", "  ")
        yield from wrap(advice, "    ")
        yield from (f"      {safe(line)}".rstrip() for line in table_to_paste(question, code, result))


def _totals(
    question: Question,
    keys: Keys,
    standing: dict[str, list[LastDecision]],
    warned: dict[str, list[str]],
    all_checked: bool,
) -> str:
    words = {key: {word(question, decision) for decision in own} for key, own in standing.items()}
    for key in warned["moved_back"]:
        words[key] = words[key] - {"cleared"} | {"moved back"}
    withheld = set(keys.withheld())
    for code in reversed(in_order(MAY_WITHHOLD)):
        words |= {key: {title(code).lower()} for key in withheld.intersection(warned.get(code, ()))}
    words |= {key: {title("no_control").lower()} for key in warned.get("no_control", ())}
    tally = Counter(chain.from_iterable(words.values()))
    tally[label(question, "undecided", None).lower()] = len(keys.rows) - len(words)
    if not all_checked:
        tally["cleared at some time"] = tally.pop("cleared", 0) + tally.pop("moved back", 0)
    totals = ", ".join(f"{number:,} {name}" for name, number in sorted(tally.items()) if number)
    refused = sum(map(keys.table.refused, keys.rows.values()))
    return totals + (f"; {count(refused, 'value')} refused" if refused else "")
