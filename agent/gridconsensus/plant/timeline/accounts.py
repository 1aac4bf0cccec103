"""What adds up over time: the energy in each store, and the totals of a day."""

import math

from gridconsensus.grid.outcome import Accrued, curtailed_mw
from gridconsensus.grid.units import Storage
from gridconsensus.plant.physics import Physics, Totals
from gridconsensus.protocol.plant_messages import Conditions

_READING_STEP, _LEAST_READING_STEP = 0.04, 2e-4
"""Of a store's capacity: its meter reports after the first, and more often near a bound, down to the second."""
_HOUR_S = 3600


class Accounts:
    """Times are on the scenario's clock. Each rate holds from one power flow to the next."""

    def __init__(self, physics: Physics, conditions: Conditions) -> None:
        self.energy_mwh: dict[str, float] = {}
        self.curtailed_mw = 0.0
        self._physics = physics
        self._stores: dict[str, tuple[str, Storage]] = {}
        self._drain_mw: dict[str, float] = {}
        self._reported_mwh: dict[str, float] = {}
        self._rates = dict.fromkeys(Accrued.model_fields, 0.0)
        self.resume(conditions)

    @property
    def accrued(self) -> Accrued:
        return Accrued(**self._sums)

    @property
    def buses(self) -> set[str]:
        return {bus for bus, _ in self._stores.values()}

    @property
    def due_s(self) -> float:
        """When a store next has something to report."""
        times = ((self.energy_mwh[name] - self._next_mwh(name)) / drain for name, drain in self._drain_mw.items())
        return self._time_s + _HOUR_S * max(min(times, default=math.inf), 0.0)

    def resume(self, conditions: Conditions) -> None:
        self._time_s, self._sums = conditions.time_s, dict(conditions.accrued or Accrued())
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

    def note(self, totals: Totals, is_kept: bool) -> None:
        """After a power flow. Totals are kept only for a profile, since they cost a pass over the units."""
        physics, outputs_mw = self._physics, self._physics.outputs_mw
        drains = ((name, storage.drain_mw(outputs_mw.get(name, 0.0))) for name, (_, storage) in self._stores.items())
        self._drain_mw = {
            name: drain for name, drain in drains if drain and self.energy_mwh[name] != self._end_mwh(name, drain)
        }
        if not is_kept:
            return
        self.curtailed_mw = curtailed_mw(physics.grid.units, outputs_mw)
        # While setpoints catch up, governors make up the mismatch, and not for free.
        made_up = totals.mismatch_mw * (physics.marginal_price() or 0.0) if totals.can_balance else 0.0
        self._rates = {
            "hours": 1.0,
            "cost": totals.cost + made_up,
            "demand_mwh": totals.demand_mw,
            "losses_mwh": totals.losses_mw,
            "curtailed_mwh": self.curtailed_mw,
            "unserved_mwh": 0.0 if totals.can_balance else sum(max(flow.mismatch_mw, 0.0) for flow in physics.flows),
        }

    def advance(self, time_s: float, end_s: float) -> set[str]:
        """Totals stop at `end_s`. Return the buses whose stores have something to report."""
        hours, counted = (time_s - self._time_s) / _HOUR_S, (min(time_s, end_s) - min(self._time_s, end_s)) / _HOUR_S
        self._time_s, due = time_s, set()
        for key, rate in self._rates.items():
            self._sums[key] += counted * rate
        for name, drain_mw in list(self._drain_mw.items()):
            (bus, storage), next_mwh = self._stores[name], self._next_mwh(name)
            self.energy_mwh[name] = energy_mwh = storage.clip(self.energy_mwh[name] - hours * drain_mw)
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
        return storage.min_mwh if drain_mw > 0 else storage.capacity_mwh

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
