"""The scenario's clock, and what runs on it: stored energy, a day's totals and the forecasts."""

import math
from collections.abc import Iterable

from gridconsensus.judge.accounts import Accounts
from gridconsensus.plant.config import PlantConfig
from gridconsensus.plant.physics import Physics
from gridconsensus.plant.timeline.forecaster import Forecaster
from gridconsensus.plant.timeline.stores import Stores
from gridconsensus.protocol.forecasts import Forecast
from gridconsensus.protocol.plant_messages import Conditions


class Calendar:
    """`now` is the plant's own clock. The scenario's runs `speed` times faster, and may skip."""

    def __init__(self, config: PlantConfig, physics: Physics, conditions: Conditions) -> None:
        self.stores, self.accounts = Stores(physics, conditions), Accounts(conditions)
        self.speed = config.speed
        self.origin = math.inf
        """On the plant's clock: when the scenario's was 0."""
        self.end_s = config.profile.end_s if config.profile and not config.loops else math.inf
        self.unsent: set[str] = set()
        """Buses that lack their forecast."""
        self._forecaster: Forecaster | None = None
        self._time_s = 0.0
        if config.profile and any(unit.storage for unit in config.grid.units):
            self._forecaster = Forecaster(config.grid, config.expected, config.profile.end_s, config.loops)

    @property
    def due_s(self) -> float:
        end_s = self.end_s if self._time_s < self.end_s else math.inf
        return min(self.stores.due_s, self._forecaster.next_s(self._time_s) if self._forecaster else math.inf, end_s)

    def start(self, now: float, time_s: float) -> None:
        self.origin, self._time_s = now - time_s / self.speed, time_s

    def time_s(self, now: float) -> float:
        return max(now - self.origin, 0.0) * self.speed

    def when(self, time_s: float) -> float:
        return self.origin + time_s / self.speed

    def skip(self, seconds: float) -> None:
        self.origin -= seconds / self.speed

    def advance(self, now: float) -> set[str]:
        """Return the buses that have something new to read."""
        before_s, self._time_s = self._time_s, self.time_s(now)
        self.accounts.advance(self._time_s, self.end_s)
        due = self.stores.advance(self._time_s)
        if forecaster := self._forecaster:
            if forecaster.next_s(before_s) <= self._time_s:
                due |= self.stores.buses
            if forecaster.advance(self._time_s):
                self.unsent = set(forecaster.forecasts)
        return due | self.unsent

    def take_forecast(self, bus: str) -> Forecast | None:
        """Once, unless the bus is put back in `unsent`."""
        if bus not in self.unsent:
            return None
        self.unsent.remove(bus)
        return self._forecaster.forecasts.get(bus) if self._forecaster else None

    def repeat_forecasts(self, buses: Iterable[str]) -> None:
        if self._forecaster:
            self.unsent.update(self._forecaster.forecasts.keys() & buses)
