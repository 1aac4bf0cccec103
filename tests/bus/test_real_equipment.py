"""Units that lag, err or stick, behind meters that are noisy, coarse or dead."""

from random import Random

import numpy as np
import pytest

import real_equipment
import reference
from gridconsensus import InputError, load_scenario, simulate, solve
from gridconsensus.algorithms.registry import algorithm_names
from gridconsensus.grid.equipment import Behaviour, Metering
from gridconsensus.plant.metering import field
from gridconsensus.protocol.bus_messages import Measurement
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.filtering import Signal
from gridconsensus.runtime.virtual import PLANT, VirtualGrid
from outside_equipment import live_rig
from stories import scenario_with
from support import outputs

NOISY = Metering(noise=0.01, interval_s=1)


def world_of(source="case6ww", algorithm="offer-consensus", **changes):
    world = VirtualGrid(scenario_with(source, algorithm=algorithm, **changes), wire=True)
    assert world.settle().phase.status == "converged"
    return world


def after(world, seconds, do=None, **keys):
    """The mismatch then, as a share of demand."""
    if do:
        world.inject(Event(do=do, **keys))
    world.advance(seconds)
    assert not world.invalid
    return abs(world.plant.totals.mismatch_mw) / world.plant.totals.demand_mw


def delivered(world, unit):
    return world.plant.physics.outputs_mw[unit]


def faults(world, bus):
    return " ".join(world.plant.reports[bus].faults)


def test_a_filter_averages_noise_rests_and_passes_a_step_at_once():
    random, signal, values = Random(1), Signal(), []
    for _ in range(600):
        signal.take(random.gauss(100, 1))
        values.append(signal.value)
    assert signal.noise.deviation == pytest.approx(1, rel=0.2)
    assert len(set(values[100:])) < 5 and values[-1] == pytest.approx(100, abs=0.2)
    assert signal.take(110) and signal.value == 110


def test_a_filter_follows_a_drift_that_no_single_reading_shows():
    random, signal = Random(2), Signal()
    for level in [100] * 200 + [102] * 30:
        signal.take(random.gauss(level, 1))
    assert signal.value == pytest.approx(102, abs=0.6)


@pytest.mark.parametrize(
    "readings", [[5, 5, 5.5, 5.5, 5, 5, 5.5, 5.5] * 20, [1.001**n for n in range(99)], [3 + 0.8**n for n in range(60)]]
)
def test_a_filter_leaves_steps_ramps_and_lags_of_an_ideal_meter_alone(readings):
    signal = Signal()
    assert [(signal.take(reading), signal.value)[1] for reading in readings] == readings


def test_a_meter_that_flickers_in_its_last_digit_is_no_news():
    random, signal = Random(3), Signal()
    values = [(signal.take(random.choice([15.00, 15.01])), signal.value)[1] for _ in range(300)]
    assert len(set(values[50:])) < 4


@pytest.mark.long
@pytest.mark.parametrize(
    "algorithm",
    [name if name == "offer-consensus" else pytest.param(name, marks=pytest.mark.long) for name in algorithm_names()],
)
def test_every_method_trims_errors_covers_a_cap_names_it_and_takes_the_unit_up_again(algorithm):
    ideal = simulate("case6ww", algorithm=algorithm)
    behaviours = {"2": Behaviour(gain_error=-0.03, lag_s=0.5), "3": Behaviour(gain_error=0.03)}
    world = world_of(algorithm=algorithm, behaviours=behaviours)
    assert after(world, 15) < 2e-4
    assert [delivered(world, unit) for unit in "123"] == reference.mw(outputs(ideal))
    assert after(world, 8, "set-equipment", unit=2, cap_mw=45) < 0.01
    assert after(world, 20) < 2e-4 and faults(world, "2") == "unit 2 delivers no more than 45.00 MW"
    assert world.plant.physics.setpoints_mw["2"] < 52  # so that its recovery is no shock
    assert after(world, 40, "set-equipment", unit=2, cap_mw=999) < 2e-4
    assert delivered(world, "2") == pytest.approx(ideal.units[1].p_mw, abs=0.1) and not faults(world, "2")


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize("algorithm", [name for name in algorithm_names() if name != "tree-newton"])
def test_every_method_follows_new_limits_and_prices(algorithm):
    """tree-newton refuses this grid's formula of losses."""
    events = [{"unit": 2, "p_max_mw": 60}, {"unit": 3, "c1": 12.5}, {"unit": 2, "p_max_mw": 150, "p_min_mw": 140}]
    scenario = scenario_with("binetti-1", *({"do": "set-unit", **keys} for keys in events))
    for phase, best in zip(simulate(scenario, algorithm=algorithm).phases, solve(scenario).phases, strict=True):
        assert phase.status == "converged" and outputs(phase) == reference.mw(outputs(best))


