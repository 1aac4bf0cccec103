"""The `compare` command and the traces behind it."""

import pytest

from gridconsensus import load_scenario, simulate
from gridconsensus.algorithms.registry import algorithm_names
from gridconsensus.observe.comparison import compare_methods
from gridconsensus.observe.trace import Trace
from support import cli, cli_json


@pytest.mark.long
def test_every_method_runs_and_its_figures_are_those_of_simulate():
    flags = {"load_scale": 1.2, "drop": 0.1, "seed": 3}
    comparison = cli_json("compare", "case6ww", "--load-scale", 1.2, "--drop", 0.1, "--seed", 3)
    assert comparison["left_out"] == {}
    assert sorted(method["algorithm"] for method in comparison["methods"]) == sorted(algorithm_names())
    assert comparison["methods"][0]["algorithm"] == "offer-consensus"
    for method in comparison["methods"]:
        alone = simulate("case6ww", algorithm=method["algorithm"], **flags)
        for key in ("status", "cost_gap", "rounds", "messages", "bytes", "peak_mismatch_mw", "peak_frequency_error_hz"):
            assert method[key] == getattr(alone, key)
        assert method["peak_frequency_error_hz"] > 0


@pytest.mark.long
def test_the_table_gives_a_reason_for_each_method_left_out():
    done = cli("compare", "guo-6")
    assert done.returncode == 0
    rows = [line.split()[0] for line in done.stdout.splitlines() if "converged" in line]
    assert rows == ["offer-consensus", "tree-clearing", "tree-newton", "projected-gradient"]
    assert "tree-clearing took" in done.stdout
    for method in ("lambda-consensus", "event-triggered", "optimal-control"):
        assert f"Left out: {method} cannot dispatch unit 4 at bus 4: its cost is not quadratic" in done.stdout


@pytest.mark.long
def test_it_fails_when_no_method_converges_in_time():
    comparison = cli_json("compare", "case14", "--load-scale", 1.2, "--timeout", 0.015, status=1)
    assert {method["status"] for method in comparison["methods"]} == {"not-converged"}


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize("flags", [("--algorithm", "nonesuch"), ("--timeout", 0), ("--drop", 2)])
def test_bad_input(flags):
    done = cli("compare", "demo", *flags)
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].startswith("error: ")


def test_each_phase_has_a_trace_that_passes_through_its_settling_point():
    (method,) = compare_methods(load_scenario("demo"), algorithms=["offer-consensus"]).methods
    assert method.rounds == sum(phase.rounds for phase in method.phases)
    for trace, phase in zip(method.traces, method.phases, strict=True):
        assert trace.label == phase.label
        assert list(trace.rounds) == sorted(trace.rounds)
        assert trace.rounds[0] <= phase.rounds <= trace.rounds[-1]
        assert trace.messages[0] <= phase.messages <= trace.messages[-1]
        assert trace.cost_error[-1] < 1e-6 < 1e-4 < max(trace.cost_error)


def test_an_infeasible_phase_has_an_empty_trace():
    (method,) = compare_methods(
        load_scenario("case6ww").with_changes(load_scale=3), 0, None, ["offer-consensus"]
    ).methods
    assert (method.status, method.cost_gap, method.traces[0].cost_error) == ("infeasible", None, ())


def test_an_error_counts_as_reached_only_once_it_stays_down():
    columns = {"rounds": (0, 1, 2, 3), "messages": (0, 10, 20, 30), "mismatch_mw": (0, 0, 0, 0)}
    trace = Trace(label="start", cost_error=(1, 0.01, 0.5, 0.02), **columns)
    assert [trace.effort_to_reach(error) for error in (1, 0.1, 0.01)] == [(0, 0), (3, 30), None]
