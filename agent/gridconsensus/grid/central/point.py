"""A dispatch of one island that a search has tried, and the units' costs around it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridconsensus.grid.physics.islands import Flow, Island
from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.grid.units import Curve, Unit

STOPPED_SHORT = "the search stopped short of the optimum"
NEAR_COLLAPSE = "no power-flow solution at a cheaper dispatch: this one is near the limit of the lines"

GAP_ACCEPTED = 1e-5
"""A search has converged if no more than this share of the worth of all output is left to gain."""
_FAR_OFF = 0.5
"""Of the island's size: a start with more surplus than this is tried last."""


@dataclass(frozen=True, slots=True)
class Point:
    setpoint_mw: Floats
    flow: Flow
    cost: float
    price: float | None
    """λ of the step that led here."""
    size_mw: float
    """The scale for steps and tolerances. Units' limits are no guide, since a wide one may stand for "unlimited"."""

    @classmethod
    def at(cls, island: Island, setpoint_mw: Floats, price: float | None = None) -> Self:
        cost = sum(unit.cost(p_mw) for unit, p_mw in zip(island.units, setpoint_mw.tolist(), strict=True))
        size_mw = max(float(np.abs(setpoint_mw).sum()), island.size_mw)
        return cls(setpoint_mw, island.solve(setpoint_mw), cost, price, size_mw)

    @classmethod
    def first(cls, island: Island) -> Self:
        """The case's own dispatch, or else an even loading of all units: whichever the power flow can solve."""
        starts_mw = [np.array([unit.start_mw for unit in island.units])]
        if island.units:
            # With far too much output, governors make up a dispatch that nobody chose, near to collapse.
            is_far_off = starts_mw[0].sum() - island.load_mw.sum() > _FAR_OFF * island.size_mw
            starts_mw.insert(0 if is_far_off else 1, island.even_loading_mw())
        for start_mw in starts_mw:
            if (point := cls.at(island, start_mw)).flow.solved:
                break
        return point


def curve_near(unit: Unit, p_mw: float, reach_mw: float) -> Curve:
    """The unit's incremental cost within reach of an output. Far ends would drown a small step in rounding."""
    return unit.within(unit.clip(p_mw - reach_mw), unit.clip(p_mw + reach_mw)).marginal_curve(p_mw)
