"""What a bus of a real site is told of its day, in Unix time."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from datetime import timedelta
from itertools import islice
from typing import Annotated, Self

from pydantic import Field, model_validator

from gridconsensus.grid.fields import Id, Number, Record
from gridconsensus.protocol.forecasts import MOST_INTERVALS, Forecast
from gridconsensus.protocol.wall_clock import DAY_S, TimeZone, local, unix_s_at
from gridconsensus.protocol.wire import Message

HORIZON_S = 2 * DAY_S
"""How far a forecast reaches. More lets a larger store plan well, and costs time at every plan."""


class Feed(Message, Forecast):
    """Retained, to one bus, with `times_s` in Unix time. Its prices take effect; the rest only informs the plan.

    One with no series lifts the last.
    """


class Timetable(Record):
    """One bus's part of a profile, however long. Each series has a value for each row."""

    starts_s: Annotated[tuple[Number, ...], Field(min_length=1)]
    """Unix times; or times of day, which repeat daily."""
    end_s: Number | None = None
    """Of the last row. None for times of day."""
    load_mw: tuple[Number, ...] | None = None
    units: dict[Id, dict[str, tuple[Number, ...]]] = {}

    @model_validator(mode="after")
    def _has_a_value_for_each_row(self) -> Self:
        series = [self.load_mw or self.starts_s, *(values for keys in self.units.values() for values in keys.values())]
        if any(len(values) != len(self.starts_s) for values in series):
            raise ValueError("a series needs a value for each of starts_s")
        return self

    def window(self, unix_s: float, zone: str) -> Forecast | None:
        """The rows from this time up to the horizon. None once they have run out."""
        rows: list[tuple[float, int]] = []
        for start_s, row in self._rows(unix_s, zone):
            while rows and (start_s <= unix_s or start_s <= rows[-1][0]):  # the second where the clocks skip an hour
                rows.pop()
            rows.append((start_s, row))
            if len(rows) > MOST_INTERVALS or (len(rows) > 1 and start_s >= unix_s + HORIZON_S):
                break
        if len(rows) < 2:
            return None

        def part(values: tuple[float, ...]) -> list[float]:
            return [values[row] for _, row in rows[:-1]]

        units = {name: {key: part(values) for key, values in keys.items()} for name, keys in self.units.items()}
        load_mw = self.load_mw and part(self.load_mw)
        return Forecast.model_validate(
            {"times_s": [start_s for start_s, _ in rows], "load_mw": load_mw, "units": units}
        )

    def _rows(self, unix_s: float, zone: str) -> Iterator[tuple[float, int]]:
        if self.end_s is not None:
            first = max(bisect_right(self.starts_s, unix_s) - 1, 0)
            yield from ((start_s, row) for row, start_s in islice(enumerate(self.starts_s), first, None))
            yield self.end_s, -1
            return
        today = local(unix_s, zone).date()
        for days in range(-1, math.ceil(HORIZON_S / DAY_S) + 2):
            for row, of_day_s in enumerate(self.starts_s):
                yield unix_s_at(today + timedelta(days), of_day_s, zone), row


class SiteConfig(Record):
    """What a bus needs where no plant tells it the time, its prices and its forecast."""

    time_zone: TimeZone = "UTC"
    profile: Timetable | None = None
    expected: Timetable | None = None
    """A forecast that differs from the profile."""
    load_mw: Number = 0.0
    """What its load usually is."""
    tie: Id | None = None
    """Its unit that forms the grid, and so makes up every imbalance: the tie to the utility."""
    alone: bool = True
    """There is no plant. If false, all this counts only until one is heard."""
