import pytest

import reference
from gridconsensus import load_scenario, simulate
from gridconsensus.runtime.virtual import VirtualGrid
from stories import happen, scenario_with
from support import cli, outputs

NAME = "lambda-consensus"
WITH_LINEAR_COSTS = ("case24_ieee_rts", reference.PGLIB_118)


@pytest.mark.study
@pytest.mark.long
def test_study_5_on_300_buses():
    """At its highest load alone, since each phase takes minutes."""
    scenario = load_scenario("binetti-5").model_copy(update={"events": ()})
    reference.check_ac(simulate(scenario, load_scale=1.2), "case300", 1.2, optimal=False)


@pytest.mark.sample(quick=1, in_ci=5)
@pytest.mark.parametrize(
    ("case", "scale"),
    [
        pytest.param(case, scale, marks=[pytest.mark.long] * (case in ("case39", "case57", "case118")))
        for case, scale in reference.AC
        if case not in (*WITH_LINEAR_COSTS, "case300")
    ],
)
def test_equal_incremental_costs_with_ac_losses(case, scale):
    reference.check_ac(simulate(case, algorithm=NAME, load_scale=scale), case, scale, optimal=False)


@pytest.mark.parametrize("name", reference.STUDIES)
def test_studies_1_and_2(name):
    result = simulate(name)
    assert outputs(result) == reference.mw(reference.STUDIES[name][0])
    assert result.price == pytest.approx(reference.STUDIES[name][1], abs=1e-3)


def test_study_3_follows_each_load_step():
    phases = simulate("binetti-3").phases
    assert [phase.demand_mw for phase in phases] == pytest.approx([210, 294, 235.2, 352.8])
    for phase in phases:
        assert outputs(phase) == reference.mw(outputs(phase.optimum))


def test_study_4_counts_the_buses_as_one_leaves_and_returns():
    world = VirtualGrid(load_scenario("binetti-4"))
    counts = []
    for _ in range(3):
        world.settle()
        counts.append({report.bus_count for bus, report in world.plant.reports.items() if bus != "1"})
    before, without, after = (outputs(end.phase) for end in world.phases)
    assert counts == [{6}, {5}, {6}]
    assert without[0] == 0 and sum(without) == reference.mw(216.81)
    assert after == reference.mw(before)


def test_the_ifac_study_holds_unit_1_at_its_minimum_in_the_first_and_third_phases():
    phases = simulate("binetti-ifac").phases
    reference.check_ac(phases[0], "case6ww", 1, optimal=False)
    assert [phase.units[0].p_mw == 50 for phase in phases] == [True, False, True]


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize("name", reference.TABLES_EQUAL_LAMBDA)
def test_tables_2_and_3(name):
    reference.check_table(simulate(name), reference.TABLES_EQUAL_LAMBDA[name])


@pytest.mark.long
def test_without_the_back_off_the_gain_oscillates_on_case118():
    """With it, this row is among the references above."""
    scenario = load_scenario("case118").with_changes(algorithm=NAME, load_scale=1.2, options={"back_off": False})
    world, swing = VirtualGrid(scenario), []
    world.advance(3)
    for _ in range(50):
        world.advance(0.02)
        swing.append(world.plant.totals.mismatch_mw)
    assert min(swing) < -200 and max(swing) > 200


@pytest.mark.long
def test_a_fixed_gain_sets_the_pace():
    slow, fast = (simulate("case6ww", algorithm=NAME, options={"gain": gain}) for gain in (0.02, 0.2))
    assert slow.cost == reference.cost(fast.cost)
    assert slow.rounds > 4 * fast.rounds


def test_the_price_does_not_wind_up_while_the_grid_is_short():
    world = VirtualGrid(scenario_with("case6ww", algorithm=NAME))
    ordinary = world.settle().phase
    short = happen(world, "scale-load", factor=2.4)
    assert short.status == "infeasible" and "MW short" in short.warnings[0]
    assert outputs(short) == reference.mw([200, 150, 180])
    assert short.price <= 11.669 + 2 * 0.00533 * 200 + 1e-9
    world.advance(100)
    recovered = happen(world, "scale-load", factor=1, of="base")
    assert recovered.cost == reference.cost(ordinary.cost)
    assert recovered.rounds < 3 * ordinary.rounds


def test_several_units_share_a_bus_with_a_load(write):
    path = write("""
        buses = [{ id = "a", load_mw = 90 }, { id = "b", load_mw = 60 }]
        lines = [{ between = ["a", "b"] }]
        units = [
            { bus = "a", c2 = 0.1, c1 = 10, p_max_mw = 200 },
            { bus = "a", c2 = 0.05, c1 = 10, p_max_mw = 200 },
            { bus = "b", c2 = 0.025, c1 = 10, p_max_mw = 200 },
            { bus = "b", c1 = 99, p_min_mw = 10, p_max_mw = 10 },
        ]""")
    assert outputs(simulate(path, algorithm=NAME)) == reference.mw([20, 40, 80, 10])


@pytest.mark.long
@pytest.mark.parametrize("case", WITH_LINEAR_COSTS, ids=reference.short_name)
def test_a_unit_without_a_quadratic_term_is_refused_by_name(case):
    done = cli("simulate", case, "--algorithm", NAME)
    assert done.returncode == 2
    assert "cannot dispatch unit " in done.stderr and "no quadratic term" in done.stderr
