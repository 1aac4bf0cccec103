"""What a bus expects, and what it tells the bus that plans, and that bus's answer."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence, Sized
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from gridconsensus.grid.fields import Number
from gridconsensus.grid.progress import Progress
from gridconsensus.grid.terms import Sheds
from gridconsensus.grid.units import Unit
from gridconsensus.grid.wiring import Wiring
from gridconsensus.protocol.wire import MOST_BUSES, MOST_LINKS, SPARSE, Count, Message, Name, Names, Part, Stamp, Text

MOST_INTERVALS = 400

Series = Annotated[tuple[Number, ...], Field(max_length=MOST_INTERVALS)]


def _check_series(times_s: Sequence[float], series: Iterable[Sized | None]) -> None:
    if any(a >= b for a, b in pairwise(times_s)):
        raise ValueError("times_s must rise")
    if any(values is not None and len(values) != len(times_s) - 1 for values in series):
        raise ValueError("a series needs one value fewer than times_s")


class UnitForecast(Part):
    p_min_mw: Series | None = None
    p_max_mw: Series | None = None
    c1: Series | None = None
    sell_price: Series | None = None


class Forecast(Part):
    """For one bus. Each series has a value for each interval; what is left out is expected to stay as it is."""

    times_s: Annotated[tuple[Number, ...], Field(min_length=2, max_length=MOST_INTERVALS + 1)]
    """The starts of the intervals, and the end of the last, on the grid's clock."""
    load_mw: Series | None = None
    units: Annotated[dict[Name, UnitForecast], Field(max_length=MOST_LINKS)] = {}

    def interval_at(self, time_s: float) -> int:
        """Before the first it is the first, and after the last the last."""
        return bisect_right(self.times_s, time_s, 1, len(self.times_s) - 1) - 1

    @model_validator(mode="after")
    def _has_a_value_for_each_interval(self) -> Self:
        _check_series(self.times_s, [self.load_mw, *(values for unit in self.units.values() for _, values in unit)])
        return self


class Orders(Part):
    """For one unit, with a value for each interval of its schedule."""

    p_mw: Series
    price: Series
    """Of energy at its bus."""
    peak_mw: Series | None = None
    """The most that it can give without raising its peak above the plan's."""
    running: bool = True
    """In the first interval. A unit is never switched on an older plan's word."""
    warning: Text | None = None


class Schedule(Part):
    """The first intervals of a plan."""

    times_s: Annotated[tuple[Number, ...], Field(min_length=2, max_length=MOST_INTERVALS + 1)]
    """Their starts, and the end of the last."""
    end_s: Number
    """Of the whole plan."""
    usual_price: Number
    orders: Annotated[
        dict[Name, Annotated[dict[Name, Orders], Field(max_length=MOST_LINKS)]], Field(max_length=MOST_BUSES)
    ]
    """By bus and unit."""

    @model_validator(mode="after")
    def _has_a_value_for_each_interval(self) -> Self:
        each = (orders for units in self.orders.values() for orders in units.values())
        _check_series(
            self.times_s, [values for orders in each for values in (orders.p_mw, orders.price, orders.peak_mw)]
        )
        return self


class Outlook(Part):
    """A bus as it is now."""

    time_s: Number
    load_mw: Number
    demand_mw: Number
    """With its share of losses, and what it passes on to buses that it is not linked to."""
    units: Annotated[tuple[Unit, ...], Field(max_length=MOST_LINKS)] = ()
    """Those that run, with the limits and costs that hold now."""
    stored: Annotated[dict[Name, tuple[Number, Number]], Field(max_length=MOST_LINKS)] = {}
    """For each storage unit: MWh at that time, and the MW at which it is to run."""
    progress: Annotated[dict[Name, Progress], Field(max_length=MOST_LINKS), SPARSE] = {}
    """Of each unit with `commit`, `peak` or `needs`."""
    shed: Sheds | None = None
    wiring: Wiring | None = None
    """Under limits: its bounds, its reactive load and its closed lines, with the ratings in force."""
    links: Names | None = None
    """Under a method that gossips no graph."""
    revision: Count | None = None
    """It rises with each change that calls for a new plan. Without it, every row does."""
    can_plan: Annotated[bool, SPARSE] = False
    """Of the buses that can, the one with the first id plans."""
    insists: Annotated[bool, SPARSE] = False
    """It wants a plan even if no bus has a forecast."""
    has_outage: Annotated[bool, SPARSE] = False
    """One of its units is out, or a neighbour out of reach, and nobody knows for how long."""
    schedule: Schedule | None = None
    """From the bus that plans."""

    def energy_at(self, unit: Unit, time_s: float) -> float:
        assert unit.storage is not None
        energy_mwh, p_mw = self.stored[unit.id]
        return unit.storage.after(energy_mwh, p_mw, (time_s - self.time_s) / 3600)


class Course(Part):
    """One unit through a plan, with a value for each interval."""

    bus: Name
    unit: Name
    p_mw: Series
    available_mw: Series | None = None
    """For a generator whose output costs nothing, such as PV."""
    c1: Series | None = None
    """For a unit that can both buy and sell, or whose price changes."""
    sell_price: Series | None = None
    stored_mwh: Number | None = None
    """At the start."""
    energy_mwh: Series | None = None
    """In store at the end of each interval."""
    running: Annotated[tuple[bool, ...], Field(max_length=MOST_INTERVALS)] | None = None
    deadlines: Annotated[tuple[tuple[Number, Number, Number], ...], Field(max_length=MOST_INTERVALS)] | None = None
    """For each need: when its window closes, its MWh, and how many of those will be missing."""


class WholePlan(Message):
    """Retained, for observers, from the bus that plans. No agent reads it."""

    stamp: Stamp
    times_s: Annotated[tuple[Number, ...], Field(max_length=MOST_INTERVALS + 1)] = ()
    """The starts of the intervals, and the end of the last. Empty once this bus has stopped planning."""
    demand_mw: Series | None = None
    shed_mw: Series | None = None
    courses: Annotated[tuple[Course, ...], Field(max_length=MOST_LINKS)] = ()

    @model_validator(mode="after")
    def _has_a_value_for_each_interval(self) -> Self:
        keys = ("p_mw", "available_mw", "c1", "sell_price", "energy_mwh", "running")
        _check_series(
            self.times_s, [self.demand_mw, self.shed_mw, *(getattr(c, k) for c in self.courses for k in keys)]
        )
        return self
