"""What a phase is called, and the warnings that come with it."""

import pytest

from gridconsensus import load_scenario, simulate
from gridconsensus.observe.promises import broken_promise
from gridconsensus.plant.metering import field
from gridconsensus.protocol.bus_messages import Measurement
from gridconsensus.protocol.events import Event
from oracle import optimal_flow
from stories import happen, rest, settled_grid


def test_without_delivery_factors_it_is_not_and_the_result_says_so(monkeypatch):
    class Blind:
        @staticmethod
        def model_validate(keys):
            return Measurement.model_validate(keys | {"delivery_factor": None})

    monkeypatch.setattr(field, "Measurement", Blind)
    result = simulate("case14")
    assert result.cost / optimal_flow("case14")["f"] == pytest.approx(1.011, abs=0.001)
    assert any("above that of the optimum, which offer-consensus promises" in warning for warning in result.warnings)


def test_a_method_is_held_to_its_own_promise():
    result, grid = simulate("case14", algorithm="lambda-consensus"), load_scenario("case14").grid
    assert result.cost_gap > 0.01 and not any("promises" in warning for warning in result.warnings)
    dearer = result.model_copy(update={"cost": 1.001 * result.cost})
    assert "0.100% above that of equal incremental costs" in broken_promise(dearer, result.optimum, grid, "equal-costs")


def test_a_partition_is_named_with_its_groups():
    world = settled_grid("case9")
    happen(world, "cut-link", between=(5, 6))
    warning = "the agents are split into 2 groups, and each balances itself alone: [2, 3, 6, 7, 8], [1, 4, 5, 9]"
    assert warning in happen(world, "cut-link", between=(8, 9)).warnings


@pytest.mark.long
def test_agents_that_never_hear_each_other_have_not_converged():
    result = simulate("case6ww", drop=1)
    assert result.status != "converged" and any("split into 6 groups" in warning for warning in result.warnings)


@pytest.mark.long
def test_an_agent_on_another_method_is_named_with_the_cause():
    world = settled_grid("case6ww")
    world.kill("4")
    world.start("4", world.configs["4"].model_copy(update={"algorithm": "lambda-consensus"}))
    world.inject(Event(do="scale-load", factor=1.2))
    phase = world.settle().phase
    assert phase.status == "not-converged"
    assert any("agent 4 is left out" in text and "runs lambda-consensus" in text for text in phase.warnings)


@pytest.mark.parametrize("algorithm", ["offer-consensus", "tree-clearing"])
def test_a_phase_waits_for_the_last_watts_that_a_slow_relay_holds_up(algorithm):
    world = settled_grid("case30", algorithm)
    world.pause("25")  # bus 26 hears nobody else
    world.inject(Event(do="set-load", bus="26", load_mw=3.55))
    world.advance(1.5)
    world.resume("25")
    phase = rest(world)
    assert phase.status == "converged" and abs(phase.mismatch_mw) < 7.5e-6 * phase.demand_mw
