"""The plan on a site with no plant. Virtual time begins on 14 November 2023, 23:13:20 in Berlin."""

import pytest
from pytest import approx

from gridconsensus import InputError
from gridconsensus.protocol import topics
from gridconsensus.runtime.virtual import PLANT
from sites import DRAWING, seconds_until, settled

GRID, DIESEL, BATTERY, PV = DRAWING["units"]
DIESEL = DIESEL | {"p_min_kw": 8, "c2": 0, "commit": {"start_cost": 3, "min_up_h": 0.02}}
CAR = {"id": "car", "bus": "barn", "p_min_kw": -11, "p_max_kw": 0, "v_pu": False, "needs": []}
QUICK = {"limits": None, "interval_s": 0.5}


def bill(site):
    return site.said[topics.PLANT_STATE].accrued.bill


def restart(site, *names):
    for name in names:
        site.kill(name)
    site.advance(1)
    for name in names:
        site.start(name)


def progress(site, bus, unit):
    return site.agent(bus).memory.plan.progress[unit]


@pytest.mark.long
def test_a_window_follows_the_local_clock_and_the_energy_taken_outlives_a_restart():
    """It opens 40 s after the start. An hour off, or with what it had taken forgotten, it would take none or more."""
    needs = [{"from": "23:14", "until": "23:15", "energy_kwh": 0.12}]
    site = settled(shop_kw=20, units=[GRID, PV, CAR | {"needs": needs}], **QUICK)
    assert site.output_kw["car"] == 0
    taken_kwh = 0
    for second in range(90):
        if second == 50:
            restart(site, "barn")
        site.advance(1)
        taken_kwh -= site.output_kw["car"] * (1 + (second == 50)) / 3600
    assert taken_kwh == approx(0.12, rel=0.05) and abs(site.output_kw["car"]) < 0.01


def test_a_car_that_arrives_at_night_is_due_the_next_morning_also_after_a_restart():
    site = settled(shop_kw=20, units=[GRID, PV, CAR], **QUICK)
    site.equipment.extra_of_units["car"] = {"needs": [{"until": "07:00", "energy_kwh": 100}]}
    site.advance(8)
    site.equipment.extra_of_units.clear()
    restart(site, "barn")
    site.advance(8)
    assert site.output_kw["car"] == approx(-11, abs=0.1)
    assert [text for text in site.alarms.values() if "100.00 kWh that it needs by 2023-11-15 07:00" in text]


def test_a_peak_outlives_a_restart_and_is_billed_once():
    peak = {"price": 1000, "reached_kw": 10, "interval_s": 10}
    site = settled(sun_kw=0, shop_kw=27, units=[GRID | {"peak": peak}, PV], **QUICK)
    site.advance(10)
    reached_kw = site.output_kw["grid"]
    site.weather.load_kw["shop"] = 10
    site.advance(2)
    restart(site, "gate", PLANT)
    site.advance(25)
    assert 1000 * progress(site, "gate", "grid").reached_mw == approx(reached_kw, abs=0.3)
    assert bill(site)["grid: peak"] == approx(reached_kw - 10, abs=0.3)


@pytest.mark.long
def test_the_monitor_bills_shed_load_and_a_start_and_a_diesel_keeps_its_time_through_a_restart():
    """The tie takes 50 kW at most, a tenth of the shop is cheaper to shed than to make, and the diesel runs 72 s."""
    buses = [bus | {"shed": [{"share": 0.1, "price": 300}]} if bus["id"] == "shop" else bus for bus in DRAWING["buses"]]
    site = settled(sun_kw=0, shop_kw=20, units=[GRID, DIESEL, PV], buses=buses, **QUICK)
    assert site.said[topics.PLANT_CONDITIONS].off == ("diesel",) and "diesel: starts" not in bill(site)
    site.weather.load_kw["shop"] = 55
    seconds_until(site, lambda: site.output_kw["diesel"] > 4)
    started_at = site.now
    site.advance(15)
    assert site.said[topics.PLANT_STATE].shed_mw == {"shop": approx(0.0055, rel=0.02)}
    assert site.output_kw["grid"] == approx(50, abs=1) and site.alarms == {}
    assert site.said[topics.PLANT_CONDITIONS].off == () and bill(site)["shop: shed load"] > 0
    site.weather.load_kw["shop"] = 20
    restart(site, "shop", PLANT)
    site.advance(5)
    seconds_until(site, lambda: site.output_kw["diesel"] < 4, 80)
    assert site.now - started_at == approx(72, abs=2) and bill(site)["diesel: starts"] == 3
    assert site.invalid == []


def test_the_tie_is_billed_by_its_meter_while_its_agent_is_dead():
    site = settled(sun_kw=0, shop_kw=10, units=[GRID | {"peak": {"price": 1000, "interval_s": 5}}, PV], **QUICK)
    site.kill("gate")
    site.weather.load_kw["shop"] = 30
    site.advance(12)
    assert bill(site)["grid: peak"] == approx(site.output_kw["grid"], abs=0.4) and "imbalance" not in bill(site)


def test_a_unit_that_an_operator_takes_out_is_told_to_stop():
    site = settled(sun_kw=0, shop_kw=50, units=[GRID, DIESEL | {"commit": {}}, PV], **QUICK)
    assert site.site.running == {"diesel": True}
    assert site.override("trip-unit", unit="diesel") is None
    assert {site.advance(0.1) or site.site.running["diesel"] for _ in range(30)} == {False}
    assert site.override("restore-unit", unit="diesel") is None
    seconds_until(site, lambda: site.output_kw["diesel"] > 12)


def test_a_battery_that_is_out_but_still_gives_power_is_described_validly():
    site = settled(**QUICK)
    site.equipment.extra_of_units["battery"] = {"p_mw": 0.01, "available": False}
    site.advance(8)
    battery = next(unit for unit in site.said[topics.PLANT_CONDITIONS].grid.units if unit.id == "battery")
    assert site.invalid == [] and battery.p_min_mw == battery.p_max_mw == approx(0.01)


def test_a_restless_load_calls_for_few_plans_and_a_step_for_one_at_once():
    site = settled(units=[GRID, DIESEL, PV], **QUICK)
    planner = site.agent("shop")._duty.cycle.planner
    made_s = set()
    for second in range(20):
        site.weather.load_kw["shop"] = 45 + 1.5 * (second // 4 % 2)
        site.advance(1)
        made_s.add(planner.answer.schedule.times_s[0])
    assert len(made_s) <= 2
    site.weather.load_kw["shop"] = 70
    assert seconds_until(site, lambda: site.site.running["diesel"]) < 2


def test_windows_that_would_overlap_from_day_to_day_are_refused():
    needs = [{"from": "01:00", "until": "03:00", "energy_kwh": 1}, {"from": "22:00", "until": "30:00", "energy_kwh": 1}]
    with pytest.raises(InputError, match="unit car: on a site, needs with no date come daily"):
        settled(units=[GRID, CAR | {"needs": needs}])
