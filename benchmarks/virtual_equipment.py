"""Real equipment in virtual time: a bus that meters itself, beside a plant that only follows it."""

import math
from typing import Any

from gridconsensus.grid.model import Grid
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Measurement, Setpoint
from gridconsensus.protocol.machine import Publish, Subscriptions
from gridconsensus.protocol.wire import Message, PeerError

_INTERVAL_S = 0.5


class Device:
    """Its units obey at once. With `meters_lines` it gives the plant's flows as its own, but no factors."""

    def __init__(
        self, grid: Grid, bus: str, settings: dict[str, dict[str, float]] | None = None, meters_lines: bool = False
    ) -> None:
        self.subscriptions: Subscriptions = {
            topics.of_bus(bus, "setpoint"): Setpoint,
            topics.of_bus(bus, "lines"): Measurement,
        }
        self.deadline = 0.0
        self.outputs_mw = {unit.id: unit.start_mw for unit in grid.units if unit.bus == bus}
        self.highest_mw = dict.fromkeys(self.outputs_mw, -math.inf)
        """Of all setpoints so far."""
        self.lines: Any = None
        self._bus, self._settings = next(each for each in grid.buses if each.id == bus), settings or {}
        self._meters_lines, self._loss_mw, self._readings = meters_lines, 0.0, 0

    def receive(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Setpoint):
            self.highest_mw |= {name: max(self.highest_mw[name], p_mw) for name, p_mw in message.p_mw.items()}
            self.outputs_mw |= message.p_mw
            self.deadline = now
        elif isinstance(message, Measurement) and self._meters_lines:
            self.lines, self._loss_mw, self.deadline = message.lines, message.loss_mw, now

    def tick(self, now: float) -> list[Publish]:
        self.deadline, self._readings = now + _INTERVAL_S, self._readings + 1
        units = {name: {"p_mw": p_mw, "settings": self._settings.get(name)} for name, p_mw in self.outputs_mw.items()}
        keys = {"stamp": (1, self._readings), "load_mw": self._bus.load_mw, "units": units, "exact": True}
        reading = Measurement.model_validate(keys | {"lines": self.lines, "loss_mw": self._loss_mw})
        return [Publish(topics.of_bus(self._bus.id, "measurement"), reading)]

    def will(self) -> None:
        return None

    def connect(self, now: float) -> None:
        return None

    def reject(self, now: float, topic: str, error: PeerError) -> None:
        raise error
