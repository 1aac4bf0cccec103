"""The time of each row, as the file's own clock has it."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from gridconsensus.errors import InputError
from gridconsensus.grid.fields import LARGEST_NUMBER
from gridconsensus.readers.notices import warn
from gridconsensus.readers.numbers import Numbers, number_readings
from gridconsensus.readers.profile import stamps
from gridconsensus.readers.profile.options import ProfileKeys
from gridconsensus.readers.profile.stamps import DAY_S, HOUR_S, Stamp
from gridconsensus.readers.profile.time_columns import (
    ELAPSED,
    SECONDS_IN,
    TimeColumns,
    marks_the_end,
    may_count_days,
)
from gridconsensus.readers.table import Column, words

Floats = NDArray[np.float64]
T = TypeVar("T")

_SPREADSHEET_DAYS_TO_1970 = 25569
_FIRST_SUNDAY = 3
_ORDER_HINT = 'set dates = "day-first" or "month-first" in [profile]'
_PERIODS_S = (3600, 1800, 900, 600, 300, 60)


class Times(NamedTuple):
    wall_s: Floats
    """From 1970 if the rows are dated, else from the start of the run."""
    offset_s: Floats | None = None
    """How far each is ahead of UTC, if the file says so."""
    midnight_s: Floats | None = None
    """Given if hours or periods are counted from it, which on some days goes to 23 or 25 hours."""


def usual_step_s(seconds: Floats) -> float:
    """0 for a single time."""
    steps = np.sort(np.diff(np.unique(seconds)))
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else 0.0


class TimeReader:
    def __init__(self, columns: TimeColumns, keys: ProfileKeys, numbers: Numbers) -> None:
        self._columns, self._keys, self._numbers = columns, keys, numbers

    def times(self) -> Times:
        at = self._columns
        if at.elapsed:
            return Times(self._elapsed_s(at.elapsed))
        midnight_s, clock_s, offset_s = self._dates()
        if at.clock:
            clocks = _each(at.clock, _time_of_day)
            clock_s = np.array([stamp.clock_s for stamp in clocks])
        elif at.hour or at.period or at.minute:
            clock_s = self._counted_s()
        if at.zone and offset_s is None:
            offset_s = np.array(_each(at.zone, _offset_s))
        wall_s = midnight_s + clock_s
        if at.hour or at.period:
            return Times(wall_s, offset_s, midnight_s if at.is_dated else None)
        source = at.clock or at.date
        if source and at.is_dated and (marks_the_end(source) or (clock_s.max() == DAY_S and clock_s.min() > 0)):
            wall_s -= usual_step_s(wall_s)
        return Times(wall_s, offset_s)

    def _elapsed_s(self, column: Column) -> Floats:
        named = ELAPSED.fullmatch(words(column.heading))
        unit_s = SECONDS_IN.get(named[1] if named else "") or SECONDS_IN.get(words(column.unit))
        has_clock_times = any(":" in cell for cell in column.cells)

        def read(cell: str) -> float:
            if number_readings(cell) and not cell.endswith("%"):
                seconds = self._numbers.read(cell) * (unit_s or self._keys.step_s or 1)
                if seconds and has_clock_times and unit_s is None:
                    raise ValueError(f"{cell!r} has no unit, while other rows have h:mm times")
            else:
                stamp = _time_of_day(cell)
                if unit_s == 60 and not stamp.has_seconds:
                    raise ValueError(f"{cell!r} may be h:mm or m:ss; write h:mm:ss")
                seconds = stamp.clock_s or 0.0
            if not 0 <= seconds <= LARGEST_NUMBER:
                raise ValueError(f"{cell!r} is not between 0 and {LARGEST_NUMBER:g} s")
            return seconds

        seconds = np.array(_each(column, read))
        if not (unit_s or has_clock_times) and may_count_days(seconds[0]) and 0 < usual_step_s(seconds) <= 1:
            warn(column.path, "took its times for seconds; if they are a spreadsheet's dates, head their column 'date'")
        if has_clock_times:  # past midnight, a clock starts again
            steps = np.diff(seconds)
            seconds[1:] += DAY_S * np.cumsum((steps < 0) & (steps + DAY_S <= usual_step_s(seconds)))
        return seconds

    def _dates(self) -> tuple[Floats, Floats, Floats | None]:
        """Each row's midnight, its time of day and its offset from UTC."""
        at = self._columns
        if at.date is None:
            zeros = np.zeros(len(at.used[0].cells))
            return DAY_S * self._days_from_parts(at.day) if at.day else zeros, zeros, None
        column = at.date
        if number_readings(column.cells[0]) and not stamps.looks_dated(column.cells[0]):
            counts = np.array(_each(column, self._numbers.read))
            is_unix = counts[0] >= 1e9
            wall_s = (
                counts / (1000 if counts[0] > 1e11 else 1)
                if is_unix
                else np.round((counts - _SPREADSHEET_DAYS_TO_1970) * DAY_S)
            )
            if not (np.abs(wall_s) < 1e10).all():
                raise column.error(int(np.abs(wall_s).argmax()), "this number is no date")
            return wall_s - wall_s % DAY_S, wall_s % DAY_S, np.zeros(len(counts)) if is_unix else None
        found = _each(column, _dated)
        clock_s = np.array([stamp.clock_s or 0.0 for stamp in found])
        return DAY_S * self._days(column, found), clock_s, _offsets_s(column, found, clock_s)

    def _days(self, column: Column, found: list[Stamp]) -> Floats:
        readings = {text: stamps.date_readings(text) for text in dict.fromkeys(stamp.date for stamp in found)}
        pattern = re.search(r"\b(dd|mm)\W(?:dd|mm)\Wyy", f"{column.heading} {column.unit}".lower())
        told = self._keys.dates or (pattern and {"dd": "day-first", "mm": "month-first"}[pattern[1]])
        orders = [told] if told else ["day-first", "month-first"]
        for text, days in readings.items():
            if not (left := [order for order in orders if order in days]):
                row = next(row for row, stamp in enumerate(found) if stamp.date == text)
                cause = f"is no date if read {orders[0]}" if days else "is not a time: write a date as 2025-01-31 14:30"
                raise column.error(row, f"{column.cells[row][:40]!r} {cause}")
            orders = left
        by_order = {order: np.array([readings[stamp.date][order] for stamp in found], dtype=float) for order in orders}
        return by_order[self._order(column, by_order)]

    def _order(self, column: Column, by_order: dict[str, Floats]) -> str:
        (first, days), *others = by_order.items()
        if not others or (days == others[0][1]).all():
            return first
        day_count = len(np.unique(days))
        if day_count == 1 and self._keys.start is None and self._keys.end is None and not self._keys.time_zone:
            # The rows are as far apart either way, unless the clocks change, which they do on a Sunday.
            return max(by_order, key=lambda order: by_order[order][0] % 7 == _FIRST_SUNDAY)
        unbroken = [order for order, own in by_order.items() if np.ptp(own) == day_count - 1]
        if len(unbroken) == 1 and len(days) > day_count:
            warn(column.path, f"read its dates {unbroken[0]}, as only then does day follow day; the key dates says so")
            return unbroken[0]
        row = int(np.argmax(days != others[0][1]))
        one, other = (stamps.moment_text(DAY_S * own[row])[:10] for own in by_order.values())
        cause = f"{column.cells[row][:40]!r} may be {one} or {other}; {_ORDER_HINT}"
        raise column.error(row, cause)

    def _days_from_parts(self, day: Column) -> Floats:
        at, days = self._columns, self._whole_numbers(day)
        if at.month is None:
            return days - float(days.min())
        months = np.array(_each(at.month, lambda cell: stamps.month_named(cell) or self._whole_number(cell)))
        has_leap_day = ((months == 2) & (days == 29)).any()
        years = self._whole_numbers(at.year) if at.year else np.full(len(days), 2004 if has_leap_day else 2001)
        texts = [
            f"{d:.0f}.{m:.0f}.{y:02.0f}" for d, m, y in zip(days.tolist(), months.tolist(), years.tolist(), strict=True)
        ]
        readings = {text: stamps.date_readings(text) for text in set(texts)}
        for row, text in enumerate(texts):
            if not readings[text]:
                raise day.error(row, f"there is no day {days[row]:.0f} in month {months[row]:.0f} of {years[row]:.0f}")
        return np.array([readings[text]["day-first"] for text in texts], dtype=float)

    def _counted_s(self) -> Floats:
        """Hours and periods count from 1 unless one of them is 0."""
        at = self._columns
        seconds = np.zeros(len(at.used[0].cells))
        if at.hour:
            hours = np.clip(_each(at.hour, self._hour), -LARGEST_NUMBER, LARGEST_NUMBER)
            if at.is_dated and hours.max() > 25 and (hours % 100 < 60).all() and hours.max() <= 2400:  # as in 1430
                hours = hours // 100 + hours % 100 / 60
            elif (
                at.is_dated and 0 < hours.max() < 1 and ELAPSED.fullmatch(words(at.hour.heading))
            ):  # a spreadsheet's time
                hours = hours * 24
            elif (
                hours.min() == 1 and (hours % 1 == 0).all() and not (at.minute and hours.max() < 24)
            ) or marks_the_end(at.hour):
                hours = hours - 1
            if not 0 <= hours.min() <= hours.max() <= (25 if at.is_dated else 1e6):
                raise at.hour.error(int(np.abs(hours - 12).argmax()), "this is no hour of a day")
            seconds += np.round(HOUR_S * hours)
        if at.minute:
            return seconds + 60 * self._whole_numbers(at.minute)
        if at.period:
            periods = self._whole_numbers(at.period)
            periods -= periods.min() > 0
            is_within_hour = at.hour is not None and len(set(zip(at.hour.cells, periods, strict=True))) > len(
                set(at.hour.cells)
            )
            if at.hour is None or (is_within_hour and periods.max() >= 12 * 2):
                return periods * self._period_s(at.period, periods.max() + 1)
            if is_within_hour:
                seconds += periods * (self._keys.step_s or HOUR_S / (periods.max() + 1))
        return seconds

    def _period_s(self, column: Column, count: float) -> float:
        """A day has 24, 48 or 96 periods, give or take an hour; and a year, 365 or 366 times as many."""
        if self._keys.step_s:
            return self._keys.step_s
        is_dated = self._columns.is_dated or self._columns.day
        spans_h = (23, 24, 25) if is_dated else (24, 8760, 8784)
        for period_s in _PERIODS_S:
            if count * period_s / HOUR_S in spans_h:
                return period_s
        if not is_dated or count * _PERIODS_S[-1] > DAY_S:
            raise column.error(None, "how long is a period? Give step_s, such as 3600, in [profile]")
        longest_s = 1800 if words(column.heading).startswith(("settlement", "half", "sp")) else HOUR_S
        period_s = next(length for length in _PERIODS_S if length <= longest_s and count * length <= DAY_S)
        warn(
            column.path,
            f"no day is complete, so took a period for {period_s // 60} minutes; the key step_s says otherwise",
        )
        return period_s

    def _hour(self, cell: str) -> float:
        return self._numbers.read(cell.rstrip("ABX*"))  # which mark the hour that comes twice

    def _whole_numbers(self, column: Column) -> Floats:
        return np.array(_each(column, self._whole_number), dtype=float)

    def _whole_number(self, cell: str) -> int:
        whole = [number for number in number_readings(cell).values() if 0 <= number < 1e9 and number.is_integer()]
        if not whole:
            raise ValueError(f"{cell[:40]!r} is not a whole number")
        return int(min(whole))


