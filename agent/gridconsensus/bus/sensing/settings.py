"""Lays the settings of each source over a bus's units. Of limits the narrowest wins, and of prices the operator's."""

from pydantic import ValidationError

from gridconsensus.bus.sensing.snapshot import Orders
from gridconsensus.errors import explain
from gridconsensus.grid.units import Unit, UnitSettings
from gridconsensus.protocol.bus_messages import Measurement
from gridconsensus.protocol.wire import PeerError

Layers = tuple[UnitSettings | None, UnitSettings | None, UnitSettings | None]
"""An override's, the plant's or the day's, and the device's own."""


class Settings:
    def __init__(self, units: tuple[Unit, ...]) -> None:
        self.units = {unit.id: unit for unit in units}
        """With the settings in force."""
        self.faults: dict[str, str] = {}
        self._configured = dict(self.units)
        self._layers: dict[str, Layers] = dict.fromkeys(self.units, (None, None, None))

    def check(self, reading: Measurement) -> None:
        for name, unit in self._configured.items():
            if (said := _said(reading, name)) and said not in self._layers[name]:
                try:
                    unit.with_settings(said)
                except ValidationError as error:
                    raise PeerError("malformed", f"settings: {explain(error)}") from None

    def lay(self, own: Measurement, plant: Measurement | None, orders: Orders) -> None:
        for name, unit in self._configured.items():
            planned = _said(plant, name) or orders.of_the_day.get(name)
            if planned and not plant and name in own.units and own.units[name].available_mw is not None:
                planned = planned.model_copy(update={"p_max_mw": None})  # the sun is what the device says it is
            if (layers := (orders.of_overrides.get(name), planned, _said(own, name))) != self._layers[name]:
                self._layers[name] = layers
                try:
                    self.units[name] = unit.under(*layers)
                    self.faults.pop(name, None)
                except ValidationError as error:
                    self.faults[name] = (
                        f"unit {name} keeps its last settings, since the new ones clash: {explain(error)}"
                    )


def _said(reading: Measurement | None, unit: str) -> UnitSettings | None:
    return meter.settings if reading and (meter := reading.units.get(unit)) else None
