"""From a file to the series that it sets."""

from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError

from gridconsensus.errors import explain
from gridconsensus.grid.fields import LARGEST_NUMBER
from gridconsensus.grid.model import Grid
from gridconsensus.grid.sizes import power_text
from gridconsensus.grid.units import Unit, UnitSettings
from gridconsensus.readers.notices import warn
from gridconsensus.readers.numbers import Numbers
from gridconsensus.readers.profile import shapes
from gridconsensus.readers.profile.advice import entry
from gridconsensus.readers.profile.choice import Term, choose
from gridconsensus.readers.profile.layout import read_columns
from gridconsensus.readers.profile.options import ProfileKeys
from gridconsensus.readers.profile.quantities import FACTOR, TOTAL, Known, Target, is_missing
from gridconsensus.readers.profile.rows import Schedule, schedule
from gridconsensus.readers.profile.time_columns import find_time_columns
from gridconsensus.readers.profile.times import Floats, TimeReader, row_times
from gridconsensus.readers.profile.values import values_of

LARGEST_FACTOR = 10
"""Also how many times a grid's size a total may be. A larger one is of another grid, or in another unit."""
_LARGEST_SCALING = 1000
_LARGEST_PER_UNIT = 2


class Profile(NamedTuple):
    starts_s: Floats
    series: dict[Target, Floats]
    """A value for each start."""
    dated_s: float | None
    ahead_s: float


def read_series(path: Path, keys: ProfileKeys, known: Known, grid: Grid | None = None) -> Profile:
    """Given the grid, a total comes back as the factor that shares it among the buses."""
    table, columns = read_columns(path, keys)
    columns = shapes.with_unit_column_applied(shapes.chosen_rows(columns, keys))
    time = find_time_columns(columns, keys.time, known.buses)
    used = {column.index for column in time.used}
    others = [column for column in columns if column.index not in used]
    table.check_for_stray_cells(others, after=min(used, default=0))
    others = shapes.without_reactive_power(others, keys, known.buses)
    time, others = shapes.from_long_form(*shapes.from_day_rows(time, others, known.buses), keys, known)
    lead = (time.used or others or columns)[0]
    terms = choose(others, lead, keys, known)
    if any(term.target == TOTAL for term in terms):
        time = time.with_hours_numbered()
    counted = [column for column in (time.elapsed, time.hour) if column] + [term.column for term in terms]
    numbers = Numbers((cell for column in counted for cell in column.cells), table.separator, keys.decimal)
    times = TimeReader(time, keys, numbers).times() if time.used else row_times(len(lead.cells), keys, lead)
    is_blank = np.ones(len(lead.cells), dtype=bool)
    for term in terms:
        is_blank[[row for row in np.flatnonzero(is_blank).tolist() if not is_missing(term.column.cells[row])]] = False
    plan = schedule(times, time.is_dated, is_blank, lead, keys)
    series: dict[Target, Floats] = {}
    for term in terms:
        series[term.target] = series.get(term.target, 0.0) + values_of(term, plan, numbers, keys)
    if keys.running_totals:
        if not any(term.is_energy for term in terms):
            raise terms[0].column.error(None, 'running_totals: no column is of energy; name its unit, as "total (kWh)"')
        series = {target: values[:-1] for target, values in series.items()}  # the last reading only ends a row
        plan = plan._replace(starts_s=plan.starts_s[:-1])
    _scale_loads(series, terms, plan, keys, grid)
    for term in terms:
        if not np.abs(series.get(term.target, 0.0)).max() <= LARGEST_NUMBER:
            raise term.column.error(None, f"once scaled, it is beyond {LARGEST_NUMBER:g}")
        is_plain = term.target.kind == "bus" and not (term.unit or term.scale)
        if grid and is_plain and np.abs(series[term.target]).max() > _most_plausible_mw(grid):
            warn(path, f"took {term.column.heading[:60]!r} for MW, which is far beyond the grid; name its unit if not")
    named = {target.id for target in series if target.kind == "unit"}
    for unit in grid.units if grid else ():
        if unit.id in named:
            _check_settings(unit, series, terms, plan)
    return Profile(plan.starts_s, series, plan.dated_s, plan.ahead_s)


