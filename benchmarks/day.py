"""What a long profile costs in virtual time, in CPU time and memory.

python benchmarks/day.py steps              96 load steps on case30, a quarter of an hour and ten seconds apart
python benchmarks/day.py week               a week of hours on the microgrid, against a day
python benchmarks/day.py memory [--days N]  a year of hours on the microgrid
"""

import argparse
import gc
import math
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import psutil

from gridconsensus import load_scenario
from gridconsensus.observe.playing import play_in_virtual_time
from gridconsensus.protocol import topics
from gridconsensus.protocol.plant_messages import PhaseEnd
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.scenario.model import Scenario

MICROGRID = Path(__file__).parents[1] / "scenarios" / "microgrid-day.toml"


def load_steps(folder: Path, step_s: float) -> Scenario:
    rows = [f"{number * step_s},{0.85 - 0.15 * math.cos(2 * math.pi * number / 96):.4f}" for number in range(96)]
    (folder / "steps.csv").write_text("\n".join(["seconds,factor", *rows]))
    return load_scenario({"case": "case30", "profile": str(folder / "steps.csv")})


def microgrid(folder: Path, days: int) -> Scenario:
    """The full hours of microgrid-day, over and over."""
    header, *rows = MICROGRID.with_suffix(".csv").read_text().splitlines()
    hours = [f"{hour},{row.partition(',')[2]}" for hour, row in enumerate(rows[::4] * days)]
    (folder / "hours.csv").write_text("\n".join([header.replace("time", "hours", 1), *hours]))
    return load_scenario(tomllib.loads(MICROGRID.read_text()) | {"profile": str(folder / "hours.csv")})


def cpu_seconds(scenario: Scenario) -> float:
    started = time.process_time()
    result = play_in_virtual_time(scenario)
    assert all(phase.status == "converged" for phase in result.phases)
    return time.process_time() - started


def steps(folder: Path) -> bool:
    apart, close = (cpu_seconds(load_steps(folder, step_s)) for step_s in (900, 10))
    print(f"96 steps on case30: {apart:.1f} s over a day, {close:.1f} s ten seconds apart: {apart / close:.2f} ×")
    return apart < 20 and apart <= 1.5 * close


def week(folder: Path) -> bool:
    cpu_seconds(microgrid(folder, 1))  # so that no import is counted
    one, seven = (cpu_seconds(microgrid(folder, days)) for days in (1, 7))
    print(f"hours on the microgrid: {one:.1f} s for a day, {seven:.1f} s for a week: {seven / one:.2f} ×")
    return seven <= 8 * one


class Gauge:
    """Keeps nothing but the process's size at the end of each day."""

    def __init__(self) -> None:
        self.subscriptions: dict[str, type[Message]] = {topics.PLANT_PHASE: PhaseEnd}
        self.megabytes: list[float] = []

    def see(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, PhaseEnd) and message.number % 24 == 23:
            memory = psutil.Process().memory_info()  # without the pages of files, whose eviction would hide a leak
            self.megabytes.append((memory.rss - memory.shared) / 1e6)


def memory(folder: Path, days: int) -> bool:
    """Of agents and plant, with the collector of cycles off as under `simulate`, and the phases thrown away."""
    world = VirtualGrid(microgrid(folder, days), watchers=[gauge := Gauge()])
    world.plant.skips_rest = True
    gc.disable()
    while not world.settle().last:
        world.phases.clear()
    first, last = gauge.megabytes[2], gauge.megabytes[-1]
    print(f"{first:.1f} MB after 3 days and {last:.1f} MB after {days}; {gc.collect()} objects were left in cycles")
    return last < 1.05 * first


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["steps", "week", "memory"])
    parser.add_argument("--days", type=int, default=365)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if arguments.what == "memory":
            sys.exit(not memory(Path(name), max(arguments.days, 4)))
        sys.exit(not {"steps": steps, "week": week}[arguments.what](Path(name)))


if __name__ == "__main__":
    main()
