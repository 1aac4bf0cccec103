"""The cheapest use of storage over a run of intervals, as one sparse quadratic program.

It loads SciPy, so among agents only those with storage import it. Each unit's cost is cut into pieces with a straight
incremental cost. A storage unit has a charge, a discharge and an energy for each interval.
"""

import statistics
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, diags_array, eye_array, vstack

from gridconsensus.grid.offers import LEAST_PRICE
from gridconsensus.grid.quadratic import minimise
from gridconsensus.grid.units import Unit

EVENNESS = 2e-4
"""Of the usual price, at full power: a cost on the square of storage power. It picks one plan among equal ones, so that
all who plan agree. More also gives up real savings."""
_UNSERVED, _SHORT_AT_THE_END = 50.0, 20.0
"""Multiples of the dearest price. Load comes before the energy that a unit should end with."""
_WIDEST = 20.0
"""Of the grid's size, since a limit may stand for "unlimited"."""
_NEGLIGIBLE = 1e-5
_MOST_PASSES = 6


class Row(NamedTuple):
    """Σ factor × output = bound, for a balance. With a penalty it is a soft limit: ≤ bound."""

    factors: Mapping[str, float]
    bound: float
    penalty: float | None = None


class Interval(NamedTuple):
    hours: float
    units: Sequence[Unit]
    """Those that run, with the limits and costs that hold then."""
    rows: Sequence[Row]


class Plan(NamedTuple):
    storage_mw: list[dict[str, float]]
    """For each interval."""
    prices: list[float]
    """Of each interval's first row."""
    usual_price: float


def plan(
    intervals: Sequence[Interval], energy_mwh: Mapping[str, float], near: Plan | None = None, firmness: float = EVENNESS
) -> Plan | None:
    """From these stored energies. Storage power is drawn towards `near`, or to 0. None if the solver fails."""
    program = _Program(intervals, energy_mwh, near, firmness)
    for _ in range(_MOST_PASSES):
        if (found := program.solve()) is None or not program.forbid_cycling():
            break
    return found


