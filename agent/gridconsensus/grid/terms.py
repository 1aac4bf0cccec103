"""The terms that tie one moment of a unit or a load to others: starts, peaks, deadlines and shedding."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, time
from itertools import pairwise
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from gridconsensus.grid.fields import NonNegative, Number, Positive, Record

HOUR_S, DAY_S = 3600, 86_400
FIRST_DATE_S = 1e8
"""A later time is a date, in seconds from 1970. An earlier one counts from the start of a scenario."""
_MOST_WINDOWS = 10_000
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")


def _as_seconds(value: object) -> object:
    if isinstance(value, time | date):
        value = value.isoformat()
    if not isinstance(value, str):
        return value
    if clock := _CLOCK.fullmatch(value):
        return HOUR_S * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0)
    try:
        moment = datetime.fromisoformat(value)
    except ValueError:
        raise ValueError(f'{value[:40]!r} is not a time: write "07:30", "2025-01-31 07:30" or seconds') from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


Time = Annotated[Number, BeforeValidator(_as_seconds, json_schema_input_type=float | str)]


def time_text(time_s: float) -> str:
    """As a time is written in a profile."""
    if FIRST_DATE_S < time_s < 100 * FIRST_DATE_S:
        return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M} UTC"
    hours, minutes = divmod(round(time_s / 60), 60)
    return f"{hours:02}:{minutes:02}"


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

    def period_at(self, time_s: float) -> int:
        """A number that rises with each billing period. The clock's 0 is midnight before 1 January."""
        days = math.floor(time_s / DAY_S)
        if self.period == "day":
            return days
        if self.period == "week":  # from Monday on a calendar, and otherwise from the start
            return (days + 3 * (time_s > FIRST_DATE_S)) // 7
        day = date.fromordinal(min(max(date(1970, 1, 1).toordinal() + days, 1), date.max.toordinal()))
        return day.year if self.period == "year" else 12 * day.year + day.month


class Window(NamedTuple):
    from_s: float
    until_s: float
    energy_mwh: float

    def overlap_s(self, start_s: float, end_s: float) -> float:
        return max(min(end_s, self.until_s) - max(start_s, self.from_s), 0.0)


class Need(Record):
    """The unit takes this energy in this window."""

    model_config = ConfigDict(serialize_by_alias=True)

    from_s: Time = Field(default=0.0, validation_alias="from", serialization_alias="from")
    """On the grid's clock, as is the next. By default the window is open already."""
    until_s: Time = Field(validation_alias="until", serialization_alias="until")
    energy_mwh: NonNegative
    every_h: Annotated[Positive, Field(ge=1)] | None = None
    """The window comes again at this interval."""

    @model_validator(mode="after")
    def _ends_after_it_begins(self) -> Self:
        if self.until_s <= self.from_s:
            hint = f'; for the next day write "{time_text(self.until_s + DAY_S)}"' * (self.from_s < DAY_S)
            raise ValueError(f"until {time_text(self.until_s)} is not after from {time_text(self.from_s)}{hint}")
        if self.every_h and self.until_s - self.from_s > HOUR_S * self.every_h:
            raise ValueError(f"the window is longer than every_h {self.every_h:g}")
        return self

    def windows(self, start_s: float, end_s: float) -> list[Window]:
        """Those that are open at some time from the start to the end, both included."""
        every_s = HOUR_S * (self.every_h or 0.0)
        first = max(math.floor((start_s - self.until_s) / every_s), 0) if every_s else 0
        last = math.floor((end_s - self.from_s) / every_s) if every_s else 0
        shifts_s = (lap * every_s for lap in range(first, last + 1)[:_MOST_WINDOWS])
        found = (Window(self.from_s + shift_s, self.until_s + shift_s, self.energy_mwh) for shift_s in shifts_s)
        return [window for window in found if window.from_s <= end_s and start_s < window.until_s]


def windows_of(needs: Iterable[Need] | None, start_s: float, end_s: float) -> list[Window]:
    return sorted(window for need in needs or () for window in need.windows(start_s, end_s))


def check_apart(needs: tuple[Need, ...]) -> tuple[Need, ...]:
    """Energy that is taken in two windows at once would belong to neither."""
    for need in needs:
        week = windows_of(needs, need.from_s, need.from_s + (7 * DAY_S if need.every_h else 0))
        for first, second in pairwise(week):
            if second.from_s < first.until_s:
                raise ValueError(f"the windows from {time_text(first.from_s)} and {time_text(second.from_s)} overlap")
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
