"""The full AC optimum of an island: the agents' problem and steps, with one sparse solve in place of their waves."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from gridconsensus.grid.limits import Limits
from gridconsensus.grid.opf.answer import Answer
from gridconsensus.grid.opf.iterate import Iterate
from gridconsensus.grid.opf.problem import Part, formulate
from gridconsensus.grid.opf.steering import MOST_STEPS, best_move
from gridconsensus.grid.opf.survey import Scale, Survey
from gridconsensus.grid.physics.islands import Island
from gridconsensus.grid.physics.matrices import Complexes
from gridconsensus.grid.units import Unit


class Found(NamedTuple):
    answer: Answer
    voltage: Complexes


def interior_optimum(island: Island, limits: Limits | None, unmodelled_mw: float = 0.0) -> Found | None:
    """None if Newton's method does not converge. The island must have AC losses and a unit."""
    part, scale = _as_one_part(island, limits)
    part = replace(part, loads_mva={**part.loads_mva, scale.slack_bus: part.loads_mva[scale.slack_bus] + unmodelled_mw})
    iterate, move = Iterate.flat(formulate(part, scale)), None
    with np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            system, size = iterate.system(), len(iterate.x)
            progress = iterate.progress(system, system.imbalance)
            if progress.is_optimal(scale.buses):
                angle, v_pu = iterate.at_buses.T[:2]
                return Found(Answer.of(iterate, part, scale), v_pu * np.exp(1j * angle))
            if progress.has_diverged:
                break
            try:
                factors = splu(csc_array((system.entries, (system.rows, system.columns)), (size, size)))
            except RuntimeError:  # singular
                break
            direction, barriers = iterate.direction(system, factors.solve(system.sides)), progress.barriers(scale.buses)
            move = best_move(progress, barriers, iterate.trials(direction, barriers), move)
            iterate = iterate.moved(direction, move)
    return None


def _as_one_part(island: Island, limits: Limits | None) -> tuple[Part, Scale]:
    units: dict[str, list[Unit]] = defaultdict(list)
    for unit in island.units:
        units[unit.bus].append(unit)
    scale = Survey.total(Survey.of_bus(bus.id, bus.load_mw, units[bus.id]) for bus in island.buses).scale()
    held_pu = {island.buses[index].id: float(island.held_pu[index]) for index in np.flatnonzero(island.holds_voltage)}
    loads_mva = {bus.id: complex(bus.load_mw, bus.load_mvar) for bus in island.buses}
    part = Part(island.buses, island.units, island.lines, loads_mva, held_pu, island.base_mva, island.reactive, limits)
    return part, scale if scale.slack_bus in held_pu else scale._replace(slack_bus=min(held_pu))
