"""tree-newton on exact data and ideal equipment, against PGLib's baseline and PYPOWER."""

import base64
import json

import numpy as np
import pytest
from pypower.idx_brch import SHIFT, TAP
from pypower.idx_bus import LAM_P, VM
from pypower.idx_gen import PMAX

import reference
from gridconsensus import InputError, compare, load_scenario, simulate
from gridconsensus.algorithms.tree_newton import root
from gridconsensus.algorithms.tree_newton.messages import NewtonState
from gridconsensus.plant.metering.meters import Meters
from gridconsensus.protocol.wire import PeerError, decode
from gridconsensus.runtime.virtual import VirtualGrid
from newton import StepCounter, full_problem
from newton_chaos import run_schedule
from oracle import case_data, full_optimal_flow
from pglib import baselines
from stories import assert_balanced, happen
from support import cli_json, outputs

FULL = {"reactive": True, "limits": "all"}
LONG = pytest.mark.long


def settled(source, **options):
    world = VirtualGrid(load_scenario(source).with_changes(**FULL), wire=True, **options)
    assert world.settle().phase.status == "converged"
    return world


@pytest.mark.parametrize("name", ["case3_lmbd__api", "case5_pjm__sad", "case14_ieee"])
def test_agents_meet_the_baseline_in_few_steps(name):
    world = VirtualGrid(full_problem(name), watchers=[counter := StepCounter()])
    phase = world.settle().phase
    assert (phase.status, phase.warnings, phase.algorithm) == ("converged", [], "tree-newton")
    assert phase.cost == pytest.approx(baselines()[name].cost, rel=1e-4)
    assert 5 < counter.steps <= 20


@pytest.mark.long
def test_a_small_load_step_takes_few_steps():
    world = settled("case9", watchers=[counter := StepCounter()])
    before = counter.steps
    assert happen(world, "scale-load", factor=1.03).cost == reference.cost(full_optimal_flow("case9", 1.03)["f"])
    assert 0 < counter.steps - before <= 10


def test_parallel_lines_a_phase_shifter_and_tied_units_on_one_bus():
    case = case_data("case6ww")
    case["branch"] = np.vstack([case["branch"], case["branch"][4]])
    case["branch"][-1, [TAP, SHIFT]] = 0.98, 2
    case["gen"], case["gencost"] = (np.vstack([case[table], case[table][1]]) for table in ("gen", "gencost"))
    case["gen"][[1, 3], PMAX], case["gencost"][[1, 3], 4] = 60, 0
    result, theirs = simulate(case, **FULL), full_optimal_flow(case)
    assert result.status == "converged" and result.cost == reference.cost(theirs["f"])
    assert [bus.price for bus in result.buses] == pytest.approx(theirs["bus"][:, LAM_P], rel=1e-3)
    assert [bus.v_pu for bus in result.buses] == pytest.approx(theirs["bus"][:, VM], abs=1e-3)


def test_every_kind_of_cost_ends_where_offer_consensus_does():
    wind = {"scale_m_s": 8, "shape": 2, "cut_in_m_s": 5, "rated_m_s": 15, "cut_out_m_s": 45}
    units = [
        {"bus": 1, "p_max_mw": 90, "points": [[0, 0], [30, 300], [90, 2400]]},
        {"bus": 2, "p_max_mw": 60, "c1": 8, "c2": 0.05, "higher": [0.002]},
        {"bus": 2, "p_max_mw": 40, "c1": 14, "wind": wind | {"overestimate_cost": 9, "underestimate_cost": 3}},
        {"bus": 3, "p_min_mw": -30, "p_max_mw": 0, "benefit": {"omega": 30, "sigma": 0.4}, "v_pu": False},
        {"bus": 3, "p_min_mw": -20, "p_max_mw": 20, "c1": 40, "sell_price": 5, "v_pu": False},
    ]
    lines = [{"between": pair, "r_pu": 0.02} for pair in ([1, 2], [2, 3])]
    grid = {"buses": [{"id": 1}, {"id": 2}, {"id": 3, "load_mw": 70}], "lines": lines, "units": units}
    ours, theirs = (simulate(grid, algorithm=name) for name in ("tree-newton", "offer-consensus"))
    assert ours.status == "converged" and outputs(ours) == pytest.approx(outputs(theirs), abs=0.1)


@pytest.mark.parametrize(("reactive", "export_kw"), [(False, 46.566), (True, 75.696)])
def test_inverters_save_the_sun_of_the_feeder(reactive, export_kw):
    """The figures are SLSQP's, on a backward-forward sweep."""
    result = simulate("sunny-feeder", algorithm="tree-newton", reactive=reactive)
    assert result.status == "converged" and -1e3 * result.units[0].p_mw == pytest.approx(export_kw, abs=0.01)
    expected_kvar = [-9.17, -10.20, -13.75, -9.76] if reactive else [0] * 4
    assert [1e3 * unit.q_mvar for unit in result.units[1:]] == pytest.approx(expected_kvar, abs=0.01)


