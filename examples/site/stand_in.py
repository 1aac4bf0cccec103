"""The equipment of site.toml, with AC physics of its own: it takes setpoints, and publishes what its meters read.

    python examples/site/stand_in.py --port 1883
    mosquitto_pub -t stand-in -m '{"hidden_kw": 25}'

The keys of such a message are those of `Weather`. Nothing here comes from gridconsensus.
"""

import argparse
import json
import math
import time
import tomllib
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from random import Random
from typing import Any
from zoneinfo import ZoneInfo

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

LAG_S, FALLBACK_AFTER_S, TAN_PHI = 0.5, 3.0, 0.25


@dataclass
class Weather:
    """What the site meets, faults included."""

    sun_kw: float | None = None
    """By default it follows the time of day, as the loads do."""
    load_kw: dict[str, float] = field(default_factory=dict)
    hidden_kw: float = 0.0
    """A load at the shop that is on no meter."""
    gain: dict[str, float] = field(default_factory=dict)
    """By bus: its load meter reads this many times too much. Try -1, 1000 or NaN."""
    silent: list[str] = field(default_factory=list)
    noise: float = 0.005


class Site:
    """A radial feeder, in kW, kvar and per unit of voltage. Its first bus is tied to the utility."""

    def __init__(self, drawing: dict[str, Any], seed: int = 0) -> None:
        self.weather = Weather()
        self.buses = {bus["id"]: bus for bus in drawing["buses"]}
        self.units = {unit["id"]: unit for unit in drawing["units"]}
        self.lines = {line["between"][1]: line for line in drawing["lines"]}
        """By the bus that each feeds, nearest first."""
        self.output_kw = dict.fromkeys(self.units, 0.0)
        self.stored_kwh = {
            name: unit["storage"]["energy_kwh"] for name, unit in self.units.items() if "storage" in unit
        }
        self.voltage = dict.fromkeys(self.buses, 1 + 0j)
        self.running: dict[str, bool] = {}
        """What it was told of each unit that may be off."""
        self.shed_kw: dict[str, float] = {}
        self._zone, self._random = ZoneInfo(drawing["time_zone"]), Random(seed)
        self._told: dict[str, tuple[float, complex]] = {}
        self._kvar = dict.fromkeys(self.units, 0.0)
        self._loads: dict[str, complex] = {}
        self._ends: dict[str, tuple[complex, complex]] = {}
        self._sun_kw, self._tie = 0.0, next(iter(self.units))

    def command(self, now: float, bus: str, setpoint: dict[str, Any]) -> None:
        self.running |= setpoint.get("running") or {}
        self.shed_kw[bus] = 1000 * (setpoint.get("shed_mw") or 0.0)
        for name, p_mw in setpoint.get("p_mw", {}).items():
            self._told[name] = now, 1000 * complex(p_mw, (setpoint.get("q_mvar") or {}).get(name, 0.0))

    def advance(self, now: float, seconds: float, unix_s: float, speed: float = 1.0) -> None:
        moment = datetime.fromtimestamp(unix_s, self._zone)
        hour, weather = moment.hour + moment.minute / 60, self.weather
        self._sun_kw = (
            80 * max(math.sin(math.pi * (hour - 6) / 13), 0) ** 2 if weather.sun_kw is None else weather.sun_kw
        )
        busy = 1 + 0.4 * math.sin(math.pi * (hour - 9) / 12)
        for name, bus in self.buses.items():
            load_kw = weather.load_kw.get(name, bus["load_kw"] * busy) - self.shed_kw.get(name, 0.0)
            self._loads[name] = load_kw * complex(1, TAN_PHI)
        for name in list(self.units)[1:]:
            told_at, told = self._told.get(name, (-math.inf, 0j))
            told = told if now < told_at + FALLBACK_AFTER_S else 0j
            least_kw, most_kw = self._reach_kw(name)
            self.output_kw[name] += (1 - math.exp(-seconds / LAG_S)) * (told.real - self.output_kw[name])
            self.output_kw[name], self._kvar[name] = min(max(self.output_kw[name], least_kw), most_kw), told.imag
        for name, kwh in self.stored_kwh.items():
            p_kw, storage = self.output_kw[name], self.units[name]["storage"]
            drain_kw = p_kw / storage["discharge_efficiency"] if p_kw > 0 else p_kw * storage["charge_efficiency"]
            self.stored_kwh[name] = min(max(kwh - drain_kw * seconds * speed / 3600, 0), storage["capacity_kwh"])
        self._sweep()

    def readings(self) -> dict[str, dict[str, Any]]:
        """The keys of each bus's measurement."""
        return {bus: self._reading(bus) for bus in self.buses if bus not in self.weather.silent}

    def _reach_kw(self, name: str) -> tuple[float, float]:
        unit = self.units[name]
        if name in self.stored_kwh:
            kwh = self.stored_kwh[name]
            return unit["p_min_kw"] * (kwh < unit["storage"]["capacity_kwh"]), unit["p_max_kw"] * (kwh > 0)
        most_kw = min(unit["p_max_kw"], self._sun_kw) if name == "pv" else unit["p_max_kw"]
        return min(unit.get("p_min_kw", 0.0), 0.0), most_kw * self.running.get(name, True)

    def _sweep(self) -> None:
        """Currents add up from the far end, and voltages drop from the near one."""
        drawn = dict(self._loads)
        drawn["shop"] += self.weather.hidden_kw
        for name, unit in list(self.units.items())[1:]:
            drawn[unit["bus"]] -= complex(self.output_kw[name], self._kvar[name])
        for _ in range(6):
            current = {bus: (power / self.voltage[bus]).conjugate() for bus, power in drawn.items()}
            for bus, line in reversed(self.lines.items()):
                current[line["between"][0]] += current[bus]
            for bus, line in self.lines.items():
                near, ohm = self.voltage[line["between"][0]], complex(line["r_ohm"], line["x_ohm"])
                self.voltage[bus] = near - ohm / (1000 * self.buses[bus]["kv"] ** 2) * current[bus]
                self._ends[bus] = near * current[bus].conjugate(), -self.voltage[bus] * current[bus].conjugate()
        supplied = current[next(iter(self.buses))].conjugate()
        self.output_kw[self._tie], self._kvar[self._tie] = supplied.real, supplied.imag

    def _reading(self, bus: str) -> dict[str, Any]:
        def mega(kilo: float) -> float:
            return kilo / 1000 * self._random.gauss(1, self.weather.noise)

        units: dict[str, dict[str, float]] = {}
        for name in (name for name, unit in self.units.items() if unit["bus"] == bus):
            units[name] = meter = {"p_mw": mega(self.output_kw[name]), "q_mvar": mega(self._kvar[name])}
            if name == self._tie and name in self._told:
                meter["governor_mw"] = meter["p_mw"] - self._told[name][1].real / 1000
            if name == "pv":
                meter["available_mw"] = self._reach_kw(name)[1] / 1000
            if name in self.stored_kwh:
                meter["energy_mwh"] = self.stored_kwh[name] / 1000
        lines = [
            {"to": line["between"][1 - end], "flow_mw": mega(flow.real), "flow_mvar": mega(flow.imag)}
            for fed, line in self.lines.items()
            for end, flow in enumerate(self._ends[fed])
            if line["between"][end] == bus
        ]
        load, v_pu = self._loads[bus] * self.weather.gain.get(bus, 1.0), abs(self.voltage[bus])
        v_pu *= self._random.gauss(1, self.weather.noise / 10)
        return {"load_mw": mega(load.real), "load_mvar": mega(load.imag), "v_pu": v_pu, "units": units, "lines": lines}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=1883)
    parser.add_argument("--grid", default="main")
    parser.add_argument("--speed", type=float, help="be a test rig, whose clock runs this much faster than the wall's")
    parser.add_argument("--weather", type=json.loads, default={}, help="as JSON, to start with")
    own = parser.parse_args()
    site = Site(tomllib.loads(Path(__file__).with_name("site.toml").read_text("utf-8")))
    site.weather = Weather(**own.weather)

    def subscribe(*_: object) -> None:
        client.subscribe([(f"grid/{own.grid}/bus/+/setpoint", 0), ("stand-in", 0)])

    def hear(_client: object, _data: object, message: mqtt.MQTTMessage) -> None:
        try:
            if message.topic == "stand-in":
                site.weather = replace(site.weather, **json.loads(message.payload))
            else:
                site.command(time.monotonic(), message.topic.split("/")[-2], json.loads(message.payload))
        except (ValueError, TypeError) as error:
            print(f"{message.topic}: {error}", flush=True)

    client = mqtt.Client(CallbackAPIVersion.VERSION2)
    client.on_connect = subscribe
    client.on_message = hear
    client.reconnect_delay_set(1, 1)
    client.connect_async(own.host, own.port)
    client.loop_start()
    began, began_unix_s, speed, counter = time.monotonic(), time.time(), own.speed or 1.0, 0
    then = began
    while True:
        time.sleep(0.25)
        now, counter = time.monotonic(), counter + 1
        unix_s = began_unix_s + speed * (now - began)
        site.advance(now, now - then, unix_s, speed)
        then, clock = now, {"time_s": unix_s, "speed": speed} if own.speed else {}
        for bus, keys in site.readings().items():
            measurement = {"stamp": [int(1000 * began_unix_s), counter], **keys, **clock}
            client.publish(f"grid/{own.grid}/bus/{bus}/measurement", json.dumps(measurement))
        truth = {
            "output_kw": site.output_kw,
            "stored_kwh": site.stored_kwh,
            "v_pu": max(map(abs, site.voltage.values())),
        }
        client.publish("stand-in/truth", json.dumps(truth))


if __name__ == "__main__":
    main()
