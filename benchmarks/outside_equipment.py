"""An island of real equipment on a real broker: every bus has its own meter, and the plant models none of them.

It speaks only paho-mqtt and JSON. As in a real island, each unit's meter includes what its governor adds.
"""

import json
import math
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from random import Random

import numpy as np
import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from gridconsensus.grid.equipment import Behaviour, Metering
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.plant.config import External
from gridconsensus.scenario.model import Scenario

_TICK_S = 0.02


class LiveRig:
    """Time passes only in `advance`, at the pace of the clock."""

    def __init__(self, scenario: Scenario, noise: float, port: int, says_governor: bool = True) -> None:
        self.messages = 0
        self.latest: dict[str, dict[str, object]] = {}
        self._grid, self._noise, self._says_governor = scenario.grid, noise, says_governor
        self._interval_s = scenario.meters.interval_s
        self._behaviours = {unit.id: scenario.behaviours.get(unit.id, Behaviour()) for unit in scenario.grid.units}
        self._setpoints_mw = {unit.id: unit.start_mw for unit in scenario.grid.units}
        self._outputs_mw = dict(self._setpoints_mw)
        self._random, self._started_ms, self._readings = Random(0), time.time_ns() // 10**6, 0
        self._now = self._read_at = time.monotonic()
        self._client = mqtt.Client(CallbackAPIVersion.VERSION2)
        self._client.on_message = self._hear
        self._client.connect("127.0.0.1", port)
        self._client.subscribe("grid/main/#")

    def advance(self, seconds: float) -> None:
        until = self._now + seconds
        while self._now < until:
            self._client.loop(min(_TICK_S, max(until - time.monotonic(), 0)))
            elapsed_s, self._now = (now := time.monotonic()) - self._now, now
            for name, behaviour in self._behaviours.items():
                left = math.exp(-elapsed_s / behaviour.lag_s) if behaviour.lag_s else 0.0
                end_mw = behaviour.steady_mw(self._setpoints_mw[name])
                self._outputs_mw[name] = end_mw + left * (self._outputs_mw[name] - end_mw)
            if now >= self._read_at:
                self._read_at += self._interval_s
                self._read_meters()

    def scale_load(self, factor: float) -> None:
        self._grid = self._grid.with_load_scaled(factor)

    def cap(self, unit: str, cap_mw: float) -> None:
        self._behaviours[unit] = self._behaviours[unit].model_copy(update={"cap_mw": cap_mw})

    def outputs_mw(self) -> dict[str, float]:
        return dict(self._outputs_mw)

    def _hear(self, _client: object, _data: object, message: mqtt.MQTTMessage) -> None:
        self.latest[message.topic] = payload = json.loads(message.payload or "{}")
        self.messages += bool(re.search("/bus/.*/(state|setpoint|report|status)$", message.topic))
        if message.topic.endswith("/setpoint"):
            self._setpoints_mw.update(payload["p_mw"])

    def _read_meters(self) -> None:
        def noisy(value: float) -> float:
            return value * self._random.gauss(1, self._noise)

        (island,), self._readings = islands_of(self._grid), self._readings + 1
        own_mw = np.array([self._outputs_mw[unit.id] for unit in island.units])
        governor_mw = island.solve(own_mw).output_mw - own_mw
        for bus in self._grid.buses:
            units = {
                unit.id: {
                    "p_mw": noisy(p_mw + extra_mw),
                    **({"governor_mw": noisy(extra_mw)} if self._says_governor else {}),
                }
                for unit, p_mw, extra_mw in zip(island.units, own_mw, governor_mw, strict=True)
                if unit.bus == bus.id
            }
            reading = {"stamp": [self._started_ms, self._readings], "load_mw": noisy(bus.load_mw), "units": units}
            self._client.publish(
                f"grid/main/bus/{bus.id}/measurement", json.dumps(reading | {"load_mvar": bus.load_mvar})
            )


@contextmanager
def live_rig(scenario: Scenario, noise: float, says_governor: bool = True) -> Iterator[LiveRig]:
    outside = {"external": External(equipment=tuple(bus.id for bus in scenario.grid.buses)), "meters": Metering()}
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder, "scenario.json"), Path(folder, "log")
        path.write_text(scenario.model_copy(update={**outside, "behaviours": {}}).model_dump_json())
        command = [sys.executable, "-m", "gridconsensus", "run", str(path), "--hold"]
        with log.open("w") as errors, subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors) as process:
            try:
                while not (port := re.search(r"mqtt://[\d.]+:(\d+)", log.read_text())):
                    if process.poll() is not None:
                        raise RuntimeError(log.read_text())
                    time.sleep(0.05)
                yield LiveRig(scenario, noise, int(port[1]), says_governor)
            finally:
                process.kill()
