"""Xu et al. 2017."""

from itertools import pairwise

import numpy as np
import pytest

from gridconsensus import load_scenario, simulate, solve
from gridconsensus.algorithms.topology import Topology
from gridconsensus.observe.playing import play_in_virtual_time
from gridconsensus.protocol.events import Event
from studies import Wire, assert_reaches_the_optimum
from support import cli_json, outputs

NINE_UNITS_MW = [40.927, 37.084, 36.989, -20, -30, -10, -15, -10, -30]
METHODS = ["optimal-control", "offer-consensus", "central"]


def played(name, method):
    return solve(name) if method == "central" else simulate(name, algorithm=method)


@pytest.mark.sample(quick=3)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["xu-9", "xu-9-lossy"])
def test_nine_units_with_and_without_link_failures(name, method):
    result = played(name, method)
    assert_reaches_the_optimum(result)
    assert result.price == pytest.approx(8.7984, abs=1e-3)
    assert outputs(result) == pytest.approx(NINE_UNITS_MW, abs=0.05)


@pytest.mark.long
def test_nine_units_as_processes():
    result = cli_json("run", "xu-9")
    assert result["lambda"] == pytest.approx(8.7984, abs=1e-3)
    assert [unit["p_mw"] for unit in result["units"]] == pytest.approx(NINE_UNITS_MW, abs=0.05)


@pytest.mark.sample(in_ci=1)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.long
def test_five_of_39_units_leave_and_return(method):
    phases = played("xu-39", method).phases
    for phase, (price, served_mw) in zip(phases, [(6.8469, 294.51), (6.6479, 275.45), (6.8469, 294.51)], strict=True):
        assert_reaches_the_optimum(phase)
        assert phase.price == pytest.approx(price, abs=1e-3)
        assert -sum(p_mw for p_mw in outputs(phase) if p_mw < 0) == pytest.approx(served_mw, abs=0.05)


@pytest.mark.study
@pytest.mark.long
def test_a_ring_of_200_units():
    assert {len(others) for others in load_scenario("xu-200").grid.neighbours().values()} == {20}
    result = simulate("xu-200")
    assert len(result.units) == 200
    assert_reaches_the_optimum(result)


def test_mean_metropolis_weights():
    star = Topology({"hub": ("a", "b"), "a": ("hub",), "b": ("hub",)})
    assert star.laplacian(star.mean_metropolis) == pytest.approx(np.array([[2, -1, -1], [-1, 1, 0], [-1, 0, 1]]) / 2)


@pytest.mark.long
def test_a_larger_weight_on_effort_gives_gentler_adjustments_and_the_same_optimum():
    steepest_mw = []
    for r in (1, 16, 256):
        result = play_in_virtual_time(load_scenario("xu-9").with_changes(options={"r": r}), watchers=[wire := Wire()])
        assert outputs(result) == pytest.approx(NINE_UNITS_MW, abs=0.05)
        steepest_mw.append(max(abs(b - a) for sent in wire.setpoints.values() for a, b in pairwise(sent)))
    assert steepest_mw[0] > 1.5 * steepest_mw[1] > 1.5**2 * steepest_mw[2]


@pytest.mark.long
def test_the_price_of_gentleness_is_a_deeper_dip_in_frequency():
    scenario = load_scenario("xu-9").model_copy(update={"events": (Event(do="set-load", bus="5", load_mw=20),)})
    brisk, gentle = (simulate(scenario, options={"r": r}).peak_frequency_error_hz for r in (1, 256))
    assert 0 < brisk < gentle
