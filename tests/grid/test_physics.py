import numpy as np
import pytest
from pypower import api as pypower
from scipy.integrate import quad, solve_ivp
from scipy.stats import weibull_min

from gridconsensus import load_scenario
from gridconsensus.grid.central.point import Point
from gridconsensus.grid.model import Grid
from gridconsensus.grid.offers import Supply
from gridconsensus.grid.physics.islands import islands_of
from gridconsensus.grid.units import Benefit, Unit, Wind
from gridconsensus.plant.frequency import Frequency
from oracle import QUIET, case_data, source_of


def start_of(island):
    return np.array([unit.start_mw for unit in island.units])


@pytest.mark.parametrize("case", ["case6ww", "case9", "case14", "case24_ieee_rts", "case30", "case118", "case300"])
@pytest.mark.parametrize("tripped", [False, True])
def test_the_power_flow_agrees_with_runpf(case, tripped):
    grid = load_scenario(case).grid
    data = case_data(case)
    if tripped:
        grid = grid.model_copy(
            update={"units": (*grid.units[:-1], grid.units[-1].model_copy(update={"in_service": False}))}
        )
        data["gen"][-1, 7] = 0
    (island,) = islands_of(grid)
    flow = island.solve(start_of(island))
    running = data["gen"][:, 7] > 0
    data["gen"][running, 1] = flow.output_mw  # if ours is right, runpf's single slack has nothing to add
    oracle, solved = pypower.runpf(data, pypower.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    assert solved and flow.solved
    assert flow.output_mw == pytest.approx(oracle["gen"][running, 1], abs=1e-4)
    assert np.abs(island.voltage) == pytest.approx(oracle["bus"][:, 7], abs=1e-7)
    assert flow.sent_mw == pytest.approx(oracle["branch"][:, 13], abs=1e-4)
    assert flow.line_loss_mw == pytest.approx(oracle["branch"][:, 13] + oracle["branch"][:, 15], abs=1e-4)
    assert flow.losses_mw == pytest.approx(oracle["gen"][running, 1].sum() - grid.demand_mw, abs=1e-4)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("case", ["case14", "case300", "case89pegase.m"])  # taps; a series capacitor; phase shifters
def test_the_dc_flow_agrees_with_rundcpf(case):
    (island,) = islands_of(load_scenario(source_of(case)).grid.model_copy(update={"losses": "none"}))
    flow = island.solve(start_of(island))
    data = case_data(case)
    data["gen"][:, 1], data["bus"][:, 4] = flow.output_mw, 0  # a shunt is a loss, and there are none here
    oracle, _ = pypower.rundcpf(data, pypower.ppoption(**QUIET))
    assert flow.sent_mw == pytest.approx(oracle["branch"][:, 13], abs=1e-6)


def flow_of(lines, loads_mw, units=({"bus": 1},), losses="ac"):
    grid = Grid(
        buses=[{"id": number, "load_mw": mw, "load_mvar": mw / 4} for number, mw in enumerate(loads_mw, 1)],
        lines=[dict(zip(("between", "r_pu", "x_pu", "g_pu"), line, strict=False)) for line in lines],
        units=[{"id": number, "p_max_mw": 100, **unit} for number, unit in enumerate(units)],
        losses=losses,
    )
    (island,) = islands_of(grid)
    flow = island.solve(start_of(island))
    assert flow.solved
    return flow


@pytest.mark.parametrize("losses", ["ac", "none"])
def test_flow_divides_among_resistive_lines_by_their_resistance(losses):
    flow = flow_of([((1, 2), 0.01, 0), ((1, 2), 0.03, 0)], [0, 40], losses=losses)
    assert flow.sent_mw == pytest.approx([30, 10], rel=0.004)


def test_reactances_that_cancel_still_give_a_dc_flow():
    assert flow_of([((1, 2), 0, 0.1), ((1, 2), 0, -0.1)], [0, 40], losses="none").sent_mw.sum() == pytest.approx(40)


@pytest.mark.parametrize("losses", ["ac", "none"])
def test_a_line_of_no_impedance_makes_one_bus_of_two(losses):
    tied = flow_of([((1, 2), 0.02, 0.1), ((1, 3), 0.03, 0.2), ((2, 3), 0, 0)], [0, 10, 50], losses=losses)
    merged = flow_of([((1, 2), 0.02, 0.1), ((1, 2), 0.03, 0.2)], [0, 60], losses=losses)
    assert tied.losses_mw == pytest.approx(merged.losses_mw, rel=1e-5)
    assert tied.sent_mw == pytest.approx([*merged.sent_mw, merged.sent_mw[0] - merged.line_loss_mw[0] - 10], rel=1e-4)


def test_units_do_not_fight_over_voltage_across_a_tie():
    flow = flow_of([((1, 2), 0, 0)], [0, 40], [{"bus": 1, "v_pu": 1.0}, {"bus": 2, "v_pu": 1.05}])
    assert flow.line_mva == pytest.approx([20])


def test_shunt_conductance_is_a_loss_of_its_line():
    flow = flow_of([((1, 2), 0, 0.1, 0.02)], [0, 40], [{"bus": 1, "v_pu": 1.1}, {"bus": 2}])
    assert flow.line_loss_mw == pytest.approx([100 * 0.01 * (1.1**2 + 1)])
    assert flow.mismatch_mw == pytest.approx(40 + flow.losses_mw)


@pytest.mark.parametrize("source", ["case14", "binetti-table-2"])
def test_a_delivery_factor_is_what_one_more_megawatt_does_to_the_mismatch(source):
    (island,) = islands_of(load_scenario(source).grid)
    setpoints = start_of(island)
    nudges = np.eye(len(setpoints)) * 0.1
    slopes = [(island.solve(setpoints - d).mismatch_mw - island.solve(setpoints + d).mismatch_mw) / 0.2 for d in nudges]
    assert island.solve(setpoints).unit_delivery == pytest.approx(slopes, abs=1e-5)


def test_wind_cost_is_the_expectation_over_the_weibull_distribution():
    wind = Wind(
        scale_m_s=8, shape=2, cut_in_m_s=5, rated_m_s=15, cut_out_m_s=20, overestimate_cost=4, underestimate_cost=3
    )
    unit = Unit(id="w", bus="1", p_max_mw=160, c1=6, wind=wind)

    def penalty(speed):
        available = 0 if speed > 20 else np.interp(speed, [5, 15], [0, 160])
        return (4 * max(90 - available, 0) + 3 * max(available - 90, 0)) * weibull_min.pdf(speed, 2, scale=8)

    assert unit.cost(90) == pytest.approx(6 * 90 + quad(penalty, 0, 60, points=[5, 10.625, 15, 20])[0], rel=1e-6)
    assert unit.marginal(90) == pytest.approx((unit.cost(90.5) - unit.cost(89.5)), rel=1e-4)


def test_a_responsive_load_gains_nothing_past_its_peak():
    load = Unit(id="l", bus="1", p_min_mw=-100, p_max_mw=0, benefit=Benefit(omega=8, sigma=0.1))
    assert [load.cost(-10), load.cost(-40), load.cost(-90)] == pytest.approx([-70, -160, -160])
    assert load.marginal_curve(0) == [(0, -100), (0, -40), (8, 0)]


@pytest.mark.parametrize(("demand_mw", "expected"), [(30, (12, 0)), (65, (18, 0)), (200, (20, 115)), (0, (10, -15))])
def test_clearing(demand_mw, expected):
    offers = [(10, 10, 14, 40), (16, 5, 20, 45), (13, 0)]
    assert Supply(offers).clear(demand_mw) == pytest.approx(expected)


@pytest.mark.parametrize("count", [3, 60])  # few points are summed in Python, and many by NumPy
def test_a_supply_meets_demand_as_its_offers_do_one_by_one(count):
    random = np.random.default_rng(count)
    curves = [np.sort(random.integers(0, 40, (random.integers(1, 6), 2)), axis=0) * 1.0 for _ in range(count)]
    supply = Supply([tuple(curve.ravel().tolist()) for curve in curves])

    def offered(price):
        return sum(np.interp(price, *curve.T) for curve in curves)

    for demand_mw in np.linspace(offered(-1) - 5, offered(99) + 5, 50):
        price, unmet_mw = supply.clear(demand_mw)
        assert unmet_mw == pytest.approx(demand_mw - np.clip(demand_mw, offered(-1), offered(99)), abs=1e-9)
        assert offered(price - 1e-9) - 1e-6 <= demand_mw - unmet_mw <= offered(price + 1e-9) + 1e-6


def test_the_central_search_does_not_start_from_twice_the_load():
    (island,) = islands_of(load_scenario(source_of("pglib_opf_case3022_goc.m")).grid)
    assert start_of(island).sum() > 1.9 * island.load_mw.sum()
    assert (flow := Point.first(island).flow).solved and abs(flow.mismatch_mw) < 0.05 * island.load_mw.sum()


def test_frequency_follows_its_differential_equation():
    frequency = Frequency(50)
    frequency.drive(0.1)
    exact = solve_ivp(
        lambda _, x: [(x[1] - 0.1 - x[0]) / 7, (-20 * x[0] - x[1]) / 0.5], (0, 1.3), [0, 0], rtol=1e-9, atol=1e-12
    )
    for time_s in (0.01, 0.5, 1.3):
        frequency.advance(time_s)
    assert frequency.hz == pytest.approx(50 * (1 + exact.y[0, -1]), abs=1e-6)
    frequency.advance(60)
    assert frequency.error_hz == pytest.approx(-50 * 0.1 / 21)
    assert not frequency.is_moving


def feeder(shifts_deg, angle_deg=0.0):
    """Two transformers side by side, between a supply and a load with a unit that holds a voltage."""
    lines = [{"between": ("supply", "high"), "r_pu": 5e-5, "x_pu": 1e-4}]
    lines += [{"between": ("high", "low"), "r_pu": 3e-4, "x_pu": 0.01, "shift_deg": shift} for shift in shifts_deg]
    lines += [{"between": ("low", end), "r_pu": 7e-4, "x_pu": 7e-4} for end in ("town", "farm")]
    beyond = [{"id": bus, "load_mw": 1.2, "load_mvar": 0.4, "angle_deg": angle_deg} for bus in ("low", "town", "farm")]
    units = [{"id": bus, "bus": bus, "p_max_mw": size, "v_pu": 1.02} for bus, size in (("supply", 50), ("farm", 6))]
    buses = [{"id": "supply"}, {"id": "high"}, *beyond]
    grid = Grid.model_validate({"buses": buses, "lines": lines, "units": units, "base_mva": 1, "losses": "ac"})
    (island,) = islands_of(grid)
    return island.solve(np.array([1.6, 2.0]))


@pytest.mark.parametrize(
    ("shifts_deg", "angle_deg"),
    [*(((shift, shift), 0) for shift in range(30, 360, 30)), ((150, -210), 0), ((0, 0), 150), ((150, 150), 150)],
)
def test_no_vector_group_and_no_first_guess_changes_the_flow(shifts_deg, angle_deg):
    plain, turned = feeder((0, 0)), feeder(shifts_deg, angle_deg)
    assert turned.solved
    assert turned.losses_mw == pytest.approx(plain.losses_mw, rel=1e-6)
    assert turned.v_pu == pytest.approx(plain.v_pu, rel=1e-6)
