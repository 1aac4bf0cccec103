"""Which columns of a profile give the time, and in what way."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from gridconsensus.errors import InputError
from gridconsensus.readers.notices import some_of
from gridconsensus.readers.numbers import number_readings
from gridconsensus.readers.profile.advice import entry, fullest
from gridconsensus.readers.profile.stamps import looks_dated, looks_like_a_clock, split_stamp, zone_offset_s
from gridconsensus.readers.table import Column, words

SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
}
ELAPSED = re.compile(rf"(?:time|t|at|timestamp)(?: h+:mm(?::ss)?)?|(?:(?:time|t|at) )?({'|'.join(SECONDS_IN)})")

_OF_TRADE = r"(?:(?:settlement|delivery|trading|opr|operating|time) ?)?"
_PARTS = {
    part: re.compile(pattern)
    for part, pattern in {
        "year": r"year|yr|yyyy|jahr|année|año",
        "month": r"month|mo|monat|mois|mes",
        "day": r"day(?: of (?:month|year))?|dy|tag|jour|día",
        "hour": rf"{_OF_TRADE}(?:hours?|hr|h|he|stunde|heures?|hora|ora)"
        r"(?: ?(?:end|ending|beginning|number|of day|of year))?",
        "minute": r"minutes?|min",
        "period": rf"{_OF_TRADE}(?:period|interval|step|slot|sp|half hour|quarter hour)",
    }.items()
}
_DATE_HEADING = re.compile(rf"{_OF_TRADE}(?:date|datum|fecha|date ?time|time ?stamp|snapshot|zeit|uhrzeit)(?: utc)?")
_ABOUT_TIME = re.compile(r"date|datum|time|zeit|stamp|day|start|epoch|unix|utc")
_NOTE = re.compile(r"(?:note|comment|remark)s?")
_LABEL = re.compile(rf"{_NOTE.pattern}|index|no\.?|row|unnamed \d+|week ?(?:day)?|day of week|dst ?(?:flag)?")
_ENDING = re.compile(r"\b(?:end|ende|to|bis|he|fin)\b|ending|^settlementdate$")
_SAMPLED_ROWS = 50


class TimeColumns(NamedTuple):
    """Each is None where the file has no such column."""

    date: Column | None = None
    """Perhaps with the time of day."""
    clock: Column | None = None
    zone: Column | None = None
    elapsed: Column | None = None
    year: Column | None = None
    month: Column | None = None
    day: Column | None = None
    hour: Column | None = None
    minute: Column | None = None
    period: Column | None = None

    @property
    def used(self) -> list[Column]:
        return [column for column in self if column]

    @property
    def is_dated(self) -> bool:
        return bool(self.date or self.month)

    def with_hours_numbered(self) -> "TimeColumns":
        """Hours 1, 2, 3 as the first, second and third, rather than as times from the start."""
        hours = self.elapsed
        if hours and words(hours.heading) in ("hour", "hr") and list(hours.cells[:2]) == ["1", "2"]:
            return TimeColumns(hour=hours)
        return self

    def only(self, rows: Sequence[int]) -> "TimeColumns":
        return TimeColumns(*(column and column.only(rows) for column in self))


def is_time_heading(heading: str) -> bool:
    plain = "" if heading[:1].isdigit() else words(heading)
    return bool(plain) and any(pattern.fullmatch(plain) for pattern in (ELAPSED, _DATE_HEADING, *_PARTS.values()))


def may_count_days(number: float) -> bool:
    """Whether a spreadsheet might show it as a date, from the 1950s to the 2110s."""
    return 20_000 < number < 80_000


def is_label(column: Column) -> bool:
    """Whether it only labels the rows, even if with numbers."""
    return not column.heading or is_time_heading(column.heading) or bool(_LABEL.fullmatch(words(column.heading)))


def marks_the_end(column: Column) -> bool:
    """Whether it gives the end of each row's interval."""
    return bool(_ENDING.search(words(column.heading))) and not re.search("from|start|von", column.heading.lower())


