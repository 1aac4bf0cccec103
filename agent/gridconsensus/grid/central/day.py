"""The cheapest run of intervals, with perfect foresight.

Storage couples the intervals. Its powers come from a plan on the linearised grid, and each interval is then solved
exactly with storage held at those. With losses or limits, that is repeated from the new flows while it pays.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.horizon import EVENNESS, Interval, Plan, Row, plan
from gridconsensus.grid.limits import Limits
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import Dispatch
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.grid.physics.limits import IslandLimits

_MOST_PASSES = 8
_WORTH_ANOTHER_PASS = 5e-5
_FIRST_FIRMNESS = 0.03
"""It stands in for the curvature of the losses, and grows when a pass does not pay."""
_NEAR = 0.6
_WINDOW, _KEPT = 1000, 750
"""Intervals that are planned at once, and kept of those. More costs memory, and lets a seasonal store plan better."""


def with_storage_at(grid: Grid, storage_mw: Mapping[str, float]) -> Grid:
    """Storage that is not named is idle."""
    if not any(unit.storage for unit in grid.units):
        return grid
    units = (unit.within(*[storage_mw.get(unit.id, 0.0)] * 2) if unit.storage else unit for unit in grid.units)
    return grid.model_copy(update={"units": tuple(units)})


def best_day(grids: Sequence[Grid], hours: Sequence[float], limits: Limits | None = None) -> list[Dispatch]:
    """A dispatch for each interval, with the energy stored at its end."""
    stores = {unit.id: unit.storage for grid in grids for unit in grid.units if unit.storage}
    if not stores:
        return [optimum(grid, limits) for grid in grids]
    energy_mwh = {name: storage.energy_mwh for name, storage in stores.items()}
    day = []
    for dispatch, length in zip(_with_storage(grids, hours, limits, energy_mwh), hours, strict=True):
        units = list(dispatch.units)
        for number, unit in enumerate(units):
            if storage := stores.get(unit.id):
                energy_mwh[unit.id] = storage.clip(energy_mwh[unit.id] - storage.drain_mw(unit.p_mw) * length)
                units[number] = unit.model_copy(update={"energy_mwh": energy_mwh[unit.id]})
        day.append(dispatch.model_copy(update={"units": units}))
    return day


def _with_storage(
    grids: Sequence[Grid], hours: Sequence[float], limits: Limits | None, energy_mwh: Mapping[str, float]
) -> list[Dispatch]:
    lasting = [number for number, length in enumerate(hours) if length > 0]
    best: list[Dispatch] | None = None
    best_plan: Plan | None = None
    least, firmness = np.inf, EVENNESS
    for _ in range(_MOST_PASSES if lasting else 0):
        intervals = [_linearised(grids[n], hours[n], limits, best[n] if best else None) for n in lasting]
        if (found := _plan_in_windows(intervals, energy_mwh, best_plan, firmness)) is None:
            break
        storage_mw = dict(zip(lasting, found.storage_mw, strict=True))
        day = [optimum(with_storage_at(grid, storage_mw.get(n, {})), limits) for n, grid in enumerate(grids)]
        if limits is None and all(grid.losses != "ac" and grid.losses != "b-matrix" for grid in grids):
            return day
        value = sum(length * _value(each, limits, found.usual_price) for each, length in zip(day, hours, strict=True))
        gain, firmness = least - value, max(firmness, _FIRST_FIRMNESS) * (1 if value < least else 4)
        if gain > 0:
            best, best_plan, least = day, found, value
        if abs(gain) < _WORTH_ANOTHER_PASS * abs(value):
            break
    if best is None:
        best = [optimum(with_storage_at(grid, {}), limits) for grid in grids]
        doubt = {"status": "not-converged", "warnings": ["no plan was found for storage, so it is idle"]}
        best = [dispatch.model_copy(update=doubt) for dispatch in best] if lasting else best
    return best


def _plan_in_windows(
    intervals: Sequence[Interval], energy_mwh: Mapping[str, float], near: Plan | None, firmness: float
) -> Plan | None:
    storage_mw: list[dict[str, float]] = []
    prices: list[float] = []
    energy_mwh = dict(energy_mwh)
    while True:
        span = slice(len(prices), len(prices) + _WINDOW)
        found = plan(intervals[span], energy_mwh, near and near._replace(storage_mw=near.storage_mw[span]), firmness)
        if found is None or span.stop >= len(intervals):
            return found and Plan(storage_mw + found.storage_mw, prices + found.prices, found.usual_price)
        for interval, powers_mw in zip(intervals[span], found.storage_mw[:_KEPT], strict=False):
            for unit in interval.units:
                if unit.storage:
                    energy_mwh[unit.id] -= unit.storage.drain_mw(powers_mw[unit.id]) * interval.hours
        storage_mw, prices = storage_mw + found.storage_mw[:_KEPT], prices + found.prices[:_KEPT]


def _value(dispatch: Dispatch, limits: Limits | None, usual_price: float) -> float:
    """Cost per hour, with a price on what is unserved or beyond a rating."""
    excess_mva = sum(max(line.mva - line.rating_mva, 0) for line in dispatch.lines if line.rating_mva)
    penalty = limits.penalty_per_mva * excess_mva if limits and "lines" in limits.kinds else 0.0
    return dispatch.cost + penalty + 100 * usual_price * abs(dispatch.mismatch_mw)


def _linearised(grid: Grid, hours: float, limits: Limits | None, at: Dispatch | None) -> Interval:
    outputs_mw, rows = {unit.id: unit.p_mw for unit in at.units} if at else None, []
    for island in (island for island in islands_of(grid) if island.units):
        names = [unit.id for unit in island.units]
        p_mw = np.array([outputs_mw[name] for name in names]) if outputs_mw else island.even_loading_mw()
        flow = island.solve_or_approach(p_mw)
        needed_mw = float(flow.unit_delivery @ p_mw) + flow.mismatch_mw
        rows.append(Row(dict(zip(names, flow.unit_delivery.tolist(), strict=True)), needed_mw))
        if limits and len(near := np.flatnonzero((bounds := IslandLimits(island, limits)).loading(flow) > _NEAR)):
            factors = bounds.sign[near, None] * bounds.shift_factors(flow, near).by_unit
            rooms = factors @ flow.output_mw - bounds.excess(flow)[near]
            for own, room, penalty in zip(factors.tolist(), rooms.tolist(), bounds.penalty[near].tolist(), strict=True):
                rows.append(Row(dict(zip(names, own, strict=True)), room, penalty))
    return Interval(hours, [unit for unit in grid.units if unit.in_service], rows or [Row({}, 0.0)])
