from random import Random

import numpy as np
import pytest
from scipy.optimize import minimize

import reference
from chaos import random_grid
from gridconsensus import load_scenario, solve
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.model import Bus, Grid, Line
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.grid.units import Unit
from public_cases import public_cases
from support import cli, cli_json, outputs


@pytest.mark.parametrize(("case", "scale"), reference.AC, ids=reference.short_name)
def test_ac_optimum(case, scale):
    reference.check_ac(solve(case, load_scale=scale), case, scale, optimal=True)


@pytest.mark.parametrize("name", reference.TABLES_OPTIMUM)
def test_b_matrix_optimum(name):
    reference.check_table(solve(name), reference.TABLES_OPTIMUM[name])


@pytest.mark.parametrize("name", reference.STUDIES)
def test_constant_losses(name):
    result = solve(name)
    assert outputs(result) == reference.mw(reference.STUDIES[name][0])
    assert result.price == pytest.approx(reference.STUDIES[name][1], abs=1e-3)


@pytest.mark.sample(quick=9)
@pytest.mark.parametrize("seed", range(12))
def test_a_general_optimiser_finds_nothing_cheaper(seed):
    grid = random_grid(Random(seed))
    (island,) = islands_of(grid)
    found = minimize(
        lambda p: sum(unit.cost(p_mw) for unit, p_mw in zip(grid.units, p, strict=True)),
        np.array([(unit.p_min_mw + unit.p_max_mw) / 2 for unit in grid.units]),
        bounds=[(unit.p_min_mw, unit.p_max_mw) for unit in grid.units],
        constraints={"type": "eq", "fun": lambda p: island.solve(p).mismatch_mw},
        method="SLSQP",
        options={"eps": 1e-4, "ftol": 1e-9, "maxiter": 300},
    )
    best = optimum(grid)
    assert best.status == "converged"
    assert abs(best.mismatch_mw) < 1e-6
    assert abs(island.solve(found.x).mismatch_mw) < 1e-4
    assert best.cost <= found.fun + 0.01
    assert best.cost == pytest.approx(found.fun, rel=1e-3)


@pytest.mark.long
def test_hundreds_of_units_at_one_price_are_solved_for_the_least_losses():
    (path,) = [path for path in public_cases() if path.stem == "case1354pegase"]
    result = solve(path)
    (island,) = islands_of(load_scenario(path).grid)
    assert result.status == "converged"
    assert result.losses_mw < 0.7 * island.solve(np.array([unit.start_mw for unit in island.units])).losses_mw


def test_short_of_capacity_it_runs_everything_at_its_limit():
    result = cli_json("solve", "case6ww", "--load-scale", 2.4, status=1)
    assert result["status"] == "infeasible"
    assert [unit["p_mw"] for unit in result["units"]] == [200, 150, 180]
    assert f"{result['mismatch_mw']:.2f} MW short" in result["warnings"][0]


def test_below_all_minimums_it_reports_the_surplus():
    result = solve("case6ww", load_scale=0.5)
    assert result.status == "infeasible"
    assert outputs(result) == [50, 37.5, 45]
    assert f"{-result.mismatch_mw:.2f} MW over" in result.warnings[0]


def test_a_power_flow_without_a_solution_is_put_in_words():
    done = cli("solve", "case6ww", "--load-scale", 20)
    assert done.returncode == 1
    assert "no power-flow solution" in done.stdout
    assert "nan" not in done.stdout.lower()


def test_a_load_that_neither_of_two_weak_lines_can_carry_alone_is_shared():
    """The even loading leans on one line and the lossless optimum on the other, so neither has a power flow."""
    buses = (Bus(id="1"), Bus(id="2", load_mw=160), Bus(id="3"))
    lines = tuple(Line(between=(end, "2"), r_pu=0.2, x_pu=0.8) for end in "13")
    offers = {"1": (10, 300), "2": (0, 0), "3": (12, 6000)}
    units = tuple(Unit(id=bus, bus=bus, c1=price, p_max_mw=most, v_pu=1) for bus, (price, most) in offers.items())

    def sent_mw(angles):
        return 100 * ((1 - np.exp(1j * angles)) / (0.2 - 0.8j)).real

    delivers = {"type": "eq", "fun": lambda angles: sent_mw(-angles).sum() + 160}
    expected = minimize(lambda angles: sent_mw(angles) @ [10, 12], [0.5, 0.5], constraints=delivers)
    found = optimum(Grid(buses=buses, lines=lines, units=units, losses="ac"))
    assert (found.status, found.cost) == ("converged", reference.cost(expected.fun))
