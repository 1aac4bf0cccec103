"""An island's limits as arrays: where each stands at a flow, and what moves it."""

from typing import NamedTuple

import numpy as np

from gridconsensus.grid.limits import LIMIT_TOLERANCE, Bound, Limits
from gridconsensus.grid.physics.islands import Flow, Island
from gridconsensus.grid.physics.matrices import Floats, Indices
from gridconsensus.grid.physics.response import ShiftFactors

_BOUNDS: tuple[Bound, ...] = ("line", "v_max", "v_min")
_VOLTAGE_SPAN_PU = 0.1
"""A voltage this far inside its bound is as far from it as an idle line is from its rating."""


class LimitName(NamedTuple):
    kind: Bound
    id: str
    """Of the line or the bus."""


class IslandLimits:
    """Rated lines, then the upper and the lower bounds of buses whose voltage can move. Arrays follow that order.

    A limit is met while sign × (value − bound) ≤ 0. An island without units has none, and voltages need AC losses.
    """

    def __init__(self, island: Island, limits: Limits) -> None:
        self.island = island
        rated = "lines" in limits.kinds and bool(island.units)
        floating = (~island.holds_voltage | island.reactive) & ("voltages" in limits.kinds and island.has_voltages)
        bounds = island.rating_mva, island.v_max_pu, island.v_min_pu
        places = [
            np.flatnonzero(np.isfinite(bound) & applies)
            for bound, applies in zip(bounds, (rated, floating, floating), strict=True)
        ]
        self._kind = np.repeat(np.arange(3), list(map(len, places)))
        self.place: Indices = np.concatenate(places)
        """The number of its line or bus in the island."""
        self.is_line = is_line = self._kind == 0
        self.bound: Floats = np.concatenate([bound[place] for bound, place in zip(bounds, places, strict=True)])
        self.sign: Floats = np.where(self._kind == 2, -1.0, 1.0)
        self.penalty: Floats = np.where(is_line, limits.penalty_per_mva, limits.penalty_per_pu)
        self.span: Floats = np.where(is_line, self.bound, _VOLTAGE_SPAN_PU)
        """The scale of its value."""
        count = len(island.lines)
        self.gauges: Indices = self.place + np.where(is_line, [[0], [count]], 2 * count)
        """Two rows: a line's two ends, or a bus's voltage twice. The value is the larger."""

    def __len__(self) -> int:
        return len(self.place)

    def name(self, number: int) -> LimitName:
        record = (self.island.lines if self.is_line[number] else self.island.buses)[self.place[number]]
        return LimitName(_BOUNDS[self._kind[number]], str(record.id))

    def guards(self, number: int) -> tuple[str, ...]:
        """The buses that can watch it, best first: a line's ends, or a bus and then its neighbours."""
        island, place = self.island, int(self.place[number])
        if self.is_line[number]:
            return island.lines[place].between
        around = {*island.second[island.first == place].tolist(), *island.first[island.second == place].tolist()}
        return tuple(island.buses[index].id for index in (place, *sorted(around)))

    def values(self, flow: Flow) -> Floats:
        """MVA at the more loaded end, or p.u. Where the flow is not solved: DC flows, and the last known voltages."""
        return np.array(flow.response.gauges[self.gauges].max(axis=0))

    def excess(self, flow: Flow) -> Floats:
        """In MVA or p.u.; negative while there is headroom."""
        return self.sign * (self.values(flow) - self.bound)

    def loading(self, flow: Flow) -> Floats:
        """1 at the bound. For a line this is its share of its rating; a voltage 0.02 p.u. inside its bound has 0.8."""
        return 1 + self.excess(flow) / self.span

    def broken(self, flow: Flow) -> Indices:
        return np.flatnonzero(self.excess(flow) > LIMIT_TOLERANCE * self.bound)

    def shift_factors(self, flow: Flow, chosen: Indices) -> ShiftFactors:
        """What one more MW does to the values of these limits, while the governors take it back. One solve for each."""
        gauges = self.gauges[:, chosen]
        larger = flow.response.gauges[gauges].argmax(axis=0)
        return flow.response.shift_factors(gauges[larger, np.arange(len(larger))])


def unit_columns(island: Island, flow: Flow, factors: Floats) -> dict[str, object]:
    """A guard's columns, for a limit with these factors at the island's units."""
    buses, owner = np.unique(island.unit_bus, return_inverse=True)
    return {
        "buses": [island.buses[index].id for index in buses],
        "factors": (np.bincount(owner, factors) / np.bincount(owner)).tolist(),
        "outputs_mw": np.bincount(owner, flow.output_mw).tolist(),
    }
