"""Troubles that last, and what real meters can get wrong."""

import pytest

from gridconsensus import load_scenario
from gridconsensus.judge.alarms import Alarms
from gridconsensus.judge.meter_watch import MeterWatch
from gridconsensus.protocol.bus_messages import Measurement
from gridconsensus.protocol.timing import Timing
from gridconsensus.runtime.virtual import VirtualGrid
from virtual_equipment import Device


def test_an_alarm_has_the_times_of_its_trouble_and_a_blip_is_none():
    alarms, closed, seen = Alarms(patience_s=3), [], {}
    for second in range(30):
        is_there = second == 2 or (10 <= second < 20 and second != 16)
        closed += alarms.review(second, {"line": f"at {second}"} if is_there else {})
        seen[second] = [alarm.text for alarm in alarms.open.values()]
    assert [second for second, texts in seen.items() if texts] == list(range(13, 23))
    assert [(alarm.text, alarm.since_s, alarm.until_s) for alarm in closed] == [("at 19", 10, 20)]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"load_mw": 0.016}, None),
        ({"load_mw": -0.0005}, None),
        ({"load_mw": -0.015}, "is its sign reversed"),
        ({"load_mw": 15}, "is it sent in MW"),
        ({"units": {"battery": {"p_mw": 0, "energy_mwh": 0.061}}}, None),
        ({"units": {"battery": {"p_mw": 0, "energy_mwh": 55}}}, "says that it holds 55"),
    ],
)
def test_a_figure_that_cannot_be_true_is_named(keys, words):
    watch = MeterWatch(load_scenario("microgrid-day").grid, ["battery"], Timing())
    watch.hear(0, "battery", Measurement(stamp=(1, 1), **keys))
    assert [words in text for text in watch.troubles(1).values()] == [True] * bool(words)


def test_beside_a_plant_a_meter_that_sends_nan_is_logged(caplog):
    scenario = load_scenario("case6ww")
    world = VirtualGrid(scenario, equipment={"4": Device(scenario.grid, "4")})
    world.settle()
    world.pause("/equipment/4")
    world.send_raw("bus/4/measurement", b'{"stamp": [1, 999], "load_mw": NaN}')
    world.advance(5)
    assert "alarm: the meter of bus 4 cannot be read: load_mw" in caplog.text
    world.resume("/equipment/4")
    world.advance(5)
    assert "alarm over: the meter of bus 4" in caplog.text
