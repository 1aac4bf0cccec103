"""Dates and times of day, as they are written in one cell."""

import re
from collections.abc import Collection
from datetime import date, datetime, timedelta
from typing import NamedTuple

from gridconsensus.readers.numbers import LONGEST_CELL

DAY_S, HOUR_S = 86400, 3600
EPOCH = datetime(1970, 1, 1)

ZONE_HOURS = {
    name: hours
    for hours, names in {
        -8: "pst",
        -7: "pdt mst",
        -6: "mdt cst",
        -5: "cdt est",
        -4: "edt",
        0: "z utc gmt wet",
        1: "bst west cet mez",
        2: "cest mesz eet",
        3: "eest",
        10: "aest",
        11: "aedt",
        12: "nzst",
        13: "nzdt",
    }.items()
    for name in names.split()
}
"""Only differences matter, so it does no harm that some of these names have a second meaning elsewhere."""
MONTHS = {
    name: number
    for number, names in enumerate(
        (
            *("jan jän ene", "feb fév fev", "mar mär mrz", "apr avr abr", "may mai", "jun juin"),
            *("jul juil", "aug aoû ago", "sep", "oct okt", "nov", "dec dez déc dic"),
        ),
        1,
    )
    for name in names.split()
}

_STAMP = re.compile(
    r"""(?P<date>.*?)[\sT,_@-]*?(?<![\d:])
    (?P<hours>\d+)(?::(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?|(?=\s*[ap]m))\s*(?P<half>[ap]\.?m\b\.?)?
    \s*\(?(?P<zone>(?!to\b|bis\b)[a-z]{1,4}\b|\*)?(?:\s?(?P<offset>[-+]\d\d?(?::?\d\d)?)(?![-\d:./]))?\)?
    (?:\s*(?:[-–/~]|to\b|bis\b)\s*\w.*)?""",
    re.IGNORECASE | re.VERBOSE,
)
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(?:[T:_ -]?([0-2]\d)([0-5]\d)?([0-5]\d)?(Z)?)?")
_RESPELLINGS = [
    (re.compile(pattern), usual)
    for pattern, usual in (
        (r"^(\d{4}-\d\d)$", r"\1-01"),
        (r"^(\d\d?/\d\d?)\s+(?=\d\d?:)", r"\1/2001 "),  # a typical year, as building simulators write it
        (r"(?<=\d{4})(,? \d\d?)\.(\d\d)(?:\.00)?$", r"\1:\2"),
        (r"(?<=-\d\dT)(\d\d)(?=$|[Z+-])", r"\1:00"),
        (r"\b(\d\d?)[AB]:", r"\1:"),  # the hour that comes twice
        (r"(?:^|(?<=\d)(,?\s+))(?:[^\W\d]{1,4}\.?\s*)?([0-2]?\d)\s*[-–]\s*[0-2]?\d(?: ?h| Uhr)?$", r"\1\2:00"),
    )
]
_WHOLE_DAYS = re.compile(r"(\d{1,6}) days?")
_DATE_RANGE = re.compile(r"\s+(?:[-–]|to|bis)\s+")
_NUMERIC_DATE = re.compile(
    r"(?:[^\W\d]+\.?,? )?(\d{1,4}) ?([-/.年]) ?(\d\d?) ?[-/.月] ?(\d{1,4})[日.]?(?:,? [^\W\d]+\.?)?"
)
_DATE_PARTS = re.compile(r"\d+|[^\W\d]+")


class Stamp(NamedTuple):
    date: str
    clock_s: float | None = None
    offset_s: float | None = None
    """Ahead of UTC."""
    has_seconds: bool = False


def split_stamp(cell: str) -> Stamp:
    """Of a range, its start. Raises ValueError for an impossible time of day; the date is not looked at."""
    if len(cell) > LONGEST_CELL:
        return Stamp(cell)
    if compact := _COMPACT.fullmatch(cell):
        day, hours, minutes, seconds, utc = compact.groups()
        clock_s = hours and HOUR_S * int(hours) + 60 * int(minutes or 0) + int(seconds or 0)
        return Stamp(f"{day[:4]}-{day[4:6]}-{day[6:]}", None if hours is None else float(clock_s), 0.0 if utc else None)
    found = _STAMP.fullmatch(cell)
    if not found or len(found["date"]) < len("1/1/25"):
        for pattern, usual in _RESPELLINGS:
            cell = pattern.sub(usual, cell)
        found = _STAMP.fullmatch(cell)
    if not found:
        return Stamp(_DATE_RANGE.split(cell)[0])
    hour = int(found["hours"])
    if found["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(f"{cell!r} is not a time of day")
        hour = hour % 12 + 12 * (found["half"][0] in "pP")
    clock_s = HOUR_S * hour + 60 * int(found["minutes"] or 0) + float((found["seconds"] or "0").replace(",", "."))
    if days := _WHOLE_DAYS.fullmatch(found["date"]):  # a span of time, as pandas writes it
        return Stamp("", DAY_S * int(days[1]) + clock_s, None, True)
    offset_s = zone_offset_s(found["offset"] or found["zone"] or "") if found["date"] else None
    return Stamp(found["date"], clock_s, offset_s, found["seconds"] is not None)


def zone_offset_s(text: str) -> float | None:
    """For the likes of `+05:30` and `CEST`."""
    if text.lower() in ZONE_HOURS:
        return float(HOUR_S * ZONE_HOURS[text.lower()])
    if found := re.fullmatch(r"(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?", text):
        return (HOUR_S * int(found[2]) + 60.0 * int(found[3] or 0)) * (-1 if found[1] == "-" else 1)
    return None


def month_named(word: str) -> int | None:
    return MONTHS.get(word[:4].lower()) or MONTHS.get(word[:3].lower())


def date_readings(text: str) -> dict[str, int]:
    """The day, counted from 1970, under each order in which this can be read: "day-first" and "month-first"."""
    orders = ("day-first", "month-first")
    if len(text) > LONGEST_CELL:
        return {}
    if numeric := _NUMERIC_DATE.fullmatch(text):
        first, mark, second, third = numeric.groups()
        if len(first) == 4:
            return _days(orders, first, second, third)
        # Where dates have points, the day comes first.
        return _days(orders[:1], third, second, first) | _days(orders[1:] * (mark != "."), third, first, second)
    parts = _DATE_PARTS.findall(text)
    numbers = [part for part in parts if part.isdecimal()]
    months = [month for part in parts if (month := month_named(part))]
    if len(numbers) != 2 or not months:
        return {}
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return _days(orders, year, str(months[-1]), day)


def _days(orders: Collection[str], year: str, month: str, day: str) -> dict[str, int]:
    try:
        full_year = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 70 else 1900)
        if len(year) not in (2, 4) or not 1800 < full_year < 2500:
            return {}
        return dict.fromkeys(orders, (date(full_year, int(month), int(day)) - EPOCH.date()).days)
    except (ValueError, OverflowError):
        return {}


def looks_dated(cell: str) -> bool:
    return bool(date_readings(_lenient(cell).date))


def looks_like_a_clock(cell: str) -> bool:
    stamp = _lenient(cell)
    return not stamp.date and stamp.clock_s is not None


def _lenient(cell: str) -> Stamp:
    try:
        return split_stamp(cell)
    except ValueError:
        return Stamp("", 0.0)


def moment_text(wall_s: float) -> str:
    return (EPOCH + timedelta(seconds=wall_s)).isoformat(" ", "seconds").removesuffix(":00")
