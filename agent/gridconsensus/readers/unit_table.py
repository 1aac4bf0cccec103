"""A table of units, such as the costs that a case lacks: one row for each unit, and a column for each key."""

import re
from itertools import zip_longest
from pathlib import Path
from typing import Any

from gridconsensus.errors import InputError
from gridconsensus.readers.notices import warn_of
from gridconsensus.readers.numbers import Numbers, number_readings
from gridconsensus.readers.table import HEADER_SEARCH_ROWS, Column, Table, read_table, words
from gridconsensus.readers.workbook import Row

_HEADINGS = {
    "id": r"id|(?:unit|gen|generator)(?: ?id)?",
    "bus": r"bus(?: ?id)?",
    "p_min_{}w": r"(?:p ?min|min p)(?: ([mk])w)?",
    "p_max_{}w": r"(?:p ?max|max p)(?: ([mk])w)?",
    "p_{}w": r"p(?: ([mk])w)?",
    "q_{}var": r"q(?: ([mk])var)?",
    "q_min_{}var": r"(?:q ?min|min q)(?: ([mk])var)?",
    "q_max_{}var": r"(?:q ?max|max q)(?: ([mk])var)?",
    "ramp_{}w_per_s": r"ramp ([mk])w(?: per |/)s",
    "c2": r"c2(?: \S*/mw\S*)?",
    "c1": r"(?:c1|price|marginal cost)(?: \S*(?:/| per )mwh?)?",
    "c0": r"c0(?: \S*/h)?",
    "sell_price": r"sell price(?: \S*/mwh)?",
    "v_pu": r"v pu",
    "in_service": r"in service|status",
}
"""By key; where it has a gap, the heading may say kW in place of MW."""
_UNIT = re.compile(r"\b[km]?(?:wh?|var)\b|/|\bunits?\b|^-$|^[\[(]", re.IGNORECASE)
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def read_unit_table(path: Path) -> list[tuple[int, dict[str, Any]]]:
    """Each row's line and keys. An empty cell gives no key; without ids, rows are numbered from 1."""
    table = read_table(path, _find_header)
    if table is None:
        raise InputError(
            f"{path}: no header in the first {HEADER_SEARCH_ROWS} lines: name the columns after a unit's keys, "
            "as in 'id,c2,c1,c0'"
        )
    table = _with_units_in_headings(table)
    columns = table.columns()
    table.check_for_stray_cells(columns, after=min(column.index for column in columns if column.heading))
    keyed: dict[str, Column] = {}
    for column in columns:
        if (key := _key_of(column.heading)) and keyed.setdefault(key, column) is not column:
            raise column.error(None, f"it repeats column {keyed[key].index + 1}")
    unknown = [repr(column.heading[:40]) for column in columns if column.heading and not _key_of(column.heading)]
    warn_of(path, "left out columns that are no key of a unit", unknown)
    numbers = Numbers((cell for column in keyed.values() for cell in column.cells), table.separator)
    units: dict[str, tuple[int, dict[str, Any]]] = {}
    for row, (line, _) in enumerate(table.body):
        unit = {key: _value(key, column, row, numbers) for key, column in keyed.items() if column.cells[row]}
        if "id" in keyed and "id" not in unit:
            raise keyed["id"].error(row, "the cell is empty")
        if (unit_id := str(unit.setdefault("id", str(row + 1)))) in units:
            raise keyed["id"].error(row, f"unit {unit_id} is on line {units[unit_id][0]} too")
        units[unit_id] = line, unit
    return list(units.values())


def _with_units_in_headings(table: Table) -> Table:
    """A row of units may stand below the header."""
    units_row = table.body[0][1] if table.body else []
    if any(_UNIT.search(cell) for cell in units_row) and not any(map(number_readings, units_row)):
        line, headings = table.header
        with_units = [f"{heading} {unit}".strip() for heading, unit in zip_longest(headings, units_row, fillvalue="")]
        merged = [
            new if _key_of(new) or re.search(r"\bk[wv]", new.lower()) else old
            for old, new in zip(headings, with_units, strict=False)
        ]
        table = table._replace(header=(line, merged), body=table.body[1:])
    return table


def _key_of(heading: str) -> str | None:
    for key, pattern in _HEADINGS.items():
        if found := re.fullmatch(pattern, words(heading)):
            return key.format(next(filter(None, found.groups()), "m"))
    return None


def _find_header(head: list[Row]) -> tuple[int, Row] | None:
    known = [(sum(_key_of(cell) is not None for cell in row[1]), row) for row in head]
    return max((candidate for candidate in known if candidate[0]), key=lambda candidate: candidate[0], default=None)


def _value(key: str, column: Column, row: int, numbers: Numbers) -> object:
    cell = column.cells[row]
    if key in ("id", "bus"):
        return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)  # a spreadsheet formats ids like any other number
    truth = _TRUTHS.get(f"{readings.popitem()[1]:g}" if (readings := number_readings(cell)) else cell.lower())
    if key == "in_service" and truth is None:
        raise column.error(row, f"give true or false, not {cell[:40]!r}")
    if key == "in_service" or (key == "v_pu" and truth is False):
        return truth
    try:
        if cell.endswith("%"):
            raise ValueError(f"{cell!r} is a percentage")
        return numbers.read(cell, is_small=key == "v_pu")
    except ValueError as error:
        raise column.error(row, str(error)) from None
