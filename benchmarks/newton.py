"""tree-newton and `solve --reactive`, against PGLib's baseline and PYPOWER.

python benchmarks/newton.py pglib [CASE ...]     the agents, by default on the 60 cases of up to 600 buses
python benchmarks/newton.py large                `solve` on the typical cases from there to 3,120 buses
python benchmarks/newton.py pypower              `solve` beside PYPOWER's `runopf`
python benchmarks/newton.py steps                Newton steps after 3% more load, and then 3% less
python benchmarks/newton.py wrong-data           every r and x off by up to 20%
python benchmarks/newton.py feeder               the sunny feeder, with and without noise
python benchmarks/newton.py processes            one process for each of 118 buses
"""

import argparse
import logging
import resource
import statistics
import time
from collections.abc import Callable
from importlib import import_module

from gridconsensus import load_scenario, solve
from gridconsensus.algorithms.tree_newton.messages import NewtonState
from gridconsensus.grid.equipment import Metering
from gridconsensus.observe.playing import play_in_virtual_time
from gridconsensus.observe.results import Result
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.processes.loop import run_loop
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.scenario.model import Scenario
from held_grid import HeldGrid, held
from pglib import baselines

TOLERANCE = 1e-4


class StepCounter:
    """Counts the Newton steps, and the searches that they belong to, from the calls on the wire."""

    def __init__(self) -> None:
        self.subscriptions: dict[str, type[Message]] = {"bus/+/state": NewtonState}
        self.largest_front = 0
        self._steps: set[object] = set()
        self._searches: set[object] = set()

    @property
    def steps(self) -> int:
        return len(self._steps)

    @property
    def searches(self) -> int:
        return len(self._searches)

    def see(self, now: float, topic: str, message: Message) -> None:
        assert isinstance(message, NewtonState)
        if message.call and message.call.task == "linearise":
            (self._steps if message.call.steps else self._searches).add(message.wave)
        if message.sum and message.sum.front:
            self.largest_front = max(self.largest_front, len(message.sum.front.buses))


def full_problem(name: str) -> Scenario:
    return load_scenario(baselines()[name].path).with_changes(reactive=True, limits="all")


def typical(least: int, most: int) -> list[str]:
    return [name for name, case in baselines().items() if least <= case.buses <= most and "__" not in name]


def meets(result: Result, name: str, tolerance: float = TOLERANCE) -> bool:
    """`converged` means balanced, and within every limit in the plant's own power flow."""
    return result.status == "converged" and abs(result.cost / baselines()[name].cost - 1) <= tolerance


def row(name: str, result: Result) -> str:
    return f"{name:22} {result.status:13} {result.cost / baselines()[name].cost - 1:+9.4%}"


def pglib(names: list[str]) -> None:
    met, steps = 0, list[int]()
    for name in (names := names or [name for name, case in baselines().items() if case.buses <= 600]):
        counter, started_s = StepCounter(), time.process_time()
        result = play_in_virtual_time(full_problem(name), watchers=[counter])
        met, steps = met + meets(result, name), [*steps, counter.steps]
        effort = (
            f"{counter.steps:3} steps, front {counter.largest_front:2}, {time.process_time() - started_s:.0f} s of CPU"
        )
        print(row(name, result), effort, flush=True)
    print(f"{met} of {len(names)} met; steps: median {statistics.median(steps):g}, most {max(steps)}")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


def large(names: list[str]) -> None:
    met = 0
    for name in (names := names or typical(601, 3120)):
        scenario, started_s = full_problem(name), time.process_time()
        met += meets(result := solve(scenario), name)
        print(row(name, result), f"{time.process_time() - started_s:.1f} s of CPU", flush=True)
    print(f"{met} of {len(names)} met")


def pypower(names: list[str]) -> None:
    from pypower.api import ppoption, runopf

    def least_s(job: Callable[[], float]) -> tuple[float, float]:
        times_s = []
        for _ in range(5):
            started_s, cost = time.process_time(), job()
            times_s.append(time.process_time() - started_s)
        return min(times_s), cost

    for name in names or ["case118", "case300"]:
        case = getattr(import_module(f"pypower.{name}"), name)
        ours_s, ours = least_s(lambda: solve(case(), reactive=True, limits="all").cost)  # noqa: B023
        theirs_s, theirs = least_s(lambda: runopf(case(), ppoption(VERBOSE=0, OUT_ALL=0))["f"])  # noqa: B023
        print(
            f"{name}: {ours:.2f} in {ours_s:.3f} s; runopf {theirs:.2f} in {theirs_s:.3f} s; {theirs_s / ours_s:.1f} ×"
        )


