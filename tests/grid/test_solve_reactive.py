"""`solve --reactive`, against PGLib's baseline and PYPOWER."""

import numpy as np
import pytest
from pypower.idx_brch import F_BUS, PF, PT, QF, QT, RATE_A, T_BUS
from pypower.idx_bus import LAM_P, VA, VM
from pypower.idx_gen import PG, QG

import reference
from gridconsensus import InputError, load_scenario, solve
from gridconsensus.grid.central import interior
from gridconsensus.grid.central import optimum as central
from gridconsensus.grid.model import Line
from gridconsensus.grid.opf.flows import Ends, ends_of
from gridconsensus.grid.physics.islands import islands_of
from grids import scaled
from oracle import full_optimal_flow, power_flow_at
from pglib import baselines

FULL = {"reactive": True, "limits": "all"}
SMALL = [name for name, case in baselines().items() if case.buses <= 30]
LARGER = [name for name, case in baselines().items() if 30 < case.buses <= 118]


@pytest.mark.parametrize("names", [SMALL, pytest.param(LARGER, marks=pytest.mark.long)], ids=["small", "larger"])
def test_it_meets_the_baseline(names):
    results = {name: solve(baselines()[name].path, **FULL) for name in names}
    assert {result.status for result in results.values()} == {"converged"}
    assert {name: result.cost for name, result in results.items()} == {
        name: pytest.approx(baselines()[name].cost, rel=1e-4) for name in names
    }


def test_outputs_voltages_and_prices_are_those_of_runopf():
    result, theirs = solve("case30", **FULL), full_optimal_flow("case30")
    assert [unit.p_mw for unit in result.units] == pytest.approx(theirs["gen"][:, PG], abs=0.02)
    assert [unit.q_mvar for unit in result.units] == pytest.approx(theirs["gen"][:, QG], abs=0.2)
    assert [bus.v_pu for bus in result.buses] == pytest.approx(theirs["bus"][:, VM], abs=1e-3)
    assert [bus.price for bus in result.buses] == pytest.approx(theirs["bus"][:, LAM_P], rel=2e-3)


def test_angles_and_ratings_hold_in_pypowers_power_flow():
    path = baselines()["case14_ieee__sad"].path
    bound_deg = load_scenario(path).grid.lines[0].angle_max_deg
    assert bound_deg == pytest.approx(8.61, abs=0.01)

    def widest_deg(limits):
        flow = power_flow_at(str(path), solve(path, reactive=True, limits=limits))
        branch, angles = flow["branch"], flow["bus"][:, VA]
        assert (np.hypot(branch[:, [PF, PT]], branch[:, [QF, QT]]).max(axis=1) <= branch[:, RATE_A]).all()
        return np.abs(angles[branch[:, F_BUS].astype(int) - 1] - angles[branch[:, T_BUS].astype(int) - 1]).max()

    assert widest_deg("all") == pytest.approx(bound_deg, abs=1e-3)
    assert widest_deg("lines,voltages") > bound_deg + 0.5


@pytest.mark.parametrize("factor", [1e-5, 1e3])
def test_the_size_of_the_grid_does_not_matter(factor):
    scenario = load_scenario(baselines()["case5_pjm"].path)
    assert solve(scaled(scenario, factor), **FULL).cost == pytest.approx(factor * 17551.89, rel=1e-5)


def test_units_keep_what_they_have_no_range_for():
    units = [
        {"bus": 1, "p_max_mw": 90, "c1": 20, "v_pu": 1.03},
        {"bus": 2, "p_max_mw": 10, "c1": 5, "v_pu": False, "q_mvar": 3},
    ]
    buses, lines = [{"id": 1}, {"id": 2, "load_mw": 50, "load_mvar": 20}], [{"between": [1, 2], "r_pu": 0.05}]
    result = solve({"buses": buses, "lines": lines, "units": units, "reactive": True})
    assert result.status == "converged"
    assert (result.buses[0].v_pu, result.units[1].q_mvar) == pytest.approx((1.03, 3))


def test_a_unit_at_its_reactive_limit_lets_go_of_its_voltage():
    def flow_at(reactive):
        units = [{"id": 2, "v_pu": 1.08, "q_max_mvar": 15}]
        (island,) = islands_of(load_scenario({"case": "case9", "units": units, "reactive": reactive}).grid)
        flow = island.solve(np.array([72.0, 163.0, 85.0]))
        return flow.v_pu[1], flow.unit_mvar[1]

    (held_pu, held_mvar), (v_pu, q_mvar) = flow_at(False), flow_at(True)
    assert held_pu == pytest.approx(1.08) and held_mvar > 40
    assert q_mvar == pytest.approx(15) and v_pu < 1.05


def test_an_unfinished_search_is_not_called_the_optimum(monkeypatch):
    monkeypatch.setattr(interior, "MOST_STEPS", 3)
    result = solve("case9", **FULL)
    assert result.status == "not-converged" and "did not converge" in result.warnings[0]
    assert abs(result.mismatch_mw) < 0.01


def test_held_voltages_on_a_large_grid_go_to_the_interior_point(monkeypatch):
    monkeypatch.setattr(central, "_LARGE", 100)
    monkeypatch.delattr(central, "cheapest")
    result = solve("case118")
    assert result.status == "converged" and result.cost == reference.cost(reference.AC["case118", 1][2][0])


def test_a_grid_without_voltages_is_refused():
    with pytest.raises(InputError, match='losses = "ac"'):
        solve("binetti-1", reactive=True)


def test_the_derivatives_of_a_phase_shifters_flows_are_those_of_differences():
    line = Line(between=("a", "b"), r_pu=0.02, x_pu=0.1, b_pu=0.04, g_pu=0.01, tap=1.05, shift_deg=7)
    ends, x = Ends(ends_of(line, 0, 1, 1.0, 1.0)), np.array([0.1, 1.04, 0, 0, -0.2, 0.97, 0, 0])
    at = ends.flows(x)
    for end in (0, 1):
        for column, unknown in enumerate(ends.unknowns[end]):
            above, below = (ends.flows(x + step * np.eye(8)[unknown]) for step in (1e-6, -1e-6))
            assert at.gradient[end, column] == pytest.approx((above.power - below.power)[end] / 2e-6, abs=1e-6)
            assert at.hessian[end, column] == pytest.approx((above.gradient - below.gradient)[end] / 2e-6, abs=1e-6)
