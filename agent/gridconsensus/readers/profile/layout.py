"""Where a profile's header is, and which of the rows below it are data."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

from gridconsensus.errors import InputError
from gridconsensus.readers.numbers import number_readings
from gridconsensus.readers.profile.options import ProfileKeys
from gridconsensus.readers.profile.quantities import is_a_unit, is_missing, unit_in
from gridconsensus.readers.profile.stamps import looks_dated, looks_like_a_clock
from gridconsensus.readers.profile.time_columns import SECONDS_IN, is_time_heading
from gridconsensus.readers.table import HEADER_SEARCH_ROWS, Column, Table, read_table, words
from gridconsensus.readers.workbook import Row

_BY_HEADING, _BY_CONTENT, _ONE_COLUMN = 3, 2, 1
_STARTS_WITH_A_FIGURE = re.compile(r"[-+.,]?\d")


def read_columns(path: Path, keys: ProfileKeys) -> tuple[Table, list[Column]]:
    table = read_table(path, partial(_find_header, is_told=bool(keys.columns)), keys.sheet, keys.encoding)
    if table is None:
        raise InputError(
            f"{path}: no header in the first {HEADER_SEARCH_ROWS} lines: name a time column and the load, "
            "as in 'time,factor' or 'date,demand (MW)'"
        )
    body = [row for row in table.body if row[1] != table.header[1]]  # files that were joined repeat it
    body, legend = _without_legend(body)
    while body and not _has_figures(body[-1][1]) and not all(map(is_missing, body[-1][1])):
        body.pop()
    first = next((place for place, (_, cells) in enumerate(body) if _has_figures(cells)), 0)
    table = table._replace(body=body[first:])
    columns = table.columns()
    for _, cells in body[:first]:
        # Beside a unit that is known, one that is not must not pass for none.
        is_of_units = any(_is_unit(cell) or is_a_unit(cell) for cell in cells)
        units = {n: cell for n, cell in enumerate(cells) if _is_unit(cell) or (is_of_units and _is_one_word(cell))}
        columns = [replace(column, unit=units.get(column.index, column.unit)) for column in columns]
    if keys.scale == 1 and not any(taken.scale for taken in keys.columns.values()):  # else the scale is the unit
        meanings = dict(cells[0].split(":", 1) for _, cells in legend if ":" in cells[0])
        units_of = {name: unit_in(" ".join(re.findall(r"\(\w+\)$", meaning))) for name, meaning in meanings.items()}
        columns = [replace(column, unit=column.unit or units_of.get(column.heading) or "") for column in columns]
    return table, columns


def _without_legend(body: list[Row]) -> tuple[list[Row], list[Row]]:
    """A legend follows an empty line, opens with words, and has no row that opens with a figure or holds a time."""
    start = len(body)
    for place in range(len(body) - 1, 0, -1):
        line, cells = body[place]
        if _has_figures(cells[:1]) or _is_timed(cells):
            break
        if line > body[place - 1][0] + 1 and not _has_figures(cells):
            start = place
    return body[:start], body[start:]


def _is_one_word(cell: str) -> bool:
    return len(cell.split()) == 1 and not is_missing(cell)


def _find_header(head: list[Row], is_told: bool) -> tuple[int, Row] | None:
    named = [row for row in head if _names_the_time(row[1])]
    if named:
        # Lines of the form "Period,January" may stand above the header, and "h,MW" below it.
        last = ([row for row in named if not _is_row_of_units(row[1])] or named[:1])[-1]
        header = next(row for row in named if row[1] == last[1])
        below = [cells for line, cells in head if line > header[0] and _has_figures(cells)]
        if not below or _is_data(below[0]):
            return _BY_HEADING, header
    timed = [place for place, (_, cells) in enumerate(head) if _is_timed(cells) and _has_numbers(cells)]
    data = timed or [place for place, (_, cells) in enumerate(head) if _has_numbers(cells) and cells[0]]
    # A first row whose value is missing is no header.
    while timed and data[0] and _are_dated_alike(head[data[0] - 1][1], head[data[0]][1]):
        data = [data[0] - 1, *data]
    above = [row for row in head[: min(data, default=0)] if not _is_row_of_units(row[1]) or row is head[0]]
    if not above:
        line, cells = head[0] if data else (0, [])
        if not ((timed and len(cells) > 1) or (is_told and cells and all(map(number_readings, cells)))):
            return None
        return _ONE_COLUMN + (len(cells) > 1), (line - 1, [f"column {n + 1}" for n in range(len(cells))])
    header = max(reversed(above), key=lambda row: sum(map(bool, row[1][1:])))
    return _BY_CONTENT if min(len(header[1]), len(head[data[0]][1])) > 1 else _ONE_COLUMN, header


def _names_the_time(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    if len(filled) < 2 or not any(map(is_time_heading, filled)) or any(map(looks_dated, filled)):
        return False
    return is_time_heading(filled[0]) or not _STARTS_WITH_A_FIGURE.match(filled[0]) or not _has_numbers(filled[1:])


def _are_dated_alike(cells: list[str], other: list[str]) -> bool:
    return len(cells) == len(other) and looks_dated(cells[0]) and looks_dated(other[0])


def _is_data(cells: list[str]) -> bool:
    return _is_timed(cells) or _has_numbers(cells)


def _is_timed(cells: list[str]) -> bool:
    return any(looks_dated(cell) or looks_like_a_clock(cell) for cell in cells)


def _has_numbers(cells: list[str]) -> bool:
    return any(map(number_readings, cells))


def _has_figures(cells: list[str]) -> bool:
    return any(map(_STARTS_WITH_A_FIGURE.match, cells)) or _is_timed(cells)


def _is_unit(cell: str) -> bool:
    return (
        words(cell) in SECONDS_IN
        or "yy" in cell.lower()
        or (len(words(cell).split()) <= 2 and unit_in(cell) is not None)
    )


def _is_row_of_units(cells: list[str]) -> bool:
    return any(map(is_a_unit, filter(None, cells)))
