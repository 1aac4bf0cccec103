"""Agents under line ratings and voltage limits, against PYPOWER's OPF."""

import daqp
import pytest
from pypower.idx_brch import MU_SF, MU_ST
from pypower.idx_bus import LAM_P

import reference
from chaos_variants import with_limits
from gridconsensus import InputError, load_scenario, run, simulate, solve
from gridconsensus.algorithms.offer_consensus.clearing import clear
from gridconsensus.algorithms.offer_consensus.congestion import relieve
from gridconsensus.algorithms.offer_consensus.messages import Limit, OfferRow
from gridconsensus.algorithms.registry import algorithm_names
from gridconsensus.errors import UnsupportedError
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.scenario.model import Scenario
from grids import feeder, scaled
from oracle import optimal_flow, source_of
from real_equipment import imperfect
from rounds import diameter
from stories import happen, rest, scenario_with
from support import cli, cli_json, outputs

LONG = pytest.mark.long
SMALL = [("pglib_opf_case3_lmbd.m", 1), ("case5.m", 1), ("case6ww", 1)]
MEDIUM = [("pglib_opf_case30_ieee.m", 1), ("case39.m", 1.05), pytest.param("pglib_opf_case118_ieee.m", 1, marks=LONG)]


def assert_agrees(result, oracle):
    assert result.status == "converged" and result.cost == reference.cost(oracle["f"])
    assert all(line.mva < 1.001 * line.rating_mva for line in result.lines if line.rating_mva)
    assert [bus.price for bus in result.buses] == pytest.approx(oracle["bus"][:, LAM_P], rel=0.01)
    shadow_prices = oracle["branch"][:, [MU_SF, MU_ST]].sum(axis=1)
    assert [line.price for line in result.lines] == pytest.approx(shadow_prices, rel=0.01, abs=0.05)


def congested():
    world = VirtualGrid(
        scenario_with("congestion", {"at": 0, "do": "set-load", "bus": "town", "load_mw": 110}), wire=True
    )
    assert world.settle().phase.lines[0].price > 10
    return world


def assert_optimal_within_ratings(world, phase):
    best = optimum(world.plant.conditions.running_grid(), world.plant.conditions.limits)
    assert not world.invalid and (phase.status, phase.cost) == ("converged", reference.cost(best.cost))
    assert [line.price for line in phase.lines] == pytest.approx([line.price for line in best.lines], rel=0.01)


@pytest.mark.long
@pytest.mark.sample(in_ci=9)
@pytest.mark.parametrize("drop", [0, 0.3])
@pytest.mark.parametrize(("case", "scale"), SMALL + MEDIUM)
def test_costs_flows_and_prices_agree_with_runopf(case, scale, drop):
    result = simulate(source_of(case), load_scale=scale, limits=["lines"], drop=drop)
    assert_agrees(result, optimal_flow(case, scale, ["lines"]))
    assert result.rounds <= (6 * diameter(load_scenario(source_of(case)).grid) + 20) * (2 if drop else 1)


@pytest.mark.sample(in_ci=2)
@LONG
@pytest.mark.parametrize(("case", "scale"), SMALL)
def test_the_same_as_processes(case, scale):
    assert_agrees(run(source_of(case), load_scale=scale, limits="lines"), optimal_flow(case, scale, ["lines"]))


def test_nodal_prices_without_limits_agree_with_runopf():
    assert_agrees(simulate("case14"), optimal_flow("case14"))


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize(("load_mw", "pv_price"), [(0.1, 0), (0.8, 90)], ids=["curtailed", "called on"])
def test_a_feeder_stays_within_its_voltage_limits(load_mw, pv_price):
    grid, tables = feeder(load_mw, pv_price)
    result = simulate(Scenario(name="feeder", grid=grid), limits=["lines", "voltages"])
    assert_agrees(result, optimal_flow(tables, limits=["voltages"]))
    assert all(0.9495 < bus.v_pu < 1.0505 for bus in result.buses) and any(bus.v_price for bus in result.buses)


