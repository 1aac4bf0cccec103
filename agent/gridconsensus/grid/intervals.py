"""The intervals that a plan is made for, with each unit cut into pieces and the scales that suit them all."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from gridconsensus.grid.calendar import HOUR_S
from gridconsensus.grid.offers import LEAST_PRICE
from gridconsensus.grid.shedding import ShedLoad
from gridconsensus.grid.units import Unit

_WIDEST = 20.0
"""Of the grid's size, since a limit may stand for "unlimited"."""


class Row(NamedTuple):
    """Σ factor × output = bound for a balance, and ≤ bound for a limit."""

    factors: Mapping[str, float]
    bound: float
    is_limit: bool = False


class Interval(NamedTuple):
    start_s: float
    end_s: float
    units: Sequence[Unit]
    """Those that are available, with the limits and costs that hold then."""
    rows: Sequence[Row]

    @property
    def hours(self) -> float:
        return (self.end_s - self.start_s) / HOUR_S


class Shape(NamedTuple):
    """One unit in one interval."""

    unit: Unit
    base_mw: float
    """The output nearest to 0, from which its pieces count."""
    pieces: list[tuple[float, float, float, float]]


class Frame:
    def __init__(self, intervals: Sequence[Interval]) -> None:
        self.intervals, units = intervals, [unit for interval in intervals for unit in interval.units]
        self.sizes_mw: dict[str, float] = defaultdict(float)
        for unit in units:
            self.sizes_mw[unit.id] = max(self.sizes_mw[unit.id], unit.size_mw)
        demands_mw = (abs(row.bound) for interval in intervals for row in interval.rows if not row.is_limit)
        shifting_mw = sum(self.sizes_mw[name] for name in sorted({unit.id for unit in units if unit.shifts_energy}))
        self.size_mw = max(demands_mw, default=0.0) + shifting_mw or 1.0
        self.hours = max(interval.hours for interval in intervals)
        prices = [abs(unit.marginal(unit.clip(self.size_mw))) for unit in units if not isinstance(unit, ShedLoad)]
        self.usual_price = statistics.median([price for price in prices if price] or [LEAST_PRICE])
        self.dearest_price = max((_dearest_price(unit, self.size_mw, self.hours) for unit in units), default=0.0)
        self.shapes = [[self._shape(unit, interval) for unit in interval.units] for interval in intervals]

    def _shape(self, unit: Unit, interval: Interval) -> Shape:
        unit = unit.within(unit.clip(-_WIDEST * self.size_mw), unit.clip(_WIDEST * self.size_mw))
        if unit.needs is not None:
            unit = _within_windows(unit, interval)
        base_mw = unit.clip(0.0)
        return Shape(unit, base_mw, list(_pieces(unit, base_mw)) if unit.range_mw else [])


def _pieces(unit: Unit, base_mw: float) -> Iterator[tuple[float, float, float, float]]:
    """Away from this output: the side, the cost of the first MWh, its rise for each MW, and the width."""
    for (first, low_mw), (last, high_mw) in pairwise(unit.marginal_curve(base_mw)):
        if high_mw > low_mw:
            rise, split_mw = max(last - first, 0.0) / (high_mw - low_mw), min(max(base_mw, low_mw), high_mw)
            price = first + rise * (split_mw - low_mw)
            if split_mw < high_mw:
                yield 1.0, price, rise, high_mw - split_mw
            if split_mw > low_mw:
                yield -1.0, -price, rise, split_mw - low_mw


def _within_windows(unit: Unit, interval: Interval) -> Unit:
    """As a mean over the interval."""
    open_s = sum(window.overlap_s(*interval[:2]) for window in unit.windows(*interval[:2]))
    share = min(open_s / (interval.end_s - interval.start_s), 1.0)
    return unit.within(share * unit.p_min_mw, share * unit.p_max_mw)


def _dearest_price(unit: Unit, size_mw: float, hours: float) -> float:
    """For each MWh, if its start or its peak were for one interval alone."""
    most_mw = unit.clip(size_mw)
    price = max(abs(unit.marginal(most_mw)), abs(unit.marginal(unit.clip(-size_mw), -1)))
    if unit.commit and most_mw:
        price += (abs(unit.c0) + unit.commit.start_cost / hours) / abs(most_mw)
    return price + (unit.peak.price / hours if unit.peak else 0.0)
