"""Which limits of the network a dispatch must respect, and what it costs to exceed one."""

import math
from collections.abc import Iterable, Sequence
from statistics import median
from typing import Literal, Self, get_args

from gridconsensus.errors import InputError
from gridconsensus.grid.fields import LARGEST_NUMBER, Positive, Record
from gridconsensus.grid.model import Grid
from gridconsensus.grid.units import Unit

LimitKind = Literal["lines", "voltages", "angles"]
Bound = Literal["line", "v_max", "v_min", "angle_max", "angle_min", "collapse"]
"""What one limit bounds; the last is the edge of the dispatches that have a power flow.
With the id of its line or bus, this names the limit."""

LIMIT_TOLERANCE = 1e-3
"""A limit is met while it is exceeded by no more than this share of its bound."""

# A higher penalty meets limits that the units can barely move, and distorts the dispatch more for one that they cannot.
_TIMES_THE_MEDIAN_COST = 30
_TIMES_THE_DEAREST_COST = 3
_STIFFER_IN_THE_FULL_PROBLEM = 100
"""With reactive power or angles. An interior-point method bears this, and stressed grids have such prices."""


class Limits(Record):
    """Limits are soft, so that there is always a dispatch: an excess costs a penalty for each hour that it lasts."""

    kinds: tuple[LimitKind, ...]
    penalty_per_mva: Positive
    """For flow above a line's rating."""
    penalty_per_pu: Positive
    """For voltage outside a bus's bounds, and for each radian by which a line's angle is outside its own."""

    @classmethod
    def suited_to(cls, grid: Grid, kinds: Iterable[LimitKind], prices: Iterable[float] = ()) -> Self:
        """With penalties far above what relief usually costs on this grid, and above these prices that it will see."""
        costs, kinds = usual_costs(grid.units, grid.demand_mw), set(kinds)
        dearest = max(*costs, *map(abs, prices), *(tier.price for bus in grid.buses for tier in bus.shed or ()), 0.0)
        per_mva = max(_TIMES_THE_MEDIAN_COST * median(costs), _TIMES_THE_DEAREST_COST * dearest)
        if grid.reactive or "angles" in kinds:
            per_mva *= _STIFFER_IN_THE_FULL_PROBLEM
        # A voltage is worth the flow that would drop as much along the median line.
        impedances = [size for line in grid.lines if (size := math.hypot(line.r_pu, line.x_pu))] or [1.0]
        per_pu = per_mva * grid.base_mva / median(impedances)
        return cls(
            kinds=tuple(sorted(kinds)),
            penalty_per_mva=min(per_mva, LARGEST_NUMBER),
            penalty_per_pu=min(per_pu, LARGEST_NUMBER),
        )

    def changed_to(self, kinds: Iterable[LimitKind], before: Grid, grid: Grid, prices: Sequence[float] = ()) -> Self:
        """Penalties that somebody chose are kept; the others suit the new problem."""
        usual, suited = self.suited_to(before, self.kinds, prices), self.suited_to(grid, kinds, prices)
        return suited.model_copy(
            update={key: value for key, value in self if key != "kinds" and value != getattr(usual, key)}
        )


def limit_kinds(names: Iterable[object]) -> tuple[LimitKind, ...]:
    """From what a person has written. Raises InputError."""
    named, kinds = {str(name).strip() for name in names} - {"none"}, get_args(LimitKind)
    if unknown := named - {*kinds, "all"}:
        raise InputError(f"limits: give lines, voltages, angles, all or none, not {min(unknown)[:40]!r}")
    return tuple(kind for kind in kinds if named & {kind, "all"})


def usual_costs(units: Iterable[Unit], demand_mw: float) -> list[float]:
    """The sizes of the movable units' incremental costs at equal shares of the demand. None is 0, and there is one."""
    movable = [unit for unit in units if unit.range_mw]
    return [cost for unit in movable if (cost := abs(unit.marginal(unit.clip(demand_mw / len(movable)))))] or [1.0]