@pytest.mark.long
def test_a_unit_that_gives_half_of_what_it_is_told_is_asked_for_twice_as_much():
    world = world_of("microgrid", meters=NOISY)
    best_mw = delivered(world, "diesel")
    assert after(world, 6, "set-equipment", unit="diesel", gain_error=-0.5) < 0.01
    assert after(world, 60) < 0.004 and delivered(world, "diesel") == pytest.approx(best_mw, rel=0.04)
    assert "of its setpoint" in faults(world, "diesel")
    assert after(world, 60, "set-equipment", unit="diesel", gain_error=0) < 0.004
    assert delivered(world, "diesel") == pytest.approx(best_mw, rel=0.04) and not faults(world, "diesel")


@pytest.mark.long
def test_a_capped_unit_is_named_and_the_optimum_counts_with_its_cap(write):
    result = simulate(write('case = "case6ww"\nequipment = [{ lag_s = 1 }, { unit = 2, cap_kw = 45000 }]'))
    capped = solve(write('case = "case6ww"\nunits = [{ id = 2, p_max_mw = 45 }]'))
    assert result.status == "converged" and [result.cost, result.optimum_cost] == reference.cost([capped.cost] * 2)
    assert "bus 2: unit 2 delivers no more than 45.00 MW" in result.warnings


@pytest.mark.long
def test_fast_units_cover_for_one_that_ramps(write):
    world = world_of(write('case = "case6ww"\nunits = [{ id = 2, ramp_mw_per_s = 4 }]'))
    before_mw = delivered(world, "2")
    assert after(world, 1, "scale-load", factor=1.2) < 0.005 and delivered(world, "2") < before_mw + 4.4
    assert after(world, 8) < 1e-4 and world.plant.totals.cost == reference.cost(3678.18)


@pytest.mark.sample(in_ci=1)
@pytest.mark.parametrize(("lag_s", "seconds", "share_left"), [(2, 1, 0.5), (15, 5, 0.1)])
@pytest.mark.long
def test_fast_units_cover_for_one_that_lags(lag_s, seconds, share_left):
    world = world_of(behaviours={"2": Behaviour(lag_s=lag_s)})
    after(world, 5 * lag_s)
    uncovered = (106.56 - delivered(world, "2")) * np.exp(-seconds / lag_s) / 252
    assert after(world, seconds, "scale-load", factor=1.2) < share_left * uncovered
    assert after(world, 10 * lag_s) < 1e-3 and delivered(world, "2") == pytest.approx(106.56, abs=0.3)


def with_meters_saying(monkeypatch, keys_of):
    """The plant's meters, with other keys for each unit."""

    class Changed:
        @staticmethod
        def model_validate(keys):
            units = {name: meter | keys_of(name) for name, meter in keys["units"].items()}
            return Measurement.model_validate(keys | {"units": units})

    monkeypatch.setattr(field, "Measurement", Changed)


def test_a_cap_is_covered_even_where_meters_do_not_say_what_governors_add(monkeypatch):
    with_meters_saying(monkeypatch, lambda unit: {"governor_mw": None, "setpoint_mw": None})
    world = world_of("microgrid", meters=NOISY)
    assert after(world, 20, "set-equipment", unit="pv", cap_mw=0.015) < 0.015


def test_a_device_that_says_what_is_available_is_asked_for_just_that(monkeypatch):
    available_mw = {"pv": 0.03}
    with_meters_saying(monkeypatch, lambda unit: {"available_mw": available_mw.get(unit)})
    world = world_of("microgrid")
    for cap_mw in (0.015, 0.03):
        available_mw["pv"] = cap_mw
        assert after(world, 1, "set-equipment", unit="pv", cap_mw=cap_mw) < 1e-4
        assert (world.plant.physics.setpoints_mw["pv"], faults(world, "pv")) == (cap_mw, "")  # weather is no fault


