"""From MATPOWER's tables to a grid."""

import math
from typing import TypeVar

from pydantic import ValidationError

from gridconsensus.errors import InputError, explain
from gridconsensus.grid.fields import Record
from gridconsensus.grid.model import Bus, Grid, Line
from gridconsensus.grid.readers.cases.costs import cost_of
from gridconsensus.grid.readers.cases.tables import Tables
from gridconsensus.grid.units import Unit

UNLIMITED_MW = 1e6
"""Stands in for an infinite limit on real power."""

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_LARGEST_BUS_NUMBER = 10**15
_LONGEST_NAME = 200

R = TypeVar("R", bound=Record)


def to_grid(tables: Tables) -> Grid:
    return _Converter(tables).grid()


class _Converter:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._types: dict[float, float] = {}
        self._ids: dict[float, str] = {}

    def grid(self) -> Grid:
        buses = self._buses()
        if not buses:
            raise InputError(f"{self._tables.source}: the case has no buses, or only isolated ones")
        units = (*self._units(), *self._dc_terminals())
        try:
            return Grid(buses=tuple(buses), lines=tuple(self._lines()), units=units, base_mva=self._tables.base_mva)
        except ValidationError as error:
            raise InputError(f"{self._tables.source}: {explain(error)}") from None

    def _buses(self) -> list[Bus]:
        tables = self._tables
        buses, isolated, without_voltage, long_named = [], [], [], []
        isolated_mw = 0.0
        for row, (number, kind, pd, qd, gs, bs, _area, vm, va) in enumerate(tables.bus[:, :9].tolist()):
            bus_id = self._register_bus(row, number, kind)
            if kind == _ISOLATED:
                isolated.append(bus_id)
                isolated_mw += pd
                continue
            if vm == 0:
                without_voltage.append(bus_id)
            if len(name := tables.bus_names[row]) > _LONGEST_NAME:
                long_named.append(bus_id)
            fields = {
                "id": bus_id,
                "name": name[:_LONGEST_NAME],
                "load_mw": pd,
                "load_mvar": qd,
                "shunt_mw": gs,
                "shunt_mvar": bs,
                "v_pu": vm or 1.0,
                "angle_deg": va,
            }
            buses.append(self._record(Bus, "bus", row, fields))
        tables.warn(f"left out isolated buses with their units, lines and {isolated_mw:g} MW of load", isolated)
        tables.warn("took 1 p.u. as the first guess at buses whose VM is 0", without_voltage)
        tables.warn(f"cut the names of buses to {_LONGEST_NAME} characters", long_named)
        return buses

    def _register_bus(self, row: int, number: float, kind: float) -> str:
        if not number.is_integer() or not 0 <= number <= _LARGEST_BUS_NUMBER:
            raise self._tables.refusal("bus", row, f"the bus number {number:g} is not a whole number from 0 to 1e15")
        if number in self._ids:
            raise self._tables.refusal("bus", row, f"the bus number {number:.0f} is used twice")
        if kind not in (_PQ, _PV, _REFERENCE, _ISOLATED):
            raise self._tables.refusal("bus", row, f"the bus type is {kind:g}; it must be 1, 2, 3 or 4")
        self._types[number] = kind
        self._ids[number] = str(int(number))
        return self._ids[number]

    def _units(self) -> list[Unit]:
        tables = self._tables
        units, unlimited, repaired = [], [], []
        for row, (bus, pg, qg, q_max, q_min, vg, _base, status, p_max, p_min) in enumerate(tables.gen[:, :10].tolist()):
            if not self._is_connected("gen", row, bus):
                continue
            try:
                cost = cost_of(tables.gencost[row].tolist())
            except ValueError as error:
                raise tables.refusal("gencost", row, str(error)) from None
            if cost.repaired:
                repaired.append(row + 1)
            if p_max == math.inf or p_min == -math.inf:
                unlimited.append(row + 1)
            holds_voltage = self._types[bus] != _PQ
            fields = {
                "id": str(row + 1),
                "bus": self._ids[bus],
                "p_min_mw": -UNLIMITED_MW if p_min == -math.inf else p_min,
                "p_max_mw": UNLIMITED_MW if p_max == math.inf else p_max,
                "p_mw": pg,
                "v_pu": vg if holds_voltage else None,
                "q_mvar": 0.0 if holds_voltage else qg,
                "q_min_mvar": None if math.isinf(q_min) else q_min,
                "q_max_mvar": None if math.isinf(q_max) else q_max,
                "in_service": self._is_in_service("gen", row, status),
            }
            units.append(self._record(Unit, "gen", row, fields | cost.fields))
        tables.warn(f"took {UNLIMITED_MW:,.0f} MW for the infinite limits of units", unlimited)
        tables.warn("removed rounding dents from the piecewise-linear costs of units", repaired)
        return units

    def _lines(self) -> list[Line]:
        lines = []
        for row, values in enumerate(self._tables.branch[:, :11].tolist()):
            start, end, r, x, b, rating, _rating_b, _rating_c, tap, shift, status = values
            if self._is_connected("branch", row, start, end):
                fields = {
                    "between": (self._ids[start], self._ids[end]),
                    "r_pu": r,
                    "x_pu": x,
                    "b_pu": b,
                    "tap": tap or 1.0,
                    "shift_deg": shift,
                    "rating_mva": None if rating in (0, math.inf) else rating,
                    "in_service": self._is_in_service("branch", row, status),
                }
                lines.append(self._record(Line, "branch", row, fields))
        return lines

    def _dc_terminals(self) -> list[Unit]:
        """Each DC line as two fixed units, which leaves the demand as it is and lets the dispatch cover its loss."""
        terminals, held = [], []
        for row, values in enumerate(self._tables.dcline[:, :17].tolist()):
            start, end, status, sent_mw, _received_mw, start_mvar, end_mvar, *_, fixed_loss_mw, loss_share = values
            if not self._is_connected("dcline", row, start, end):
                continue
            held.append(f"{self._ids[start]}-{self._ids[end]}")
            received_mw = sent_mw - fixed_loss_mw - loss_share * sent_mw
            for side, bus, p_mw, q_mvar in (("from", start, -sent_mw, start_mvar), ("to", end, received_mw, end_mvar)):
                fields = {
                    "id": f"dc{row + 1}-{side}",
                    "bus": self._ids[bus],
                    **dict.fromkeys(("p_min_mw", "p_max_mw", "p_mw"), p_mw or 0.0),
                    "v_pu": None,
                    "q_mvar": q_mvar,
                    "in_service": self._is_in_service("dcline", row, status),
                }
                terminals.append(self._record(Unit, "dcline", row, fields))
        self._tables.warn("DC lines keep their scheduled flow, as a fixed unit at each end", held)
        return terminals

    def _is_connected(self, table: str, row: int, *buses: float) -> bool:
        connected = True
        for bus in buses:
            if bus not in self._types:
                raise self._tables.refusal(table, row, f"there is no bus {bus:.15g}")
            connected &= self._types[bus] != _ISOLATED
        return connected

    def _is_in_service(self, table: str, row: int, status: float) -> bool:
        if math.isnan(status):
            raise self._tables.refusal(table, row, "the status is NaN")
        return status > 0

    def _record(self, kind: type[R], table: str, row: int, fields: dict[str, object]) -> R:
        try:
            return kind.model_validate(fields)
        except ValidationError as error:
            raise self._tables.refusal(table, row, explain(error)) from None
