"""Faults that once got through, each with its right value."""

import json
import signal
import sys
from random import Random

import pytest

import reference
from gridconsensus import load_scenario, simulate, solve
from gridconsensus.algorithms.offer_consensus.clearing import clear
from gridconsensus.algorithms.offer_consensus.messages import OfferRow
from gridconsensus.algorithms.registry import algorithm_names
from gridconsensus.bus.config import AgentConfig, NewBus
from gridconsensus.errors import UnsupportedError
from gridconsensus.grid.model import Bus, Grid, Line
from gridconsensus.grid.units import Unit
from gridconsensus.observe.promises import broken_promise
from gridconsensus.plant import field
from gridconsensus.protocol.bus_messages import Measurement
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.scenario.model import Scenario
from live import state_of
from oracle import optimal_flow
from stories import assert_optimal, happen, rest, settled_grid
from support import ROOT, wait_until


@pytest.mark.parametrize("case", ["case9", "case14", "case30", "case57"])
def test_the_default_method_is_within_a_thousandth_of_a_percent_of_runopf(case):
    assert simulate(case).cost == pytest.approx(optimal_flow(case)["f"], rel=1e-5)


def test_without_delivery_factors_it_is_not_and_the_result_says_so(monkeypatch):
    class Blind:
        @staticmethod
        def model_validate(keys):
            return Measurement.model_validate(keys | {"delivery_factor": None})

    monkeypatch.setattr(field, "Measurement", Blind)
    result = simulate("case14")
    assert result.cost / optimal_flow("case14")["f"] == pytest.approx(1.011, abs=0.001)
    assert any("above that of the optimum, which offer-consensus promises" in warning for warning in result.warnings)


def test_a_method_is_held_to_its_own_promise():
    result, grid = simulate("case14", algorithm="lambda-consensus"), load_scenario("case14").grid
    assert result.cost_gap > 0.01 and not any("promises" in warning for warning in result.warnings)
    dearer = result.model_copy(update={"cost": 1.001 * result.cost})
    assert "0.100% above that of equal incremental costs" in broken_promise(dearer, result.optimum, grid, "equal-costs")


def test_a_partition_is_named_with_its_groups():
    world = settled_grid("case9")
    happen(world, "cut-link", between=(5, 6))
    warning = "the agents are split into 2 groups, and each balances itself alone: [2, 3, 6, 7, 8], [1, 4, 5, 9]"
    assert warning in happen(world, "cut-link", between=(8, 9)).warnings


def test_agents_that_never_hear_each_other_have_not_converged():
    result = simulate("case6ww", drop=1)
    assert result.status != "converged" and any("split into 6 groups" in warning for warning in result.warnings)


def test_an_agent_on_another_method_is_named_with_the_cause():
    world = settled_grid("case6ww")
    world.kill("4")
    world.start("4", world.configs["4"].model_copy(update={"algorithm": "lambda-consensus"}))
    world.inject(Event(do="scale-load", factor=1.2))
    phase = world.settle().phase
    assert phase.status == "not-converged"
    assert any("agent 4 is left out" in text and "runs lambda-consensus" in text for text in phase.warnings)


@pytest.mark.parametrize(("demand_mw", "price", "unmet_mw"), [(30, 13, 0), (70, 15, 0), (150, 20, 0), (170, 20, 20)])
def test_a_vertical_step_in_an_offer_supplies_what_is_needed_at_its_price(demand_mw, price, unmet_mw):
    rows = [OfferRow("1", (1, 1), demand_mw, 0, (10, 0, 20, 100)), OfferRow("2", (1, 1), 0, 0, (15, 0, 15, 50))]
    cleared = clear(rows)
    assert (cleared.price, cleared.unmet_mw) == pytest.approx((price, unmet_mw))


@pytest.mark.long
def test_an_outside_controller_with_a_linear_cost_leaves_the_grid_balanced(processes, broker, tap_on, write):
    text = 'case = "case6ww"\nlosses = "none"\nunits = [{ id = 3, c2 = 0, c1 = 11.5 }]\nexternal.agents = [3]'
    tap, best = tap_on(broker.port), solve(write(text))
    processes.gridconsensus("run", write(text), "--hold", "--broker", broker.url)
    costs = ("--c2", 0, "--c1", 11.5, "--p-min", 45, "--p-max", 180)
    processes.start(
        sys.executable, ROOT / "examples/bus_agent.py", "--bus", 3, "--unit", 3, *costs, "--port", broker.port
    )
    wait_until(lambda: state_of(tap).get("settled"), describe=lambda: json.dumps(state_of(tap)))
    assert 46 < best.units[2].p_mw < 179
    assert list(state_of(tap)["setpoints_mw"].values()) == reference.mw([unit.p_mw for unit in best.units])


