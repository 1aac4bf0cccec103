from itertools import pairwise
from random import Random

import numpy as np
import pytest

import reference
from chaos import LimitWatcher, play_faults, random_grid, random_network, run_schedule
from chaos_variants import with_devices
from gridconsensus import load_scenario, simulate
from gridconsensus.algorithms.offer_consensus import OfferConsensus
from gridconsensus.algorithms.offer_consensus.clearing import clear
from gridconsensus.algorithms.offer_consensus.messages import OfferRow, OfferState
from gridconsensus.grid.equipment import Metering
from gridconsensus.grid.model import Bus, Grid, Line
from gridconsensus.grid.offers import flattened, offer_of
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.grid.units import Unit
from gridconsensus.observe.playing import play_in_virtual_time
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Network
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.scenario.model import Scenario
from oracle import optimal_flow
from rounds import diameter
from stories import scenario_with
from support import outputs

NAME = "offer-consensus"
# The load of each later phase, as a multiple of the case's. The RTS and case39 cannot carry 1.2.
STEPS = {"case6ww": [2], "case24_ieee_rts": [1.1], "case39": [1.1], "case300": [1.2, 1.08]}
CASES = [
    pytest.param(case, marks=[pytest.mark.long] * ("118" in case or "300" in case))
    for case in dict.fromkeys(case for case, _ in reference.AC)
]


@pytest.mark.sample(quick=1, in_ci=14)
@pytest.mark.parametrize("drop", [0, 0.3])
@pytest.mark.parametrize("case", CASES, ids=reference.short_name)
def test_it_reaches_each_optimum_within_five_diameters(case, drop):
    scales = STEPS.get(case, [1.2])
    scenario = scenario_with(case, *({"do": "scale-load", "factor": scale, "of": "base"} for scale in scales))
    for phase, scale in zip(simulate(scenario, drop=drop).phases, [1, *scales], strict=True):
        if (case, scale) in reference.AC:
            reference.check_ac(phase, case, scale, optimal=True)
        assert phase.status == "converged" and phase.cost == pytest.approx(phase.optimum_cost, rel=1e-5)
        assert 0 < phase.rounds <= (5 * diameter(scenario.grid) + 10) * (2 if drop else 1)


def test_staggered_steps_carry_a_load_step_across_the_grid_in_fewer_rounds_than_it_has_hops(monkeypatch):
    buses = tuple(Bus(id=str(number), load_mw=1) for number in range(30))
    lines = tuple(Line(between=(a.id, b.id)) for a, b in pairwise(buses))
    grid = Grid(buses=buses, lines=lines, units=(Unit(id="1", bus="0", c2=0.1, p_max_mw=99),), losses="none")
    chain = Scenario(name="chain", grid=grid, events=(Event(do="scale-load", factor=2),))
    staggered = simulate(chain).rounds
    monkeypatch.setattr(OfferConsensus, "staggered", False)
    assert staggered < len(lines) <= simulate(chain).rounds


@pytest.mark.parametrize("name", reference.TABLES_OPTIMUM)
def test_b_matrix_optimum(name):
    result = simulate(name, algorithm=NAME)
    reference.check_table(result, reference.TABLES_OPTIMUM[name])
    assert result.rounds <= 5 * diameter(load_scenario(name).grid) + 10


@pytest.mark.parametrize("name", reference.STUDIES)
def test_constant_losses(name):
    assert outputs(simulate(name, algorithm=NAME)) == reference.mw(reference.STUDIES[name][0])


@pytest.mark.long
@pytest.mark.parametrize(
    "meters", [Metering(interval_s=0.05), Metering(delay_s=0.1), Metering(interval_s=0.2, delay_s=0.2)]
)
@pytest.mark.parametrize("case", ["case14", pytest.param("case118", marks=pytest.mark.long)])
def test_it_is_stable_with_slow_or_late_meters(case, meters):
    reference.check_ac(simulate(scenario_with(case, meters=meters)), case, 1, optimal=True)


@pytest.mark.long
def test_it_is_stable_on_a_slow_network_that_repeats_and_reorders():
    network = Network(delay_s=0.1, jitter_s=0.1, duplicate=0.2, drop=0.1)
    reference.check_ac(simulate(scenario_with("case24_ieee_rts", network=network)), "case24_ieee_rts", 1, optimal=True)


