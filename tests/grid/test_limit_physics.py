import numpy as np
import pytest

from gridconsensus import load_scenario
from gridconsensus.grid.limits import Limits
from gridconsensus.grid.model import BMatrix, Grid
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.grid.physics.limits import IslandLimits
from gridconsensus.grid.physics.tables import network_tables
from gridconsensus.grid.physics.troubles import can_balance, troubles

BOTH = ("lines", "voltages")


def bounded_case14(losses):
    """With a rating on every line, bounds on every bus, a phase shifter and an iron loss."""
    data = load_scenario("case14").grid.model_dump()
    for bus in data["buses"]:
        bus.update(v_min_pu=0.95, v_max_pu=1.05)
    for line in data["lines"]:
        line["rating_mva"] = 50
    data["lines"][7].update(shift_deg=3, g_pu=0.01)
    b_matrix = BMatrix(b=(0.02 * np.eye(5) + 0.004).tolist(), b0=(0.01, -0.02, 0, 0.03, 0))
    return Grid(**data | {"losses": losses, "b_matrix": b_matrix})


def limits_of(grid):
    (island,) = islands_of(grid)
    return island, IslandLimits(island, Limits.suited_to(grid, BOTH)), island.even_loading_mw()


@pytest.mark.parametrize("losses", ["ac", "none", "b-matrix"])
def test_slopes_are_what_one_more_megawatt_does(losses):
    island, limits, setpoints = limits_of(bounded_case14(losses))
    assert len(limits) == 20 + 2 * 9 * (losses == "ac")
    slopes = limits.shift_factors(island.solve(setpoints), np.arange(len(limits)))

    def values(more_mw=0.0, less_load_mw=0.0):
        island.load_mw = load_mw - less_load_mw
        return limits.values(island.solve(setpoints + more_mw)) / limits.span

    load_mw = island.load_mw
    by_unit = [(values(d) - values(-d)) / 0.02 for d in 0.01 * np.eye(5)]
    by_bus = np.array([(values(0, d) - values(0, -d)) / 0.02 for d in 0.01 * np.eye(14)])
    if losses == "b-matrix":  # as with delivery factors, a bus with a unit has that unit's
        by_bus[island.unit_bus] = by_unit
    assert slopes.by_unit.T / limits.span == pytest.approx(np.array(by_unit), abs=2e-7)
    assert slopes.by_bus.T / limits.span == pytest.approx(by_bus, abs=2e-7)
    assert limits.shift_factors(island.solve(setpoints), np.arange(0)).by_bus.shape == (0, 14)


@pytest.mark.parametrize("losses", ["ac", "b-matrix"])
def test_curvature_is_the_change_of_the_slopes(losses):
    island, _, setpoints = limits_of(bounded_case14(losses))
    gauges, weights = np.array([0, 7, 23, 27, 43, 53]), np.array([3.0, 1, 2, 5, 4000, -9000])

    def slope(more_mw):
        flow = island.solve(setpoints + more_mw)
        return weights @ flow.response.shift_factors(gauges).by_unit - 40 * flow.unit_delivery

    expected = np.array([(slope(d) - slope(-d)) / 0.02 for d in 0.01 * np.eye(5)])
    assert island.solve(setpoints).response.curvature(40, gauges, weights, np.arange(5)) == pytest.approx(
        expected, abs=1e-6
    )


def test_a_limit_has_a_name_and_guards():
    _, limits, _ = limits_of(bounded_case14("ac"))
    assert (limits.name(2), limits.guards(2)) == (("line", "3"), ("2", "3"))
    assert (limits.name(20), limits.guards(20)) == (("v_max", "4"), ("4", "2", "3", "5", "7", "9"))
    assert (limits.name(37), limits.sign[37], limits.bound[37]) == (("v_min", "14"), -1, 0.95)


def cable(rating_kva=None, v_min_pu=None, far_unit=(), load_kw=50):
    """50 kW at the end of a 400 V cable."""
    return Grid(
        buses=[{"id": "a", "kv": 0.4}, {"id": "b", "kv": 0.4, "load_mw": load_kw / 1e3, "v_min_pu": v_min_pu}],
        lines=[
            {"between": ("a", "b"), "r_ohm": 0.1, "x_ohm": 0.03, "rating_mva": rating_kva and rating_kva / 1e3},
            {"between": ("a", "b"), "in_service": False},
        ],
        units=[{"id": "grid", "bus": "a", "p_max_mw": 0.1, "p_mw": 0.05}, *far_unit],
    )


def solved(grid):
    islands = islands_of(grid)
    return islands, [island.solve(np.array([unit.start_mw for unit in island.units])) for island in islands]


def test_an_overload_without_limits_is_a_warning_that_names_the_flag():
    feasible, (warning,) = troubles(*solved(cable(40)))
    assert feasible
    assert warning.startswith("overloaded line a-b (129% of its rating); --limits lines")


def test_broken_limits_are_infeasible_and_named_though_the_grid_can_balance():
    grid = cable(40, 0.98)
    assert troubles(*solved(grid), Limits.suited_to(grid, BOTH)) == (
        False,
        [
            "limits are not met: line a-b is 11.67 kVA over its rating (129.2%), "
            "bus b is 0.0123 p.u. below its limit of 0.98"
        ],
    )
    assert can_balance(*solved(grid))


@pytest.mark.parametrize(("share", "feasible"), [(1.0009, True), (1.0011, False)])
def test_a_limit_may_be_exceeded_by_a_thousandth(share, feasible):
    grid = cable(1e3 * solved(cable())[1][0].line_mva[0] / share)
    assert troubles(*solved(grid), Limits.suited_to(grid, BOTH))[0] == feasible


def test_a_shortfall_is_told_in_the_grids_own_unit():
    islands, flows = solved(cable(load_kw=100))
    assert troubles(islands, flows)[1][0].startswith("the grid is 7.18 kW short: demand and losses are 107.18 kW")
    assert not can_balance(islands, flows)


@pytest.mark.parametrize("load_kw", [20, 900])  # with a power flow, and without
def test_units_that_fight_over_voltage_get_a_hint(load_kw):
    pv = {"id": "pv", "bus": "b", "p_max_mw": 0.001}
    fighting, calm = (
        " ".join(troubles(*solved(cable(far_unit=[pv | {"v_pu": v_pu}], load_kw=load_kw)))[1]) for v_pu in (1.0, None)
    )
    assert "fight over voltage" in fighting and "v_pu = false" in fighting
    assert "v_pu" not in calm


def test_the_tables_list_every_bus_and_line():
    grid = cable(40, 0.98)
    buses, lines = network_tables(grid, *solved(grid), {"b": 7.0}, {("line", "1"): 3.0, ("v_min", "b"): 2.0})
    assert [(bus.id, bus.price, round(bus.v_pu, 3), bus.v_price) for bus in buses] == [
        ("a", None, 1, 0),
        ("b", 7, 0.968, 2),
    ]
    assert [(line.id, round(line.mva, 4), line.price) for line in lines] == [("1", 0.0517, 3), ("2", 0, 0)]
