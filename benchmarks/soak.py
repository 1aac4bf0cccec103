"""case14 over MQTT under unending load steps, dropouts, cut links and junk. Does any process's memory grow?

python benchmarks/soak.py [MINUTES]

Without Mosquitto on PATH, it soaks the embedded broker.
"""

import asyncio
import itertools
import sys
import time
from collections import defaultdict
from random import Random

from gridconsensus.protocol import topics
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.processes.loop import run_loop
from held_grid import HeldGrid, held

MOST_GROWTH = 0.05
_VICTIMS = ("2", "7")


async def trouble(grid: HeldGrid) -> None:
    random = Random(0)
    for bus in itertools.cycle(_VICTIMS):
        for event in (
            Event(do="scale-load", factor=random.uniform(0.7, 1.3), of="base"),
            Event(do="stop-agent", bus=bus),
            Event(do="cut-link", between=("4", "5")),
            Event(do="start-agent", bus=bus),
            Event(do="heal-link", between=("4", "5")),
        ):
            await grid.observer.inject(event)
            for _ in range(20):
                junk = random.randbytes(1000)
                grid.observer.host.publish(Publish(topics.of_bus("4", "state"), Message(), payload=junk))
            await asyncio.sleep(3)


async def main(minutes: float) -> None:
    samples: dict[str, list[float]] = defaultdict(list)
    async with held("case14", "--drop", "0.05") as grid:
        await grid.next_phase()
        restarted = {f"agent {bus}" for bus in _VICTIMS}
        lasting = {name: process for name, process in grid.processes().items() if name not in restarted}
        troubling, until = asyncio.create_task(trouble(grid)), time.monotonic() + 60 * minutes
        while time.monotonic() < until and not troubling.done():
            await asyncio.sleep(5)
            for name, process in lasting.items():
                memory = process.memory_info()  # without the pages of files, whose eviction would hide a leak
                samples[name].append((memory.rss - memory.shared) / 1e6)
        if not troubling.cancel():
            troubling.result()
        print(
            f"{len(grid.phases)} phases in {minutes:g} minutes; most private memory in the second fifth and the last:"
        )
    growths = []
    for name, series in samples.items():
        fifth = len(series) // 5
        early, late = max(series[fifth : 2 * fifth]), max(series[-fifth:])
        growths.append(late / early - 1)
        print(f"  {name[-24:]:24} {early:6.1f} MB {late:6.1f} MB {growths[-1]:+.1%}")
    sys.exit(max(growths) > MOST_GROWTH)


if __name__ == "__main__":
    run_loop(main(float(sys.argv[1]) if len(sys.argv) > 1 else 10))
