"""What a bus makes of its sources: real equipment, and a plant beside it."""

import pytest

import reference
from gridconsensus import load_scenario
from gridconsensus.bus.sensing.swing import SwingFilter
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.runtime.virtual import PLANT, VirtualGrid
from stories import happen, rest
from virtual_equipment import Device


def test_a_flow_that_keeps_going_back_and_forth_counts_with_its_mean_until_it_stops():
    swing = SwingFilter()
    assert [swing.take(flow_mw) for flow_mw in [5.0, 7.0] * 10][-1] == (6.0, True)
    assert [swing.take(7.0) for _ in range(12)][-1] == (7.0, False)


@pytest.mark.parametrize("flows_mw", [[5, 5, 9, 9, 5], [0, 10, 5, 7.5, 6.25, 6.9, 6.6], [5, 7] * 2 + [50, 50]])
def test_a_step_or_a_dying_overshoot_in_a_flow_counts_at_once(flows_mw):
    assert list(map(SwingFilter().take, flows_mw)) == [(flow_mw, False) for flow_mw in flows_mw]


def with_device(case, bus, **habits):
    scenario = load_scenario(case)
    device = Device(scenario.grid, bus, **habits)
    world = VirtualGrid(scenario, wire=True, equipment={bus: device})
    rest(world)
    return world, device


@pytest.mark.parametrize(
    ("operator", "most_mw"), [({"p_max_mw": 200}, 60), ({"c1": 5}, 60), ({"p_max_mw": 50}, 50), ({"p_min_mw": 70}, 60)]
)
def test_the_narrowest_limit_wins_and_the_optimum_counts_with_it(operator, most_mw):
    world, device = with_device("case6ww", "2", settings={"2": {"p_max_mw": 60}})
    happen(world, "set-unit", unit="2", **operator)
    assert (device.highest_mw["2"], device.outputs_mw["2"]) == pytest.approx((60, most_mw))
    running = world.plant.conditions.running_grid()
    assert running.units[1].p_max_mw == most_mw
    assert world.plant.totals.cost == reference.cost(optimum(running).cost)


def test_a_bus_that_meters_its_own_lines_keeps_the_delivery_factor_of_the_plant():
    world, _ = with_device("case14", "1", meters_lines=True)
    assert world.plant.totals.cost == reference.cost(8079.99)


def demand_of(world, bus):
    return world.agent(bus)._duty.cycle.estimator.estimate.demand_mw


def test_no_lines_is_a_reading_and_a_silent_plant_stops_counting():
    world, device = with_device("case6ww", "4")
    happen(world, "stop-agent", bus="5")
    assert demand_of(world, "4") > 71  # its load of 70, and losses and flows that only the plant meters
    device.lines = []
    world.advance(1)
    assert demand_of(world, "4") == 70
    device.lines = None
    world.advance(20)
    assert demand_of(world, "4") > 71
    world.kill(PLANT)
    world.advance(12)
    assert demand_of(world, "4") == 70
    assert world.agent("4")._duty.cycle.faults == ["the plant has gone silent, so it goes by its own meters alone"]


def test_the_optimum_counts_with_a_modelled_cap_and_not_with_what_an_agent_has_found():
    scenario = load_scenario(
        {
            "case": "case6ww",
            "units": [
                {
                    "id": "store",
                    "bus": 2,
                    "p_min_mw": -1,
                    "p_max_mw": 1,
                    "storage": {"capacity_mwh": 9, "energy_mwh": 5},
                }
            ],
            "equipment": [{"unit": 2, "cap_mw": 45}],
            "meters": {"noise": 0.01},
        }
    )
    world = VirtualGrid(scenario)
    world.advance(30)
    assert (
        world.plant.reports["2"].deliverable_mw["2"][1] != 45 == world.plant.conditions.running_grid().units[1].p_max_mw
    )


def test_an_imbalance_from_before_the_first_dispatch_is_not_taken_for_unseen_demand():
    world = VirtualGrid(load_scenario("case6ww"))
    world.kill("4")  # so the others wait for it, and hold their setpoints
    world.advance(world.configs["1"].timing.startup_s + 3)
    assert abs(world.plant.totals.mismatch_mw) < 0.01
