"""One process for each bus, beside the bare relay: round rate, settling, memory, start-up and the cost of rest.

python benchmarks/processes.py [case118 case300]
"""

import asyncio
import itertools
import statistics
import sys
import time

import bare_relay
from gridconsensus import load_scenario
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.loop import run_loop
from held_grid import HeldGrid, Usage, held

_WINDOW_S = 15.0


async def in_a_transient(grid: HeldGrid) -> tuple[Usage, float]:
    """Usage, and the median bus's rounds per second, while the load keeps stepping. Silent rounds do not count."""

    async def keep_stepping() -> None:
        for factor in itertools.cycle((1.0, 1.2)):
            await grid.observer.inject(Event(do="scale-load", factor=factor, of="base"))
            await asyncio.sleep(2)

    stepping = asyncio.create_task(keep_stepping())
    await asyncio.sleep(3)
    before = dict(grid.reports)
    usage = await grid.usage(_WINDOW_S)
    stepping.cancel()
    rates = [
        (report.messages - before[bus][1].messages) / max(at - before[bus][0], 1e-9)
        for bus, (at, report) in grid.reports.items()
    ]
    return usage, statistics.median(rates)


async def measure(case: str) -> None:
    scenario = load_scenario(case)
    size = len(scenario.grid.buses)
    relay_rate = await bare_relay.rounds_per_second(scenario.grid, _WINDOW_S)
    async with held(case) as grid:
        whole_at = await grid.until(lambda: sum(r.bus_count == size for _, r in grid.reports.values()) == size)
        await grid.until(lambda: grid.phases)
        step = await grid.next_phase(Event(do="scale-load", factor=1.2))
        await asyncio.sleep(3 * scenario.timing.heartbeat_s)
        resting = await grid.usage(_WINDOW_S)
        agents = [process for name, process in grid.processes().items() if name.startswith("agent")]

        victim, frozen_at = scenario.grid.units[0].bus, time.monotonic()
        (frozen := grid.processes()[f"agent {victim}"]).suspend()
        detected_s = await grid.until(lambda: victim in grid.offline) - frozen_at
        frozen.resume()
        await grid.next_phase()

        busy, rate = await in_a_transient(grid)
        memory_mb = [process.memory_full_info().pss / 1e6 for process in agents]

    print(f"{case}, {len(agents)} agent processes")
    print(f"  rounds per second       {rate:.1f}, bare relay {relay_rate:.1f}: {rate / relay_rate:.2f} ×")
    print(f"  settling after +20%     {step.seconds:.2f} s = {step.seconds * relay_rate:.0f} bare-relay rounds")
    print(f"  PSS per agent           {statistics.mean(memory_mb):.1f} MB, at most {max(memory_mb):.1f}")
    print(f"  start to first dispatch {whole_at - grid.started_at:.1f} s")
    for name, still, moving in zip(("cores", "bytes per second"), resting, busy, strict=True):
        print(f"  {name:23} {still:.2f} at rest, {moving:.2f} in a transient: {still / moving:.1%}")
    print(f"  frozen agent noticed    after {detected_s:.1f} s at rest; the timeout is {scenario.timing.timeout_s:g} s")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("case118", "case300"):
        run_loop(measure(name))
