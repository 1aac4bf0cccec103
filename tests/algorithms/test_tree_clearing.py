"""tree-clearing on whole grids. Its parts are in test_tree_waves.py, and the common faults in test_plug_and_play.py."""

import json
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from random import Random

import pytest

import reference
from chaos import run_schedule
from gridconsensus import load_scenario, simulate
from gridconsensus.algorithms.tree_clearing import tuning
from gridconsensus.algorithms.tree_clearing.ladder import RUNGS
from gridconsensus.algorithms.tree_clearing.messages import TreeState
from gridconsensus.grid.equipment import Metering
from gridconsensus.grid.model import Bus, Grid, Line
from gridconsensus.grid.units import Unit
from gridconsensus.observe.playing import play_in_virtual_time
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Network
from gridconsensus.protocol.plant_messages import PlantState
from gridconsensus.protocol.wire import encode
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.scenario.model import Scenario
from stories import assert_optimal, happen, rest, scenario_with, setpoints, settled_grid
from support import cli_json, outputs

NAME = "tree-clearing"
LARGE = ("case118", "case300", reference.PGLIB_118)


class Tap:
    subscriptions = {"bus/+/state": TreeState, "plant/state": PlantState}

    def __init__(self):
        self.states, self.plant = defaultdict(list), []

    def see(self, now, topic, message):
        (self.plant if topic == "plant/state" else self.states[topic.split("/")[1]]).append(message)

    @property
    def wave(self):
        return max(states[-1].wave for states in self.states.values() if states[-1].wave)

    @property
    def all(self):
        return [state for states in self.states.values() for state in states]


def tapped(source):
    tap = Tap()
    return settled_grid(source, NAME, watchers=[tap]), tap


def chain(count):
    buses = tuple(Bus(id=f"{number:03}", load_mw=10) for number in range(count))
    lines = tuple(Line(between=(a.id, b.id)) for a, b in pairwise(buses))
    units = tuple(Unit(id=bus.id, bus=bus.id, c2=0.1, c1=20 + int(bus.id) % 3, p_max_mw=30) for bus in buses)
    return Scenario(name="chain", grid=Grid(buses=buses, lines=lines, units=units, losses="none"), algorithm=NAME)


@pytest.mark.sample(quick=1, in_ci=14)
@pytest.mark.parametrize("drop", [0, 0.3])
@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.long] * (case in LARGE)) for case, scale in reference.AC if scale == 1],
    ids=reference.short_name,
)
def test_it_reaches_each_optimum_in_a_few_waves(case, drop):
    scales = [scale for name, scale in reference.AC if name == case]
    scenario = scenario_with(case, *({"do": "scale-load", "factor": scale, "of": "base"} for scale in scales[1:]))
    for phase, scale in zip(simulate(scenario, algorithm=NAME, drop=drop).phases, scales, strict=True):
        reference.check_ac(phase, case, scale, optimal=True)
        assert 0 < phase.waves <= 25


@pytest.mark.parametrize("name", reference.TABLES_OPTIMUM)
def test_b_matrix_optimum(name):
    reference.check_table(simulate(name, algorithm=NAME), reference.TABLES_OPTIMUM[name])


@pytest.mark.parametrize(
    ("name", "phase", "expected_mw"),
    [
        *((name, -1, study[0]) for name, study in reference.STUDIES.items()),
        ("guo-6-unlimited", 0, [368.667, 102.323, 28.736, 100.274]),
        ("guo-6", 0, [174.068, 100, 50, 75.932]),
        ("li-messages", 0, [78.78, 7.3267, 33, 7.3267, 56.5, 7.3267, 45]),
    ],
)
def test_the_papers_optima(name, phase, expected_mw):
    assert outputs(simulate(name, algorithm=NAME).phases[phase]) == reference.mw(expected_mw)


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize(("name", "price"), [("xu-9", 8.7984), ("xu-39", 6.8469)])
def test_responsive_loads(name, price):
    assert simulate(name, algorithm=NAME).phases[0].price == pytest.approx(price, abs=1e-3)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e6])
@pytest.mark.parametrize("shift", [0, -20, -50])
def test_linear_kinked_tied_and_fixed_units_at_any_price(scale, shift):
    def unit(bus, price, **keys):
        return {"bus": bus, "c1": scale * (price + shift), **keys}

    kinked = unit(1, 10, points=[[0, 0], [40, 0], [80, scale * 800]], p_max_mw=80)
    units = [unit(1, 5, p_max_mw=30), kinked, unit(2, 20, p_max_mw=50), unit(3, 20, p_max_mw=50)]
    units += [unit(3, 99, p_min_mw=10, p_max_mw=10), unit(3, 25, p_max_mw=500)]
    buses = [{"id": 1, "load_mw": 100}, {"id": 2}, {"id": 3, "load_mw": 60}]
    source = {"buses": buses, "lines": [{"between": [1, 2]}, {"between": [2, 3]}], "units": units, "losses": "none"}
    result = simulate(source, algorithm=NAME)
    cheap, at_kink, tied, also_tied, fixed, dear = outputs(result)
    assert [cheap, at_kink, tied + also_tied, fixed, dear] == reference.mw([30, 40, 80, 10, 0])
    assert result.price == pytest.approx(scale * (20 + shift), abs=scale * 1e-3)


