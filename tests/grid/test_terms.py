"""Starts, peaks, deadlines, shedding and backup: each worked by hand, under `solve` and under the agents."""

import pytest
from pytest import approx

from gridconsensus import InputError, load_scenario, simulate, solve
from gridconsensus.grid.progress import Progress
from gridconsensus.grid.units import Unit
from homes import DIESEL, HOUR, SUPPLY, battery, both, car, kw, kwh, running, site, warnings_of
from site_days import SiteDay
from site_plan import FARM, broken_terms

SHED = [{"share": 0.2, "price": 300}, {"share": 0.4, "price": 900}]


@pytest.mark.long
def test_the_farm_costs_what_it_should():
    best, played = both("farm")
    assert best.totals.cost == approx(FARM, abs=5e-5)
    assert FARM - 1e-4 < played.totals.cost < 1.001 * FARM
    for result in best, played:
        totals = result.totals
        assert running(result) == [18 <= hour < 21 for hour in range(24)]
        assert (totals.demand_mwh, totals.shed_mwh, max(kw(result, "grid"))) == approx(
            (0.7147, 0.0149, 33.37), rel=1e-3
        )
        assert sum(totals.bill.values()) == approx(totals.cost)
        items = [totals.bill[item] for item in ("diesel: starts", "grid: peak", "hall: shed load")]
        assert items == approx([4, 0.9 * (33.37 - 22), 0.9 * 14.9], rel=1e-3)
        assert warnings_of(result) == []


@pytest.mark.parametrize("seed", [0, 1])
def test_a_day_with_every_term_costs_what_another_model_finds(tmp_path, seed):
    day = SiteDay.seeded(seed)
    result = solve(day.keys(tmp_path))
    assert result.totals.cost == approx(day.least_cost(), rel=1e-4)
    assert broken_terms(day, result) == []


@pytest.mark.long
@pytest.mark.parametrize(("seed", "algorithm"), [(1, "offer-consensus"), (2, "tree-clearing")])
def test_agents_play_such_a_day_as_cheaply(tmp_path, seed, algorithm):
    day = SiteDay.seeded(seed)
    result = simulate(day.keys(tmp_path), algorithm=algorithm)
    assert result.totals.cost == approx(day.least_cost(), rel=2e-3)
    assert broken_terms(day, result) == []


@pytest.mark.sample(quick=3)
@pytest.mark.parametrize(
    ("commit", "expected"),
    [
        ({}, [0, 1, 0, 1, 0, 0]),
        ({"start_cost": 1}, [0, 1, 1, 1, 0, 0]),
        ({"min_down_h": 1.5}, [0, 1, 1, 1, 0, 0]),
        ({"min_up_h": 4, "start_cost": 1, "running": True}, [1, 1, 1, 1, 0, 0]),
        ({"min_up_h": 4}, [0, 1, 1, 1, 1, 0]),
    ],
)
def test_a_diesel_runs_as_its_start_cost_and_minimum_times_allow(tmp_path, commit, expected):
    """An hour at its least costs 0.8 more than the supply would, and 0.84 in the first."""
    units = [SUPPLY, DIESEL | {"commit": commit}]
    for result in both(site(tmp_path, units, p_max_kw=[30, 0, 30, 0, 30, 30], c1=[190, *[200] * 5])):
        assert running(result) == expected
        assert [mw > 3.99 for mw in kw(result, "diesel")] == expected


def test_with_no_profile_a_unit_runs_if_that_pays_over_a_day(tmp_path):
    events = [{"do": "set-unit", "unit": "grid", "c1": 500}, {"do": "set-unit", "unit": "grid", "c1": 200}]
    for result in both(site(tmp_path, [SUPPLY | {"p_min_kw": 0}, DIESEL], more={"events": events})):
        assert (running(result), kw(result, "diesel")) == ([False, True, False], approx([0, 5, 0], abs=0.01))


def test_a_peak_is_paid_on_the_mean_of_a_row(tmp_path):
    """Half of the second row takes 20 kW, and half 4."""
    events = [{"at": 1.5 * HOUR, "do": "set-load", "bus": "house", "load_kw": 4}]
    units = [SUPPLY | {"peak": {"price": 1000, "reached_kw": 7}}]
    for result in both(site(tmp_path, units, load=[5, 20, 5], more={"events": events})):
        assert result.totals.bill["grid: peak"] == approx(12 - 7, rel=1e-3)


