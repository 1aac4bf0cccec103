import pytest

from gridconsensus import load_scenario
from gridconsensus.protocol import topics
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.virtual import PLANT, UNIX_S_AT_START, VirtualGrid
from sites import NO_BATTERY, settled
from virtual_equipment import Device


def listed(site):
    return [str(event) for kept in site.said[topics.PLANT_CONDITIONS].overrides.values() for event in kept]


@pytest.fixture
def site():
    return settled(units=NO_BATTERY)


def test_a_unit_is_taken_out_and_put_back(site):
    assert site.override("trip-unit", unit="pv") is None and len(listed(site)) == 1
    site.advance(10)
    assert site.output_kw["pv"] < 0.1 and site.output_kw["diesel"] > 8 and site.alarms == {}
    assert site.override("restore-unit", unit="pv") is None and listed(site) == []
    site.advance(10)
    assert site.output_kw["pv"] > 19.9 and site.output_kw["diesel"] < 0.1


def test_limits_narrow_and_prices_change(site):
    assert site.override("set-unit", unit="pv", p_max_kw=12) is None
    assert site.override("set-unit", unit="diesel", c1=100) is None
    site.advance(10)
    assert (site.output_kw["pv"], site.output_kw["diesel"]) == pytest.approx((12, 20), abs=0.3)
    assert site.override("clear-overrides", unit="diesel") is None and len(listed(site)) == 1
    site.advance(10)
    assert (site.output_kw["pv"], site.output_kw["diesel"]) == pytest.approx((12, 0), abs=0.3)


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize("end", [{"for_s": 30}, {"until_s": UNIX_S_AT_START + 50}], ids=str)
def test_an_override_ends_by_itself_even_with_the_monitor_dead(site, end):
    assert site.override("trip-unit", unit="pv", **end) is None
    site.kill(PLANT)
    site.advance(28)
    assert site.output_kw["pv"] < 0.1
    site.advance(8)
    assert site.output_kw["pv"] > 19
    site.start(PLANT)
    site.advance(5)
    assert listed(site) == []


def test_an_override_outlives_a_restart_of_everything(site):
    site.override("set-unit", unit="pv", p_max_kw=5)
    for name in (PLANT, *site.configs):
        site.kill(name)
    site.stop_broker()
    site.advance(10)
    site.start_broker()
    for name in (PLANT, *site.configs):
        site.start(name)
    assert max(site.advance(0.25) or site.output_kw["pv"] for _ in range(60)) < 5.2
    assert site.output_kw["pv"] > 4.8 and len(listed(site)) == 1


@pytest.mark.sample(quick=2)
@pytest.mark.parametrize(
    "event, cause",
    [
        ({"do": "scale-load", "factor": 2}, "a site has no plant to scale-load"),
        ({"do": "trip-unit", "unit": "wind"}, "wind"),
        ({"do": "set-unit", "unit": "diesel", "p_min_kw": 30, "p_max_kw": 10}, "p_min"),
        ({"do": "trip-unit", "unit": "pv", "until_s": 5}, "has passed"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_cannot_hold_is_refused(site, event, cause):
    assert cause in site.override(**event) and listed(site) == []


@pytest.mark.long
def test_applied_is_never_said_for_a_dead_agent_and_it_does_not_obey_later(site):
    site.pause("field")
    assert "field" in site.override("trip-unit", unit="pv")
    site.advance(5)
    site.resume("field")
    site.advance(15)
    assert listed(site) == [] and site.output_kw["pv"] > 19


def test_beside_a_plant_real_equipment_obeys_and_the_plants_restart_loses_nothing():
    scenario = load_scenario({"case": "case6ww"})
    device = Device(scenario.grid, "2")
    grid = VirtualGrid(scenario, equipment={"2": device}, wire=True)
    grid.settle()
    grid.inject(Event(do="trip-unit", unit="2"))
    grid.settle()
    assert device.outputs_mw["2"] == 0
    grid.kill(PLANT)
    grid.stop_broker()
    grid.advance(3)
    grid.start_broker()
    grid.start(PLANT)
    grid.advance(20)
    assert device.outputs_mw["2"] == 0 and list(grid.plant.conditions.overrides) == ["2"]
    grid.inject(Event(do="restore-unit", unit="2"))
    grid.advance(20)
    assert device.outputs_mw["2"] > 80


def test_beside_a_plant_an_override_lifts_a_limit_that_the_script_has_set():
    scenario = load_scenario({"case": "case6ww", "events": [{"do": "set-unit", "unit": "2", "p_max_mw": 50}]})
    grid = VirtualGrid(scenario, equipment={"2": (device := Device(scenario.grid, "2"))})
    grid.play()
    assert device.outputs_mw["2"] == pytest.approx(50)
    grid.inject(Event(do="set-unit", unit="2", p_max_mw=70))
    grid.advance(20)
    assert device.outputs_mw["2"] == pytest.approx(70)
