"""Flows, voltages and reactive outputs. The plant tells them only when a phase ends, so the dashboard runs the same
power flow."""

from typing import NamedTuple

import numpy as np

from gridconsensus.grid.model import Grid
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.grid.physics.tables import reactive_outputs
from gridconsensus.grid.shedding import shed_by_unit, with_shed_loads
from gridconsensus.protocol.plant_messages import PlantState


class Flows(NamedTuple):
    """An island whose power flow has no solution is left out."""

    mva: dict[str, float]
    """At the more loaded end, by line id."""
    v_pu: dict[str, float]
    """By bus."""
    q_mvar: dict[str, float]
    """By unit, where reactive power is dispatched."""


NO_FLOWS = Flows({}, {}, {})


def setpoints_of(state: PlantState) -> tuple[object, ...]:
    return state.setpoints_mw, state.setpoints_mvar, state.setpoints_pu


class LineFlows:
    """For one state of a grid's loads, lines and running units."""

    def __init__(self, grid: Grid) -> None:
        self._grid = with_shed_loads(grid)
        self._islands = islands_of(self._grid)

    def at(self, state: PlantState) -> Flows:
        found = Flows({}, {}, {})
        outputs_mw = {**state.setpoints_mw, **shed_by_unit(self._grid.units, state.shed_mw)}
        for island in self._islands:
            if island.reactive:
                island.command(state.setpoints_mvar or {}, state.setpoints_pu or {})
            flow = island.solve(np.array([outputs_mw.get(unit.id, 0.0) for unit in island.units]))
            if not flow.solved:
                continue
            found.mva.update(zip((str(line.id) for line in island.lines), flow.line_mva.tolist(), strict=True))
            if flow.v_pu is not None:
                found.v_pu.update(zip((bus.id for bus in island.buses), flow.v_pu.tolist(), strict=True))
            if island.reactive:
                found.q_mvar.update(reactive_outputs([island], [flow]))
        return found
