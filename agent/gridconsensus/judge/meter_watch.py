"""What can be wrong with real meters: silence, messages that cannot be read, and figures that cannot be true."""

import math
from collections.abc import Iterable

from gridconsensus.grid.model import Grid
from gridconsensus.grid.sizes import power_text
from gridconsensus.protocol.bus_messages import Measurement
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import PeerError

_MARGIN = 0.1
"""Of a load or a store: a reading this far beyond what it can be is no noise."""
_TIMES_THE_GRID = 10


class MeterWatch:
    def __init__(self, grid: Grid, buses: Iterable[str], timing: Timing) -> None:
        """`grid` is as its scenario gives it, and these buses of it have real meters."""
        self._timing = timing
        self._loads_mw = {bus.id: bus.load_mw for bus in grid.buses}
        self._stores = {unit.id: unit.storage for unit in grid.units if unit.storage}
        self._most_mw = _TIMES_THE_GRID * (abs(grid.demand_mw) + sum(unit.size_mw for unit in grid.units))
        self._silent_at = dict.fromkeys(buses, math.inf)
        self._wrong: dict[str, dict[str, str]] = {}

    def forgive(self, now: float) -> None:
        """We have just started or reconnected, so silence so far means nothing."""
        for bus, at in self._silent_at.items():
            self._silent_at[bus] = (
                now + self._timing.startup_s if at == math.inf else max(at, now + self._timing.timeout_s)
            )

    def hear(self, now: float, bus: str, reading: Measurement) -> None:
        self._silent_at[bus] = now + self._timing.timeout_s + self._timing.refresh_s * reading.exact
        self._wrong[bus] = wrong = {}
        load, usual_mw = power_text(reading.load_mw), self._loads_mw.get(bus, 0.0)
        if abs(reading.load_mw) > self._most_mw > 0:
            wrong[f"load/{bus}"] = f"the load of bus {bus} reads {load}, far more than the grid has; is it sent in MW?"
        elif reading.load_mw < -_MARGIN * usual_mw < 0:
            wrong[f"load/{bus}"] = f"the load of bus {bus} reads {load}; is its sign reversed?"
        for name, meter in reading.units.items():
            storage, mwh = self._stores.get(name), meter.energy_mwh
            if storage and mwh is not None and not -_MARGIN <= mwh / storage.capacity_mwh <= 1 + _MARGIN:
                most = power_text(storage.capacity_mwh)
                wrong[f"energy/{name}"] = f"unit {name} says that it holds {power_text(mwh)}h of its {most}h"

    def refuse(self, bus: str, error: PeerError) -> None:
        if bus in self._silent_at and error.cause != "replayed":
            self._wrong[bus] = {f"meter/{bus}": f"the meter of bus {bus} cannot be read: {error.detail[:200]}"}

    def troubles(self, now: float) -> dict[str, str]:
        silent = {
            f"meter/{bus}": f"the meter of bus {bus} is silent" for bus, at in self._silent_at.items() if at < now
        }
        return silent | {key: text for wrong in self._wrong.values() for key, text in wrong.items()}
