"""Profiles in the layouts that grid operators, meters and other tools publish. The figures are made up."""

import re
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest

import gridconsensus
from gridconsensus import InputError
from gridconsensus.grid.cases import read_case
from gridconsensus.scenario.timeline_keys import TimelineKeys

GRID = read_case("case6ww")  # 70 MW at each of the buses 4, 5 and 6
HOURLY = [(0, 180), (3600, 195.5), (7200, 170)]


@pytest.fixture
def timeline(tmp_path):
    def read(text, file="load.csv", **keys):
        if text is not None:
            (tmp_path / file).write_text(text, encoding=keys.get("encoding", "utf-8"))
        return TimelineKeys(profile={"file": file, **keys}).read_timeline(tmp_path, GRID)

    return read


@pytest.fixture
def demands(timeline):
    def read(text, **keys):
        totals = {}
        for event in timeline(text, **keys).events:
            totals[event.at] = totals.get(event.at, 0) + (event.load_mw or 210 * event.factor)
        return [(at_s, round(total, 6)) for at_s, total in totals.items()]

    return read


def table(header, *stamps, values=("180", "195.5", "170")):
    return "\n".join([header, *(stamp.format(value) for stamp, value in zip(stamps, values, strict=True))])


def hourly(header, row, first=0, **options):
    return table(header, *(row.format("{}", h=first + h, next=first + h + 1) for h in range(3)), **options)


