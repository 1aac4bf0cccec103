from random import Random

import numpy as np
import pytest
from pypower import api as pypower
from pypower.idx_brch import MU_SF, MU_ST
from pypower.idx_bus import LAM_P, MU_VMAX, MU_VMIN, VM
from pypower.idx_gen import PG
from scipy.optimize import minimize
from scipy.sparse import csc_array

from chaos import random_grid
from gridconsensus import load_scenario
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.limits import Limits
from gridconsensus.grid.model import Grid
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.grid.quadratic import minimise
from grids import feeder
from oracle import QUIET, case_data, optimal_flow, source_of

pytestmark = pytest.mark.filterwarnings("ignore:::pypower", "ignore::PendingDeprecationWarning")


def grid_of(case, scale=1):
    return load_scenario(source_of(case)).grid.with_load_scaled(scale)


def within(grid, *kinds):
    return optimum(grid, Limits.suited_to(grid, kinds or ["lines"]))


def column(records, key):
    return [getattr(record, key) for record in records]


def overload_mva(result):
    return sum(max(line.mva - line.rating_mva, 0) for line in result.lines if line.rating_mva)


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize(
    ("case", "scale", "binding"),
    [
        ("pglib_opf_case3_lmbd.m", 1, ["3-2"]),
        ("case5.m", 1, ["4-5"]),
        ("case6ww", 1, ["2-4"]),
        ("pglib_opf_case30_ieee.m", 1, ["1-2"]),
        ("case39.m", 1.05, ["2-3"]),
        ("pglib_opf_case118_ieee.m", 1, ["49-69", "100-103"]),
    ],
)
def test_costs_and_prices_under_ratings_agree_with_runopf(case, scale, binding):
    result, oracle = within(grid_of(case, scale)), optimal_flow(case, scale, ["lines"])
    assert result.status == "converged"
    assert result.cost == pytest.approx(oracle["f"], rel=1e-6)
    assert overload_mva(result) < 1e-5
    assert ["-".join(line.between) for line in result.lines if line.price] == binding
    assert column(result.buses, "price") == pytest.approx(oracle["bus"][:, LAM_P], rel=1e-3)
    assert column(result.lines, "price") == pytest.approx(oracle["branch"][:, [MU_SF, MU_ST]].sum(axis=1), abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    "case", ["pglib_opf_case73_ieee_rts__api.m", "pglib_opf_case179_goc.m", "pglib_opf_case300_ieee.m"]
)
def test_grids_with_many_binding_lines_agree_with_runopf(case):
    result, oracle = within(grid_of(case)), optimal_flow(case, limits=["lines"])
    assert (result.status, result.cost) == ("converged", pytest.approx(oracle["f"], rel=1e-6))
    assert overload_mva(result) < 1e-4
    assert column(result.buses, "price") == pytest.approx(oracle["bus"][:, LAM_P], rel=1e-3)


def test_nodal_prices_without_limits_agree_with_runopf():
    result, oracle = optimum(grid_of("case14")), optimal_flow("case14")
    assert column(result.buses, "price") == pytest.approx(oracle["bus"][:, LAM_P], rel=1e-4)
    assert column(result.buses, "v_pu") == pytest.approx(oracle["bus"][:, VM], abs=1e-5)


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize(("load_mw", "pv_price"), [(0.1, 0), (0.8, 90)], ids=["curtailed", "called on"])
def test_a_feeder_within_its_voltage_limits_agrees_with_runopf(load_mw, pv_price):
    grid, tables = feeder(load_mw, pv_price)
    result, oracle = within(grid, "lines", "voltages"), optimal_flow(tables, limits=["voltages"])
    assert result.status == "converged"
    assert result.cost == pytest.approx(oracle["f"], rel=1e-5)
    assert result.cost > within(grid, "lines").cost + 1
    assert column(result.units, "p_mw") == pytest.approx(oracle["gen"][:, PG], abs=1e-3)
    assert column(result.buses, "price") == pytest.approx(oracle["bus"][:, LAM_P], rel=1e-3)
    shadow_prices = oracle["bus"][1:, [MU_VMAX, MU_VMIN]].sum(axis=1)
    assert column(result.buses[1:], "v_price") == pytest.approx(shadow_prices, rel=1e-3, abs=0.1)


