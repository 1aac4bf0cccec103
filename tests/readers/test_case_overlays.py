"""Cases that lack something or hold something idle, and what a scenario lays over them."""

import copy
import re

import numpy as np
import pytest
from pypower.api import ppoption, runopf

import gridconsensus
from gridconsensus import InputError

FEEDER = {
    "version": "2",
    "baseMVA": 100.0,
    "bus": np.array(
        [
            [n, kind, pd, pd / 8, 0, 0, 1, 1, 0, 110, 1, *band]
            for n, kind, pd, band in ((1, 3, 0, (1, 1)), (2, 2, 0, (1, 1)), (3, 1, 80, (1.1, 0.9)))
        ],
        dtype=float,
    ),
    "gen": np.array(
        [[bus, 0, 0, 100, -100, 1, 100, 1, most, *[0] * 12] for bus, most in ((1, 200), (2, 60))], dtype=float
    ),
    "branch": np.array([[bus, 3, 0.016, 0.034, 0, 999, 0, 0, 0, 0, 1, -360, 360] for bus in (1, 2)]),
    "gencost": np.array([[2, 0, 0, 3, 0, 30, 0, 0], [2, 0, 0, 3, 0.2, 10, 0, 0]]),
}
WITHOUT_COSTS = {key: value for key, value in FEEDER.items() if key != "gencost"}


@pytest.fixture(scope="module")
def best_cost():
    return pytest.approx(runopf(copy.deepcopy(FEEDER), ppoption(VERBOSE=0, OUT_ALL=0))["f"], abs=1e-3)


def with_rows(**rows):
    return FEEDER | {
        name: np.vstack([FEEDER[name], np.pad(row, (0, FEEDER[name].shape[1] - len(row)))])
        for name, row in rows.items()
    }


@pytest.mark.parametrize(
    "case",
    [
        with_rows(gen=[2, 0, 0, 0, 0, 0, 100, 0, 10, 0], gencost=[2, 0, 0, 3]),
        with_rows(gen=[9, np.nan, 0, 0, 0, np.nan, 100, 0, 0, 5], gencost=[2, 0, 0, 3]),
        with_rows(gen=[2, 0, 0, 0, 0, 1, 100, 0, 10, 0], gencost=[2, 0, 0, 3, -1]),
        with_rows(gen=[2, 0, 0, 50, -50, 1, 100, 1, 0, 0], gencost=[1, 0, 0, 2]),
        with_rows(gen=[2, 0, 0, 50, -50, 1, 100, 1, 0, 0], gencost=[0]),
        with_rows(branch=[1, 2]),
        with_rows(branch=[1, 1, np.nan]),
    ],
    ids=["no voltage", "no bus", "concave", "condenser", "no cost model", "no impedance", "loop"],
)
def test_a_row_that_cannot_matter_changes_nothing(case, best_cost):
    assert gridconsensus.solve(case).cost == best_cost


def test_a_closed_branch_without_impedance_joins_its_buses(best_cost):
    case = with_rows(bus=[4, 1, 80, 10, 0, 0, 1, 1, 0], branch=[3, 4, 0, 0, 0, 0, 0, 0, 0, 0, 1])
    case["bus"][2, 2:4] = 0
    assert gridconsensus.solve(case).cost == best_cost


def test_a_transformers_vector_group_changes_no_flow(best_cost):
    case = copy.deepcopy(FEEDER)
    case["branch"][0, 9] = 150
    written = gridconsensus.load_scenario({"case": FEEDER, "lines": [{"id": 1, "shift_deg": 150}]})
    assert written.grid == gridconsensus.load_scenario(case).grid
    assert gridconsensus.solve(case).cost == best_cost


def test_a_fixed_unit_keeps_the_cost_at_its_output():
    case = with_rows(gen=[2, 5, 0, 0, 0, 1, 100, 1, 5, 5], gencost=[1, 0, 0, 1, 5, 70])
    assert gridconsensus.load_scenario(case).grid.units[2].cost(5) == 70


def test_only_fields_that_could_matter_give_a_warning(caplog):
    idle = {"svc": np.empty(0), "branch_r_asym": np.zeros(2), "gentype": ["ST", "GT"], "source": "a survey"}
    gridconsensus.load_scenario(FEEDER | idle)
    assert not caplog.messages
    gridconsensus.load_scenario(FEEDER | idle | {"tcsc": np.ones((1, 4))})
    assert caplog.messages == ["the case dict: left out unknown fields, which may describe part of the grid: tcsc"]


def test_branch_g_is_a_loss_at_both_ends():
    plain, lossy = (gridconsensus.solve(FEEDER | {"branch_g": [g_pu, 0]}) for g_pu in (0, 0.001))
    assert lossy.losses_mw - plain.losses_mw == pytest.approx(0.1 * (1 + lossy.buses[2].v_pu ** 2) / 2, rel=0.02)


def test_costs_come_from_the_scenario(best_cost):
    units = [{"id": 1, "c1": 30}, {"id": 2, "c2": 0.2, "c1": 10}]
    assert gridconsensus.solve({"case": WITHOUT_COSTS, "units": units}).cost == best_cost
    with pytest.raises(InputError, match=r"no costs .* for units 2; give them in a scenario"):
        gridconsensus.solve({"case": WITHOUT_COSTS, "units": [units[0], {"id": 2, "p_max_mw": 50}]})


@pytest.mark.parametrize(
    "text",
    [
        "id,c2,c1\n2,0.2,10\n1,,30\n",
        "c2,c1,c0\n0,30,0\n0.2,10,0\n",
        "Costs\n\nUnit;Fuel;Pmax;c2;Marginal cost\n;;kW;;EUR/MWh\n"
        "1,00;gas;200000;0;30\n2,00;oil;60000;0,2;10\nTotal;;260000\n",
    ],
)
def test_costs_come_from_a_table(write, text, best_cost):
    assert gridconsensus.solve({"case": WITHOUT_COSTS, "unit_table": write(text, "units.csv")}).cost == best_cost


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "no header"),
        ("id,c1\n1,30\n1,20\n", "line 3, column 1 ('id'): unit 1 is on line 2 too"),
        ("id,c1\n1,cheap\n2,3\n", "line 2, column 2 ('c1'): 'cheap' is not a number"),
        ("id,c1\n1,30,5\n", "'5' has no heading"),
        ("id,c1\n7,30\n", "line 2: unit 7.bus: this key is required"),
        ("id,c2\n1,-1\n", "line 2: unit 1.c2"),
    ],
)
def test_a_bad_table_names_the_place(write, text, message):
    with pytest.raises(InputError, match=f"units.csv.*{re.escape(message)}"):
        gridconsensus.solve({"case": FEEDER, "unit_table": write(text, "units.csv")})


def test_an_entry_changes_the_line_or_unit_with_its_id_in_any_spelling():
    lines = [{"id": 2, "rating_kva": 5000, "r_ohm": 12.1}, {"between": [1, 2]}]
    grid = gridconsensus.load_scenario({"case": FEEDER, "lines": lines, "units": [{"id": 2, "p_max_kw": 500}]}).grid
    assert [(line.id, line.rating_mva) for line in grid.lines] == [("1", 999), ("2", 5), ("3", None)]
    assert (grid.lines[1].r_pu, grid.lines[1].x_pu, grid.units[1].p_max_mw) == pytest.approx((0.1, 0, 0.5))
