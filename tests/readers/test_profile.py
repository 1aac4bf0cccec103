"""Load profiles as people and spreadsheets write them."""

import re
from pathlib import Path

import pytest

from gridconsensus.errors import InputError
from gridconsensus.readers.profile import LIMIT_CELLS, LIMIT_LINES, ProfileRow, read_profile


def profile(folder: Path, text: str, encoding: str = "utf-8") -> list[ProfileRow]:
    path = folder / "day.csv"
    path.write_bytes(text.encode(encoding))
    return read_profile(path, ["2", "3", "north", "bus7"])


@pytest.mark.parametrize(
    "text",
    [
        "time,factor\n0,0.95\n5400,1.025\n",
        "at_s;factor\r\n0;0,95\r\n5400;1,025",
        "Time [h]\tLoad factor\n0\t0,95\n1,5\t1,025\n",
        'minutes,factor\n"0","0,95"\n"90","1,025"\n',
        "sep=;\nWinter, weekday;;\n;;\ntime;factor;\n\n0:00;95%;\n;;\n1:30;102,5 %;\n",
        "time, load (%)\n00:00:00, 95\n01:30:00, 102.5\n",
        "time,factor\n12:00 AM,.95\n1:30:00 AM,1025e-3\n",
        ',factor,note,time\n0,0.95,"low,\nat night",0\n# peak\n1,1.025,,5400\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_forms_of_one_factor_profile(tmp_path: Path, text: str, encoding: str) -> None:
    assert profile(tmp_path, text, encoding) == [ProfileRow(0, 0.95, {}), ProfileRow(5400, 1.025, {})]


@pytest.mark.parametrize(
    "text",
    [
        "time,2,north\n10,1234,-0.5\n",
        'time,Bus 2 (MW),bus_north_mw\n10,"1,234",-0.5\n',
        "time;2,00;north\n10;1234,00;-0,50\n",
        "time;bus2;north\n10;1.234;-0,5\n",
        "time;2;north [kW]\n10;1\u00a0234;\u2212500\n",
    ],
)
def test_forms_of_one_bus_profile(tmp_path: Path, text: str) -> None:
    assert profile(tmp_path, text) == [ProfileRow(10, None, {"2": 1234, "north": -0.5})]


def test_ids_notes_and_seconds_are_not_taken_for_anything_cleverer(tmp_path: Path) -> None:
    (tmp_path / "day.csv").write_text("timestamp,bus,day,note\n30000.123456,1,2,2025-01-01\n")
    assert read_profile(tmp_path / "day.csv", ["bus", "day"]) == [ProfileRow(30000.123456, None, {"bus": 1, "day": 2})]


def test_a_point_is_a_decimal_mark_in_a_plain_csv(tmp_path: Path) -> None:
    assert profile(tmp_path, "time,bus7 (MW)\n0,1.234\n")[0].load_mw == {"bus7": 1.234}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        ("0,1\n5,2\n", "no header"),
        ("time,factor\n", "no rows below the header"),
        ("time,note\n0,a\n", "no factor column"),
        ("time,9\n0,1\n", "line 1, column 2 ('9'): this heading is neither"),
        ("time,2,bus 2\n0,1,1\n", "column 3 ('bus 2'): it repeats column 2"),
        ("time,2,factor\n0,1,1\n", "not both"),
        ("Title\n\ntime;2\n0;1,234\n", "line 4, column 2 ('2'): '1,234' may be 1.234 or 1234"),
        ("time;2;3\n0;1.234;0.5\n1;1;0,5\n", "may be 1.234 or 1234"),
        ("time,factor\n0,0,95\n", "line 2, column 3: '95' has no heading"),
        ("time,2,3\n0,,1\n", "line 2, column 2 ('2'): the cell is empty"),
        ("time,2,3\n0,1\n", "column 3 ('3'): the cell is empty"),
        ("time,2\n0,nan\n", "'nan' is not a number"),
        ("time,2\n0,1e999\n", "is beyond"),
        ("time,2\n0,50%\n", "a bus takes MW"),
        ("time,factor\n0,95\n", "mark percentages with %"),
        ("time,factor\n0,-1\n", "a factor lies between"),
        ("time,factor\n5,1\n5,1\n", "line 3, column 1 ('time'): times must rise"),
        ("time,factor\n-5,1\n", "is not between 0"),
        ("time,factor\nnoon,1\n", "is not a time"),
        ("time,factor\n0:75,1\n", "is not a time"),
        ("time,factor\n13:00 PM,1\n", "is not a time of day"),
        ("time,factor\n1,1\n2:00,1\n", "has no unit"),
        ("minutes,factor\n1:30,1\n", "may be h:mm or m:ss"),
        ('time,factor,note\n0,1,"low\n5,2,high\n', "line 2: a quote is not closed"),
    ],
)
def test_bad_profiles_name_place_and_cause(tmp_path: Path, text: str, message: str) -> None:
    with pytest.raises(InputError, match=f"day.csv.*{re.escape(message)}"):
        profile(tmp_path, text)


@pytest.mark.parametrize(("filler", "count"), [("\n", LIMIT_LINES), (",", LIMIT_CELLS)])
def test_size_limits(tmp_path: Path, filler: str, count: int) -> None:
    with pytest.raises(InputError, match=f"over the limit of {count:,}"):
        profile(tmp_path, "time,factor\n0,1" + filler * count)