def test_a_battery_makes_up_for_what_a_row_has_already_spent(tmp_path):
    """It gives 5 kW at most, so half an hour of 20 kW leaves 5 kW under the peak for the other half."""
    events = [{"at": 1.5 * HOUR, "do": "set-load", "bus": "house", "load_kw": 9}]
    units = [SUPPLY | {"peak": {"price": 5000, "reached_kw": 10}}, battery(5, charge_efficiency=0.9)]
    (tmp_path / "expected.csv").write_text("time,bus house kW\n00:00,2\n01:00,12\n02:00,2\n03:00,2")
    more = {"events": events, "forecast": str(tmp_path / "expected.csv")}
    result = simulate(site(tmp_path, units, load=[2, 20, 2, 2], more=more))
    assert kw(result, "grid")[1:3] == approx([15, 5], abs=0.05)
    assert result.totals.bill.get("grid: peak", 0) < 0.02


@pytest.mark.parametrize(("period", "paid_kw"), [("month", 12 - 4), ("day", 12 - 4 + 9)])
def test_a_peak_starts_anew_with_each_billing_period(tmp_path, period, paid_kw):
    units = [SUPPLY | {"peak": {"price": 1000, "reached_kw": 4, "period": period}}]
    for result in both(site(tmp_path, units, times=["0:00", "12:00", "24:00", "36:00"], load=[12, 5, 9, 6])):
        assert result.totals.bill["grid: peak"] == approx(paid_kw, rel=1e-3)


def test_a_peak_is_counted_alike_in_one_step_and_in_many():
    unit = Unit(id="grid", bus="a", p_max_mw=9, peak={"price": 1, "period": "day"})
    once = many = Progress.at_start(unit, 0).giving(3, True)
    for time_s in range(100, 100_001, 100):
        many = many.at(unit, time_s)
    once = once.at(unit, 100_000)
    assert (once.reached_mw, once.row_s, once.row_mwh) == (approx(many.reached_mw), many.row_s, approx(many.row_mwh))
    assert once.raised_mw == approx(many.raised_mw) == approx(6)


def test_a_car_charges_in_the_cheapest_part_of_a_window_that_cuts_rows(tmp_path):
    units = [SUPPLY, car(("00:30", "02:30", 6))]
    for result in both(site(tmp_path, units, c1=[100, 300, 150, 50])):
        assert [phase.start_s for phase in result.phases] == approx([0, 1800, 3600, 7200, 9000, 10800], abs=1e-3)
        assert kw(result, "car") == approx([0, -5, -1, -5, 0, 0], abs=0.02)
        assert result.totals.demand_mwh == approx(0.02)


def test_a_window_comes_again(tmp_path):
    unit = car(("01:00", "02:00", 3))
    unit["needs"][0]["every_h"] = 2
    for result in both(site(tmp_path, [SUPPLY, unit], c1=[200] * 5)):
        assert kw(result, "car") == approx([0, -3, 0, -3, 0], abs=0.01)


def test_a_need_that_cannot_be_met_is_served_as_far_as_it_can_be_with_a_warning_from_the_start(tmp_path):
    for result in both(site(tmp_path, [SUPPLY, car(("01:00", "03:00", 12))], p_max_kw=[30, 8, 30, 30])):
        assert kw(result, "car") == approx([0, -3, -5, 0], abs=0.02)
        assert "car falls 4.00 kWh short of the 12.00 kWh that it needs by 03:00" in result.phases[0].warnings[0]
        assert {phase.status for phase in result.phases} == {"converged"}


def test_load_is_shed_cheapest_first_and_only_where_that_pays(tmp_path):
    keys = site(tmp_path, [SUPPLY], SHED, load=[10] * 4, c1=[200, 400, 200, 200], p_max_kw=[30, 30, 5, 2])
    for result in both(keys):
        assert [1000 * phase.buses[1].shed_mw for phase in result.phases] == approx([0, 2, 5, 6], abs=0.01)
        assert [phase.status for phase in result.phases] == ["converged"] * 3 + ["infeasible"]
        assert result.totals.bill["house: shed load"] == approx(3 * 0.6 + 7 * 0.9, rel=1e-3)
        sums = result.totals.demand_mwh, result.totals.shed_mwh, result.totals.unserved_mwh
        assert sums == approx((0.04, 0.013, 0.002), rel=2e-3)
        assert [unit.id for unit in result.units] == ["grid"]


def test_backup_is_not_sold_however_dear_the_hour(tmp_path):
    for result in both(site(tmp_path, [SUPPLY, battery(backup_kwh=6)], c1=[5000, 100, 100])):
        assert kwh(result)[0] == approx(6, abs=0.02)


