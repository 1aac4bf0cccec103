"""The running grid: holds the setpoints in force, moves the units towards them, and solves for the flows."""

import math
from collections.abc import Mapping

import numpy as np

from gridconsensus.grid.limits import Bound
from gridconsensus.grid.outcome import BusResult, LineResult, marginal_price
from gridconsensus.grid.physics.islands import Flow, Island, islands_of
from gridconsensus.grid.physics.limits import IslandLimits
from gridconsensus.grid.physics.tables import network_tables, reactive_outputs
from gridconsensus.grid.physics.troubles import can_balance, name_of, troubles
from gridconsensus.grid.shedding import shed_by_unit, with_shed_loads
from gridconsensus.grid.units import Unit
from gridconsensus.judge.evidence import IslandBalance, Totals
from gridconsensus.protocol.plant_messages import Conditions

_ARRIVED = 1e-7
"""Of the grid's size: a lagging unit this near to its end is there."""
_STEPS_PER_LAG = 20
_MOST_LOOKS = 4


class Physics:
    def __init__(self, conditions: Conditions) -> None:
        self.setpoints_mw = {unit.id: unit.start_mw for unit in conditions.grid.units if unit.in_service}
        self.outputs_mw: dict[str, float] = {}
        """What each running unit delivers before its governor acts."""
        self.islands: list[Island] = []
        self.flows: list[Flow] = []
        self.limits = conditions.limits
        self._costs: dict[str, tuple[float, float]] = {}
        self._lagging: set[str] = set()
        """Units that are still on their way."""
        self._metered: set[str] = set()
        """Units whose output is what real equipment says."""
        self._gates: Mapping[str, tuple[float, float]] = {}
        self.setpoints_mvar: dict[str, float] = {}
        self.setpoints_pu: dict[str, float] = {}
        self._is_retold = False
        """The islands have yet to take those two."""
        self._now, self._looks = 0.0, 1
        self.rebuild(conditions)

    @property
    def next_move_at(self) -> float:
        return (
            self._now + min((self._behaviours[name].lag_s for name in self._lagging), default=math.inf) / _STEPS_PER_LAG
        )

    @property
    def can_look_closer(self) -> bool:
        return self._looks < _MOST_LOOKS

    def look_closer(self) -> None:
        """For agents that stop where there is no power flow. The steepest factors at once would scatter the units."""
        self._looks, self.stale = self._looks + 1, True

    def rebuild(self, conditions: Conditions) -> None:
        """Follow a change of loads, lines or running units. A unit that starts does so at its least output."""
        voltages = {bus.id: v for island in self.islands for bus, v in zip(island.buses, island.voltage, strict=True)}
        self.grid, self._behaviours = with_shed_loads(conditions.running_grid()), conditions.behaviours
        self.islands, self.sheds = islands_of(self.grid), any(bus.shed for bus in conditions.grid.buses)
        for island in self.islands:
            island.voltage = np.array(
                [voltages.get(b.id, v) for b, v in zip(island.buses, island.voltage, strict=True)]
            )
        pairs = zip(
            (*conditions.operated_grid().units, *self.grid.units[len(conditions.grid.units) :]),
            self.grid.units,
            strict=True,
        )
        self._running: dict[str, Unit] = {unit.id: unit for unit, running in pairs if running.in_service}
        self.setpoints_mw = {name: unit.clip(self.setpoints_mw.get(name, 0.0)) for name, unit in self._running.items()}
        before, self.outputs_mw, self._lagging = self.outputs_mw, {}, set()
        for name in self._running:
            self.outputs_mw[name] = before.get(name, self._steady_mw(name))
            if name not in self._metered:
                self._respond(name)
        self._costs.clear()
        self.setpoints_mvar, self.setpoints_pu = (
            {name: value for name, value in told.items() if name in self._running}
            for told in (self.setpoints_mvar, self.setpoints_pu)
        )
        self._is_retold = True
        self.stale = True

    def command(self, now: float, bus: str, setpoints_mw: Mapping[str, float]) -> None:
        """A bus commands only its own running units, and the equipment keeps them within their limits."""
        for name, p_mw in setpoints_mw.items():
            if (unit := self._running.get(name)) and unit.bus == bus and self.setpoints_mw[name] != unit.clip(p_mw):
                self.advance(now)
                self.setpoints_mw[name], self.stale = unit.clip(p_mw), True
                self._respond(name)

    def shed(self, now: float, bus: str, shed_mw: float) -> None:
        self.command(now, bus, shed_by_unit(self.grid.units, {bus: shed_mw}))

    def command_reactive(self, bus: str, q_mvar: Mapping[str, float], v_pu: Mapping[str, float]) -> None:
        """These act at once, however a unit lags."""
        for told, given in ((self.setpoints_mvar, q_mvar), (self.setpoints_pu, v_pu)):
            for name, value in given.items():
                if (unit := self._running.get(name)) and unit.bus == bus and told.get(name) != value:
                    told[name], self.stale, self._is_retold = value, True, True

    def meter(self, bus: str, outputs_mw: Mapping[str, float]) -> None:
        """Take what real equipment says that it delivers."""
        for name, p_mw in outputs_mw.items():
            if (unit := self._running.get(name)) and unit.bus == bus:
                self._metered.add(name)
                self._lagging.discard(name)
                self.stale |= self.outputs_mw[name] != p_mw
                self.setpoints_mw[name] = self.outputs_mw[name] = p_mw

    def gate(self, bounds_mw: Mapping[str, tuple[float, float]]) -> None:
        """Bounds that act at once, however a unit lags."""
        before, self._gates = self._gates, bounds_mw
        for name, bounds in bounds_mw.items():
            if bounds != before.get(name) and name in self._running and name not in self._metered:
                self.outputs_mw[name], self.stale = self._gated(name, self.outputs_mw[name]), True
                self._respond(name)

    def advance(self, now: float) -> None:
        elapsed_s, self._now = now - self._now, now
        for name in list(self._lagging):
            end_mw, self.stale = self._steady_mw(name), True
            gap_mw = (self.outputs_mw[name] - end_mw) * math.exp(-elapsed_s / self._behaviours[name].lag_s)
            if abs(gap_mw) < _ARRIVED * self.islands[0].size_mw:
                gap_mw = 0.0
                self._lagging.remove(name)
            self.outputs_mw[name] = end_mw + gap_mw

    def solve(self) -> Totals:
        for island in self.islands if self._is_retold else ():
            island.command(self.setpoints_mvar, self.setpoints_pu)
        self.stale, self._is_retold, outputs_mw = False, False, self.outputs_mw
        self.flows = flows = [
            island.solve_or_approach(np.array([outputs_mw[unit.id] for unit in island.units]), self._looks)
            for island in self.islands
        ]
        if solved := all(flow.solved for flow in flows):
            self._looks = 1
        demand_mw = sum(float(island.load_mw.sum()) for island in self.islands)
        served_mw = abs(demand_mw) - sum(min(p_mw, 0) for p_mw in outputs_mw.values())
        feasible, warnings = troubles(self.islands, flows, self.limits)
        is_balanceable = feasible or can_balance(self.islands, flows)
        return Totals(
            demand_mw=demand_mw,
            losses_mw=sum(flow.losses_mw for flow in flows),
            generation_mw=sum(outputs_mw.values()),
            mismatch_mw=sum(flow.mismatch_mw for flow in flows),
            imbalance_mw=sum(abs(flow.mismatch_mw) for flow in flows),
            served_mw=served_mw or sum(island.size_mw for island in self.islands),
            cost=sum(map(self._cost_of, outputs_mw.items())),
            feasible=feasible,
            unserved_mw=0.0 if is_balanceable else sum(max(flow.mismatch_mw, 0.0) for flow in flows),
            solved=solved,
            can_balance=is_balanceable,
            warnings=warnings,
            islands=tuple(map(self._balance_of, self.islands, flows)) if len(flows) > 1 else (),
        )

    def _balance_of(self, island: Island, flow: Flow) -> IslandBalance:
        taken_mw = -sum(min(self.outputs_mw[unit.id], 0) for unit in island.units)
        served_mw = float(np.abs(island.load_mw).sum()) + abs(flow.losses_mw) + taken_mw
        return IslandBalance(name_of(island, False), flow.mismatch_mw, served_mw)

    def relative_imbalance(self) -> float:
        """The largest island's mismatch as a share of its running capacity."""
        capacity_mw = sum(max(unit.p_max_mw, 0.0) for unit in self.islands[0].units)
        return min(max(self.flows[0].mismatch_mw / capacity_mw, -1.0), 1.0) if capacity_mw else 0.0

    def outputs_mvar(self) -> dict[str, float]:
        return reactive_outputs(self.islands, self.flows)

    def island_buses(self) -> list[list[str]]:
        return [[bus.id for bus in island.buses] for island in self.islands]

    def tables(
        self, bus_prices: Mapping[str, float | None], limit_prices: Mapping[tuple[Bound, str], float]
    ) -> tuple[list[BusResult], list[LineResult]]:
        return network_tables(self.grid, self.islands, self.flows, bus_prices, limit_prices)

    def guards_of_limits(self, least_loading: float) -> dict[str, list[str]]:
        found = {}
        for island, flow in zip(self.islands, self.flows, strict=True) if self.limits else ():
            assert self.limits
            limits = IslandLimits(island, self.limits)
            for number in np.flatnonzero(limits.loading(flow) > least_loading).tolist():
                buses = list(limits.guards(number))
                found[f"line {'-'.join(buses)}" if limits.is_line[number] else f"bus {buses[0]}'s voltage"] = buses
        return found

    def marginal_price(self) -> float | None:
        return marginal_price(list(self._running.values()), list(self.outputs_mw.values()))

    def _steady_mw(self, name: str) -> float:
        behaviour = self._behaviours.get(name)
        return self._gated(name, behaviour.steady_mw(self.setpoints_mw[name]) if behaviour else self.setpoints_mw[name])

    def _gated(self, name: str, p_mw: float) -> float:
        least_mw, most_mw = self._gates.get(name, (p_mw, p_mw))
        return min(max(p_mw, least_mw), most_mw)

    def _respond(self, name: str) -> None:
        if name in self._behaviours and self._behaviours[name].lag_s:
            self._lagging.add(name)
        else:
            self.outputs_mw[name] = self._steady_mw(name)

    def _cost_of(self, setpoint: tuple[str, float]) -> float:
        name, p_mw = setpoint
        if (known := self._costs.get(name)) is None or known[0] != p_mw:
            known = self._costs[name] = p_mw, self._running[name].cost(p_mw)
        return known[1]