def test_costs_of_thousands_of_points_fit_a_message_and_stay_exact():
    points = tuple((p_mw, 10 * p_mw + 0.005 * p_mw**2) for p_mw in range(3000))
    units = tuple(Unit(id=str(number), bus="1", p_max_mw=2999, points=points) for number in range(2))
    grid = Grid(buses=(Bus(id="1"), Bus(id="2", load_mw=1201)), lines=(Line(between=("1", "2")),), units=units)
    world = VirtualGrid(Scenario(name="long", grid=grid), wire=True)
    assert world.settle().phase.cost == pytest.approx(points[600][1] + points[601][1], rel=1e-6)
    assert not world.invalid


@pytest.mark.parametrize("algorithm", algorithm_names())
@pytest.mark.parametrize("seed", range(6))
def test_no_valid_input_however_wild_gives_an_invalid_message(algorithm, seed):
    random = Random(seed)

    def wild():
        return random.choice([1e-12, 1e-3, 1.0, 1e6, 1e12])

    limits = ({"p_min_mw": -wild(), "p_max_mw": wild()} for _ in range(4))
    units = [
        Unit(id=n, bus=n % 2, c2=wild(), c1=random.choice([-1, 1]) * wild(), **keys) for n, keys in enumerate(limits)
    ]
    buses = [Bus(id=number, load_mw=wild()) for number in range(3)]
    grid = Grid(buses=buses, lines=[Line(between=(0, 1)), Line(between=(1, 2))], units=units, losses="none")
    world = VirtualGrid(Scenario(name="wild", grid=grid, algorithm=algorithm), wire=True)
    world.advance(0.4)
    assert not world.invalid and any(report.rounds for report in world.plant.reports.values())


@pytest.mark.parametrize("key", ["units", "lines"])
def test_a_bus_with_more_than_a_message_can_list_is_refused(key):
    units = [Unit(id=n, bus=1, p_max_mw=1) for n in range(1001 if key == "units" else 1)]
    lines = [Line(between=(1, 2))] * (1001 if key == "lines" else 1)
    grid = Grid(buses=[Bus(id=1), Bus(id=2)], lines=lines, units=units)
    with pytest.raises(UnsupportedError, match=f"bus 1 has 1001 {key}"):
        simulate(Scenario(name="hub", grid=grid))


def add_bus(world, load_mw, between):
    new = NewBus(bus=Bus(id="7", load_mw=load_mw), lines=(Line(between=between, r_pu=0.02),))
    world.add(AgentConfig(bus="7", neighbours=("5",), new=new))
    rest(world)


def test_the_base_load_of_an_added_bus_does_not_compound():
    world = settled_grid("case6ww")
    add_bus(world, 10, ("7", "5"))
    demands = [happen(world, "scale-load", factor=factor, of="base").demand_mw for factor in (1.2, 1.2, 1)]
    assert demands == pytest.approx([264, 264, 220])


@pytest.mark.parametrize("between", [("7", "5"), ("5", "7")])
def test_a_bus_that_is_added_again_keeps_one_line(between):
    world = settled_grid("case6ww")
    for load_mw in (10, 12):
        world.kill("7")
        add_bus(world, load_mw, between)
    assert (len(world.plant.conditions.grid.lines), world.plant.totals.demand_mw) == (12, 222)
    assert_optimal(world)


@pytest.mark.parametrize("command", ["run", "simulate"])
def test_an_interrupted_command_prints_and_records_what_it_has(command, processes, write, tmp_path):
    text = 'case = "case6ww"\nmeters.noise = 0.01\nevents = [{ at = 1e6, do = "scale-load", factor = 1.1 }]'
    process = processes.gridconsensus(command, write(text), "--json", "--out", tmp_path / "out")
    wait_until(lambda: (rows := tmp_path / "out/plant.csv").exists() and len(rows.read_text().splitlines()) > 30)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    result = json.loads(process.output.read_text())
    assert result["interrupted"] and (result["label"], result["demand_mw"]) == ("start", 210)
    assert json.loads((tmp_path / "out/summary.json").read_text())["cost"] == result["cost"]