@pytest.mark.long
def test_a_noisy_grid_ends_its_phases_and_a_scenario_can_set_the_tolerance(write):
    text = 'case = "case6ww"\nmeters = { noise = 0.01, interval_s = 1 }\nevents = [{ do = "scale-load", factor = 1.1 }]'
    result = simulate(write(text))
    assert [(phase.status, phase.tolerance) for phase in result.phases] == [("converged", pytest.approx(0.003))] * 2
    assert simulate(write(text), seed=1).mismatch_mw != result.mismatch_mw
    assert simulate(write(f"balance_tolerance = 1e-7\n{text}")).status == "not-converged"


def test_biased_meters_leave_the_grid_off_balance_unless_governors_are_heeded():
    biased = {"case": "case6ww", "meters": {"bias": 0.05, "interval_s": 1}}
    result = simulate(biased | {"defence": False})
    assert result.status == "not-converged" and "came to rest with" in result.warnings[0]
    assert abs(simulate(biased).mismatch_mw) < abs(result.mismatch_mw) / 5


def test_a_phase_that_is_cut_short_in_balance_is_no_failure():
    first, _ = simulate(scenario_with("case14", {"at": 0.16, "do": "scale-load", "factor": 1.1})).phases
    assert first.status == "converged" and "cut short: it was balanced" in first.warnings[0]


@pytest.mark.long
def test_a_frozen_meter_is_noticed_and_its_unit_is_not_taken_for_stuck():
    world = world_of(meters=NOISY)
    after(world, 12, "freeze-meter", bus=2)
    assert "frozen" in faults(world, "2")
    assert after(world, 40, "scale-load", factor=1.2) < 0.004 and "no more than" not in faults(world, "2")
    assert after(world, 30, "restore-meter", bus=2) < 0.004 and not faults(world, "2")


def test_a_silent_meter_is_noticed():
    world = world_of(meters=NOISY)
    world.kill(PLANT)
    world.advance(12)
    assert "gone silent" in world.agent("4")._duty.cycle.faults[0]


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize("algorithm", ["lambda-consensus", "event-triggered", "optimal-control"])
def test_a_restored_unit_that_the_method_cannot_dispatch_stays_put_and_is_named(algorithm, write):
    spare = '{ id = "spare", bus = 4, p_min_mw = 5, p_max_mw = 50, c1 = 9, in_service = false }'
    world = world_of(write(f'case = "case6ww"\nunits = [{spare}]'), algorithm)
    assert after(world, 20, "restore-unit", unit="spare") < 1e-4 and delivered(world, "spare") == 5
    assert "cannot dispatch unit spare" in faults(world, "4")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("equipment = [{ unit = 9, lag_s = 1 }]", r"equipment\[1\].unit: there is no unit 9"),
        ('events = [{ do = "set-unit", unit = 1, p_max_mw = 10 }]', r"events\[1\].*p_min_mw 50 is above p_max_mw 10"),
        ('events = [{ do = "set-unit", unit = 1 }]', "set-unit needs c1 or"),
    ],
)
def test_bad_keys_are_named(write, text, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario(write(f'case = "case6ww"\n{text}'))


@pytest.mark.long
@pytest.mark.parametrize("name", ["microgrid", "case6ww"])
def test_a_slice_of_the_benchmark(name):
    scenario = real_equipment.imperfect(name)
    found = real_equipment.measure(real_equipment.VirtualRig(scenario, 0), scenario)
    assert found.mismatch < 0.002 and abs(found.cost_gap) < 0.001
    assert found.step_s <= 12 and found.loss_s <= 12 and found.recovery_s <= 60


@pytest.mark.long
def test_outside_equipment_with_noisy_meters_ends_a_phase_and_its_cloud_is_covered():
    def until(condition):
        for _ in range(1200):
            if condition():
                return
            rig.advance(0.1)
        pytest.fail(f"not reached: {rig.latest.get('grid/main/plant/state')}")

    def ended():
        return rig.latest.get("grid/main/plant/phase", {}).get("phase", {})

    with live_rig(scenario_with("microgrid", meters=Metering(interval_s=0.25)), noise=0.01) as rig:
        until(ended)
        assert ended()["status"] == "converged"
        rig.cap("pv", 0.015)
        until(lambda: any(unit["id"] == "pv" and unit["p_mw"] < 0.016 for unit in ended()["units"]))
        assert ended()["status"] == "converged" and rig.outputs_mw()["grid"] > 0.045