def test_short_of_capacity_everything_runs_at_its_limit_every_bus_says_so_and_it_recovers():
    world = settled_grid("case6ww", NAME)
    short = happen(world, "scale-load", factor=2.4)
    assert short.status == "infeasible" and outputs(short) == [200, 150, 180]
    for report in world.plant.reports.values():
        assert report.steady and "short" in report.warning
        assert report.mismatch_mw == pytest.approx(short.mismatch_mw, rel=0.1)  # as exactly as losses are then metered
    reference.check_ac(happen(world, "scale-load", factor=1, of="base"), "case6ww", 1, optimal=True)


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize(
    "changes",
    [
        {"meters": Metering(interval_s=1)},
        {"meters": Metering(delay_s=0.1)},
        {"meters": Metering(interval_s=0.2, delay_s=1.2)},
        {"network": Network(delay_s=0.1, jitter_s=0.1, duplicate=0.2, drop=0.1)},
    ],
)
def test_it_is_stable_with_slow_meters_or_a_slow_network(changes):
    reference.check_ac(simulate(scenario_with("case14", **changes), algorithm=NAME), "case14", 1, optimal=True)


def test_late_meters_cost_few_more_waves():
    """Without the wait for them, buses answer with the losses of the move before, and it takes 18."""
    prompt, late = (simulate(scenario_with("case30", meters=Metering(delay_s=s)), algorithm=NAME) for s in (0, 0.12))
    assert late.status == "converged" and late.waves <= 2 * prompt.waves


@pytest.mark.long
def test_slow_links_cost_no_more_waves():
    """Without the wait for the deepest bus, shallow ones answer with the losses of half a move, and it takes twice."""
    step = {"do": "scale-load", "factor": 1.2}
    fast, slow = (
        simulate(scenario_with("case118", step, network=Network(delay_s=delay_s)), algorithm=NAME).phases[-1]
        for delay_s in (0, 0.02)
    )
    assert slow.status == "converged"
    assert slow.waves <= fast.waves + 2


@pytest.mark.long
def test_it_follows_a_ramp(write):
    scenario = write("""
        case = "case6ww"
        units = [{ id = 1, ramp_mw_per_s = 20 }, { id = 2, ramp_mw_per_s = 50 }]
        events = [{ do = "scale-load", factor = 2 }]""")
    reference.check_ac(simulate(scenario, algorithm=NAME), "case6ww", 2, optimal=True)


@pytest.mark.long
def test_stepping_back_shortens_the_way_past_dispatches_with_no_power_flow(monkeypatch):
    case = Path(reference.PGLIB_118).with_name("pglib_opf_case179_goc.m")
    seeds = range(3)  # near-tied units make one run's count a matter of luck
    results = [simulate(case, algorithm=NAME, seed=seed) for seed in seeds]
    assert all(each.status == "converged" and each.cost == reference.cost(each.optimum_cost) for each in results)
    monkeypatch.setattr(tuning, "WORTH_A_STEP_BACK", float("inf"))
    without = sum(simulate(case, algorithm=NAME, seed=seed).waves for seed in seeds)
    assert sum(each.waves for each in results) < 0.8 * without


def test_each_new_root_can_die_in_its_turn():
    world, tap = tapped("case30")
    for dead in range(1, 4):
        term, root, _ = tap.wave
        world.kill(root)
        rest(world)
        assert tap.wave[0] > term and tap.wave[1] != root
        assert world.plant.reports[tap.wave[1]].bus_count == 30 - dead
        assert_optimal(world)


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in (1, 2, 3))])
def test_units_hold_while_the_tree_changes_under_its_waves(seed):
    """Nothing changes but the tree, so any move would come from a sum that missed a bus or counted one twice."""
    random, tap = Random(seed), Tap()
    scenario = scenario_with("case14", algorithm=NAME, network=Network(drop=0.2, jitter_s=0.02))
    world = VirtualGrid(scenario, seed, watchers=[tap], wire=True)
    world.settle()
    before, waves = setpoints(world), {state.wave for state in tap.all}
    tap.plant.clear()
    idle = sorted({bus.id for bus in scenario.grid.buses} - {unit.bus for unit in scenario.grid.units})
    for _ in range(40):
        world.kill(bus := random.choice(idle))
        world.advance(random.choice([0, 0.01, 0.5]))
        world.start(bus)
        world.advance(random.uniform(0, 0.2))
    rest(world)
    assert len({state.wave for state in tap.all} - waves) > 10
    for state in tap.plant:
        assert state.setpoints_mw == pytest.approx(before, abs=0.05)


