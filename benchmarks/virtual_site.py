"""The example site in virtual time: its stand-in's physics behind our agents and monitor."""

import json
import runpy
import tomllib
from pathlib import Path
from typing import Any

from gridconsensus import load_scenario
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Measurement, Setpoint
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.machine import Publish, Subscriptions
from gridconsensus.protocol.plant_messages import Conditions, EventResult, PlantState
from gridconsensus.protocol.wire import Message, PeerError, encode
from gridconsensus.runtime.virtual import UNIX_S_AT_START, VirtualGrid

EXAMPLE = Path(__file__).parents[1] / "examples/site"
stand_in = runpy.run_path(str(EXAMPLE / "stand_in.py"))


class Equipment:
    """It leaves the `unmetered` keys out of every reading."""

    def __init__(self, drawing: dict[str, Any], interval_s: float, unmetered: tuple[str, ...]) -> None:
        self.subscriptions: Subscriptions = {topics.of_bus("+", "setpoint"): Setpoint}
        self.deadline = 0.0
        self.site = stand_in["Site"](drawing)
        self.extra: dict[str, dict[str, Any]] = {}
        """By bus: keys to add."""
        self.extra_of_units: dict[str, dict[str, Any]] = {}
        self._interval_s, self._unmetered, self._ticks = interval_s, unmetered, 0

    def receive(self, now: float, topic: str, message: Message) -> None:
        self.site.command(now, topics.bus_of(topic), json.loads(encode(message)))

    def tick(self, now: float) -> list[Publish]:
        self.deadline, self._ticks = now + self._interval_s, self._ticks + 1
        self.site.advance(now, self._interval_s, UNIX_S_AT_START + now)
        outbox = []
        for bus, keys in self.site.readings().items():
            for meter in (keys, *keys["units"].values()):
                for key in meter.keys() & self._unmetered:
                    del meter[key]
            for name, meter in keys["units"].items():
                meter |= self.extra_of_units.get(name, {})
            payload = json.dumps({"stamp": (1, self._ticks), **keys, **self.extra.get(bus, {})}).encode()
            outbox.append(Publish(topics.of_bus(bus, "measurement"), Measurement(stamp=(1, 1)), payload=payload))
        return outbox

    def will(self) -> None:
        return None

    def connect(self, now: float) -> None:
        return None

    def reject(self, now: float, topic: str, error: PeerError) -> None:
        raise error


class VirtualSite(VirtualGrid):
    """`keys` replace those of its scenario file."""

    def __init__(self, interval_s: float = 1.0, unmetered: tuple[str, ...] = (), **keys: Any) -> None:
        drawing = tomllib.loads((EXAMPLE / "site.toml").read_text("utf-8")) | {"profile": str(EXAMPLE / "day.csv")}
        drawing = {key: value for key, value in (drawing | keys).items() if value is not None}
        self.subscriptions: Subscriptions = {
            topics.PLANT_STATE: PlantState,
            topics.PLANT_CONDITIONS: Conditions,
            topics.PLANT_EVENT: EventResult,
        }
        self.said: dict[str, Any] = {}
        self.equipment = Equipment(drawing, interval_s, unmetered)
        self.site = self.equipment.site
        self.weather, self.output_kw = self.site.weather, self.site.output_kw
        super().__init__(
            load_scenario(drawing).on_a_site(), watchers=[self], wire=True, equipment={"all": self.equipment}
        )

    def see(self, now: float, topic: str, message: Message) -> None:
        self.said[topic] = message

    @property
    def alarms(self) -> dict[str, str]:
        return {alarm.key: alarm.text for alarm in self.said[topics.PLANT_STATE].alarms}

    def override(self, do: str, **keys: Any) -> str | None:
        """Return why it was refused, if it was."""
        self.said.pop(topics.PLANT_EVENT, None)
        self.inject(Event.model_validate({"do": do, **keys}))
        self._run(self.now + 10, lambda: topics.PLANT_EVENT in self.said)
        error: str | None = self.said[topics.PLANT_EVENT].error
        return error
