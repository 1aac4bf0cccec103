"""Li et al. 2016."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridconsensus import load_scenario, simulate
from gridconsensus.algorithms.event_triggered.allocation import Tally, place_of, share_out
from gridconsensus.algorithms.event_triggered.barrier import BarrierUnit, balance
from gridconsensus.algorithms.topology import Topology
from gridconsensus.bus.links.roster import Roster
from gridconsensus.grid.units import Unit
from gridconsensus.observe.comparison import MethodResult
from gridconsensus.observe.playing import play_in_virtual_time
from studies import Wire, assert_reaches, assert_reaches_the_optimum
from support import cli_json

OPTIMUM_MW = [78.78, 7.3267, 33, 7.3267, 56.5, 7.3267, 45]


@cache
def played(source, **options):
    wire = Wire()
    return play_in_virtual_time(load_scenario(source).with_changes(options=options), watchers=[wire]), wire


@cache
def from_the_papers_start(**options):
    return MethodResult.of(load_scenario("li-messages").with_changes(options=options))


def topology_of_case(source):
    return Topology({bus: tuple(others) for bus, others in load_scenario(source).grid.neighbours().items()})


def test_reaches_the_papers_dispatch_and_meets_the_demand():
    result, _ = played("li-allocation")
    assert_reaches(result, 6036.40, OPTIMUM_MW)
    assert sum(unit.p_mw for unit in result.units) == pytest.approx(235.26, abs=1e-3)


@pytest.mark.long
def test_reaches_it_as_processes():
    result = cli_json("run", "li-allocation")
    assert result["cost"] == pytest.approx(6036.40, rel=1e-4)
    assert [unit["p_mw"] for unit in result["units"]] == pytest.approx(OPTIMUM_MW, abs=0.05)


def test_the_graph_has_the_papers_eigenvalues():
    configs = load_scenario("li-allocation").agent_configs()
    eigenvalues = Topology({bus: Roster.of(config).sources for bus, config in configs.items()}).eigenvalues
    assert (eigenvalues[0], eigenvalues[-1]) == pytest.approx((0.753, 4.5321), abs=1e-4)


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize("momentum", [False, True])
def test_every_output_that_it_sets_is_strictly_inside_the_limits(momentum):
    _, wire = played("li-allocation", momentum=momentum)
    for unit in load_scenario("li-allocation").grid.units:
        sent = wire.setpoints[unit.id]
        moved = sent[next(index for index, p_mw in enumerate(sent) if p_mw != unit.start_mw) :]
        assert unit.p_min_mw < min(moved) < max(moved) < unit.p_max_mw


def test_the_buses_build_the_papers_dominating_sets_and_fill_them_from_the_top():
    _, wire = played("li-allocation")
    levels = {bus: len(states[-1]["tally"]["rise_mw"]) - 1 for bus, states in wire.states.items() if bus != "2"}
    assert levels == {"3": 2, "1": 1, "6": 1, "8": 0, "9": 0, "12": 0}
    first_order = next(state["order"] for state in wire.states["2"] if "order" in state)
    left_mw = 235.26 - (38 + 33 + 78.78 + 45)
    assert first_order["shares"] == pytest.approx([left_mw / (56.5 + 30.5 + 45), 1, 1, 1])


@pytest.mark.parametrize("case", ["case14", "case57", "case118"])
def test_each_level_is_a_connected_dominating_set_of_the_one_below(case):
    topology = topology_of_case(case)
    places = {bus: place_of(bus, topology) for bus in topology.links}
    members = set(places)
    while len(members) > 1:
        above = {bus for bus in members if members.intersection(places[bus].children)}
        assert all(bus in above or above.intersection(topology.links[bus]) for bus in members)
        induced = Topology({bus: tuple(above.intersection(topology.links[bus])) for bus in above})
        assert np.linalg.matrix_rank(induced.laplacian()) == len(above) - 1
        members = above


def test_a_surplus_comes_off_the_top_level_first():
    tally = Tally(wave=0, mismatch_mw=-25, size_mw=1, rise_mw=(1, 1, 1), fall_mw=(50, 20, 10), slope=1, curvature=1)
    assert share_out(tally) == ((0, -0.75, -1), 0)


def test_the_top_bus_warns_of_an_overload():
    result = play_in_virtual_time(
        load_scenario("li-allocation").with_changes(load_scale=1.5), watchers=[wire := Wire()]
    )
    assert result.status == "infeasible"
    assert wire.reports["2"].warning == "26.11 MW short with every unit at its most"


def test_the_barrier_tightens_stage_by_stage_until_it_is_accurate_enough():
    _, wire = played("li-allocation")
    for states in wire.states.values():
        assert list(dict.fromkeys(state["stage"] for state in states)) == [0, 1, 2, 3, 4, 5]  # 14 / 10⁶ ≤ 10⁻⁴
    loose = simulate("li-allocation", options={"theta": 0.1, "accuracy": 200, "zeta": 10})
    assert 1 < loose.cost - loose.optimum_cost < 2 * 7 / 0.1


@pytest.mark.long
def test_triggering_sends_a_smaller_share_of_the_periodic_messages_than_in_the_paper():
    triggered, periodic = from_the_papers_start(), from_the_papers_start(periodic=True)
    for method in (triggered, periodic):
        assert_reaches(method.phases[0], 6036.40, OPTIMUM_MW)
    (_, sent), (rounds, sent_periodically) = (m.traces[0].effort_to_reach(1e-3) for m in (triggered, periodic))
    assert sent_periodically <= 7 * rounds
    assert sent < 0.0654 * sent_periodically


@pytest.mark.long
def test_a_smaller_rho_lets_the_self_trigger_fire_later():
    def prices_sent(rho):
        scenario = load_scenario("li-messages").with_changes(options={"rho": rho})
        play_in_virtual_time(scenario, timeout_s=4, watchers=[wire := Wire()])
        return sum(len({state.get("price") for state in states}) for states in wire.states.values())

    assert prices_sent(0.01) < prices_sent(0.85)


@pytest.mark.long
def test_momentum_takes_fewer_rounds():
    plain, fast = from_the_papers_start(), from_the_papers_start(momentum=True)
    assert_reaches(fast.phases[0], 6036.40, OPTIMUM_MW)
    assert fast.traces[0].effort_to_reach(1e-3)[0] < plain.traces[0].effort_to_reach(1e-3)[0] / 2


@pytest.mark.long
def test_a_unit_joins_and_another_leaves():
    phases = simulate("li-plug-and-play").phases
    assert [[unit.id for unit in phase.units if unit.p_mw == 0] for phase in phases] == [["12"], [], ["6"]]
    for phase in phases:
        assert_reaches_the_optimum(phase)
        assert abs(phase.mismatch_mw) < 1e-3


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    c2=st.floats(1e-4, 1), theta=st.floats(0.1, 1e7), conductance=st.floats(1e-3, 100), total_mw=st.floats(-1e4, 1e4)
)
def test_a_step_of_any_size_is_solved_inside_the_limits(c2, theta, conductance, total_mw):
    units = [
        BarrierUnit(Unit(id="a", bus="1", p_min_mw=10, p_max_mw=90), c2, 20, 50),
        BarrierUnit(Unit(id="b", bus="1", p_min_mw=-5, p_max_mw=0), 0.3, 8, 0),
    ]
    price = balance(units, theta, conductance, total_mw, guess=0)
    assert all(each.unit.p_min_mw < each.output_mw < each.unit.p_max_mw for each in units)
    assert sum(each.output_mw for each in units) + conductance * price == pytest.approx(total_mw, abs=1e-5)
