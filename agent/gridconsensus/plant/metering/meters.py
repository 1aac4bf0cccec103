"""Turns flows into each bus's measurement, and reports by exception."""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence, Set
from typing import Any

import numpy as np

from gridconsensus.grid.limits import Limits
from gridconsensus.grid.physics.islands import Flow, Island
from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.grid.shedding import shed_by_bus
from gridconsensus.grid.units import Unit, UnitSettings
from gridconsensus.plant.metering.limit_meters import LimitMeters
from gridconsensus.plant.physics import Physics
from gridconsensus.protocol.plant_messages import Conditions
from gridconsensus.protocol.precision import POWER_PRECISION, decimals_for, price_precision

_NODAL_PRICE_PRECISION = 2e-3
_VOLTAGE_PRECISION, _GOVERNOR_PRECISION = 1e-5, 5e-5
_SHARE_OF_MISMATCH = 0.1
"""While the grid is out of balance anyway, losses need be no more exact than this share of the mismatch."""
_IMBALANCES_WITH_UNITS, _IMBALANCES_WITHOUT = 0.3, 6.0
"""The same for a bus's delivery factor, in mismatch ÷ load. More saves readings, and lets units rest only to start
again. Without units, only a price for observers hangs on it."""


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
        self._has_units = has_units = island.per_bus(island.unit_bus, np.ones(len(island.units))) > 0
        self._delivery_band = np.where(has_units, price_precision(size) / 10, _NODAL_PRICE_PRECISION)
        self._band_per_mw = np.where(has_units, _IMBALANCES_WITH_UNITS, _IMBALANCES_WITHOUT) / island.size_mw
        self._loss_mw, self._delivery = np.full(size, np.inf), np.zeros(size)
        self._mismatch_mw = np.zeros(size)
        self._ends_mva, self._v_pu = np.zeros((2, len(island.lines)), dtype=complex), np.zeros(size)
        self._place = {bus.id: index for index, bus in enumerate(island.buses)}

    def take(self, flow: Flow, needs_flows: Set[str], asked: Set[str], also: list[int]) -> list[int]:
        """Take a new flow; return the buses that report it."""
        island, place = self.island, self._place
        least_mw = POWER_PRECISION / 2 * island.size_mw  # the agents' dead bands may add as much
        budget_mw = max(least_mw, _SHARE_OF_MISMATCH * abs(flow.mismatch_mw))
        loss_mw = island.loss_share_mw(flow)
        unreported_mw = loss_mw - self._loss_mw
        chosen = np.abs(unreported_mw) > budget_mw
        band = np.maximum(self._delivery_band, self._band_per_mw * abs(flow.mismatch_mw))
        chosen |= np.abs(flow.bus_delivery - self._delivery) > band
        chosen[[*also, *(place[bus] for bus in asked if bus in place)]] = True
        ends_mva = flow.sent_mw + 1j * (np.zeros((2, 1)) if flow.end_mvar is None else flow.end_mvar)
        v_pu = self._v_pu if flow.v_pu is None else flow.v_pu
        if watchful := [place[bus] for bus in needs_flows if bus in place]:
            at_first, at_second = np.abs(ends_mva - self._ends_mva)
            moved_mva = island.per_bus(island.first, at_first) + island.per_bus(island.second, at_second)
            chosen[watchful] |= ((moved_mva > least_mw / 2) | (np.abs(v_pu - self._v_pu) > _VOLTAGE_PRECISION))[
                watchful
            ]
        # Many small changes of one sign add up: report the largest of them, until the rest is within the budget.
        unreported_mw[chosen] = 0
        if abs(total_mw := unreported_mw.sum()) > budget_mw:
            shares_mw = unreported_mw * np.sign(total_mw)
            largest = np.argsort(-shares_mw)
            chosen[largest[: np.argmax(shares_mw[largest].cumsum() > abs(total_mw) - budget_mw / 4) + 1]] = True
        self._loss_mw[chosen], self._delivery[chosen] = loss_mw[chosen], flow.bus_delivery[chosen]
        self._v_pu[chosen], self._mismatch_mw[chosen] = v_pu[chosen], flow.mismatch_mw
        for side, at in enumerate((island.first, island.second)):
            self._ends_mva[side, chosen[at]] = ends_mva[side, chosen[at]]
        return np.flatnonzero(chosen).tolist()

    def with_governor_news(self, flow: Flow, is_due: bool) -> list[str]:
        """Their return to rest is told at once. Told later, it would wake a grid that has just gone quiet."""
        band_mw = _GOVERNOR_PRECISION * self.island.size_mw
        if not is_due and abs(flow.mismatch_mw) > band_mw / 2:
            return []
        has_moved = np.abs(flow.mismatch_mw - self._mismatch_mw) > band_mw
        return [self.island.buses[index].id for index in np.flatnonzero(has_moved & self._has_units)]


