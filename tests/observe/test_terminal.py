"""What the terminal and the report say of a day, and of a run that was cut short."""

import html
import re
import signal

import pytest

import gridconsensus
from gridconsensus.cli.day_table import totals_lines
from gridconsensus.cli.result import print_result
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.observe.recording.reader import read_recording
from gridconsensus.observe.report.page import page
from gridconsensus.observe.results import Totals
from support import cli, wait_until

DAY = f"""
losses = "none"
profile = "day.csv"
limits = ["lines"]
buses = [{{ id = "a" }}, {{ id = "b", load_mw = 10 }}]
lines = [{{ between = ["a", "b"], rating_mva = 12 }}]
units = [
  {{ id = "far", bus = "a", p_max_mw = 50, c1 = 10 }},
  {", ".join(f'{{ id = "g{n}", bus = "b", p_max_mw = 1, c1 = {20 + n} }}' for n in range(6))}
]
events = [{{ do = "scale-load", factor = 0.5, at = 139620 }}]
"""
LOADS_MW = [10, 14, 16, 10, 10, 20]


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """Its result and its report. The line binds from 04:00 to 12:00 and is overloaded from 20:00."""
    folder = tmp_path_factory.mktemp("day")
    (folder / "day.csv").write_text("time_s,total\n" + "".join(f"{14400 * n},{mw}\n" for n, mw in enumerate(LOADS_MW)))
    (folder / "day.toml").write_text(DAY)
    result = gridconsensus.simulate(folder / "day.toml", out=folder)
    return result, html.unescape(page(read_recording(folder), [], {}))


def test_a_day_keeps_its_units_columns_and_what_follows_its_end_stays_apart(day, capsys):
    print_result(day[0], "")
    within, after = capsys.readouterr().out.split("After the profile's end")
    assert re.search(r"Demand +far +g0 +g1 +g2 +g3 +g4 +g5", within)
    assert re.findall(r"^\d\d:\d\d", within, re.M) == ["00:00", "04:00", "08:00", "12:00", "16:00", "20:00"]
    body = day[1].split("<h2>", 1)[1]  # the heading has the time of day at which the test ran
    assert "load ×0.5" in after and "14:47" not in body.split("After the profile's end")[0]


def test_binding_limits_have_times_and_the_report_shows_the_terminals_warnings(day, capsys):
    print_result(day[0], "")
    shown = capsys.readouterr().out
    assert re.findall(r"line a-b +(\S+) +(\S+) +\d", shown) == [("04:00", "12:00"), ("20:00", "24:00")]
    assert "<td>04:00</td><td>12:00</td>" in day[1]
    (warning,) = re.findall(r"^20:00: (.*)", shown, re.M)
    assert warning.startswith("limits are not met") and f"<td>20:00</td><td>{warning}</td>" in day[1]


def test_a_day_that_cost_less_than_the_optimum_is_below_it():
    line, _ = totals_lines(Totals(hours=24, cost=94.2, optimum_cost=100), PowerScale(), central=False)
    assert "5.800% below the 100" in line


@pytest.mark.long
def test_control_characters_in_a_file_do_not_reach_the_terminal(write):
    titled = cli("solve", write('title = "clear \\u001b[2J \\u009b2J"\ncase = "case9"'))
    refused = cli("solve", write('case = "case9"\n"\\u001b[2J" = 1'))
    assert "clear" in titled.stdout and "unknown key" in refused.stderr
    assert not re.search("[\x1b\x9b]", titled.stdout + refused.stderr)


@pytest.mark.long
def test_after_ctrl_c_the_report_says_so_and_keeps_its_optima_and_last_phase(processes, write, tmp_path):
    source = write("""
        case = "case9"
        units = [{ id = 1, ramp_mw_per_s = 40 }, { id = 2, ramp_mw_per_s = 40 }, { id = 3, ramp_mw_per_s = 40 }]
        events = [{ do = "scale-load", factor = 2 }, { do = "trip-unit", unit = 3, at = 900 }]
    """)
    run = processes.gridconsensus("run", source, "--workers", 1, "--out", tmp_path / "out")
    events = tmp_path / "out/events.csv"
    wait_until(lambda: events.exists() and "load" in events.read_text("utf-8"), describe=run.log.read_text)
    run.send_signal(signal.SIGINT)
    assert run.wait(60) == 130
    recording = read_recording(tmp_path / "out")
    shown = page(recording, [], {})
    assert "This run was cut short. These events were not played: trip unit 3." in shown
    assert [phase.label for phase in recording.phases] == ["start", "load ×2"]
    assert all(f"{phase.optimum_cost:,.2f}" in shown for phase in recording.summary.phases)


@pytest.mark.long
def test_a_verdict_that_was_shown_is_taken_back_when_a_battery_runs_empty(write):
    source = write("""
        losses = "none"
        buses = [{ id = 1 }, { id = 2, load_mw = 8 }]
        lines = [{ between = [1, 2] }]
        units = [{ bus = 1, p_max_mw = 5, c1 = 10 },
            { bus = 2, p_min_mw = -10, p_max_mw = 10, storage = { capacity_mwh = 0.2, energy_mwh = 0.2 } }]
        events = [{ do = "scale-load", factor = 0.5, at = 600 }]
    """)
    assert re.search(r"start: converged.*\nstart: since \d+ s, the grid is .* short", cli("simulate", source).stderr)
