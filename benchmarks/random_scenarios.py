"""Seeded small scenarios with features in combination, each phase checked against an oracle of its own.

They have ratings that cannot be met, islands with no load or no unit, ties, negative prices, batteries, dead agents and
lost messages, in kW and in MW. Every phase must come to rest, with the status, balance and cost that the oracle finds.

python benchmarks/random_scenarios.py [--count 300] [--first 0]
"""

import argparse
import copy
import logging
import sys
from collections import Counter
from collections.abc import Iterator
from random import Random

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from gridconsensus import simulate
from gridconsensus.observe.results import PhaseResult
from soft_optimum import Island, Table

_TOLERANCE = 1e-3
"""Of an island's demand, of a rating, and of its cost with penalties."""
_SECONDS_PER_PHASE = 12


def random_scenario(seed: int) -> Table:
    random = Random(seed)
    mw, ids = random.choice([1e-3, 1.0]), [str(number) for number in range(1, random.randint(2, 7) + 1)]
    loads = [random.choice([0, 1, 1, 1]) * random.uniform(5, 25) * mw for _ in ids[1:]] + [15 * mw]
    pairs = {(random.choice(ids[:place]), bus) for place, bus in enumerate(ids) if place}
    pairs |= {(min(ends), max(ends)) for ends in (random.sample(ids, 2) for _ in range(random.randint(0, 2)))}
    lines: list[Table] = [
        {"between": list(pair), "r_pu": random.uniform(0.005, 0.03), "x_pu": random.uniform(0.03, 0.1)}
        | ({"rating_mva": random.uniform(1, 20) * mw} if random.random() < 0.4 else {})
        for pair in sorted(pairs)
    ]
    units = [{"id": f"u{n}", "bus": random.choice(ids), **_unit(random, mw, n)} for n in range(random.randint(2, 6))]
    return {
        "base_mva": 100 * mw,
        "losses": random.choice(["ac", "ac", "ac", "none"]),
        "buses": [{"id": bus, "load_mw": load, "load_mvar": 0.3 * load} for bus, load in zip(ids, loads, strict=True)],
        "lines": lines,
        "units": units,
        "events": [_event(random, mw, ids, lines, units) for _ in range(random.randint(1, 3))],
        "network": {"drop": random.choice([0, 0, 0, 0.2])},
    } | ({"limits": ["lines"], "penalty_per_mva": random.uniform(200, 1200)} if random.random() < 0.8 else {})


def _unit(random: Random, mw: float, number: int) -> Table:
    most_mw, price = random.uniform(25, 70) * mw, random.uniform(8, 45)
    kinds: list[Table] = [
        {"p_max_mw": most_mw, "c1": price},
        {"p_max_mw": most_mw, "c1": price, "c2": random.uniform(0.02, 0.2) / mw},
        {"p_max_mw": most_mw, "c1": price, "p_min_mw": -most_mw / 5, "sell_price": price / 3},
        {"p_max_mw": most_mw, "c1": price, "p_min_mw": most_mw / 20},
        {"p_max_mw": most_mw / 2},
        {"p_max_mw": most_mw / 2, "c1": -10, "c2": 0.15 / mw},
        {"p_max_mw": 7 * mw, "p_min_mw": -7 * mw, "storage": {"capacity_mwh": 56 * mw, "energy_mwh": 28 * mw}},
    ]
    return random.choice(kinds if number else kinds[:3])


def _event(random: Random, mw: float, buses: list[str], lines: list[Table], units: list[Table]) -> Table:
    between = random.choice(lines)["between"]
    events: list[Table] = [
        {"do": "set-rating", "between": between, "rating_mva": random.uniform(0.2, 4) * mw},
        {"do": "open-line", "between": between},
        {"do": "scale-load", "factor": random.choice([0.3, 0.8, 1.3])},
        {"do": "trip-unit", "unit": random.choice(units)["id"]},
        {"do": "stop-agent", "bus": buses[0]},
    ]
    return random.choices(events, [3, 3, 1, 1, 1])[0]


