"""tree-newton's closed loop: wrong line data, noisy meters, lagging units, and lines that nobody meters."""

import numpy as np
import pytest
from pypower.idx_brch import PF, PT, QF, QT, RATE_A
from pypower.idx_bus import VM, VMAX, VMIN
from pypower.idx_gen import PG

from gridconsensus import load_scenario, simulate
from gridconsensus.plant.metering.meters import Meters
from newton import noisy_feeder
from oracle import power_flow_at
from pglib import baselines
from sites import DRAWING, NO_BATTERY, settled
from support import outputs

FULL = {"reactive": True, "limits": "all"}
PJM = baselines()["case5_pjm"]


def test_line_data_are_wrong_by_the_seed_and_alike_at_both_ends():
    scenario = load_scenario({"case": "case9", "line_data_error": 0.2, "reactive": True})

    def told(bus, seed):
        return next(line.x_pu for line in scenario.agent_configs(seed)[bus].wiring.lines if line.id == "2")

    assert told("4", 0) == told("5", 0) != told("4", 1)
    assert 0 < abs(told("4", 0) / 0.092 - 1) <= 0.2


def test_wrong_line_data_leave_the_true_grid_balanced_and_within_its_limits():
    path, _, best = PJM
    result = simulate({"case": str(path), "line_data_error": 0.2}, **FULL)
    assert result.status == "converged" and result.cost == pytest.approx(best, rel=3e-3)
    flow = power_flow_at(str(path), result)
    bus, branch = flow["bus"], flow["branch"]
    assert flow["gen"][:, PG].sum() == pytest.approx(sum(outputs(result)), rel=2e-4)
    loading = np.hypot(branch[:, [PF, PT]], branch[:, [QF, QT]]).max(axis=1) / branch[:, RATE_A]
    assert loading.max() == pytest.approx(1, abs=1e-3)
    assert (bus[:, VMIN] - 1e-3 <= bus[:, VM]).all() and (bus[:, VM] <= bus[:, VMAX] + 1e-3).all()


@pytest.mark.long
def test_neighbours_at_their_reactive_limits_do_not_swing_between_holding_and_letting_go():
    path, _, best = baselines()["case300_ieee"]  # with this seed, buses 152 and 153
    result = simulate({"case": str(path), "line_data_error": 0.2}, seed=1, **FULL)
    assert result.status == "converged" and result.cost == pytest.approx(best, rel=3e-3)


@pytest.mark.long
def test_lagging_units_do_not_make_the_loop_ring():
    """Here a little relief of the binding line takes much redispatch, so an offset read too soon overshoots."""
    result = simulate({"case": str(PJM.path), "equipment": [{"lag_s": 2}], "line_data_error": 0.2}, timeout=60, **FULL)
    assert result.status == "converged" and result.cost == pytest.approx(PJM.cost, rel=3e-3)


@pytest.mark.long
def test_noise_neither_costs_the_sun_nor_breaks_the_bound():
    least_kw, highest_pu = noisy_feeder(seed=0, seconds=25)
    assert least_kw >= 72 and highest_pu <= 1.052


def test_where_no_line_is_metered_the_model_has_the_losses(monkeypatch):
    read = Meters.read

    def without_lines(self, *arguments):
        readings = read(self, *arguments).items()
        return {bus: keys | {"lines": None, "delivery_factor": None, "limits": None} for bus, keys in readings}

    monkeypatch.setattr(Meters, "read", without_lines)
    result = simulate("sunny-feeder", reactive=True)
    assert result.status == "converged" and -1e3 * result.units[0].p_mw == pytest.approx(75.696, abs=0.01)


@pytest.mark.long
def test_an_inverter_on_a_site_holds_the_voltage_down_and_raises_no_alarm():
    """Curtailing alone would leave 16 kW."""
    units = [unit | {"s_max_kva": 66} if unit["id"] == "pv" else unit for unit in NO_BATTERY]
    buses = [bus | {"v_max_pu": 1.01} for bus in DRAWING["buses"]]
    site = settled(sun_kw=55, shop_kw=10, units=units, buses=buses, reactive=True)
    assert site.output_kw["pv"] > 30 and site.alarms == {}
    assert abs(site.site.voltage["field"]) == pytest.approx(1.01, abs=1e-3)
