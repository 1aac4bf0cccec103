"""The HTML report and the figures."""

import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import gridconsensus
from gridconsensus import InputError
from gridconsensus.grid.outcome import BusResult, LineResult
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.observe.recording.reader import read_recording
from gridconsensus.observe.report import tables
from gridconsensus.observe.report.page import page
from gridconsensus.observe.report.panels import Plotter
from gridconsensus.observe.report.style import styled
from gridconsensus.observe.report.writer import write_report
from support import cli

AWKWARD = r"""
title = "<script>alert(1)</script> costs $5 or $x"
case = "case6ww"
buses = [{ id = 1, name = '$\oops{$ <b>' }, { id = 3, name = "_north" }]
events = [{ do = "scale-load", factor = 1.1 }, { do = "stop-agent", bus = 2 }]
"""


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "awkward.toml").write_text(AWKWARD)
    return folder, gridconsensus.simulate(folder / "awkward.toml", out=folder)


def texts_in(svg):
    """Matplotlib draws text as paths, and keeps what it says in comments."""
    ElementTree.parse(svg)
    return set(re.findall(r"<!-- (.*?) -->", svg.read_text(encoding="utf-8")))


@pytest.mark.long
def test_the_report_is_one_page_with_figures_beside_it(played):
    folder, result = played
    done = cli("report", folder, "--format", "svg")
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, str(folder / "report.html")), done.stderr
    html = (folder / "report.html").read_text(encoding="utf-8")
    assert [link[:26] for link in re.findall(r'(?:src|href)="(.*?)"', html)] == ["data:image/png;base64,iVBO"] * 6
    assert all(f"{phase.cost:,.2f}" in html and phase.label in html for phase in result.phases)
    assert "&lt;script&gt;alert(1)&lt;/script&gt; costs $5 or $x" in html
    assert "<script" not in html and "<b>" not in html
    names = {path.stem for path in (folder / "figures").glob("*.svg")}
    assert names == {"lambda", "mismatch", "outputs", "balance", "bus-count", "cost", "overview"}
    assert {"Time (s)", "Price λ (per MWh)", r"$\oops{$ &lt;b&gt;", "_north"} <= texts_in(folder / "figures/lambda.svg")


def test_each_panel_ends_on_the_result(played):
    folder, result = played
    recording = read_recording(folder)
    plotter = Plotter(recording, *recording.span_s)
    with styled():
        lines = {panel.name: plotter.single(panel).axes[0].get_lines() for panel in plotter.panels}
    ends = {name: {line.get_label(): line.get_ydata()[-1] for line in drawn} for name, drawn in lines.items()}
    assert ends["lambda"]["_north"] == pytest.approx(result.price, rel=1e-4)
    assert np.isnan(ends["lambda"]["bus 2"])
    assert [ends["outputs"][f"unit {unit.id}"] for unit in result.units] == pytest.approx(
        [u.p_mw for u in result.units]
    )
    assert ends["balance"]["generation"] == pytest.approx(result.demand_mw + result.losses_mw - result.mismatch_mw)
    assert ends["bus-count"]["bus 4"] == 5
    assert ends["cost"]["central optimum"] == pytest.approx(result.optimum_cost)


def test_a_stretch_of_time_holds_only_its_own_values_and_events(played):
    folder, result = played
    step_s = result.phases[1].start_s
    plotter = Plotter(read_recording(folder), step_s - 0.1, step_s + 0.1)
    with styled():
        generation, demand, *_ = plotter.single(plotter.panels[3]).axes[0].get_lines()
    assert [mark.label for mark in plotter.marks] == ["load ×1.1"]
    assert demand.get_ydata()[[0, -1]] == pytest.approx([210, 231])
    assert min(generation.get_ydata()) > 210


def test_nodal_prices_and_only_the_limits_that_bind_are_listed():
    buses = [BusResult(id="a", price=20), BusResult(id="b", price=35, v_pu=0.95, v_price=7)]
    lines = [
        LineResult(id=name, between=("a", "b"), mva=0.04, rating_mva=0.04, price=price)
        for name, price in (("x", 15), ("y", 0))
    ]
    phase = gridconsensus.solve("case9").phases[0].model_copy(update={"buses": buses, "lines": lines})
    shown = tables.price_ranges([phase]) + tables.binding_limits([phase], PowerScale.suited_to(0.05))
    assert re.findall(r"<td.*?>(.*?)</td>", shown) == [
        *("start", "a", "b", "20.000", "35.000"),
        *("start", "0.00 s", "x", "a – b", "40.00", "40.00", "15.000"),
        *("start", "0.00 s", "b", "0.9500", "7.000"),
    ]


def test_a_congested_runs_prices_reach_its_recording_figure_and_page(tmp_path):
    peak = gridconsensus.simulate("congestion", out=tmp_path).phases[1]
    recording, best = read_recording(tmp_path), peak.optimum
    plotter = Plotter(recording, peak.start_s, peak.start_s + peak.seconds + 0.1)
    with styled():
        lines = plotter.single(next(panel for panel in plotter.panels if panel.name == "nodal-price")).axes[0].lines
    assert [line.get_ydata()[-1] for line in lines[:6]] == pytest.approx([bus.price for bus in best.buses], rel=0.01)
    assert pd.read_csv(tmp_path / "phase_lines.csv").query("phase == 1").price.tolist() == pytest.approx(
        [line.price for line in best.lines], rel=0.01
    )
    shown = re.search(r"town – hydro.*?90\.00.*?90\.00.*?([\d.]+)</td>", page(recording, [], {}))
    assert float(shown[1]) == pytest.approx(best.lines[0].price, rel=0.01)


def test_bad_requests_are_refused(played, tmp_path):
    with pytest.raises(InputError, match=r"not a recording: it holds no recording\.json"):
        write_report(tmp_path, tmp_path, ["png"])
    with pytest.raises(InputError, match="png, svg or pdf, not 'gif'"):
        write_report(played[0], tmp_path, ["gif"])
    with pytest.raises(InputError, match="leave nothing of it; it runs from 0 s to"):
        write_report(played[0], tmp_path, ["png"], start_s=500)
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_compare_plots_every_method(tmp_path):
    methods = ["--algorithm", "offer-consensus", "--algorithm", "lambda-consensus"]
    done = cli("compare", "case6ww", *methods, "--plot", tmp_path / "errors.svg")
    assert done.returncode == 0, done.stderr
    assert {"Rounds", "Messages", "offer-consensus", "lambda-consensus"} <= texts_in(tmp_path / "errors.svg")


@pytest.mark.long
def test_compare_refuses_a_format_before_it_simulates(tmp_path):
    done = cli("compare", "case6ww", "--plot", tmp_path / "errors.doc")
    assert done.returncode == 2
    assert "png, svg or pdf" in done.stderr and "simulating" not in done.stderr


def test_long_names_stand_whole_in_a_legend_that_fits_its_figure():
    names = [f"rooftop-solar-warehouse-{side}" for side in ("east", "west", "north", "south")]
    units = [{"id": name, "bus": 1, "p_max_mw": 5, "c2": 1} for name in names]
    figure = gridconsensus.solve({"buses": [{"id": 1, "load_mw": 4}], "units": units}).plot("outputs")
    figure.draw_without_rendering()
    legend = figure.axes[0].get_legend()
    assert [text.get_text().replace("\n", "") for text in legend.get_texts()] == [f"unit {name}" for name in names]
    assert all(figure.bbox.padded(1).contains(*corner) for corner in legend.get_window_extent().corners())
