"""The central optimum with losses and limits. It is a yardstick for observers: no agent and no plant uses it."""

from dataclasses import dataclass, field

import numpy as np

from gridconsensus.grid.central.interior import interior_optimum
from gridconsensus.grid.central.limited import cheapest_within
from gridconsensus.grid.central.point import STOPPED_SHORT, Point
from gridconsensus.grid.central.unlimited import cheapest
from gridconsensus.grid.limits import Bound, Limits
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import BALANCE_TOLERANCE, Dispatch, Status, UnitOutput
from gridconsensus.grid.physics.islands import Island, islands_of
from gridconsensus.grid.physics.limits import IslandLimits
from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.grid.physics.tables import network_tables, reactive_outputs
from gridconsensus.grid.physics.troubles import can_balance, troubles, unmet_mw
from gridconsensus.grid.shedding import with_shed_loads

_MOST_PASSES = 5
_LARGE = 3000
"""Buses. Beyond that, a search over active power can take minutes to stop short, so the interior point goes first."""
_NOT_CONVERGED = (
    "Newton's method did not converge, so this is the cheapest dispatch of active power alone, with no limits"
)


@dataclass(frozen=True, slots=True)
class _IslandOptimum:
    point: Point
    doubt: str | None
    """Why it may not be the optimum."""
    congestion: Floats | float = 0.0
    """What binding limits take off each bus's price."""
    limit_prices: dict[tuple[Bound, str], float] = field(default_factory=dict)


def optimum(grid: Grid, limits: Limits | None = None) -> Dispatch:
    """The dispatch of each island with the least cost and penalties. One that cannot balance runs all at its limit."""
    islands = islands_of(grid := with_shed_loads(grid))
    found = [_optimise(island, limits) for island in islands]
    points = [each.point for each in found]
    flows = [point.flow for point in points]
    feasible, warnings = troubles(islands, flows, limits)
    doubt = next(filter(None, (each.doubt for each in found)), None)
    status: Status = "infeasible" if not feasible else "not-converged" if doubt else "converged"
    if doubt and can_balance(islands, flows):
        warnings.insert(0 if feasible else 1, doubt)
    outputs: dict[str, float] = {}
    bus_prices: dict[str, float] = {}
    for island, each, point in zip(islands, found, points, strict=True):
        outputs.update(zip((unit.id for unit in island.units), point.setpoint_mw.tolist(), strict=True))
        if point.price is not None and point.flow.solved:
            prices = point.price * point.flow.bus_delivery - each.congestion
            bus_prices.update(zip((bus.id for bus in island.buses), prices.tolist(), strict=True))
    limit_prices = {name: price for each in found for name, price in each.limit_prices.items()}
    buses, lines = network_tables(grid, islands, flows, bus_prices, limit_prices)
    q_mvar = reactive_outputs(islands, flows)
    return Dispatch(
        status=status,
        price=next((point.price for point in points if point.price is not None), None),
        cost=sum(point.cost for point in points),
        demand_mw=grid.demand_mw,
        losses_mw=sum(flow.losses_mw for flow in flows),
        mismatch_mw=sum(flow.mismatch_mw for flow in flows),
        units=[
            UnitOutput(id=u.id, bus=u.bus, p_mw=outputs.get(u.id, 0.0), q_mvar=q_mvar.get(u.id), running=u.in_service)
            for u in grid.units
        ],
        warnings=warnings,
        buses=buses,
        lines=lines,
    ).with_shed_load(grid.units)


def _optimise(island: Island, limits: Limits | None) -> _IslandOptimum:
    """Active power alone has searches that end more exactly. Where they stop short, the interior point may not."""
    if not island.has_voltages:
        return _by_active_power(island, limits)
    if island.reactive or (limits and "angles" in limits.kinds):
        return _by_interior_point(island, limits) or _IslandOptimum(cheapest(island)[0], _NOT_CONVERGED)
    is_large = len(island.buses) > _LARGE and bool(island.units)
    if is_large and (found := _by_interior_point(island, limits)) and not unmet_mw(island, found.point.flow):
        return found
    found = _by_active_power(island, limits)
    if found.doubt and not is_large and not unmet_mw(island, found.point.flow):
        return _by_interior_point(island, limits) or found
    return found


def _by_interior_point(island: Island, limits: Limits | None) -> _IslandOptimum | None:
    """Where reactive power runs out, units let go of voltages that the model holds, and the losses are others."""
    unmodelled_mw = 0.0
    for _ in range(_MOST_PASSES):
        if (found := interior_optimum(island, limits, unmodelled_mw)) is None:
            break
        answer, island.voltage = found
        island.command(answer.q_mvar, answer.v_pu)
        prices = np.array([answer.prices[bus.id] for bus in island.buses])
        price = float(island.shares @ prices[island.unit_bus])
        point = Point.at(island, np.array([answer.p_mw[unit.id] for unit in island.units]), price)
        if not (flow := point.flow).solved:
            break
        if abs(flow.mismatch_mw) <= BALANCE_TOLERANCE / 10 * island.size_mw or unmet_mw(island, flow):
            return _IslandOptimum(point, None, price * flow.bus_delivery - prices, answer.limit_prices)
        unmodelled_mw += flow.mismatch_mw
    island.command({}, {})
    return None


def _by_active_power(island: Island, limits: Limits | None) -> _IslandOptimum:
    if limits is None or not any(unit.range_mw for unit in island.units):
        return _IslandOptimum(*cheapest(island))
    point, doubt = cheapest(island, bounded := IslandLimits(island, limits))
    if not point.flow.solved and (start := _start_from_dc(island, limits)).flow.solved:
        point, doubt = start, STOPPED_SHORT
    is_settled = not doubt and (bounded.excess(point.flow) <= 0).all()
    if is_settled or not point.flow.solved or unmet_mw(island, point.flow):
        return _IslandOptimum(point, doubt)
    point, shadow_prices, doubt = cheapest_within(bounded, point)
    priced = shadow_prices > 0
    shift_factors = point.flow.response.shift_factors(bounded.gauges[priced]).by_bus
    congestion = (bounded.sign * shadow_prices)[priced] @ shift_factors
    totals = enumerate(shadow_prices.sum(axis=0).tolist())
    return _IslandOptimum(point, doubt, congestion, {bounded.name(number): price for number, price in totals if price})


def _start_from_dc(island: Island, limits: Limits) -> Point:
    """Ratings keep flows small, so the lossless optimum within them may have a power flow where no other start has."""
    lossless = island.without_losses()
    point = _optimise(lossless, limits).point
    return Point.at(island, point.setpoint_mw, point.price)
