"""A load behind a line that cannot carry all of it, so that many dispatches have no power flow."""

import numpy as np
import pytest

from gridconsensus import load_scenario, simulate
from gridconsensus.grid.physics.guesses import least_strain
from gridconsensus.grid.physics.network import Network

X_PU = 0.6


def weak_line(load_mw=150, r_pu=0.1, far=None, near=None):
    """The line carries 80 MW at most. An even loading of the units would send 90."""
    units = [
        {"id": "far", "bus": 1, "p_max_mw": 300, "c1": 10} | (far or {}),
        {"id": "near", "bus": 2, "p_max_mw": 200, "c1": 20, "v_pu": False} | (near or {}),
    ]
    buses, lines = [{"id": 1}, {"id": 2, "load_mw": load_mw}], [{"between": [1, 2], "r_pu": r_pu, "x_pu": X_PU}]
    return load_scenario({"buses": buses, "lines": lines, "units": units})


def least_cost(r_pu, near_price=20):
    """From the closed form of a line's far voltage, at a power factor of 1."""
    nose = 1 / (2 * (r_pu + np.hypot(r_pu, X_PU)))
    received = np.linspace(0, nose, 100_000, endpoint=False)
    half = 0.5 - r_pu * received
    v_squared = half + np.sqrt(half**2 - (r_pu**2 + X_PU**2) * received**2)
    return 100 * (10 * (received + r_pu * received**2 / v_squared) + near_price * (1.5 - received)).min()


def slow_to_take_over(load_mw):
    return weak_line(load_mw, far={"p_mw": 150, "c1": 30}, near={"ramp_mw_per_s": 15})


@pytest.mark.parametrize("algorithm", ["offer-consensus", "tree-clearing"])
@pytest.mark.parametrize("r_pu", [0.05, 0.1, 0.3])
def test_agents_are_led_back_to_an_optimum_near_the_edge(algorithm, r_pu):
    result = simulate(weak_line(r_pu=r_pu), algorithm=algorithm)
    assert result.status == "converged" and result.cost == pytest.approx(least_cost(r_pu), rel=1e-5)


@pytest.mark.parametrize("algorithm", ["offer-consensus", "tree-clearing"])
def test_a_unit_whose_power_is_worth_several_times_the_price_is_not_held_back(algorithm):
    result = simulate(weak_line(r_pu=0.5, far={"p_max_mw": 3000}, near={"c1": 40}), algorithm=algorithm)
    assert result.buses[1].price > 3 * result.price
    assert result.status == "converged" and result.cost == pytest.approx(least_cost(0.5, 40), rel=1e-5)


def test_a_method_that_ignores_losses_stays_beyond_it_and_the_grid_is_not_blamed():
    result = simulate(weak_line(far={"c2": 0.001}, near={"c2": 0.001}), algorithm="lambda-consensus")
    assert result.status == "infeasible" and "`solve` finds a dispatch with a power flow" in result.warnings[-1]


def test_a_dispatch_with_no_power_flow_on_the_way_to_one_is_not_called_infeasible():
    cut = simulate(slow_to_take_over(150), timeout=2)
    assert cut.status == "not-converged" and "cut short" in cut.warnings[0]
    assert any("no power-flow solution" in warning for warning in cut.warnings)
    assert simulate(slow_to_take_over(150)).status == "converged"


def test_demand_beyond_the_units_is_infeasible_even_on_the_way_and_with_no_power_flow():
    cut = simulate(slow_to_take_over(550), timeout=2)
    assert cut.status == "infeasible" and "short" in cut.warnings[0] and "no power-flow solution" in cut.warnings[1]


@pytest.mark.parametrize(("most", "expected"), [(2.0, [0.25, 0.75]), (0.6, [0.4, 0.6])])
def test_the_first_guess_shares_a_load_against_the_reactances_on_its_two_sides(most, expected):
    lines = [weak_line().grid.lines[0].model_copy(update={"x_pu": x_pu}) for x_pu in (0.3, 0.1)]
    network, load = Network(3, lines, np.array([0, 1]), np.array([1, 2]), 1.0), np.array([0.0, 1.0, 0.0])
    found = least_strain(network, load, np.array([0, 2]), np.full(2, 0.5), np.zeros(2), np.array([2.0, most]))
    assert found == pytest.approx(expected)
