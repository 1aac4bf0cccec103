"""CPU time in virtual time, side by side with another checkout of this project, which shares its environment.

git worktree add ../older COMMIT && python benchmarks/versus_checkout.py ../older [steps week noisy case300 rest]

`processes.py` and `live_step.py` measure the same as processes: run them in each checkout.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import day
from gridconsensus import load_scenario
from gridconsensus.observe.playing import play_in_virtual_time
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import State
from gridconsensus.protocol.wire import Message

WORK = {
    "rest": "case118: share of state messages sent after settling",
    "steps": "96 load steps on case30, s",
    "week": "a week of hours on the microgrid, s",
    "noisy": "a day of hours with noisy meters that read once a minute, in ideal days",
    "case300": "`simulate case300`, s",
}
_LONGEST_S = 300


class Tally:
    def __init__(self) -> None:
        self.subscriptions: dict[str, type[Message]] = {topics.of_bus("+", "state"): State}
        self.count = 0

    def see(self, now: float, topic: str, message: Message) -> None:
        self.count += 1


def measure(work: str, folder: Path) -> float:
    if work == "rest":
        settling = play_in_virtual_time(load_scenario("case118"), watchers=[tally := Tally()]).messages
        return 1 - settling / tally.count
    if work == "case300":
        subprocess.run([sys.executable, "-m", "gridconsensus", "simulate", work], check=True, capture_output=True)
        return os.times().children_user + os.times().children_system
    if work == "noisy":
        ideal_s = day.cpu_seconds(day.microgrid(folder, 1))
        keys = {"profile": str(folder / "hours.csv"), "meters": {"noise": 0.01, "interval_s": 60}}
        started = time.process_time()
        play_in_virtual_time(load_scenario(tomllib.loads(day.MICROGRID.read_text()) | keys))
        return (time.process_time() - started) / ideal_s
    return day.cpu_seconds(day.load_steps(folder, 900) if work == "steps" else day.microgrid(folder, 7))


def in_checkout(root: Path, work: str) -> float | None:
    """None if it takes too long."""
    command, env = [sys.executable, __file__, "--here", str(root), work], {"PYTHONPATH": str(root / "agent")}
    try:
        return float(subprocess.check_output(command, env=os.environ | env, timeout=_LONGEST_S))
    except subprocess.TimeoutExpired:
        return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path)
    parser.add_argument("works", nargs="*", metavar="WORK", default=list(WORK))
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    for work in asked.works:
        if asked.here:
            with tempfile.TemporaryDirectory() as folder:
                print(measure(work, Path(folder)))
            continue
        ours, theirs = (in_checkout(root.resolve(), work) for root in (Path(__file__).parents[1], asked.other))
        here, there = (f"over {_LONGEST_S} s" if each is None else f"{each:.2f}" for each in (ours, theirs))
        ratio = f": {ours / theirs:.2f} ×" if ours and theirs else ""
        print(f"{WORK[work]}: {here} here, {there} there{ratio}", flush=True)


if __name__ == "__main__":
    main()
