"""What event-triggered, projected-gradient and optimal-control must all survive, and what they refuse."""

import json
from random import Random

import pytest

from gridconsensus import load_scenario, simulate
from gridconsensus.algorithms.lockstep import Lockstep, LockstepState
from gridconsensus.errors import UnsupportedError
from gridconsensus.grid.model import Bus, Grid, Line
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Network
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.scenario.model import Scenario
from studies import Wire, assert_reaches_the_optimum
from support import cli

each_method = pytest.mark.parametrize("method", ["event-triggered", "projected-gradient", "optimal-control"])


def six_buses(method, *events, units=None, **changes):
    """Without losses, so that equal incremental costs are the optimum."""
    scenario = load_scenario("demo").with_changes(algorithm=method)
    grid = scenario.grid.model_copy(update={"losses": "none", "units": units or scenario.grid.units})
    if events:
        changes["events"] = tuple(Event(**event) for event in events)
    return scenario.model_copy(update={"grid": grid, **changes})


def row_of_buses(count, units):
    buses = tuple(Bus(id=number, load_mw=10) for number in range(count))
    lines = tuple(Line(between=(number, number + 1)) for number in range(count - 1))
    return Scenario(name="row", grid=Grid(buses=buses, lines=lines, units=units, losses="none"))


@each_method
@pytest.mark.parametrize("network", [Network(), Network(drop=0.3, duplicate=0.1, delay_s=0.01, jitter_s=0.03)])
@pytest.mark.long
def test_a_load_step_a_dropout_and_a_return(method, network):
    phases = simulate(six_buses(method, network=network)).phases
    assert len(phases) == 4
    for phase in phases:
        assert_reaches_the_optimum(phase)


@each_method
def test_ac_losses_end_at_equal_incremental_costs(method):
    result = simulate("case6ww", algorithm=method, load_scale=2)
    assert result.status == "converged"
    assert result.cost == pytest.approx(6133.02, rel=1e-4)
    assert result.losses_mw == pytest.approx(35.22, abs=0.01)


@pytest.mark.long
@each_method
def test_an_overload_a_trip_and_a_cut_link_leave_no_trace(method):
    events = [
        {"do": "scale-load", "factor": 3},
        {"do": "scale-load", "factor": 1.2, "of": "base"},
        {"do": "trip-unit", "unit": "2"},
        {"do": "restore-unit", "unit": "2"},
        {"do": "cut-link", "between": (2, 5)},
        {"do": "stop-agent", "bus": 5},
    ]
    start, overloaded, *later = simulate(six_buses(method, *events)).phases
    assert (overloaded.status, overloaded.mismatch_mw) == ("infeasible", pytest.approx(630 - 530, abs=0.01))
    for phase in (start, *later):
        assert_reaches_the_optimum(phase)


@each_method
def test_a_crash_in_mid_run(method):
    events = [{"at": 0.3, "do": "stop-agent", "bus": 2}, {"at": 0.4, "do": "start-agent", "bus": 2}]
    assert_reaches_the_optimum(simulate(six_buses(method, *events)))


@pytest.mark.long
@each_method
def test_shared_buses_fixed_units_and_ramps(method):
    units = (
        Unit(id="a", bus="1", c2=0.01, c1=10, p_max_mw=200, ramp_mw_per_s=20),
        Unit(id="b", bus="1", c2=0.02, c1=9, p_max_mw=200),
        Unit(id="c", bus="3", c2=0.01, c1=10.5, p_max_mw=200),
        Unit(id="fixed", bus="4", c1=50, p_min_mw=30, p_max_mw=30),
    )
    assert_reaches_the_optimum(simulate(six_buses(method, {"do": "scale-load", "factor": 1.5}, units=units)))


@each_method
@pytest.mark.parametrize(("buses", "units"), [(1, 1), (1, 2), (3, 1), (2, 0)])
def test_the_smallest_grids(method, buses, units):
    made = tuple(Unit(id=number, bus="0", c2=0.05, c1=number, p_max_mw=100) for number in range(units))
    result = simulate(row_of_buses(buses, made), algorithm=method)
    if units:
        assert_reaches_the_optimum(result)
    else:
        assert result.status == "infeasible"


def garbled(value, random):
    """The same shape, or nearly, with extreme numbers in it."""
    if isinstance(value, dict):
        return {
            key: part if key in ("epoch", "round", "wave") else garbled(part, random) for key, part in value.items()
        }
    if isinstance(value, list):
        return [garbled(part, random) for part in random.choice([value, value, value, value[1:], value * 2])]
    return random.choice([value, 0.0, 5e-324, 1.0, 1e12, -1e12]) if isinstance(value, float) else value


@each_method
def test_wild_but_valid_messages_crash_nobody_and_are_outlived(method):
    world, random = VirtualGrid(six_buses(method, {"do": "stop-agent", "bus": 2}), watchers=[wire := Wire()]), Random(1)
    world.advance(0.2)
    own_keys = {"values", "previous", "extent", "price", "tally", "order"}
    for _ in range(100):
        world.advance(0.01)
        state = wire.states["2"][-1]
        forged = state | {key: garbled(state[key], random) for key in state if key in own_keys}
        forged["stamp"] = [state["stamp"][0], state["stamp"][1] + 1]
        world.send_raw("bus/2/state", json.dumps(forged).encode())
    world.kill("2")
    world.advance(60)
    assert world.plant.totals.imbalance_mw < 0.021
    assert dict(world.plant.physics.setpoints_mw) == pytest.approx({"1": 89.34, "3": 120.66}, abs=0.05)


@pytest.mark.long
@pytest.mark.parametrize("method", ["event-triggered", "optimal-control"])
def test_a_cost_that_is_not_quadratic_is_refused_by_name(method):
    done = cli("simulate", "guo-6", "--algorithm", method)
    assert done.returncode == 2
    assert f"{method} cannot dispatch unit 4 at bus 4: its cost is not quadratic" in done.stderr


@each_method
def test_too_many_buses_are_refused_by_name(method):
    with pytest.raises(UnsupportedError, match=rf"{method} takes at most \d+ buses, not 501"):
        simulate(row_of_buses(501, ()), algorithm=method)


def test_projected_gradient_refuses_too_many_units():
    units = tuple(Unit(id=number, bus="0", p_max_mw=1) for number in range(201))
    with pytest.raises(UnsupportedError, match="at most 200 movable units, not 201"):
        simulate(row_of_buses(2, units), algorithm="projected-gradient")


def test_lock_step_needs_only_the_newest_message_and_ignores_other_epochs():
    def message(sender):
        return LockstepState[str](algorithm="test", stamp=(0, 0), **sender.say())

    a, b = Lockstep("a"), Lockstep("b")
    a.restart(7, ["b"], "a0")
    b.restart(6, ["a"], "old")
    a.hear("b", message(b))
    assert a.collect(restless=True) is None
    b.restart(7, ["a"], "b0")  # this round's message is lost
    assert b.hear("a", message(a))
    assert b.collect(restless=True) == ["a0"]
    b.advance("b1")
    a.hear("b", message(b))
    assert a.collect(restless=False) == ["b0"]
    a.advance("a1")
    assert a.collect(restless=False) is None
    assert a.collect(restless=True) == ["b1"]
