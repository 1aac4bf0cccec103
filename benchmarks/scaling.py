"""Time, memory and bytes as grids grow, under both methods that reach the optimum, each in a command of its own.

python benchmarks/scaling.py [--algorithm NAME] [30 300 300-steps 1354-workers 2000 2000-workers 3000 10k 25k 70k]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from public_cases import public_cases

OFFERS, TREE = "offer-consensus", "tree-clearing"
TOO_LARGE_FOR_OFFERS = ("2000-workers", "10k", "25k", "70k")
ONLY_IF_NAMED = ("70k",)
COMPARED = (
    (("300", OFFERS), ("300", TREE)),
    (("2000", OFFERS), ("2000", TREE)),
    (("10k", TREE), ("2000", TREE)),
)


class Cost(NamedTuple):
    cpu_s: float
    memory_mib: float
    megabytes: float


def commands() -> dict[str, list[str]]:
    case = {path.stem: str(path) for path in public_cases()}
    return {
        "30": ["simulate", "case30"],
        "300": ["simulate", "case300"],
        "300-steps": ["simulate", "binetti-5"],
        "1354-workers": ["run", case["case1354pegase"], "--workers", "2"],
        "2000": ["simulate", case["case_ACTIVSg2000"]],
        "2000-workers": ["run", case["case_ACTIVSg2000"], "--workers", "2"],
        "3000": ["simulate", case["case3012wp"]],
        **{size: ["simulate", case[f"case_ACTIVSg{size}"]] for size in ("10k", "25k", "70k")},
    }


def measure(arguments: list[str], algorithm: str) -> Cost:
    with tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        command = [sys.executable, "-m", "gridconsensus", *arguments, "--algorithm", algorithm, "--json"]
        usage = os.wait4(subprocess.Popen(command, stdout=output).pid, 0)[2]
        elapsed_s = time.perf_counter() - started
        output.seek(0)
        result = json.loads(output.read() or sys.exit(f"no result from {' '.join(command)}"))
    cost = Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, result["bytes"] / 1e6)
    waves = f" in {result['waves']} waves" if result["waves"] else ""
    gap = f"{result['cost'] / result['optimum_cost'] - 1:+.5%}" if result["optimum_cost"] else "unknown"
    print(
        f"{arguments[0]} {Path(arguments[1]).stem}, {algorithm}: {result['status']}, {elapsed_s:.1f} s, "
        f"{cost.cpu_s:.1f} s of CPU, largest process {cost.memory_mib:.0f} MiB, {result['rounds']} rounds{waves}, "
        f"{result['messages']} messages, {cost.megabytes:.1f} MB, cost {result['cost']:.2f}, {gap} from solve's",
        flush=True,
    )
    return cost


def main() -> None:
    known = commands()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--algorithm", choices=(OFFERS, TREE))
    parser.add_argument("sizes", nargs="*")
    arguments = parser.parse_args()
    if unknown := set(arguments.sizes) - set(known):
        parser.error(f"choose from {', '.join(known)}, not {', '.join(unknown)}")
    costs = {}
    for size in arguments.sizes or [size for size in known if size not in ONLY_IF_NAMED]:
        both = [TREE] if size in TOO_LARGE_FOR_OFFERS else [OFFERS, TREE]
        for algorithm in [arguments.algorithm] if arguments.algorithm else both:
            costs[size, algorithm] = measure(known[size], algorithm)
    for more, less in COMPARED:
        if more in costs and less in costs:
            cpu, memory, size = (a / b for a, b in zip(costs[more], costs[less], strict=True))
            print(f"{' '.join(more)} over {' '.join(less)}: CPU {cpu:.1f} ×, memory {memory:.1f} ×, bytes {size:.1f} ×")


if __name__ == "__main__":
    main()
