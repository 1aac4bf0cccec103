"""Grids that tests of several subjects share."""

import numpy as np

from gridconsensus.grid.model import Grid


def scaled(scenario, factor):
    """The same grid in per unit and at the same prices, with all power multiplied."""

    def times(record, **powers):
        return record.model_copy(
            update={key: getattr(record, key) and getattr(record, key) * factor**power for key, power in powers.items()}
        )

    grid = scenario.grid
    limits = dict.fromkeys(("p_min_mw", "p_max_mw", "p_mw", "q_mvar", "q_min_mvar", "q_max_mvar", "c0"), 1)
    tables = {
        "buses": tuple(times(bus, load_mw=1, load_mvar=1, shunt_mw=1, shunt_mvar=1) for bus in grid.buses),
        "lines": tuple(times(line, rating_mva=1) for line in grid.lines),
        "units": tuple(times(unit, c2=-1, **limits) for unit in grid.units),
    }
    return scenario.model_copy(update={"grid": times(grid, base_mva=1).model_copy(update=tables)})


def feeder(load_mw, pv_price):
    """Six buses in a row with PV on the third and the last, as our grid and as PYPOWER's tables."""
    units = [(1, -10, 10, 0, 50), (3, 0, 3, 1, pv_price), (6, 0, 3, 2, pv_price)]
    grid = Grid(
        base_mva=10,
        buses=[
            {"id": bus, "load_mw": load_mw, "load_mvar": load_mw / 3, "v_min_pu": 0.95, "v_max_pu": 1.05}
            for bus in range(1, 7)
        ],
        lines=[{"between": (bus, bus + 1), "r_pu": 0.06, "x_pu": 0.04} for bus in range(1, 6)],
        units=[
            {"id": bus, "bus": bus, "p_min_mw": low, "p_max_mw": high, "c2": c2, "c1": c1, "v_pu": None if c2 else 1}
            for bus, low, high, c2, c1 in units
        ],
    )
    tables = {
        "bus": [
            [bus, 3 if bus == 1 else 1, load_mw, load_mw / 3, 0, 0, 1, 1, 0, 20, 1, 1.05, 0.95] for bus in range(1, 7)
        ],
        "branch": [[bus, bus + 1, 0.06, 0.04, 0, 0, 0, 0, 0, 0, 1, -360, 360] for bus in range(1, 6)],
        "gen": [[bus, 0, 0, 0, 0, 1, 10, 1, high, low] for bus, low, high, _, _ in units],
        "gencost": [[2, 0, 0, 3, c2, c1, 0] for *_, c2, c1 in units],
    }
    return grid, {"version": "2", "baseMVA": 10.0} | {name: np.array(rows, float) for name, rows in tables.items()}
