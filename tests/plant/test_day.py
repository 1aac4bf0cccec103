"""Time series, storage that plans, a day's totals, and the clock that skips a resting grid."""

import gc
import json
import threading
from collections import deque
from dataclasses import replace
from types import FunctionType, ModuleType

import pytest
from pytest import approx

from days import Battery, Day
from gridconsensus import InputError, load_scenario, run, simulate, solve
from gridconsensus.observe.collector import ResultCollector
from gridconsensus.observe.playing import play_in_virtual_time
from gridconsensus.protocol import topics
from gridconsensus.protocol.plant_messages import EventResult, PlantState
from gridconsensus.runtime.virtual import PLANT, VirtualGrid
from live import state_of
from support import cli, wait_until

DAY, HOUR = Day(), 3600
QUADRATIC_ONLY = ["lambda-consensus", "event-triggered", "optimal-control"]


class Log:
    def __init__(self, topic=topics.PLANT_STATE, model=PlantState):
        self.subscriptions, self.seen = {topic: model}, []

    def see(self, now, topic, message):
        self.seen.append(message)


def unit(phase, name="battery0"):
    return next(each for each in phase.units if each.id == name)


def warnings_of(result):
    return [warning for phase in result.phases for warning in phase.warnings]


def assert_is_best(result, day, within=1e-3):
    assert [phase.status for phase in result.phases] == ["converged"] * len(result.phases)
    assert result.totals.cost == approx(day.least_cost(), rel=within)
    for number, battery in enumerate(day.batteries):
        assert 1000 * unit(result, f"battery{number}").energy_mwh >= battery.start_kwh - 0.005 * battery.kwh


def skipping(scenario, *watchers, **options):
    world = VirtualGrid(scenario, watchers=watchers, **options)
    world.plant.skips_rest = True
    return world


def play_until(world, states, time_s):
    while not states.seen or states.seen[-1].time_s < time_s:
        world.advance(0.05)


DAYS = {
    "one battery": DAY,
    "three batteries": replace(DAY, batteries=(Battery(), Battery("gate"), Battery("shop", 5, 20, 0, 0.95))),
    "one stops while another goes on": Day(
        (10, 10, 17, 17),
        (0,) * 4,
        (50, 200, 300, 300),
        (0,) * 4,
        (60,) * 4,
        (Battery(start_kwh=0), Battery("gate", 10, 20, 0, 1)),
    ),
    "twins at one bus": replace(DAY, batteries=(Battery(efficiency=1),) * 2),
    "negative prices": replace(DAY, buy=(100, -50, -80, 200, 350, 250), sell=(40, -60, -90, 40, 40, 40)),
    "no battery": replace(DAY, batteries=()),
}


@pytest.mark.sample(quick=2)
@pytest.mark.parametrize("name", DAYS)
def test_agents_and_solve_find_the_cheapest_day(tmp_path, name):
    day, states = DAYS[name], Log()
    scenario = day.scenario(tmp_path)
    assert_is_best(solve(scenario), day, 1e-4)
    result = play_in_virtual_time(scenario, watchers=[states])
    assert_is_best(result, day)
    assert warnings_of(result) == []
    assert result.totals.optimum_cost == approx(day.least_cost(), rel=1e-4)
    assert (result.totals.hours, result.totals.demand_mwh) == approx((len(day.buy), sum(day.load_kw) / 1000), rel=1e-4)
    for number, battery in enumerate(day.batteries):
        kwh = battery.start_kwh
        for phase in result.phases:
            own = unit(phase, f"battery{number}")
            kwh -= 1000 * own.p_mw * (1 / battery.efficiency if own.p_mw > 0 else battery.efficiency)
            assert 1000 * own.energy_mwh == approx(kwh, abs=0.01 * battery.kwh)


def test_a_span_too_long_for_one_program_is_solved_in_windows(tmp_path, monkeypatch):
    monkeypatch.setattr("gridconsensus.grid.central.day._WINDOW", 12)
    monkeypatch.setattr("gridconsensus.grid.central.day._KEPT", 5)
    day = Day(*(4 * series for series in (DAY.load_kw, DAY.sun_kw, DAY.buy, DAY.sell, DAY.import_kw)))
    assert_is_best(solve(day.scenario(tmp_path)), day, 1e-4)


