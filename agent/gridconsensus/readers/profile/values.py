"""The numbers of one column, in MW or whichever unit its quantity has."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from gridconsensus.grid.fields import LARGEST_NUMBER
from gridconsensus.readers.notices import warn
from gridconsensus.readers.numbers import Numbers
from gridconsensus.readers.profile.advice import entry, price_scale
from gridconsensus.readers.profile.choice import Term
from gridconsensus.readers.profile.options import ProfileKeys
from gridconsensus.readers.profile.quantities import FACTOR, MW_IN, PER_KWH, SHARE_IN, is_missing, strange_unit_in
from gridconsensus.readers.profile.rows import GAPS_HINT, Schedule
from gridconsensus.readers.profile.stamps import HOUR_S
from gridconsensus.readers.profile.times import Floats
from gridconsensus.readers.table import words

_ROWS_OF_A_REGISTER = 6
"""Energy that only rises over this many rows may be a meter's readings. Over fewer it may well be a morning."""
_REGISTER = re.compile(r"register|cumul|reading|z[aä]hlerstand|meterstand|counter|lifetime")


def values_of(term: Term, plan: Schedule, numbers: Numbers, keys: ProfileKeys) -> Floats:
    """One for each of the schedule's starts."""
    column = term.column.only(plan.rows.tolist())
    is_share = term.target == FACTOR or term.unit in SHARE_IN
    unit_scale = SHARE_IN.get(term.unit or "") or MW_IN.get((term.unit or "").removesuffix("h"), 1.0)
    if term.target.is_price:
        unit_scale = 1.0
    _check_unit(term, keys)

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
    if term.is_energy and keys.running_totals is None:
        _check_for_a_register(term, values[~np.isnan(values)])
    if term.is_energy and not keys.running_totals:
        if not plan.lengths_s.all():
            raise column.error(None, "one row of energy gives no power; give its length as step_s in [profile]")
        values *= HOUR_S / plan.lengths_s
    is_known = ~np.isnan(values)
    if not is_known.any():
        raise column.error(None, "it has no values in the rows that are kept")
    if count := len(plan.starts_s) - is_known.sum():
        warn(column.path, f"filled {count:,} of {len(plan.starts_s):,} values of {column.heading[:60]!r}")
    if term.is_energy and keys.running_totals:
        return _rates(term, plan, values, is_known)
    return _filled(plan.starts_s, plan.given_s[is_known], values[is_known], keys.gaps)


def _check_unit(term: Term, keys: ProfileKeys) -> None:
    if term.scale is not None:
        return
    column = term.column
    if term.target.is_price and term.unit == PER_KWH:
        how = f"columns = {{ {entry(term.name, column, scale=price_scale(column) or 1000)} }}"
        raise column.error(None, f"prices are per MWh, not per kWh; give their scale in [profile], as in {how}")
    how = f"as in columns = {{ {entry(term.name, column, scale=1)} }}"
    if term.target != FACTOR and term.unit in SHARE_IN:
        raise column.error(None, f"it holds shares, but of how many MW? Give that as its scale in [profile], {how}")
    is_scaled = term.target.kind != "unit" and (keys.peak_mw or "scale" in keys.model_fields_set)
    is_power = not (term.target == FACTOR or term.target.is_price)
    if is_power and term.unit == PER_KWH:
        raise column.error(None, "it holds prices, which set a unit's c1 or sell_price, not a power")
    strange = strange_unit_in("" if term.is_headed_so else column.heading, column.unit)
    if is_power and strange and not (term.unit or is_scaled):
        cause = f"the unit {strange[:40]!r} is not understood"
        raise column.error(None, f"{cause}; give the MW in one of it as its scale in [profile], {how}")


def _check_for_a_register(term: Term, energies: Floats) -> None:
    steps = np.diff(energies)
    least_rows = 2 if _REGISTER.search(words(term.column.heading)) else _ROWS_OF_A_REGISTER
    if len(energies) >= least_rows and (steps >= 0).all() and np.count_nonzero(steps) >= min(least_rows - 1, 3):
        raise term.column.error(
            None,
            "its energy only rises, as a meter's readings do; if it is those, say so in [profile], as in "
            "running_totals = true, and if each row is the energy of its own interval, set that to false",
        )


def _rates(term: Term, plan: Schedule, readings_mwh: Floats, is_known: NDArray[np.bool_]) -> Floats:
    """The mean power from each of a meter's readings to the next. The last has none, and its row is dropped later."""
    if is_known.sum() < 2:
        raise term.column.error(None, "running_totals: one reading gives no power")
    for place in np.flatnonzero(np.diff(np.abs(readings_mwh[is_known])) < 0)[:1]:
        cause = "the reading falls, as when a meter is reset; keep the rows on one side with start or end in [profile]"
        raise term.column.error(plan.rows[is_known][place + 1], cause)
    rates_mw = HOUR_S * np.diff(readings_mwh[is_known]) / np.diff(plan.given_s[is_known])
    return _filled(plan.starts_s, plan.given_s[is_known][:-1], rates_mw, "hold")


def _filled(wanted_s: Floats, known_s: Floats, values: Floats, gaps: str) -> Floats:
    if gaps == "interpolate":
        return np.array(np.interp(wanted_s, known_s, values))
    return values[np.maximum(np.searchsorted(known_s, wanted_s, side="right") - 1, 0)]
