"""Profiles, feeds and habits on the wall clock. The expected times come from the standard library's calendar."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from gridconsensus import load_scenario
from gridconsensus.bus.site.day import day_at
from gridconsensus.bus.site.habit import Habit
from gridconsensus.errors import InputError
from gridconsensus.protocol.site import Feed
from sites import DRAWING

BERLIN = "Europe/Berlin"


def unix_s(text, fold=0):
    return datetime.fromisoformat(text).replace(tzinfo=ZoneInfo(BERLIN), fold=fold).timestamp()


@pytest.fixture
def gate(write):
    def with_profile(*rows):
        profile = write("\n".join(["time,unit grid c1", *rows]), "prices.csv")
        return load_scenario(DRAWING | {"profile": str(profile)}).on_a_site().site_agent_configs()["gate"].site

    return with_profile


def price(site, time_s, feed=None):
    return day_at(time_s, site, feed, None).settings["grid"].c1


@pytest.mark.parametrize(("date", "hours"), [("2027-03-27", 24), ("2027-03-28", 23), ("2027-10-31", 25)])
def test_times_of_day_repeat_daily_through_clock_changes(gate, date, hours):
    site = gate("00:00,150", "02:30,200", "07:00,280", "23:00,150")
    assert [price(site, unix_s(f"{date} {time}")) for time in ("06:59", "07:00", "22:59", "23:00")] == [
        *(200, 280, 280, 150)
    ]
    times_s = day_at(unix_s(f"{date} 00:00"), site, None, None).forecast.times_s
    assert times_s[4] - times_s[0] == 3600 * hours


def test_dated_rows_play_on_their_dates_and_then_raise_an_alarm(gate):
    site = gate("2027-01-04 00:00,100", "2027-01-05 00:00,200", "2027-01-06 00:00,300")
    assert [price(site, unix_s(f"2027-01-0{day} 12:00")) for day in (4, 5, 6, 7)] == [100, 200, 300, 300]
    faults = [day_at(unix_s(f"2027-01-0{day} 12:00"), site, None, None).faults for day in (3, 6, 7)]
    assert "begins only on 2027-01-04 00:00" in faults[0][0] and faults[1] == ()
    assert "ran out on 2027-01-07 00:00" in faults[2][0]


def test_a_feed_lies_over_the_profile_until_it_runs_out(gate):
    site, noon_s = gate("00:00,150", "07:00,280"), unix_s("2027-01-04 12:00")
    feed = Feed(times_s=(noon_s, noon_s + 3600), units={"grid": {"c1": (-20,)}})
    assert [price(site, noon_s + offset_s, feed) for offset_s in (-1, 0, 3599, 3600)] == [280, -20, -20, 280]
    assert day_at(noon_s, site, feed, None).forecast.units["grid"].c1[:2] == (-20, 280)
    assert "feed ran out on 2027-01-04 13:00" in day_at(noon_s + 3600, site, feed, None).faults[0]


def test_with_no_forecast_a_bus_goes_by_its_last_days_on_the_local_clock():
    habit = Habit(BERLIN, ())
    for time_s in range(int(unix_s("2027-03-26 00:00")), int(unix_s("2027-03-28 00:10")), 300):
        habit.read(time_s, 0.03 if datetime.fromtimestamp(time_s, ZoneInfo(BERLIN)).hour == 18 else 0.01)
    forecast = habit.forecast(unix_s("2027-03-28 12:00"))
    loads_mw = [forecast.load_mw[forecast.interval_at(unix_s(f"2027-03-28 {hour}:10"))] for hour in (17, 18, 19)]
    assert loads_mw == pytest.approx([0.01, 0.03, 0.01])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"events": [{"do": "scale-load", "factor": 1.1}]}, "only a plant plays events"),
        ({"algorithm": "offer-consensus"}, "tree-newton"),
        ({"time_zone": "Europe/Berlyn"}, "time_zone"),
    ],
)
def test_what_a_site_cannot_do_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario(DRAWING | {"profile": None} | keys).on_a_site().check_algorithm()
