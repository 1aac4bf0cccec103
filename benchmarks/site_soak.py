"""Two weeks of the example site on a fast clock, as processes, while agents, monitor and broker are killed at random.

python benchmarks/site_soak.py [--days 14] [--speed 1500] [--seed 0]

Half of the processes are the victims of the first week, and half of the second. So each has a week in which to grow.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from datetime import date
from pathlib import Path
from random import Random
from typing import Any

import paho.mqtt.client as mqtt
import psutil
from paho.mqtt.enums import CallbackAPIVersion

from gridconsensus.runtime.mqtt.brokers import free_port
from gridconsensus.runtime.processes.loop import end_on_signals

EXAMPLE = Path(__file__).parents[1] / "examples/site"
IMPORT_LIMIT_KW, DIESEL_KW, METER_ERROR_KW = 50.0, 20.0, 0.5
MOST_BROKEN_S, MOST_GROWTH = 5.0, 0.02
_VICTIMS = (("gate", "field", "monitor"), ("shop", "barn", "broker"))
_CALM_S = 30.0


class Stack:
    """The site's processes, by name."""

    def __init__(self, folder: Path, port: int, speed: float) -> None:
        ours, site, state = [sys.executable, "-m", "gridconsensus"], str(EXAMPLE / "site.toml"), str(folder / "state")
        self.at = ["--broker", f"mqtt://127.0.0.1:{port}"]
        agent = [*ours, "agent", site, "--no-plant", "--state", state, *self.at, "--bus"]
        self._commands = {
            "broker": [*ours, "broker", "--port", str(port)],
            "stand-in": [sys.executable, str(EXAMPLE / "stand_in.py"), "--port", str(port), "--speed", str(speed)],
            "monitor": [*ours, "monitor", site, "--state", state, *self.at],
            "recorder": [*ours, "record", "--out", str(folder / "days"), *self.at],
            "dashboard": [*ours, "dashboard", "--port", "0", *self.at],
            **{bus: [*agent, bus] for bus in ("gate", "shop", "barn", "field")},
        }
        self.running: dict[str, psutil.Popen] = {}
        self._log = folder / "log"

    def start(self) -> None:
        """Those that are not running."""
        with self._log.open("a") as log:
            for name in self._commands.keys() - self.running.keys():
                self.running[name] = psutil.Popen(self._commands[name], stdout=log, stderr=log, start_new_session=True)

    def kill(self, *names: str) -> None:
        for name in names or list(self.running):
            process = self.running.pop(name)
            with suppress(psutil.NoSuchProcess):
                process.kill()
            process.wait()

    def private_mb(self, name: str) -> float:
        memory = self.running[name].memory_info()  # without the pages of files, whose eviction would hide a leak
        return float(memory.rss - memory.shared) / 1e6


class Witness:
    """Judges by the stand-in's own truth, and by the setpoints that reach it."""

    def __init__(self, port: int) -> None:
        self.cap_kw = self.next_cap_kw = 80.0
        """The override of the sun that was last called applied, and one on its way."""
        self.beyond_cap = self.readings = 0
        self.broken_s: list[float] = []
        self.answers: list[str | None] = []
        self.dates: set[str] = set()
        self._heard_at: dict[str, float] = defaultdict(float)
        self._broken_since: float | None = None
        self._capped_at = 0.0
        self.client = client = mqtt.Client(CallbackAPIVersion.VERSION2)
        topics = ["stand-in/truth", "grid/main/bus/+/setpoint", "grid/main/plant/event", "grid/main/plant/conditions"]

        def subscribe(*_: object) -> None:
            client.subscribe([(topic, 0) for topic in topics])

        client.on_connect = subscribe
        client.on_message = lambda _client, _data, message: self._hear(message.topic, json.loads(message.payload))
        client.reconnect_delay_set(1, 1)
        client.connect_async("127.0.0.1", port)
        client.loop_start()

    def is_whole(self) -> bool:
        return all(time.monotonic() < self._heard_at[bus] + 2 for bus in ("gate", "shop", "barn", "field"))

    def _hear(self, topic: str, said: dict[str, Any]) -> None:
        now, kind = time.monotonic(), topic.rpartition("/")[2]
        if kind == "setpoint":
            self._heard_at[topic.split("/")[-2]] = now
            told_kw = 1000 * said.get("p_mw", {}).get("pv", 0.0)
            self.beyond_cap += told_kw > max(self.cap_kw, self.next_cap_kw) + 1e-6 and now > self._capped_at + 1
        elif kind == "event":
            self.answers.append(said.get("error"))
            if said.get("error") is None:
                self.cap_kw, self._capped_at = self.next_cap_kw, now
        elif kind == "conditions":
            self.dates.add(said["site"]["date"])
        else:
            self._judge(now, said["output_kw"])

    def _judge(self, now: float, output_kw: dict[str, float]) -> None:
        self.readings += 1
        could_start = now < self._heard_at["shop"] + 1.5 and output_kw["diesel"] < DIESEL_KW - METER_ERROR_KW
        could_stop = now < self._heard_at["barn"] + 1.5 and output_kw["battery"] < -METER_ERROR_KW
        if output_kw["grid"] > IMPORT_LIMIT_KW + METER_ERROR_KW and (could_start or could_stop):
            self._broken_since = self._broken_since or now
            if now > self._broken_since + MOST_BROKEN_S:
                alive = [bus for bus, at in self._heard_at.items() if now < at + 1.5]
                outputs = ", ".join(f"{unit} {kw:.1f} kW" for unit, kw in output_kw.items())
                print(f"broken for {now - self._broken_since:.1f} s: {outputs}; heard {' '.join(alive)}", flush=True)
        elif self._broken_since:
            self.broken_s.append(now - self._broken_since)
            self._broken_since = None


