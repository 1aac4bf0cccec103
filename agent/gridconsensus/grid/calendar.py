"""Times as people write them, and where they fall on the grid's clock.

That clock is Unix time on a site, and otherwise counts from the start of a scenario. Its size tells which.
"""

import re
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BeforeValidator, Field

from gridconsensus.grid.fields import Number, Record, one_of

HOUR_S, DAY_S = 3600, 86_400
FIRST_DATE_S = 1e8
"""A later time is a date, in seconds from 1970."""
_FARTHEST_S = 2.0**35
"""Within the years that can be spelt, since a device may send any number."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_HINT = '"07:30", "2025-01-31 07:30" or seconds'


def _checked_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'there is no zone {name[:40]!r}; give one like "Europe/Berlin"') from None
    return name


TimeZone = Annotated[str, AfterValidator(_checked_zone)]


@lru_cache(maxsize=1024)
def _read(written: float | str) -> float | datetime:
    """A date, or else seconds."""
    if not isinstance(written, str):
        return _moment(written, UTC) if written > FIRST_DATE_S else written
    if clock := _CLOCK.fullmatch(written):
        return HOUR_S * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0)
    try:
        if 1800 < (moment := datetime.fromisoformat(written)).year < 2500:
            return moment
    except ValueError:
        pass
    raise ValueError(f"{written[:40]!r} is not a time: write {_HINT}")


def _checked_time(value: object) -> object:
    value = value.isoformat() if isinstance(value, time | date) else value
    if isinstance(value, str):
        _read(value)
    return value


Time = Annotated[Number | Annotated[str, Field(max_length=40)], one_of(_HINT), BeforeValidator(_checked_time)]


def is_dated(written: float | str) -> bool:
    return isinstance(_read(written), datetime)


class Calendar(Record):
    """What the grid's clock means to a unit with `needs` or a `peak`."""

    start_s: Number = 0.0
    """When a scenario's clock reads 0: in Unix time, or on the clock of a profile without dates."""
    time_zone: TimeZone | None = None
    ahead_s: Annotated[Number, Field(gt=-DAY_S, lt=DAY_S)] = 0.0
    """Of UTC, where no zone is named."""

    def clock_s(self, written: float | str, is_unix: bool, days: int = 0) -> float:
        """So many days later, at the same time on the wall. A time of day is on the clock's first day."""
        (origin_s, zone), moment = self._frame(is_unix), _read(written)
        if isinstance(moment, datetime):
            moment = moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)
        elif origin_s > FIRST_DATE_S and not isinstance(written, str):
            moment = _moment(origin_s + moment, zone)
        elif is_unix or origin_s > FIRST_DATE_S:
            first_day = _moment(origin_s or DAY_S / 2, zone if origin_s else UTC).date()
            moment = datetime.combine(first_day, time(), zone) + timedelta(seconds=max(moment, -_FARTHEST_S))
        else:
            return moment + DAY_S * days - origin_s
        return (moment + timedelta(days) if days else moment).timestamp() - origin_s

    def has_dates(self, time_s: float) -> bool:
        return max(time_s, self.start_s) > FIRST_DATE_S

    def local(self, time_s: float) -> datetime:
        """With no dates, the clock's 0 is midnight before 1 January."""
        origin_s, zone = self._frame(time_s > FIRST_DATE_S)
        return _moment(origin_s + time_s, zone)

    def text(self, time_s: float) -> str:
        """As a time is written in a profile."""
        if self.has_dates(time_s):
            return f"{self.local(time_s):%Y-%m-%d %H:%M}"
        hours, minutes = divmod(round((self.start_s + time_s) / 60), 60)
        return f"{hours:02}:{minutes:02}"

    def _frame(self, is_unix: bool) -> tuple[float, tzinfo]:
        """The Unix time of the clock's 0, and the zone."""
        if not (is_unix or self.start_s > FIRST_DATE_S):
            return self.start_s, UTC
        zone = ZoneInfo(self.time_zone) if self.time_zone else timezone(timedelta(seconds=self.ahead_s))
        return 0.0 if is_unix else self.start_s, zone


PLAIN = Calendar()


def _moment(unix_s: float, zone: tzinfo) -> datetime:
    return (_EPOCH + timedelta(seconds=min(max(unix_s, -_FARTHEST_S), _FARTHEST_S))).astimezone(zone)
