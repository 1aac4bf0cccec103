"""From MATPOWER's tables to a grid."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

from pydantic import ValidationError

from gridconsensus.errors import InputError, explain
from gridconsensus.grid.fields import LARGEST_NUMBER, Record
from gridconsensus.grid.model import Bus, Grid, Line
from gridconsensus.grid.units import Unit
from gridconsensus.readers.cases.costs import cost_of
from gridconsensus.readers.cases.tables import Tables

UNLIMITED_MW = 1e6
"""Stands in for an infinite limit on real power."""

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_LARGEST_BUS_NUMBER = 10**15
_LONGEST_NAME = 200

R = TypeVar("R", bound=Record)


class Case(NamedTuple):
    source: str
    grid: Grid
    unpriced: tuple[str, ...] = ()
    """The units that the case gives no cost for, and whose output is free to move."""


def to_case(tables: Tables) -> Case:
    grid = _Converter(tables).grid()
    unpriced = () if len(tables.gencost) else tuple(unit.id for unit in grid.units if unit.range_mw)
    return Case(tables.source, grid, unpriced)


def bus_ratings(kv: float, v_max: float, v_min: float) -> dict[str, object]:
    """Files mark what they do not know with 0, NaN or Inf, and no dispatch without limits reads these at all."""
    ratings: dict[str, object] = {"kv": positive_or_none(kv)}
    if not v_min > v_max:
        ratings |= {"v_max_pu": positive_or_none(v_max), "v_min_pu": positive_or_none(v_min)}
    return ratings


def positive_or_none(value: float) -> float | None:
    return value if 0 < value <= LARGEST_NUMBER else None


def finite_or_none(value: float) -> float | None:
    return value if abs(value) <= LARGEST_NUMBER else None


def _angle_limits(least_deg: float = 0.0, most_deg: float = 0.0) -> dict[str, float]:
    """As in MATPOWER, a full turn or more is no limit, nor are two zeros."""
    limits = {"angle_min_deg": least_deg, "angle_max_deg": most_deg}
    if least_deg == most_deg == 0 or least_deg > most_deg:
        return {}
    return {key: degrees for key, degrees in limits.items() if abs(degrees) < 360}


class _Converter:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._types: dict[float, float] = {}
        self._ids: dict[float, str] = {}
        self._unlimited: list[int] = []
        self._repaired: list[int] = []

    def grid(self) -> Grid:
        buses = self._buses()
        if not buses:
            raise InputError(f"{self._tables.source}: the case has no buses, or only isolated ones")
        tables = self._tables
        units = (*self._records("gen", 7, self._unit), *self._records("dcline", 2, self._dc_terminals))
        lines = self._records("branch", 10, self._line)
        tables.warn(f"took {UNLIMITED_MW:,.0f} MW for the infinite limits of units", self._unlimited)
        tables.warn("removed rounding dents from the piecewise-linear costs of units", self._repaired)
        dc_lines = [f"{start:.0f}-{end:.0f}" for start, end, status in tables.dcline[:, :3].tolist() if status > 0]
        tables.warn("DC lines keep their scheduled flow, as a fixed unit at each end", dc_lines)
        try:
            return Grid(buses=tuple(buses), lines=tuple(lines), units=units, base_mva=self._tables.base_mva)
        except ValidationError as error:
            raise InputError(f"{self._tables.source}: {explain(error)}") from None

    def _buses(self) -> list[Bus]:
        tables = self._tables
        buses, isolated, without_voltage, long_named = [], [], [], []
        isolated_mw = 0.0
        swapped = []
        for row, values in enumerate(tables.bus[:, :13].tolist()):
            number, kind, pd, qd, gs, bs, _area, vm, va, kv, _zone, v_max, v_min = [*values, *[math.nan] * 4][:13]
            bus_id = self._register_bus(row, number, kind)
            if kind == _ISOLATED:
                isolated.append(bus_id)
                isolated_mw += pd
                continue
            if vm == 0 or math.isnan(vm):
                without_voltage.append(bus_id)
            if v_min > v_max:
                swapped.append(bus_id)
            if len(name := tables.bus_names[row]) > _LONGEST_NAME:
                long_named.append(bus_id)
            fields = {
                "id": bus_id,
                "name": name[:_LONGEST_NAME],
                "load_mw": pd,
                "load_mvar": qd,
                "shunt_mw": gs,
                "shunt_mvar": bs,
                "v_pu": 1.0 if vm == 0 or math.isnan(vm) else vm,
                "angle_deg": 0.0 if math.isnan(va) else va,
                **bus_ratings(kv, v_max, v_min),
            }
            buses.append(self._record(Bus, "bus", row, fields))
        tables.warn(f"left out isolated buses with their units, lines and {isolated_mw:g} MW of load", isolated)
        tables.warn("took 1 p.u. as the first guess at buses whose VM is 0 or NaN", without_voltage)
        tables.warn("left out the voltage limits of buses whose VMIN is above their VMAX", swapped)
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

    def _records(self, table: str, status_column: int, convert: Callable[[int, list[float]], list[R]]) -> list[R]:
        """A row that is out of service cannot matter, so a fault in it costs only that row."""
        records, left_out = [], []
        for row, values in enumerate(getattr(self._tables, table)[:, :17].tolist()):
            try:
                records += convert(row, values)
            except InputError:
                if not values[status_column] <= 0:
                    raise
                left_out.append(row + 1)
        self._tables.warn(f"left out rows of {table} that are out of service and could not be switched on", left_out)
        return records

    def _unit(self, row: int, values: list[float]) -> list[Unit]:
        bus, pg, qg, q_max, q_min, vg, _base, status, p_max, p_min = values[:10]
        if not self._is_connected("gen", row, bus):
            return []
        in_service = self._is_in_service("gen", row, status)
        holds_voltage = self._types[bus] != _PQ and (in_service or vg > 0)
        fields = {
            "id": str(row + 1),
            "bus": self._ids[bus],
            "p_min_mw": -UNLIMITED_MW if p_min < -LARGEST_NUMBER else p_min,
            "p_max_mw": UNLIMITED_MW if p_max > LARGEST_NUMBER else p_max,
            "p_mw": finite_or_none(pg),
            "v_pu": vg if holds_voltage else None,
            "q_mvar": 0.0 if holds_voltage else qg,
            "q_min_mvar": finite_or_none(q_min),
            "q_max_mvar": finite_or_none(q_max),
            "in_service": in_service,
        }
        if p_max > LARGEST_NUMBER or p_min < -LARGEST_NUMBER:
            self._unlimited.append(row + 1)
        return [self._record(Unit, "gen", row, fields | self._cost(row, p_min if p_min == p_max else None))]

    def _cost(self, row: int, fixed_mw: float | None) -> dict[str, object]:
        if not len(self._tables.gencost):
            return {}
        try:
            cost = cost_of(self._tables.gencost[row].tolist(), fixed_mw)
        except ValueError as error:
            if fixed_mw == 0:  # such as a condenser's row of zeros
                return {}
            raise self._tables.refusal("gencost", row, str(error)) from None
        if cost.repaired:
            self._repaired.append(row + 1)
        return cost.fields

    def _line(self, row: int, values: list[float]) -> list[Line]:
        start, end, r, x, b, rating, _rating_b, _rating_c, tap, shift, status = values[:11]
        if not self._is_connected("branch", row, start, end):
            return []
        fields = {
            "id": str(row + 1),
            "between": (self._ids[start], self._ids[end]),
            "r_pu": r,
            "x_pu": x,
            "b_pu": b,
            "g_pu": self._tables.branch_g[row] or None,
            "tap": tap or 1.0,
            "shift_deg": shift,
            "rating_mva": finite_or_none(rating) or None,
            **_angle_limits(*values[11:13]),
            "in_service": self._is_in_service("branch", row, status),
        }
        return [self._record(Line, "branch", row, fields)]

    def _dc_terminals(self, row: int, values: list[float]) -> list[Unit]:
        """A DC line as two fixed units, which leaves the demand as it is and lets the dispatch cover its loss."""
        start, end, status, sent_mw, *_, fixed_loss_mw, loss_share = values
        if not self._is_connected("dcline", row, start, end):
            return []
        received_mw = sent_mw - fixed_loss_mw - loss_share * sent_mw
        terminals = []
        for side, (name, bus, p_mw) in enumerate((("from", start, -sent_mw), ("to", end, received_mw))):
            q_mvar, v_pu = values[5 + side], positive_or_none(values[7 + side])
            q_min, q_max = values[11 + 2 * side : 13 + 2 * side]
            fields = {
                "id": f"dc{row + 1}-{name}",
                "bus": self._ids[bus],
                **dict.fromkeys(("p_min_mw", "p_max_mw", "p_mw"), p_mw or 0.0),
                "v_pu": v_pu,
                "q_mvar": 0.0 if v_pu else q_mvar,
                "q_min_mvar": finite_or_none(q_min),
                "q_max_mvar": finite_or_none(q_max),
                "in_service": self._is_in_service("dcline", row, status),
            }
            terminals.append(self._record(Unit, "dcline", row, fields))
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

    def _record(self, kind: type[R], table: str, row: int, fields: Mapping[str, object]) -> R:
        try:
            return kind.model_validate(fields)
        except ValidationError as error:
            raise self._tables.refusal(table, row, explain(error)) from None
