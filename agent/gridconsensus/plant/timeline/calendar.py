"""The scenario's clock, and what runs on it: stored energy, a day's totals, windows and the forecasts."""

import math
from collections.abc import Iterable, Sequence

from gridconsensus.grid.calendar import DAY_S
from gridconsensus.grid.units import Unit
from gridconsensus.judge.accounts import Accounts
from gridconsensus.plant.config import PlantConfig
from gridconsensus.plant.physics import Physics
from gridconsensus.plant.timeline.forecaster import Forecaster
from gridconsensus.plant.timeline.stores import Stores
from gridconsensus.protocol.changes import planned_buses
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
        self._time_s, self._rows = 0.0, config.profile
        self._edges_s: Sequence[float] = ()
        """Of the profile's rows, in this lap."""
        self._cars: dict[str, Unit] = {}
        self.planned = planned_buses(config.grid, (*config.events, *config.expected.events))
        """Buses that plan by the clock."""
        if config.profile and self.planned:
            self._forecaster = Forecaster(config.grid, config.expected, config.profile.end_s, config.loops)

    @property
    def due_s(self) -> float:
        end_s = self.end_s if self._time_s < self.end_s else math.inf
        row_s = self._forecaster.next_s(self._time_s) if self._forecaster else math.inf
        return min(self.stores.due_s, row_s, self.next_window_s, end_s)

    @property
    def next_window_s(self) -> float:
        """When the window of a need next opens or closes."""
        windows = (w for car in self._cars.values() for w in car.windows(self._time_s, self._time_s + 8 * DAY_S))
        return min((edge_s for window in windows for edge_s in window[:2] if edge_s > self._time_s), default=math.inf)

    def take_up(self, conditions: Conditions) -> None:
        self.stores.take_up(conditions)
        self.planned |= planned_buses(conditions.grid, ())
        self._cars = {unit.id: unit for unit in conditions.grid.units if unit.needs}

    def counters_of(self, unit: str) -> dict[str, float]:
        """What its own meter counts, as keys of a reading."""
        if unit in self._cars and unit in self.accounts.progress:
            return {"taken_mwh": self.accounts.progress[unit].taken_mwh}
        return {"energy_mwh": self.stores.energy_mwh[unit]} if unit in self.stores.energy_mwh else {}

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
        window_s, before_s, self._time_s = self.next_window_s, self._time_s, self.time_s(now)
        if (rows := self._rows) and not (self._edges_s and (self._time_s < self._edges_s[-1] or self.end_s < math.inf)):
            lap_s = self._time_s - self._time_s % rows.end_s
            self._edges_s = [lap_s + edge_s for edge_s in rows.edges_s]
        self.accounts.advance(self._time_s, self.end_s, self._edges_s)
        due = self.stores.advance(self._time_s) | (self.planned if window_s <= self._time_s else set())
        if forecaster := self._forecaster:
            if forecaster.next_s(before_s) <= self._time_s:
                due |= self.planned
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
