"""How well a site's day is planned.

python benchmarks/site_plan.py farm                 the bundled farm, under each method that follows a plan
python benchmarks/site_plan.py days [--days N]      seeded days, against a model that shares no code with ours
python benchmarks/site_plan.py errors [--days N]    the same with forecasts that are 20% off
python benchmarks/site_plan.py kill [--days N]      the agent that plans is killed at a random moment
python benchmarks/site_plan.py cables [--days N]    days with AC losses, ratings and voltage bounds, against `solve`
python benchmarks/site_plan.py size                 one large plan: its CPU time, and how long it holds up a heartbeat
"""

import argparse
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from pathlib import Path
from random import Random
from typing import Any

from gridconsensus import load_scenario, simulate, solve
from gridconsensus.bus.planning.intervals import plan_from
from gridconsensus.bus.planning.orders import Question
from gridconsensus.observe.results import Result, hours_of
from gridconsensus.plant.timeline.forecaster import Forecaster
from gridconsensus.protocol.forecasts import Outlook
from site_days import SiteDay

FARM = 119.8221


def cost(result: Result) -> float:
    assert result.totals is not None
    return result.totals.cost


def broken_terms(day: SiteDay, result: Result) -> list[str]:
    """Judged from the phases alone. A car may be 0.5% short, and a time is given a second."""
    found, hours = [], hours_of([phase.start_s for phase in result.phases], 3600 * day.row_h * len(day.buy))
    rows = [
        ({unit.id: unit for unit in phase.units}, phase.start_s, h)
        for phase, h in zip(result.phases, hours, strict=True)
    ]
    for number, car in enumerate(day.cars):
        taken = [
            (-1000 * units[f"car{number}"].p_mw * h, (start_s + 1) / 3600 / day.row_h) for units, start_s, h in rows
        ]
        inside = sum(kwh for kwh, row in taken if car.first_row <= row < car.end_row)
        if abs(inside / car.kwh - 1) > 5e-3 or sum(kwh for kwh, _ in taken) - inside > 1e-6:
            found.append(f"car{number} took {inside:.3f} of {car.kwh:.3f} kWh")
    for number, diesel in enumerate(day.diesels):
        states = [(units[f"diesel{number}"].running, h) for units, _, h in rows]
        spells = [(running, sum(h for _, h in group)) for running, group in groupby(states, lambda state: state[0])]
        for place, (running, h) in enumerate(spells[:-1]):
            if (running or place) and h + 1 / 3600 < day.row_h * (diesel.up_rows if running else diesel.down_rows):
                found.append(f"diesel{number} was {'on' if running else 'off'} for only {h:.2f} h")
    return found + [
        f"{phase.status} at {phase.start_s:.0f} s" for phase in result.phases if phase.status != "converged"
    ]


def farm() -> bool:
    costs = {"solve": cost(solve("farm"))}
    costs |= {
        name: cost(simulate("farm", algorithm=name)) for name in ("offer-consensus", "tree-clearing", "tree-newton")
    }
    for name, each in costs.items():
        print(f"{name:16} {each:.4f} {each / FARM - 1:+.4%}")
    return abs(costs["solve"] - FARM) < 1e-4 and max(costs.values()) < 1.003 * FARM


def days(folder: Path, seeds: range, algorithm: str) -> bool:
    worst = [0.0, 0.0]
    for seed in seeds:
        day = SiteDay.seeded(seed)
        least, result = day.least_cost(), simulate(day.keys(folder), algorithm=algorithm)
        gaps = cost(solve(day.keys(folder))) / least - 1, cost(result) / least - 1
        print(f"day {seed}: {least:.4f}, solve {gaps[0]:+.4%}, simulate {gaps[1]:+.4%}", *broken_terms(day, result))
        worst = [max(before, abs(gap), len(broken_terms(day, result))) for before, gap in zip(worst, gaps, strict=True)]
    print(f"worst: solve {worst[0]:.4%}, simulate {worst[1]:.4%}")
    return worst[0] <= 1e-4 and worst[1] <= 5e-3


def errors(folder: Path, seeds: range, algorithm: str) -> bool:
    ideal = kept = 0.0
    broken = []
    for seed in seeds:
        day = SiteDay.seeded(seed)
        forecast = day.misjudged(seed, 0.2).write_profile(folder / "forecast.csv")
        result = simulate(day.keys(folder) | {"forecast": forecast}, algorithm=algorithm)
        unmanaged, least = day.least_cost(is_managed=False), day.least_cost()
        ideal, kept = ideal + unmanaged - least, kept + unmanaged - cost(result)
        broken += broken_terms(day, result)
        share = (unmanaged - cost(result)) / (unmanaged - least)
        print(
            f"day {seed}: {unmanaged:.2f} unmanaged, {least:.2f} at best, {share:.1%} kept", *broken_terms(day, result)
        )
    print(f"{kept / ideal:.1%} of the ideal saving is kept, and {len(broken)} terms are broken")
    return kept >= 0.9 * ideal and not broken


