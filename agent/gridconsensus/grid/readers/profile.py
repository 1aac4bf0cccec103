"""Load profiles from CSV, as spreadsheets save them: time against a grid-wide factor, or against MW per bus."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from gridconsensus.errors import InputError
from gridconsensus.grid.fields import LARGEST_NUMBER
from gridconsensus.grid.readers.text import read_text

LIMIT_BYTES = 32_000_000
LIMIT_LINES = 200_000
LIMIT_CELLS = 2_000_000
LARGEST_FACTOR = 10

_SEPARATORS = ";\t,|"
_HEADER_SEARCH_ROWS = 100
_LONGEST_CELL = 80

_SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
}
_MW_IN = {"mw": 1.0, "kw": 1e-3, "gw": 1e3}
_TIME_HEADING = re.compile(rf"(?:time|t|at|timestamp)(?: h+:mm(?::ss)?)?|(?:(?:time|t|at) )?({'|'.join(_SECONDS_IN)})")
_FACTOR_HEADING = re.compile(r"(?:load ?)?(?:factor|scale|multiplier)(?: pu| ?(%))?|(?:load ?)?(%|percent)")
_NOTE_HEADING = re.compile(r"(?:note|comment|remark)s?")
_BUS_HEADING = re.compile(r"(?:load[ _])?(?:bus[ _]?)?(.+?)(?:[ _]*[ _(\[]([kmg]w)[)\]]?)?", re.IGNORECASE)
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"-?\d{1,12}(?:[.,](?:\d{1,2}|\d{4,20}))?")  # three decimals may be thousands
_NUMBER_WITH_MARK = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}\s'’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_WITHOUT_GROUPING = {mark: re.compile(rf"[{group}\s'’]") for mark, group in (".,", ",.")}

Row = tuple[int, list[str]]
"""A line number and the cells on that line."""


@dataclass(frozen=True)
class ProfileRow:
    """The load from one time on: either a factor of the base load, or MW at some buses."""

    at_s: float
    factor: float | None
    load_mw: dict[str, float]


@dataclass(frozen=True)
class _Column:
    index: int
    bus: str | None
    """None for the factor."""
    scale: float


def read_profile(path: Path, buses: Collection[str]) -> list[ProfileRow]:
    """Read a profile for a grid with these bus ids. Its rows come in rising order of time."""
    text = read_text(path, LIMIT_BYTES)
    if text.count("\n") > LIMIT_LINES:
        raise InputError(f"{path}: the file is over the limit of {LIMIT_LINES:,} lines")
    if max(map(text.count, _SEPARATORS)) > LIMIT_CELLS:
        raise InputError(f"{path}: the file is over the limit of {LIMIT_CELLS:,} cells")
    separator, header = _find_header(text, path)
    body = [row for row in _rows(text, separator, path, after_line=header[0]) if not row[1][0].startswith("#")]
    return _Sheet(path, separator, header, body, set(buses)).profile()


def _rows(text: str, separator: str, path: Path, after_line: int) -> Iterator[Row]:
    """The rows that are not empty."""
    reader = csv.reader(islice(io.StringIO(text), after_line, None), delimiter=separator, skipinitialspace=True)
    swallowed_row = re.compile(rf"\n[^\n]*[{separator}] *[-+.\d]")
    line = after_line + 1
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                if any("\n" in cell and swallowed_row.search(cell) for cell in cells):
                    raise csv.Error("it runs on into the rows below")
                yield line, cells
            line = after_line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: a quote is not closed or a cell is too long: {error}") from None


def _find_header(text: str, path: Path) -> tuple[str, Row]:
    """The first line that, split at some separator, has a time heading and another."""
    for number, line in enumerate(islice(io.StringIO(text), _HEADER_SEARCH_ROWS), 1):
        for separator in _SEPARATORS:
            try:
                cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
            except csv.Error:
                continue
            if sum(map(bool, cells)) > 1 and any(_TIME_HEADING.fullmatch(_words(cell)) for cell in cells):
                return separator, (number, cells)
    raise InputError(
        f"{path}: no header in the first {_HEADER_SEARCH_ROWS} lines: name a time column (time, seconds, minutes or "
        "hours) and either a factor column or one column for each bus, as in 'time,factor'"
    )


def _words(heading: str) -> str:
    """`Time [s]`, `time (s)` and `time_s` are all `time s`."""
    return " ".join(re.findall(r"[^\s_()\[\]#]+", heading[:_LONGEST_CELL].lower()))


def number_readings(cell: str) -> dict[str, float]:
    """What a cell means with each decimal mark that it can be read with."""
    digits = cell.removesuffix("%").rstrip().replace("\N{MINUS SIGN}", "-")
    return {
        mark: float(_WITHOUT_GROUPING[mark].sub("", digits).replace(mark, "."))
        for mark, pattern in _NUMBER_WITH_MARK.items()
        if len(digits) <= _LONGEST_CELL and pattern.fullmatch(digits)
    }


class _Sheet:
    def __init__(self, path: Path, separator: str, header: Row, body: list[Row], buses: set[str]) -> None:
        self._path = path
        self._separator = separator
        self._header_line, self._headings = header
        self._body = body
        self._time, self._time_unit_s = next(
            (index, _SECONDS_IN.get(match[1]))
            for index, heading in enumerate(self._headings)
            if (match := _TIME_HEADING.fullmatch(_words(heading)))
        )
        self._columns = self._load_columns(buses)
        self._has_clock_times = any(":" in cells[self._time] for _, cells in body if len(cells) > self._time)

    def profile(self) -> list[ProfileRow]:
        if not self._body:
            raise InputError(f"{self._path}: there are no rows below the header on line {self._header_line}")
        rows: list[ProfileRow] = []
        for row in self._body:
            self._check_for_stray_cells(row)
            at_s = self._seconds(row)
            if rows and at_s <= rows[-1].at_s:
                raise self._error(row[0], self._time, f"times must rise, but {at_s:g} s follows {rows[-1].at_s:g} s")
            if self._columns[0].bus is None:
                rows.append(ProfileRow(at_s, self._factor(row, self._columns[0]), {}))
            else:
                rows.append(ProfileRow(at_s, None, {c.bus: self._mw(row, c) for c in self._columns if c.bus}))
        return rows

    def _error(self, line: int, index: int, cause: str) -> InputError:
        heading = f" ({self._headings[index][:40]!r})" if index < len(self._headings) and self._headings[index] else ""
        return InputError(f"{self._path}, line {line}, column {index + 1}{heading}: {cause}")

    def _load_columns(self, buses: set[str]) -> list[_Column]:
        columns: dict[str | None, _Column] = {}
        for index, heading in enumerate(self._headings):
            if (
                not heading
                or index == self._time
                or (heading not in buses and _NOTE_HEADING.fullmatch(_words(heading)))
            ):
                continue
            column = self._column(index, heading, buses)
            if column.bus in columns:
                raise self._error(self._header_line, index, f"it repeats column {columns[column.bus].index + 1}")
            columns[column.bus] = column
            if None in columns and len(columns) > 1:
                raise self._error(self._header_line, index, "give either a factor or MW for each bus, not both")
        if not columns:
            raise InputError(f"{self._path}, line {self._header_line}: there is no factor column and no bus column")
        return list(columns.values())

    def _column(self, index: int, heading: str, buses: set[str]) -> _Column:
        if heading in buses:
            return _Column(index, heading, 1)
        if factor := _FACTOR_HEADING.fullmatch(_words(heading)):
            return _Column(index, None, 100 if factor[1] or factor[2] else 1)
        if len(heading) <= _LONGEST_CELL and (named := _BUS_HEADING.fullmatch(" ".join(heading.split()))):
            # The id itself may begin with "bus".
            for bus in (named.string[: named.end(1)], named[1]):
                if bus in buses:
                    return _Column(index, bus, _MW_IN[(named[2] or "mw").lower()])
        # A spreadsheet formats a bus number like the numbers below it, as in 2.00.
        numbered = {f"{number:.15g}" for number in number_readings(heading).values()}
        if len(numbered) == 1 and numbered <= buses and not heading.endswith("%"):
            return _Column(index, numbered.pop(), 1)
        raise self._error(self._header_line, index, "this heading is neither 'factor' nor a bus of the grid")

    def _check_for_stray_cells(self, row: Row) -> None:
        """Unnamed columns before the time are row labels; after it they betray a number split in two."""
        line, cells = row
        for index in range(self._time + 1, len(cells)):
            if cells[index] and (index >= len(self._headings) or not self._headings[index]):
                hint = "; with commas between cells, a decimal comma needs quotes" if self._separator == "," else ""
                raise self._error(line, index, f"{cells[index][:40]!r} has no heading{hint}")

    def _cell(self, row: Row, index: int) -> str:
        line, cells = row
        if index >= len(cells) or not cells[index]:
            raise self._error(line, index, "the cell is empty")
        return cells[index]

    def _seconds(self, row: Row) -> float:
        cell = self._cell(row, self._time)
        if len(cell) <= _LONGEST_CELL and (clock := _CLOCK.fullmatch(cell)):
            seconds = self._clock_seconds(row[0], clock)
        elif not number_readings(cell) or cell.endswith("%"):
            raise self._error(row[0], self._time, f"{cell[:40]!r} is not a time: write a number, h:mm or h:mm:ss")
        else:
            seconds = self._number(row, self._time) * (self._time_unit_s or 1)
            if seconds and self._has_clock_times and self._time_unit_s is None:
                raise self._error(row[0], self._time, f"{cell!r} has no unit, while other rows have h:mm times")
        if not 0 <= seconds <= LARGEST_NUMBER:
            raise self._error(row[0], self._time, f"{cell!r} is not between 0 and {LARGEST_NUMBER:g} s")
        return seconds

    def _clock_seconds(self, line: int, clock: re.Match[str]) -> float:
        hours, minutes, seconds, half_day = int(clock[1]), int(clock[2]), clock[3], clock[4]
        if seconds is None and self._time_unit_s == 60:
            raise self._error(line, self._time, f"{clock[0]!r} may be h:mm or m:ss; write h:mm:ss")
        if half_day:
            if not 1 <= hours <= 12:
                raise self._error(line, self._time, f"{clock[0]!r} is not a time of day")
            hours = hours % 12 + (12 if half_day.lower() == "pm" else 0)
        return 3600 * hours + 60 * minutes + float((seconds or "0").replace(",", "."))

    def _factor(self, row: Row, column: _Column) -> float:
        cell = self._cell(row, column.index)
        # No factor is in the thousands, so a lone mark in it is a decimal mark.
        factor = self._number(row, column.index, is_small=True) / (100 if cell.endswith("%") else column.scale)
        if not 0 <= factor <= LARGEST_FACTOR:
            cause = f"a factor lies between 0 and {LARGEST_FACTOR} (got {cell!r}); mark percentages with %"
            raise self._error(row[0], column.index, cause)
        return factor

    def _mw(self, row: Row, column: _Column) -> float:
        if self._cell(row, column.index).endswith("%"):
            raise self._error(row[0], column.index, "a bus takes MW; a percentage belongs in a factor column")
        return self._number(row, column.index) * column.scale

    def _number(self, row: Row, index: int, *, is_small: bool = False) -> float:
        cell = self._cell(row, index)
        if _PLAIN_NUMBER.fullmatch(cell):
            return float(cell.replace(",", "."))
        readings = number_readings(cell)
        if not readings:
            raise self._error(row[0], index, f"{cell[:40]!r} is not a number")
        value = min(readings.values(), key=abs)
        if len(set(readings.values())) > 1 and not is_small:
            if self._decimal_mark is None:
                large = max(readings.values(), key=abs)
                cause = f"{cell!r} may be {value:g} or {large:g}; drop the thousands separator or add a fourth decimal"
                raise self._error(row[0], index, cause)
            value = readings[self._decimal_mark]
        if abs(value) > LARGEST_NUMBER:
            raise self._error(row[0], index, f"{cell!r} is beyond {LARGEST_NUMBER:g}")
        return value

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the file's unambiguous numbers agree on, which settles the likes of 1,234."""
        indexes = [self._time, *(column.index for column in self._columns)]
        numbers = {cells[index] for _, cells in self._body for index in indexes if index < len(cells)}
        marks = {mark for readings in map(number_readings, numbers) if len(readings) == 1 for mark in readings}
        if not marks and self._separator == "," and not any("," in number for number in numbers):
            return "."
        return marks.pop() if len(marks) == 1 else None