def column_named(columns: Sequence[Column], heading: str | int, key: str, entry_name: str | None = None) -> Column:
    """By its heading, whatever its letter case and brackets, by the start of just one heading, or by its position."""
    if isinstance(heading, int):
        return _column_numbered(columns, heading, key)
    for matches in (
        [column for column in columns if column.heading == heading],
        [column for column in columns if words(column.heading) == words(heading)],
        [column for column in columns if f"{words(column.heading)} ".startswith(f"{words(heading)} ")],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            break
    headings = some_of([repr(column.heading[:60]) for column in matches or columns], 12)
    if not matches:
        raise InputError(f"{columns[0].path}: {key}: there is no column {heading!r}; there are {headings}")
    best = fullest(matches)
    how = f"columns = {{ {entry(entry_name, best, matches)} }}" if entry_name else f"{key} = {best.index + 1}"
    raise InputError(
        f"{columns[0].path}: {key}: several columns are named {heading!r}: {headings}, at positions "
        f"{some_of([column.index + 1 for column in matches], 12)}" + f"; pick one, as in {how}" * (key != "where")
    )


def _column_numbered(columns: Sequence[Column], number: int, key: str) -> Column:
    """A heading that is this very number comes first, as buses are often headed so."""
    headed = [column for column in columns if column.heading == str(number)]
    placed = [column for column in columns if column.index + 1 == number]
    if len(headed) == 1 or len(placed) == 1:
        return (headed if len(headed) == 1 else placed)[0]
    positions = some_of([f"{column.index + 1} ({column.heading[:40]!r})" for column in columns], 12)
    raise InputError(f"{columns[0].path}: {key}: there is no column {number} to take; there are {positions}")


def find_time_columns(
    columns: Sequence[Column], named: Sequence[str | int] | None, buses: Collection[str]
) -> TimeColumns:
    zone = next(
        (c for c in columns if re.search("zone|tz|offset", words(c.heading)) and zone_offset_s(_first(c)) is not None),
        None,
    )
    if named:
        columns = [column_named(columns, heading, "time") for heading in named]
    else:
        columns = [column for column in columns if not _NOTE.fullmatch(words(column.heading))]
    parts = {
        part: next((c for c in columns if pattern.fullmatch(words(c.heading)) and c.heading not in buses), None)
        for part, pattern in _PARTS.items()
    }
    # Where several would do, UTC has no clock changes, and the start of an interval is what counts.
    ranked = sorted(columns, key=lambda column: (marks_the_end(column), not _is_absolute(column)))
    date = min((column for column in ranked if _holds_dates(column, bool(named))), key=_are_whole_days, default=None)
    clock = next((column for column in ranked if looks_like_a_clock(_first(column))), None)
    elapsed = next((c for c in columns if ELAPSED.fullmatch(words(c.heading)) and c is not date), None)
    if date and not _are_whole_days(date):
        return TimeColumns(date=date, zone=zone)
    if named and not (clock or elapsed or parts["hour"] or parts["period"]):
        parts["period"] = next((c for c in columns if c is not date and all(c is not p for p in parts.values())), None)
    if date or parts["month"]:
        clock = clock or next(filter(None, map(_clock_with_points, ranked)), None)
    elif clock and elapsed and not is_time_heading(clock.heading):
        clock = None
    within_day = {"clock": clock} if clock else {part: parts[part] for part in ("hour", "minute", "period")}
    if date or (parts["month"] and parts["day"]):
        days = {"date": date} if date else {part: parts[part] for part in ("year", "month", "day")}
        return TimeColumns(**days, **(within_day if any(within_day.values()) else {"hour": elapsed}), zone=zone)
    if parts["day"] and number_readings(_first(parts["day"])) and not _rises(elapsed):
        return TimeColumns(day=parts["day"], **within_day)
    if parts["hour"] and not clock and (parts["minute"] or not elapsed) and not _rises(parts["minute"]):
        return TimeColumns(**within_day)
    if elapsed or clock:
        return TimeColumns(elapsed=clock or elapsed)
    written = next((c for c in columns if _DATE_HEADING.fullmatch(words(c.heading))), None)
    return TimeColumns(date=written) if written and not parts["period"] else TimeColumns(period=parts["period"])


def _first(column: Column) -> str:
    return next(filter(None, column.cells), "")


def _clock_with_points(column: Column) -> Column | None:
    """14.30, as in the Nordic countries."""
    if is_time_heading(column.heading) and all(re.fullmatch(r"[0-2]\d\.[0-5]\d", cell) for cell in column.cells):
        return replace(column, cells=[cell.replace(".", ":") for cell in column.cells])
    return None


def _rises(column: Column | None) -> bool:
    """Whether it tells all rows apart, and counts further than a clock would."""
    if column is None or len(set(column.cells)) < len(column.cells):
        return False
    return max(number_readings(column.cells[-1]).values(), default=0) >= 60


def _is_absolute(column: Column) -> bool:
    return bool(
        re.search(r"\b(?:utc|gmt)\b", words(column.heading)) or re.search(r":\d\d(?:Z|\+\d[\d:]*)$", _first(column))
    )


def _holds_dates(column: Column, is_named: bool) -> bool:
    """A number is a date only under a heading that says so."""
    first, heading = _first(column), words(column.heading)
    if not (readings := number_readings(first)):
        return looks_dated(first)
    if not (is_named or _ABOUT_TIME.search(heading)):
        return False
    number = min(readings.values())
    counts_days = re.search("dat[eu]", heading) or _steps_by_minutes_of_a_day(column)
    return looks_dated(first) or number >= 1e9 or (may_count_days(number) and bool(counts_days))


def _steps_by_minutes_of_a_day(column: Column) -> bool:
    """A spreadsheet counts days, so that its hours have endless decimals, which a count of seconds would not have."""
    cells = column.cells[:_SAMPLED_ROWS]
    minutes = [1440 * min(number_readings(cell).values(), default=0.0) % 1 for cell in cells]
    return any(re.search(r"[.,]\d{5}", cell) for cell in cells) and all(min(m, 1 - m) < 0.01 for m in minutes)


def _are_whole_days(column: Column) -> bool:
    cells = [*column.cells[:: len(column.cells) // _SAMPLED_ROWS + 1], *column.cells[:_SAMPLED_ROWS]]
    try:
        stamps = [split_stamp(cell) for cell in cells]
    except ValueError:
        return False
    return not any(stamp.clock_s or re.search(r"^\d{5}[.,]0*[1-9]|^\d{10}", stamp.date) for stamp in stamps)
