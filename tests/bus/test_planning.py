"""The plan among agents: surprises, deaths, cars that come and go, and a solver that takes its time."""

from concurrent.futures import Executor, Future
from functools import partial

import pytest
from pytest import approx

from gridconsensus import load_scenario, simulate
from gridconsensus.bus.agent import BusAgent
from gridconsensus.observe.collector import ResultCollector
from gridconsensus.observe.playing import play_in_virtual_time
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Measurement, Setpoint
from gridconsensus.protocol.forecasts import WholePlan
from gridconsensus.protocol.machine import Publish
from gridconsensus.runtime.virtual import VirtualGrid
from homes import DIESEL, HOUR, SUPPLY, battery, car, kw, kwh, running, site, warnings_of

METHODS = ["offer-consensus", "tree-clearing", "tree-newton"]


class Plans:
    subscriptions = {topics.of_bus("+", "plan"): WholePlan}

    def __init__(self):
        self.seen = []

    def see(self, now, topic, plan):
        self.seen.append((topics.bus_of(topic), plan))


def outage(since_h, until_h, how):
    kinds = {"unit": ("trip-unit", "restore-unit"), "between": ("open-line", "close-line")}[how]
    target = {how: "grid" if how == "unit" else ["gate", "house"]}
    return [{"at": at_h * HOUR, "do": do, **target} for at_h, do in zip((since_h, until_h), kinds, strict=True)]


@pytest.mark.parametrize(("algorithm", "how"), [*zip(METHODS, ["between", "unit", "between"], strict=True)])
def test_in_an_outage_that_nobody_announced_the_site_carries_itself_and_then_recovers(tmp_path, algorithm, how):
    """Of 20 kW, 2 are cheaper to shed than to make, the diesel makes 10, and the backup gives the 2 that it can."""
    shed = [{"share": 0.1, "price": 300}, {"share": 0.5, "price": 2000}]
    units = [SUPPLY, DIESEL, battery(2, capacity_kwh=12, energy_kwh=12, backup_kwh=12)]
    keys = site(tmp_path, units, shed, load=[20] * 6, more={"events": outage(1, 3, how)})
    result = simulate(keys, algorithm=algorithm)
    assert running(result) == [False, True, True, False, False, False]
    assert [1000 * phase.buses[1].shed_mw for phase in result.phases] == approx([0, 8, 8, 0, 0, 0], abs=0.02)
    assert kwh(result) == approx([12, 10, 8, 10, 12, 12], abs=0.03)
    assert result.totals.unserved_mwh < 1e-5
    assert {phase.status for phase in result.phases} == {"converged"}


@pytest.mark.parametrize("backup_kwh", [None, 12])
def test_no_load_goes_unserved_while_a_battery_holds_energy(tmp_path, backup_kwh):
    keys = site(
        tmp_path,
        [SUPPLY, battery(energy_kwh=12, backup_kwh=backup_kwh)],
        load=[5] * 8,
        more={"events": outage(0.01, 2, "unit")},
    )
    result = simulate(keys)
    assert kw(result, "battery")[1:3] == approx([5, 5], abs=0.01)
    assert result.totals.unserved_mwh < 1e-5


@pytest.mark.parametrize(("how", "shed"), [("unit", None), ("between", [{"share": 1, "price": 900}])])
def test_a_battery_carries_a_short_outage_though_it_could_not_last_the_row(tmp_path, how, shed):
    units, events = [SUPPLY, battery(energy_kwh=8, capacity_kwh=8)], outage(1, 2, how)
    result = simulate(site(tmp_path, units, shed, times=["00:00", "06:00"], load=[5, 5], more={"events": events}))
    assert kwh(result)[1] == approx(3, abs=0.03)
    assert result.totals.unserved_mwh + result.totals.shed_mwh < 1e-5


def test_a_diesel_keeps_its_minimum_time_when_the_supply_comes_back_early(tmp_path):
    diesel = DIESEL | {"commit": {"min_up_h": 2}}
    result = simulate(site(tmp_path, [SUPPLY, diesel], load=[5] * 6, more={"events": outage(1.5, 1.75, "unit")}))
    on_h = [phase.start_s / HOUR for phase, on in zip(result.phases, running(result), strict=True) if on]
    assert on_h == approx([1.5, 1.75, 2, 3])


@pytest.mark.parametrize("algorithm", METHODS)
def test_the_next_bus_takes_over_when_the_one_that_plans_dies(tmp_path, algorithm):
    """The barn's id comes first. Only a plan made after 01:00 can know that the supply fails at 03:00."""
    keys = site(tmp_path, [SUPPLY, DIESEL, battery(1) | {"bus": "barn"}], p_max_kw=[30, 30, 30, 0, 30])
    keys["buses"].append({"id": "barn"})
    keys["lines"].append({"between": ["gate", "barn"]})
    plans, events = Plans(), [{"at": 0.5 * HOUR, "do": "stop-agent", "bus": "barn"}]
    result = play_in_virtual_time(load_scenario(keys | {"events": events, "algorithm": algorithm}), watchers=[plans])
    assert {bus for bus, plan in plans.seen if plan.times_s and plan.times_s[0] < 0.4 * HOUR} == {"barn"}
    assert {bus for bus, plan in plans.seen if plan.times_s and plan.times_s[0] > 0.6 * HOUR} == {"house"}
    assert running(result) == [False] * 4 + [True, False]
    assert result.totals.unserved_mwh < 1e-5


