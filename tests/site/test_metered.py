"""What the monitor makes of readings."""

import pytest

from gridconsensus import load_scenario
from gridconsensus.protocol.bus_messages import Measurement
from gridconsensus.site.metered import MeteredGrid


def test_swings_of_the_tie_leave_no_mismatch_once_it_stands_still():
    grid = load_scenario({"buses": [{"id": "a"}], "units": [{"id": "tie", "bus": "a", "p_max_mw": 60, "c1": 20}]}).grid
    metered = MeteredGrid(grid, "tie")
    for number, governor_mw in enumerate([1, -7] * 8 + [0] * 20):
        units = {"tie": {"p_mw": 25, "governor_mw": governor_mw}}
        metered.hear("a", Measurement(stamp=(1, number), load_mw=25, units=units), {"tie"})
    assert metered.solve(grid, None, ()).mismatch_mw == pytest.approx(0, abs=1e-9)
