"""Rounds to 0.01% of the optimum: two of our methods against DISROPT's PrimalDecomposition with its step size tuned.

DISROPT is GPL and needs an older NumPy, so it runs in an environment of its own:

    python -m venv ../disropt && ../disropt/bin/pip install disropt==0.1.9 "numpy<1.24" mpich
    python benchmarks/versus_disropt.py ../disropt/bin/python
"""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from gridconsensus import load_scenario, simulate
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.model import Bus, Grid, Line
from gridconsensus.grid.outcome import BALANCE_TOLERANCE
from gridconsensus.scenario.model import Scenario

COST_TOLERANCE = 1e-4
ITERATIONS = 400
METHODS = {"offer-consensus": "shows every cost", "projected-gradient": "keeps costs private, as DISROPT does"}
STEPS, DECAYS = (1, 3, 10, 30, 100), (0, 0.5, 1)
PENALTY = 4.0
"""Its M must exceed the optimal price, 3.39; the closer it is, the better the method does."""


def ring_of_units(grid: Grid) -> Grid:
    """The six units alone, each with a sixth of the load. Buses without units would only slow DISROPT down."""
    ids = [unit.bus for unit in grid.units]
    buses = tuple(Bus(id=bus, load_mw=grid.demand_mw / len(ids)) for bus in ids)
    lines = tuple(Line(between=pair) for pair in itertools.pairwise([*ids, ids[0]]))
    return Grid(buses=buses, lines=lines, units=grid.units, losses="none")


def disropt_rounds(python: str, grid: Grid, step: float, decay: float) -> tuple[int, float]:
    """Rounds until it stays settled, by the test that phases use, and its last cost error."""
    ids, neighbours = [bus.id for bus in grid.buses], grid.neighbours()
    buses = [
        unit.model_dump() | {"load_mw": bus.load_mw, "neighbours": list(map(ids.index, neighbours[bus.id]))}
        for bus, unit in zip(grid.buses, grid.units, strict=True)
    ]
    problem = {"buses": buses, "iterations": ITERATIONS, "step": step, "decay": decay, "penalty": PENALTY}
    script = Path(__file__).with_name("disropt_side.py")
    done = subprocess.run(
        [python, "-P", script], input=json.dumps(problem), stdout=subprocess.PIPE, text=True, check=True
    )
    outputs, best = np.array(json.loads(done.stdout)), optimum(grid)
    mismatch = grid.demand_mw - outputs.sum(axis=0)
    costs = np.sum([list(map(unit.cost, series)) for unit, series in zip(grid.units, outputs, strict=True)], axis=0)
    error = np.abs((costs + (best.price or 0) * mismatch) / best.cost - 1)
    unsettled = (error > COST_TOLERANCE) | (np.abs(mismatch) > BALANCE_TOLERANCE * grid.demand_mw)
    return int(np.flatnonzero(unsettled)[-1]) + 2, float(error[-1])


def main(python: str) -> None:
    grid = ring_of_units(load_scenario("guo-30").grid)
    ours = {name: simulate(Scenario(name="ring", grid=grid, algorithm=name)) for name in METHODS}
    for name, result in ours.items():
        print(f"{name}, which {METHODS[name]}: {result.rounds} rounds, {result.cost_gap:.4%} off")
    fewest = ITERATIONS + 1
    for step, decay in itertools.product(STEPS, DECAYS):
        rounds, error = disropt_rounds(python, grid, step, decay)
        verdict = (
            f"{rounds} rounds" if rounds <= ITERATIONS else f"not settled after {ITERATIONS}, cost {error:.3%} off"
        )
        print(f"DISROPT, step {step} / k^{decay}: {verdict}", flush=True)
        fewest = min(fewest, rounds)
    for name, result in ours.items():
        print(f"DISROPT at its best takes {'at least ' * (fewest > ITERATIONS)}{fewest / result.rounds:.1f} × {name}'s")


if __name__ == "__main__":
    main(sys.argv[1])
