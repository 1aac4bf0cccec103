"""From SIGKILL, or SIGSTOP, of each generator's process on case30 until the grid is balanced for good.

python benchmarks/failover.py [ALGORITHM]
"""

import signal
import statistics
import sys
import time

from gridconsensus import load_scenario
from gridconsensus.grid.outcome import BALANCE_TOLERANCE
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.processes.loop import run_loop
from held_grid import HeldGrid, held


async def seconds_to_balance(grid: HeldGrid, bus: str, how: signal.Signals) -> float:
    process = grid.processes()[f"agent {bus}"]
    struck_at = time.monotonic()
    process.send_signal(how)
    await grid.next_phase()
    balanced_at = time.monotonic()
    for at, state in reversed(grid.states):
        if abs(state.mismatch_mw) > BALANCE_TOLERANCE * state.demand_mw:
            break
        balanced_at = at
    if how == signal.SIGSTOP:
        process.resume()
    await grid.next_phase(Event(do="start-agent", bus=bus) if how == signal.SIGKILL else None)
    return balanced_at - struck_at


async def main(algorithm: str) -> None:
    async with held("case30", "--algorithm", algorithm) as grid:
        await grid.next_phase()
        for how in (signal.SIGKILL, signal.SIGSTOP):
            times = [await seconds_to_balance(grid, unit.bus, how) for unit in load_scenario("case30").grid.units]
            print(
                f"{algorithm}, {how.name} to balance: median {statistics.median(times):.2f} s, worst {max(times):.2f} s"
            )


if __name__ == "__main__":
    run_loop(main(sys.argv[1] if len(sys.argv) > 1 else "offer-consensus"))
