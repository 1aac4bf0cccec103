"""Hands each bus its own part of the scenario's forecast, a window at a time."""

import math
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count, groupby
from typing import NamedTuple

from gridconsensus.errors import InputError
from gridconsensus.grid.model import Grid
from gridconsensus.plant.config import Series
from gridconsensus.protocol import changes
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.forecasts import MOST_INTERVALS, Forecast
from gridconsensus.protocol.plant_messages import Conditions

_WINDOW_S = 48 * 3600.0
"""More lets a larger store plan well, and costs time at every plan."""
_RENEWED_AFTER = 0.25
"""Of the window."""


class _Row(NamedTuple):
    start_s: float
    end_s: float
    grid: Grid


class Forecaster:
    def __init__(self, grid: Grid, series: Series, end_s: float, loop: bool) -> None:
        self.forecasts: dict[str, Forecast] = {}
        self._rows = _rows_of(grid, series, end_s, loop)
        self._window: deque[_Row] = deque()
        self._renew_s = 0.0
        self._loaded = {event.bus for event in series.events if event.do in ("scale-load", "set-load")}
        """None stands for every bus."""
        self._keys: dict[str | None, set[str]] = defaultdict(set)
        for event in series.events:
            if event.do == "set-unit":
                self._keys[event.unit].update(event.settings)
        self._ends_s: Sequence[float] = (0.0,)

    def next_s(self, time_s: float) -> float:
        """When the interval that holds this time ends."""
        index = bisect_right(self._ends_s, time_s)
        return self._ends_s[index] if index < len(self._ends_s) else math.inf

    def advance(self, time_s: float) -> bool:
        """Return whether there are new forecasts."""
        if time_s < self._renew_s:
            return False
        window, self._renew_s = self._window, math.inf
        while window and window[0].end_s <= time_s:
            window.popleft()
        for row in self._rows:
            if row.end_s > time_s:
                window.append(row)
            if row.end_s >= time_s + _WINDOW_S or len(window) == MOST_INTERVALS:
                self._renew_s = window[math.floor(_RENEWED_AFTER * len(window))].end_s
                break
        if not window:
            return False
        self._ends_s = [row.end_s for row in window]
        self.forecasts = {bus.id: self._forecast_of(index) for index, bus in enumerate(window[0].grid.buses)}
        return True

    def _forecast_of(self, index: int) -> Forecast:
        grids, first = [row.grid for row in self._window], self._window[0]
        bus = first.grid.buses[index].id
        units = {
            unit.id: {
                key: _filled([getattr(grid.units[n], key) for grid in grids], grids, n) for key in self._keys[unit.id]
            }
            for n, unit in enumerate(first.grid.units)
            if unit.bus == bus and unit.id in self._keys
        }
        load_mw = [grid.buses[index].load_mw for grid in grids] if self._loaded & {None, bus} else None
        return Forecast.model_validate({"times_s": (first.start_s, *self._ends_s), "load_mw": load_mw, "units": units})


def _filled(values: list[float | None], grids: list[Grid], number: int) -> list[float]:
    """A unit that has no selling price yet sells at its `c1`."""
    return [grid.units[number].c1 if value is None else value for value, grid in zip(values, grids, strict=True)]


def _rows_of(grid: Grid, series: Series, end_s: float, loop: bool) -> Iterator[_Row]:
    """The last row lasts until the scenario ends."""
    conditions = Conditions(scenario="", algorithm="", grid=grid)
    at: dict[object, list[Event]] = {at_s: list(group) for at_s, group in groupby(series.events, lambda e: e.at)}
    starts_s = [start_s for start_s in series.starts_s if start_s < end_s]
    for lap in count() if loop and starts_s else [0]:
        for start_s, until_s in zip(starts_s, [*starts_s[1:], end_s], strict=False):
            for event in at.get(start_s, ()):
                with suppress(InputError):  # the plant will refuse it too
                    conditions = changes.apply(conditions, event, grid.buses)
            yield _Row(lap * end_s + start_s, lap * end_s + until_s, conditions.grid)
