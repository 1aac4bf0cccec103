"""Runs the example site until Ctrl-C: a broker, the stand-in for its equipment, and `run --no-plant`.

    python examples/site/try_it.py [--port 1883] [--speed 300]

State and recordings go into the folder `site-demo`.
"""

import argparse
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--port", default="1883", help="of the broker")
parser.add_argument("--speed", help="let the site's clock run this much faster")
own = parser.parse_args()

here, gridconsensus = Path(__file__).parent, [sys.executable, "-m", "gridconsensus"]
kept = ["--state", "site-demo/state", "--out", "site-demo/days"]
commands = [
    [*gridconsensus, "broker", "--port", own.port],
    [sys.executable, str(here / "stand_in.py"), "--port", own.port, *["--speed", own.speed] * bool(own.speed)],
    [*gridconsensus, "run", str(here / "site.toml"), "--no-plant", "--broker", f"mqtt://127.0.0.1:{own.port}", *kept],
]
with ExitStack() as stack:
    for command in commands:  # they end in the reverse order
        process = stack.enter_context(subprocess.Popen(command, start_new_session=True))
        stack.callback(process.terminate)
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, lambda *_: process.terminate())
    sys.exit(process.wait())