@pytest.mark.long
def test_the_bundled_story():
    start, peak, *_, relieved = cli_json("simulate", "congestion")["phases"]
    for phase, (least, most) in ((start, (1, 1.1)), (peak, (1.5, 3)), (relieved, (1, 1.15))):
        prices = [bus["price"] for bus in phase["buses"]]
        assert phase["status"] == "converged" and least < max(prices) / min(prices) < most
        assert bool(phase["lines"][0]["price"]) == (phase is peak) and not phase["warnings"]


@pytest.mark.long
def test_the_other_end_takes_over_and_a_line_that_nobody_guards_is_named():
    world = congested()
    assert world.plant.reports["town"].limits and not world.plant.reports["hydro"].limits
    world.kill("town")
    assert_optimal_within_ratings(world, rest(world))
    assert world.plant.reports["hydro"].limits
    world = congested()
    happen(world, "set-rating", between=("farm", "town"), rating_mva=5)
    world.kill("town"), world.kill("farm")
    phase = rest(world)
    assert phase.status == "infeasible" and "no agent is there to guard line farm-town" in phase.warnings


@pytest.mark.sample(quick=2)
@pytest.mark.parametrize(
    "event",
    [
        {"do": "open-line", "between": ("mill", "farm")},
        {"do": "set-rating", "between": ("hydro", "town"), "rating_mva": 60},
        {"do": "trip-unit", "unit": "chp"},
        {"do": "cut-link", "between": ("hydro", "town")},
    ],
    ids=lambda event: event["do"],
)
def test_it_follows_a_change(event):
    world = congested()
    assert_optimal_within_ratings(world, happen(world, **event))


def test_where_no_dispatch_meets_a_rating_it_balances_and_names_the_least_excess():
    result, best = (job("case6ww", load_scale=1.2, limits=["lines"]) for job in (simulate, solve))
    assert result.status == "infeasible" and abs(result.mismatch_mw) < 1e-4 * result.demand_mw
    assert result.warnings[0].startswith("limits are not met: line 2-4 is 14.1")
    assert outputs(result) == pytest.approx(outputs(best), abs=0.5)


def test_a_line_that_no_unit_can_relieve_is_named_and_priced_at_the_penalty(write):
    spur = "buses = [{ id = 7, load_mw = 9 }]\nlines = [{ between = [5, 7], r_pu = 0.01, rating_mva = 5 }]"
    scenario = load_scenario(write(f'case = "case6ww"\nlimits = ["lines"]\npenalty_per_mva = 300\n{spur}'))
    result = simulate(scenario, timeout=5)
    assert result.status == "infeasible" and result.warnings[0].startswith("limits are not met: line 5-7 is 4.0")
    assert result.lines[-1].price == pytest.approx(300, rel=0.01) and result.cost == reference.cost(result.optimum.cost)


@pytest.mark.long
@pytest.mark.parametrize("size", [24, pytest.param(73, marks=LONG)])
def test_it_comes_to_rest_where_both_ends_of_a_line_bind(size):
    case = f"pglib_opf_case{size}_ieee_rts__api.m"
    result, oracle = simulate(source_of(case), limits=["lines"], timeout=4), optimal_flow(case, limits=["lines"])
    assert (oracle["branch"][:, [MU_SF, MU_ST]] > 1).all(axis=1).any()
    assert result.status == "converged" and not any("cut short" in warning for warning in result.warnings)
    assert result.cost == reference.cost(oracle["f"])
    assert max(line.mva / line.rating_mva for line in result.lines) < 1.001


@LONG
def test_it_ends_at_a_dispatch_with_a_power_flow_where_cost_falls_all_the_way_to_collapse():
    result = simulate(source_of("case145.m"), limits=["lines"], timeout=10)
    assert result.status == "converged" and None not in [bus.v_pu for bus in result.buses]
    assert any("so the agents keep away from it" in warning for warning in result.warnings)
    assert not any("cut short" in warning for warning in result.warnings)


@LONG
def test_it_finds_a_power_flow_where_its_first_dispatches_have_none():
    result = simulate(source_of("pglib_opf_case179_goc__api.m"), limits=["lines"], timeout=1)
    assert None not in [bus.v_pu for bus in result.buses] and abs(result.mismatch_mw) < 1e-3 * result.demand_mw


