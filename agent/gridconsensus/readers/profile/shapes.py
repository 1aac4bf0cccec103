"""Turns the other shapes in which profiles are published into one row for each time and one column for each series."""

import json
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from gridconsensus.errors import InputError
from gridconsensus.readers.notices import some_of, warn_of
from gridconsensus.readers.numbers import number_readings
from gridconsensus.readers.profile.options import ProfileKeys
from gridconsensus.readers.profile.quantities import (
    Known,
    is_a_unit,
    is_missing,
    is_reactive,
    likeness_to_total,
    strange_unit_in,
    target_of,
    unit_in,
)
from gridconsensus.readers.profile.stamps import looks_dated, looks_like_a_clock
from gridconsensus.readers.profile.time_columns import TimeColumns, column_named, is_label
from gridconsensus.readers.table import LIMIT_CELLS, Column, words

_OF_BUSES = re.compile(r"(?:bus|node)(?: ?(?:id|name|number|no\.?|i))?")
_OF_UNITS = re.compile(r"(?:unit|generator|gen)(?: ?id)?")
_OF_SERIES = re.compile(r"(?:.* )?(?:id|zone|area|region|name|series|variable|meter)")
_OF_MEASURE = re.compile(r"(?:value[ -])?units?|uom|units? of measure(?:ment)?|einheit")
_NUMBERED_PERIOD = re.compile(r"(?:h|he|hr|hour|p|period)? ?(\d{1,3})")
_PERIODS_IN_A_DAY = (24, 25, 48, 50, 96, 100)


def holds_numbers(column: Column) -> bool:
    return any(map(number_readings, dict.fromkeys(column.cells)))


def chosen_rows(columns: list[Column], keys: ProfileKeys) -> list[Column]:
    for heading, texts in keys.where.items():
        column = column_named(columns, heading, "where")
        rows = [row for row, cell in enumerate(column.cells) if cell in texts]
        if not rows:
            raise column.error(
                None, f"where: no row has {texts[0]!r}; there are {some_of(list(dict.fromkeys(column.cells)), 12)}"
            )
        columns = [column.only(rows) for column in columns]
    return columns


def with_unit_column_applied(columns: list[Column]) -> list[Column]:
    """A column `unit` that says MW or kW in every row. Of several, each speaks of the columns that lead up to it."""
    said: dict[int, str] = {}
    for column in columns:
        if _OF_MEASURE.fullmatch(heading := words(column.heading)):
            units = {cell.lower(): cell for cell in column.cells if not is_missing(cell)}.values()
            # Under "unit" may also stand the ids of units.
            if not units or (heading == "unit" and not all(unit_in(u) or is_a_unit(u) for u in units)):
                continue
            if len(units) > 1:
                how = f"where = {{ {json.dumps(column.heading)} = {json.dumps(min(units))} }}"
                raise column.error(None, f"it mixes {some_of(sorted(units))}; keep one in [profile], as in {how}")
            (said[column.index],) = units
    if not said:
        return columns
    return [
        replace(column, unit=column.unit or said[next((index for index in said if index > column.index), max(said))])
        for column in columns
        if column.index not in said
    ]


def without_reactive_power(columns: list[Column], keys: ProfileKeys, buses: Collection[str]) -> list[Column]:
    if keys.columns or keys.values or not columns:
        return columns
    reactive = {
        c.index: repr(c.heading[:40])
        for c in columns
        if c.heading not in buses and is_reactive(f"{c.heading} {c.unit}")
    }
    warn_of(columns[0].path, "loads keep their power factors, so left out", list(reactive.values()))
    return [column for column in columns if column.index not in reactive]


def from_day_rows(time: TimeColumns, others: list[Column], buses: Collection[str]) -> tuple[TimeColumns, list[Column]]:
    """One row for each day, and a column for each hour or period of it."""
    if not time.is_dated or time.clock or time.hour or time.period:
        return time, others
    clocks = [column for column in others if looks_like_a_clock(column.heading)]
    numbered = [column for column in others if _NUMBERED_PERIOD.fullmatch(words(column.heading))]
    periods = clocks or numbered
    if len(periods) not in _PERIODS_IN_A_DAY or all(column.heading in buses for column in periods):
        return time, others
    first, days = periods[0], range(len(periods[0].cells))
    places = [
        (day, place)
        for day in days
        for place in range(len(periods))
        if periods[place].cells[day] or place < len(periods) // 24 * 24
    ]
    rows = [day for day, _ in places]
    labels = [column.heading if clocks else re.sub(r"\D", "", column.heading) for column in periods]
    if clocks and labels[-1].startswith(("0:00", "00:00")):  # each marks the end of its period
        labels[-1] = "24:00"
    when = replace(first.only(rows), heading="period", cells=[labels[place] for _, place in places])
    load = replace(first.only(rows), heading="load", cells=[periods[place].cells[day] for day, place in places])
    texts = [column.only(rows) for column in others if column not in periods and _tells_rows_apart(column)]
    time = time.only(rows)
    return time._replace(clock=when) if clocks else time._replace(period=when), [*texts, load]


