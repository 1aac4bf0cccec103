"""The terms that tie one moment of a unit or a load to others: starts, peaks, deadlines and shedding."""

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from gridconsensus.grid.calendar import DAY_S, FIRST_DATE_S, HOUR_S, PLAIN, Calendar, Time, is_dated
from gridconsensus.grid.fields import NonNegative, Number, Positive, Record

_MOST_WINDOWS, _MOST_DAYS = 10_000, 400_000


class Commit(Record):
    """The unit may be off, when it gives nothing and costs no `c0`."""

    start_cost: NonNegative = 0.0
    min_up_h: NonNegative = 0.0
    """Once started, it runs for at least this long."""
    min_down_h: NonNegative = 0.0
    """Once stopped, it rests for at least this long."""
    running: Annotated[bool, Field(strict=True)] = False
    """Its state at the start, which it has held for long enough."""

    def held_s(self, running: bool) -> float:
        return HOUR_S * (self.min_up_h if running else self.min_down_h)


class Peak(Record):
    """A charge on the unit's highest mean output over a row."""

    price: NonNegative
    """Paid once for each MW by which that passes `reached_mw`."""
    reached_mw: NonNegative = 0.0
    """Already paid for, in the billing period that holds at the start."""
    period: Literal["day", "week", "month", "year"] = "month"
    """With each new one the peak starts from 0."""
    interval_s: Annotated[Number, Field(ge=1, le=DAY_S)] | None = None
    """The mean is taken over intervals of this length, in place of rows."""

    def period_at(self, time_s: float, calendar: Calendar) -> int:
        """A number that rises with each billing period."""
        day = calendar.local(time_s)
        if self.period == "day":
            return day.toordinal()
        if self.period == "week":  # from Monday, or with no dates from the start
            return (day.toordinal() - (1 if calendar.has_dates(time_s) else 4)) // 7
        return day.year if self.period == "year" else 12 * day.year + day.month


class Window(NamedTuple):
    from_s: float
    until_s: float
    energy_mwh: float
    deadline: str
    """Its end, in words."""

    def overlap_s(self, start_s: float, end_s: float) -> float:
        return max(min(end_s, self.until_s) - max(start_s, self.from_s), 0.0)


class Need(Record):
    """The unit takes this energy in this window."""

    model_config = ConfigDict(serialize_by_alias=True)

    since: Time = Field(default=0.0, validation_alias="from", serialization_alias="from")
    """A time of day, a date and time, or seconds on the grid's clock, as is the next. By default it is open already."""
    until: Time
    energy_mwh: NonNegative
    every_h: Annotated[Positive, Field(ge=1, le=1e5)] | None = None
    """The window comes again at this interval. On a site, one with no date comes daily."""

    @model_validator(mode="after")
    def _ends_after_it_begins(self) -> Self:
        if self.since and is_dated(self.since) != is_dated(self.until):
            raise ValueError("give both from and until with a date, or both without")
        from_s, until_s, _, until = _window(self, PLAIN, False, 0, 0.0)
        if until_s <= from_s:
            hint = f'; for the next day write "{PLAIN.text(until_s + DAY_S)}"' * (0 < from_s < DAY_S)
            raise ValueError(f"until {until} is not after from {PLAIN.text(from_s)}{hint}")
        if self.every_h and until_s - from_s > HOUR_S * self.every_h:
            raise ValueError(f"the window is longer than every_h {self.every_h:g}")
        return self

    def windows(self, calendar: Calendar, start_s: float, end_s: float) -> list[Window]:
        """Those that are open at some time from the start to the end, both included."""
        is_unix = start_s > FIRST_DATE_S
        found = [first := _window(self, calendar, is_unix, 0, 0.0)]
        if every_s := HOUR_S * (self.every_h or 24 * (is_unix and not is_dated(self.until))):
            # With a margin, since the clocks change.
            least = max(math.ceil((start_s - first.until_s - 2 * HOUR_S) / every_s), 0)
            laps = range(least, math.floor((end_s - first.from_s + 2 * HOUR_S) / every_s) + 1)[:_MOST_WINDOWS]
            days, rest_s = (0, every_s) if every_s % DAY_S else (round(every_s / DAY_S), 0.0)
            found = [_window(self, calendar, is_unix, min(lap * days, _MOST_DAYS), lap * rest_s) for lap in laps]
        return [each for each in found if each.from_s <= end_s and max(start_s, each.from_s) < each.until_s]

    def as_told_at(self, time_s: float, calendar: Calendar) -> Self:
        """From a device, a time of day means the next such time, and that one only."""
        is_unix = time_s > FIRST_DATE_S
        if self.every_h or is_dated(self.until) or not (is_unix or isinstance(self.until, str)):
            return self
        days = min(max(math.floor((time_s - calendar.clock_s(self.until, is_unix)) / DAY_S) - 1, 0), _MOST_DAYS)
        near = [_window(self, calendar, is_unix, days + more, 0.0) for more in range(4)]
        window = next((each for each in near if each.until_s > time_s), near[-1])
        # Seconds count on a profile's own clock, unless that has dates.
        shift_s = 0.0 if calendar.has_dates(time_s) else calendar.start_s
        since = window.from_s + shift_s if self.since else 0.0
        return self.model_copy(update={"since": since, "until": window.until_s + shift_s})


@lru_cache(maxsize=4096)
def _window(need: Need, calendar: Calendar, is_unix: bool, days: int, later_s: float) -> Window:
    from_s, until_s = (calendar.clock_s(each, is_unix, days) + later_s for each in (need.since, need.until))
    return Window(from_s, until_s, need.energy_mwh, calendar.text(until_s))


def windows_of(needs: Iterable[Need] | None, calendar: Calendar | None, start_s: float, end_s: float) -> list[Window]:
    return sorted(window for need in needs or () for window in need.windows(calendar or PLAIN, start_s, end_s))


def overlap_in(windows: Iterable[Window], calendar: Calendar | None) -> str | None:
    """Energy that is taken in two windows at once would belong to neither."""
    for first, second in pairwise(windows):
        if second.from_s < first.until_s:
            one, other = ((calendar or PLAIN).text(window.from_s) for window in (first, second))
            return f"the windows from {one} and {other} overlap"
    return None


def check_apart(needs: tuple[Need, ...]) -> tuple[Need, ...]:
    for need in needs:
        from_s = PLAIN.clock_s(need.since, False)
        if fault := overlap_in(windows_of(needs, None, from_s, from_s + (7 * DAY_S if need.every_h else 0)), None):
            raise ValueError(fault)
    return needs


Needs = Annotated[tuple[Need, ...], Field(max_length=400), AfterValidator(check_apart)]


class Shed(Record):
    """Up to this share of a bus's load may go without, at this price per MWh."""

    share: Annotated[Positive, Field(le=1)]
    price: NonNegative


def _check_shares(tiers: tuple[Shed, ...]) -> tuple[Shed, ...]:
    if (total := sum(tier.share for tier in tiers)) > 1 + 1e-9:
        raise ValueError(f"the shares add up to {total:g}, which is more than 1")
    return tiers


Sheds = Annotated[tuple[Shed, ...], Field(max_length=100), AfterValidator(_check_shares)]
