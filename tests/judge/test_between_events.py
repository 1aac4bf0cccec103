"""Verdicts on what happens while no event does, on each island by itself, and on a run that ends early."""

import re

import pytest

from gridconsensus import load_scenario, simulate
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.virtual import VirtualGrid

UPRATING = {"do": "set-rating", "between": [1, 2], "rating_mva": 30, "at": 7200}


def feeder(grid_mw, **keys):
    """8 MW of load, beside a battery that holds 2 MWh."""
    battery = {"p_min_mw": -10, "p_max_mw": 10, "storage": {"capacity_mwh": 2, "energy_mwh": 2}}
    return {
        "losses": "none",
        "buses": [{"id": 1}, {"id": 2, "load_mw": 8}],
        "lines": [{"between": [1, 2], "rating_mva": 5}],
        "units": [{"id": "grid", "bus": 1, "p_max_mw": grid_mw, "c1": 10}, {"id": "battery", "bus": 2, **battery}],
        "events": [{"do": "scale-load", "factor": 0.5, "at": 7200}],
    } | keys


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (
            feeder(50, limits=["lines"], events=[UPRATING]),
            r"limits are not met: line 1-2 is 3\.00 MVA over its rating \(160\.0%\)",
        ),
        (feeder(5), r"the grid is 3\.00 MW short: .*"),
    ],
    ids=["overload", "shortfall"],
)
def test_what_goes_wrong_once_a_battery_is_empty_reaches_the_status_with_its_times(source, words):
    first, second = simulate(source).phases
    assert (first.status, second.status) == ("infeasible", "converged")
    since_s = int(re.search(rf"{words}, from (\d+) s to 7200 s", "\n".join(first.warnings))[1])
    assert 900 <= since_s <= 3700  # the battery gives between 2 and 8 MW
    assert not any("from" in warning for warning in second.warnings)


def test_a_meter_that_freezes_is_named_with_its_times_though_its_phase_had_settled():
    events = [{"do": "freeze-meter", "bus": 4, "at": 25}, {"do": "restore-meter", "bus": 4, "at": 70}]
    result = simulate({"case": "case6ww", "meters": {"noise": 0.001, "interval_s": 1}, "events": events})
    assert any(re.match(r"bus 4: .*meter", warning) for warning in result.phases[1].warnings)
    assert result.phases[0].status == "converged"


def test_a_small_island_is_judged_by_its_own_demand():
    result = simulate(
        {
            "losses": "none",
            "buses": [{"id": 1, "load_mw": 1000}, {"id": 2, "load_mw": 0.5}],
            "units": [{"bus": 1, "p_max_mw": 2000, "c1": 10}, {"bus": 2, "p_max_mw": 2, "c1": 50}],
            "events": [{"do": "freeze-meter", "bus": 2}, {"do": "set-load", "bus": 2, "load_mw": 1.2}],
        }
    )
    assert [phase.status for phase in result.phases] == ["converged", "converged", "not-converged"]
    assert result.warnings[0] == "the agents came to rest with 700.00 kW of mismatch in the island of bus 2"


def test_an_event_that_the_timeout_comes_before_is_named():
    assert simulate("demo", timeout=0.05).events_not_played == ["load ×1.2", "stop agent 2", "start agent 2"]
    result = simulate({"case": "case9", "events": [{"do": "scale-load", "factor": 1.5, "at": 100}]}, timeout=50)
    assert (result.status, result.events_not_played) == ("not-converged", ["load ×1.5"])
    assert result.warnings == ["time ran out, and this never played: load ×1.5"]


@pytest.mark.long
def test_a_timeout_that_is_not_reached_changes_nothing():
    assert simulate("congestion", timeout=30).model_dump() == simulate("congestion").model_dump()


def test_a_command_is_refused_once_it_has_expired():
    world = VirtualGrid(load_scenario("case9"))
    world.settle()
    for expires_s, demand_mw in ((0.5, 315), (1e12, 630)):
        world.inject(Event(do="scale-load", factor=2, expires_s=expires_s))
        world.advance(1)
        assert world.plant.totals.demand_mw == demand_mw


def test_resetting_loads_under_a_profile_goes_back_to_its_present_row(write):
    write("time_s,bus 5 MW\n0,50\n10,60\n20,70\n", "rows.csv")
    world = VirtualGrid(load_scenario(write('case = "case9"\nprofile = "rows.csv"')))
    world.advance(12)
    for command in (Event(do="scale-load", factor=1.1), Event(do="scale-load", factor=1, of="base")):
        world.inject(command)
        world.advance(1)
    assert world.plant.totals.demand_mw == pytest.approx(60 + 100 + 125)
