"""An iterate in the grid's own terms."""

from collections import defaultdict
from typing import NamedTuple, Self, get_args

from gridconsensus.grid.limits import Bound
from gridconsensus.grid.opf.flows import P_PRICE, VOLTAGE
from gridconsensus.grid.opf.iterate import Iterate
from gridconsensus.grid.opf.problem import Part, voltage_range
from gridconsensus.grid.opf.survey import Scale

_BINDING = 1e-3
"""A limit binds while its headroom is below this share of its span."""


class Answer(NamedTuple):
    p_mw: dict[str, float]
    """By unit, as are the next two. Each is within the unit's limits."""
    q_mvar: dict[str, float]
    """Of those whose reactive output is dispatched."""
    v_pu: dict[str, float]
    """Of those whose voltage is dispatched."""
    prices: dict[str, float]
    """By bus."""
    limit_prices: dict[tuple[Bound, str], float]
    """Of the limits that bind: for each MVA, p.u. or radian."""
    is_strained: bool
    """It needs power that no unit can give, or leaves a held voltage outside its range."""

    @classmethod
    def of(cls, iterate: Iterate, part: Part, scale: Scale) -> Self:
        program, mw = iterate.program, scale.power_mw
        outputs: dict[tuple[str, str], float] = defaultdict(float)
        for output, value in zip(program.outputs, iterate.outputs.tolist(), strict=True):
            outputs[output.name[:2]] += value * mw
        at_bus = dict(zip(program.buses, iterate.at_buses.tolist(), strict=True))
        buses, p_mw, q_mvar, v_pu = {bus.id: bus for bus in part.buses}, {}, {}, {}
        for unit in part.units:
            p_mw[unit.id] = unit.clip(unit.p_min_mw + outputs["p", unit.id])
            if part.reactive and unit.has_reactive_range:
                q_mvar[unit.id] = _clipped(outputs["q", unit.id], *unit.reactive_range_mvar(p_mw[unit.id]))
                if unit.v_pu is not None:
                    allowed = voltage_range(buses[unit.bus], unit.v_pu)
                    v_pu[unit.id] = _clipped(at_bus[unit.bus][VOLTAGE], *allowed)
        limit_prices: dict[tuple[Bound, str], float] = defaultdict(float)
        is_strained = False
        rows = zip(program.limits, *iterate.slacks.tolist(), iterate.multipliers[0].tolist(), strict=True)
        for ((kind, name, _), _, span), headroom, excess, price in rows:
            if headroom < _BINDING * span and kind in get_args(Bound):
                limit_prices[kind, name] += price * scale.price * (1 if kind == "line" else mw)
            if excess > _BINDING * span:
                is_strained |= kind.startswith("short") or (kind.startswith(("v_", "held")) and name in part.held_pu)
        prices = {bus: at_bus[bus][P_PRICE] * scale.price for bus in buses}
        return cls(p_mw, q_mvar, v_pu, prices, dict(limit_prices), is_strained)


def _clipped(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