def test_where_no_dispatch_meets_the_ratings_it_balances_and_names_the_excess():
    grid = grid_of("case6ww", 1.2)
    result = within(grid)
    assert result.status == "infeasible"
    assert abs(result.mismatch_mw) < 1e-6
    assert result.warnings[0].startswith("limits are not met: line 2-4 is 14.11 MVA over its rating (123.5%)")
    assert max(column(result.lines, "price")) == pytest.approx(Limits.suited_to(grid, ["lines"]).penalty_per_mva)


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize("seed", range(8))
def test_a_general_optimiser_finds_no_lower_cost_and_penalty(seed):
    """Every kind of unit, on lines rated at 80% of what they would carry."""
    grid = random_grid(Random(seed))
    ratings = np.array([0.8 * line.mva + 1 for line in optimum(grid).lines])
    lines = [line.model_copy(update={"rating_mva": mva}) for line, mva in zip(grid.lines, ratings, strict=True)]
    grid = grid.model_copy(update={"lines": tuple(lines)})
    (island,), penalty, count = islands_of(grid), Limits.suited_to(grid, ["lines"]).penalty_per_mva, len(grid.units)

    def cost(outputs):
        return sum(unit.cost(p_mw) for unit, p_mw in zip(grid.units, outputs, strict=True))

    found = minimize(
        lambda x: cost(x[:count]) / penalty + x[count:].sum(),
        np.concatenate([island.even_loading_mw(), ratings]),
        bounds=[(unit.p_min_mw, unit.p_max_mw) for unit in grid.units] + [(0, None)] * len(lines),
        constraints=[
            {"type": "eq", "fun": lambda x: island.solve(x[:count]).mismatch_mw},
            {"type": "ineq", "fun": lambda x: ratings + x[count:] - island.solve(x[:count]).line_mva},
        ],
        method="SLSQP",
        options={"eps": 1e-5, "ftol": 1e-8, "maxiter": 200},
    )
    flow = island.solve(found.x[:count])
    assert abs(flow.mismatch_mw) < 1e-4
    theirs = cost(found.x[:count]) + penalty * np.maximum(flow.line_mva - ratings, 0).sum()
    best = within(grid)
    assert abs(best.mismatch_mw) < 1e-5
    assert best.cost + penalty * overload_mva(best) <= theirs + 0.01
    assert best.cost + penalty * overload_mva(best) == pytest.approx(theirs, rel=1e-3)


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize(
    ("case", "status"),
    [
        ("pglib_opf_case73_ieee_rts__api.m", "converged"),
        ("pglib_opf_case179_goc__api.m", "infeasible"),  # neither its own dispatch nor an even loading has a power flow
    ],
)
def test_it_ends_at_a_balanced_dispatch_with_a_power_flow(case, status):
    result = within(grid_of(case))
    assert result.status == status
    assert None not in column(result.buses, "v_pu")
    assert abs(result.mismatch_mw) < 1e-6 * result.demand_mw


@pytest.mark.long
def test_where_cost_falls_to_the_edge_of_the_power_flow_it_gets_there_or_says_that_it_stopped_short():
    """The interior point's system is singular at that edge, so rounding decides which."""
    result = within(grid_of("case145.m"))
    has_stopped_short = any("no power-flow solution at a cheaper dispatch" in text for text in result.warnings)
    assert result.status == ("not-converged" if has_stopped_short else "converged")
    assert None not in column(result.buses, "v_pu")
    assert abs(result.mismatch_mw) < 1e-6 * result.demand_mw


def scaled(grid, factor, with_base):
    """The same grid at another size. On the same base, its per-unit impedances change instead."""
    data, on_base = grid.model_dump(), 1 if with_base else factor
    data["base_mva"] *= factor / on_base
    factors = {"c2": 1 / factor, "c0": factor, "r_pu": 1 / on_base, "x_pu": 1 / on_base, "b_pu": on_base}
    for record in (*data["buses"], *data["lines"], *data["units"]):
        for key, value in record.items():
            if isinstance(value, float):
                record[key] *= factor if key.endswith(("_mw", "_mvar", "_mva")) else factors.get(key, 1)
    return Grid(**data)


@pytest.mark.sample(quick=12)
@pytest.mark.parametrize("with_base", [True, False])
@pytest.mark.parametrize("factor", [1e-5, 1e3])
@pytest.mark.parametrize(
    ("make", "kinds"),
    [
        (lambda: grid_of("case14"), []),
        (lambda: grid_of("case6ww", 2.4), []),
        (lambda: grid_of("case5.m"), ["lines"]),
        (lambda: grid_of("case6ww", 1.2), ["lines"]),
        (lambda: feeder(0.1, 0)[0], ["voltages"]),
    ],
    ids=["free", "short", "congested", "overloaded", "feeder"],
)
def test_the_answer_does_not_depend_on_the_size_of_the_grid(make, kinds, factor, with_base):
    grid = make()
    usual, other = (optimum(g, Limits.suited_to(g, kinds)) for g in (grid, scaled(grid, factor, with_base)))
    assert (other.status, len(other.warnings)) == (usual.status, len(usual.warnings))
    assert other.cost / factor == pytest.approx(usual.cost, rel=1e-7)
    assert np.array(column(other.units, "p_mw")) / factor == pytest.approx(column(usual.units, "p_mw"), abs=1e-3)
    assert column(other.buses, "price") == pytest.approx(column(usual.buses, "price"), rel=1e-5)


