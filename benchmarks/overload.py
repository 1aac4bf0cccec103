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
from gridconsensus.runtime.loop import run_loop
from held_grid import held

_STARVED_S = 60.0
_SHARE_WHILE_STARVED, _SHARE_WHILE_SLOWED = 1 / 13, 1 / 4


@contextmanager
def leaving(share: float) -> Iterator[None]:
    """Keep enough programs busy that a grid gets about this share of a two-core machine."""
    # A session each, because Linux may share the processor among sessions before it does among processes.
    command = (sys.executable, "-c", f"import os\nwhile os.getppid() == {os.getpid()}: pass")
    count = round((1 / share - 1) * (os.cpu_count() or 2) / 2)
    hogs = [subprocess.Popen(command, start_new_session=True) for _ in range(count)]
    try:
        yield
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
    with leaving(_SHARE_WHILE_SLOWED):
        slowed_s = whole_run_s(case)
    print(f"a whole run on {_SHARE_WHILE_SLOWED:.0%} of the machine: {slowed_s:.0f} s, {slowed_s / ordinary_s:.1f} ×")


async def recover(case: str) -> None:
    async with held(case) as grid:
        await grid.next_phase()
        began_at = time.monotonic()
        await grid.next_phase(Event(do="scale-load", factor=1.2))
        ordinary_s = time.monotonic() - began_at

        known = len(grid.phases)
        await grid.observer.inject(Event(do="scale-load", factor=1, of="base"))
        with leaving(_SHARE_WHILE_STARVED):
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
