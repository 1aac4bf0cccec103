"""The central optimum with losses and limits. It is a yardstick for observers: no agent and no plant uses it."""

from dataclasses import dataclass, field

from gridconsensus.grid.central.limited import cheapest_within
from gridconsensus.grid.central.point import STOPPED_SHORT, Point
from gridconsensus.grid.central.unlimited import cheapest
from gridconsensus.grid.limits import Bound, Limits
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import Dispatch, Status, UnitOutput
from gridconsensus.grid.physics.islands import Island, islands_of
from gridconsensus.grid.physics.limits import IslandLimits
from gridconsensus.grid.physics.powerflow import Floats
from gridconsensus.grid.physics.tables import network_tables
from gridconsensus.grid.physics.troubles import can_balance, troubles, unmet_mw
from gridconsensus.grid.shedding import with_shed_loads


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
    return Dispatch(
        status=status,
        price=next((point.price for point in points if point.price is not None), None),
        cost=sum(point.cost for point in points),
        demand_mw=grid.demand_mw,
        losses_mw=sum(flow.losses_mw for flow in flows),
        mismatch_mw=sum(flow.mismatch_mw for flow in flows),
        units=[
            UnitOutput(id=unit.id, bus=unit.bus, p_mw=outputs.get(unit.id, 0.0), running=unit.in_service)
            for unit in grid.units
        ],
        warnings=warnings,
        buses=buses,
        lines=lines,
    ).with_shed_load(grid.units)


def _optimise(island: Island, limits: Limits | None) -> _IslandOptimum:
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
