"""The energy in each store, and when its meter reports."""

import math

from gridconsensus.grid.units import Storage
from gridconsensus.plant.physics import Physics
from gridconsensus.protocol.plant_messages import Conditions

_READING_STEP, _LEAST_READING_STEP = 0.04, 2e-4
"""Of a store's capacity: its meter reports after the first, and more often near a bound, down to the second."""
_HOUR_S = 3600


class Stores:
    """Times are on the scenario's clock. Each drain holds from one power flow to the next."""

    def __init__(self, physics: Physics, conditions: Conditions) -> None:
        self.energy_mwh: dict[str, float] = {}
        self._physics = physics
        self._stores: dict[str, tuple[str, Storage]] = {}
        self._drain_mw: dict[str, float] = {}
        self._reported_mwh: dict[str, float] = {}
        self.resume(conditions)

    @property
    def due_s(self) -> float:
        """When a store next has something to report."""
        times = ((self.energy_mwh[name] - self._next_mwh(name)) / drain for name, drain in self._drain_mw.items())
        return self._time_s + _HOUR_S * max(min(times, default=math.inf), 0.0)

    def resume(self, conditions: Conditions) -> None:
        self._time_s = conditions.time_s
        self.energy_mwh.update(conditions.energy_mwh)
        self.take_up(conditions)

    def take_up(self, conditions: Conditions) -> None:
        self._stores = {unit.id: (unit.bus, unit.storage) for unit in conditions.grid.units if unit.storage}
        known, self._drain_mw = self.energy_mwh, {}
        self.energy_mwh = {name: known.get(name, storage.energy_mwh) for name, (_, storage) in self._stores.items()}
        self._reported_mwh = dict(self.energy_mwh)
        self._gate()

    def meter(self, name: str, energy_mwh: float) -> None:
        """A real device knows better."""
        if name in self._stores:
            self.energy_mwh[name] = energy_mwh

    def follow_outputs(self) -> None:
        outputs_mw = self._physics.outputs_mw
        drains = ((name, storage.drain_mw(outputs_mw.get(name, 0.0))) for name, (_, storage) in self._stores.items())
        self._drain_mw = {
            name: drain for name, drain in drains if drain and self.energy_mwh[name] != self._end_mwh(name, drain)
        }

    def advance(self, time_s: float) -> set[str]:
        """Return the buses whose stores have something to report."""
        hours, self._time_s, due = (time_s - self._time_s) / _HOUR_S, time_s, set()
        for name, drain_mw in list(self._drain_mw.items()):
            (bus, storage), next_mwh = self._stores[name], self._next_mwh(name)
            self.energy_mwh[name] = energy_mwh = storage.after(
                self.energy_mwh[name], storage.output_mw(drain_mw, 1.0), hours
            )
            if math.copysign(1, drain_mw) * (energy_mwh - next_mwh) <= 1e-9 * storage.capacity_mwh:
                if next_mwh == self._end_mwh(name, drain_mw):
                    self.energy_mwh[name] = next_mwh
                    del self._drain_mw[name]
                self._reported_mwh[name] = self.energy_mwh[name]
                due.add(bus)
        if due:
            self._gate()
        return due

    def _end_mwh(self, name: str, drain_mw: float) -> float:
        storage = self._stores[name][1]
        return min(storage.min_mwh, self.energy_mwh[name]) if drain_mw > 0 else storage.capacity_mwh

    def _next_mwh(self, name: str) -> float:
        capacity_mwh, reported_mwh = self._stores[name][1].capacity_mwh, self._reported_mwh[name]
        end_mwh = self._end_mwh(name, drain_mw := self._drain_mw[name])
        step_mwh = min(_READING_STEP * capacity_mwh, 0.75 * abs(end_mwh - reported_mwh))
        return (
            end_mwh
            if step_mwh < _LEAST_READING_STEP * capacity_mwh
            else reported_mwh - math.copysign(step_mwh, drain_mw)
        )

    def _gate(self) -> None:
        """A store that is empty gives nothing, and a full one takes nothing, whatever it is told."""
        self._physics.gate(
            {
                name: (
                    -math.inf if self.energy_mwh[name] < storage.capacity_mwh else 0.0,
                    math.inf if self.energy_mwh[name] > storage.min_mwh else 0.0,
                )
                for name, (_, storage) in self._stores.items()
            }
        )