@pytest.mark.parametrize(
    "text",
    [
        hourly("Hour,Demand", "{h},{}"),
        hourly("hour,Total load (kW)", "{h},{}", values=(180_000, 195_500, 170_000)),
        hourly("Hour,Demand\nh,GW", "{h},{}", values=(0.18, 0.1955, 0.17)),
        hourly("DateTime,MW", "2025-03-01 0{h}:00,{}"),
        hourly("Datetime,AEP_MW", "2025-03-01T0{h}:00:00.000Z,{}"),
        hourly(",load", "2025-03-01 0{h}:00:00+01:00,{}"),
        hourly("snapshot,value", "2025-03-01T0{h}:00-0500,{}"),
        hourly(",timestamp,demand_mw", "{h},2025/3/1 {h}:00,{}"),
        hourly("Date,Time,Load", "25/03/2025,0{h}:00,{}"),
        hourly("Date,Time,Load", "2025-03-25 00:00:00,0{h}:00 - 0{next}:00,{}"),
        hourly("Date,Time,Load", "20250325,{h}00,{}", first=9),
        hourly("When,Load", "3/25/2025 {h}:00:00 AM,{}", first=1),
        hourly("When,Load", '"Tue, Mar 25, 2025 {h} PM",{}', first=1),
        hourly("When,Load", "25-MAR-25 0{h}:00,{}"),
        hourly("When,Load", "2025-03-25 0{h}:00-0{next}:00,{}"),
        hourly("interval,Load", "2025-03-25T0{h}:00Z/2025-03-25T0{next}:00Z,{}"),
        hourly("time,Load", "20250325:0{h}10,{}"),
        hourly("time,Load", "202503250{h},{}"),
        table("timestamp,Load", "1740787200,{}", "1740790800,{}", "1740794400,{}"),
        table("timestamp,Load", "45717,{}", "45717.0416667,{}", "45717.0833333,{}"),
        table("time,Load", "0:00,{}", "1:00,{}", "2:00,{}") + "\nTotal,545.5\nSource: the operator",
        hourly("Year,Month,Day,Period,Load", "2020,1,1,{h},{}", first=1),
        hourly("Year,Month,Day,Hour,Minute,Load", "2020,Jan,1,{h},30,{}"),
        hourly("Day,Hour,Load", "1,{h},{}", first=1),
        hourly("\\\\Hourly Demand Report,,\nDate,Hour Ending,Demand", "2025-01-01,{h},{}", first=1),
        hourly("Period,January\nMeter,17\n\nDate,Load", "2025-01-01 0{h}:00,{}"),
        table("Hour Ending,Load", "01/13/2025 23:00,{}", "01/13/2025 24:00,{}", "01/14/2025 01:00,{}"),
        table(
            "time,Load", "2025-03-01 02:00,{}", "2025-03-01 01:00,{}", "2025-03-01 00:00,{}", values=(170, 195.5, 180)
        ),
        hourly(
            '"Time (CET/CEST)","Day-ahead Total Load Forecast [MW] - BZN|AT","Actual Total Load [MW] - BZN|AT"',
            '"01.02.2025 0{h}:00 - 01.02.2025 0{next}:00","200","{}"',
        ),
        hourly(
            "MTU (CET/CEST),Area,Actual Total Load (MW),Day-ahead Total Load Forecast (MW)",
            "13/02/2025 0{h}:00:00 - 13/02/2025 0{next}:00:00,BZN|AT,{},200",
        ),
        hourly(
            "Datum von;Datum bis;Netzlast [MWh] Originalauflösungen;Residuallast [MWh] Originalauflösungen",
            "01.02.2025 0{h}:00;01.02.2025 0{next}:00;{};1.000,25",
            values=("180,00", "195,50", "170,00"),
        ),
        hourly("REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE", "SA1,2025/01/01 0{h}:00:00,{},88.2,TRADE"),
        hourly(
            "utc_timestamp,cet_cest_timestamp,AT_load_actual", "2025-01-01T0{h}:00:00Z,2025-01-01T0{next}:00:00+0100,{}"
        ),
        hourly('Time,"Demand\n(MW)",Temperature', "2025-01-01 0{h}:00,{},4.5"),
        hourly("time,bus,p_kw,q_kvar", "{h}:00,4,100000,5\n{h}:00,5,{},5", values=(80_000, 95_500, 70_000)),
        hourly("time,series,value,unit", "{h}:00,bus 4,100,MW\n{h}:00,bus 5,{},MW", values=(80, 95.5, 70)),
        hourly("Hour,Demand", "{h},{}", first=1),
        hourly("Date,Hours,Demand", "01.01.2025,0{h} - 0{next},{}"),
        hourly("Dato;Time;Demand", "01.01.2025;0{h}.00;{}"),
        hourly("Date;Demand", "01.01.2025 0{h}.00;{}"),
        hourly("time,load", "0 days 0{h}:00:00,{}"),
        hourly("Date/Time,Electricity:Facility [MW](Hourly)", " 01/01  0{h}:00:00,{}", first=1),
        hourly("period,value,value-units", "2025-01-01T0{h},{},megawatthours"),
        hourly("datetime_beginning_utc,load_area,mw", "1/1/2025 {h}:00:00 AM,AECO,{}", first=5),
        hourly(
            "Data Date,Hour Number,UTC Time at End of Hour,Demand (MW)", "01/13/2025,{h},01/13/2025 {h}:00,{}", first=1
        ),
        hourly("time,bus 4 (MW),bus 4 (MVAr)", "{h}:00,{},9"),
        table("Date,Hr_End,System_Load", "5-Nov-23,01,{}", "5-Nov-23,02,{}", "5-Nov-23,02X,{}"),
        table("OperDay,HourEnding,TOTAL", "11/05/2023,01:00,{}", "11/05/2023,02:00,{}", "11/05/2023,02:00,{}"),
        table("Datum;von;Last", "29.10.2023;1:00;{}", "29.10.2023;2A:00;{}", "29.10.2023;2B:00;{}"),
        table("Date,Load\nmm/dd/yyyy,MW", "01/02/2025 23:00,{}", "01/03/2025 00:00,{}", "01/03/2025 01:00,{}"),
        hourly(",4,5", "2025-01-01 0{h}:00,100,{}", values=(80, 95.5, 70)),
    ],
)
def test_a_published_layout_needs_no_keys(demands, text):
    assert demands(text) == HOURLY


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (table(",load", "0,{}", "1,{}", "2,{}"), {"step_s": 3600}),
        (table("load", "{}", "{}", "{}"), {"step_s": 3600}),
        (hourly("n,load", "{h},{}", first=1), {"time": "n", "step_s": 3600}),
        (hourly("hour,COAST,EAST", "{h},{},5"), {"columns": {"total": "coast"}}),
        (hourly("hour,A,B", "{h},{},5", values=(175, 190.5, 165)), {"columns": {"total": "*"}}),
        (hourly("hour,A,B", "{h},{},5", values=(175, 190.5, 165)), {"columns": {"bus 4": ["A", "B"]}}),
        (hourly("hour,A", "{h},{}", values=(360, 391, 340)), {"columns": {"total": {"column": "A", "scale": 0.5}}}),
        (hourly("hour,A", "{h},{}", values=(18e4, 195500, 17e4)), {"columns": {"total (kW)": "A"}}),
        (hourly("hour,load", "{h},{}", values=(36_000, 39_100, 34_000)), {"scale": 0.005}),
        (hourly("hour,load", "{h},{}", values=(36_000, 39_100, 34_000)), {"peak_kw": 195_500}),
        (hourly("hour;load", "{h};{}", values=("180,000", "195,500", "170,000")), {"decimal": ","}),
        (hourly("日時,需要", "2025年3月1日 {h}:00,{}"), {"encoding": "shift_jis", "columns": {"total": "需要"}}),
        (hourly("period,type,value", "2025-01-01T0{h}:00,D,{}\n2025-01-01T0{h}:00,NG,9"), {"where": {"type": "D"}}),
        (
            hourly(
                "Time Stamp,Time Zone,Name,PTID,Load",
                "01/13/2025 0{h}:00:00,EST,WEST,61752,{}\n01/13/2025 0{h}:00:00,EST,NORTH,61755,9",
            ),
            {"columns": {"total": "WEST"}},
        ),
        (
            table("time,load", "2025-01-01 00:00,{}", "2025-01-01 01:00,{}", "2025-01-01 02:00,{}")
            + "\n2025-01-01 07:00,-",
            {"end": "2025-01-01 03:00"},
        ),
        (
            hourly("time,load\n2024-12-31 23:00,1", "2025-01-01 0{h}:00,{}") + "\n2025-01-02 00:00,1",
            {"start": date(2025, 1, 1), "end": date(2025, 1, 1)},
        ),
        (
            hourly("time,load\n01/02/2025 23:00,1", "01/03/2025 0{h}:00,{}"),
            {"dates": "month-first", "start": "2025-01-03"},
        ),
        (hourly("hour,load\n0,1", "{h},{}", first=1), {"start": 3600}),
    ],
)
def test_keys_pick_map_scale_and_cut(demands, text, keys):
    assert demands(text, **keys) == HOURLY


