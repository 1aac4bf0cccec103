"""A result with a profile, by time of day and in a few dozen lines however many rows it has."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from rich.table import Table
from rich.text import Text

from gridconsensus.cli.terminal import COLOURS, figure, percent, table
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.observe.digest import warnings_by_kind
from gridconsensus.observe.results import PhaseResult, Result, Totals, hours_of, time_of_day

_MOST_ROWS, _MOST_WARNINGS = 24, 8
_LEAST_UNIT_COLUMNS, _UNIT_WIDTH, _OTHER_WIDTH = 4, 10, 50


def day_table(result: Result, totals: Totals, scale: PowerScale, width: int) -> Table:
    """Each line gives the means of its phases, and the energy stored at the end of the last."""
    phases, end_s = result.day, 3600 * totals.hours
    hours = hours_of([phase.start_s for phase in phases], end_s)
    columns = _unit_columns(phases, max((width - _OTHER_WIDTH) // _UNIT_WIDTH, _LEAST_UNIT_COLUMNS))
    stores = any(unit.energy_mwh is not None for unit in result.units)
    figures = [f"{textwrap.fill(name, _UNIT_WIDTH - 1)}\n{scale.symbol}" for name in ("Demand", *columns)]
    made = table(["From", "Status"], [*figures, *[f"Stored\nat end\n{scale.symbol}h"] * stores, "λ\nper MWh", "Cost"])
    size = math.ceil(len(phases) / _MOST_ROWS)
    for first in range(0, len(phases), size):
        group, lengths = phases[first : first + size], hours[first : first + size]
        weights = lengths if any(lengths) else None
        powers = [[phase.demand_mw for phase in group]]
        powers += [[sum(u.p_mw for u in phase.units if u.id in ids) for phase in group] for ids in columns.values()]
        status = max((phase.status for phase in group), key=list(COLOURS).index)
        made.add_row(
            time_of_day(group[0].start_s, end_s),
            Text(status, COLOURS[status]),
            *(figure(scale.of(float(np.average(values, weights=weights))), 1) for values in powers),
            *[figure(scale.of(sum(unit.energy_mwh or 0.0 for unit in group[-1].units)), 1)] * stores,
            figure(float(np.average([phase.price or 0.0 for phase in group], weights=weights)), 1),
            figure(sum(phase.cost * length for phase, length in zip(group, lengths, strict=True))),
        )
    return made


def _unit_columns(phases: Sequence[PhaseResult], most: int) -> dict[str, set[str]]:
    """By heading. Where there are too many units, the smallest share a column."""
    sizes: dict[str, float] = defaultdict(float)
    for unit in (unit for phase in phases for unit in phase.units):
        sizes[unit.id] += abs(unit.p_mw)
    others = set(sorted(sizes, key=lambda name: -sizes[name])[most - 1 :] if len(sizes) > most else ())
    return {name: {name} for name in sizes if name not in others} | (
        {f"{len(others)} others": others} if others else {}
    )


def totals_lines(totals: Totals, scale: PowerScale, central: bool) -> list[str]:
    cost = f"{totals.hours:.4g} hours cost {totals.cost:.6g}"
    if totals.optimum_cost and not central:
        gap = (totals.cost - totals.optimum_cost) / abs(totals.optimum_cost)
        side = "below" if round(100 * gap, 3) < 0 else "above"
        cost += f", which is {percent(abs(gap))} {side} the {totals.optimum_cost:.6g} of perfect foresight"
    sums = {key.removesuffix("_mwh"): value for key, value in totals if key.endswith("_mwh")}
    return [f"{cost}.", ", ".join(f"{name} {scale.text(mwh, 'Wh')}" for name, mwh in sums.items()).replace("d", "D", 1)]


def day_warnings(result: Result, totals: Totals) -> list[str]:
    found = warnings_by_kind((phase.start_s, warning) for phase in result.phases for warning in phase.warnings)
    lines = [f"{time_of_day(start_s, 3600 * totals.hours)}: {warning}" for start_s, warning in found]
    if (hidden := len(lines) - _MOST_WARNINGS) > 1:  # the last says how the day ended
        lines[_MOST_WARNINGS - 1 : -1] = [f"and {hidden} more kinds of warning; --json has them all"]
    return lines