def test_linear_piecewise_tied_and_fixed_units_on_shared_buses(write):
    path = write("""
        buses = [{ id = 1, load_mw = 100 }, { id = 2 }, { id = 3, load_mw = 60 }]
        lines = [{ between = [1, 2] }, { between = [2, 3] }]
        units = [
            { bus = 1, c1 = 5, p_max_mw = 30 },
            { bus = 1, points = [[0, 0], [40, 400], [80, 1600]], p_max_mw = 80 },
            { bus = 2, c1 = 20, p_max_mw = 50 },
            { bus = 3, c1 = 20, p_max_mw = 50 },
            { bus = 3, c1 = 99, p_min_mw = 10, p_max_mw = 10 },
            { bus = 3, c1 = 25, p_max_mw = 500 },
        ]""")
    result = simulate(path)
    cheap, kinked, tied, also_tied, fixed, dear = outputs(result)
    assert [cheap, kinked, tied + also_tied, fixed, dear] == reference.mw([30, 40, 80, 10, 0])
    assert result.price == pytest.approx(20, abs=1e-3)


def test_a_grid_of_a_few_kilowatts_comes_to_rest(write):
    path = write("""
        buses = [{ id = 1 }, { id = 2, load_mw = 0.00123456749 }, { id = 3, load_mw = 0.00212345649 }]
        lines = [{ between = [1, 2] }, { between = [2, 3] }]
        units = [{ bus = 1, c2 = 100, c1 = 20, p_max_mw = 0.01 }]""")
    assert simulate(path, timeout=5).status == "converged"


@pytest.mark.long
def test_no_setpoint_exceeds_a_ramp(write):
    scenario = load_scenario(
        write("""
        case = "case6ww"
        units = [{ id = 1, ramp_mw_per_s = 20 }, { id = 2, ramp_mw_per_s = 50 }]
        events = [{ do = "scale-load", factor = 2 }]""")
    )
    limits = LimitWatcher(scenario.grid)
    result = play_in_virtual_time(scenario, watchers=[limits])
    reference.check_ac(result, "case6ww", 2, optimal=True)
    assert limits.checked > 100 and not limits.violations
    assert result.seconds > 0.95 * (result.units[0].p_mw - 50) / 20


def test_short_of_capacity_everything_runs_at_its_limit_and_then_recovers():
    steps = {"do": "scale-load", "factor": 2.4}, {"do": "scale-load", "factor": 1, "of": "base"}
    _, short, recovered = simulate(scenario_with("case6ww", *steps)).phases
    assert short.status == "infeasible" and outputs(short) == [200, 150, 180]
    assert f"{short.mismatch_mw:.2f} MW short" in short.warnings[0]
    reference.check_ac(recovered, "case6ww", 1, optimal=True)
    assert recovered.rounds <= 20


def test_prices_far_below_one_still_find_the_least_losses(write):
    path = write("""
        buses = [{ id = 1 }, { id = 2, load_mw = 100 }, { id = 3 }]
        lines = [{ between = [1, 2], r_pu = 0.01 }, { between = [2, 3], r_pu = 0.09 }]
        units = [{ bus = 1, c1 = 0.001, p_max_mw = 200 }, { bus = 3, c1 = 0.001, p_max_mw = 200, p_mw = 100 }]""")
    result = simulate(path)
    assert outputs(result) == reference.mw(outputs(result.optimum))
    assert result.units[0].p_mw > 85 and result.status == "converged"


def test_agents_find_their_way_back_from_a_dispatch_that_the_lines_cannot_carry(write):
    path = write("""
        buses = [{ id = 1 }, { id = 2, load_mw = 250 }]
        lines = [{ between = [1, 2], r_pu = 0.12, x_pu = 0.4 }]
        units = [{ bus = 1, c1 = 10, p_max_mw = 500, p_mw = 250 }, { bus = 2, c1 = 40, p_max_mw = 500 }]""")
    scenario = load_scenario(path)
    assert not islands_of(scenario.grid)[0].solve(np.array([250.0, 0.0])).solved
    result = simulate(scenario)
    assert result.status == "converged" and result.cost == reference.cost(result.optimum_cost)