@pytest.mark.parametrize("heading", ["Load (p.u.)", "demand_pu", "Load [per unit]", "pu", "load"])
def test_per_unit_is_of_the_grids_load(demands, heading):
    assert demands(f"hour,{heading}\n0,0.8\n1,1") == [(0, 168), (3600, 210)]


def test_energy_in_each_interval_becomes_power(demands):
    assert demands("time,Consumption (kWh)\n2025-01-01 00:00,45000\n2025-01-01 00:15,50000") == [(0, 180), (900, 200)]


@pytest.mark.parametrize(("count", "step_s"), [(24, 3600), (48, 1800), (96, 900), (288, 300)])
def test_a_period_is_its_share_of_a_day(demands, count, step_s):
    rows = [f"2020,2,{day},{period + 1},{100 + period / 2}" for day in (28, 29) for period in range(count)]
    expected = [(step_s * row, 100 + row % count / 2) for row in range(2 * count)]
    assert demands("\n".join(["Year,Month,Day,Period,Load", *rows])) == expected


@pytest.mark.parametrize("heading", ["h{}", "{}:00"])
def test_a_row_for_each_day(demands, heading):
    header = ",".join(["date", *(heading.format(hour + 1) for hour in range(24))])
    rows = [",".join([f"2025-01-0{day + 1}", *(str(100 + 24 * day + hour) for hour in range(24))]) for day in (0, 1)]
    assert demands("\n".join([header, *rows])) == [(3600 * hour, 100 + hour) for hour in range(48)]


