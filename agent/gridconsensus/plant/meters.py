"""Turns flows into each bus's measurement, and reports by exception: big changes at once, small ones later."""

from collections import defaultdict
from collections.abc import Container, Mapping

import numpy as np

from gridconsensus.grid.islands import Flow, Island
from gridconsensus.grid.units import Unit
from gridconsensus.plant.physics import Physics
from gridconsensus.protocol.plant_messages import Conditions

_POWER_BAND = 3e-6
"""Of the mean load of a bus, so that all unreported changes together stay below this share of demand."""
_DELIVERY_BAND = 2e-7
_READINGS_TO_FULL_PRECISION = 24


class IslandMeters:
    """One island's meters, and what each last reported."""

    def __init__(self, island: Island) -> None:
        self.island = island
        size = len(island.buses)
        self.ends: list[list[tuple[int, str, bool]]] = [[] for _ in range(size)]
        """For each bus: its lines' numbers, their far ends, and whether it is their first bus."""
        for number, line in enumerate(island.lines):
            self.ends[island.first[number]].append((number, line.between[1], True))
            self.ends[island.second[number]].append((number, line.between[0], False))
        self._has_units = island.per_bus(island.unit_bus, np.ones(len(island.units))) > 0
        self._band_mw = max(_POWER_BAND * float(np.abs(island.load_mw).mean()), 1e-8)
        self._loss_mw, self._delivery, self._age = np.full(size, np.inf), np.zeros(size), np.zeros(size)
        self._sent_mw = np.zeros((2, len(island.lines)))
        self.holding_back = False

    def due(self, flow: Flow, needs_flows: Container[str], asked: Container[str]) -> list[int]:
        island = self.island
        loss_mw = island.loss_share_mw(flow)
        change = np.abs(loss_mw - self._loss_mw) / self._band_mw
        change += np.abs(flow.bus_delivery - self._delivery) / _DELIVERY_BAND * self._has_units
        self._age += 1
        threshold = np.maximum(_READINGS_TO_FULL_PRECISION / self._age, 1) ** 3
        chosen = change > threshold
        for index, bus in enumerate(island.buses):
            if bus.id in asked:
                chosen[index] = True
            elif bus.id in needs_flows:
                moved_mw = (abs(flow.sent_mw[n] - self._sent_mw[int(first), n]) for n, _, first in self.ends[index])
                chosen[index] |= sum(moved_mw) > self._band_mw
        self.holding_back = bool((change[~chosen] > 1).any())
        self._loss_mw[chosen], self._delivery[chosen], self._age[chosen] = loss_mw[chosen], flow.bus_delivery[chosen], 0
        for side, at in enumerate((island.second, island.first)):
            self._sent_mw[side, chosen[at]] = flow.sent_mw[chosen[at]]
        return np.flatnonzero(chosen).tolist()


class Meters:
    def __init__(self, physics: Physics, conditions: Conditions, killable: Container[str]) -> None:
        self._physics = physics
        self._islands = [IslandMeters(island) for island in physics.islands]
        self._units: dict[str, list[Unit]] = defaultdict(list)
        for unit in conditions.grid.units:
            self._units[unit.bus].append(unit)
        self._playing_dead = {bus for bus in conditions.stopped if bus not in killable}
        self._cut: dict[str, list[str]] = defaultdict(list)
        for a, b in conditions.cut_links:
            self._cut[a].append(b)
            self._cut[b].append(a)

    @property
    def holding_back(self) -> bool:
        """A small change is still to be reported."""
        return any(meters.holding_back for meters in self._islands)

    def read(self, needs_flows: Container[str], asked: Container[str]) -> dict[str, dict[str, object]]:
        """The keys of each measurement that is due."""
        readings = {}
        for meters, flow in zip(self._islands, self._physics.flows, strict=True):
            if not (due := meters.due(flow, needs_flows, asked)):
                continue
            island = meters.island
            sent, returned, loss, current = (
                values.round(9).tolist()
                for values in (flow.sent_mw, flow.line_loss_mw - flow.sent_mw, flow.line_loss_mw, flow.current_pu)
            )
            delivery, bus_loss = flow.bus_delivery.round(9).tolist(), flow.bus_loss_mw.round(9).tolist()
            outputs = zip(flow.output_mw.round(9).tolist(), flow.unit_delivery.round(9).tolist(), strict=True)
            running = dict(zip((unit.id for unit in island.units), outputs, strict=True))
            for index in due:
                bus = island.buses[index]
                readings[bus.id] = {
                    "load_mw": bus.load_mw,
                    "load_mvar": bus.load_mvar,
                    "loss_mw": bus_loss[index],
                    "units": {u.id: self._unit_meter(u, running, delivery[index]) for u in self._units.get(bus.id, ())},
                    "lines": [
                        {
                            "to": to,
                            "flow_mw": (sent if first else returned)[n],
                            "loss_mw": loss[n],
                            "current_pu": current[n],
                        }
                        for n, to, first in meters.ends[index]
                    ],
                    "delivery_factor": delivery[index],
                    "cut": self._cut.get(bus.id, ()),
                    "stopped": bus.id in self._playing_dead,
                }
        return readings

    def _unit_meter(self, unit: Unit, running: Mapping[str, tuple[float, float]], bus_delivery: float) -> object:
        if unit.id not in running:  # if only its agent is missing, it is there to be started
            return {"p_mw": 0.0, "available": unit.in_service}
        p_mw, delivery = running[unit.id]
        own_delivery = None if delivery == bus_delivery else delivery
        return {"p_mw": p_mw, "setpoint_mw": self._physics.setpoints_mw[unit.id], "delivery_factor": own_delivery}
