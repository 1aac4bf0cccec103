"""What units do about reactive power: give what they are told, or whatever holds their bus's voltage."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gridconsensus.grid.physics.matrices import Floats, Indices
from gridconsensus.grid.units import Unit

Sides = NDArray[np.int8]
"""For each bus: 1 or −1 if its units have let go of its voltage at their most or least reactive output, else 0."""


class ReactiveUnits:
    """An island's units at one dispatch. Arrays follow its order of units or of buses."""

    def __init__(
        self, units: Sequence[Unit], unit_bus: Indices, size: int, p_mw: Floats, told_mvar: Floats, is_limited: bool
    ) -> None:
        self._unit_bus, self._size = unit_bus, size
        self._holds = np.array([unit.v_pu is not None for unit in units])
        self._least, self._most = np.full((len(units), 2), (-np.inf, np.inf)).T
        if is_limited:
            self._least, self._most = np.array(list(map(Unit.reactive_range_mvar, units, p_mw.tolist()))).T
        self._told = np.clip(told_mvar, self._least, self._most)
        self._bus_size_mw = np.zeros(size)
        np.maximum.at(self._bus_size_mw, unit_bus, [unit.size_mw * (unit.v_pu is not None) for unit in units])
        self.fixed_mvar = self._per_bus(self._told, ~self._holds)
        """From the units that hold no voltage."""
        self._bus_least, self._bus_most = (self._per_bus(limit, self._holds) for limit in (self._least, self._most))

    def at_limits_mvar(self, sides: Sides) -> Floats:
        return np.where(sides > 0, self._bus_most, np.where(sides < 0, self._bus_least, 0.0))

    def next_sides(self, sides: Sides, generated_mvar: Floats, above_pu: Floats, margin_mvar: float) -> Sides:
        """Units let go beyond a limit, and hold again once the voltage has crossed its setpoint.

        If all would let go, the largest holds on. `above_pu` is each voltage less its setpoint, or NaN.
        """
        is_held = ~np.isnan(above_pu) & (sides == 0)
        over, under = generated_mvar - self._bus_most, self._bus_least - generated_mvar
        found = np.where(is_held, 1 * (over > margin_mvar) - (under > margin_mvar), sides * (sides * above_pu <= 0))
        if found[~np.isnan(above_pu)].all():
            found[np.where(np.isnan(above_pu), -1, self._bus_size_mw).argmax()] = 0
        return np.array(found, dtype=np.int8)

    def outputs_mvar(self, generated_mvar: Floats) -> Floats:
        """Units that hold one voltage share what it takes beyond their setpoints by their headroom."""
        rest = (generated_mvar - self._per_bus(self._told, self._holds))[self._unit_bus]
        headroom = np.where(rest > 0, self._most - self._told, self._told - self._least)
        # Where no unit holds a voltage the power flow has picked a bus, whose units then share.
        weights = np.where(self._holds, np.clip(headroom, 1e-12, 1e12), 1e-30)
        return np.array(self._told + rest * weights / np.bincount(self._unit_bus, weights)[self._unit_bus])

    def _per_bus(self, values: Floats, chosen: NDArray[np.bool_]) -> Floats:
        return np.bincount(self._unit_bus[chosen], values[chosen], self._size).astype(float)