def test_what_is_curtailed_is_given_for_each_phase_and_the_day(tmp_path):
    scenario = DAYS["no battery"].scenario(tmp_path)
    for result in solve(scenario), simulate(scenario):
        assert [1000 * phase.curtailed_mw for phase in result.phases] == approx([0, 0, 60 - 20 - 10, 0, 0, 0], abs=0.01)
        assert result.totals.curtailed_mwh == approx(0.03, rel=1e-3)


@pytest.mark.parametrize("forecast", [True, False])
def test_no_setpoint_overfills_or_overdrains_a_store(tmp_path, forecast):
    """The plant would stop the unit at its bound, so this adds up the setpoints themselves."""
    day = replace(DAY, buy=(200, 1000, 50, 50, 200, 200), load_kw=(20, 70, 20, 20, 20, 20))
    scenario = day.scenario(tmp_path)
    kwh, since_s, kw, seen = 10.0, 0.0, 0.0, []

    class Sum:
        subscriptions = {topics.PLANT_STATE: PlantState}

        def see(self, now, topic, state):
            nonlocal kwh, since_s, kw
            kwh -= kw * (1 / 0.9 if kw > 0 else 0.9) * (state.time_s - since_s) / HOUR
            since_s, kw = state.time_s, 1000 * world.plant.physics.setpoints_mw["battery0"]
            seen.append(kwh)

    world = skipping(scenario if forecast else scenario.model_copy(update={"profile": None}), Sum())
    world.play()
    assert -0.01 < min(seen) < 3 and 27 < max(seen) < 30.01


def quadratic_day(folder, **more):
    """Two equal generators, so by hand the battery levels the load, at 30 kW."""
    (folder / "day.csv").write_text(
        "hours,bus b kW,unit one p_max_kw,unit two c1\n0,20,50,100\n1,40,50,100\n2,30,10,120"
    )
    generator = {"p_max_kw": 50, "c2": 2000, "c1": 100}
    battery = {"p_min_kw": -20, "p_max_kw": 20, "c2": 1e-3, "storage": {"capacity_kwh": 40, "energy_kwh": 20}}
    return {
        "base_kva": 100,
        "losses": "none",
        "profile": str(folder / "day.csv"),
        "buses": [{"id": name} for name in "abc"],
        "lines": [{"between": ["a", "b"]}, {"between": ["b", "c"]}],
        "units": [
            {"id": "one", "bus": "a", **generator},
            {"id": "two", "bus": "c", **generator},
            {"id": "battery0", "bus": "b", **battery},
        ],
    } | more


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize("algorithm", ["offer-consensus", "tree-clearing", "projected-gradient", *QUADRATIC_ONLY])
def test_every_method_follows_time_series(tmp_path, algorithm):
    keys = quadratic_day(tmp_path)
    result = simulate(keys | {"units": keys["units"][:2]}, algorithm=algorithm)
    found = [1000 * each.p_mw for phase in result.phases for each in phase.units]
    assert found == approx([10, 10, 20, 20, 10, 20], abs=0.15)


@pytest.mark.sample(quick=2)
@pytest.mark.parametrize("algorithm", ["tree-clearing", *QUADRATIC_ONLY])
def test_every_method_that_passes_rows_on_follows_the_plan_for_a_battery(tmp_path, algorithm):
    """At one price λ for all hours, 5 (λ − 100) / 4 − 20 / 4 + 10 = 90 kWh, so λ = 168 and a generator gives 17 kW."""
    keys = quadratic_day(tmp_path)
    del keys["units"][2]["c2"]
    result = simulate(keys, algorithm=algorithm)
    assert [1000 * unit(phase).p_mw for phase in result.phases] == approx([20 - 34, 40 - 34, 30 - 22], abs=0.2)


@pytest.mark.long
def test_a_method_that_carries_no_forecasts_says_that_storage_follows_the_rule(tmp_path):
    keys, algorithm = quadratic_day(tmp_path), "projected-gradient"
    assert "battery0 stays idle while this method gives it no price" in simulate(keys, algorithm=algorithm).warnings[0]
    keys["units"][2]["c1"] = 140
    result = simulate(keys, algorithm=algorithm)
    assert "short of its final energy" in " ".join(result.warnings)
    assert all("follows the simple rule" in " ".join(phase.warnings) for phase in result.phases)
    assert result.totals.unserved_mwh == 0 and result.status == "converged"
    assert unit(result.phases[1]).energy_mwh < unit(result.phases[0]).energy_mwh


