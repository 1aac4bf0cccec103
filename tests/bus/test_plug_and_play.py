"""Faults in virtual time, for both algorithms."""

import pytest

import reference
from gridconsensus import load_scenario
from gridconsensus.bus.config import AgentConfig, NewBus
from gridconsensus.grid.model import Bus, Line
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.virtual import PLANT
from stories import METHODS, assert_balanced, assert_optimal, happen, rest, setpoints, settled_grid

pytestmark = pytest.mark.parametrize("algorithm", METHODS)
UNDO = {"kill": "start", "pause": "resume", "disconnect": "reconnect"}


# In case9, bus 3 has a generator and bus 7 a load, and bus 8 alone joins generator bus 2 to the rest.
@pytest.mark.sample(quick=1, in_ci=14)
@pytest.mark.parametrize("bus", ["3", "7", "8"])
@pytest.mark.parametrize("fault", UNDO)
def test_an_agent_drops_out_and_returns(algorithm, fault, bus):
    world = settled_grid("case9", algorithm)
    before = setpoints(world)
    getattr(world, fault)(bus)
    rest(world)
    assert world.plant.conditions.offline == (bus,)
    assert world.plant.totals.demand_mw == 315
    assert ("3" in setpoints(world)) == (bus != "3")
    assert world.plant.reports["2"].bus_count == 8
    assert_optimal(world)
    getattr(world, UNDO[fault])(bus)
    rest(world)
    assert setpoints(world) == reference.mw(before)
    assert world.plant.reports["2"].links == ("8",)


def test_links_reach_across_several_dead_buses_even_for_a_restarted_agent(algorithm):
    world = settled_grid("case9", algorithm)
    for bus in "879":
        world.kill(bus)
    rest(world)
    world.kill("2")
    world.start("2")
    rest(world)
    assert set(world.plant.reports["2"].links) == {"4", "6"}
    assert_optimal(world)


def test_an_agent_that_nobody_can_kill_plays_dead(algorithm):
    world = settled_grid("case6ww", algorithm, killable=False)
    before, agent = setpoints(world), world.agent("2")
    happen(world, "stop-agent", bus=2)
    assert "2" not in setpoints(world)
    assert_optimal(world)
    happen(world, "start-agent", bus=2)
    assert world.agent("2") is agent
    assert setpoints(world) == reference.mw(before)


def test_a_unit_trips_and_is_restored(algorithm):
    world = settled_grid("case6ww", algorithm)
    before = setpoints(world)
    assert happen(world, "trip-unit", unit=3).units[2].p_mw == 0
    assert_optimal(world)
    happen(world, "restore-unit", unit=3)
    assert setpoints(world) == reference.mw(before)


@pytest.mark.sample(quick=2)
@pytest.mark.parametrize("brings", ["unit", "load"])
def test_a_bus_that_the_case_never_had_is_taken_in(algorithm, brings):
    world = settled_grid("case6ww", algorithm)
    units = (Unit(id="7.1", bus="7", p_max_mw=60, c2=0.01, c1=9),) if brings == "unit" else ()
    new = NewBus(bus=Bus(id="7", load_mw=30 * (brings == "load")), lines=(Line(between=("7", "5"), r_pu=0.02),))
    world.add(AgentConfig(bus="7", neighbours=("5",), units=units, algorithm=algorithm, new=new))
    phase = rest(world)
    assert world.plant.reports["1"].bus_count == 7
    assert (phase.demand_mw, setpoints(world).get("7.1")) == ((210, 60) if units else (240, None))
    assert_optimal(world)
    world.kill(PLANT)
    world.start(PLANT)
    assert rest(world).cost == reference.cost(phase.cost)


def test_each_side_of_a_partition_balances_and_healing_restores_the_optimum(algorithm):
    world = settled_grid("case9", algorithm)
    for between in ((5, 6), (8, 9)):
        happen(world, "cut-link", between=between)
    assert {bus: world.plant.reports[bus].bus_count for bus in "12"} == {"1": 4, "2": 5}
    happen(world, "set-load", bus=5, load_mw=150)
    assert_balanced(world)
    assert world.plant.reports["1"].price != pytest.approx(world.plant.reports["2"].price, rel=0.01)
    happen(world, "heal-link", between=(6, 5))
    assert_optimal(world)