def from_long_form(
    time: TimeColumns, others: list[Column], keys: ProfileKeys, known: Known
) -> tuple[TimeColumns, list[Column]]:
    """One row for each time and series, with a column that names the series."""
    if not time.used or not others:
        return time, others
    moments = list(zip(*(column.cells for column in time.used), strict=True))
    unplaced = [column for column in others if column.heading not in known.buses]
    names = column_named(others, keys.names, "names") if keys.names else _names_column(unplaced, moments)
    if names is None:
        return time, others
    prefix = (
        "bus "
        if _OF_BUSES.fullmatch(words(names.heading))
        else "unit "
        if _OF_UNITS.fullmatch(words(names.heading))
        else ""
    )
    values = _value_columns([column for column in others if column is not names], keys, of_units=prefix == "unit ")
    # A local time comes twice in autumn, and so makes two rows.
    uses: Counter[tuple[object, str]] = Counter()
    first_rows: dict[tuple[object, int], int] = {}
    series: dict[str, dict[int, int]] = {}
    for row, (moment, name) in enumerate(zip(moments, names.cells, strict=True)):
        uses[moment, name] += 1
        series.setdefault(name, {})[first_rows.setdefault((moment, uses[moment, name]), row)] = row
    rows = list(first_rows.values())
    if len(rows) * len(series) * len(values) > LIMIT_CELLS:
        raise names.error(
            None, f"with a column for each of its names, the table is over the limit of {LIMIT_CELLS:,} cells"
        )

    def column_of(name: str, value: Column) -> Column:
        own = series[name]
        label = re.sub(r"^(\d+)[.,]0+$", r"\1", name)  # a spreadsheet formats ids like any other number
        heading = (
            f"unit {label} {value.heading}"
            if prefix == "unit "
            else label
            if target_of(label, known)
            else prefix + label
        )
        cells = [value.cells[own[row]] if row in own else "" for row in rows]
        lines = [value.lines[own.get(row, row)] for row in rows]
        return replace(
            value,
            heading=heading,
            cells=cells,
            lines=lines,
            unit=unit_in(value.heading) or value.unit or strange_unit_in(value.heading) or "",
        )

    return time.only(rows), [column_of(name, value) for name in series for value in values]


def _tells_rows_apart(column: Column) -> bool:
    heading = words(column.heading)
    return any(pattern.fullmatch(heading) for pattern in (_OF_BUSES, _OF_UNITS, _OF_SERIES)) or not holds_numbers(
        column
    )


def _names_column(columns: Sequence[Column], moments: list[tuple[str, ...]]) -> Column | None:
    for column in columns:
        if _OF_BUSES.fullmatch(words(column.heading)) or _OF_UNITS.fullmatch(words(column.heading)):
            return column
    if len(set(moments)) > 0.7 * len(moments):
        return None
    candidates = [column for column in columns if not is_label(column) and _tells_rows_apart(column)]
    candidates = [column for column in candidates if not looks_dated(column.cells[0])]
    pairs = [len(set(zip(moments, column.cells, strict=True))) for column in candidates]
    return candidates[pairs.index(max(pairs))] if max(pairs, default=0) > len(set(moments)) else None


def _value_columns(columns: list[Column], keys: ProfileKeys, of_units: bool) -> list[Column]:
    if keys.values:
        return [column_named(columns, keys.values, "values")]
    numeric = [column for column in columns if not is_label(column) and not _tells_rows_apart(column)]
    if numeric and (of_units or len(numeric) == 1):
        return numeric
    likeness = [likeness_to_total(column.heading) for column in numeric]
    if likeness.count(max(likeness, default=0)) == 1:
        return [numeric[likeness.index(max(likeness))]]
    if not columns:
        raise InputError(f"{keys.file}: it has a column of names, but none of numbers")
    headings = some_of([repr(column.heading[:40]) for column in numeric or columns])
    raise columns[0].error(
        None, f"it is in long form, but which of {headings} holds the load? Give values in [profile]"
    )
