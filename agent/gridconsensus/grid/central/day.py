"""The cheapest run of intervals, with perfect foresight.

Storage, starts, peaks and deadlines couple the intervals. They come from a plan on the linearised grid, and each
interval is then solved exactly within that plan. With losses or limits, that is repeated while it pays.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from gridconsensus.grid.calendar import HOUR_S
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.central.totals import INSTANT_H, totals_of
from gridconsensus.grid.horizon import EVENNESS, Order, Plan, Start, plan
from gridconsensus.grid.intervals import Interval, Row
from gridconsensus.grid.limits import Limits
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import Dispatch, shortfall_text
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.grid.physics.limits import IslandLimits
from gridconsensus.grid.program import Effort
from gridconsensus.grid.progress import Progress
from gridconsensus.grid.shedding import shed_by_unit, with_shed_loads
from gridconsensus.grid.units import Unit

_EFFORT = Effort(gap=2e-5, nodes=2000)
_GAP_WORTH_A_WARNING = 1e-3
_MOST_PASSES = 8
_WORTH_ANOTHER_PASS = 5e-5
_FIRST_FIRMNESS = 0.03
"""It stands in for the curvature of the losses, and grows when a pass does not pay."""
_NEAR = 0.6
_WINDOW, _KEPT = 1000, 750
"""Intervals that are planned at once, and kept of those. More costs memory, and lets a seasonal store plan better."""
_SHORT_ROW_H = 1 / 60
"""A unit pays for passing its planned peak as if a row were this short, so that it does so only for want of power."""
_TIMELESS_H = 24.0
"""A phase that has no length runs what would be cheapest if it lasted this long, as agents with no forecast do."""


def as_run(grid: Grid, outputs_mw: Mapping[str, float]) -> Grid:
    """With what a plan decides held as it is in these outputs, since one moment cannot say what that is worth."""
    return _within(grid, {name: Order(p_mw, 0.0, peak_mw=p_mw) for name, p_mw in outputs_mw.items()})


def best_day(
    grids: Sequence[Grid], hours: Sequence[float], limits: Limits | None = None, edges_s: Sequence[float] = ()
) -> list[Dispatch]:
    """A dispatch for each interval, with the energy stored at its end. `edges_s` are those of the profile's rows."""
    if not any(unit.is_planned for grid in grids for unit in grid.units):
        return [optimum(grid, limits).with_curtailment(grid.units) for grid in grids]
    lasting = [grid for grid, length in zip(grids, hours, strict=True) if length > INSTANT_H]
    planned = iter(
        _Day(lasting, [length for length in hours if length > INSTANT_H], limits, edges_s).best() if lasting else ()
    )
    energy_mwh = {unit.id: unit.storage.energy_mwh for grid in grids for unit in grid.units if unit.storage}
    day = []
    for grid, length in zip(grids, hours, strict=True):
        dispatch = next(planned) if length > INSTANT_H else _timeless(grid, limits)
        outputs = list(dispatch.units)
        for number, (unit, output) in enumerate(zip(grid.units, outputs, strict=True)):
            if unit.storage:
                energy_mwh[unit.id] = unit.storage.after(energy_mwh[unit.id], output.p_mw, length)
                outputs[number] = output.model_copy(update={"energy_mwh": energy_mwh[unit.id]})
        day.append(dispatch.model_copy(update={"units": outputs}))
    return day


def _timeless(grid: Grid, limits: Limits | None) -> Dispatch:
    idle = {"storage": None, "needs": None, "p_min_mw": 0.0, "p_max_mw": 0.0}
    units = tuple(unit.model_copy(update=idle) if unit.shifts_energy else unit for unit in grid.units)
    return best_day([grid.model_copy(update={"units": units})], [_TIMELESS_H], limits)[0]


def _within(grid: Grid, orders: Mapping[str, Order]) -> Grid:
    """What is left is convex. A battery or a car that has no order is idle."""
    if not any(unit.is_planned for unit in grid.units):
        return grid
    units = (_ordered(unit, orders.get(unit.id, Order(0.0, 0.0))) if unit.is_planned else unit for unit in grid.units)
    return grid.model_copy(update={"units": tuple(units)})


def _ordered(unit: Unit, order: Order) -> Unit:
    if not order.running:
        return unit.model_copy(update={"in_service": False})
    if unit.shifts_energy:
        return unit.within(order.p_mw, order.p_mw)
    unit = unit.on_the_side_of(order.p_mw)
    return unit if order.peak_mw is None else unit.dearer_above(order.peak_mw, _SHORT_ROW_H)


