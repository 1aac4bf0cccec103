"""Reactive outputs and voltages wherever a result is shown. The sunny feeder's figures are SLSQP's."""

import pandas as pd
import pytest

from gridconsensus import load_scenario, simulate
from gridconsensus.cli.result import print_result
from gridconsensus.observe.dashboard.flows import LineFlows
from gridconsensus.observe.dashboard.frames import Frames
from gridconsensus.observe.dashboard.layout import lay_out
from gridconsensus.observe.dashboard.view import GridView
from gridconsensus.observe.recording.reader import read_recording
from gridconsensus.observe.report.page import page
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.virtual import VirtualGrid

FAR_END_MVAR = pytest.approx(-0.01375, abs=1e-5)


def test_frames_the_recording_the_report_and_the_terminal(tmp_path, capsys):
    result = simulate("sunny-feeder", reactive=True, out=tmp_path)
    assert result.to_frame("units").q_mvar[0, "pv-d"] == FAR_END_MVAR
    assert result.to_frame("buses").v_pu[0, "d"] == pytest.approx(1.05, abs=1e-5)
    assert pd.read_csv(tmp_path / "phase_units.csv", index_col="unit").q_mvar["pv-d"] == FAR_END_MVAR
    print_result(result, "", reactive=True)
    for text in (page(read_recording(tmp_path), [], {}), capsys.readouterr().out):
        assert "kvar" in text and "-13.75" in text and "1.050" in text


def test_the_dashboards_power_flow_has_the_reactive_setpoints():
    view, scenario = GridView(lambda: 0.0), load_scenario("sunny-feeder").with_changes(reactive=True)
    phase = VirtualGrid(scenario, watchers=[view]).settle().phase
    view.take_flows(LineFlows(view.conditions.running_grid()).at(view.state))
    frames = Frames(view, Access.from_environment(), lambda: True, False)
    frames.place(scenario.grid, lay_out(scenario.grid))
    live = next(frames.stream())["live"]
    assert live["units"]["pv-d"]["reactive"] == FAR_END_MVAR and live["buses"]["d"]["voltage"] == 1.05
    assert view.flows.mva == pytest.approx({line.id: line.mva for line in phase.lines})
