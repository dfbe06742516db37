"""How often an experiment's verdict is false, how soon harm shows, and how good the forecast is."""

from dataclasses import replace

import numpy as np

from benchmarks.audit.coverage import rate_cell
from benchmarks.tables import row
from tests.experiments import simulated

RUNS, FEW_RUNS = 1000, 100


def errors(names=()):
    print(f"\nPercent of {RUNS:,} experiments that ever get a verdict, and of {FEW_RUNS} with a true gain\n")
    row("", "False `ship`", "False `stop` or `early_harm`", "`untrustworthy`", "`ship`, with a gain")
    row(*["---"] * 5)
    missed = []
    for name, (shop, gain) in simulated.NULLS.items():
        if names and not name.startswith(tuple(names)):
            continue
        ship, harm, withheld = simulated.shares(shop, RUNS)
        shipped = simulated.shares(replace(shop, **gain), FEW_RUNS)[0]
        row(
            name,
            rate_cell(ship, RUNS)[0],
            rate_cell(harm, RUNS)[0],
            f"{100 * withheld:.1f}",
            f"{100 * shipped:.0f}",
        )
        if max(ship, harm, withheld) > simulated.ALPHA or shipped < 0.8:
            missed.append(name)
    return missed


def jackpot():
    """A known limit, so it is shown and never fails."""
    harmed = simulated.shares(simulated.JACKPOT, RUNS)[1]
    print(f"\nWith a fiftieth of the buyers at 50 times the price, {harmed:.0%} get `stop` or `early_harm`")
    return []


def harm():
    print(f"\nThe median day of `early_harm` in revenue, over {FEW_RUNS} experiments\n")
    row("Buyers fall by", "With `bounds`", "Without")
    row(*["---"] * 3)
    missed = []
    for fall in (0.8, 0.3, 0.15):
        shops = [simulated.busy_shop(metric, fall) for metric in ("bounded", "revenue")]
        days = [
            np.median(
                [
                    simulated.first_day(each, "early_harm", "stop")
                    for each in simulated.histories(shop, FEW_RUNS)
                ]
            )
            for shop in shops
        ]
        row(f"{fall:.0%}", *(f"{day:.2f}" for day in days))
        if fall == 0.3 and max(days) > 2:
            missed.append("a fall of 30% by day 2")
    return missed


def forecast():
    print(f"\n`days_left` over the real wait, at each day's end in {FEW_RUNS} experiments\n")
    row("", "Days with a forecast", "Median", "Quartiles")
    row(*["---"] * 4)
    missed = []
    for name, shop in simulated.EFFECTS.items():
        ratios = np.concatenate(list(simulated.forecasts(shop, FEW_RUNS)))
        low, median, high = np.nanquantile(ratios, [0.25, 0.5, 0.75])
        row(name, f"{np.mean(~np.isnan(ratios)):.0%}", f"{median:.2f}", f"{low:.2f} to {high:.2f}")
        if not 0.5 <= median <= 2:
            missed.append(f"the forecast for {name}")
    return missed


def main(parts=()):
    """`parts` may name one table. After `errors` may come the starts of its rows' names."""
    tables = {"errors": lambda: errors(parts[1:]), "jackpot": jackpot, "harm": harm, "forecast": forecast}
    if parts and parts[0] not in tables:
        raise SystemExit(f"The tables are {', '.join(tables)}")
    return [miss for name, table in tables.items() if not parts or name == parts[0] for miss in table()]
