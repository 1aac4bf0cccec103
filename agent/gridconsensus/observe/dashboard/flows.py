"""What each line carries. The plant tells that only when a phase ends, so the dashboard runs the same power flow."""

from collections.abc import Mapping

import numpy as np

from gridconsensus.grid.model import Grid
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.grid.shedding import shed_by_unit, with_shed_loads


class LineFlows:
    """For one state of a grid's loads, lines and running units."""

    def __init__(self, grid: Grid) -> None:
        self._grid = with_shed_loads(grid)
        self._islands = islands_of(self._grid)

    def at(self, outputs_mw: Mapping[str, float], shed_mw: Mapping[str, float] | None = None) -> dict[str, float]:
        """MVA at the more loaded end, by line id. An island whose power flow has no solution is left out."""
        found: dict[str, float] = {}
        outputs_mw = {**outputs_mw, **shed_by_unit(self._grid.units, shed_mw or {})}
        for island in self._islands:
            flow = island.solve(np.array([outputs_mw.get(unit.id, 0.0) for unit in island.units]))
            if flow.solved:
                found.update(zip((str(line.id) for line in island.lines), flow.line_mva.tolist(), strict=True))
        return found
