"""Rounds that offer-consensus needs to settle, from the start and after a load step, as a table for the docs.

python benchmarks/rounds.py [SEEDS]
"""

import sys

from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from gridconsensus import load_scenario, simulate
from gridconsensus.grid.model import Grid
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Network
from public_cases import public_cases

CASES = ("case6ww", "case9", "case14", "case24_ieee_rts", "case30", "case39", "case57", "case118", "case300")
SMALLER_STEPS = {"case24_ieee_rts": 1.1, "case39": 1.1}
"""These lack the capacity for 20% more load."""


def diameter(grid: Grid) -> int:
    (island,) = islands_of(grid)
    size = len(island.buses)
    graph = coo_array(([1.0] * len(island.lines), (island.first, island.second)), shape=(size, size))
    return int(shortest_path(graph.toarray(), directed=False, unweighted=True).max())


def main(seeds: int) -> None:
    sources = {name: name for name in CASES}
    sources |= {path.stem: str(path) for path in public_cases() if path.stem == "pglib_opf_case118_ieee"}
    print("| Case | Diameter | Bound | Start / step | With 10 ms links | With 30% lost | Largest cost gap |")
    print("|---" * 7 + "|")
    for name, source in sources.items():
        step = Event(do="scale-load", factor=SMALLER_STEPS.get(name, 1.2))
        scenario, cells, gaps = load_scenario(source).model_copy(update={"events": (step,)}), [], []
        for network in (Network(), Network(delay_s=0.01), Network(drop=0.3)):
            played = scenario.model_copy(update={"network": network})
            runs = [simulate(played, seed=seed).phases for seed in range(seeds)]
            cells.append(" / ".join(str(max(phases[number].rounds for phases in runs)) for number in (0, 1)))
            gaps += [abs(phase.cost / (phase.optimum_cost or 0) - 1) for phases in runs for phase in phases]
        hops = diameter(scenario.grid)
        print(f"| {name} | {hops} | {5 * hops + 10} | {' | '.join(cells)} | {max(gaps):.4%} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3)
