"""One spoilt run, how it is judged, and what many of them must show."""

import json
import math
import tempfile
from collections import defaultdict
from contextlib import nullcontext
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from click.testing import CliRunner

from stopwise.pipeline.cli import main
from stopwise.pipeline.config.load import parse_config
from tests.spoilt.flaws import OF_EVERY_LOG, OF_THE_LOG, OF_THE_WORLD, SEEN_IN_HINDSIGHT
from tests.spoilt.logs import SCENARIOS, World

ALPHA, MOST_WITHHELD = 0.05, 0.05
FLAWS = [*OF_THE_WORLD, *OF_THE_LOG]


class Outcome(NamedTuple):
    seed: int
    scenario: str
    flaws: list[str]
    wrong: bool  # a final result is trustworthy, and its verdict false
    wrong_on_the_way: bool  # the same of a decision, when it was made
    withheld: bool
    harmless: bool  # its flaws could not change any verdict
    unchanged: bool  # they did not, whether or not they could have


@cache
def configuration(scenario):
    text = SCENARIOS[scenario].config()
    return text, {monitor.name: monitor for monitor in parse_config(text).monitors}


def flaws_of(scenario):
    return [flaw for flaw in FLAWS if flaw in (*OF_EVERY_LOG, *SCENARIOS[scenario].flaws)]


def spoilt_run(
    seed, flaw=None, scenario=None, least_strength=0.0, arm=None, taken_out=nullcontext, alone=False
):
    """It has that flaw, or one by the seed. Half of the runs have one or two more unless `alone`.

    The spoilt log is run with any protection `taken_out`.
    """
    rng = np.random.default_rng(seed)
    flaw = flaw or FLAWS[seed % len(FLAWS)]
    name = scenario or rng.choice([each for each in SCENARIOS if flaw in flaws_of(each)]).item()
    scenario = SCENARIOS[name]
    others = [] if alone else rng.choice(flaws_of(name), rng.choice([0, 0, 1, 2])).tolist()
    flaws = [each for each in FLAWS if each in (flaw, *others)]

    def strength_and_arm(each):
        any_arm = None if rng.random() < 0.35 else rng.integers(len(scenario.shares)).item()
        return (rng.uniform(least_strength, 1), arm or any_arm) if each == flaw else (rng.random(), any_arm)

    world = World(rng, scenario.size, scenario.shares)
    for each in filter(OF_THE_WORLD.__contains__, flaws):
        OF_THE_WORLD[each](world, *strength_and_arm(each))
    log = scenario.draw(world)
    if scenario.time:
        log.lines.sort(key=lambda line: line.event[scenario.time])
    spoilt = clean = _run(name, log)
    for each in filter(OF_THE_LOG.__contains__, flaws):
        OF_THE_LOG[each](log, scenario, rng, *strength_and_arm(each))
    if log.lost or log.reordered or log.rewritten or log.streamed or taken_out is not nullcontext:
        with taken_out():
            spoilt = _run(name, log)

    monitors, (decisions, updates) = configuration(name)[1], spoilt
    last = {(each["monitor"], each["component"]): each for each in decisions}
    sound = not _breaks_an_assumption(scenario, monitors, world, log)
    return Outcome(
        seed,
        name,
        flaws,
        any(_is_wrong(each, last.get(key), monitors, log) for key, each in updates.items()),
        any(_is_wrong(each, each, monitors, log) for each in decisions if could_know(each, log)),
        not all(each["trustworthy"] for each in updates.values()),
        sound and all(_out_of_reach(each, monitors, log) for each in clean[1].values()),
        sound and _statuses(updates) == _statuses(clean[1]),
    )


def records_of(text, log):
    """What `stopwise run` emits for the log, under that configuration, apart from dead letters."""
    encode = msgspec.json.encode
    lines = [encode(line.event)[:-9] if line.cut else encode(line.event) for line in log.lines]
    with tempfile.TemporaryDirectory() as folder:
        config, events = Path(folder, "stopwise.toml"), Path(folder, "events.jsonl")
        config.write_text(text.replace('id = "user_id"', 'id = ["login", "user_id"]') if log.linked else text)
        events.write_bytes(b"\n".join(lines) + b"\n")
        arguments = ["run", str(config), "-" if log.streamed else str(events), "--format", "jsonl"]
        with events.open("rb") as stream:
            result = CliRunner().invoke(main, arguments, input=stream, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines() if '"dead_letter"' not in line]


def _run(scenario, log):
    """The decisions, and the final updates by monitor and component."""
    records = records_of(configuration(scenario)[0], log)
    decisions = [each for each in records if each["type"] in ("rejection", "cleared")]
    return decisions, {
        (each["monitor"], each["component"]): each for each in records if each["type"] == "update"
    }