@pytest.mark.long
def test_each_island_dispatches_itself(algorithm):
    world = settled_grid("case9", algorithm)
    before = setpoints(world)
    happen(world, "open-line", between=(5, 6))
    phase = happen(world, "open-line", between=(8, 9))
    assert phase.status == "converged" and "split into 2 islands" in phase.warnings[0]
    assert_optimal(world)
    for between in ((5, 6), (8, 9)):
        happen(world, "close-line", between=between)
    assert setpoints(world) == reference.mw(before)


def test_islands_that_join_again_in_balance_still_find_one_price(algorithm):
    world = settled_grid("case9", algorithm, {"losses": "none"})  # a change of losses would call for a dispatch
    world.inject(Event(do="open-line", between=(4, 5)))
    happen(world, "open-line", between=(7, 8))
    assert world.plant.reports["3"].price > 2 * world.plant.reports["1"].price
    world.inject(Event(do="close-line", between=(4, 5)))
    happen(world, "close-line", between=(7, 8))
    assert_optimal(world)


@pytest.mark.long
def test_a_unit_that_trips_on_its_ramp_leaves_its_agent_at_rest(algorithm):
    units = tuple(unit.model_copy(update={"ramp_mw_per_s": 20}) for unit in load_scenario("case9").grid.units)
    world = settled_grid("case9", algorithm, {"units": units})
    world.inject(Event(do="scale-load", factor=1.5))
    world.advance(0.5)
    assert happen(world, "trip-unit", unit=3).status == "converged"
    rest(world)
    assert world.plant.reports["3"].steady


def test_an_island_without_a_unit_is_reported(algorithm):
    world = settled_grid("case9", algorithm)
    happen(world, "open-line", between=(4, 5))
    phase = happen(world, "open-line", between=(5, 6))
    assert phase.status == "infeasible"
    assert phase.warnings[0] == "the island of bus 5 is 90.00 MW short: no unit is running"
    assert phase.mismatch_mw == reference.mw(90)


def test_units_hold_while_the_broker_is_away(algorithm):
    world = settled_grid("case6ww", algorithm)
    before, phases = setpoints(world), len(world.phases)
    world.stop_broker()
    world.advance(30)
    world.start_broker()
    rest(world)
    assert setpoints(world) == pytest.approx(before, abs=1e-3)
    assert len(world.phases) == phases  # nothing tripped, so no phase began
    happen(world, "scale-load", factor=1.2)
    assert_optimal(world)


@pytest.mark.parametrize("first", [(PLANT,), (PLANT, "3"), ("1", "2"), tuple("123456")], ids="+".join)
def test_nothing_trips_when_some_take_seconds_longer_to_find_a_restarted_broker(algorithm, first):
    world = settled_grid("case6ww", algorithm)
    before, phases, late = setpoints(world), len(world.phases), sorted({PLANT, *"123456"} - set(first))
    world.stop_broker()
    for name in late:  # as by a name lookup that has to time out
        world.disconnect(name)
    world.advance(2)
    world.start_broker()
    world.advance(10)
    assert setpoints(world) == pytest.approx(before, abs=1e-3)
    for name in late:
        world.reconnect(name)
    rest(world)
    assert setpoints(world) == pytest.approx(before, abs=1e-3)
    assert len(world.phases) == phases


def test_an_agent_that_dies_while_the_broker_is_away_is_still_missed(algorithm):
    world = settled_grid("case6ww", algorithm)
    world.stop_broker()
    world.kill("2")
    world.start_broker()
    world.advance(world.configs["1"].timing.startup_s + 1)
    rest(world)
    assert "2" not in setpoints(world)
    assert_optimal(world)


def test_a_restarted_plant_takes_up_the_loads_and_outages(algorithm):
    world = settled_grid("case6ww", algorithm)
    happen(world, "scale-load", factor=1.1)
    happen(world, "trip-unit", unit=1)
    happen(world, "open-line", between=(4, 5))
    world.kill("6")
    before = rest(world)
    world.kill(PLANT)
    world.advance(30)
    world.start(PLANT)
    after = rest(world)
    assert (after.label, after.demand_mw) == ("plant restart", pytest.approx(231))
    assert after.losses_mw == pytest.approx(before.losses_mw, abs=1e-3)
    assert after.peak_mismatch_mw < 0.01
    assert world.plant.conditions.offline == ("6",)
    assert_optimal(world)