def test_backup_serves_load_before_any_is_shed_and_is_then_made_good(tmp_path):
    units, shed = [SUPPLY, battery(capacity_kwh=10, backup_kwh=8)], [{"share": 1, "price": 900}]
    for result in both(site(tmp_path, units, shed, p_max_kw=[30, 0, 30, 30], c1=[200, 200, 300, 100])):
        assert kwh(result) == approx([10, 5, 8, 10], abs=0.03)
        assert result.totals.shed_mwh < 1e-5


def test_a_battery_cannot_burn_energy_at_a_negative_price_but_can_take_turns(tmp_path):
    full = battery(4, capacity_kwh=8, energy_kwh=8, charge_efficiency=0.8, discharge_efficiency=0.8)
    for result in both(site(tmp_path, [SUPPLY, full], load=[1, 1], c1=[-80, -80])):
        assert kw(result, "battery") == approx([2.56, -4], abs=1e-3)
        assert (result.totals.cost, result.totals.optimum_cost) == approx((-0.2752, -0.2752), abs=1e-5)


def test_an_export_price_may_be_above_the_import_price(tmp_path):
    """The battery buys for 100 and sells for 150, but the supply cannot do both at once."""
    for result in both(site(tmp_path, [SUPPLY, battery()], load=[2, 2], c1=[100, 101], sell_price=[150, 150])):
        assert kw(result, "grid") == approx([12, -8], abs=0.01)
        assert result.totals.cost == approx(0, abs=1e-3)


def test_a_battery_that_starts_below_its_minimum_charges_up_to_it(tmp_path):
    for result in both(site(tmp_path, [SUPPLY, battery(3, energy_kwh=1, min_kwh=5)], c1=[300, 200, 100])):
        assert kwh(result) == approx([4, 5, 5], abs=0.02)
        assert result.totals.cost == approx((8 * 300 + 6 * 200 + 5 * 100) / 1000, rel=1e-3)


def test_energy_left_short_in_store_is_warned_of_and_billed_at_the_dearest_price(tmp_path):
    units = [SUPPLY, battery(2, capacity_kwh=14, energy_kwh=1, final_kwh=12)]
    for result in both(site(tmp_path, units, c1=[150, 90, 120])):
        assert "battery ends 5.00 kWh short of its final energy" in result.warnings[-1]
        assert result.totals.bill["battery: left short"] == approx(0.75, rel=1e-3)
        assert result.totals.cost == approx(result.totals.optimum_cost, rel=1e-4)


@pytest.mark.parametrize(
    ("unit", "shed", "said"),
    [
        (car(("22:00", "06:00", 5)), None, r'needs\[1\]: until 06:00 is not after from 22:00.* write "30:00"'),
        (car(("01:00", "03:00", 5), ("02:00", "04:00", 5)), None, "windows from 01:00 and 02:00 overlap"),
        (car(("noon", "14:00", 5)), None, r"needs\[1\]\.from: 'noon' is not a time"),
        (car(("01:00", "02:00", 5)) | {"p_max_kw": 3}, None, "car: with needs it only takes power"),
        (battery() | {"commit": {}}, None, "storage takes no commit"),
        (battery(backup_kwh=21), None, "backup_mwh 0.021 is not between"),
        (DIESEL | {"commit": {"min_up": 2}}, None, r"commit\.min_up: unknown key"),
        (DIESEL | {"peak": {"price": -1}}, None, r"peak\.price.*greater than or equal to 0"),
        (DIESEL, [{"share": 0.7, "price": 1}] * 2, r"buses\[2\]\.shed: the shares add up to 1.4"),
    ],
)
def test_bad_terms_get_a_clear_error(tmp_path, unit, shed, said):
    with pytest.raises(InputError, match=said):
        load_scenario(site(tmp_path, [SUPPLY, unit], shed))


def test_what_cannot_be_planned_is_refused_with_its_cause(tmp_path):
    with pytest.raises(InputError, match="lambda-consensus cannot follow a plan for the peak of unit grid"):
        simulate("farm", algorithm="lambda-consensus")
    with pytest.raises(InputError, match="unit car: to plan for its needs, solve needs a profile"):
        solve(site(tmp_path, [SUPPLY, car(("01:00", "02:00", 5))]))


def test_a_scenario_with_terms_is_stored_whole(tmp_path):
    (tmp_path / "farm.json").write_text((farm := load_scenario("farm")).model_dump_json())
    assert load_scenario(tmp_path / "farm.json") == farm
