"""The tie's own meter rules."""

import math

import pytest

from gridconsensus.algorithms.registry import algorithm_names
from sites import DRAWING, EXAMPLE, IMPORT_LIMIT_KW, METER_ERROR_KW, NO_BATTERY, seconds_until, settled, trace

CHARGING = {"profile": str(EXAMPLE / "day.csv")}


@pytest.mark.long
@pytest.mark.parametrize("unmetered", [(), ("governor_mw",), ("lines", "v_pu", "q_mvar", "load_mvar")], ids=str)
def test_a_load_on_no_meter_breaks_the_import_limit_for_under_five_seconds(unmetered):
    site = settled(unmetered=unmetered, **CHARGING)
    assert site.output_kw["battery"] < -5 and site.alarms == {}
    site.weather.hidden_kw = 25
    imports_kw = trace(site, "grid", 60)
    assert max(imports_kw) > 70 and max(imports_kw[20:]) < IMPORT_LIMIT_KW + METER_ERROR_KW
    assert "25" in site.alarms["unmetered"] or "24" in site.alarms["unmetered"]
    site.weather.hidden_kw = 0
    site.advance(30)
    assert site.output_kw["grid"] == pytest.approx(IMPORT_LIMIT_KW, abs=2 * METER_ERROR_KW) and site.alarms == {}


@pytest.mark.long
def test_a_silent_load_meter_does_not_hide_a_rise():
    site = settled(**CHARGING)
    site.weather.silent, site.weather.load_kw["shop"] = ["shop"], 60
    assert max(trace(site, "grid", 30)[20:]) < IMPORT_LIMIT_KW + METER_ERROR_KW
    assert site.alarms["meter/shop"] == "the meter of bus shop is silent"


@pytest.mark.long
def test_an_agent_that_is_slow_to_find_a_restarted_broker_is_covered_for_within_five_seconds():
    site = settled()
    site.stop_broker()
    site.disconnect("field")
    site.advance(1)
    site.start_broker()
    grid_kw = trace(site, "grid", 14)
    assert site.output_kw["pv"] < 0.1  # it has fallen back
    assert 0 < sum(kw > IMPORT_LIMIT_KW + METER_ERROR_KW for kw in grid_kw) / 4 < 5


def test_an_export_limit_is_relieved_too():
    units = [unit | {"p_min_kw": -20} if unit["id"] == "grid" else unit for unit in NO_BATTERY]
    site = settled(sun_kw=50, shop_kw=20, units=units)
    site.weather.hidden_kw = -15  # a neighbour's panels
    exports_kw = [-p_kw for p_kw in trace(site, "grid", 30)]
    assert max(exports_kw) > 28 and max(exports_kw[20:]) < 20 + METER_ERROR_KW


@pytest.mark.long
def test_an_alarm_says_why_a_limit_cannot_be_relieved():
    site = settled(units=NO_BATTERY)
    site.weather.hidden_kw = 50
    assert seconds_until(site, lambda: "limit/grid" in site.alarms) <= 5
    site.advance(60)
    assert site.alarms["limit/grid"].endswith("beyond its limit of 50.00 kW: every other unit is out, or at its limit")
    site.weather.hidden_kw = 0
    site.advance(30)  # nothing has wound up meanwhile
    assert site.output_kw["diesel"] < 0.5 and "limit/grid" not in site.alarms


@pytest.mark.long
@pytest.mark.parametrize("algorithm", algorithm_names())
def test_every_method_takes_up_demand_that_no_meter_sees(algorithm):
    """With costs this alike, every method shares it, though no limit is near."""
    units = [
        {"id": "grid", "bus": "gate", "p_max_kw": 100, "c1": 200, "c2": 2000},
        {"id": "diesel", "bus": "shop", "p_max_kw": 100, "c1": 200, "c2": 2000, "v_pu": False},
    ]
    site = settled(units=units, algorithm=algorithm, limits=None)
    site.advance(20)
    site.weather.hidden_kw = 20
    site.advance(30)
    assert site.output_kw["grid"] == pytest.approx(site.output_kw["diesel"], abs=2)
    assert site.output_kw["diesel"] > 38


@pytest.mark.long
@pytest.mark.parametrize("gain", [0.9, 1.1, -1, 1000, math.nan])
def test_a_wrong_load_meter_leaves_the_import_at_its_limit(gain):
    site = settled(**CHARGING)
    site.weather.gain = {"shop": gain}
    site.advance(40)
    assert site.output_kw["grid"] == pytest.approx(IMPORT_LIMIT_KW, abs=2 * METER_ERROR_KW)


@pytest.mark.long
@pytest.mark.parametrize("dead", [bus["id"] for bus in DRAWING["buses"][:-1]])
def test_a_dead_agent_does_not_cost_the_others_their_sun(dead):
    site = settled(shop_kw=37, units=NO_BATTERY)
    site.kill(dead)
    assert min(trace(site, "pv", 60)) > 19.5
    assert site.output_kw["diesel"] < 0.5 and f"agent/{dead}" in site.alarms
    site.weather.sun_kw = 35
    site.advance(30)
    assert site.output_kw["pv"] == pytest.approx(35, abs=0.5)
    site.start(dead)
    assert min(trace(site, "pv", 20)) > 34 and site.alarms == {}


@pytest.mark.long
def test_the_import_limit_holds_while_the_ties_agent_is_dead():
    site = settled(shop_kw=37, units=NO_BATTERY)
    site.kill("gate")
    site.advance(10)
    site.weather.hidden_kw = 30
    assert max(trace(site, "grid", 30)[20:]) < IMPORT_LIMIT_KW + 2 * METER_ERROR_KW


@pytest.mark.long
def test_what_the_ties_agent_has_learnt_never_widens_the_limits_of_its_stand_in():
    site = settled(sun_kw=0, shop_kw=10, units=NO_BATTERY)
    site.weather.noise = 0
    site.kill("gate")
    site.weather.hidden_kw = 20  # the shop counts it
    site.advance(20)
    site.start("gate")
    site.weather.hidden_kw = 0  # and the gate takes it off again
    site.advance(20)
    site.kill("gate")
    site.advance(20)
    site.weather.load_kw["shop"] = 50
    assert max(trace(site, "grid", 20)[20:]) < IMPORT_LIMIT_KW + 2 * METER_ERROR_KW