def test_without_a_forecast_a_battery_charges_until_its_energy_is_worth_the_price(tmp_path):
    """Its energy is worth c1 × (1.5 − charge): 150 at three quarters, and 250 at one quarter."""
    keys = DAY.keys(tmp_path)
    del keys["profile"]
    keys["buses"][1]["load_kw"], keys["units"][0]["c1"], keys["units"][3]["c1"] = 25, 150, 200
    del keys["units"][2]
    keys["events"] = [{"at": hours * HOUR, "do": "set-unit", "unit": "grid", "c1": 250} for hours in (8, 16)]
    result = simulate(keys)
    assert [unit(phase).energy_mwh / 0.03 for phase in result.phases[:2]] == approx([0.75, 0.25], abs=0.03)


def test_a_wrong_forecast_is_put_right_by_what_is_measured(tmp_path):
    """No sun was expected, and none is needed to know what to do before it comes."""
    day = replace(
        DAY, buy=(300, 300, 300, 300, 350, 250), sun_kw=(0, 0, 60, 0, 0, 0), batteries=(Battery(start_kwh=0),)
    )
    forecast = replace(day, sun_kw=(0,) * 6).write_profile(tmp_path / "forecast.csv")
    assert_is_best(simulate(day.scenario(tmp_path, forecast=forecast)), day)


def test_storage_plans_on_the_forecast_and_not_on_what_will_happen(tmp_path):
    forecast = replace(DAY, buy=(100,) * 6, sun_kw=(0,) * 6).write_profile(tmp_path / "forecast.csv")
    result = simulate(DAY.scenario(tmp_path, forecast=forecast))
    assert unit(result.phases[0]).p_mw == approx(0, abs=1e-4)
    assert result.totals.cost > 1.01 * result.totals.optimum_cost
    assert result.totals.optimum_cost == approx(DAY.least_cost(), rel=1e-4)


FLAT = replace(DAY, buy=(100,) * 6, sun_kw=(0,) * 6, load_kw=(20, 20, 20, 50, 20, 20), import_kw=(60, 0, 0, 0, 0, 0))


@pytest.mark.parametrize(
    "event",
    [
        {"do": "trip-unit", "unit": "grid"},
        {"do": "stop-agent", "bus": "gate"},
        {"do": "open-line", "between": ["gate", "shop"]},
    ],
    ids=lambda event: event["do"],
)
def test_when_the_supply_is_lost_storage_fills_up_for_a_peak_that_the_diesel_cannot_meet(tmp_path, event):
    day = replace(FLAT, batteries=(Battery(start_kwh=0),))
    result = simulate(day.scenario(tmp_path, events=[{"at": HOUR, **event}]))
    assert result.totals.unserved_mwh < 1e-5
    assert result.totals.cost == approx((20 * 100 + (120 + 10 / 0.81) * 400) / 1000, rel=2e-3)
    assert result.totals.optimum_cost == approx(day.least_cost(), rel=1e-3)


def test_a_battery_takes_over_when_the_agent_of_another_dies(tmp_path):
    """The better battery was to shift 10 kWh from the first two hours to the third."""
    batteries = Battery("gate", start_kwh=0), Battery("shed", start_kwh=0, efficiency=1)
    day = Day((10,) * 3, (0,) * 3, (110, 100, 300), (0,) * 3, batteries=batteries)
    result = simulate(day.scenario(tmp_path, events=[{"at": HOUR / 2, "do": "stop-agent", "bus": "shed"}]))
    assert result.totals.cost == approx((10 * 110 + (10 + 10 / 0.81) * 100) / 1000, rel=2e-3)


@pytest.mark.parametrize("name", ["shed", PLANT])
def test_a_restarted_agent_or_plant_knows_the_stored_energy(tmp_path, name):
    states, collector = Log(), ResultCollector()
    world = skipping(DAY.scenario(tmp_path), states, collector)
    play_until(world, states, 4.4 * HOUR)
    world.plant.skips_rest = False
    world.advance(2)
    world.kill(name)
    before = states.seen[-1]
    world.advance(5)
    world.start(name)
    world.advance(5 if name == PLANT else 0)
    assert 0.015 < before.energy_mwh["battery0"] == approx(states.seen[-1].energy_mwh["battery0"], abs=1e-4)
    world.plant.skips_rest = True
    world.play()
    totals = collector.result().totals
    assert (totals.hours, totals.cost) == approx((6, DAY.least_cost()), rel=3e-3)


