"""What invites a method to swing or to creep: ratings that cannot be met, idle islands, many steps."""

from pathlib import Path

import pytest

import random_scenarios
import reference
from gridconsensus import simulate, solve
from stories import scenario_with


def test_a_rating_that_cannot_be_met_leaves_the_grid_balanced_and_at_rest():
    scenario = scenario_with(
        "congestion",
        {"do": "set-load", "bus": "town", "load_mw": 110},
        {"do": "set-rating", "between": ("town", "hydro"), "rating_mva": 30},
    )
    result = simulate(scenario, timeout=10)
    assert (result.status, len(result.warnings)) == ("infeasible", 1) and result.rounds < 60
    assert result.cost == pytest.approx(7441.86, rel=1e-4) and abs(result.mismatch_mw) < 0.01
    assert result.lines[0].mva == pytest.approx(34.40, abs=0.005)


def test_two_such_ratings_whose_penalties_all_but_cancel():
    loads_kw = [(13.5, 2.02), (0, 0), (14.4, 2.16), (14.5, 2.17), (17.1, 2.56)]
    source = {
        "base_kva": 100,
        "limits": ["lines"],
        "buses": [{"id": n, "load_kw": kw, "load_kvar": kvar} for n, (kw, kvar) in enumerate(loads_kw, 1)],
        "lines": [
            {"between": [1, 2], "r_pu": 0.009, "x_pu": 0.032, "rating_kva": 12.5},
            {"between": [1, 3], "r_pu": 0.0285, "x_pu": 0.02},
            {"between": [2, 4], "r_pu": 0.0249, "x_pu": 0.057},
            {"between": [3, 5], "r_pu": 0.011, "x_pu": 0.07, "rating_kva": 7.5},
        ],
        "units": [
            {"bus": 2, "p_max_kw": 25.8, "c1": 11.6},
            {"bus": 5, "p_max_kw": 30.2, "c2": 179, "c1": -10},
            {"bus": 5, "p_max_kw": 23.8, "c1": 30, "p_min_kw": 3},
            {"bus": 4, "p_max_kw": 20.9},
            {"bus": 5, "p_max_kw": 31.5, "c2": 142, "c1": -10},
        ],
    }
    result, best = simulate(source, timeout=5), solve(source)
    assert result.status == "infeasible" and result.rounds < 100
    assert [line.mva for line in result.lines] == pytest.approx([line.mva for line in best.lines], abs=3e-5)


def test_units_that_only_trade_with_each_other_at_one_bus_come_to_rest():
    tie = {"bus": 1, "p_min_mw": -6, "p_max_mw": 30, "c1": 26.3, "sell_price": 19.8}
    units = [tie, {"bus": 1, "p_min_mw": 1, "p_max_mw": 9, "c1": 20}, {"bus": 2, "p_max_mw": 30, "c1": 40}]
    source = {"buses": [{"id": 1}, {"id": 2, "load_mw": 10}], "lines": [{"between": [1, 2]}], "units": units}
    result = simulate(source | {"events": [{"do": "open-line", "between": [1, 2]}]}, timeout=10)
    assert result.status == "converged" and result.rounds < 100
    assert [unit.p_mw for unit in result.units] == pytest.approx([-1, 1, 10], abs=1e-3)


@pytest.mark.long
def test_what_calms_such_ratings_leaves_a_large_grid_near_collapse_its_prices():
    case = Path(reference.PGLIB_118).with_name("pglib_opf_case179_goc.m")
    result = simulate(case, limits=["lines"], seed=2)
    assert result.status == "converged" and result.rounds <= 6 * 34 + 20  # its diameter is 34
    best = result.optimum
    assert [bus.price for bus in result.buses] == [
        pytest.approx(bus.price, rel=0.01, abs=0.01 * abs(best.price)) for bus in best.buses
    ]


@pytest.mark.sample(quick=3)
@pytest.mark.parametrize("seed", [*range(8), 14, 86, 102, 117, 168, 215])
def test_a_slice_of_the_random_scenarios(seed):
    islands, problems = random_scenarios.check(seed)
    assert islands and not problems


def test_their_oracle_notices_a_dispatch_that_ignores_ratings(monkeypatch):
    monkeypatch.setattr(random_scenarios, "simulate", lambda source, **keys: simulate(source, limits=[], **keys))
    assert any("can be had" in problem for problem in random_scenarios.check(86)[1])


@pytest.mark.parametrize("algorithm", ["offer-consensus", "tree-clearing"])
def test_a_load_that_comes_and_goes_is_met_as_quickly_the_tenth_time_as_the_second(algorithm):
    steps = [{"do": "scale-load", "factor": factor, "of": "base"} for factor in (1.2, 1) * 10]
    phases = simulate(scenario_with("case30", *steps), algorithm=algorithm).phases[1:]
    rounds = [up.rounds + down.rounds for up, down in zip(phases[::2], phases[1::2], strict=True)]
    assert {phase.status for phase in phases} == {"converged"}
    assert max(rounds[-3:]) <= 1.2 * rounds[1], rounds
