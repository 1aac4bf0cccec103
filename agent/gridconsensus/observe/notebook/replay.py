"""A result as the curves that the report's figures are drawn from."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from gridconsensus.errors import InputError
from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.observe.notebook.history import History
from gridconsensus.observe.recording import format as files
from gridconsensus.observe.recording.folder import Folder
from gridconsensus.observe.recording.reader import Course, Curve, Mark, read_recording
from gridconsensus.observe.results import Result
from gridconsensus.scenario.model import Scenario


def course_of(result: Result, history: History) -> Course:
    if history.scenario is None:
        raise InputError("a result that was read from JSON holds no time series; `report` draws those of a recording")
    if history.manifest is None:
        return _of_phases(result, history.scenario)
    # By way of files, so that a result and its report cannot differ.
    with TemporaryDirectory() as name:
        folder = Folder(Path(name), history.manifest)
        try:
            for table, rows in history.rows.items():
                for row in rows:
                    folder.add(table, *row)
            folder.flush()
        finally:
            folder.close()
        folder.put(files.SCENARIO, history.scenario)
        folder.put(files.SUMMARY, result)
        return read_recording(Path(name))


def is_timed(result: Result) -> bool:
    """Under `solve`, a phase that follows when the one before has settled has no time of its own."""
    return len(result.phases) > 1 and all(a.start_s < b.start_s for a, b in pairwise(result.phases))


def _of_phases(result: Result, scenario: Scenario) -> Course:
    """One step for each phase, at its start, or else at its number."""
    phases = result.phases
    times = [phase.start_s for phase in phases] if is_timed(result) else list(map(float, range(len(phases))))

    def curves(values: Iterable[Iterable[tuple[str, float | None]]]) -> dict[str, Curve]:
        points = defaultdict(list)
        for time_s, named in zip(times, values, strict=True):
            for name, value in named:
                points[name].append((time_s, math.nan if value is None else value))
        return {name: Curve(*np.array(own).T) for name, own in points.items()}

    totals = curves(
        {
            "demand_mw": phase.demand_mw,
            "losses_mw": phase.losses_mw,
            "generation_mw": sum(unit.p_mw for unit in phase.units),
            "mismatch_mw": phase.mismatch_mw * (phase.status != "converged"),  # else it is rounding
            "cost": phase.cost,
        }.items()
        for phase in phases
    )
    prices = curves(((bus.id, bus.price) for bus in phase.buses) for phase in phases)
    marks = [Mark(time_s, phase.label) for time_s, phase in zip(times[1:], phases[1:], strict=True)]
    energies = {}
    if result.totals:
        totals |= curves([("curtailed_mw", phase.curtailed_mw)] for phase in phases)
        energies = _energies(result, scenario, np.array([*times, 3600 * result.totals.hours]))
    return Course(
        scenario,
        totals,
        outputs=curves(((unit.id, unit.p_mw) for unit in phase.units) for phase in phases),
        prices=prices,
        nodal_prices=prices,
        energies=energies,
        bus_counts={},
        phases=[],
        marks=[] if result.totals else marks,
        end_s=round(3600 * result.totals.hours, 6) if result.totals else None,
    )


def _energies(result: Result, scenario: Scenario, edges_s: Floats) -> dict[str, Curve]:
    """A phase tells the energy at its end."""
    stored = {unit.id: [unit.storage.energy_mwh] for unit in scenario.grid.units if unit.storage}
    for phase in result.phases:
        for unit in phase.units:
            if unit.energy_mwh is not None:
                stored[unit.id].append(unit.energy_mwh)
    return {unit: Curve(edges_s, np.array(energy_mwh)) for unit, energy_mwh in stored.items()}
