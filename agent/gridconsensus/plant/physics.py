"""The running grid: holds the setpoints in force and solves for the flows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import marginal_price
from gridconsensus.grid.physics.islands import Flow, Island, islands_of
from gridconsensus.grid.physics.troubles import troubles
from gridconsensus.grid.units import Unit


@dataclass(frozen=True, slots=True)
class Totals:
    demand_mw: float
    losses_mw: float
    generation_mw: float
    mismatch_mw: float
    imbalance_mw: float
    """The islands' mismatches added without sign, so that they cannot cancel."""
    served_mw: float
    """The scale for tolerances: demand, with responsive loads counted in."""
    cost: float
    feasible: bool
    warnings: list[str]


class Physics:
    def __init__(self, grid: Grid) -> None:
        self.setpoints_mw = {unit.id: unit.start_mw for unit in grid.units if unit.in_service}
        self.islands: list[Island] = []
        self.flows: list[Flow] = []
        self._costs: dict[str, tuple[float, float]] = {}
        self.rebuild(grid)

    def rebuild(self, grid: Grid) -> None:
        """Follow a change of loads, lines or running units. A unit that starts does so at its least output."""
        voltages = {bus.id: v for island in self.islands for bus, v in zip(island.buses, island.voltage, strict=True)}
        self.grid, self.islands = grid, islands_of(grid)
        for island in self.islands:
            island.voltage = np.array(
                [voltages.get(b.id, v) for b, v in zip(island.buses, island.voltage, strict=True)]
            )
        self._running: dict[str, Unit] = {unit.id: unit for unit in grid.units if unit.in_service}
        self.setpoints_mw = {name: unit.clip(self.setpoints_mw.get(name, 0.0)) for name, unit in self._running.items()}
        self._costs.clear()
        self.stale = True

    def command(self, bus: str, setpoints_mw: Mapping[str, float]) -> None:
        """A bus commands only its own running units, and the equipment keeps them within their limits."""
        for name, p_mw in setpoints_mw.items():
            if (unit := self._running.get(name)) and unit.bus == bus and self.setpoints_mw[name] != unit.clip(p_mw):
                self.setpoints_mw[name], self.stale = unit.clip(p_mw), True

    def solve(self) -> Totals:
        self.stale = False
        self.flows = flows = [
            island.solve_or_approach(np.array([self.setpoints_mw[unit.id] for unit in island.units]))
            for island in self.islands
        ]
        loads = [island.load_mw for island in self.islands]
        return Totals(
            sum(float(load.sum()) for load in loads),
            sum(flow.losses_mw for flow in flows),
            sum(self.setpoints_mw.values()),
            sum(flow.mismatch_mw for flow in flows),
            sum(abs(flow.mismatch_mw) for flow in flows),
            abs(sum(float(load.sum()) for load in loads)) - sum(min(p, 0) for p in self.setpoints_mw.values())
            or sum(island.size_mw for island in self.islands),
            sum(map(self._cost_of, self.setpoints_mw.items())),
            *troubles(self.islands, flows),
        )

    def relative_imbalance(self) -> float:
        """The largest island's mismatch as a share of its running capacity."""
        capacity_mw = sum(max(unit.p_max_mw, 0.0) for unit in self.islands[0].units)
        return min(max(self.flows[0].mismatch_mw / capacity_mw, -1.0), 1.0) if capacity_mw else 0.0

    def marginal_price(self) -> float | None:
        return marginal_price(list(self._running.values()), list(self.setpoints_mw.values()))

    def _cost_of(self, setpoint: tuple[str, float]) -> float:
        name, p_mw = setpoint
        if (known := self._costs.get(name)) is None or known[0] != p_mw:
            known = self._costs[name] = p_mw, self._running[name].cost(p_mw)
        return known[1]
