"""The exports of meters, home automation and price lists, and the advice of refusals. The figures are made up."""

import re
import tomllib

import pytest

from gridconsensus import InputError, solve


@pytest.fixture
def totals(write):
    """Of a house of 1 kW behind a tie at 200 per MWh, as kWh and cost."""

    def solved(text, load_kw=1, **keys):
        units = [
            {"id": "grid", "bus": "house", "p_min_kw": -30, "p_max_kw": 30, "c1": 200},
            {"id": "pv", "bus": "house", "p_max_kw": 0},
        ]
        profile = {"file": write(text, "export.csv"), **keys}
        found = solve({"buses": [{"id": "house", "load_kw": load_kw}], "units": units, "profile": profile}).totals
        return pytest.approx((1e3 * found.demand_mwh, found.cost), abs=1e-6)

    return solved


def hourly(header, *cells):
    return "\n".join([header, *(f"2025-05-06 {hour:02}:00,{cell}" for hour, cell in enumerate(cells))])


REGISTER = hourly("time,Import kWh", 20, 20.5, 21.5, 23.5, 24, 25, 25.4, 26)
LEGEND = """Height (m):\t40

time,P,T2m
20210614:0810,400.0,15.2
20210614:0910,900.0,17.0

P: output of the array (W)
Times are in UTC

Made by an estimator, 2020-2024
"""


@pytest.mark.parametrize(
    "heading",
    [
        *("Usage (energy in kilowatt-hours)", "Usage in kilowatt hours", "Verbrauch [Kilowattstunden]"),
        *("Load (kW·h)", "Load (kW h)", "Demand (kilowatts)", "Usage (kWhr)"),
        *("Import K Wh", "Usage （kWh）"),
    ],
)
def test_a_unit_may_be_spelt_out(totals, heading):
    assert totals(hourly(f"time,{heading}", 0.4, 1.2, 0.9)) == (2.5, 0.5)


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        (hourly("time,Power (W) of the flat", 400, 600), {}, (1, 0.2)),
        (hourly("time,USAGE,UNITS", "0.8,kWh", "-0.3,kWh", "-1.1,kWh", "0.9,kWh"), {}, (0.3, 0.06)),
        (hourly("", 300, 700), {"columns": {"total (W)": "*"}}, (1, 0.2)),
        (hourly("", "n/a", 300, 400), {"columns": {"total (W)": "*"}, "gaps": "hold"}, (1, 0.2)),
        ("0,9,300\n3600,9,700", {"time": 1, "step_s": 1, "columns": {"total (W)": 3}}, (1, 0.2)),
        (hourly("at,state", 600, "unavailable", 800), {"columns": {"total (W)": "state"}, "gaps": "hold"}, (2, 0.4)),
        (LEGEND, {"columns": {"unit pv p_max_mw": {"column": "P", "scale": 1e-6}}}, (2, 0.14)),
        (LEGEND, {"columns": {"unit pv p_max_mw": "P"}}, (2, 0.14)),
        ("Tid,Pris\n2025-02-10 Kl. 00-01,500\n2025-02-10 Kl. 01-02,450", {"columns": {"unit grid c1": 2}}, (2, 0.95)),
        (REGISTER.replace("23.5", ""), {"running_totals": True, "gaps": "hold"}, (6, 1.2)),
        (hourly("time,Load kWh", 1, 2, 3, 4, 5, 6), {"running_totals": False}, (21, 4.2)),
        (hourly("time,Load kWh", 1, 2, 3), {}, (6, 1.2)),
    ],
)
def test_it_reads(totals, text, keys, expected):
    assert totals(text, **keys) == expected


@pytest.mark.parametrize(
    "text",
    [
        *(hourly(f"time,{heading}", 0.004, 0.002) for heading in ("Usage (therms)", "load_kva", "Load [zorks]")),
        hourly("time,Usage\nh,kJ", 0.004, 0.002),
        hourly("time,Usage,Units", "0.004,ccf", "0.002,ccf"),
        hourly("time,bus,load (A)", "house,0.004", "house,0.002"),
    ],
)
def test_a_unit_that_is_not_understood_is_not_taken_for_mw(totals, text):
    with pytest.raises(InputError, match="is not understood"):
        totals(text)


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        (REGISTER, {}, (6, 1.2)),
        (
            hourly("Start,Usage,Units,Usage,Units", "2000,wh,0.4,kwh", "-,-,1.6,kwh"),
            {"columns": {"total": "Usage"}},
            (2, 0.4),
        ),
        (hourly("Start,Usage kWh,Usage kWh", "2,0.4", "-,1.6"), {}, (2, 0.4)),
        (hourly("", 300, 700), {}, (1, 0.2)),
        (hourly('MTU,"Day-ahead Price [EUR/MWh]",Currency', "90,EUR", "110,EUR"), {}, (2, 0.2)),
        (hourly("time,Price (ct/kWh)", 30, 20), {}, (2, 0.5)),
        (hourly("time,unit grid c1 (EUR/kWh)", 0.3, 0.2), {}, (2, 0.5)),
        (hourly("time,Solar generation", 400, 600), {}, (2, 0.2)),
        (hourly('time,"Flat ""A"" north"', 0.4, 0.6), {}, (1, 0.2)),
        (hourly("time,Usage (therms)", 0.004, 0.002), {}, (6, 1.2)),
        (hourly("time,Load,Units", "4,kW", "5,kW") + "\n2025-05-06 01:00,9,kWx", {}, (9, 1.8)),
        (hourly("time,Demand (MW)", 24000, 48000), {}, (1.5, 0.3)),
        (hourly("time,Load (kW)", 2, 3), {"load_kw": 0}, (5, 1)),
    ],
)
def test_following_a_refusals_advice_reads_the_file(totals, text, keys, expected):
    with pytest.raises(InputError) as refusal:
        totals(text, **keys)
    advice = re.search(r"as in (\w+ = (?:\{.*\}|[\w.]+))", str(refusal.value))[1]
    assert totals(text, **keys | tomllib.loads(advice)) == expected


def test_a_meter_that_was_reset_is_named(totals):
    with pytest.raises(InputError, match=r"line 5, column 2 .*the reading falls"):
        totals(REGISTER.replace("23.5", "0.5"), running_totals=True)
