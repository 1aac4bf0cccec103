"""A 20% load step with one process for each bus, under offer-consensus and then under tree-clearing.

python benchmarks/live_step.py [case300] [--steps 3]

Seconds and the first bytes are until the grid has settled, as in a result. The others are until it is at rest: those of
the agents' state messages, then all that reach the broker.
"""

import argparse
import statistics

from gridconsensus.protocol.events import Event
from gridconsensus.runtime.processes.loop import run_loop
from held_grid import held

FIGURES = ("s to settle", "MB to settle", "MB of state to rest", "MB in all to rest")


async def measure(case: str, algorithm: str, steps: int) -> list[float]:
    """The median of each figure."""
    rows = []
    async with held(case, "--algorithm", algorithm) as grid:
        await grid.until(lambda: grid.phases, 600)
        broker = grid.processes()["broker"]

        def megabytes() -> tuple[float, float]:
            return sum(said.bytes for _, said in grid.reports.values()) / 1e6, broker.io_counters().read_chars / 1e6

        for step in range(steps):
            if step:
                await grid.next_phase(Event(do="scale-load", factor=1, of="base"))
            before = megabytes()
            phase = await grid.next_phase(Event(do="scale-load", factor=1.2, of="base"))
            to_rest = [late - early for early, late in zip(before, megabytes(), strict=True)]
            rows.append([phase.seconds, phase.bytes / 1e6, *to_rest])
    spreads = [
        f"{statistics.median(column):.2f} {figure} ({min(column):.2f} to {max(column):.2f})"
        for figure, column in zip(FIGURES, zip(*rows, strict=True), strict=True)
    ]
    print(f"{case}, {algorithm}: {', '.join(spreads)}; cost {phase.cost:.2f}", flush=True)
    return [statistics.median(column) for column in zip(*rows, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", nargs="?", default="case300")
    parser.add_argument("--steps", type=int, default=3)
    arguments = parser.parse_args()
    offers, tree = (
        run_loop(measure(arguments.case, algorithm, arguments.steps))
        for algorithm in ("offer-consensus", "tree-clearing")
    )
    ratios = (f"{a / b:.1f} × the {figure}" for figure, a, b in zip(FIGURES, offers, tree, strict=True))
    print(f"offer-consensus takes {', '.join(ratios)}")


if __name__ == "__main__":
    main()