class Meters:
    def __init__(
        self,
        physics: Physics,
        conditions: Conditions,
        killable: Container[str],
        base: Mapping[str, Unit],
        base_ratings: Mapping[str | None, float | None],
        earlier: "Meters | None",
        limits: Limits | None,
    ) -> None:
        """`base` has the units as their agents were told them, as `base_ratings` has the lines' ratings."""
        lines = conditions.grid.lines
        self._ratings = {line.id: line.rating_mva for line in lines if line.rating_mva != base_ratings.get(line.id)}
        self._physics = physics
        self._settings = {u.id: found for u in conditions.grid.units if (found := _settings_of(u, base.get(u.id, u)))}
        self._imperfect = {u.id: u.bus for u in conditions.grid.units if u.id in conditions.behaviours or u.has_terms}
        """Units whose every move is reported, and their buses."""
        self._reported_mw: dict[str, float] = {}
        self._islands = [IslandMeters(island) for island in physics.islands]
        watched = {name for each in earlier._limits if each for name in each.watched} if earlier else set()
        self._limits: list[LimitMeters | None] = [
            LimitMeters(island, limits, watched) if limits else None for island in physics.islands
        ]
        self._units: dict[str, list[Unit]] = defaultdict(list)
        for unit in conditions.grid.units:
            self._units[unit.bus].append(unit)
        self._playing_dead = {bus for bus in conditions.stopped if bus not in killable}
        self._attacks = conditions.attacks
        self._cut: dict[str, list[str]] = defaultdict(list)
        for a, b in conditions.cut_links:
            self._cut[a].append(b)
            self._cut[b].append(a)

    def with_governor_news(self, is_due: bool) -> set[str]:
        """The buses whose governors no longer give what they last reported."""
        pairs = zip(self._islands, self._physics.flows, strict=True)
        return {bus for meters, flow in pairs for bus in meters.with_governor_news(flow, is_due)}

    def read(self, needs_flows: Set[str], asked: Set[str]) -> dict[str, dict[str, Any]]:
        """The keys of each measurement that is due."""
        readings, outputs_mw = {}, self._physics.outputs_mw
        shed_mw = shed_by_bus(self._physics.grid.units, outputs_mw) if self._physics.sheds else {}
        for name, own_bus in self._imperfect.items():
            if self._reported_mw.get(name) != (p_mw := outputs_mw.get(name, 0.0)):
                self._reported_mw[name], asked = p_mw, {*asked, own_bus}
        for meters, limits, flow in zip(self._islands, self._limits, self._physics.flows, strict=True):
            if not (due := meters.take(flow, needs_flows, asked, limits.take(flow) if limits else [])):
                continue
            near_limits = limits.read(due) if limits else None
            island = meters.island
            decimals = decimals_for(island.size_mw, 12)
            sent, returned, loss, bus_loss = (
                values.round(decimals).tolist()
                for values in (flow.sent_mw, flow.line_loss_mw - flow.sent_mw, flow.line_loss_mw, flow.bus_loss_mw)
            )
            delivery, current = flow.bus_delivery.round(9).tolist(), flow.current_pu.round(9).tolist()
            outputs = zip(flow.output_mw.round(decimals).tolist(), flow.unit_delivery.round(9).tolist(), strict=True)
            running = dict(zip((unit.id for unit in island.units), outputs, strict=True))
            v_pu = _listed(flow.v_pu, 12, len(island.buses))
            end_mvar = [
                _listed(None if flow.end_mvar is None else flow.end_mvar[end], decimals, len(sent)) for end in (1, 0)
            ]
            q_mvar = dict(zip(running, _listed(flow.unit_mvar, decimals, len(running)), strict=True))
            for index in due:
                bus = island.buses[index]
                readings[bus.id] = {
                    "load_mw": bus.load_mw - shed_mw.get(bus.id, 0.0),
                    "shed_mw": shed_mw.get(bus.id),
                    "load_mvar": bus.load_mvar,
                    "v_pu": v_pu[index],
                    "loss_mw": bus_loss[index],
                    "units": {
                        u.id: self._unit_meter(u, running, delivery[index]) | {"q_mvar": q_mvar.get(u.id)}
                        for u in self._units.get(bus.id, ())
                    },
                    "lines": [
                        {
                            "to": to,
                            "flow_mw": (sent if first else returned)[n],
                            "loss_mw": loss[n],
                            "current_pu": current[n],
                            "id": island.lines[n].id,
                            "flow_mvar": end_mvar[first][n],
                            "rating_mva": self._ratings.get(island.lines[n].id),
                        }
                        for n, to, first in meters.ends[index]
                    ],
                    "delivery_factor": delivery[index],
                    "limits": None if near_limits is None else near_limits[index],
                    "cut": self._cut.get(bus.id, ()),
                    "stopped": bus.id in self._playing_dead,
                    "attacks": self._attacks and tuple(attack for attack in self._attacks if attack.bus == bus.id),
                }
        return readings

    def _unit_meter(
        self, unit: Unit, running: Mapping[str, tuple[float, float]], bus_delivery: float
    ) -> dict[str, Any]:
        keys = {"settings": self._settings.get(unit.id), "running": unit.id in running if unit.commit else None}
        if unit.id not in running:  # if only its agent is missing, it is there to be started
            return {"p_mw": 0.0, "setpoint_mw": 0.0, "available": unit.in_service, **keys}
        p_mw, delivery = running[unit.id]
        return {
            "p_mw": p_mw,
            "governor_mw": p_mw - self._physics.outputs_mw[unit.id],
            "setpoint_mw": self._physics.setpoints_mw[unit.id],
            "delivery_factor": None if delivery == bus_delivery else delivery,
            **keys,
        }


def _settings_of(unit: Unit, base: Unit) -> dict[str, float]:
    return {key: getattr(unit, key) for key in UnitSettings.model_fields if getattr(unit, key) != getattr(base, key)}


def _listed(values: Floats | None, decimals: int, count: int) -> Sequence[float | None]:
    return [None] * count if values is None else values.round(decimals).tolist()
