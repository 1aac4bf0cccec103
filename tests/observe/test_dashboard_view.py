"""What the dashboard makes of a grid, which here runs in virtual time."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import gridconsensus
from gridconsensus.bus.config import AgentConfig
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.grid.model import Bus, Grid
from gridconsensus.observe.dashboard.alerts import alerts
from gridconsensus.observe.dashboard.flows import LineFlows
from gridconsensus.observe.dashboard.frames import Frames, pair_key
from gridconsensus.observe.dashboard.history import MOST_CURVES, History
from gridconsensus.observe.dashboard.layout import lay_out
from gridconsensus.observe.dashboard.view import GridView
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.virtual import VirtualGrid


class Watched:
    def __init__(self, source, view=None):
        self.grid = None
        self.view = view or GridView(lambda: self.grid.now if self.grid else 0.0)
        self.grid = VirtualGrid(gridconsensus.load_scenario(source), watchers=[self.view])
        self.play()

    def play(self, *events):
        for event in events:
            self.grid.inject(Event(**event))
        phase = self.grid.settle().phase
        grid = self.view.conditions.running_grid()
        self.view.take_optimum(self.view.conditions, optimum(grid, self.view.conditions.limits))
        self.view.take_flows(LineFlows(grid).at(self.view.state))
        return phase

    def frames(self):
        frames, grid = Frames(self.view, Access.from_environment(), lambda: True, False), self.view.conditions.grid
        frames.place(grid, lay_out(grid))
        return frames.stream()

    def said(self, level):
        return " ".join(alert["text"] for alert in alerts(self.view) if alert["level"] == level)


def test_a_page_that_opens_late_gets_the_past_and_then_only_changes():
    watched = Watched("case6ww")
    phase = watched.play({"do": "stop-agent", "bus": 2})
    frames = watched.frames()
    first, second = next(frames), next(frames)
    assert max(sample["mismatch"] for sample in first["samples"]) == pytest.approx(phase.peak_mismatch_mw, abs=1e-3)
    assert first["samples"][-1]["outputs"] == pytest.approx([unit.p_mw for unit in phase.units], abs=1e-3)
    assert first["samples"][-1]["prices"][1] is None
    assert [mark["label"] for mark in first["marks"]] == ["stop agent 2"]
    assert first["live"]["buses"]["2"]["state"] == "offline"
    assert not any("2" in link.split() for link in first["live"]["links"])
    assert first["totals"]["optimum"] == pytest.approx(phase.cost, rel=1e-4)
    assert (second.keys(), second["samples"]) == ({"now", "samples"}, [])


def without_events(source):
    return gridconsensus.load_scenario(source).model_copy(update={"events": ()})


def test_flows_and_prices_are_those_of_the_plant_and_of_the_central_optimum():
    watched = Watched(without_events("congestion"))
    phase = watched.play({"do": "set-load", "bus": "town", "load_mw": 110})
    frame, best = next(watched.frames()), watched.view.optimum
    flows, prices = frame["live"]["flows"], [bus.price for bus in best.buses]
    assert [flows[pair_key(*line.between)]["mva"] for line in phase.lines] == pytest.approx(
        [line.mva for line in phase.lines], abs=1e-3
    )
    assert {key: flow["price"] for key, flow in flows.items() if "price" in flow} == {
        "hydro town": pytest.approx(best.lines[0].price, rel=0.01)
    }
    assert [bus["nodal"] for bus in frame["live"]["buses"].values()] == pytest.approx(prices, rel=0.01)
    assert frame["samples"][-1]["prices"] == pytest.approx(prices, rel=0.01)
    assert frame["totals"]["nodal"] == pytest.approx([min(prices), max(prices)], rel=0.01)


@pytest.mark.parametrize(("load_mw", "prefix"), [(1.23456e-5, ""), (0.0123456, "k"), (12.3456, "M"), (123456, "G")])
def test_a_grid_of_any_size_keeps_its_digits_and_its_unit(load_mw, prefix):
    watched = Watched({"buses": [{"id": 1, "load_mw": load_mw}], "units": [{"bus": 1, "p_max_mw": 1e6, "c1": 10}]})
    sample = next(watched.frames())["samples"][-1]
    assert [sample["demand"], *sample["outputs"], sample["cost"] / 10] == pytest.approx([load_mw] * 3, rel=1e-5, abs=0)
    watched.play({"do": "scale-load", "factor": 0.01})
    assert next(watched.frames())["scale"]["prefix"] == prefix


def test_a_stuck_unit_is_told_once_and_marked_at_its_bus():
    watched = Watched(without_events("microgrid"))
    watched.play({"do": "set-equipment", "unit": "diesel", "cap_kw": 4})
    assert watched.said("warning").count("unit diesel delivers no more than 4.00 kW") == 1
    assert [bus for bus, live in next(watched.frames())["live"]["buses"].items() if "faults" in live] == ["diesel"]


def test_a_partition_is_told_until_it_heals():
    watched = Watched("case9")
    assert "partition" not in watched.said("warning")
    watched.play({"do": "cut-link", "between": [1, 4]})
    watched.grid.advance(10)
    assert "partitioned into 2 groups" in watched.said("warning")
    assert "the smallest is bus 1." in watched.said("warning")
    watched.play({"do": "heal-link", "between": [1, 4]})
    assert "partition" not in watched.said("warning")


def test_a_shortfall_is_an_error_and_an_overload_a_warning():
    watched = Watched("case6ww")
    assert watched.said("error") == ""
    assert "Overloaded line 2-4" in watched.said("warning")
    phase = watched.play({"do": "trip-unit", "unit": 1}, {"do": "trip-unit", "unit": 3})
    assert f"{phase.mismatch_mw:.2f} MW short" in watched.said("error")


def test_an_agent_that_dies_and_returns_unasked_is_marked():
    watched = Watched("case6ww")
    watched.grid.kill("3")
    watched.play()
    assert [mark.label for mark in watched.view.marks.latest] == ["agent 3 lost"]
    assert "No agent at bus 3" in watched.said("warning")
    watched.grid.start("3")
    watched.play()
    assert [mark.label for mark in watched.view.marks.latest] == ["agent 3 lost", "agent 3 back"]
    assert "No agent" not in watched.said("warning")


def test_a_bus_that_the_case_never_had_is_marked_drawn_and_given_a_curve():
    watched = Watched("case6ww")
    new = {"bus": {"id": "farm", "load_mw": 5.0}, "lines": [{"between": ["farm", "4"]}]}
    watched.grid.add(AgentConfig.model_validate({"bus": "farm", "neighbours": ["4"], "new": new}))
    phase = watched.play()
    frame = next(watched.frames())
    assert [mark["label"] for mark in frame["marks"]] == ["bus farm added"]
    assert "4 farm" in frame["live"]["links"]
    assert frame["curves"]["buses"][-1] == "farm"
    assert frame["samples"][-1]["prices"][-1] == pytest.approx(phase.price, rel=1e-3)


def test_another_grid_under_the_same_name_starts_afresh():
    watched = Watched("case9")
    frames = watched.frames()
    next(frames)
    Watched("case6ww", watched.view)
    frame = next(frames)
    assert frame["reset"]
    assert (frame["totals"]["online"], frame["curves"]["buses"]) == (6, list("123456"))


def test_history_is_bounded_on_a_grid_of_any_size():
    history, state = History(), Watched("case6ww").view.state
    history.follow(Grid(buses=tuple(Bus(id=number) for number in range(1000))))
    assert len(set(history.buses)) == MOST_CURVES
    for number in range(5 * history.capacity):
        history.add(number, state, {}, optimum_cost=number)
        assert len(history.samples) <= history.capacity
    times = [sample["t"] for sample in history.samples]
    assert times[0] == 0 and max(np.diff(times)) <= 64 and set(np.diff(times[-history.capacity // 2 :])) == {1}


def test_a_finished_day_stays_whole_however_long_the_page_is_open():
    history, state = History(), Watched("case6ww").view.state
    for number in range(30_000):
        history.add(number / 100, state, {}, optimum_cost=number, hour=number / 100 if number <= 2400 else None)
    hours = [sample["hour"] for sample in history.samples if "hour" in sample]
    assert hours[0] == 0 and max(np.diff([*hours, 24])) <= 5 / 60


def test_the_last_digits_of_a_resting_grid_are_no_activity():
    watched = Watched("demo")
    watched.grid.play()
    rested_s = watched.grid.now
    watched.grid.advance(2)
    stirred = {unit: 1.00001 * p_mw for unit, p_mw in watched.view.state.setpoints_mw.items()}
    watched.view.history.add(
        watched.grid.now, watched.view.state.model_copy(update={"setpoints_mw": stirred}), {}, None
    )
    later = [sample for sample in watched.view.history.samples if sample["t"] > rested_s + 1]
    assert later and all(sample.get("resting") for sample in later)


def test_an_absurd_load_leaves_the_unit_as_it_was():
    watched = Watched(without_events("microgrid"))
    watched.play({"do": "set-load", "bus": "shop", "load_mw": 35})
    assert next(watched.frames())["scale"]["prefix"] == "k"


def test_three_islands_are_told_worst_first_and_each_once():
    buses = [{"id": name, "load_mw": load_mw} for name, load_mw in zip("abc", (50, 12, 30), strict=True)]
    units = [{"bus": name, "p_max_mw": most_mw, "c1": 10} for name, most_mw in zip("abc", (49, 10, 5), strict=True)]
    watched = Watched({"buses": buses, "units": units})
    told = [(alert["level"], alert["text"].split(":")[0]) for alert in alerts(watched.view) if "short" in alert["text"]]
    assert told == [
        ("error", f"The island of bus {bus} is {mw}.00 MW short") for bus, mw in zip("cba", (25, 2, 1), strict=True)
    ]
    assert alerts(watched.view)[0]["text"].startswith(told[0][1])


def test_events_have_the_times_of_the_result_and_one_that_the_script_overwrites_is_marked():
    script = [{"at": 9, "do": "scale-load", "factor": 1.01}, {"at": 12, "do": "set-load", "bus": 4, "load_mw": 60}]
    watched = Watched({"case": "case6ww", "events": script})
    phase = watched.play({"do": "set-load", "bus": 4, "load_mw": 80, "id": "mine"})
    watched.grid.advance(15)
    assert [(mark["number"], mark["seconds"], mark["label"]) for mark in next(watched.frames())["marks"]] == [
        (1, pytest.approx(phase.start_s), "load 80 MW at bus 4"),
        (2, pytest.approx(9), "load ×1.01"),
        (3, pytest.approx(12), "load 60 MW at bus 4"),
        (4, pytest.approx(12), "the script overwrote event 1, load 80 MW at bus 4"),
    ]


@pytest.mark.parametrize("case", ["case6ww", "case30", "case300"])
def test_the_layout_keeps_buses_apart_and_lines_short(case):
    grid = gridconsensus.load_scenario(case).grid
    points = lay_out(grid)
    at = {bus.id: point for bus, point in zip(grid.buses, points, strict=True)}
    assert pdist(points).min() > 0.5
    assert np.median([np.linalg.norm(at[line.between[0]] - at[line.between[1]]) for line in grid.lines]) < 1.5


@pytest.mark.parametrize("count", [1, 2, 3, 7])
def test_buses_without_lines_are_laid_out_too(count):
    points = lay_out(Grid(buses=tuple(Bus(id=number) for number in range(count))))
    assert points.shape == (count, 2)
    assert np.isfinite(points).all() and (pdist(points) > 0.5).all()
