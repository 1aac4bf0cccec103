"""The functions and results as a program or a notebook meets them."""

import pickle
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from pypower.api import case9

import gridconsensus
from gridconsensus import InputError
from support import ROOT

SCENARIO = {
    "title": "<b>Steps</b>",
    "case": "case6ww",
    "events": [{"do": "scale-load", "factor": 1.1}, {"do": "stop-agent", "bus": 2}],
}
WORKSHOP = {
    "buses": [{"id": "gate"}, {"id": "shop", "load_kw": 22}],
    "lines": [{"between": ["gate", "shop"]}],
    "units": [{"id": "grid", "bus": "gate", "p_max_kw": 60, "c1": 120}],
}


@pytest.fixture(scope="module")
def result():
    return gridconsensus.simulate(SCENARIO)


def test_dir_lists_the_api():
    names = [name for name in dir(gridconsensus) if not name.startswith("_")]
    assert names == sorted(gridconsensus.__all__) and {"compare", "solve"} <= set(names)
    assert all(getattr(gridconsensus, name).__name__ == name for name in names)


def test_a_dict_is_read_as_the_file_would_be(write):
    path = write('case = "case9"\nunits = [{ id = 2, p_max_mw = 100 }, { id = 3, c1 = 4.0 }]')
    table = pd.DataFrame({"p_max_mw": [100, None], "c1": [None, 4.0]}, index=pd.Index([2, 3], name="id"))
    listed = [{"id": np.int64(2), "p_max_mw": np.int32(100)}, {"id": 3, "c1": np.float32(4)}]
    expected = gridconsensus.load_scenario(path)
    for source in ({"case": "case9", "units": table}, {"case": case9(), "units": listed}, expected.model_dump()):
        assert gridconsensus.load_scenario(source).grid == expected.grid


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"cas": "case9"}, "scenario: cas: unknown key"),
        ({"case": 9}, "case: give a name or a path, not 9"),
        ({"bus": []}, "does not define gen"),
        ([1, 2], "a source is a name, a path, a dict or a pandapower network, not a list"),
        (Path("grid.raw"), "PSS/E files are not read"),
    ],
)
def test_a_bad_source_is_an_input_error(source, message):
    with pytest.raises(InputError, match=message):
        gridconsensus.solve(source)


def test_tables_by_phase(result):
    phases, units = result.to_frame(), result.to_frame("units")
    assert list(phases.cost) == [phase.cost for phase in result.phases]
    assert list(units.loc[2].p_mw) == [unit.p_mw for unit in result.units]
    assert list(units.p_mw) == pytest.approx(list(units.optimum_mw), abs=0.1)
    best = gridconsensus.solve(SCENARIO)
    assert list(best.to_frame("buses").loc[2].price) == [bus.price for bus in best.buses]
    assert tuple(best.to_frame("lines").loc[(2, "1"), ["from_bus", "to_bus", "mva"]]) == ("1", "2", best.lines[0].mva)
    with pytest.raises(InputError, match="there are phases, units"):
        result.to_frame("unit")


def test_tables_against_time_are_those_of_a_recording(result, tmp_path):
    gridconsensus.simulate(SCENARIO, out=tmp_path)
    plant = pd.read_csv(tmp_path / "plant.csv").drop_duplicates("time_s", keep="last")
    series, outputs, prices = map(result.to_frame, ("series", "outputs", "prices"))
    np.testing.assert_allclose(series.reset_index()[["time_s", "cost"]], plant[["time_s", "cost"]])
    np.testing.assert_allclose(outputs.sum(axis=1), series.generation_mw[outputs.index], atol=1e-6)
    assert np.isnan(prices["2"].iloc[-1]) and prices["1"].iloc[-1] == pytest.approx(result.price, rel=1e-3)


def test_a_result_compares_and_pickles_by_its_figures(result):
    assert pickle.loads(pickle.dumps(result)).to_frame("series").equals(result.to_frame("series"))
    stored = gridconsensus.Result.model_validate_json(result.model_dump_json())
    assert stored.model_dump() == result.model_dump() and len(stored.to_frame()) == 3
    with pytest.raises(InputError, match="holds no time series"):
        stored.plot()


def test_figures_and_tables_suit_the_size_of_the_grid(result):
    small = gridconsensus.solve(WORKSHOP)
    for shown, unit, last in ((result, "MW", 231), (small, "kW", 22)):
        axes = shown.plot("balance").axes[0]
        assert axes.get_ylabel() == f"Power ({unit})" and axes.get_lines()[1].get_ydata()[-1] == pytest.approx(last)
        assert f"<small>{unit}</small>" in shown._repr_html_() and f">{last}.00<" in shown._repr_html_()
    assert small.plot()._repr_png_()[0].startswith(b"\x89PNG")
    assert "&lt;b&gt;Steps" in result._repr_html_()
    with pytest.raises(InputError, match="no figure 'bus-count'"):
        small.plot("bus-count")


@pytest.mark.long
def test_compare():
    comparison = gridconsensus.compare(case9(), algorithms=["offer-consensus", "lambda-consensus"])
    alone = gridconsensus.simulate("case9", algorithm="lambda-consensus")
    assert comparison.to_frame().rounds["lambda-consensus"] == alone.rounds
    assert len(comparison.plot().axes[0].get_lines()) == 2
    assert "<td>offer-consensus</td>" in comparison._repr_html_()


def test_without_pandas_a_table_says_what_to_install(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    monkeypatch.delitem(sys.modules, "gridconsensus.observe.notebook.frames", raising=False)
    with pytest.raises(InputError, match="pip install pandas"):
        result.to_frame()


@pytest.mark.long
def test_the_example_notebook_runs_and_shows_tables_and_figures(tmp_path):
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    kinds = [set(output.get("data", ())) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in kind for kind in kinds) >= 3 and sum("text/html" in kind for kind in kinds) >= 3
