"""When an answer of the governors counts as demand that no meter sees."""

from itertools import accumulate

import pytest

from gridconsensus.algorithms.base import Step
from gridconsensus.bus.sensing.snapshot import Snapshot
from gridconsensus.bus.sensing.unmetered import Unmetered
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import Measurement
from gridconsensus.protocol.timing import Timing

UNIT = Unit(id="u", bus="a", p_max_mw=100, c1=20)


def reading(governor_mw, exact=True):
    units = {"u": {"p_mw": 50 + governor_mw, "governor_mw": governor_mw}}
    meter = Measurement(stamp=(1, 1), load_mw=0, units=units, exact=exact)
    return Snapshot(**dict.fromkeys(Snapshot._fields) | {"meter": meter, "units": (UNIT,), "out": (), "is_real": False})


def first_taken_up(gaps_s):
    """When, and how much, at a resting bus whose governor gives 5 MW from time 0 on."""
    unmetered = Unmetered(Timing())
    unmetered.follow(Step(steady=True), is_exact=True)
    for now in accumulate(gaps_s, initial=0):
        unmetered.read(now, reading(5), noise=0)
        if unmetered.demand_mw:
            return now, unmetered.demand_mw
    return None


def demand_after(governors_mw):
    """What a resting bus has taken up after these readings of a real meter, one a second."""
    unmetered = Unmetered(Timing())
    unmetered.follow(Step(steady=True), is_exact=False)
    for now, governor_mw in enumerate(governors_mw):
        unmetered.read(now, reading(governor_mw, exact=False), noise=0)
    return unmetered.demand_mw


def test_quick_meters_leave_the_other_buses_time_to_come_to_their_findings():
    assert first_taken_up([0.25] * 100) == (7.25 + 2, 5)


def test_readings_that_a_starved_host_delivers_late_prove_nothing():
    assert first_taken_up([0.25] + [5] * 20) is None


def test_it_is_taken_up_once_they_come_in_time_again():
    assert first_taken_up([0.25, 5, 5, 5] + [0.25] * 100) == (15.25 + 7.25 + 2, 5)


@pytest.mark.parametrize("interval_s", [5, 60])
def test_a_meter_that_is_always_slow_still_counts(interval_s):
    assert first_taken_up([interval_s] * 6)[1] == 5


def test_swings_that_passed_for_noise_do_not_hide_what_they_leave():
    assert demand_after([3, -4] * 8 + [-0.25] * 100) == pytest.approx(-0.25)


def test_a_governor_that_freezes_far_beyond_its_noise_does_not_wind_up():
    assert demand_after([0.1, -0.1] * 20 + [-9] * 100) == pytest.approx(-9)
