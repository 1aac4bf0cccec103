"""What a bus expects, and what it tells storage units so that they can plan."""

from bisect import bisect_right
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from gridconsensus.grid.fields import Number
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.wire import MOST_LINKS, Name, Part

MOST_INTERVALS = 400

Series = Annotated[tuple[Number, ...], Field(max_length=MOST_INTERVALS)]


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
        if any(a >= b for a, b in pairwise(self.times_s)):
            raise ValueError("times_s must rise")
        series = [self.load_mw, *(values for unit in self.units.values() for _, values in unit)]
        if any(values is not None and len(values) != len(self.times_s) - 1 for values in series):
            raise ValueError("a series needs one value fewer than times_s")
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
    """For each storage unit: MWh at that time, and the MW at which it was running."""

    def energy_at(self, unit: Unit, time_s: float) -> float:
        assert unit.storage is not None
        energy_mwh, p_mw = self.stored[unit.id]
        return unit.storage.clip(energy_mwh - unit.storage.drain_mw(p_mw) * (time_s - self.time_s) / 3600)
