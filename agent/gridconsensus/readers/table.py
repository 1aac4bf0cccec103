"""A table of text cells, from CSV as spreadsheets save it or from an Excel workbook."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Self

from gridconsensus.errors import InputError
from gridconsensus.readers.notices import warn_of
from gridconsensus.readers.numbers import LONGEST_CELL, number_readings
from gridconsensus.readers.text import read_text
from gridconsensus.readers.workbook import WORKBOOK_SUFFIXES, Row, read_sheets

LIMIT_BYTES = 32_000_000
LIMIT_LINES = 200_000
LIMIT_CELLS = 2_000_000
HEADER_SEARCH_ROWS = 100

_SEPARATORS = ";\t,|"
_SUMMARY = re.compile(r"(?:grand )?totals?|sum(?:me)?|average|mean|avg|max(?:imum)?|min(?:imum)?|source.*|notes?")
_MOST_LINES_OF_A_HEADER = 6

HeaderFinder = Callable[[list[Row]], tuple[int, Row] | None]
"""Given a table's first rows: how surely it has a header, and which row that is."""


@dataclass(frozen=True)
class Column:
    path: Path
    header_line: int
    index: int
    heading: str
    cells: Sequence[str]
    lines: Sequence[int]
    unit: str = ""
    """As given apart from the heading, such as in a row below it."""

    def error(self, row: int | None, cause: str) -> InputError:
        """About one of its cells, or with None its heading."""
        line = max(self.header_line, 1) if row is None else self.lines[row]
        heading = f" ({self.heading[:40]!r})" if self.heading else ""
        return InputError(f"{self.path}, line {line}, column {self.index + 1}{heading}: {cause}")

    def only(self, rows: Sequence[int]) -> Self:
        return replace(self, cells=[self.cells[row] for row in rows], lines=[self.lines[row] for row in rows])


class Table(NamedTuple):
    path: Path
    separator: str
    """A workbook counts as comma-separated, since its numbers have decimal points."""
    header: Row
    body: list[Row]
    """Without empty rows, those that start with `#`, and any summary at the end."""

    def columns(self) -> list[Column]:
        (header_line, headings), lines = self.header, [line for line, _ in self.body]
        if not self.body:
            raise InputError(f"{self.path}: there are no rows below the header on line {header_line}")
        width = max(len(cells) for _, cells in (self.header, *self.body))
        if width * len(lines) > LIMIT_CELLS + LIMIT_LINES:
            raise InputError(f"{self.path}: the table is over the limit of {LIMIT_CELLS:,} cells")
        rows = (cells + [""] * (width - len(cells)) for cells in (headings, *(cells for _, cells in self.body)))
        return [
            Column(self.path, header_line, index, " ".join(cells[0].split()), cells[1:], lines)
            for index, cells in enumerate(zip(*rows, strict=True))
            if any(cells)
        ]

    def check_for_stray_cells(self, columns: Sequence[Column], after: int) -> None:
        """Unnamed columns at the left are row labels; further on they betray a number split in two."""
        for column in columns if self.path.suffix.lower() not in WORKBOOK_SUFFIXES else ():
            if column.index > after and not column.heading and any(column.cells):
                row, cell = next((row, cell) for row, cell in enumerate(column.cells) if cell)
                hint = "; with commas between cells, a decimal comma needs quotes" if self.separator == "," else ""
                raise column.error(row, f"{cell[:40]!r} has no heading{hint}")


class _Reading(NamedTuple):
    """One way to read a file: with some separator, or one of its sheets."""

    name: str
    separator: str
    head: list[Row]
    rows_after: Callable[[int], Iterator[Row]]


def words(heading: str) -> str:
    """`Time [s]`, `time (s)` and `time_s` are all `time s`."""
    plain = unicodedata.normalize("NFKC", heading[: 2 * LONGEST_CELL]).lower()
    return " ".join(re.findall(r"[^\s_()\[\]#:]+(?::[ms]+)*", plain))


