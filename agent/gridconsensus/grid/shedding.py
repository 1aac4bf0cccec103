"""Load that may be shed, as units that give back what it would have taken. Any method can dispatch those."""

from collections.abc import Iterable, Mapping

from gridconsensus.grid.model import Grid
from gridconsensus.grid.terms import Shed
from gridconsensus.grid.units import Unit

_MARK = ":shed:"


class ShedLoad(Unit):
    """One entry of a bus's `shed`. Its id is none that a user can give, and never goes on the wire."""


def shed_loads(bus: str, tiers: Iterable[Shed] | None, load_mw: float) -> list[ShedLoad]:
    """Cheapest first."""
    return [
        ShedLoad.model_construct(
            id=f"{bus}{_MARK}{number}", bus=bus, p_max_mw=tier.share * max(load_mw, 0.0), c1=tier.price, v_pu=None
        )
        for number, tier in enumerate(sorted(tiers or (), key=lambda tier: tier.price))
    ]


def with_shed_loads(grid: Grid) -> Grid:
    found = [unit for bus in grid.buses if bus.shed for unit in shed_loads(bus.id, bus.shed, bus.load_mw)]
    return grid.model_copy(update={"units": (*grid.units, *found)}) if found else grid


def without_shed_loads(by_unit: Mapping[str, float]) -> dict[str, float]:
    return {name: value for name, value in by_unit.items() if _MARK not in name}


def shed_by_bus(units: Iterable[Unit], outputs_mw: Mapping[str, float]) -> dict[str, float]:
    found: dict[str, float] = {}
    for unit in units:
        if isinstance(unit, ShedLoad):
            found[unit.bus] = found.get(unit.bus, 0.0) + outputs_mw.get(unit.id, 0.0)
    return found


def shed_by_unit(units: Iterable[Unit], shed_mw: Mapping[str, float]) -> dict[str, float]:
    """Each of these buses sheds its cheapest load first."""
    left_mw, found = dict(shed_mw), {}
    for unit in units:
        if isinstance(unit, ShedLoad) and unit.bus in left_mw:
            found[unit.id] = unit.clip(left_mw[unit.bus])
            left_mw[unit.bus] -= found[unit.id]
    return found
