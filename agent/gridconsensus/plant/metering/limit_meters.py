"""Meters the limits of one island that are near enough to matter, and linearises them at the present flow."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gridconsensus.grid.limits import Limits
from gridconsensus.grid.offers import LEAST_DELIVERY
from gridconsensus.grid.physics.islands import Flow, Island
from gridconsensus.grid.physics.limits import IslandLimits, LimitName, unit_columns
from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.plant.metering.collapse import CollapseMeters
from gridconsensus.protocol.precision import SHIFT_FACTOR_TOLERANCE, limit_precision, shift_factor_scale
from gridconsensus.protocol.wire import MOST_LINKS

_WATCHED, _FORGOTTEN = 0.8, 0.6
"""Loadings. Less sees a limit coming sooner, and costs rows. One is dropped only at an event, lest the grid cycle."""
_BINDING = 0.97

Side = tuple[int, int]


class LimitMeters:
    """A *side* is one of a limit's two gauges, and its number. It is watched once it has been the more loaded one.

    The cheapest dispatch may load both ends of a line alike, and one row would then flip between them for ever.
    """

    def __init__(self, island: Island, limits: Limits, watched: Iterable[tuple[LimitName, int]]) -> None:
        """`watched` are those of before the last event."""
        self._island, self._limits = island, IslandLimits(island, limits)
        self._inherited = set(watched)
        self._watched = np.zeros(self._limits.gauges.shape, dtype=bool)
        self._sides: list[Side] = []
        self._has_solved = False
        self._reported = np.full(self._watched.shape, np.inf)
        """Each side's excess, as its guards last read it."""
        self._told: dict[Side, Floats] = {}
        """For each side that may bind, its shift factor as each bus last read it."""
        self._guards: dict[int, list[int]] = {}
        self._place = {bus.id: index for index, bus in enumerate(island.buses)}
        self._collapse = CollapseMeters(island, limits.penalty_per_mva)

    @property
    def watched(self) -> set[tuple[LimitName, int]]:
        return self._inherited | {(self._limits.name(number), end) for end, number in self._sides}

    def take(self, flow: Flow) -> list[int]:
        """Take a new flow; return the buses that have something new to read."""
        limits, self._flow = self._limits, flow
        self._excess = excess = limits.sign * (flow.response.gauges[limits.gauges] - limits.bound)
        loading = 1 + excess / limits.span
        for end, number in np.argwhere(loading > _FORGOTTEN).tolist() if self._inherited else ():
            self._watched[end, number] = (limits.name(number), end) in self._inherited
        self._inherited = set()
        # Until some dispatch has a power flow, relieving the lines in the DC flow is the best guess at one.
        self._has_solved |= flow.solved
        if flow.solved or not self._has_solved:
            self._watched[loading.argmax(axis=0), np.arange(len(limits))] |= loading.max(axis=0) > _WATCHED
        ends, numbers = np.nonzero(self._watched)
        self._sides = list(zip(ends.tolist(), numbers.tolist(), strict=True))
        due = set(self._collapse.take(flow))
        if not self._sides:
            return sorted(due)
        factors = flow.response.shift_factors(limits.gauges[ends, numbers])
        self._by_bus, self._by_unit = (limits.sign[numbers, None] * each for each in factors)
        precision = limit_precision(len(self._place)) / 2
        for side, own in zip(self._sides, self._by_bus, strict=True):
            span = float(limits.span[number := side[1]])
            if number not in self._guards:
                self._guards[number] = [self._place[bus] for bus in limits.guards(number)[:MOST_LINKS]]
            if abs(excess[side] - self._reported[side]) > max(precision * span, -excess[side] / 8):
                self._reported[side] = excess[side]
                due.update(self._guards[number])
            if loading[side] > _BINDING:
                told = self._told.setdefault(side, np.full(len(own), np.inf))
                scale = shift_factor_scale(float(np.abs(own).max()), span, self._island.size_mw)
                stale = np.abs(own - told) > precision * SHIFT_FACTOR_TOLERANCE * scale
                told[stale] = own[stale]
                due.update(np.flatnonzero(stale).tolist())
        return sorted(due)

    def read(self, buses: Iterable[int]) -> dict[int, list[dict[str, Any]]]:
        """For the flow that it last took: what each of these buses reads."""
        readings: dict[int, list[dict[str, Any]]] = {bus: self._collapse.read(bus) for bus in buses}
        for row, side in enumerate(self._sides):
            end, number = side
            kind, name = self._limits.name(number)
            guarded: dict[str, Any] = {}
            for bus in readings:
                is_guard = bus in self._guards[number]
                if is_guard or side in self._told:
                    readings[bus].append({"kind": kind, "id": name, "end": end, "slope": float(self._by_bus[row, bus])})
                if is_guard:
                    guarded = guarded or self._linearised(row, side)
                    readings[bus][-1] |= guarded
        return readings

    def _linearised(self, row: int, side: Side) -> dict[str, Any]:
        island, flow, limits, number = self._island, self._flow, self._limits, side[1]
        return {
            "guards": [island.buses[index].id for index in self._guards[number]],
            "room": -float(self._excess[side]),
            "span": float(limits.span[number]),
            "penalty": float(limits.penalty[number]),
            "solved": flow.solved,
            **unit_columns(island, flow, self._by_unit[row] / np.maximum(flow.unit_delivery, LEAST_DELIVERY)),
        }