@pytest.mark.sample(quick=2)
@pytest.mark.parametrize("seed", [1, 3, 4, 7])
def test_a_slice_of_the_chaos_benchmark(seed):
    assert with_limits(seed).problem is None


@pytest.mark.long
def test_it_keeps_a_rating_with_real_equipment():
    result = simulate(imperfect("case6ww").with_changes(limits=["lines"]))
    assert result.status == "converged" and result.cost == pytest.approx(3143.97, rel=0.003)
    assert 0.99 < max(line.mva / line.rating_mva for line in result.lines) < 1.001


@pytest.mark.parametrize("factor", [1e-5, 1e3])
def test_at_any_size(factor):
    result = simulate(scaled(load_scenario("case6ww"), factor), limits=["lines"])
    assert (result.status, result.cost / factor) == ("converged", reference.cost(3143.97))


@pytest.mark.parametrize(
    "algorithm", [name for name in algorithm_names() if name not in ("offer-consensus", "tree-newton")]
)
def test_a_method_that_cannot_refuses_by_name(algorithm):
    with pytest.raises(UnsupportedError, match=f"{algorithm} cannot respect limits"):
        simulate("case6ww", algorithm=algorithm, limits=["lines"])


def test_an_unknown_kind_is_refused_and_an_overload_points_to_the_flag():
    with pytest.raises(InputError, match="not 'line'"):
        solve("case6ww", limits="line")
    assert "--limits lines" in cli("simulate", "case6ww").stdout


ROWS = [
    OfferRow("cheap", (1, 1), 0, 0, (10, 0, 20, 100)),
    OfferRow("flat", (1, 1), 0, 0, (30, 0, 30, 100)),
    OfferRow("dear", (1, 1), 80, 0, (40, 0, 50, 100)),
]


@pytest.mark.parametrize(
    ("penalty", "taking_part", "prices"),
    [(99, {"cheap", "flat", "dear"}, [15, 30]), (99, {"cheap", "dear"}, [15, 43]), (5, {"cheap", "flat"}, [18, 23])],
)
def test_clearing_with_a_limit_by_hand(penalty, taking_part, prices):
    limit = Limit(kind="line", id="1", buses=("cheap",), factors=(1,), room=50, penalty=penalty)
    found = relieve(ROWS, [limit], taking_part, clear(ROWS))
    assert [found.price_at("cheap"), found.price_at("dear")] == pytest.approx(prices, abs=0.01)
    assert relieve(ROWS, [limit.model_copy(update={"room": 81})], taking_part, clear(ROWS)) is None


def test_the_two_ends_of_a_line_pay_one_penalty():
    ends = [
        Limit(kind="line", id="1", end=end, buses=("cheap",), factors=(1,), room=50 + end, penalty=5) for end in (0, 1)
    ]
    found = relieve(ROWS, ends, {"cheap", "flat"}, clear(ROWS))
    assert [price for _, price in found.binding] == [pytest.approx(5, abs=0.01)]


def test_it_clears_more_pieces_than_the_solver_allows_iterations_by_default():
    rows = [OfferRow(str(n), (1, 1), 0.5, 0, (10 + n, 0, 11 + n, 1)) for n in range(1200)]
    limit = Limit(kind="line", id="1", buses=("0",), factors=(1,), room=0.25, penalty=5000)
    found = relieve(rows, [limit], {row.bus for row in rows}, clear(rows))
    assert [found.price_at("0"), found.price] == pytest.approx([10.25, 610.75], abs=0.01)


def test_when_the_solver_fails_it_balances_and_says_that_limits_are_left_out(monkeypatch):
    monkeypatch.setattr(daqp, "solve", lambda hessian, *_, **__: (hessian[0], 0.0, -4, {}))
    world = VirtualGrid(load_scenario("case6ww").with_changes(limits=["lines"]))
    phase = world.settle().phase
    assert phase.status == "infeasible" and abs(phase.mismatch_mw) < 1e-3 * phase.demand_mw
    assert "limits are left out of the dispatch, since DAQP ended with flag -4" in phase.warnings
