"""Turns the view into the frames that a page receives. A frame holds only the sections that have changed."""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from gridconsensus.grid.model import Grid
from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.grid.physics.troubles import is_grave
from gridconsensus.observe.dashboard.alerts import alerts, outage
from gridconsensus.observe.dashboard.history import Sample, short
from gridconsensus.observe.dashboard.plan import plan_section
from gridconsensus.observe.dashboard.view import GridView
from gridconsensus.protocol.plant_messages import Conditions, PlantState
from gridconsensus.protocol.wall_clock import local
from gridconsensus.runtime.mqtt.access import Access

Section = dict[str, Any]


class Frames:
    def __init__(self, view: GridView, access: Access, is_connected: Callable[[], bool], read_only: bool) -> None:
        self._view, self._access, self._is_connected, self._read_only = view, access, is_connected, read_only
        self._places: dict[str, list[float]] = {}
        self._revision = -1
        self._of_the_grid: Section = {}

    @property
    def outage(self) -> str | None:
        return outage(self._view, self._access, self._is_connected())

    def place(self, grid: Grid, points: Floats) -> None:
        self._places = {bus.id: point for bus, point in zip(grid.buses, points.round(3).tolist(), strict=True)}
        self._revision = -1

    def stream(self) -> Iterator[Section]:
        """The frames of one page: the first holds everything."""
        sent: Section = {}
        samples: list[Sample] | None = None
        count = 0
        while True:
            self._view.sample()
            sections = self._sections()
            frame = {name: section for name, section in sections.items() if sent.get(name) != section}
            if samples is not self._view.history.samples:
                samples, count, frame["reset"] = self._view.history.samples, 0, True
            frame |= {"now": round(self._view.now, 3), "samples": samples[count:]}
            if (hour := self._view.hour_at(self._view.now)) is not None:
                frame["hour"] = hour
            sent, count = sections, len(samples)
            yield frame

    def _sections(self) -> Section:
        view = self._view
        if self._revision != view.revision:
            self._revision, self._of_the_grid = view.revision, self._describe_grid()
        session = {
            "grid": self._access.grid,
            "readOnly": self._read_only,
            "outage": self.outage,
            "site": view.conditions and _site_clock(view.conditions),
        }
        return {"session": session, **self._of_the_grid}

    def _describe_grid(self) -> Section:
        view, history = self._view, self._view.history
        if not (view.conditions and view.state):
            return {}
        sections: Section = {
            "totals": self._totals(),
            "alerts": alerts(view),
            "plan": plan_section(view.live_plans()),
            "overrides": self._overrides(),
            "marks": [
                {"number": number, "t": round(at, 4), "seconds": time_s, "label": label}
                for number, at, time_s, label in view.marks.latest
            ],
            "scale": {"prefix": history.scale.prefix, "unitMw": history.scale.unit_mw, "sizeMw": history.size_mw},
            "curves": {
                "buses": list(history.buses),
                "units": list(history.units),
                "stores": list(history.stores),
                "tariffs": list(history.tariffs),
                "nodal": bool(view.conditions.limits),
            },
        }
        day = view.conditions.day
        sections["day"] = day and {
            "hours": min(day.end_s / 3600, 24),
            "end": None if day.loop else day.end_s / 3600,
            "speed": day.speed,
        }
        if all(bus.id in self._places for bus in view.conditions.grid.buses):
            sections |= {"topology": self._topology(view.conditions.grid), "live": self._live()}
        return sections

    def _overrides(self) -> list[Section]:
        site = self._view.conditions and self._view.conditions.site
        zone = site.time_zone if site else "UTC"
        return [
            {
                "text": str(event),
                "until": event.until_s and f"{local(event.until_s, zone):%Y-%m-%d %H:%M %Z}",
                "clear": {"do": "clear-overrides", "unit": event.unit, "between": event.between},
            }
            for event in self._view.overrides()
        ]

    def _topology(self, grid: Grid) -> Section:
        return {
            "buses": [{"id": bus.id, "name": bus.name, "at": self._places[bus.id]} for bus in grid.buses],
            "units": [{"id": u.id, "bus": u.bus, "capacity": u.storage and u.storage.capacity_mwh} for u in grid.units],
            "lines": sorted({pair_key(*line.between) for line in grid.lines}),
        }

    def _live(self) -> Section:
        view = self._view
        assert view.conditions and view.state
        grid, reports = view.conditions.operated_grid(), view.live_reports()
        best = {unit.id: unit.p_mw for unit in view.optimum.units} if view.optimum and view.optimum_cost else {}
        scale, nodal, binding = view.history.scale, view.nodal_prices(), view.binding_limits()
        buses: Section = {b.id: {"state": view.liveness(b.id), "load": short(b.load_mw, scale)} for b in grid.buses}
        for bus in buses.keys() & view.flows.v_pu.keys():
            buses[bus]["voltage"] = short(view.flows.v_pu[bus])
        for bus, report in reports.items():
            buses[bus] |= {"price": short(report.price), "nodal": short(nodal.get(bus)), "sees": report.bus_count}
            if report.faults:
                buses[bus]["faults"] = report.faults
        for (kind, bus), price in binding.items():
            if kind in ("v_min", "v_max") and bus in buses:
                buses[bus]["bound"] = {"kind": kind, "price": short(price, scale)}
        return {
            "buses": buses,
            "units": {
                unit.id: {
                    "output": short(view.state.setpoints_mw.get(unit.id), scale),
                    "reactive": short(view.flows.q_mvar.get(unit.id), scale),
                    "optimum": short(best.get(unit.id), scale),
                    "energy": short(view.state.energy_mwh.get(unit.id), scale),
                    "min": unit.p_min_mw,
                    "max": unit.p_max_mw,
                    "price": unit.c1,
                    "tripped": not unit.in_service,
                    "off": unit.id in view.conditions.off and unit.bus in reports,
                }
                for unit in grid.units
            },
            "flows": self._flows(grid),
            "links": sorted(pair_key(*link) for link in view.links()),
            "cut": sorted(pair_key(*link) for link in view.conditions.cut_links),
            "closed": sorted({pair_key(*line.between) for line in grid.lines if line.in_service}),
        }

    def _flows(self, grid: Grid) -> Section:
        """Lines side by side are drawn as one: the most loaded of them, with the sum of their shadow prices."""
        flows_mva, binding, scale = self._view.flows.mva, self._view.binding_limits(), self._view.history.scale
        side_by_side: dict[str, dict[str, float | None]] = defaultdict(dict)
        for line in grid.lines:
            if line.in_service and line.id and line.id in flows_mva:
                side_by_side[pair_key(*line.between)][line.id] = line.rating_mva
        found = {}
        for key, ratings in side_by_side.items():
            worst = max(ratings, key=lambda line: flows_mva[line] / (ratings[line] or math.inf))
            found[key] = {"mva": short(flows_mva[worst], scale), "rating": ratings[worst]}
            if price := sum(binding.get(("line", line), 0.0) for line in ratings):
                found[key]["price"] = short(price)
        return found

    def _totals(self) -> Section:
        view = self._view
        assert view.conditions and view.state
        state, reports = view.state, view.live_reports()
        prices = [report.price for report in reports.values() if report.price is not None]
        phase, nodal = view.outcome, view.nodal_prices().values()
        return {
            "algorithm": view.conditions.algorithm,
            "status": phase.status if phase else _status_of(state),
            "rounds": phase.rounds if phase else None,
            "demand": state.demand_mw,
            "generation": state.generation_mw,
            "losses": state.losses_mw,
            "mismatch": state.mismatch_mw,
            "frequency": None if view.conditions.site else state.frequency_hz,
            "cost": state.cost,
            "optimum": view.optimum_cost,
            "feasible": view.optimum.status != "infeasible" if view.optimum else None,
            "price": statistics.median(prices) if prices else None,
            "spread": max(prices) - min(prices) if prices else None,
            "nodal": [min(nodal), max(nodal)] if nodal and view.binding_limits() else None,
            "online": len(reports),
            "buses": len(view.conditions.grid.buses),
            "unitsRunning": len(state.setpoints_mw),
            "units": len(view.conditions.grid.units),
        }


def _site_clock(conditions: Conditions) -> Section | None:
    if not (site := conditions.site):
        return None
    in_real_time = not conditions.day or conditions.day.speed == 1  # a test rig's clock may run faster
    return {"zone": site.time_zone, "midnight": site.midnight_s, "inRealTime": in_real_time}


def _status_of(state: PlantState) -> str:
    """Where no phase's end tells it."""
    if not state.settled:
        return "moving"
    return "at-rest" if state.balanced else "infeasible" if any(map(is_grave, state.warnings)) else "off-balance"


def pair_key(bus: str, other: str) -> str:
    """No id holds a space."""
    return " ".join(sorted((bus, other)))