def _grids(scenario: Table) -> Iterator[Table]:
    """As it runs in each phase."""
    yield (grid := copy.deepcopy(scenario))
    for event in scenario["events"]:
        grid, kind = copy.deepcopy(grid), event["do"]
        for bus in grid["buses"] if kind == "scale-load" else ():
            bus.update(load_mw=bus["load_mw"] * event["factor"], load_mvar=bus["load_mvar"] * event["factor"])
        for line in grid["lines"] if kind == "set-rating" else ():
            line.update({"rating_mva": event["rating_mva"]} if line["between"] == event["between"] else {})
        grid["lines"] = [line for line in grid["lines"] if kind != "open-line" or line["between"] != event["between"]]
        grid["units"] = [u for u in grid["units"] if u["id"] != event.get("unit") and u["bus"] != event.get("bus")]
        yield grid


def _judge_island(grid: Table, ids: set[str], phase: PhaseResult) -> tuple[str, str | None]:
    """What the oracle makes of it, and where the agents fall short."""
    buses, said = [bus for bus in grid["buses"] if bus["id"] in ids], {unit.id: unit.p_mw for unit in phase.units}
    # One moment cannot say what stored energy is worth, so a battery is taken as it runs.
    units = [u for u in grid["units"] if u["bus"] in ids]
    units = [u | {"p_min_mw": said[u["id"]], "p_max_mw": said[u["id"]]} if "storage" in u else u for u in units]
    demand_mw = sum(bus["load_mw"] for bus in buses)
    if not units:
        return "unbalanced" if demand_mw else "empty", None
    island = Island(buses, [line for line in grid["lines"] if line["between"][0] in ids], units, grid)
    outputs_mw = np.array([said[unit["id"]] for unit in units])
    size_mw = max(demand_mw - outputs_mw.clip(max=0).sum(), 1e-5 * grid["base_mva"])
    found = island.standing(outputs_mw)
    if abs(found.mismatch_mw) > _TOLERANCE * size_mw:
        ends_mw = [unit["p_max_mw"] if found.mismatch_mw > 0 else unit.get("p_min_mw", 0.0) for unit in units]
        is_excused = abs(sum(ends_mw) - outputs_mw.sum()) < _TOLERANCE * size_mw
        return "unbalanced", None if is_excused else f"{found.mismatch_mw / size_mw:.2%} off balance"
    scale = max(abs(found.value), 20 * size_mw)
    best = island.standing(island.best(outputs_mw, scale))
    # The oracle starts from the agents' answer, and what it finds counts only if it balances.
    is_dear = abs(best.mismatch_mw) < _TOLERANCE * size_mw and found.value - best.value > _TOLERANCE * scale
    verdict = "overloaded" if "limits" in grid and found.loading > 1 + _TOLERANCE else "met" if demand_mw else "empty"
    return verdict, f"cost and penalties {found.value:.5g}, but {best.value:.5g} can be had" if is_dear else None


def check(seed: int) -> tuple[Counter[str], list[str]]:
    """How many islands of each kind it had, and its problems."""
    scenario, seen, problems = random_scenario(seed), Counter[str](), list[str]()
    result = simulate(scenario, seed=seed, timeout=_SECONDS_PER_PHASE * (len(scenario["events"]) + 1))
    for grid, phase in zip(_grids(scenario), result.phases, strict=False):
        if any("cut short" in warning or "time ran out" in warning for warning in phase.warnings):
            return seen, [*problems, f"seed {seed}, {phase.label}: not at rest"]
        islands = DisjointSet([bus["id"] for bus in grid["buses"]])
        for line in grid["lines"]:
            islands.merge(*line["between"])
        verdicts, found = zip(*(_judge_island(grid, ids, phase) for ids in islands.subsets()), strict=True)
        status = "infeasible" if {"unbalanced", "overloaded"} & set(verdicts) else "converged"
        seen.update(verdicts)
        found += (f"{phase.status}, not {status}",) * (phase.status != status)
        problems += [f"seed {seed}, {phase.label}: {problem}" for problem in found if problem]
    return seen, problems


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments, seen, failures = parser.parse_args(), Counter[str](), 0
    logging.disable(logging.WARNING)
    for seed in range(arguments.first, arguments.first + arguments.count):
        islands, problems = check(seed)
        seen, failures = seen + islands, failures + bool(problems)
        for problem in problems:
            print(problem, flush=True)
    print(f"{arguments.count - failures} of {arguments.count} scenarios passed. Their phases' islands: {dict(seen)}")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