@pytest.mark.parametrize("rating_mva", [None, 0.045])
@pytest.mark.parametrize("wide_mw", [1, 1e3, 1e9, 1e12])
def test_the_answer_does_not_depend_on_how_wide_a_units_limits_are(wide_mw, rating_mva):
    grid = Grid(
        buses=[{"id": 1}, {"id": 2}, {"id": 3, "load_mw": 0.08, "load_mvar": 0.01}],
        lines=[
            {"between": (1, 3), "r_pu": 12, "x_pu": 5},
            {"between": (2, 3), "r_pu": 12, "x_pu": 5, "rating_mva": rating_mva},
        ],
        units=[
            {"id": "supply", "bus": 1, "p_min_mw": -wide_mw, "p_max_mw": wide_mw, "c1": 300},
            {"id": "engine", "bus": 2, "p_max_mw": 0.06, "c2": 2000, "c1": 100},
        ],
    )
    result = within(grid)
    assert result.status == "converged"
    assert result.buses[0].price == pytest.approx(300)
    if rating_mva:
        assert result.lines[1].mva == pytest.approx(rating_mva)
    else:  # by a scalar search over PYPOWER's runpf
        assert (result.cost, *column(result.units, "p_mw")) == pytest.approx((19.1555, 0.03239, 0.04811), abs=5e-5)


def test_a_lossless_grid_agrees_with_rundcopf():
    result = within(grid_of("case5.m").model_copy(update={"losses": "none"}))
    oracle = pypower.rundcopf(case_data("case5.m"), pypower.ppoption(**QUIET))
    assert (result.status, result.cost) == ("converged", pytest.approx(oracle["f"], rel=1e-6))
    assert column(result.buses, "price") == pytest.approx(oracle["bus"][:, LAM_P], rel=1e-4)


def test_a_quadratic_program_without_a_solution_gives_none():
    rows = csc_array([[1.0], [-1.0]])
    x, prices = minimise(csc_array([[2.0]]), np.zeros(1), rows, np.array([3.0, -2.0]), 0)  # x², with 2 ≤ x ≤ 3
    assert (*x, *prices) == pytest.approx((2, 0, 4), abs=1e-8)
    assert minimise(csc_array([[2.0]]), np.zeros(1), rows, np.array([1.0, -2.0]), 0) is None


WIND = {"scale_m_s": 8, "shape": 2, "cut_in_m_s": 5, "rated_m_s": 15, "cut_out_m_s": 20, "rated_mw": 60}
WIND |= {"overestimate_cost": 4, "underestimate_cost": 3}
SUPPLY = {"bus": 1, "p_min_mw": -100, "p_max_mw": 100, "c1": 30, "sell_price": 10}


@pytest.mark.parametrize("losses", ["ac", "none"])
@pytest.mark.parametrize(
    ("units", "load_mw", "status", "last_mw"),
    [
        ([{"bus": 2, "p_max_mw": 0}], 0, "converged", 0),
        ([{"bus": 2, "p_max_mw": 0}], 10, "infeasible", 0),
        ([SUPPLY, {"bus": 2, "p_max_mw": 0, "wind": WIND}], 10, "converged", 0),
        ([SUPPLY, {"bus": 2, "p_max_mw": 0}], 30, "infeasible", 0),
        ([SUPPLY, {"bus": 2, "p_max_mw": 50, "wind": WIND}], 10, "converged", 30),
        ([SUPPLY, {"bus": 2, "p_max_mw": 50}], 0, "converged", 20),
        ([SUPPLY, {"bus": 2, "p_max_mw": 50}], 1e-9, "converged", 20),
        ([SUPPLY, {"bus": 2, "p_max_mw": 50, "c1": 20}], 10, "converged", 10),
        ([SUPPLY | {"c1": 0, "sell_price": 0}, {"bus": 2, "p_max_mw": 10}], 30, "converged", 10),
    ],
    ids=["dead", "dark", "calm", "stuck", "wind", "no load", "hardly any load", "no trade", "all free"],
)
def test_odd_units_behind_a_line_of_20_mva(units, load_mw, status, last_mw, losses):
    grid = Grid(
        buses=[{"id": 1}, {"id": 2, "load_mw": load_mw}],
        lines=[{"between": (1, 2), "x_pu": 0.01, "rating_mva": 20}],
        units=[{"id": number, **unit} for number, unit in enumerate(units)],
        losses=losses,
    )
    result = within(grid)
    assert (result.status, result.units[-1].p_mw) == (status, pytest.approx(last_mw, abs=1e-3))
