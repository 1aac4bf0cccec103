"""Times of needs and billing periods, against profiles with dates and against the wall clock."""

from datetime import datetime

import pytest
from pytest import approx

from gridconsensus import solve
from gridconsensus.grid.units import Unit
from homes import SUPPLY, both, car, kw, site, warnings_of

NIGHT = ["2025-01-31 22:00", "2025-01-31 23:00", "2025-02-01 00:00", "2025-02-01 01:00"]
BERLIN = {"time_zone": "Europe/Berlin"}


def unix_s(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize(
    ("offset", "more", "since", "until"),
    [
        ("", {}, "2025-01-31 23:00", "2025-02-01 01:00"),
        ("", BERLIN, "23:00", "25:00"),
        ("", BERLIN, "2025-01-31T22:00Z", "2025-02-01T00:00Z"),
        ("+09:30", {}, "2025-01-31 23:00", "2025-02-01 01:00"),
        ("", BERLIN, 3600, 10_800),
    ],
)
def test_times_are_those_of_a_profile_with_dates(tmp_path, offset, more, since, until):
    """The car cannot get its 12 kWh, and February's peak begins at the local midnight."""
    units = [SUPPLY | {"peak": {"price": 100, "reached_kw": 20}}, car((since, until, 12))]
    keys = site(tmp_path, units, times=[time + offset for time in NIGHT], more=more, load=[5, 5, 3, 4])
    for result in both(keys) if since == "23:00" else [solve(keys)]:
        assert kw(result, "car") == approx([0, -5, -5, 0], abs=0.01)
        assert result.totals.bill["grid: peak"] == approx(0.8, rel=1e-3)
        assert "that it needs by 2025-02-01 01:00" in warnings_of(result)[0]


def test_times_are_those_of_a_profile_that_is_cut(tmp_path):
    keys = site(tmp_path, [SUPPLY, car(("02:00", "03:00", 4))], load=[5] * 4)
    assert kw(solve(keys | {"profile": {"file": keys["profile"], "start": 3600}}), "car") == approx(
        [0, -4, 0], abs=1e-3
    )


def test_a_need_outside_the_profile_is_warned_of(tmp_path, caplog):
    solve(site(tmp_path, [SUPPLY, car((NIGHT[0], NIGHT[1], 4))], load=[5, 5]))
    assert "unit car: its need until 2025-01-31 23:00 lies outside the profile" in caplog.text


def test_on_the_wall_clock_a_window_comes_daily_through_a_change_of_clocks():
    unit = Unit(**car(("22:00", "30:00", 5)), calendar=BERLIN)
    windows = unit.windows(unix_s("2025-03-29T12:00Z"), unix_s("2025-03-31T12:00Z"))
    expected = [("2025-03-29T21:00Z", "2025-03-30T04:00Z"), ("2025-03-30T20:00Z", "2025-03-31T04:00Z")]
    assert [window[:2] for window in windows] == [tuple(map(unix_s, pair)) for pair in expected]


@pytest.mark.parametrize(("period", "turn"), [("month", "2025-01-31T23:00Z"), ("week", "2025-07-06T22:00Z")])
def test_on_the_wall_clock_a_billing_period_turns_at_the_local_midnight(period, turn):
    unit = Unit(**SUPPLY, peak={"price": 1, "period": period}, calendar=BERLIN)
    numbers = [unit.period_at(unix_s(turn) + later_s) for later_s in (-6 * 86_400, -1, 0)]
    assert numbers[0] == numbers[1] == numbers[2] - 1