def quarter_hours(zone, first, days):
    start = datetime.combine(first, time(), ZoneInfo(zone)).astimezone(UTC)
    end = datetime.combine(first + timedelta(days), time(), ZoneInfo(zone)).astimezone(UTC)
    return [
        (start + timedelta(minutes=15 * k)).astimezone(ZoneInfo(zone))
        for k in range((end - start) // timedelta(minutes=15))
    ]


def settlement_period(moment):
    return round(moment.timestamp() - datetime.combine(moment.date(), time(), moment.tzinfo).timestamp()) // 900 + 1


@pytest.mark.sample(quick=21)
@pytest.mark.parametrize(
    ("header", "written"),
    [
        ("time", lambda moment: moment.isoformat()),
        ("time", lambda moment: f"{moment:%Y-%m-%d %H:%M}"),
        ("time,zone", lambda moment: f"{moment:%Y-%m-%d %H:%M,%Z}"),
        ("time", lambda moment: f"{moment.replace(tzinfo=None) + timedelta(minutes=15)}"),
        ("date,period", lambda moment: f"{moment:%Y-%m-%d},{settlement_period(moment)}"),
    ],
    ids=["offsets", "local", "zone", "ending", "periods"],
)
@pytest.mark.parametrize(
    ("zone", "first"),
    [
        ("Europe/Berlin", date(2025, 3, 29)),
        ("Europe/London", date(2025, 10, 25)),
        ("America/Chicago", date(2025, 11, 1)),
        ("Australia/Sydney", date(2025, 10, 4)),
    ],
)
@pytest.mark.parametrize("is_told", [False, True])
def test_time_runs_evenly_through_a_clock_change(demands, header, written, zone, first, is_told):
    moments = quarter_hours(zone, first, 3)
    text = "\n".join([f"{header},load", *(f"{written(moment)},{100 + row}" for row, moment in enumerate(moments))])
    assert len(moments) != 3 * 96
    assert demands(text, time_zone=zone if is_told else None) == [(900 * k, 100 + k) for k in range(len(moments))]


def test_the_empty_row_of_a_skipped_hour_is_no_gap(demands, caplog):
    rows = [f"30.03.2025 0{hour}:00 - 30.03.2025 0{hour + 1}:00,{mw}" for hour, mw in enumerate([180, 195.5, "", 170])]
    assert demands("\n".join(["Time (CET/CEST),Load", *rows])) == HOURLY
    assert "Europe/Berlin" in caplog.text


@pytest.mark.parametrize(
    ("heading", "times_s", "warns"),
    [
        ("time", [45730, 45730.25, 45730.5], True),
        ("time (s)", [45730, 45730.25, 45730.5], False),
        ("date", [0, 21600, 43200], False),
    ],
)
def test_a_count_that_may_be_seconds_or_days_follows_its_heading_or_warns(demands, caplog, heading, times_s, warns):
    text = table(f"{heading},Load", "45730,{}", "45730.25,{}", "45730.5,{}")
    assert [at_s for at_s, _ in demands(text)] == times_s
    assert ("head their column 'date'" in caplog.text) == warns


GAPPY = "time,load\n" + "\n".join(
    f"2025-01-01 0{hour}:00,{mw}" for hour, mw in {0: 100, 1: 110, 3: 130, 4: "n/e", 5: 170}.items()
)


@pytest.mark.parametrize(("gaps", "filled"), [("hold", (110, 130)), ("interpolate", (120, 150))])
def test_gaps_are_filled_on_request(demands, caplog, gaps, filled):
    assert [mw for _, mw in demands(GAPPY, gaps=gaps)] == [100, 110, filled[0], 130, filled[1], 170]
    assert "filled 2 of 6" in caplog.text


def test_a_change_of_resolution_is_no_gap(demands):
    minutes = [0, 60, 120, 180, 195, 210, 225, 240]
    text = "\n".join(["time,load", *(f"2025-01-01 {m // 60}:{m % 60:02},100" for m in minutes)])
    assert demands(text) == [(60 * m, 100) for m in minutes]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (
            GAPPY,
            {},
            "line 4, column 1 ('time'): there is a gap between 2025-01-01 01:00 and 2025-01-01 03:00; set gaps",
        ),
        (GAPPY, {"start": "2025-01-01 03:00"}, "line 5, column 2 ('load'): 'n/e' is not a number; set gaps"),
        (GAPPY, {"start": "2026-01-01"}, "leave no rows; it runs from 2025-01-01 00:00 to 2025-01-01 05:00"),
        (GAPPY, {"start": 5}, "start: the file has dates"),
        (GAPPY, {"time_zone": "Mars"}, "there is no zone 'Mars'"),
        (GAPPY, {"columns": {"total": "lod"}}, "columns: there is no column 'lod'; there are 'load'"),
        (GAPPY, {"columns": {"bus 9": "load"}}, "'bus 9' is not"),
        (GAPPY, {"where": {"load": "1"}}, "no row has '1'"),
        ("time (UTC),load\n2025-03-30 00:00,100\n2025-03-30 01:00,100\n2025-03-30 03:00,100", {}, "there is a gap"),
        ("date,load\n01/02/2025,100\n02/02/2025,100", {}, "'01/02/2025' may be 2025-02-01 or 2025-01-02; set dates"),
        ("date,load\n13/02/2025,100\n02/14/2025,100", {}, "line 3, column 1 ('date'): '02/14/2025' is no date if read"),
        ("date,load\n2025-02-28,100\n2025-02-30,100", {}, "'2025-02-30' is not a time"),
        ("time,load\n2025-01-01 00:00,100\n2025-01-01 00:00,90", {}, "2025-01-01 00:00 is on line 2 too"),
        ("year,month,day,load\n2025,2,29,100", {}, "there is no day 29 in month 2 of 2025"),
        (",load\n0,100\n1,110", {}, "no column gives the time"),
        ("period,load\n1,100\n2,110", {}, "how long is a period? Give step_s"),
        ("hour,North load,South load\n0,1,2", {}, "several columns may be the load; say what to take with columns"),
        ("hour,unit 1 p_max_mw\n0,90\n1,40\n2,70", {}, "line 3, column 2 ('unit 1 p_max_mw'): unit 1: p_min_mw 50 is"),
        ("hour,price\n0,30", {}, 'columns = { "unit 2 c1" = "price" }'),
        ("hour,load,bus 7\n0,100,5", {}, "('bus 7'): this heading is neither"),
        ("hour,load,unit 9 c1\n0,100,5", {}, "('unit 9 c1'): this heading is neither"),
        ("hour,load\n0,48000", {}, "'48000' is out of all proportion to the grid's load of 210.00 MW; give its"),
        ("hour,pv (pu)\n0,0.5", {"columns": {"unit 1 p_max_mw": "pv"}}, "of how many MW?"),
        ("hour,unit 1 c1 (EUR/kWh)\n0,0.3", {}, "per MWh, not per kWh"),
    ],
)
def test_what_is_unclear_is_named_with_the_key_that_settles_it(demands, text, keys, message):
    with pytest.raises(InputError, match=f"load.csv.*{re.escape(message)}"):
        demands(text, **keys)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("hours,unit 1 p_max_kw,unit 1 c1,unit 2 sell_price\n0,150000,12,-3\n0.5,160000,13,4", {}),
        ("hours,unit 1 p_max,Unit 1 c1 (EUR/MWh),unit_2_sell_price\n,MW,,\n0,150,12,-3\n0.5,160,13,4", {}),
        (
            "hours,sun (pu),buy,sell\n0,0.75,12,-3\n0.5,0.8,13,4",
            {
                "columns": {
                    "unit 1 p_max_mw": {"column": "sun", "scale": 200},
                    "unit 1 c1": "buy",
                    "unit 2 sell_price": "sell",
                }
            },
        ),
    ],
)
def test_columns_of_units_become_events(timeline, text, keys):
    events, starts_s, end_s, *_ = timeline(text, **keys)
    assert [(event.at, event.do, event.unit, event.settings) for event in events] == [
        (0, "set-unit", "1", {"p_max_mw": 150, "c1": 12}),
        (0, "set-unit", "2", {"sell_price": -3}),
        (1800, "set-unit", "1", {"p_max_mw": 160, "c1": 13}),
        (1800, "set-unit", "2", {"sell_price": 4}),
    ]
    assert (starts_s, end_s) == ((0, 1800), 3600)


