"""Busy programs take most of the machine. How soon does a grid recover from that, and does a run end in spite of it?

python benchmarks/overload.py [CASE]
"""

import asyncio
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from gridconsensus import run, solve
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.processes.loop import run_loop
from held_grid import held

_STARVED_S = 60.0
_HOGS_PER_CORE_TO_STARVE, _HOGS_PER_CORE_TO_SLOW = 6, 1.5


@contextmanager
def busy_programs(per_core: float) -> Iterator[int]:
    # A session each, because Linux may share the processor among sessions before it does among processes.
    command = (sys.executable, "-c", f"import os\nwhile os.getppid() == {os.getpid()}: pass")
    count = round(per_core * (os.cpu_count() or 2))
    hogs = [subprocess.Popen(command, start_new_session=True) for _ in range(count)]
    try:
        yield count
    finally:
        for hog in hogs:
            hog.kill()
            hog.wait()


def whole_run_s(case: str) -> float:
    began_at = time.monotonic()
    if (result := run(case, timeout=300)).status != "converged":
        raise RuntimeError(f"{case} ended {result.status}: {result.warnings}")
    return time.monotonic() - began_at


def run_slowed(case: str) -> None:
    ordinary_s = whole_run_s(case)
    with busy_programs(_HOGS_PER_CORE_TO_SLOW) as count:
        slowed_s = whole_run_s(case)
    print(f"a whole run beside {count} busy programs: {slowed_s:.0f} s, {slowed_s / ordinary_s:.1f} ×")


async def recover(case: str) -> None:
    async with held(case) as grid:
        await grid.next_phase()
        began_at = time.monotonic()
        await grid.next_phase(Event(do="scale-load", factor=1.2))
        ordinary_s = time.monotonic() - began_at

        known = len(grid.phases)
        await grid.observer.inject(Event(do="scale-load", factor=1, of="base"))
        with busy_programs(_HOGS_PER_CORE_TO_STARVE):
            await asyncio.sleep(_STARVED_S)
        freed_at = time.monotonic()

        def is_at_rest() -> bool:
            at, state = grid.states[-1]
            return at > freed_at and state.settled and not grid.offline and len(grid.phases) > known

        recovery_s = await grid.until(is_at_rest, 300) - freed_at
        gap = grid.states[-1][1].cost / solve(case).cost - 1
    print(f"{case}: at rest {recovery_s:.1f} s after the overload, {gap:.4%} from the optimum")
    print(f"an ordinary step takes {ordinary_s:.1f} s: {recovery_s / ordinary_s:.1f} ×")


if __name__ == "__main__":
    chosen = sys.argv[1] if len(sys.argv) > 1 else "case300"
    run_loop(recover(chosen))
    run_slowed(chosen)