@pytest.mark.long
def test_a_day_without_surprises_takes_about_one_plan_a_row_and_all_of_it_is_valid_on_the_wire():
    plans, collector = Plans(), ResultCollector()
    world = VirtualGrid(load_scenario("farm"), watchers=[plans, collector], wire=True)
    world.plant.skips_rest = True
    world.play()
    assert world.invalid == [] and len(plans.seen) < 30
    first = {course.unit: course for course in plans.seen[0][1].courses}
    assert first["diesel"].running == tuple(18 <= hour < 21 for hour in range(24))
    assert first["car1"].deadlines == ((17 * HOUR, 0.03, 0),)


class SlowSolver(Executor):
    def __init__(self):
        self.jobs = []

    def submit(self, solve, question):
        self.jobs.append((Future(), partial(solve, question)))
        return self.jobs[-1][0]

    def finish(self):
        for future, solve in self.jobs:
            if not future.done():
                future.set_result(solve())


def test_heartbeats_and_dispatch_go_on_while_the_solver_works(tmp_path, monkeypatch):
    solver = SlowSolver()
    monkeypatch.setattr("gridconsensus.runtime.virtual.BusAgent", partial(BusAgent, executor=solver))
    world = VirtualGrid(load_scenario(site(tmp_path, [SUPPLY, battery()], c1=[100, 300])))
    world.advance(30)
    assert len(solver.jobs) == 1 and world.plant.conditions.offline == ()
    assert world.plant.totals.mismatch_mw == approx(0, abs=1e-6)
    assert "it gets no plan" in world.plant.reports["house"].faults[0]
    for _ in range(3):
        solver.finish()
        world.advance(1)
    assert world.plant.physics.outputs_mw["battery"] == approx(-0.01, rel=0.02)
    assert world.plant.reports["house"].faults == ()


class Charger:
    """Real equipment at the house, which does as it is told and says what car is plugged in."""

    subscriptions = {topics.of_bus("house", "setpoint"): Setpoint}

    def __init__(self):
        self.deadline, self.needs, self.p_mw, self._readings = 0.0, None, 0.0, 0

    def receive(self, now, topic, setpoint):
        self.p_mw, self.deadline = setpoint.p_mw.get("car", self.p_mw), now

    def tick(self, now):
        self.deadline, self._readings = now + 0.5, self._readings + 1
        units = {"car": {"p_mw": self.p_mw, "needs": self.needs}}
        reading = Measurement(stamp=(1, self._readings), load_mw=0.005, units=units, exact=True)
        return [Publish(topics.of_bus("house", "measurement"), reading)]

    def will(self):
        return None

    def connect(self, now):
        return None


def test_a_measurement_brings_a_car_and_takes_it_away(tmp_path):
    charger, keys = Charger(), site(tmp_path, [SUPPLY, car()], c1=[100, 300])
    world = VirtualGrid(load_scenario(keys), equipment={"house": charger})
    world.advance(5)
    assert charger.p_mw == 0
    charger.needs = [{"until": 2 * HOUR, "energy_kwh": 4}]
    world.advance(3)
    assert charger.p_mw == approx(-0.004, rel=0.01)
    charger.needs = [{"until": 0.5 * HOUR, "energy_kwh": 4}]
    world.advance(3)
    assert charger.p_mw == approx(-0.005) and "car falls 1.5" in world.plant.reports["house"].faults[0]
    charger.needs = []
    world.advance(3)
    assert charger.p_mw == 0 and world.plant.reports["house"].faults == ()


def congested(tmp_path, **more):
    keys = site(tmp_path, [SUPPLY, battery(capacity_kwh=10, energy_kwh=5)], load=[5, 20, 5, 5], c1=[500, 100, 100, 100])
    keys["lines"][0]["rating_kva"], keys["units"][0] = 15, SUPPLY | {"c1": 0}  # the profile alone has its prices
    return keys | {"limits": ["lines"]} | more


def test_a_battery_keeps_its_charge_for_congestion_to_come(tmp_path):
    result = simulate(congested(tmp_path))
    assert kw(result, "battery")[:2] == approx([0, 5], abs=0.01)
    assert (result.totals.cost, result.totals.optimum_cost) == approx((5.5, 5.5), rel=1e-3)
    assert warnings_of(result) == []


def test_a_battery_keeps_its_charge_for_a_voltage_that_will_sag(tmp_path):
    """The cable drops 0.5% for each kW or so, which leaves about 15 kW within the bound."""
    keys = congested(tmp_path, losses="ac", limits=["voltages"])
    keys["lines"] = [{"between": ["gate", "house"], "r_pu": 0.45, "x_pu": 0.05}]
    keys["buses"][1]["v_min_pu"], keys["units"][1]["v_pu"] = 0.925, False
    result = simulate(keys)
    assert [phase.status for phase in result.phases] == ["converged"] * 4
    assert result.totals.cost == approx(result.totals.optimum_cost, rel=0.02)


def test_with_no_forecast_a_battery_does_not_outbid_a_limit(tmp_path):
    keys = congested(tmp_path, events=[{"at": 2 * HOUR, "do": "set-load", "bus": "house", "load_kw": 14}])
    del keys["profile"]
    keys["buses"][1]["load_kw"], keys["units"][0] = 20, SUPPLY
    last = simulate(keys).phases[-1]
    assert last.status == "converged" and -1.001 < 1000 * last.outputs_mw["battery"] < 0