def read_table(
    path: Path, find_header: HeaderFinder, sheet: str | None = None, encoding: str | None = None
) -> Table | None:
    """None if it has no header."""
    is_workbook = path.suffix.lower() in WORKBOOK_SUFFIXES
    if sheet is not None and not is_workbook:
        raise InputError(f"{path}: only an .xlsx file has sheets")
    readings = _sheets(path, sheet) if is_workbook else _separations(path, encoding)
    found = [(*verdict, reading) for reading in readings if (verdict := find_header(reading.head))]
    if not found:
        return None
    sureness, header, chosen = max(found, key=lambda candidate: candidate[0])
    if is_workbook:
        others = [repr(reading.name) for sure, _, reading in found if sure == sureness and reading is not chosen]
        warn_of(path, f"read the sheet {chosen.name!r}; the key sheet chooses another", others)
    body = [row for row in chosen.rows_after(header[0]) if not _is_comment(row[1])]
    while body and _is_summary(body[-1][1]):
        body.pop()
    return Table(path, chosen.separator, header, body)


def _is_summary(cells: list[str]) -> bool:
    """Such as a total or a line of credit. A series named Total has a time beside it."""
    filled = list(filter(None, cells))
    if _SUMMARY.fullmatch(words(filled[0])):
        return all(number_readings(cell) or not re.search(r"\d", cell) for cell in filled[1:])
    return not any(map(str.isalnum, "".join(filled))) and len(cells) == 1


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and cells[0] not in ("#N/A", "#NV", "#REF!", "#VALUE!", "#DIV/0!")


def _sheets(path: Path, sheet: str | None) -> list[_Reading]:
    def rows_after(rows: list[Row], line: int) -> Iterator[Row]:
        return (row for row in rows if row[0] > line)

    sheets = read_sheets(path, sheet, LIMIT_BYTES, LIMIT_LINES, LIMIT_CELLS)
    return [_Reading(name, ",", rows[:HEADER_SEARCH_ROWS], partial(rows_after, rows)) for name, rows in sheets.items()]


def _separations(path: Path, encoding: str | None) -> list[_Reading]:
    text = read_text(path, LIMIT_BYTES, encoding)
    if text.count("\n") > LIMIT_LINES:
        raise InputError(f"{path}: the file is over the limit of {LIMIT_LINES:,} lines")
    if max(map(text.count, _SEPARATORS)) > LIMIT_CELLS:
        raise InputError(f"{path}: the file is over the limit of {LIMIT_CELLS:,} cells")
    lines = list(islice(io.StringIO(text), HEADER_SEARCH_ROWS))
    return [
        _Reading(separator, separator, list(_head(lines, separator)), partial(_rows, text, separator, path))
        for separator in _SEPARATORS
    ]


def _head(lines: list[str], separator: str) -> Iterator[Row]:
    """Each row with its last line. A quote in a title swallows nothing, unless it is closed soon."""
    start = 0
    while start < len(lines):
        spans = ("".join(lines[start : start + count]) for count in range(1, _MOST_LINES_OF_A_HEADER))
        text = next((span for span in spans if span.count('"') % 2 == 0), lines[start])
        try:
            reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error:
            cells = []
        start += max(reader.line_num, 1)
        if any(cells):
            yield start, cells


def _rows(text: str, separator: str, path: Path, after_line: int) -> Iterator[Row]:
    """The rows that are not empty."""
    reader = csv.reader(islice(io.StringIO(text), after_line, None), delimiter=separator, skipinitialspace=True)
    swallowed_row = re.compile(rf"\n[^\n]*[{separator}] *[-+.\d]")
    line = after_line + 1
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                if "\n" in "".join(cells) and any(swallowed_row.search(cell) for cell in cells):
                    raise csv.Error("it runs on into the rows below")
                yield line, cells
            line = after_line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: a quote is not closed or a cell is too long: {error}") from None