def test_it_dispatches_the_same_without_anything_from_the_plants_model(monkeypatch):
    path, read, removed = baselines()["case5_pjm"].path, Meters.read, []
    usual = simulate(path, **FULL)

    def only_meters(self, *arguments):
        readings = read(self, *arguments)
        for keys in readings.values():
            removed.append(keys.pop("delivery_factor"))
            keys.pop("limits")
            for unit in keys["units"].values():
                unit.pop("delivery_factor", None)
        return readings

    monkeypatch.setattr(Meters, "read", only_meters)
    bare = simulate(path, **FULL)
    assert removed and bare.status == "converged" and bare.cost == reference.cost(17551.89)
    assert outputs(bare) == pytest.approx(outputs(usual), abs=1e-6)


def test_an_agent_is_told_only_its_own_bus_units_and_lines():
    config = load_scenario("case9").with_changes(**FULL).agent_configs()["4"]
    assert (config.wiring.bus.id, config.units) == ("4", ())
    assert {line.between for line in config.wiring.lines} == {("1", "4"), ("4", "5"), ("9", "4")}


@pytest.mark.long
@LONG
def test_each_island_finds_its_own_optimum():
    world = settled("case9")
    happen(world, "open-line", between=(4, 5))
    phase = happen(world, "open-line", between=(7, 8))
    case = case_data("case9")
    case["branch"][[1, 5], 10], case["bus"][2, 1] = 0, 3  # two lines out, and a second reference bus
    assert phase.status == "converged" and phase.cost == reference.cost(full_optimal_flow(case)["f"])


@pytest.mark.long
@LONG
def test_neighbours_stand_in_for_a_dead_agent():
    world = settled("case9")
    happen(world, "stop-agent", bus=5)
    phase = happen(world, "scale-load", factor=1.05)
    assert phase.status == "converged" and phase.cost == reference.cost(full_optimal_flow("case9", 1.05)["f"])


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"lines": [{"id": 2, "rating_mva": 2}]}, "line 1-4 is"),
        ({"buses": [{"id": 5, "v_min_pu": 1.04}]}, "bus 5 is"),
        ({"lines": [{"id": 2, "angle_max_deg": -20}]}, "line 1-4 has"),
    ],
)
def test_a_limit_that_cannot_be_met_leaves_a_balanced_grid_at_rest(keys, named):
    world = VirtualGrid(
        load_scenario({"case": "case6ww"} | keys).with_changes(**FULL), watchers=[counter := StepCounter()]
    )
    phase = world.settle().phase
    assert phase.status == "infeasible" and named in phase.warnings[0]
    assert_balanced(world)
    before = counter.steps
    world.advance(10)
    assert counter.steps == before


@LONG
def test_broken_limits_buy_no_relief_from_a_dead_agents_bus():
    """Without its unit, voltages sag far below their bounds, and power at that bus would be worth a fortune."""
    world = VirtualGrid(load_scenario({"case": "case6ww", "load_scale": 1.2}).with_changes(**FULL))
    world.settle()
    world.kill("2")
    world.advance(4)
    totals = world.plant.totals
    assert not totals.feasible and totals.imbalance_mw < 1e-3 * totals.demand_mw


def test_a_search_that_does_not_converge_leaves_a_balance_and_a_warning(monkeypatch):
    monkeypatch.setattr(root, "MOST_STEPS", 2)
    result = simulate("case9", reactive=True)
    assert result.status == "not-converged" and "did not converge" in result.warnings[0]
    assert abs(result.mismatch_mw) < 1e-3 * result.demand_mw


def test_a_lossless_grid_is_dispatched_within_its_ratings():
    result = simulate({"case": "case30", "losses": "none", "load_scale": 1.3}, algorithm="tree-newton", limits="lines")
    assert result.status == "converged" and result.cost == pytest.approx(result.optimum_cost, rel=1e-4)
    assert max(line.mva / line.rating_mva for line in result.lines) == pytest.approx(1, abs=1e-3)


def test_what_cannot_apply_is_refused_with_what_can():
    with pytest.raises(InputError, match=r'needs losses = "ac" or "none"; offer-consensus takes any'):
        simulate("binetti-1", algorithm="tree-newton")
    with pytest.raises(InputError, match="cannot respect limits of angles; tree-newton can"):
        simulate("case9", algorithm="offer-consensus", limits="angles")
    assert [method.algorithm for method in compare("sunny-feeder", reactive=True).methods] == ["tree-newton"]


@pytest.mark.parametrize("numbers", [np.ones(19), np.full(20, np.nan)], ids=["short", "nan"])
def test_a_malformed_front_is_dropped(numbers):
    def payload(values):
        front = {"buses": ["1"], "pending": [5], "numbers": base64.b64encode(values.tobytes()).decode()}
        total = {"buses": 1, "height": 1, "seal": 0, "balance": [0, 0, 0, 0], "front": front}
        return json.dumps({"v": 1, "algorithm": "tree-newton", "stamp": [1, 1], "sum": total}).encode()

    assert decode(NewtonState, payload(np.ones(20))).sum.front.buses == ("1",)
    with pytest.raises(PeerError):
        decode(NewtonState, payload(numbers))


@LONG
@pytest.mark.parametrize("seed", [1, 7, 269])
def test_chaos(seed):
    assert run_schedule(seed).problem is None


@LONG
def test_it_runs_as_processes_over_mqtt():
    result = cli_json("run", "sunny-feeder", "--reactive")
    assert (result["algorithm"], result["status"]) == ("tree-newton", "converged")
    assert result["units"][0]["p_mw"] == pytest.approx(-0.075696, abs=2e-5)
