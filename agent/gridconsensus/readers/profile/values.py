"""The numbers of one column, in MW or whichever unit its quantity has."""

import math

import numpy as np

from gridconsensus.grid.fields import LARGEST_NUMBER
from gridconsensus.readers.notices import warn
from gridconsensus.readers.numbers import Numbers
from gridconsensus.readers.profile.choice import Term
from gridconsensus.readers.profile.options import ProfileKeys
from gridconsensus.readers.profile.quantities import FACTOR, MW_IN, PER_KWH, SHARE_IN, is_missing
from gridconsensus.readers.profile.rows import GAPS_HINT, Schedule
from gridconsensus.readers.profile.stamps import HOUR_S
from gridconsensus.readers.profile.times import Floats


def values_of(term: Term, plan: Schedule, numbers: Numbers, keys: ProfileKeys) -> Floats:
    """One for each of the schedule's starts."""
    column = term.column.only(plan.rows.tolist())
    is_share = term.target == FACTOR or term.unit in SHARE_IN
    unit_scale = SHARE_IN.get(term.unit or "") or MW_IN.get((term.unit or "").removesuffix("h"), 1.0)
    if term.target.is_price:
        unit_scale = 1.0
    _check_unit(term)

    def read(cell: str) -> float:
        if is_missing(cell):
            if keys.gaps == "refuse":
                raise ValueError(f"{f'{cell!r} is not a number' if cell else 'the cell is empty'}; {GAPS_HINT}")
            return math.nan
        try:
            # No share is in the thousands, so a lone mark in it is a decimal mark.
            value = numbers.read(cell, is_small=is_share)
        except ValueError as error:
            raise ValueError(f"{error}{', or give decimal in [profile]' * (' may be ' in str(error))}") from None
        if abs(value) > LARGEST_NUMBER:
            raise ValueError(f"{cell!r} is beyond {LARGEST_NUMBER:g}")
        if not cell.endswith("%"):
            return value / 100 if term.unit == "%" else value * unit_scale
        if not is_share and term.scale is None:
            raise ValueError(f"a {term.target.kind} takes MW; a percentage belongs in a factor column")
        return value / 100

    read_cells = {}
    for cell in dict.fromkeys(column.cells):
        try:
            read_cells[cell] = read(cell)
        except ValueError as error:
            raise column.error(column.cells.index(cell), str(error)) from None
    values = np.array([read_cells[cell] for cell in column.cells]) * (1.0 if term.scale is None else term.scale)
    if term.unit and term.unit.endswith("wh") and not term.target.is_price:
        if not plan.lengths_s.all():
            raise column.error(None, "one row of energy gives no power; give its length as step_s in [profile]")
        values *= HOUR_S / plan.lengths_s
    is_known = ~np.isnan(values)
    if not is_known.any():
        raise column.error(None, "it has no values in the rows that are kept")
    if count := len(plan.starts_s) - is_known.sum():
        warn(column.path, f"filled {count:,} of {len(plan.starts_s):,} values of {column.heading[:60]!r}")
    return _filled(plan.starts_s, plan.given_s[is_known], values[is_known], keys.gaps)


def _check_unit(term: Term) -> None:
    if term.scale is not None:
        return
    how = f'give columns in [profile], with {{ column = "{term.column.heading[:60]}", scale = ... }}'
    if term.target.is_price and term.unit == PER_KWH:
        raise term.column.error(None, f"prices are per MWh, not per kWh; {how}")
    if term.target != FACTOR and term.unit in SHARE_IN:
        raise term.column.error(None, f"it holds shares, but of how many MW? To say so, {how}")


def _filled(wanted_s: Floats, known_s: Floats, values: Floats, gaps: str) -> Floats:
    if gaps == "interpolate":
        return np.array(np.interp(wanted_s, known_s, values))
    return values[np.maximum(np.searchsorted(known_s, wanted_s, side="right") - 1, 0)]
