"""Turns the view into the frames that a page receives. A frame holds only the sections that have changed."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any

from gridconsensus.grid.model import Grid
from gridconsensus.grid.physics.powerflow import Floats
from gridconsensus.observe.dashboard.alerts import alerts, outage
from gridconsensus.observe.dashboard.history import History, short
from gridconsensus.observe.dashboard.view import GridView
from gridconsensus.runtime.access import Access

Section = dict[str, Any]


class Frames:
    def __init__(self, view: GridView, access: Access, is_connected: Callable[[], bool], read_only: bool) -> None:
        self._view, self._access, self._is_connected, self._read_only = view, access, is_connected, read_only
        self._places: dict[str, list[float]] = {}
        self._revision = -1
        self._of_the_grid: Section = {}

    def place(self, grid: Grid, points: Floats) -> None:
        self._places = {bus.id: point for bus, point in zip(grid.buses, points.round(3).tolist(), strict=True)}
        self._revision = -1

    def stream(self) -> Iterator[Section]:
        """The frames of one page: the first holds everything."""
        sent: Section = {}
        history: History | None = None
        count = 0
        while True:
            self._view.sample()
            sections = self._sections()
            frame = {name: section for name, section in sections.items() if sent.get(name) != section}
            if history is not self._view.history:
                history, count, frame["reset"] = self._view.history, 0, True
            frame |= {"now": round(self._view.now, 3), "samples": history.after(count)}
            sent, count = sections, history.count
            yield frame

    def _sections(self) -> Section:
        view = self._view
        if self._revision != view.revision:
            self._revision, self._of_the_grid = view.revision, self._describe_grid()
        session = {
            "grid": self._access.grid,
            "readOnly": self._read_only,
            "outage": outage(view, self._access, self._is_connected()),
        }
        return {"session": session, **self._of_the_grid}

    def _describe_grid(self) -> Section:
        view, history = self._view, self._view.history
        if not (view.conditions and view.state):
            return {}
        sections = {
            "totals": self._totals(),
            "alerts": alerts(view),
            "marks": [{"t": round(mark.at, 4), "label": mark.label} for mark in view.marks],
            "curves": {"buses": list(history.buses), "units": list(history.units), "capacity": history.capacity},
        }
        if all(bus.id in self._places for bus in view.conditions.grid.buses):
            sections |= {"topology": self._topology(view.conditions.grid), "live": self._live()}
        return sections

    def _topology(self, grid: Grid) -> Section:
        return {
            "buses": [{"id": bus.id, "name": bus.name, "at": self._places[bus.id]} for bus in grid.buses],
            "units": [{"id": u.id, "bus": u.bus, "min": u.p_min_mw, "max": u.p_max_mw} for u in grid.units],
            "lines": sorted({pair_key(*line.between) for line in grid.lines}),
        }

    def _live(self) -> Section:
        view = self._view
        assert view.conditions and view.state
        grid, reports = view.conditions.grid, view.live_reports()
        best = {unit.id: unit.p_mw for unit in view.optimum.units} if view.optimum and view.optimum_cost else {}
        buses: Section = {bus.id: {"state": view.liveness(bus.id), "load": short(bus.load_mw)} for bus in grid.buses}
        for bus, report in reports.items():
            buses[bus] |= {"price": short(report.price), "sees": report.bus_count}
        return {
            "buses": buses,
            "units": {
                unit.id: {
                    "output": short(view.state.setpoints_mw.get(unit.id)),
                    "optimum": short(best.get(unit.id)),
                    "tripped": not unit.in_service,
                }
                for unit in grid.units
            },
            "links": sorted(pair_key(*link) for link in view.links()),
            "cut": sorted(pair_key(*link) for link in view.conditions.cut_links),
            "closed": sorted({pair_key(*line.between) for line in grid.lines if line.in_service}),
        }

    def _totals(self) -> Section:
        view = self._view
        assert view.conditions and view.state
        state, reports = view.state, view.live_reports()
        prices = [report.price for report in reports.values() if report.price is not None]
        phase = view.outcome
        status = phase.status if phase else "at-rest" if state.settled else "moving"
        return {
            "algorithm": view.conditions.algorithm,
            "status": status,
            "rounds": phase.rounds if phase else None,
            "demand": state.demand_mw,
            "generation": state.generation_mw,
            "losses": state.losses_mw,
            "mismatch": state.mismatch_mw,
            "frequency": state.frequency_hz,
            "cost": state.cost,
            "optimum": view.optimum_cost,
            "feasible": view.optimum.status != "infeasible" if view.optimum else None,
            "price": statistics.median(prices) if prices else None,
            "spread": max(prices) - min(prices) if prices else None,
            "online": len(reports),
            "buses": len(view.conditions.grid.buses),
            "unitsRunning": len(state.setpoints_mw),
            "units": len(view.conditions.grid.units),
        }


def pair_key(bus: str, other: str) -> str:
    """No id holds a space."""
    return " ".join(sorted((bus, other)))
