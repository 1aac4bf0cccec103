"""Meters the limits of one island that are near enough to matter, and linearises them at the present flow."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from gridconsensus.grid.limits import Limits
from gridconsensus.grid.offers import LEAST_DELIVERY
from gridconsensus.grid.physics.islands import Flow, Island
from gridconsensus.grid.physics.limits import IslandLimits, LimitName
from gridconsensus.grid.physics.powerflow import Floats, Indices
from gridconsensus.protocol.precision import SLOPE_TOLERANCE, limit_precision, slope_scale
from gridconsensus.protocol.wire import MOST_LINKS

_WATCHED, _FORGOTTEN = 0.8, 0.6
"""Loadings. Less sees a limit coming sooner, and costs rows. One is dropped only at an event, lest the grid cycle."""
_BINDING = 0.97


class LimitMeters:
    def __init__(self, island: Island, limits: Limits, watched: Iterable[LimitName]) -> None:
        """`watched` are those of before the last event."""
        self._island, self._limits = island, IslandLimits(island, limits)
        self._inherited = set(watched)
        self._watched = np.zeros(len(self._limits), dtype=bool)
        self._chosen: Indices = np.flatnonzero(self._watched)
        self._reported = np.full(len(self._limits), np.inf)
        """Each limit's excess, as its guards last read it."""
        self._told: dict[int, Floats] = {}
        """For each limit that may bind, its slope as each bus last read it."""
        self._guards: dict[int, list[int]] = {}
        self._place = {bus.id: index for index, bus in enumerate(island.buses)}
        self._unit_buses, self._owner = np.unique(island.unit_bus, return_inverse=True)

    @property
    def watched(self) -> set[LimitName]:
        return self._inherited | set(map(self._limits.name, self._chosen.tolist()))

    def due(self, flow: Flow) -> list[int]:
        """Take a new flow; return the buses that have something new to read."""
        limits, self._flow = self._limits, flow
        self._excess = excess = limits.excess(flow)
        loading = 1 + excess / limits.span
        for number in np.flatnonzero(loading > _FORGOTTEN).tolist() if self._inherited else ():
            self._watched[number] = limits.name(number) in self._inherited
        self._inherited = set()
        self._watched |= (loading > _WATCHED) & flow.solved
        self._chosen = chosen = np.flatnonzero(self._watched)
        if not len(chosen):
            return []
        slopes = limits.slopes(flow, chosen)
        self._by_bus, self._by_unit = (limits.sign[chosen, None] * each for each in slopes)
        due: set[int] = set()
        precision = limit_precision(len(self._place)) / 2
        for row, number in enumerate(chosen.tolist()):
            if number not in self._guards:
                self._guards[number] = [self._place[bus] for bus in limits.guards(number)[:MOST_LINKS]]
            if abs(excess[number] - self._reported[number]) > max(precision * limits.span[number], -excess[number] / 8):
                self._reported[number] = excess[number]
                due.update(self._guards[number])
            if loading[number] > _BINDING:
                own = self._by_bus[row]
                told = self._told.setdefault(number, np.full(len(own), np.inf))
                scale = slope_scale(float(np.abs(own).max()), float(limits.span[number]), self._island.size_mw)
                stale = np.abs(own - told) > precision * SLOPE_TOLERANCE * scale
                told[stale] = own[stale]
                due.update(np.flatnonzero(stale).tolist())
        return sorted(due)

    def read(self, buses: Iterable[int]) -> dict[int, list[dict[str, Any]]]:
        """For the flow that `due` took: what each of these buses reads."""
        readings: dict[int, list[dict[str, Any]]] = defaultdict(list)
        for row, number in enumerate(self._chosen.tolist()):
            kind, name = self._limits.name(number)
            guarded: dict[str, Any] = {}
            for bus in buses:
                reading = {"kind": kind, "id": name, "slope": float(self._by_bus[row, bus])}
                if bus in self._guards[number]:
                    guarded = guarded or self._linearised(row, number)
                    readings[bus].append(reading | guarded)
                elif number in self._told:
                    readings[bus].append(reading)
        return readings

    def _linearised(self, row: int, number: int) -> dict[str, Any]:
        island, flow, limits = self._island, self._flow, self._limits
        factors = self._by_unit[row] / np.maximum(flow.unit_delivery, LEAST_DELIVERY)
        return {
            "guards": [island.buses[index].id for index in self._guards[number]],
            "room": -float(self._excess[number]),
            "span": float(limits.span[number]),
            "penalty": float(limits.penalty[number]),
            "solved": flow.solved,
            "buses": [island.buses[index].id for index in self._unit_buses],
            "factors": (np.bincount(self._owner, factors) / np.bincount(self._owner)).tolist(),
            "outputs_mw": np.bincount(self._owner, flow.output_mw).tolist(),
        }
