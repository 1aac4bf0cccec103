"""The entries of `columns` that refusals suggest. Each can be pasted as it stands."""

import json
import math
import statistics
from collections.abc import Sequence

from gridconsensus.readers.numbers import number_readings
from gridconsensus.readers.profile.quantities import MW_IN, PER_KWH, Known, is_generation, is_price, unit_in
from gridconsensus.readers.table import Column, words

_LONGEST_HEADING = 80


def entry(name: str, column: Column, among: Sequence[Column] = (), scale: float | None = None) -> str:
    """Such as `total = "Demand"`. Where the heading would not pick this column alone, it gives the position."""
    is_unique = all(other.heading != column.heading for other in among if other is not column)
    is_named = is_unique and 0 < len(column.heading) <= _LONGEST_HEADING
    source = json.dumps(column.heading, ensure_ascii=False) if is_named else str(column.index + 1)
    if scale or not is_named:
        source = f"{{ column = {source}{f', scale = {scale:g}' if scale else ''} }}"
    return f"{name if name.isalpha() else json.dumps(name, ensure_ascii=False)} = {source}"


def price_scale(column: Column) -> float | None:
    """That makes it a price per MWh."""
    if PER_KWH not in (unit_in(column.heading), unit_in(column.unit)):
        return None
    parts = set(words(f"{column.heading} {column.unit}").replace("/", " ").split())
    return 10 if parts & {"c", "ct", "cent", "cents", "p", "pence", "øre", "öre", "rp", "¢"} else 1000


def likely_entry(columns: Sequence[Column], known: Known) -> str:
    """For the first that may be a load, or else for what the first looks like."""
    others = [column for column in columns if is_price(column.heading) or is_generation(column.heading)]
    loads = [column for column in columns if column not in others]
    if not loads and is_price(others[0].heading):
        return entry(f"unit {known.tie} c1", others[0], columns, price_scale(others[0]))
    column = fullest([each for each in loads or others if each.heading == (loads or others)[0].heading])
    unit = "" if unit_in(column.heading) or unit_in(column.unit) else _likely_unit(column, known)
    if loads:
        return entry(f"total ({unit})" if unit not in ("", "MW") else "total", column, columns)
    return entry(f"unit {known.renewable} p_max_{(unit or 'MW').lower()}", column, columns)


def fullest(columns: Sequence[Column]) -> Column:
    return max(columns, key=lambda column: sum(bool(number_readings(cell)) for cell in column.cells[:100]))


def _likely_unit(column: Column, known: Known) -> str:
    """The one in which its figures are nearest to the grid's load."""
    sizes = [abs(value) for cell in column.cells[:100] for value in number_readings(cell).values() if value]
    if not (sizes and known.size_mw):
        return "MW"
    ratio = statistics.median(sizes) / abs(known.size_mw)
    return min(("MW", "kW", "W"), key=lambda unit: abs(math.log(ratio * MW_IN[unit.lower()])))
