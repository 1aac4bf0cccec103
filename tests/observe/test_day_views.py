"""A profile as people see it: in a recording, a report, a result's figures and the dashboard."""

import re

import numpy as np
import pytest

import gridconsensus
from gridconsensus.observe.dashboard.frames import Frames
from gridconsensus.observe.dashboard.view import GridView
from gridconsensus.observe.recording.reader import Curve, PhaseRow, read_recording
from gridconsensus.observe.report.day import means, merged
from gridconsensus.observe.report.page import page
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.virtual import VirtualGrid

# A lossless battery fills from 30 kW of spare sun for two hours, and then carries the load for two.
SCENARIO = """
losses = "none"
profile = "day.csv"
buses = [{ id = "a", load_kw = 10 }, { id = "b" }]
lines = [{ between = ["a", "b"] }]
units = [
  { id = "grid", bus = "a", p_max_kw = 50, c2 = 1000, c1 = 200 },
  { id = "pv", bus = "b", p_max_kw = 40 },
  { id = "battery", bus = "b", p_min_kw = -5, p_max_kw = 5, storage = { capacity_kwh = 20, energy_kwh = 0 } },
]
events = [{ do = "cut-link", between = ["a", "b"], at = 5000 }, { do = "heal-link", between = ["a", "b"], at = 5001 }]
"""
PROFILE = "time_s,unit pv p_max_mw\n0,0.04\n3600,0.04\n7200,0\n10800,0\n"
STORED_KWH = [0, 5, 10, 5, 0]
HOURS_S = 3600.0 * np.arange(5)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("day")
    (folder / "day.csv").write_text(PROFILE)
    (folder / "day.toml").write_text(SCENARIO)
    return folder / "day.toml"


@pytest.fixture(scope="module")
def simulated(source):
    return gridconsensus.simulate(source, out=source.parent / "out")


def test_a_recording_holds_the_day_on_the_scenarios_clock(source, simulated):
    recording = read_recording(source.parent / "out")
    assert recording.span_s == pytest.approx((0, 14400))
    assert 1e3 * np.interp(HOURS_S, *recording.energies["battery"]) == pytest.approx(STORED_KWH, abs=0.05)
    assert 1e3 * means(recording.totals["curtailed_mw"], HOURS_S) == pytest.approx([25, 25, 0, 0], abs=0.05)
    assert means(recording.prices["a"], HOURS_S) == pytest.approx([0, 0, 210, 210], abs=1)
    assert [mark.label for mark in recording.marks] == ["cut link a-b", "heal link a-b"]


def test_the_report_opens_with_the_totals(source, simulated):
    html = page(read_recording(source.parent / "out"), [], {})
    hours, cost, best, _, demand, losses, curtailed, _ = map(float, re.findall(r'number">([-\d.]+)</td>', html)[:8])
    assert (hours, demand, losses, best) == (4, 40, 0, 2.05)
    assert (cost, curtailed) == pytest.approx((2.05, 50), rel=0.005)
    assert "<td>02:00</td>" in html


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize("central", [False, True])
def test_a_results_figures_stack_what_is_given_above_zero_and_what_is_taken_below(source, simulated, central):
    result = gridconsensus.solve(source) if central else simulated
    axes = result.plot("dispatch").axes[0]
    assert (axes.get_xlim(), axes.get_xlabel(), axes.get_ylabel()) == ((0, 4), "Time (h)", "Dispatch (kW)")
    noon_and_night = [area.get_data().values[[100, 1000]] for area in axes.patches]
    # For the grid, the sun and the battery: the edge above zero, and that below.
    np.testing.assert_allclose(noon_and_night, [(0, 5), (0, 0), (15, 5), (0, 0), (15, 10), (-5, 0)], atol=0.05)
    assert result.plot("curtailment").axes[0].patches[0].get_data().values[100] == pytest.approx(25, abs=0.05)
    energy = result.to_frame("energy").battery
    assert 1e3 * np.interp(HOURS_S, energy.index, energy) == pytest.approx(STORED_KWH, abs=0.05)


def test_a_result_keeps_only_a_few_rows_of_each_phase(simulated):
    curves = 2 + 3 + 2 + 2 + 2  # the plant and the battery twice, units, buses, and an event and the phase itself
    assert sum(map(len, simulated._history.rows.values())) <= curves * len(simulated.phases)


def test_means_weigh_by_time_and_keep_gaps():
    curve = Curve(np.array([1.0, 1.75, 2.25, 3.75]), np.array([4, 8, np.nan, 2]))
    np.testing.assert_array_equal(means(curve, np.arange(6.0)), [np.nan, 5, np.nan, np.nan, 2])


def test_96_phases_make_24_rows_that_hide_no_trouble():
    effort = {"rounds": 3, "seconds": 1, "messages": 10}
    phases = [PhaseRow("", "converged", "", {"start_s": 900 * n, "cost": n, **effort}) for n in range(96)]
    phases[54] = phases[54]._replace(status="infeasible")
    rows = merged(phases, 86400)
    assert len(rows) == 24
    assert [(row.label, row.figures["cost"], row.figures["rounds"]) for row in rows if row.status != "converged"] == [
        ("13:00", pytest.approx(53.5), 12)
    ]


def test_the_dashboard_follows_the_scenarios_hours(source):
    world = None
    view = GridView(lambda: world.now if world else 0.0)
    world = VirtualGrid(gridconsensus.load_scenario(source).with_changes(speed=300), watchers=[view])
    world.play()
    frame = next(Frames(view, Access.from_environment(), lambda: True, False).stream())
    hours, stored = np.array(
        [(sample["hour"], *sample["energies"]) for sample in frame["samples"] if "hour" in sample]
    ).T
    assert (frame["day"], frame["hour"]) == ({"hours": 4, "end": 4, "speed": 300}, pytest.approx(4, abs=0.1))
    assert 1e3 * np.interp(range(5), hours, stored) == pytest.approx(STORED_KWH, abs=0.5)
    assert [m["seconds"] for m in frame["marks"] if "link" in m["label"]] == pytest.approx([5000, 5001], abs=10)
    assert not any("unit" in mark["label"] for mark in frame["marks"])
