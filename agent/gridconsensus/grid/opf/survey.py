"""Totals over a grid, which add up part by part, and the scales that follow from them."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from gridconsensus.grid.fields import LARGEST_NUMBER
from gridconsensus.grid.units import Unit

_WIDEST_UNIT = 100
"""In demands. A wider range stands for "unlimited", and says nothing of the grid's size."""


class Scale(NamedTuple):
    """What all parts of one problem must agree on. Power and money are counted in these, so that both are about 1."""

    size_mw: float
    buses: int
    price: float
    """The units' mean incremental cost."""
    slack_bus: str
    """It makes up what no unit can give, and holds the voltage if nothing else does."""
    is_voltage_held: bool

    @property
    def power_mw(self) -> float:
        return self.size_mw / self.buses


class Survey(NamedTuple):
    buses: int
    load_mw: float
    gross_load_mw: float
    """Added without sign."""
    least_mw: float
    most_mw: float
    movable_units: int
    prices: float
    """The sum of the sizes of their incremental costs."""
    narrowest_mw: float | None
    """The least of their ranges."""
    slack: tuple[bool, float, str]
    """Of the best slack bus: whether it holds a voltage, the size of its largest unit, and its id."""

    @classmethod
    def of_bus(cls, bus: str, load_mw: float, units: Sequence[Unit]) -> Self:
        movable = [unit for unit in units if unit.range_mw]
        return cls(
            buses=1,
            load_mw=load_mw,
            gross_load_mw=abs(load_mw),
            least_mw=sum(unit.p_min_mw for unit in units),
            most_mw=sum(unit.p_max_mw for unit in units),
            movable_units=len(movable),
            prices=sum(abs(unit.marginal((unit.p_min_mw + unit.p_max_mw) / 2)) for unit in movable),
            narrowest_mw=min((unit.range_mw for unit in movable), default=None),
            slack=max(((unit.v_pu is not None, unit.size_mw, bus) for unit in units), default=(False, -1.0, bus)),
        )

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        *summed, narrowest_mw, slack = zip(*parts, strict=True)
        return cls._make([*map(sum, summed), min(filter(None, narrowest_mw), default=None), max(slack)])

    @property
    def size_mw(self) -> float:
        """The scale for tolerances: the load, or the smallest unit where that is larger."""
        widest_mw = _WIDEST_UNIT * self.gross_load_mw or math.inf
        return max(self.gross_load_mw, min(self.narrowest_mw or 0.0, widest_mw)) or 1.0

    def scale(self) -> Scale:
        is_voltage_held, _, slack_bus = self.slack
        price = self.prices / self.movable_units if self.prices else 1.0
        size_mw, price = (min(max(figure, 1 / LARGEST_NUMBER), LARGEST_NUMBER) for figure in (self.size_mw, price))
        return Scale(size_mw, self.buses, price, slack_bus, is_voltage_held)
