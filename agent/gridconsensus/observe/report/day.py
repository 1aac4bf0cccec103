"""A profile's curves and phases, cut down to what an axis of hours and a short table can show."""

import math
from collections.abc import Sequence

import numpy as np

from gridconsensus.grid.outcome import BEST_FIRST
from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.observe.recording.reader import Curve, PhaseRow
from gridconsensus.observe.results import time_of_day

MOST_ROWS = 24
_SUMMED = ("rounds", "seconds", "messages")


def means(curve: Curve, edges_s: Floats) -> Floats:
    """Over each stretch between these times; NaN where it has a value for less than half of one."""
    times = np.append(curve.time_s, max(edges_s[-1], curve.time_s[-1]))
    known_s = np.diff(times) * np.isfinite(curve.values)
    area, weight = (
        np.diff(np.interp(edges_s, times, np.append(0, np.cumsum(each))))
        for each in (known_s * np.nan_to_num(curve.values), known_s)
    )
    found = np.full(len(area), np.nan)
    np.divide(area, weight, out=found, where=weight > np.diff(edges_s) / 2)
    return found


def merged(phases: Sequence[PhaseRow], end_s: float) -> list[PhaseRow]:
    """Runs of phases as one row each: means over time, the sum of the effort and the worst status."""
    if not phases:
        return []
    size = math.ceil(len(phases) / MOST_ROWS)
    starts_s = [phase.figures["start_s"] for phase in phases]
    lengths_s = np.diff([*starts_s, max(end_s, starts_s[-1])]) + 1e-9  # phases may all have no length
    rows = []
    for first in range(0, len(phases), size):
        run, weights = phases[first : first + size], lengths_s[first : first + size]
        columns = {name: [phase.figures[name] for phase in run] for name in run[0].figures}
        figures = {name: float(np.average(column, weights=weights)) for name, column in columns.items()}
        figures |= {name: float(np.nansum(columns[name])) for name in _SUMMED} | {"start_s": starts_s[first]}
        status = max((phase.status for phase in run), key=lambda s: BEST_FIRST.index(s) if s in BEST_FIRST else 9)
        rows.append(PhaseRow(time_of_day(starts_s[first], end_s), status, "", figures))
    return rows