def could_know(decision, log):
    """Until the first late event has come, nothing shows that any are on their way."""
    return not log.first_late or datetime.fromisoformat(decision["time"]).timestamp() >= log.first_late


def _statuses(updates):
    return {key: each["status"] for key, each in updates.items()}


def _is_wrong(record, decision, monitors, log):
    # No view shows a result as cleared once it has moved back, and no gate promotes it.
    if not record["trustworthy"] or record["status"] == "undecided" or "moved_back" in record["warnings"]:
        return False
    above, below = monitors[record["monitor"]].method.limits(0)
    truth = log.truth[record["monitor"], record["component"]]
    if record["status"] == "cleared":
        return bool((above is not None and truth >= above) or (below is not None and truth <= below))
    return bool(truth <= above if decision["direction"] == "above" else truth >= below)


def _breaks_an_assumption(scenario, monitors, world, log):
    """Such a flaw has no bound on what it can do."""
    splits = any("split" in monitor.table for monitor in monitors.values())
    return (
        world.clustered or (world.ramps and (splits or world.drifts)) or (log.reordered and not scenario.time)
    )


def _out_of_reach(record, monitors, log):
    """Whether no end of its interval passes a limit, even unclipped and with the worst of lost events."""
    name, prefix = record["monitor"], "lift_" if record.get("relative") else ""
    smallest = min(arm["n"] for arm in record.get("arms", {"": record}).values())
    reach, shift = (
        log.lost * log.leverage[name] / max(smallest, 1),
        log.excess.get((name, record["component"]), 0),
    )
    limits = [limit for limit in monitors[name].method.limits(0) if limit is not None]
    ends = [end for end in (record[prefix + "lower"], record[prefix + "upper"]) if end is not None]
    return all(
        (end + shift + way * reach > limit) == (end > limit)
        for end in ends
        for limit in limits
        for way in (-1, 1)
    )


class Figures(NamedTuple):
    runs: int
    wrong: int
    wrong_on_the_way: int  # of the runs whose flaws can show from the start
    foreseeable: int
    harmless: int
    harmless_withheld: int
    unchanged: int
    unchanged_withheld: int

    @classmethod
    def of(cls, outcomes):
        foreseeable = [each for each in outcomes if SEEN_IN_HINDSIGHT.isdisjoint(each.flaws)]
        harmless = [each.withheld for each in outcomes if each.harmless]
        unchanged = [each.withheld for each in outcomes if each.unchanged]
        wrong = sum(each.wrong for each in outcomes), sum(each.wrong_on_the_way for each in foreseeable)
        return cls(
            len(outcomes),
            *wrong,
            len(foreseeable),
            len(harmless),
            sum(harmless),
            len(unchanged),
            sum(unchanged),
        )


def by_flaw(outcomes):
    """The figures of all runs, and of those with each flaw."""
    groups = {"all": outcomes} | {flaw: [each for each in outcomes if flaw in each.flaws] for flaw in FLAWS}
    return {name: Figures.of(own) for name, own in groups.items() if own}


def misses(outcomes):
    """The targets that these runs miss. A flaw in one scenario has few runs, so it must miss clearly."""
    found = []
    for name, figures in by_flaw(outcomes).items():
        if figures.wrong > ALPHA * figures.runs or figures.wrong_on_the_way > ALPHA * figures.foreseeable:
            found.append(f"wrong verdicts ({name})")
        if name == "all" and figures.harmless_withheld > MOST_WITHHELD * figures.harmless:
            found.append("harmless runs withheld")
    return found + misses_beyond_doubt(outcomes)


def misses_beyond_doubt(outcomes):
    cells, found = defaultdict(list), []
    for each in outcomes:
        for flaw in each.flaws:
            cells[f"{flaw} in {each.scenario}"].append(each)
    for name, own in cells.items():
        figures = Figures.of(own)
        if _too_many(figures.wrong, figures.runs, ALPHA):
            found.append(f"wrong verdicts ({name})")
        if _too_many(figures.wrong_on_the_way, figures.foreseeable, ALPHA):
            found.append(f"wrong decisions on the way ({name})")
        if _too_many(figures.harmless_withheld, figures.harmless, MOST_WITHHELD):
            found.append(f"harmless runs withheld ({name})")
    return found


def _too_many(hits, runs, share):
    """Whether chance gives so many under once in a hundred times."""
    return (
        sum(math.comb(runs, k) * share**k * (1 - share) ** (runs - k) for k in range(hits, runs + 1)) < 0.01
    )