def kill(folder: Path, seeds: range, algorithm: str) -> bool:
    """The barn plans, since its id comes first. The yardstick is a day on which only its battery trips."""
    worst = -1.0
    for seed in seeds:
        keys, at_s = SiteDay.seeded(seed).keys(folder), Random(seed).uniform(0, 86_400)
        killed, tripped = (
            cost(simulate(keys | {"events": [{"at": at_s, **event}]}, algorithm=algorithm))
            for event in ({"do": "stop-agent", "bus": "barn"}, {"do": "trip-unit", "unit": "battery0"})
        )
        print(f"day {seed}: killed at {at_s / 3600:.2f} h, {killed / tripped - 1:+.4%}")
        worst = max(worst, killed / tripped - 1)
    print(f"worst: {worst:+.4%}")
    return worst <= 0.01


def cables(folder: Path, seeds: range, algorithm: str) -> bool:
    worst = -1.0
    for seed in seeds:
        day = SiteDay.seeded(2 * seed + 1)
        keys: dict[str, Any] = day.keys(folder) | {"losses": "ac", "limits": ["lines", "voltages"]}
        keys["lines"] = [line | {"r_pu": 0.06, "x_pu": 0.02} for line in keys["lines"]]
        keys["buses"] = [bus | {"v_min_pu": 0.96, "v_max_pu": 1.04} for bus in keys["buses"]]
        keys["units"] = [unit | {"v_pu": unit["id"] == "grid" and 1.0} for unit in keys["units"]]
        result = simulate(keys, algorithm=algorithm)
        gap, broken = cost(result) / cost(solve(keys)) - 1, broken_terms(day, result)
        print(f"day {seed}: {gap:+.4%}", *broken, *{text for phase in result.phases for text in phase.warnings})
        worst = max(worst, gap, len(broken))
    print(f"worst: {worst:+.4%}")
    return worst <= 0.02


def large_question(folder: Path, seed: int) -> Question:
    """48 hours in quarters, with 3 batteries, 2 diesels and 6 cars, and the yard's load spread over 16 more buses."""
    scenario = load_scenario(SiteDay.seeded(seed, 192, 0.25, (3, 2, 6)).keys(folder))
    config, (_, grid) = scenario.plant_config(), scenario.phases()[0]
    forecaster = Forecaster(config.grid, config.expected, 48 * 3600, loop=False)
    forecaster.advance(0.0)
    forecasts, outlooks = dict(forecaster.forecasts), {}
    for bus in grid.buses:
        units = tuple(unit for unit in grid.units if unit.bus == bus.id)
        stored = {unit.id: (unit.storage.energy_mwh, 0.0) for unit in units if unit.storage}
        load_mw = bus.load_mw / (17 if bus.id == "yard" else 1)
        outlooks[bus.id] = Outlook(
            time_s=0, load_mw=load_mw, demand_mw=load_mw, units=units, stored=stored, shed=bus.shed
        )
    share = tuple(mw / 17 for mw in forecasts["yard"].load_mw or ())
    for bus_id in ("yard", *(f"yard{number}" for number in range(16))):
        forecasts[bus_id] = forecasts["yard"].model_copy(update={"load_mw": share})
        outlooks.setdefault(bus_id, outlooks["yard"].model_copy(update={"units": (), "stored": {}}))
    return Question(outlooks, forecasts, 0.0)


def size(folder: Path, seeds: range) -> bool:
    """The solver works on a thread, as in an agent, while this one tries to wake every 10 ms."""
    took_s, pauses_s = [], []
    with ThreadPoolExecutor(1) as executor:
        for seed in seeds:
            question = large_question(folder, 2 * seed)
            began, job, pause_s = time.process_time(), executor.submit(plan_from, question), 0.0
            while not job.done():
                before = time.monotonic()
                time.sleep(0.01)
                pause_s = max(pause_s, time.monotonic() - before)
            assert job.result() is not None
            took_s.append(time.process_time() - began)
            pauses_s.append(pause_s)
            print(f"plan {seed}: {took_s[-1]:.2f} s of CPU time; the longest wait of the other thread {pause_s:.3f} s")
    return max(took_s) <= 2 and max(pauses_s) < 0.3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["farm", "days", "errors", "kill", "cables", "size"])
    parser.add_argument("--days", type=int, default=20)
    parser.add_argument("--algorithm", default="offer-consensus")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, seeds = Path(name), range(arguments.days)
        if arguments.what in ("farm", "size"):
            sys.exit(not (farm() if arguments.what == "farm" else size(folder, seeds)))
        study = {"days": days, "errors": errors, "kill": kill, "cables": cables}[arguments.what]
        sys.exit(not study(folder, seeds, arguments.algorithm))


if __name__ == "__main__":
    main()