@pytest.mark.parametrize(("energy_mwh", "sign"), [(-0.002, -1), (0.033, 1)])
def test_a_metered_charge_outside_its_bounds_counts_as_the_bound(tmp_path, energy_mwh, sign):
    from gridconsensus.bus.planning.intervals import plan_from
    from gridconsensus.bus.planning.orders import Order, Question
    from gridconsensus.bus.planning.store import Store
    from gridconsensus.protocol.forecasts import Forecast, Outlook

    units, store = DAY.scenario(tmp_path).grid.units, Store()
    outlook = Outlook(time_s=0, load_mw=0.1, demand_mw=0.1, units=units, stored={"battery0": (energy_mwh, 0)})
    schedule, _ = plan_from(Question({"all": outlook}, {"all": Forecast(times_s=(0, HOUR))}, 0))
    assert 1000 * schedule.orders["all"]["battery0"].p_mw[0] == approx(18 if sign > 0 else -10 / 0.9, abs=0.01)
    store.read(0, energy_mwh, 0)
    store.obey(0, Order(-sign * 0.02, 100, 100, HOUR))
    offered = store.offer(units[3], 0)
    assert (offered.p_min_mw, offered.p_max_mw) == approx((0, 0.02) if sign > 0 else (-0.02, 0))


def test_storage_keeps_within_a_line_limit(tmp_path):
    """The plan ignores the line, and would charge at 20 kW on top of the load."""
    day = Day((20, 20), (0, 0), (100, 300), (0, 0), batteries=(Battery(start_kwh=0),))
    cable = {"r_pu": 1e-4, "x_pu": 1e-3}
    lines = [{"between": ["gate", "shop"], "rating_kva": 30, **cable}, {"between": ["shop", "shed"], **cable}]
    keys = day.keys(tmp_path, losses="ac", lines=lines, limits=["lines"])
    keys["units"][1]["v_pu"] = False
    by_hand = (30 * 100 + (20 - 10 * 0.81) * 300) / 1000
    assert solve(keys).totals.cost == approx(by_hand, rel=2e-3)
    result = simulate(keys)
    assert [phase.status for phase in result.phases] == ["converged"] * 2
    assert max(phase.lines[0].mva for phase in result.phases) < 0.0301
    assert result.totals.cost == approx(by_hand, rel=0.01)


def test_every_message_of_a_day_is_valid_on_the_wire(tmp_path):
    collector = ResultCollector()
    world = skipping(DAYS["negative prices"].scenario(tmp_path), collector, wire=True)
    world.play()
    assert world.invalid == []
    assert_is_best(collector.result(), DAYS["negative prices"])


def test_skipping_changes_no_result(tmp_path):
    """Rows of 36 s, and a battery to match."""
    keys = replace(DAY, batteries=(Battery(kwh=0.3, start_kwh=0.1),)).keys(tmp_path)
    header, *rows = (tmp_path / "day.csv").read_text().splitlines()
    (tmp_path / "day.csv").write_text("\n".join([header, *(f"0.0{row}" for row in rows)]))
    collector, scenario = ResultCollector(), load_scenario(keys)
    VirtualGrid(scenario, watchers=[collector]).play()
    slow, fast = collector.result(), simulate(scenario)
    assert fast.totals.model_dump(exclude={"bill"}) == approx(
        slow.totals.model_dump(exclude={"bill"}), rel=1e-3, abs=1e-7
    )
    for ours, theirs in zip(fast.phases, slow.phases, strict=True):
        assert (ours.status, ours.start_s) == (theirs.status, approx(theirs.start_s, abs=1e-3))
        assert [each.p_mw for each in ours.units] == approx([each.p_mw for each in theirs.units], abs=1e-4)


