"""Busy programs take most of the machine during a load step, then stop. How soon is the grid at rest again?

python benchmarks/overload.py [CASE]
"""

import asyncio
import os
import subprocess
import sys
import time

from gridconsensus import solve
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.loop import run_loop
from held_grid import held

_HOGS_PER_CORE, _STARVED_S = 6, 60.0


async def starve(seconds: float) -> None:
    # A session each, because Linux may share the processor among sessions before it does among processes.
    command = (sys.executable, "-c", f"import time\nend = time.time() + {seconds}\nwhile time.time() < end: pass")
    hogs = [subprocess.Popen(command, start_new_session=True) for _ in range(_HOGS_PER_CORE * (os.cpu_count() or 1))]
    for hog in hogs:
        await asyncio.to_thread(hog.wait)


async def main(case: str) -> None:
    async with held(case) as grid:
        await grid.next_phase()
        began_at = time.monotonic()
        await grid.next_phase(Event(do="scale-load", factor=1.2))
        ordinary_s = time.monotonic() - began_at

        known = len(grid.phases)
        await grid.observer.inject(Event(do="scale-load", factor=1, of="base"))
        await starve(_STARVED_S)
        freed_at = time.monotonic()

        def is_at_rest() -> bool:
            at, state = grid.states[-1]
            return at > freed_at and state.settled and not grid.offline and len(grid.phases) > known

        recovery_s = await grid.until(is_at_rest, 300) - freed_at
        gap = grid.states[-1][1].cost / solve(case).cost - 1
    print(f"{case}: at rest {recovery_s:.1f} s after the overload, {gap:.4%} from the optimum")
    print(f"an ordinary step takes {ordinary_s:.1f} s: {recovery_s / ordinary_s:.1f} ×")


if __name__ == "__main__":
    run_loop(main(sys.argv[1] if len(sys.argv) > 1 else "case300"))
