"""Buses that the case never had."""

import pytest

from gridconsensus.bus.config import AgentConfig, NewBus
from gridconsensus.grid.model import Bus, Line
from stories import assert_optimal, happen, rest, settled_grid


def add_bus(world, load_mw, between):
    new = NewBus(bus=Bus(id="7", load_mw=load_mw), lines=(Line(between=between, r_pu=0.02),))
    world.add(AgentConfig(bus="7", neighbours=("5",), new=new))
    rest(world)


def test_the_base_load_of_an_added_bus_does_not_compound():
    world = settled_grid("case6ww")
    add_bus(world, 10, ("7", "5"))
    demands = [happen(world, "scale-load", factor=factor, of="base").demand_mw for factor in (1.2, 1.2, 1)]
    assert demands == pytest.approx([264, 264, 220])


@pytest.mark.parametrize("between", [("7", "5"), ("5", "7")])
def test_a_bus_that_is_added_again_keeps_one_line(between):
    world = settled_grid("case6ww")
    for load_mw in (10, 12):
        world.kill("7")
        add_bus(world, load_mw, between)
    assert (len(world.plant.conditions.grid.lines), world.plant.totals.demand_mw) == (12, 222)
    assert_optimal(world)
