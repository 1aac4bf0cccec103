"""A communication graph apart from the lines."""

import sys
from random import Random

import pytest

from gridconsensus import InputError, load_scenario, run, simulate, solve
from gridconsensus.bus.config import AgentConfig
from gridconsensus.protocol.faults import Channels, Network
from gridconsensus.runtime.compose.deployment import Deployment
from gridconsensus.runtime.virtual import VirtualGrid
from support import ROOT, outputs

ONE_WAY_RING = [{"between": [bus, bus % 9 + 1], "one_way": True} for bus in range(1, 10)]
TWO_PARTS = [[1, 4], [4, 5], [2, 8], [8, 9], [8, 7], [3, 6], [6, 7]]


def case9(links, **keys):
    return {"case": "case9", "network": {"links": links}, **keys}


@pytest.fixture
def push_sum(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(ROOT / "examples"), *sys.path])
    return "push_sum:PushSum"


@pytest.mark.parametrize(
    ("links", "of_bus_5"), [("ring", "46"), ("complete", "12346789"), (TWO_PARTS, "4")], ids=["ring", "complete", "two"]
)
def test_a_bus_talks_along_its_links_and_its_demand_does_not_depend_on_them(links, of_bus_5):
    world = VirtualGrid(load_scenario(case9(links, losses="none")), wire=True)
    assert world.settle().phase.status == "converged" and not world.invalid
    assert "".join(sorted(world.plant.reports["5"].links)) == of_bus_5
    assert {bus: report.demand_mw for bus, report in world.plant.reports.items() if report.demand_mw} == {
        "5": 90,
        "7": 100,
        "9": 125,
    }
    assert all("5" in link.between for link in world.configs["5"].network.links)


@pytest.mark.parametrize("algorithm", ["offer-consensus", "tree-clearing"])
def test_a_ring_reaches_the_optimum_and_serves_the_load_of_a_dead_agent(algorithm):
    events = [
        {"do": "stop-agent", "bus": 7},
        {"do": "scale-load", "factor": 1.2},
        {"do": "cut-link", "between": [1, 2]},
    ]
    result = simulate(case9("ring", events=events), algorithm=algorithm)
    assert [(phase.status, phase.warnings) for phase in result.phases] == [("converged", [])] * 4
    assert outputs(result) == pytest.approx(outputs(solve("case9", load_scale=1.2)), abs=0.1)


def test_a_graph_that_is_not_connected_has_its_parts_named(push_sum):
    assert "[2, 3, 6, 7, 8, 9], [1, 4, 5]" in simulate(case9(TWO_PARTS)).warnings[0]
    with_a_tail = [*ONE_WAY_RING[:8], {"between": [8, 1], "one_way": True}]
    warnings = simulate(case9(with_a_tail), algorithm=push_sum, timeout=1).warnings
    assert any(warning.endswith("go one way at most: [1, 2, 3, 4, 5, 6 and 2 more], [9]") for warning in warnings)


@pytest.mark.long
def test_a_link_that_loses_everything_grows_no_others():
    links = [{"between": [bus, bus % 9 + 1], "drop": float(bus == 4)} for bus in range(1, 10)]
    world = VirtualGrid(load_scenario(case9(links)))
    assert world.settle().phase.status == "converged"
    assert (world.plant.reports["4"].links, world.plant.reports["4"].lost) == (("3",), ("5",))
    assert "bus/6/state" not in world.agent("4").subscriptions


def test_a_graph_that_is_never_connected_at_one_moment_settles_in_one_phase():
    halves = [
        {"between": [bus, bus + 1], "every_s": 0.2, "up": [bus % 2 / 2, bus % 2 / 2 + 0.5]} for bus in range(1, 9)
    ]
    switching, steady = simulate(case9(halves)), simulate(case9([link["between"] for link in halves]))
    assert [phase.status for phase in switching.phases] == ["converged"] and switching.seconds > 3 * steady.seconds
    assert switching.cost == pytest.approx(steady.cost, rel=1e-4)


def test_each_link_has_its_own_faults_in_its_own_direction():
    links = [
        {"between": "ab", "one_way": True, "drop": 1},
        {"between": "ba", "one_way": True, "delay_s": 2},
        {"between": "bc", "every_s": 10, "up": [0.2, 0.5]},
    ]
    channels = Channels(Network(delay_s=1, links=[link | {"between": [*link["between"]]} for link in links]), Random(0))
    assert (channels.delays("a", "b", 0), channels.delays("b", "a", 0)) == ([], [2])
    assert [channels.delays("c", "b", clock_s)[0] for clock_s in (1, 3, 16)] == pytest.approx([2, 1, 7])


@pytest.mark.parametrize("play", [simulate, pytest.param(run, marks=pytest.mark.long)])
def test_push_sum_finds_equal_incremental_costs_on_a_directed_ring(push_sum, play):
    result, units = play(ROOT / "examples/directed-ring.toml"), load_scenario("case9").grid.units
    assert [phase.status for phase in result.phases] == ["converged"] * 2
    prices = [2 * unit.c2 * p_mw + unit.c1 for unit, p_mw in zip(units, outputs(result), strict=True)]
    assert prices == pytest.approx([result.price] * 3, rel=1e-4)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (case9("star"), 'network.links: give "ring", "complete" or a list'),
        (case9([[1, 2], [1, 10]]), "network.links[2]: there is no bus 10"),
        (case9([[1, 2], [2, 1]]), "network.links[2]: buses 2 and 1 are linked already"),
        (case9([[1, 1]]), "network.links[1]: bus 1 cannot be linked to itself"),
        (case9([{"between": [1, 2], "every_s": 1}]), "needs every_s, and up"),
        (case9(ONE_WAY_RING), "offer-consensus needs two-way links, but bus 2 cannot answer bus 1"),
        (case9("ring", events=[{"do": "cut-link", "between": [1, 4]}]), "there is no link between buses 1 and 4"),
        (case9("ring", events=[{"do": "open-line", "between": [1, 4]}]), "are linked, but in two islands"),
    ],
)
def test_links_that_cannot_work_are_refused(source, cause):
    with pytest.raises(InputError) as refusal:
        simulate(source)
    assert cause in str(refusal.value)


def test_under_compose_each_agent_is_told_its_own_links():
    scenario = load_scenario(case9([[1, 2], {"between": [2, 3], "drop": 0.5}]))
    told = {
        each.name: AgentConfig.model_validate_json(each.agents)
        for each in Deployment(scenario).clients()
        if each.agents
    }
    assert (told["bus-2"].network.links, told["bus-9"].network.links) == (scenario.network.links, ())