@pytest.mark.sample(quick=3, in_ci=15)
@pytest.mark.parametrize("seed", range(2000, 2030))
def test_random_graphs_costs_and_faults_end_at_the_optimality_conditions(seed):
    random = Random(seed)
    grid = random_grid(random)
    limits = LimitWatcher(grid)
    world = VirtualGrid(Scenario(name="random", grid=grid, network=random_network(random)), seed, watchers=[limits])
    play_faults(random, grid, world)
    assert limits.checked and not limits.violations
    physics = world.plant.physics
    assert abs(physics.flows[0].mismatch_mw) < 1e-4 * grid.demand_mw
    # No unit that could give more delivers power more cheaply than one that could give less.
    dearest_cut, cheapest_rise = 0, float("inf")
    for unit, delivery in zip(grid.units, physics.flows[0].unit_delivery, strict=True):
        p_mw = physics.setpoints_mw[unit.id]
        if p_mw > unit.p_min_mw + 1e-3:
            dearest_cut = max(dearest_cut, unit.marginal(p_mw - 1e-3) / delivery)
        if p_mw < unit.p_max_mw - 1e-3:
            cheapest_rise = min(cheapest_rise, unit.marginal(p_mw + 1e-3) / delivery)
    assert dearest_cut <= cheapest_rise * (1 + 1e-4)


@pytest.mark.sample(quick=1, in_ci=11)
@pytest.mark.parametrize("seed", range(30))
def test_a_slice_of_the_chaos_benchmark(seed):
    assert run_schedule(seed)[1] is None


# 97 and 104 lose the message that a new link begins with. In 371, the sides of a partition swing against each other.
@pytest.mark.long
@pytest.mark.parametrize("seed", [97, 104, 371])
def test_the_hardest_schedules_of_the_chaos_benchmark(seed):
    assert run_schedule(seed)[1] is None


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize("case", ["case9", "case14", "case30", "case57"])
def test_the_default_method_is_within_a_thousandth_of_a_percent_of_runopf(case):
    assert simulate(case).cost == pytest.approx(optimal_flow(case)["f"], rel=1e-5)


@pytest.mark.parametrize(("demand_mw", "price", "unmet_mw"), [(30, 13, 0), (70, 15, 0), (150, 20, 0), (170, 20, 20)])
def test_a_vertical_step_in_an_offer_supplies_what_is_needed_at_its_price(demand_mw, price, unmet_mw):
    rows = [OfferRow("1", (1, 1), demand_mw, 0, (10, 0, 20, 100)), OfferRow("2", (1, 1), 0, 0, (15, 0, 15, 50))]
    cleared = clear(rows)
    assert (cleared.price, cleared.unmet_mw) == pytest.approx((price, unmet_mw))


def test_costs_of_thousands_of_points_fit_a_message_and_stay_exact():
    points = tuple((p_mw, 10 * p_mw + 0.005 * p_mw**2) for p_mw in range(3000))
    units = tuple(Unit(id=str(number), bus="1", p_max_mw=2999, points=points) for number in range(2))
    grid = Grid(buses=(Bus(id="1"), Bus(id="2", load_mw=1201)), lines=(Line(between=("1", "2")),), units=units)
    world = VirtualGrid(Scenario(name="long", grid=grid), wire=True)
    assert world.settle().phase.cost == pytest.approx(points[600][1] + points[601][1], rel=1e-6)
    assert not world.invalid


@pytest.mark.parametrize(
    "cost",
    [
        {"points": ((0, 0), (30, 600), (60, 1200 - 1e-8), (90, 2100))},
        {"c2": 1.0, "c1": 5.0, "higher": (-1 / (3 * 89.4),)},
    ],
    ids=["rounded points", "a cubic that turns between two samples"],
)
def test_an_honest_offer_may_dip_a_little(cost):
    offer = flattened(offer_of(Unit(id="1", bus="1", p_max_mw=90, **cost), 89.4, 0.0, 1.0))
    assert sorted(offer[0::2]) != list(offer[0::2])
    assert OfferState._offers_are_rising_pairs((offer,))


@pytest.mark.sample(quick=1, in_ci=14)
@pytest.mark.parametrize("seed", range(4))
def test_a_slice_of_the_chaos_benchmark_with_real_equipment(seed):
    assert with_devices(seed).problem is None
