"""Time, memory and bytes as grids grow, each measured in a command of its own.

python benchmarks/scaling.py [30 300 300-steps 1354-workers 2000 3000]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from public_cases import public_cases

TWO_LOAD_STEPS = ["binetti-5", "--algorithm", "offer-consensus"]


def commands() -> dict[str, list[str]]:
    case = {path.stem: str(path) for path in public_cases()}
    return {
        "30": ["simulate", "case30"],
        "300": ["simulate", "case300"],
        "300-steps": ["simulate", *TWO_LOAD_STEPS],
        "1354-workers": ["run", case["case1354pegase"], "--workers", "2"],
        "2000": ["simulate", case["case_ACTIVSg2000"]],
        "3000": ["simulate", case["case3012wp"]],
    }


def measure(arguments: list[str]) -> str:
    with tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        process = subprocess.Popen([sys.executable, "-m", "gridconsensus", *arguments, "--json"], stdout=output)
        usage = os.wait4(process.pid, 0)[2]
        elapsed_s = time.perf_counter() - started
        output.seek(0)
        result = json.load(output)
    return (
        f"{arguments[0]} {Path(arguments[1]).stem}: {result['status']}, {elapsed_s:.1f} s, "
        f"{usage.ru_utime + usage.ru_stime:.1f} s of CPU, "
        f"largest process {usage.ru_maxrss / 1024:.0f} MiB, {result['rounds']} rounds, {result['messages']} messages, "
        f"{result['bytes'] / 1e6:.1f} MB, {result['cost'] / result['optimum_cost'] - 1:+.5%} from solve's cost"
    )


if __name__ == "__main__":
    known = commands()
    for name in sys.argv[1:] or known:
        print(measure(known[name]), flush=True)
