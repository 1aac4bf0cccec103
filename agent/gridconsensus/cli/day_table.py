"""A result with a profile, by time of day and in a few dozen lines however many rows it has."""

import math
import re
from collections import defaultdict

import numpy as np
from rich.table import Table
from rich.text import Text

from gridconsensus.cli.terminal import COLOURS, figure, table
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.observe.results import Result, Totals, hours_of, time_of_day

_MOST_ROWS, _MOST_UNITS, _MOST_WARNINGS = 24, 5, 8


def day_table(result: Result, totals: Totals, scale: PowerScale) -> Table:
    """Each line gives the means of its phases, and the energy stored at the end of the last."""
    phases, end_s = result.phases, 3600 * totals.hours
    hours = hours_of([phase.start_s for phase in phases], end_s)
    shown = [unit.id for unit in result.units] if len(result.units) <= _MOST_UNITS else []
    stores = any(unit.energy_mwh is not None for unit in result.units)
    figures = [f"{name}\n{scale.symbol}" for name in ("Demand", *shown)] + [f"Stored\n{scale.symbol}h"] * stores
    made = table(["From", "Status"], [*figures, "λ\nper MWh", "Cost"])
    size = math.ceil(len(phases) / _MOST_ROWS)
    for first in range(0, len(phases), size):
        group, lengths = phases[first : first + size], hours[first : first + size]
        weights = lengths if any(lengths) else None
        outputs = [{unit.id: unit.p_mw for unit in phase.units} for phase in group]
        powers = [[phase.demand_mw for phase in group], *([each.get(name, 0.0) for each in outputs] for name in shown)]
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


def totals_lines(totals: Totals, scale: PowerScale, central: bool) -> list[str]:
    cost = f"{totals.hours:.4g} hours cost {totals.cost:.6g}"
    if totals.optimum_cost and not central:
        gap = figure(100 * (totals.cost - totals.optimum_cost) / abs(totals.optimum_cost), 3, "%")
        cost += f", which is {gap} above the {totals.optimum_cost:.6g} of perfect foresight"
    sums = {key.removesuffix("_mwh"): value for key, value in totals if key.endswith("_mwh")}
    return [f"{cost}.", ", ".join(f"{name} {scale.text(mwh, 'Wh')}" for name, mwh in sums.items()).replace("d", "D", 1)]


def day_warnings(result: Result, totals: Totals) -> list[str]:
    """One line for all that differ only in their figures."""
    alike: dict[str, list[tuple[float, str]]] = defaultdict(list)
    for phase in result.phases:
        for warning in phase.warnings:
            alike[re.split(r"\d", warning, maxsplit=1)[0]].append((phase.start_s, warning))
    lines = [
        f"{time_of_day(start_s, 3600 * totals.hours)}: {warning}" + f" (and {len(more)} more like it)" * bool(more)
        for (start_s, warning), *more in alike.values()
    ]
    hidden = len(lines) - _MOST_WARNINGS
    return lines[:_MOST_WARNINGS] + [f"and {hidden} more kinds of warning; --json has them all"] * (hidden > 0)
