"""A linear model of flows and voltages, put together from the lines and bounds that the buses' outlooks carry.

Flows divide as in a DC power flow, and voltages follow active power along their present slopes. Where a plan comes near
a limit, an AC power flow of that interval says how far the model is out there.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from gridconsensus.grid.horizon import Order
from gridconsensus.grid.intervals import Row
from gridconsensus.grid.model import Bus, Grid
from gridconsensus.grid.physics.islands import Island, islands_of
from gridconsensus.grid.physics.limits import IslandLimits, LimitName
from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.forecasts import Outlook

_NEAR = 0.4
"""Of a rating, or of 0.1 p.u.: with less headroom than this, a limit gets an AC power flow."""
_NEGLIGIBLE = 1e-6
"""Of a limit's largest factor."""


class LinearLimits:
    """Each is a row: its factors × the buses' net injections ≤ its bound. A line has one for each direction."""

    def __init__(self, outlooks: Mapping[str, Outlook]) -> None:
        self._outlooks = {bus: outlook for bus, outlook in sorted(outlooks.items()) if outlook.wiring}
        self._wirings = {bus: outlook.wiring for bus, outlook in self._outlooks.items() if outlook.wiring}
        self._terms = next(iter(self._wirings.values()), None)
        self._names: list[LimitName] = []
        self._places: dict[str, int] = {}
        self._factors, self._bounds, self.spans = np.zeros((0, 0)), np.zeros(0), np.zeros(0)
        if self._terms and self._terms.limits:
            units = [u.model_copy(update={"bus": bus}) for bus, each in self._outlooks.items() for u in each.units]
            grid = self._grid(units, {bus: outlook.demand_mw for bus, outlook in self._outlooks.items()})
            self._places = {bus.id: place for place, bus in enumerate(grid.buses)}
            self._factors = np.zeros((0, len(self._places)))
            for island in (island for island in islands_of(grid) if island.units):
                self._add(island, IslandLimits(island, self._terms.limits))

    def __len__(self) -> int:
        return len(self._names)

    def rows(
        self, chosen: Iterable[int], units: Sequence[Unit], demands_mw: Mapping[str, float], errors: Floats
    ) -> list[Row]:
        """Of these limits in one interval, without those that no dispatch could break."""
        rows, units = [], [unit for unit in units if unit.bus in self._places]
        bounds = (self._bounds + self._factors @ self._by_bus(demands_mw) - errors).tolist()
        for number in chosen:
            factors = self._factors[number, [self._places[unit.bus] for unit in units]].tolist()
            pairs, least = list(zip(factors, units, strict=True)), _NEGLIGIBLE * np.abs(self._factors[number]).max()
            if sum(max(a * unit.p_min_mw, a * unit.p_max_mw, 0.0) for a, unit in pairs) > bounds[number]:
                rows.append(Row({unit.id: a for a, unit in pairs if abs(a) > least}, bounds[number], is_limit=True))
        return rows

    def excess(
        self, units: Sequence[Unit], orders: Mapping[str, Order], demands_mw: Mapping[str, float]
    ) -> tuple[Floats, Floats]:
        """Of each limit under these orders: as the linear model has it, and as nearly as can be told."""
        net_mw, units = -self._by_bus(demands_mw), [unit for unit in units if unit.bus in self._places]
        for unit in units:
            net_mw[self._places[unit.bus]] += orders[unit.id].p_mw
        linear = self._factors @ net_mw - self._bounds
        near, exact = np.flatnonzero(linear > -_NEAR * self.spans), linear.copy()
        if len(near) and self._terms and self._terms.limits and not self._terms.lossless:
            found: dict[LimitName, float] = {}
            # Losses that the plan does not know of fall on the other units.
            held = (u.within(*[orders[u.id].p_mw] * 2) if u.shifts_energy else u for u in units if orders[u.id].running)
            for island in islands_of(self._grid(list(held), demands_mw)):
                flow = island.units and island.solve(np.array([orders[unit.id].p_mw for unit in island.units]))
                if flow and flow.solved:
                    limits = IslandLimits(island, self._terms.limits)
                    found.update(zip(map(limits.name, range(len(limits))), limits.excess(flow).tolist(), strict=True))
            exact[near] = [found.get(self._names[number], linear[number]) for number in near]
        return linear, exact

    def _by_bus(self, values: Mapping[str, float]) -> Floats:
        return np.array([values.get(bus, 0.0) for bus in self._places])

    def _grid(self, units: Sequence[Unit], demands_mw: Mapping[str, float]) -> Grid:
        """A bus that has no agent is a bare junction, since its neighbours' demand holds what flows to it.

        So its lines carry only the change in their flows, and get no rating.
        """
        assert self._terms is not None
        buses, lines = dict[str, Bus](), {}
        for bus, wiring in self._wirings.items():
            absent = {end for line in wiring.lines for end in line.between} - self._wirings.keys()
            outlook, load_mvar = self._outlooks[bus], wiring.bus.load_mvar
            load_mw = demands_mw[bus] - outlook.demand_mw + outlook.load_mw
            load_mvar *= load_mw / outlook.load_mw if min(load_mw, outlook.load_mw) > 0 else 1.0
            keys = {"id": bus, "load_mw": demands_mw[bus] if absent else load_mw, "load_mvar": load_mvar}
            buses |= {bus: wiring.bus.model_copy(update=keys)} | {end: Bus(id=end) for end in sorted(absent)}
            for line in wiring.lines:
                is_metered = absent.isdisjoint(line.between)
                lines[line.id, line.between] = line if is_metered else line.model_copy(update={"rating_mva": None})
        return Grid.model_construct(
            buses=tuple(buses.values()),
            lines=tuple(lines.values()),
            units=tuple(units),
            base_mva=self._terms.base_mva,
            losses="none" if self._terms.lossless else "ac",
        )

    def _add(self, island: Island, limits: IslandLimits) -> None:
        """About a dispatch in which all units share the present load. The largest takes back what is injected."""
        p_mw, of_lines = island.even_loading_mw(), np.flatnonzero(limits.is_line)
        flow, rated = island.without_losses().solve(p_mw), limits.place[of_lines]
        net_mw = island.per_bus(island.unit_bus, flow.output_mw) - island.load_mw
        along = flow.response.shift_factors(rated).by_bus
        shifted_mw = flow.sent_mw[rated] - along @ net_mw
        numbers, factors = [of_lines, of_lines], [along, -along]
        bounds = [limits.bound[of_lines] - shifted_mw, limits.bound[of_lines] + shifted_mw]
        # Where reactive power is dispatched, that looks after the voltages.
        of_buses = np.flatnonzero(~limits.is_line & (not (self._terms and self._terms.reactive)))
        if len(of_buses) and (flow := island.solve(p_mw)).solved:
            numbers.append(of_buses)
            factors.append(limits.sign[of_buses, None] * limits.shift_factors(flow, of_buses).by_bus)
            bounds.append(factors[-1] @ net_mw - limits.excess(flow)[of_buses])
        stacked, spread = np.vstack(factors), np.zeros((sum(map(len, numbers)), len(self._places)))
        slack = island.unit_bus[island.shares.argmax()]
        spread[:, [self._places[bus.id] for bus in island.buses]] = stacked - stacked[:, [slack]]
        self._factors, self._bounds = np.vstack([self._factors, spread]), np.concatenate([self._bounds, *bounds])
        self._names += map(limits.name, np.concatenate(numbers).tolist())
        self.spans = np.append(self.spans, limits.span[np.concatenate(numbers)])
