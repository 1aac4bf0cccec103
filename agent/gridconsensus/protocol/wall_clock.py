"""Unix time and the local day of a named time zone, through clock changes."""

from datetime import date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from gridconsensus.grid.calendar import TimeZone as TimeZone

DAY_S = 86_400
MOST_CLOCK_ERROR_S = 60.0
"""Clocks that differ by more disagree. A tariff's interval is many times as long."""


class Clock(NamedTuple):
    """Any clock, as it was last read."""

    read_at: float
    read_s: float
    speed: float = 1.0

    def time_s(self, now: float) -> float:
        return self.read_s + self.speed * (now - self.read_at)


def local(unix_s: float, zone: str) -> datetime:
    """Within the years that every platform can spell, since a device may send any number."""
    return datetime.fromtimestamp(min(max(unix_s, DAY_S), 2.0**34), ZoneInfo(zone))


def time_of_day_s(unix_s: float, zone: str) -> float:
    """As the clock on the wall shows it."""
    moment = local(unix_s, zone)
    return 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6


def unix_s_at(day: date, of_day_s: float, zone: str) -> float:
    """A time that comes twice is the first, and one that the clocks skip comes as much later."""
    return (datetime.combine(day, time(), ZoneInfo(zone)) + timedelta(seconds=of_day_s)).timestamp()