def _check_settings(unit: Unit, series: dict[Target, Floats], terms: list[Term], plan: Schedule) -> None:
    """If any row makes no valid unit, then so does one in which a setting, or the span between two, is extreme."""
    own = {target.key: values for target, values in series.items() if target[:2] == ("unit", unit.id)}
    spans = [one - other for one, other in combinations(own.values(), 2)]
    for place in sorted({int(pick(values)) for values in (*own.values(), *spans) for pick in (np.argmin, np.argmax)}):
        try:
            unit.with_settings(UnitSettings.model_validate({key: float(values[place]) for key, values in own.items()}))
        except ValidationError as error:
            column = next(term.column for term in terms if term.target[:2] == ("unit", unit.id))
            raise column.error(plan.row_at(place), explain(error)) from None


def _scale_loads(
    series: dict[Target, Floats], terms: list[Term], plan: Schedule, keys: ProfileKeys, grid: Grid | None
) -> None:
    loads = [target for target in series if target.kind != "unit"]
    if not loads:
        return
    term = next(term for term in terms if term.target == loads[0])
    if grid and TOTAL in series and _is_per_unit(series[TOTAL], term, keys, grid):
        warn(
            term.column.path,
            f"took {term.column.heading[:60]!r} for per unit of the grid's load; if it is in MW, say so",
        )
        series[FACTOR], loads = series.pop(TOTAL), [FACTOR]
    scale = keys.scale
    if keys.peak_mw:
        peak_mw = np.sum([series[target] for target in loads], axis=0).max()
        peak_mw *= grid.demand_mw if grid and FACTOR in series else 1.0
        if peak_mw <= 0:
            raise term.column.error(None, "peak_mw: there is no load to scale")
        scale *= keys.peak_mw / peak_mw
    for target in loads:
        series[target] = series[target] * scale

    def check(values: Floats, most: float, cause: str) -> None:
        for place in np.flatnonzero((values < 0) | (values > most))[:1]:
            row = plan.row_at(int(place))
            raise term.column.error(row, cause.format(repr(term.column.cells[row][:40])))

    if FACTOR in series:
        most = _LARGEST_SCALING if keys.peak_mw else LARGEST_FACTOR
        check(series[FACTOR], most, f"a factor lies between 0 and {most} (got {{}}); mark percentages with %")
    if grid and TOTAL in series:
        if grid.demand_mw <= 0:
            own = entry(f"bus {grid.buses[-1].id}" + f" ({term.unit})" * bool(term.unit), term.column)
            how = f"give them some, or put it on one bus in [profile], as in columns = {{ {own} }}"
            raise term.column.error(
                None, f"a total is shared in proportion to the buses' loads, but the grid has none; {how}"
            )
        most_mw = min(_most_plausible_mw(grid), _LARGEST_SCALING * grid.demand_mw)
        cause = f"a total of {{}} is out of all proportion to the grid's load of {power_text(grid.demand_mw)}"
        how = f"give its unit, scale or peak in [profile], as in peak_mw = {grid.demand_mw:.3g}"
        check(np.abs(series[TOTAL]), most_mw, f"{cause}; {how}")
        factors = series.pop(TOTAL) / grid.demand_mw
        if factors.min() >= 0:
            series[FACTOR] = factors
        else:  # a net meter exports at times, which no factor of the load can say
            series |= {Target("bus", bus.id): factors * bus.load_mw for bus in grid.buses if bus.load_mw}


def _most_plausible_mw(grid: Grid) -> float:
    return LARGEST_FACTOR * max(grid.demand_mw, sum(unit.p_max_mw for unit in grid.units if unit.p_max_mw > 0))


def _is_per_unit(total: Floats, term: Term, keys: ProfileKeys, grid: Grid) -> bool:
    """Figures near 1 with no unit, for a grid whose load is many times that."""
    is_plain = term.unit is None and not keys.columns and keys.scale == 1 and keys.peak_mw is None
    return is_plain and 0 < total.max() <= min(_LARGEST_PER_UNIT, grid.demand_mw / LARGEST_FACTOR)
