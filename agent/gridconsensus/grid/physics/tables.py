"""The tables of buses and lines in a result."""

from collections.abc import Mapping, Sequence

from gridconsensus.grid.limits import Bound
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import BusResult, LineResult
from gridconsensus.grid.physics.islands import Flow, Island


def network_tables(
    grid: Grid,
    islands: Sequence[Island],
    flows: Sequence[Flow],
    bus_prices: Mapping[str, float | None],
    limit_prices: Mapping[tuple[Bound, str], float],
) -> tuple[list[BusResult], list[LineResult]]:
    """Every bus and line, in the grid's order. Shadow prices are by the limit's name, and 0 where none is given."""
    v_pu: dict[str, float] = {}
    mva: dict[str | None, float] = {}
    for island, flow in zip(islands, flows, strict=True):
        mva.update(zip((line.id for line in island.lines), flow.line_mva.tolist(), strict=True))
        if flow.v_pu is not None:
            v_pu.update(zip((bus.id for bus in island.buses), flow.v_pu.tolist(), strict=True))
    buses = [
        BusResult(
            id=bus.id,
            price=bus_prices.get(bus.id),
            v_pu=v_pu.get(bus.id),
            v_price=limit_prices.get(("v_max", bus.id), 0.0) + limit_prices.get(("v_min", bus.id), 0.0),
        )
        for bus in grid.buses
    ]
    lines = [
        LineResult(
            id=str(line.id),
            between=line.between,
            mva=mva.get(line.id, 0.0),
            rating_mva=line.rating_mva,
            price=limit_prices.get(("line", str(line.id)), 0.0),
        )
        for line in grid.lines
    ]
    return buses, lines


def reactive_outputs(islands: Sequence[Island], flows: Sequence[Flow]) -> dict[str, float]:
    """By unit, where there is an AC power flow."""
    return {
        unit.id: q_mvar
        for island, flow in zip(islands, flows, strict=True)
        if flow.unit_mvar is not None
        for unit, q_mvar in zip(island.units, flow.unit_mvar.tolist(), strict=True)
    }
