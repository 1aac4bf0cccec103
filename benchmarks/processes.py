"""One process for each bus, beside the bare relay: round rate, settling, memory, start-up and the cost of rest.

python benchmarks/processes.py [--runs 3] [case118 case300]
"""

import argparse
import asyncio
import itertools
import statistics
import time
from collections import defaultdict

import bare_relay
from gridconsensus import load_scenario
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.processes.loop import run_loop
from held_grid import HeldGrid, Usage, held

_WINDOW_S = 6.0

Figures = dict[str, float]


async def in_a_transient(grid: HeldGrid) -> tuple[Usage, float]:
    """Usage, and the median bus's rounds per second, while the load keeps stepping.

    A round is a step that is followed by a message. A silent step is none, and neither is a probe or an answer, so the
    count is the lesser of a bus's steps and its messages.
    """

    async def keep_stepping() -> None:
        for factor in itertools.cycle((1.0, 1.2)):
            await grid.observer.inject(Event(do="scale-load", factor=factor, of="base"))
            await asyncio.sleep(2)

    stepping = asyncio.create_task(keep_stepping())
    await asyncio.sleep(2)
    before = dict(grid.reports)
    usage = await grid.usage(_WINDOW_S)
    stepping.cancel()
    rates = [
        min(report.effort_since(before[bus][1])[:2]) / max(at - before[bus][0], 1e-9)
        for bus, (at, report) in grid.reports.items()
    ]
    return usage, statistics.median(rates)


async def one_run(case: str, in_full: bool) -> Figures:
    """A new relay and a new grid, one after the other. Rest and a frozen agent are measured only `in_full`."""
    scenario, figures = load_scenario(case), {}
    size, timing = len(scenario.grid.buses), scenario.timing
    relay_rate = await bare_relay.rounds_per_second(scenario.grid, timing.heartbeat_s, _WINDOW_S)
    async with held(case) as grid:
        whole_at = await grid.until(lambda: sum(r.bus_count == size for _, r in grid.reports.values()) == size)
        await grid.until(lambda: grid.phases)
        step = await grid.next_phase(Event(do="scale-load", factor=1.2))
        processes = grid.processes()
        if in_full:
            await asyncio.sleep(3 * timing.heartbeat_s)
            resting = await grid.usage(_WINDOW_S)
            victim, frozen_at = scenario.grid.units[0].bus, time.monotonic()
            processes[f"agent {victim}"].suspend()
            noticed_s = await grid.until(lambda: victim in grid.offline) - frozen_at
            processes[f"agent {victim}"].resume()
            await grid.until(lambda: victim not in grid.offline)
        busy, rate = await in_a_transient(grid)
        memory_mb = [p.memory_full_info().pss / 1e6 for name, p in processes.items() if name.startswith("agent")]
    if in_full:
        figures = {
            "CPU at rest, % of a transient's": 100 * resting.cores / busy.cores,
            "bytes at rest, % of a transient's": 100 * resting.bytes_per_second / busy.bytes_per_second,
            f"frozen agent noticed, s; timeout {timing.timeout_s:g}": noticed_s,
        }
    return {
        "rounds per second": rate,
        "bare relay's rounds per second": relay_rate,
        "ratio of the two": rate / relay_rate,
        "settling after +20%, s": step.seconds,
        "the same in bare-relay rounds": step.seconds * relay_rate,
        "start to first dispatch, s": whole_at - grid.started_at,
        "mean PSS of an agent, MB": statistics.mean(memory_mb),
        "largest PSS of an agent, MB": max(memory_mb),
        **figures,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["case118", "case300"])
    parser.add_argument("--runs", type=int, default=3)
    asked = parser.parse_args()
    for case in asked.cases:
        series = defaultdict(list)
        for run in range(asked.runs):
            for name, value in run_loop(one_run(case, in_full=run == 0)).items():
                series[name].append(value)
        print(f"{case}: the median and the range of {asked.runs} runs")
        for name, values in series.items():
            spread = f"{min(values):.2f} to {max(values):.2f}" if len(values) > 1 else "one run"
            print(f"  {name:40} {statistics.median(values):7.2f}  ({spread})", flush=True)


if __name__ == "__main__":
    main()