def test_a_resting_grid_says_no_more_in_a_week_than_in_an_hour(write):
    def states(step_s):
        write(f"seconds,factor\n0,1\n{step_s},0.9\n{2 * step_s},1.1", "day.csv")
        log = Log()
        result = play_in_virtual_time(load_scenario(write('case = "case6ww"\nprofile = "day.csv"')), watchers=[log])
        assert [phase.start_s for phase in result.phases] == approx([0, step_s, 2 * step_s], abs=1e-3)
        assert result.totals.demand_mwh == approx(210 * 3 * step_s / HOUR)
        assert result.totals.cost == approx(sum(phase.cost for phase in result.phases) * step_s / HOUR, rel=1e-4)
        return len(log.seen)

    assert states(56 * HOUR) <= states(HOUR / 3) + 3


@pytest.mark.parametrize("name", ["one battery", "no battery"])
def test_totals_cover_what_was_played_before_a_timeout_or_ctrl_c(tmp_path, name):
    class Interrupter(Log):
        def see(self, now, topic, state):
            if state.time_s >= 2 * HOUR:
                raise KeyboardInterrupt

    scenario = DAYS[name].scenario(tmp_path)
    timed_out, stopped = (
        simulate(scenario, timeout=1.5 * HOUR),
        play_in_virtual_time(scenario, watchers=[Interrupter()]),
    )
    assert (timed_out.totals.hours, timed_out.totals.demand_mwh) == approx((1.5, 0.0325), rel=1e-3)
    assert (stopped.totals.hours, stopped.totals.demand_mwh) == approx((2, 0.045), rel=1e-3)
    assert stopped.interrupted
    for result in timed_out, stopped:
        assert result.totals.optimum_cost == approx(result.totals.cost, rel=2e-3)


def test_the_events_of_a_profile_are_marked_as_such(tmp_path):
    log, trip = Log(topics.PLANT_EVENT, EventResult), {"at": HOUR, "do": "trip-unit", "unit": "diesel"}
    play_in_virtual_time(DAYS["no battery"].scenario(tmp_path, events=[trip]), watchers=[log])
    assert [each.event.do for each in log.seen if not each.of_profile] == ["trip-unit"]
    assert len(log.seen) == 1 + 6 * 3


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"storage": {"capacity_kwh": 30}}, r"storage\.energy_mwh"),
        ({"storage": {"capacity_kwh": 30, "energy_kwh": 31}}, "energy_mwh 0.031 is not between"),
        (
            {"storage": {"capacity_kwh": 30, "energy_kwh": 9, "min_kwh": 5, "final_kwh": 0}},
            "final_mwh 0 is not between",
        ),
        ({"storage": {"capacity_kwh": 0, "energy_kwh": 0}}, r"storage\.capacity_.wh.*greater than 0"),
        ({"storage": {"capacity_kwh": 30, "energy_kwh": 9, "charge_efficiency": 95}}, "charge_efficiency.* 1"),
        ({"storage": {"capacity_kwh": 30, "energy_kwh": 9, "soc": 0.5}}, r"storage\.soc: unknown key"),
        ({"p_min_kw": 5}, "battery0: storage must be able to stand idle"),
    ],
)
def test_bad_storage_keys_get_a_clear_error(tmp_path, keys, said):
    document = DAY.keys(tmp_path)
    document["units"][3] |= keys
    with pytest.raises(InputError, match=said):
        load_scenario(document)


def as_file(scenario, folder):
    (folder / "day.json").write_text(scenario.model_dump_json())
    return folder / "day.json"


@pytest.mark.long
def test_a_looping_plant_does_not_grow(tmp_path):
    day, states = Day((10, 10), (0, 0), (100, 300), (0, 0), batteries=(Battery(start_kwh=0),)), Log()
    world = VirtualGrid(day.scenario(tmp_path, loop=True), watchers=[states])
    world.advance(1)
    world.kill(PLANT)  # only one that runs on its own loops
    world.start(PLANT)
    world.plant.skips_rest = True

    def size_after(laps):
        play_until(world, states, (2 * laps - 0.5) * HOUR)
        world.plant.skips_rest = False
        world.advance(2)
        world.plant.skips_rest = True
        found, waiting = {}, [world.plant]
        while waiting:
            each = waiting.pop()
            if id(each) not in found and not isinstance(each, type | ModuleType | FunctionType | VirtualGrid):
                found[id(each)] = each
                waiting += gc.get_referents(each)
        # The open phase's record is bounded, and longer in some laps than in others.
        unbounded = (each for each in found.values() if not (isinstance(each, deque) and each.maxlen))
        return sum(len(each) for each in unbounded if isinstance(each, list | deque | dict | set))

    early, late = size_after(8), size_after(16)
    assert late < early + 8  # less than one entry a lap
    assert states.seen[-1].accrued.cost == approx(16 * (10 + 10 / 0.81) * 100 / 1000, rel=1e-2)


