"""The plant's dealings with the buses: it takes setpoints, follows real equipment and serves measurements."""

import math
from collections import deque

from gridconsensus.algorithms.registry import FULL_AC_ALGORITHM
from gridconsensus.grid.units import Unit
from gridconsensus.plant.config import PlantConfig
from gridconsensus.plant.metering.instruments import Instruments
from gridconsensus.plant.metering.meters import Meters
from gridconsensus.plant.physics import Physics
from gridconsensus.plant.timeline.calendar import Calendar
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Measurement, Setpoint
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.plant_messages import Conditions


class Field:
    def __init__(
        self, config: PlantConfig, incarnation: int, physics: Physics, conditions: Conditions, calendar: Calendar
    ) -> None:
        self._calendar = calendar
        self._config, self._incarnation, self._physics = config, incarnation, physics
        self._base_units: dict[str, Unit] = {unit.id: unit for unit in config.grid.units}
        """As their agents were told them."""
        self._instruments = Instruments(config.meters, config.seed)
        self._interval_s = max(config.criteria.reading_interval_s, config.timing.period_s)
        self._sees_all_neighbours: set[str] = set()
        self._follows: dict[str, int] = {}
        self._asked: set[str] = set()
        self._polled: set[str] = set()
        self._in_transit: deque[tuple[float, list[Publish]]] = deque()
        self._read_at = self._refreshed_at = self._governors_read_at = -math.inf
        self._readings = 0
        self._rebuild(conditions, None)

    @property
    def deadline(self) -> float:
        refresh_at = self._refreshed_at + self._config.timing.refresh_s
        read_at = self._read_at + self._interval_s if self.has_news else refresh_at
        return min(read_at, self._in_transit[0][0]) if self._in_transit else read_at

    @property
    def has_news(self) -> bool:
        return self._flows_changed or bool(self._asked) or not self._config.meters.is_exact

    def rebuild(self, conditions: Conditions) -> None:
        self._rebuild(conditions, self._meters)

    def _rebuild(self, conditions: Conditions, earlier: Meters | None) -> None:
        ratings = {line.id: line.rating_mva for line in self._config.grid.lines}
        # That method has its own model of the lines, so shift factors would be computed for nobody.
        limits = None if self._config.algorithm == FULL_AC_ALGORITHM else self._physics.limits
        self._meters = Meters(
            self._physics, conditions, self._config.killable, self._base_units, ratings, earlier, limits
        )
        self._frozen = conditions.frozen_meters
        self._buses = {bus.id for bus in conditions.grid.buses}
        self._flows_changed = True

    def add_units(self, units: tuple[Unit, ...]) -> None:
        self._base_units.update({unit.id: unit for unit in units})

    def note_new_flows(self) -> None:
        self._flows_changed = True

    def take(self, now: float, bus: str, setpoint: Setpoint) -> None:
        self._follows[bus] = setpoint.stamp[1]
        if setpoint.needs_flows:
            self._sees_all_neighbours.discard(bus)
        else:
            self._sees_all_neighbours.add(bus)
        if setpoint.poll:
            self._asked.add(bus)
        if bus not in self._config.external.equipment:
            self._physics.command(now, bus, setpoint.p_mw)
            self._physics.command_reactive(bus, setpoint.q_mvar or {}, setpoint.v_pu or {})
        if setpoint.shed_mw is not None:
            self._physics.shed(now, bus, setpoint.shed_mw)

    def ask(self, buses: set[str]) -> None:
        self._asked |= buses

    def poll(self, bus: str) -> None:
        """Send this bus a measurement that asks for a setpoint."""
        self._asked.add(bus)
        self._polled.add(bus)

    def refresh(self) -> None:
        self._refreshed_at = -math.inf

    def tick(self, now: float) -> list[Publish]:
        """The physics must be up to date."""
        if now >= self._refreshed_at + self._config.timing.refresh_s:
            self._asked |= self._buses
            self._refreshed_at = now
            self._calendar.repeat_forecasts(self._buses)
        if is_due := now >= self._governors_read_at + self._config.timing.heartbeat_s / 2:  # every setpoint stirs them
            self._governors_read_at = now
        if is_due or self._flows_changed:
            self._asked |= self._meters.with_governor_news(is_due)
        if self.has_news and now >= self._read_at + self._interval_s:
            self._in_transit.append((now + self._config.meters.delay_s, self._read(now)))
            self._read_at = now
        outbox = []
        while self._in_transit and self._in_transit[0][0] <= now:
            outbox += self._in_transit.popleft()[1]
        return outbox

    def _read(self, now: float) -> list[Publish]:
        self._readings += 1
        outbox, calendar = [], self._calendar
        asked = self._asked if self._config.meters.is_exact else self._buses
        for bus, keys in self._meters.read(self._buses - self._sees_all_neighbours, asked).items():
            self._instruments.spoil(bus, keys, self._frozen)
            keys.update(stamp=(self._incarnation, self._readings), follows=self._follows.get(bus))
            keys.update(poll=bus in self._polled)
            if calendar.planned:
                keys.update(time_s=calendar.time_s(now), speed=calendar.speed, forecast=calendar.take_forecast(bus))
                for name, meter in keys["units"].items():
                    meter.update(calendar.counters_of(name))
            topic = topics.of_bus(bus, "lines" if bus in self._config.external.equipment else "measurement")
            outbox.append(Publish(topic, Measurement.model_validate(keys)))
        self._asked, self._polled, self._flows_changed = set(), set(), False
        return outbox
