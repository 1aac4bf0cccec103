"""offer-consensus under line limits, against `solve`, as a table for the docs.

python benchmarks/limits.py [CASE ...]
"""

import sys
import time

from gridconsensus import Result, load_scenario, simulate
from gridconsensus.protocol.events import Event
from public_cases import public_cases
from rounds import diameter

SCALES = {"pglib_opf_case3_lmbd": 1, "case5": 1, "case6ww": 1, "pglib_opf_case30_ieee": 1, "case39": 1.05}
SCALES |= {"pglib_opf_case118_ieee": 1, "pglib_opf_case179_goc": 1, "pglib_opf_case300_ieee": 1}
STEP = 0.97
UNCONGESTED = "case118"


def errors(result: Result) -> tuple[float, float, float]:
    """The worst of the phases: cost, flow above a rating, and nodal price as a share of the larger of it and λ."""
    costs, flows, prices = [], [], []
    for phase in result.phases:
        assert phase.optimum is not None and phase.optimum.price
        costs.append(abs(phase.cost / phase.optimum.cost - 1))
        flows += [line.mva / line.rating_mva - 1 for line in phase.lines if line.rating_mva]
        for bus, best in zip(phase.buses, phase.optimum.buses, strict=True):
            prices.append(
                abs((bus.price or 0) - (best.price or 0)) / max(abs(best.price or 0), abs(phase.optimum.price))
            )
    return max(costs), max(flows), max(prices)


def cpu_seconds(limits: list[str]) -> float:
    started = time.process_time()
    simulate(UNCONGESTED, limits=limits)
    return time.process_time() - started


def main(names: list[str]) -> None:
    paths = {path.stem: path for path in public_cases()} | {"case6ww": "case6ww"}
    print("| Case | Diameter | Bound | Start / step | With 30% lost | Cost | Over a rating | Prices |")
    print("|---|---|---|---|---|---|---|---|")
    for name in names or SCALES:
        scenario = load_scenario(paths[name]).with_changes(load_scale=SCALES.get(name, 1), limits=["lines"])
        scenario = scenario.model_copy(update={"events": (Event(do="scale-load", factor=STEP),)})
        runs = [simulate(scenario, drop=drop) for drop in (0, 0.3)]
        rounds = " | ".join(" / ".join(str(phase.rounds) for phase in run.phases) for run in runs)
        cost, flow, price = map(max, zip(*map(errors, runs), strict=True))
        hops = diameter(scenario.grid)
        print(f"| {name} | {hops} | {6 * hops + 20} | {rounds} | {cost:.4%} | {flow:.3%} | {price:.2%} |", flush=True)
    if not names:
        ratio = min(cpu_seconds(["lines"]) for _ in range(3)) / min(cpu_seconds([]) for _ in range(3))
        print(f"On {UNCONGESTED}, which is not congested, limits take {ratio:.2f} × the CPU time.")


if __name__ == "__main__":
    main(sys.argv[1:])