def test_an_agent_that_hangs_at_work_with_no_neighbour_to_miss_it_is_given_up():
    world = settled_grid("case6ww", NAME)
    for other in (2, 3, 5):
        world.inject(Event(do="cut-link", between=(6, other)))
    world.advance(0.005)
    world.pause("6")
    assert not world.plant.reports["6"].steady
    world.advance(30)
    assert world.plant.conditions.offline == ("6",)


def test_at_rest_there_are_only_short_heartbeats():
    world, tap = tapped("case14")
    world.advance(65)  # the first full reading of every meter is news
    wave = tap.wave
    tap.states.clear()
    world.advance(100)
    assert len(tap.states) == 14 and all(len(states) <= 101 for states in tap.states.values())
    assert all(state.wave == wave and not (state.call or state.sum) for state in tap.all)


def test_messages_do_not_grow_with_the_grid_and_name_only_neighbours_and_the_root():
    longest, sent = {}, {}
    for count in (12, 96):
        tap = Tap()
        result = play_in_virtual_time(chain(count), watchers=[tap])
        assert result.status == "converged" and result.cost == reference.cost(result.optimum_cost)
        longest[count], sent[count] = max(len(encode(state)) for state in tap.all), result.messages / result.waves
        for bus, states in tap.states.items():
            named = {name for state in states for name in (*state.hears, state.parent) if name}
            assert all(abs(int(name) - int(bus)) == 1 for name in named)
            assert not any(state.graph for state in states)
    assert longest[96] < 1.2 * longest[12] and sent[96] < 1.5 * 8 * sent[12]


def test_rounds_count_the_hops_that_the_waves_took():
    """On links that are slow enough for nothing else to matter, time tells how many hops there were."""
    step = (Event(do="scale-load", factor=1.2),)
    timing = chain(12).timing.model_copy(update={"period_s": 0.001, "heartbeat_s": 10.0, "timeout_s": 30.0})
    result = simulate(chain(12).model_copy(update={"events": step, "network": Network(delay_s=0.1), "timing": timing}))
    assert 0.95 * result.seconds / 0.1 <= result.rounds <= 1.5 * result.seconds / 0.1


def forge(world, tap, **keys):
    state = json.loads(encode(tap.states["2"][-1]))
    state["stamp"][1] += 1
    world.send_raw("bus/2/state", json.dumps(state | keys).encode())


WILD_SUM = {"buses": 2**32 - 1, "height": 2**32 - 1, "seal": 0, "demand_mw": 1e12, "supply_mw": [1e12, -1e12]}


@pytest.mark.sample(quick=3)
@pytest.mark.parametrize(
    ("cause", "keys"),
    [
        ("far-future", {"wave": [2**52, "2", 0], "call": {"lambda": 1}}),
        ("malformed", {"call": {"lambda": 1, "verdict": {"rung": RUNGS - 1, "share": 0}}}),
        ("malformed", {"call": {"lambda": 1, "keep": 0}}),
        ("malformed", {"sum": WILD_SUM | {"first_rung": RUNGS - 1}}),
        ("oversized", {"sum": WILD_SUM | {"supply_mw": [0] * (RUNGS + 1)}}),
        (None, {"wave": [10**11, "nobody", 2**53 - 1], "depth": 2**32 - 1, "call": {"lambda": -1e12, "size_mw": 1e12}}),
        (None, {"wave": [10**11, "1", 0], "depth": 0, "call": {"lambda": 0, "buses": 1, "keep": 0.2}}),
        (None, {"wave": [10**11, "nobody", 0]}),
        (None, {"wave": None, "parent": "1", "sum": WILD_SUM, "again": True, "busy": True}),
    ],
)
def test_a_bad_message_is_counted_or_outlived(cause, keys):
    world, tap = tapped("case6ww")
    forge(world, tap, **keys)
    rest(world)
    assert cause is None or world.plant.reports["1"].rejected[cause] == 1
    happen(world, "scale-load", factor=1.2)
    assert_optimal(world)
    assert all(report.steady and report.bus_count == 6 for report in world.plant.reports.values())


@pytest.mark.long
@pytest.mark.sample(in_ci=10)
@pytest.mark.parametrize(
    "seed", [0, 1, 2, 642, 669, 869, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(3, 20))]
)
def test_a_slice_of_the_chaos_benchmark(seed):
    assert run_schedule(seed, NAME).problem is None


@pytest.mark.long
def test_it_runs_over_a_real_broker_through_a_dropout():
    phases = cli_json("run", "demo", "--algorithm", NAME)["phases"]
    assert len(phases) == len(load_scenario("demo").phases())
    for phase in phases:
        assert phase["status"] == "converged" and phase["cost"] == reference.cost(phase["optimum_cost"])