def test_a_workbook_keeps_its_dates_times_and_percentages(demands, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    sheet = book.create_sheet("Load")
    for row in (["Winter"], [], ["Date", "Time", "Load"], [None, None, "MW"]):
        sheet.append(row)
    shares = book.create_sheet("Shares")
    shares.append(["time", "load (%)"])
    for hour, (_, mw) in enumerate(HOURLY):
        sheet.append([date(2025, 2, 1), time(hour), mw])
        shares.append([datetime(2025, 2, 1, hour), mw / 210])
        shares.cell(hour + 2, 2).number_format = "0%"
    book.save(tmp_path / "load.xlsx")
    assert demands(None, file="load.xlsx") == demands(None, file="load.xlsx", sheet="Shares") == HOURLY
    with pytest.raises(InputError, match="no sheet 'Lod'; there are Sheet, Load, Shares"):
        demands(None, file="load.xlsx", sheet="Lod")
    with pytest.raises(InputError, match=r"not an \.xlsx workbook"):
        demands("time,load", file="load.xlsx")


def test_a_scenario_file_takes_a_name_or_a_table(write):
    write("DateTime,Demand\n2025-03-01 00:00,180\n2025-03-01 01:00,195\n", "load.csv")
    for profile, expected in (
        ('"load.csv"', [180, 195]),
        ('{ file = "load.csv", start = 2025-03-01T01:00:00 }', [195]),
    ):
        result = gridconsensus.solve(write(f'case = "case6ww"\nprofile = {profile}'))
        assert [phase.demand_mw for phase in result.phases] == pytest.approx(expected)