def test_only_a_profile_can_loop(tmp_path):
    done = cli("compose", "case6ww", "--loop", "--out", tmp_path / "grid")
    assert done.returncode == 2 and "only a profile can loop" in done.stderr


def test_compose_hands_speed_and_loop_to_the_plant(tmp_path):
    assert cli("compose", "microgrid-day", "--speed", 300, "--loop", "--out", tmp_path).returncode == 0
    config = load_scenario(tmp_path / "scenario.json").plant_config()
    assert (config.speed, config.loops) == (300, True)


@pytest.mark.long
def test_a_day_plays_over_mqtt(tmp_path):
    result = run(DAY.scenario(tmp_path), speed=450)  # the agents' delays count that many times
    assert (result.totals.hours, result.totals.cost) == approx((6, DAY.least_cost()), rel=0.03)


@pytest.mark.long
def test_a_plant_loops_a_day(processes, broker, tap_on, tmp_path):
    day = Day((10, 10), (0, 0), (100, 300), (0, 0), batteries=(Battery(start_kwh=0, efficiency=1),))
    scenario, tap = day.scenario(tmp_path), tap_on(broker.port)
    configs = json.dumps([config.model_dump(mode="json") for config in scenario.agent_configs().values()])
    processes.gridconsensus("agent", "--config", configs, "--broker", broker.url)
    wait_until(lambda: len(tap.on("/status")) >= 3)
    processes.gridconsensus("plant", as_file(scenario, tmp_path), "--speed", 1500, "--loop", "--broker", broker.url)
    wait_until(lambda: state_of(tap).get("time_s", 0) > 8 * HOUR)
    for hour in 5, 7:
        states = [state for state in tap.on("plant/state") if hour < state["time_s"] / HOUR < hour + 0.9]
        assert states[-1]["setpoints_mw"]["battery0"] == approx(0.01, abs=1e-3)


@pytest.mark.long
def test_a_real_controller_gives_its_own_forecast_and_stored_energy(processes, broker, tap_on, tmp_path):
    """Nothing else knows of the shed's coming load of 115 kW, which is 15 more than supply and diesel can give."""
    keys = DAY.keys(tmp_path, external={"equipment": ["shed"]})
    del keys["profile"], keys["units"][2]
    tap, stop = tap_on(broker.port), threading.Event()
    processes.gridconsensus("run", as_file(load_scenario(keys), tmp_path), "--hold", "--broker", broker.url)
    forecast = {"times_s": [0, HOUR, 2 * HOUR], "load_mw": [0, 0.115]}

    def setpoint_mw():
        return tap.latest.get("grid/main/bus/shed/setpoint", {}).get("p_mw", {}).get("battery0", 0.0)

    def meter():
        for count in range(10_000):
            units = {"battery0": {"p_mw": setpoint_mw(), "energy_mwh": 0.02}}
            reading = {"stamp": [1, count], "time_s": 0, "load_mw": 0, "units": units}
            tap.publish("grid/main/bus/shed/measurement", reading | {"forecast": forecast})
            if stop.wait(0.2):
                return

    (thread := threading.Thread(target=meter)).start()
    try:
        # It holds 20 kWh, and fills up to 30 so as to spare the diesel.
        wait_until(lambda: setpoint_mw() == approx(-0.01 / 0.9, rel=0.02), describe=setpoint_mw)
        wait_until(lambda: state_of(tap).get("energy_mwh") == {"battery0": approx(0.02, abs=1e-4)})
    finally:
        stop.set()
        thread.join()


def test_a_phase_that_is_still_open_counts_its_seconds_as_the_others_do(tmp_path):
    collector = ResultCollector()
    VirtualGrid(DAY.scenario(tmp_path).with_changes(speed=600), watchers=[collector]).advance(0.3)
    assert 0.1 < collector.result(interrupted=True).seconds < 0.3
