"""Finds the edge of the dispatches that have a power flow, once a dispatch has gone beyond it, and makes it a limit.

Towards that edge the delivery factors grow without bound, along its normal. So the last flow that solves gives a plane
that touches it, and the limit lies a little way inside that plane.
"""

from typing import Any, NamedTuple

import numpy as np

from gridconsensus.grid.fields import LARGEST_NUMBER
from gridconsensus.grid.offers import LEAST_DELIVERY
from gridconsensus.grid.outcome import BALANCE_TOLERANCE
from gridconsensus.grid.physics.islands import Flow, Island
from gridconsensus.grid.physics.limits import unit_columns
from gridconsensus.grid.physics.matrices import Floats

_MARGIN = 1e-3
"""Of the island's size. Less is cheaper, and leaves less for the edge's own curve."""
_BISECTIONS = 20
"""Fewer stop so far from the edge that the delivery factors do not yet show its normal."""
_MOST_EDGES, _MOST_GUARDS = 10, 4


class Edge(NamedTuple):
    normal: Floats
    """For each bus; the largest at a unit is ±1."""
    bound_mw: float
    guards: list[int]
    """The buses with units that move it most."""


class CollapseMeters:
    """An edge holds for the loads and lines at which it was found, so these last until the next event."""

    def __init__(self, island: Island, penalty: float) -> None:
        self._island, self._penalty = island, penalty
        self._edges: list[Edge] = []
        self._sound_voltage = island.voltage

    def take(self, flow: Flow) -> list[int]:
        """Take a new flow; return the buses that have something new to read."""
        island, known, self._flow = self._island, len(self._edges), flow
        is_balanced = abs(flow.mismatch_mw) < BALANCE_TOLERANCE * island.size_mw
        is_unexplained = all(self._headroom_mw(edge) > -_MARGIN * island.size_mw / 2 for edge in self._edges)
        if flow.solved:
            self._sound_voltage = island.voltage
        elif is_balanced and is_unexplained and known < _MOST_EDGES:
            self._find_edge()
        return list(range(len(island.buses))) if len(self._edges) > known else []

    def read(self, bus: int) -> list[dict[str, Any]]:
        readings = []
        for number, edge in enumerate(self._edges, 1):
            slope = float(edge.normal[bus] * self._flow.bus_delivery[bus])
            readings.append({"kind": "collapse", "id": str(number), "slope": slope})
            if bus in edge.guards:
                readings[-1] |= self._linearised(edge)
        return readings

    def _headroom_mw(self, edge: Edge) -> float:
        return edge.bound_mw - float(edge.normal[self._island.unit_bus] @ self._flow.output_mw)

    def _find_edge(self) -> None:
        island, beyond_mw = self._island, self._flow.output_mw
        if (last := island.approach(beyond_mw, _BISECTIONS)) is None:
            return
        normal = last.bus_delivery - 1
        if not (outwards := normal[island.unit_bus] @ (beyond_mw - last.output_mw)):
            return
        normal = normal * np.sign(outwards) / np.abs(normal[island.unit_bus]).max()
        bound_mw = float(normal[island.unit_bus] @ last.output_mw) - _MARGIN * island.size_mw
        guards = sorted(set(island.unit_bus.tolist()), key=lambda bus: -abs(normal[bus]))
        self._edges.append(Edge(normal, bound_mw, guards[:_MOST_GUARDS]))
        # The factors at the edge itself would scatter the units, and its voltages may lead to a collapsed solution.
        island.voltage, outwards_mw = self._sound_voltage, beyond_mw - last.output_mw
        island.solve(last.output_mw - outwards_mw * _MARGIN * island.size_mw / (normal[island.unit_bus] @ outwards_mw))

    def _linearised(self, edge: Edge) -> dict[str, Any]:
        island, flow = self._island, self._flow
        return {
            "guards": [island.buses[index].id for index in edge.guards],
            "room": self._headroom_mw(edge),
            "span": island.size_mw,
            "penalty": min(self._penalty / LEAST_DELIVERY, LARGEST_NUMBER),  # it comes before any rating
            # Not divided by the delivery factors, which mean nothing beyond the edge.
            **unit_columns(island, flow, edge.normal[island.unit_bus]),
        }