def weather(random: Random) -> dict[str, object]:
    """In steps. On the fast clock a day's smooth swing would be a ramp of kilowatts a second, which no site has."""
    loads_kw = {"gate": 2, "shop": random.uniform(15, 40), "barn": random.uniform(5, 10), "field": 1}
    return {"load_kw": loads_kw, "hidden_kw": random.choice((0, 10, 20)), "sun_kw": random.choice((0, 0, 15, 80))}


def play(stack: Stack, witness: Witness, seconds: float, random: Random) -> tuple[int, dict[str, list[float]]]:
    """Return the number of kills, and each process's memory through the half in which it is spared."""
    began, kills, samples = time.monotonic(), 0, defaultdict(list)
    while (half := int(2 * (time.monotonic() - began) / seconds)) < 2:
        witness.next_cap_kw = random.randrange(30, 70)
        override = {"do": "set-unit", "unit": "pv", "p_max_kw": witness.next_cap_kw}
        witness.client.publish("grid/main/plant/command", json.dumps(override))
        witness.client.publish("stand-in", json.dumps(weather(random)))
        time.sleep(random.uniform(0.3, 0.5) * _CALM_S)
        stack.kill(random.choice(_VICTIMS[half]))
        kills += 1
        time.sleep(random.uniform(1, 8))
        stack.start()
        time.sleep(_CALM_S / 2)
        for name in _VICTIMS[1 - half] + ("recorder", "dashboard") * half:
            samples[name].append(stack.private_mb(name))
    return kills, samples


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=float, default=14)
    parser.add_argument("--speed", type=float, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder for the log, the state and the days")
    asked, port = parser.parse_args(), free_port()
    with ExitStack() as ending:
        folder = asked.keep or Path(ending.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(exist_ok=True)
        stack, witness = Stack(folder, port, asked.speed), Witness(port)
        ending.callback(stack.kill)
        end_on_signals()
        stack.start()
        while not (witness.is_whole() and witness.dates):
            time.sleep(0.2)
        kills, samples = play(stack, witness, 86_400 * asked.days / asked.speed, Random(asked.seed))
        stack.running["recorder"].terminate()
        stack.running["recorder"].wait()
        days = sorted(date.fromisoformat(path.parent.name) for path in (folder / "days").glob("*/recording.json"))
        lost_days = (date.fromisoformat(max(witness.dates)) - days[0]).days + 1 - len(days)
        report = subprocess.run([sys.executable, "-m", "gridconsensus", "report", folder / "days"], check=False)
    longest_s, late = max(witness.broken_s, default=0.0), sum(each > MOST_BROKEN_S for each in witness.broken_s)
    print(f"{kills} kills; {len(days)} days recorded, {max(lost_days, 0)} lost")
    print(f"{witness.answers.count(None)} overrides applied; {witness.beyond_cap} setpoints beyond one in force")
    print(f"the import limit was broken {len(witness.broken_s)} times while a unit could relieve it:")
    print(f"  for {longest_s:.1f} s at most, and {late} times for over {MOST_BROKEN_S:g} s")
    growths = {}
    for name, series in samples.items():
        fifth = max(len(series) // 5, 1)
        early, last = max(series[: 2 * fifth]), max(series[-fifth:])
        growths[name] = last / early - 1
        print(f"  {name:10} {early:6.1f} MB {last:6.1f} MB {growths[name]:+.1%}")
    sys.exit(
        bool(report.returncode or lost_days > 0 or witness.beyond_cap or late or max(growths.values()) > MOST_GROWTH)
    )


if __name__ == "__main__":
    main()