@dataclass(frozen=True)
class _Day:
    grids: Sequence[Grid]
    hours: Sequence[float]
    limits: Limits | None
    edges_s: Sequence[float]

    def best(self) -> list[Dispatch]:
        best: list[Dispatch] | None = None
        best_plan: Plan | None = None
        least, firmness = np.inf, EVENNESS
        is_linear = self.limits is None and all(grid.losses not in ("ac", "b-matrix") for grid in self.grids)
        for _ in range(1 if is_linear else _MOST_PASSES):
            if (found := self._plan(self._intervals(best), best_plan.orders if best_plan else [], firmness)) is None:
                break
            day = [self._dispatch(grid, orders) for grid, orders in zip(self.grids, found.orders, strict=True)]
            value = self._value(day, found)
            gain, firmness = least - value, max(firmness, _FIRST_FIRMNESS) * (1 if value < least else 4)
            if gain > 0:
                best, best_plan, least = day, found, value
            if abs(gain) < _WORTH_ANOTHER_PASS * abs(value):
                break
        if best is None or best_plan is None:
            doubt = {"status": "not-converged", "warnings": ["no plan was found, so batteries and cars are idle"]}
            return [self._dispatch(grid, {}).model_copy(update=doubt) for grid in self.grids]
        warnings = [shortfall_text(*shortfall) for shortfall in best_plan.shortfalls]
        if best_plan.gap > _GAP_WORTH_A_WARNING:
            warnings.append(f"the search was cut short, and a better plan may save up to {best_plan.gap:.2%}")
        return [best[0].model_copy(update={"warnings": best[0].warnings + warnings}), *best[1:]]

    def _dispatch(self, grid: Grid, orders: Mapping[str, Order]) -> Dispatch:
        within = _within(grid, orders)
        found = optimum(within, self.limits).with_curtailment(within.units)
        # The plan's prices steer a unit, and are not what it costs.
        pairs = zip(grid.units, within.units, found.units, strict=True)
        added = sum(
            held.cost(at.p_mw) - unit.cost(at.p_mw) for unit, held, at in pairs if held is not unit and at.running
        )
        return found.model_copy(update={"cost": found.cost - added})

    def _value(self, day: Sequence[Dispatch], found: Plan) -> float:
        """The cost, with a price on what is unserved, beyond a rating or short of a need."""
        value = totals_of(self.grids, day, self.hours, self.edges_s).cost
        value += 20 * found.usual_price * sum(shortfall.energy_mwh for shortfall in found.shortfalls)
        for dispatch, length in zip(day, self.hours, strict=True):
            value += length * 100 * found.usual_price * abs(dispatch.mismatch_mw)
            if self.limits and "lines" in self.limits.kinds:
                excess_mva = sum(max(line.mva - line.rating_mva, 0) for line in dispatch.lines if line.rating_mva)
                value += length * self.limits.penalty_per_mva * excess_mva
        return value

    def _plan(self, intervals: Sequence[Interval], near: Sequence[Mapping[str, Order]], firmness: float) -> Plan | None:
        """In windows that overlap, if there are many intervals."""
        units = {unit.id: unit for grid in self.grids for unit in grid.units}.values()
        energy_mwh = {unit.id: unit.storage.energy_mwh for unit in units if unit.storage}
        progress = {unit.id: Progress.at_start(unit, 0.0, self.edges_s) for unit in units if unit.has_terms}
        start, kept = Start(energy_mwh, progress, dict.fromkeys(progress, self.edges_s)), Plan([], 0.0, [], 0.0)
        while len(kept.orders) < len(intervals):
            span = slice(len(kept.orders), len(kept.orders) + _WINDOW)
            if (found := plan(intervals[span], start, _EFFORT, near[span], firmness)) is None:
                return None
            orders = found.orders if span.stop >= len(intervals) else found.orders[:_KEPT]
            for interval, ordered in zip(intervals[span], orders, strict=False):
                for unit in units:
                    order = ordered.get(unit.id, Order(0.0, 0.0, False))
                    if unit.storage:
                        energy_mwh[unit.id] = unit.storage.after(energy_mwh[unit.id], order.p_mw, interval.hours)
                    if unit.has_terms:
                        given = progress[unit.id].giving(order.p_mw, order.running)
                        progress[unit.id] = given.at(unit, interval.end_s, self.edges_s)
            shortfalls = {each[:2]: each for each in kept.shortfalls + found.shortfalls}
            kept = Plan(kept.orders + orders, found.usual_price, [*shortfalls.values()], max(kept.gap, found.gap))
        return kept

    def _intervals(self, at: Sequence[Dispatch] | None) -> list[Interval]:
        times_s = [round(HOUR_S * hours, 6) for hours in accumulate(self.hours, initial=0.0)]
        intervals = []
        for number, grid in enumerate(map(with_shed_loads, self.grids)):
            units, rows = [u for u in grid.units if u.in_service], self._rows(grid, at[number] if at else None)
            intervals.append(Interval(times_s[number], times_s[number + 1], units, rows))
        return intervals

    def _rows(self, grid: Grid, at: Dispatch | None) -> list[Row]:
        """Each island's balance, and the limits that are near, as straight lines through this dispatch."""
        outputs_mw, rows = at and at.outputs_mw | shed_by_unit(grid.units, at.shed_by_bus), []
        for island in (island for island in islands_of(grid) if island.units):
            names = [unit.id for unit in island.units]
            p_mw = np.array([outputs_mw.get(name, 0.0) for name in names]) if outputs_mw else island.even_loading_mw()
            flow = island.solve_or_approach(p_mw)
            needed_mw = float(flow.unit_delivery @ p_mw) + flow.mismatch_mw
            rows.append(Row(dict(zip(names, flow.unit_delivery.tolist(), strict=True)), needed_mw))
            bounds = self.limits and IslandLimits(island, self.limits)
            if bounds and len(near := np.flatnonzero(bounds.loading(flow) > _NEAR)):
                factors = bounds.sign[near, None] * bounds.shift_factors(flow, near).by_unit
                rooms = factors @ flow.output_mw - bounds.excess(flow)[near]
                for own, room in zip(factors.tolist(), rooms.tolist(), strict=True):
                    rows.append(Row(dict(zip(names, own, strict=True)), room, is_limit=True))
        return rows or [Row({}, 0.0)]