def steps(names: list[str]) -> None:
    for name in names or typical(1, 118):
        found, world = [], VirtualGrid(full_problem(name), watchers=[counter := StepCounter()])
        world.settle()
        for factor in (1.03, 0.97):
            before = counter.steps
            world.inject(Event(do="scale-load", factor=factor))
            found.append(f"×{factor}: {world.settle().phase.status} in {counter.steps - before:2} steps")
        print(f"{name:22}", *found, sep="  ", flush=True)


def wrong_data(names: list[str]) -> None:
    for name in names or ["case14_ieee", "case30_ieee", "case57_ieee", "case118_ieee", "case300_ieee"]:
        for seed in range(3):
            scenario, counter = full_problem(name).model_copy(update={"line_data_error": 0.2}), StepCounter()
            result = play_in_virtual_time(scenario, seed, watchers=[counter])
            effort = f"{counter.searches} searches, {counter.steps} steps {result.warnings or ''}"
            print(row(name, result), f"mismatch {result.mismatch_mw / result.demand_mw:+.4%},", effort, flush=True)


def noisy_feeder(seed: int, seconds: int = 120) -> tuple[float, float]:
    """The least export in kW and the highest voltage, in the plant's power flow, from the tenth second on."""
    scenario = load_scenario("sunny-feeder").with_changes(reactive=True)
    world = VirtualGrid(scenario.model_copy(update={"meters": Metering(noise=0.01)}), seed)
    world.advance(10)
    exports_kw, voltages_pu = [], []
    for _ in range(2 * (seconds - 10)):
        world.advance(0.5)
        (flow,) = world.plant.physics.flows
        assert flow.v_pu is not None
        exports_kw.append(-1e3 * float(flow.output_mw[0]))
        voltages_pu.append(float(flow.v_pu.max()))
    return min(exports_kw), max(voltages_pu)


def feeder(_: list[str]) -> None:
    for reactive in (False, True):
        scenario = load_scenario("sunny-feeder").with_changes(algorithm="tree-newton", reactive=reactive)
        print(f"reactive {reactive}: {-1e3 * play_in_virtual_time(scenario).units[0].p_mw:.2f} kW exported")
    for seed in range(3):
        print(
            "1% noise, seed {}: at least {:.2f} kW, at most {:.4f} p.u.".format(seed, *noisy_feeder(seed)), flush=True
        )


def processes(names: list[str]) -> None:
    def cpu_s(grid: HeldGrid) -> float:
        return float(sum(sum(process.cpu_times()[:2]) for process in grid.processes().values()))

    async def measure(name: str) -> None:
        async with held(str(baselines()[name].path), "--reactive", "--limits", "all") as grid:
            first_wave_at = await grid.until(lambda: any(report.waves for _, report in grid.reports.values()))
            best, before_s = baselines()[name].cost, cpu_s(grid)
            reached_at = await grid.until(lambda: grid.states and abs(grid.states[-1][1].cost / best - 1) < TOLERANCE)
            spent_s = cpu_s(grid) - before_s
            await grid.until(lambda: grid.phases)
            agents = [process for title, process in grid.processes().items() if title.startswith("agent")]
            memory_mb = [agent.memory_full_info().pss / 1e6 for agent in agents]
            scipy = sum(any("/scipy/" in mapped.path for mapped in agent.memory_maps()) for agent in agents)
            print(f"{name}: {grid.phases[0].status}, {reached_at - first_wave_at:.1f} s after the first wave")
            print(f"{spent_s:.1f} s of CPU meanwhile, in all processes")
            print(f"{len(agents)} agents, at most {max(memory_mb):.1f} MB of PSS, {scipy} with SciPy")

    for name in names or ["case118_ieee"]:
        run_loop(measure(name))


def main() -> None:
    jobs = {
        job.__name__.replace("_", "-"): job for job in (pglib, large, pypower, steps, wrong_data, feeder, processes)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("cases", nargs="*")
    asked = parser.parse_args()
    logging.disable(logging.WARNING)
    jobs[asked.job](asked.cases)


if __name__ == "__main__":
    main()
