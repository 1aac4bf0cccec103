import logging
import math

import pytest

from gridconsensus.observe.report.site import _spells
from gridconsensus.runtime.virtual import PLANT
from sites import NO_BATTERY, seconds_until, settled


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize(
    "weather, key, words",
    [
        ({"silent": ["barn"]}, "meter/barn", "is silent"),
        ({"gain": {"shop": math.nan}}, "meter/shop", "cannot be read"),
        ({"gain": {"shop": -1}}, "load/shop", "sign reversed"),
        ({"gain": {"shop": 1000}}, "load/shop", "sent in MW"),
        ({"gain": {"shop": 0.001}}, "unmetered", "wrong sign or scale"),
    ],
    ids=str,
)
def test_a_bad_meter_opens_an_alarm_that_closes_when_it_is_mended(weather, key, words, caplog):
    site, sound = settled(), {"silent": [], "gain": {}}
    with caplog.at_level(logging.WARNING):
        vars(site.weather).update(weather)
        assert seconds_until(site, lambda: key in site.alarms) < 10
        assert words in site.alarms[key] and words in caplog.text
        vars(site.weather).update(sound)
        seconds_until(site, lambda: site.alarms == {})
    assert "alarm over" in caplog.text


def test_stored_energy_far_outside_its_bounds():
    site = settled()
    site.equipment.extra["barn"] = {"units": {"battery": {"p_mw": 0, "energy_mwh": 30}}}
    seconds_until(site, lambda: "energy/battery" in site.alarms)
    assert site.alarms["energy/battery"] == "unit battery says that it holds 30.00 MWh of its 80.00 kWh"


@pytest.mark.long
def test_clouds_and_load_steps_are_no_fault(caplog):
    site = settled()
    for sun_kw, shop_kw in ((0, 30), (45, 30), (10, 50), (30, 5), (3, 45)):
        site.weather.sun_kw, site.weather.load_kw["shop"] = sun_kw, shop_kw
        site.advance(20)
    assert "alarm" not in caplog.text


def test_a_device_whose_clock_disagrees():
    site = settled()
    site.equipment.extra["barn"] = {"time_s": 1_700_000_000 - 3600}
    seconds_until(site, lambda: site.alarms)
    assert list(site.alarms.values()) == ["bus barn: its device's clock is 60 min behind its own"]


def test_dispatch_goes_on_with_the_monitor_dead():
    site = settled(units=NO_BATTERY)
    site.kill(PLANT)
    site.weather.sun_kw = 0
    site.advance(15)
    assert site.output_kw["grid"] == pytest.approx(50, abs=0.5) and site.output_kw["diesel"] > 8


def test_an_alarm_that_opens_again_after_the_recorders_restart_is_two_spells():
    rows = [(10, "a", True, "text"), (20, "", False, ""), (30, "a", True, "text"), (40, "a", False, "text")]
    assert _spells(rows) == [(10, 20, "text"), (30, 40, "text")]