class _Program:
    """In units of the grid's size, its usual price and the longest interval. Every variable runs from 0 to a width."""

    def __init__(
        self, intervals: Sequence[Interval], energy_mwh: Mapping[str, float], near: Plan | None, firmness: float
    ) -> None:
        stores = {unit.id: unit for interval in intervals for unit in interval.units if unit.storage}
        demands_mw = (abs(row.bound) for interval in intervals for row in interval.rows if row.penalty is None)
        self._size = max(demands_mw, default=0.0) + sum(unit.size_mw for unit in stores.values()) or 1.0
        sizes = [abs(unit.marginal(unit.clip(self._size))) for interval in intervals for unit in interval.units]
        self._price = statistics.median([price for price in sizes if price] or [LEAST_PRICE])
        self._dearest, self._hours = max([self._price, *sizes]), max(interval.hours for interval in intervals)
        self._slopes: list[float] = []
        self._curvatures: list[float] = []
        self._widths: list[float] = []
        self._entries: list[tuple[int, int, float]] = []
        self._bounds: list[float] = []
        self._flows: list[dict[str, tuple[int, int]]] = []
        """For each interval and storage unit, its variables for charge and discharge."""
        self._first_rows: list[tuple[int, float]] = []
        for number, interval in enumerate(intervals):
            self._add_interval(interval, near.storage_mw[number] if near else {}, firmness)
        for unit in stores.values():
            self._add_energy(unit, energy_mwh[unit.id], intervals)

    def solve(self) -> Plan | None:
        rows, columns, values = zip(*self._entries, strict=True)
        count, widths = len(self._widths), np.array(self._widths)
        equalities = coo_array((values, (rows, columns)), shape=(len(self._bounds), count))
        bounded = np.flatnonzero(np.isfinite(widths))
        matrix = vstack([equalities, -eye_array(count), eye_array(count, format="csr")[bounded]], format="csc")
        bounds = np.concatenate([self._bounds, np.zeros(count), widths[bounded]])
        hessian = diags_array(self._curvatures, format="csc")
        if (found := minimise(hessian, np.array(self._slopes), matrix, bounds, len(self._bounds))) is None:
            return None
        self._x = x = found.x.clip(0, widths).tolist()
        storage_mw = [{name: self._size * (x[d] - x[c]) for name, (c, d) in flows.items()} for flows in self._flows]
        prices = [-self._price * float(found.prices[row]) / weight for row, weight in self._first_rows]
        return Plan(storage_mw, prices, self._price)

    def forbid_cycling(self) -> bool:
        """At a negative price it pays to burn energy by charging and discharging at once, which no unit can do."""
        x = self._x
        both = [pair for flows in self._flows for pair in flows.values() if min(x[pair[0]], x[pair[1]]) > _NEGLIGIBLE]
        for pair in both:
            self._widths[min(pair, key=x.__getitem__)] = 0.0
        return bool(both)

    def _variable(self, weight: float, price: float, width_mw: float = np.inf, rise: float = 0.0) -> int:
        """`rise` is that of its price for each MW."""
        self._slopes.append(weight * price / self._price)
        self._curvatures.append(weight * rise * self._size / self._price)
        self._widths.append(width_mw / self._size)
        return len(self._widths) - 1

    def _equation(self, terms: list[tuple[int, float]], bound: float) -> int:
        self._entries += [(len(self._bounds), variable, factor) for variable, factor in terms]
        self._bounds.append(bound / self._size)
        return len(self._bounds) - 1

    def _add_interval(self, interval: Interval, near_mw: Mapping[str, float], firmness: float) -> None:
        weight, flows = interval.hours / self._hours, {}
        terms: dict[str, list[tuple[int, float]]] = {}
        least_mw: dict[str, float] = {}
        for unit in interval.units:
            if unit.storage:
                pull, p_mw = firmness * self._price / (unit.size_mw or self._size), near_mw.get(unit.id, 0.0)
                rise = 2 * unit.c2 + pull
                charge = self._variable(weight, pull * min(p_mw, 0) - unit.marginal(0, -1), -unit.p_min_mw, rise)
                discharge = self._variable(weight, unit.marginal(0, 1) - pull * max(p_mw, 0), unit.p_max_mw, rise)
                flows[unit.id], least_mw[unit.id] = (charge, discharge), 0.0
                terms[unit.id] = [(charge, -1.0), (discharge, 1.0)]
                continue
            unit = unit.within(unit.clip(-_WIDEST * self._size), unit.clip(_WIDEST * self._size))
            pieces = [pair for pair in pairwise(unit.marginal_curve(unit.p_min_mw)) if pair[1][1] > pair[0][1]]
            least_mw[unit.id], terms[unit.id] = unit.p_min_mw, []
            for (first, low_mw), (last, high_mw) in pieces:
                rise = max(last - first, 0.0) / (high_mw - low_mw)
                terms[unit.id].append((self._variable(weight, first, high_mw - low_mw, rise), 1.0))
        self._flows.append(flows)
        self._first_rows.append((len(self._bounds), weight))
        for row in interval.rows:
            # Voltages move by far less than one for each MW.
            scale = max(map(abs, row.factors.values()), default=1.0) or 1.0
            over, under = (_UNSERVED * self._dearest,) * 2 if row.penalty is None else (row.penalty * scale, 0.0)
            found = [(self._variable(weight, over), -1.0), (self._variable(weight, under), 1.0)]
            found += [(x, sign * factor / scale) for name, factor in row.factors.items() for x, sign in terms[name]]
            self._equation(found, (row.bound - sum(a * least_mw[name] for name, a in row.factors.items())) / scale)

    def _add_energy(self, unit: Unit, energy_mwh: float, intervals: Sequence[Interval]) -> None:
        """Energy is counted from the least, in the MW that it would give for the longest interval."""
        storage = unit.storage
        assert storage is not None
        span = (storage.capacity_mwh - storage.min_mwh) / self._hours
        before: list[tuple[int, float]] = []
        start = (storage.clip(energy_mwh) - storage.min_mwh) / self._hours
        for interval, flows in zip(intervals, self._flows, strict=True):
            if unit.id in flows:
                (charge, discharge), weight = flows[unit.id], interval.hours / self._hours
                moved = [
                    (charge, -weight * storage.charge_efficiency),
                    (discharge, weight / storage.discharge_efficiency),
                ]
                after = self._variable(0.0, 0.0, span)
                self._equation([(after, 1.0), *before, *moved], 0.0 if before else start)
                before = [(after, -1.0)]
        short, spare = self._variable(1.0, _SHORT_AT_THE_END * self._dearest), self._variable(0.0, 0.0)
        self._equation(
            [(after, 1.0), (short, 1.0), (spare, -1.0)], (storage.target_mwh - storage.min_mwh) / self._hours
        )