def row_times(count: int, keys: ProfileKeys, column: Column) -> Times:
    """For a file with no time column."""
    if keys.step_s is None:
        raise InputError(
            f"{column.path}, line {column.header_line}: no column gives the time; in [profile], name one with time, "
            "or give the length of a row with step_s"
        )
    return Times(np.arange(count, dtype=np.float64) * keys.step_s)


def _each(column: Column, read: Callable[[str], T]) -> list[T]:
    """Read each different cell once. `read` raises ValueError with the cause."""
    values = {}
    for cell in dict.fromkeys(column.cells):
        try:
            if not cell:
                raise ValueError("the cell is empty")
            values[cell] = read(cell)
        except ValueError as error:
            raise column.error(column.cells.index(cell), str(error)) from None
    return [values[cell] for cell in column.cells]


def _time_of_day(cell: str) -> Stamp:
    stamp = stamps.split_stamp(cell)
    if stamp.date or stamp.clock_s is None:
        raise ValueError(f"{cell[:40]!r} is not a time: write a number, h:mm or h:mm:ss")
    return stamp


def _dated(cell: str) -> Stamp:
    stamp = stamps.split_stamp(cell)
    if (stamp.clock_s or 0) > DAY_S:
        raise ValueError(f"{cell!r} is not a time of day")
    return stamp


def _offset_s(cell: str) -> float:
    if (offset_s := stamps.zone_offset_s(cell)) is None:
        raise ValueError(f"{cell[:40]!r} is no offset from UTC")
    return offset_s


def _offsets_s(column: Column, found: list[Stamp], clock_s: Floats) -> Floats | None:
    offsets_s = np.array([math.nan if stamp.offset_s is None else stamp.offset_s for stamp in found])
    # In 00:00-01:00 the second figure looks like an offset, but it is the start of the next row.
    if len(found) > 1 and np.mean(-offsets_s[:-1] % DAY_S == clock_s[1:]) > 0.5 and np.ptp(offsets_s) > 0:
        return None
    if np.isnan(offsets_s).any():  # some files name the zone only in the hour that comes twice
        if not all("+" not in cell[10:] for cell in column.cells):
            raise column.error(int(np.isnan(offsets_s).argmax()), "it has no offset from UTC, while other rows have")
        return None
    return offsets_s
